"""Every waveform, a switched array and segments, through `--jobs` and a Dask cluster."""

import numpy as np
import pytest
from distributed import LocalCluster

import sdr_app
from sdr_app.config.schema import Config
from sdr_app.config.validation import explicit
from sdr_app.records.header import Header
from sdr_app.storage.campaign.folder import Campaign
from tests.support import cli, iq, scans

pytestmark = pytest.mark.xdist_group("workers")

KINDS = ("pn", "zadoff-chu", "multitone")
SEGMENT_S, SEGMENTS = 5.12e-3, 4
# Each recording's level falls by this much from one segment to the next.
STEP_DB = 0.5
SCANS_PER_SEGMENT = 3


def own_recording(path, stretches, config):
    """A recording that carries its configuration, so that one replay can take them all."""
    header = Header(name=path.name, source="replay", config=explicit(config))
    own = {"sounder:location": header.model_dump(mode="json") | {"ending": {}}}
    return cli.write_sigmf(path, stretches, config.waveform.sample_rate_hz, **own)


def fading_out(rng, samples):
    """The noise is added afterwards: if it fell too, that would be the receiver's gain."""
    gain_db = -STEP_DB * SEGMENTS * np.arange(samples.shape[1]) / samples.shape[1]
    noise = 0.03 * samples.std() * iq.gaussian(rng, *samples.shape)
    return samples * 10 ** (gain_db / 20) + noise


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    """Their folder, and the true paths of the switched one."""
    folder, rng = tmp_path_factory.mktemp("recordings"), np.random.default_rng(17)
    paths = iq.some_paths(rng, 2, 2)
    for kind in KINDS:
        waveform = {"kind": kind, "transmitters": 2, "degree": 10}
        count = round(SEGMENTS * SEGMENT_S * 8e6)
        samples = iq.receive(rng, iq.waveform(**waveform), paths, count, snr_db=90)
        own_recording(folder / kind, [fading_out(rng, samples)], Config(waveform=waveform))
    interval_s = SEGMENT_S / SCANS_PER_SEGMENT
    config, indoors = scans.small(schedule={"interval_s": interval_s}), scans.rich(rng, 4, 4)
    chunks = scans.record(rng, config, indoors, SEGMENTS * SCANS_PER_SEGMENT, snr_db=90)
    faded = np.hsplit(fading_out(rng, np.hstack([chunk.samples for chunk in chunks])), len(chunks))
    own_recording(folder / "switched", faded, config)
    return folder, indoors


def replay(folder, out, *options):
    """Each location's result and channel, by name. The folder is named by a relative path."""
    common = "--segment", f"{SEGMENT_S}s", "--realizations", 50, "--port", 0
    cli.sounder("replay", folder.name, "--out", out, *common, *options, cwd=folder.parent)
    stored = Campaign(out).read()
    return {each.header.name: (each.result, sdr_app.read_channel(each.path)) for each in stored}


@pytest.fixture(scope="module")
def in_one_process(recordings, tmp_path_factory):
    return replay(recordings[0], tmp_path_factory.mktemp("campaign"))


@pytest.mark.parametrize("how", ["jobs", "cluster"])
def test_workers_give_the_same_tensors_and_segments(recordings, in_one_process, tmp_path, how):
    folder, indoors = recordings
    if how == "jobs":
        found = replay(folder, tmp_path / "campaign", "--jobs", 2)
    else:
        with LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=tmp_path / "dask",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster:
            found = replay(folder, tmp_path / "campaign", "--scheduler", cluster.scheduler_address)
    assert found.keys() == {*KINDS, "switched"}
    for name, (result, channel) in found.items():
        expected, expected_channel = in_one_process[name]
        assert result["warning_codes"] == expected["warning_codes"]
        assert np.abs(channel.H - expected_channel.H).max() < 1e-4 * np.abs(channel.H).max()
        segments = result["segments"]
        starts_s = [each["start_s"] for each in segments]
        assert starts_s == pytest.approx(SEGMENT_S * np.arange(SEGMENTS), abs=1e-6), name
        gains_db = [each["statistics"]["relative_gain_db"] for each in segments]
        assert np.diff(gains_db) == pytest.approx(-STEP_DB, abs=0.05), name
    tones = scans.tones_of(found["switched"][1].H[-1])
    assert scans.error_db(tones, indoors.tones()) < -35
