"""What SigMF recordings say about where, when and on which carrier they were made."""

import json
import shutil
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import sigmf

from sdr_app.records.chunk import Chunk
from sdr_app.storage.iq import sigmf_writer
from sdr_app.storage.iq.formats import open_recording
from sdr_app.storage.iq.recording import ReadOptions
from tests.support import cli
from tests.support.campaigns import counting, daemon_thread, run, small_iq


@pytest.fixture
def replay(tmp_path):
    """Replays into a new campaign, and gives its locations by name."""

    def replayed(*arguments):
        out, config = tmp_path / f"out-{len(list(tmp_path.glob('out-*')))}", tmp_path / "small.toml"
        config.write_text("[waveform]\ntransmitters = 2\ndegree = 9\n")
        with daemon_thread(out) as address:
            run("replay", *arguments, "--config", config, "--out", out, "--daemon", address)
        return counting(out)

    return replayed


def with_captures(meta, *keys):
    document = json.loads(meta.read_text())
    for capture, more in zip(document["captures"], keys, strict=True):
        capture |= more
    meta.write_text(json.dumps(document))
    return meta


def point(*coordinates):
    return {"core:geolocation": {"type": "Point", "coordinates": coordinates}}


def test_each_carrier_is_a_location_of_its_own(tmp_path, rng, replay):
    low, high = small_iq(rng, 4), small_iq(rng, 3)
    meta = cli.write_sigmf(tmp_path / "hop", [low, high, low])
    with_captures(meta, *({"core:frequency": hz} for hz in (2135e6, 2400e6, 2135e6 + 3)))
    found = replay(meta)
    assert {
        name: (each.result["tensors"], each.header.settings.waveform.carrier_hz)
        for name, each in found.items()
    } == {"hop 2135 MHz": (8, 2135e6), "hop 2400 MHz": (3, 2400e6)}


def test_positions_and_times_are_kept(tmp_path, rng, replay):
    samples = small_iq(rng)
    still = cli.write_sigmf(tmp_path / "still", [samples], **point(-79.5, 43.25, 110))
    moving = with_captures(
        cli.write_sigmf(tmp_path / "moving", [samples, samples]),
        point(10, 50) | {"core:datetime": "2001-09-09T01:46:41Z"},
        point(10.001, 50) | {"core:datetime": "2001-09-09T01:46:43Z"},
    )
    found = replay(still, moving)
    assert tuple(found["still"].result["position"].values()) == (43.25, -79.5, 110)
    assert found["moving"].ending.track == ((0, 50, 10, None), (2, 50, 10.001, None))
    assert found["moving"].ending.start_utc_s == 1_000_000_001


@pytest.mark.parametrize(
    "pattern, options, receivers, hint",
    [
        ("rx_ch{}", (), [4], "--channels 1 keeps them apart"),
        ("rx_ch{}", ("--channels", 1), [1] * 4, ""),
        ("walk_rx{}", (), [1] * 4, "add --channels 4"),
        ("walk_rx{}", ("--channels", 4), [4], ""),
    ],
)
def test_a_file_for_each_channel(tmp_path, rng, replay, caplog, pattern, options, receivers, hint):
    caplog.set_level("INFO", "sdr_app")
    (tmp_path / "iq").mkdir()
    for number, chain in enumerate(small_iq(rng, rx=4)):
        cli.write_sigmf(tmp_path / "iq" / pattern.format(number), [chain[None]])
    assert [
        each.header.shape[0] for each in replay(tmp_path / "iq", *options).values()
    ] == receivers
    assert hint in caplog.text


def test_a_replay_keeps_the_edits_of_the_campaign_that_it_comes_from(tmp_path, replay):
    old = shutil.copytree(cli.ROOT / "tests/fixtures/campaign-format-1", tmp_path / "old")
    run("edit", old, "01-open-lot", "--name", "lot", "--distance", 80)
    assert replay(old)["lot"].header.distance_m == 80
    run("edit", old, "lot", "--discard")
    assert not replay(old)


def bytes_written():
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def test_captures_cost_the_same_however_many_came_before_and_survive_a_crash(tmp_path):
    meta = sigmf_writer.reserve_recording(tmp_path, "many")
    recorder = sigmf_writer.Recorder(meta, sigmf_writer.metadata("cf32_le", 1, 1e6, ""), 2135e6)
    before = bytes_written()
    for number in range(300):
        recorder.write(Chunk(np.ones((1, 4), np.complex64), Fraction(number), True))
    recorder.sync()
    assert bytes_written() - before < 300 * 300
    unclosed = open_recording(meta, ReadOptions())
    assert [stretch.time_s for stretch in unclosed.stretches] == list(range(300))
    recorder.close({})
    theirs = sigmf.sigmffile.fromfile(str(meta))
    theirs.validate()
    assert len(theirs.get_captures()) == 300 and len(list(tmp_path.iterdir())) == 2

    with meta.with_suffix(".sigmf-data").open("r+b") as data:
        data.write(bytes(8))
    assert [each.code for each in open_recording(meta, ReadOptions()).warnings] == ["checksum"]
