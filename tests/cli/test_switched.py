"""The BYU sounder from the command line and from Python."""

import json
from fractions import Fraction

import numpy as np
import pytest

import sdr_app
from sdr_app.config.validation import explicit
from sdr_app.errors import SounderError
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.workflows.replay import ReplayOptions, plan_replay
from tests.support import cli, scans

pytestmark = pytest.mark.xdist_group("byu")

ANGLES_DEG = (37.3, -121.6)


@pytest.fixture(scope="module")
def byu(tmp_path_factory):
    """Recordings of a rich channel and a lone path, their truth, and a campaign of both."""
    folder, rng = tmp_path_factory.mktemp("byu"), np.random.default_rng(15)
    truths = {"rich": scans.rich(rng, 8, 8), "lone": scans.lone(8, 8, *ANGLES_DEG)}
    recordings = [
        cli.write_sigmf(
            folder / name, [c.samples for c in scans.record(rng, scans.byu(), paths, 3)], 100e6
        )
        for name, paths in truths.items()
    ]
    replay = ["replay", *recordings, "--config", "byu", "--port", 0, "--realizations", 50]
    cli.sounder(*replay, "--out", folder / "campaign")
    return truths, folder / "campaign"


def test_exported_tones_are_within_44_db_of_the_truth(byu, tmp_path):
    truths, campaign = byu
    cli.sounder("export", campaign, "--domain", "tones", "--out", tmp_path)
    for name, paths in truths.items():
        (path,) = tmp_path.glob(f"*{name}*.npz")
        with np.load(path) as file:
            assert file["H"].shape == (3, 8, 8, 80)
            assert file["frequencies_hz"] == pytest.approx(scans.TONES_HZ)
            assert max(scans.error_db(scan, paths.tones()) for scan in file["H"]) < -44


def test_a_paths_angles_come_out_within_two_degrees(byu, tmp_path):
    cli.sounder("azimuth", byu[1], "--location", "lone", "--out", tmp_path)
    with np.load(tmp_path / "lone.azimuth.npz") as file:
        _, rx, tx = np.unravel_index(file["full"].argmax(), file["full"].shape)
        assert (file["rx_deg"][rx], file["tx_deg"][tx]) == pytest.approx(ANGLES_DEG, abs=1.1)


@pytest.mark.parametrize("as_list", [True, False], ids=["captures", "back to back"])
def test_correlate_takes_scans(rng, as_list):
    config, paths = scans.small(), scans.rich(rng, 4, 4)
    chunks = scans.record(rng, config, paths, 3, interval_s=Fraction(352, 10**6))
    captures = [chunk.samples for chunk in chunks]
    settings = {key: value for table in explicit(config).values() for key, value in table.items()}
    channel = sdr_app.correlate(captures if as_list else np.hstack(captures), **settings)
    assert channel.H.shape == (3, 4, 4, 81) and not channel.warnings
    errors_db = [scans.error_db(scans.tones_of(tensor), paths.tones()) for tensor in channel.H]
    assert max(errors_db) < -41 and channel.error_db == pytest.approx(errors_db, abs=2)


def test_a_wrong_reading_of_scans_is_refused_with_the_right_one(rng, tmp_path):
    (scan,) = scans.record(rng, scans.byu(), scans.rich(rng, 8, 8), 1)
    path = cli.write_sigmf(tmp_path / "swapped", [scan.samples.conj()], 100e6)
    options = ReplayOptions(config=explicit(scans.byu()))
    with pytest.raises(SounderError, match="--swap-iq"):
        plan_replay(path, options, Campaign(tmp_path), 0)


def test_the_demo_ends_with_the_papers_table_and_spectra(tmp_path):
    demo = ["demo", "--config", "byu", "--locations", 1, "--scans", 4, "--realizations", 20]
    run = cli.sounder(*demo, "--out", tmp_path, "--port", 0, "--no-report")
    cases = [line.split()[0] for line in run.stdout.splitlines() if line[1:2] == ","]
    assert cases == [f"{n},{n},{taps}" for n in (4, 6, 8) for taps in (4, 7, 10)]
    assert "strongest (rx, tx) azimuth" in run.stdout
    (location,) = Campaign(tmp_path).read()
    channel = sdr_app.read_channel(location.path)
    assert channel.absolute and channel.times_s == pytest.approx(146 * 0.0256 * np.arange(4))
    meta = json.loads(next(tmp_path.glob("recordings/*.sigmf-meta")).read_text())
    assert [each["core:sample_start"] for each in meta["captures"]] == [
        320_000 * scan for scan in range(4)
    ]
