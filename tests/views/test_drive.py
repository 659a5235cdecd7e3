"""A drive, from its samples to the live page and the report, and on other workers."""

import json

import numpy as np
import pytest
from distributed import LocalCluster

from sdr_app.daemon.server.live_state import LiveState
from sdr_app.daemon.server.live_summary import LiveSummary
from sdr_app.records.periods import Batch
from tests.support import cli, iq, runs
from tests.support.runs import TAP_S


def test_the_live_segment_starts_afresh_and_the_waterfall_is_of_one_run(rng):
    near, far = runs.rayleigh(rng, 100, [1, 0, 1]), runs.rayleigh(rng, 100, [0.01, 0, 0, 0, 0.01])
    periods = runs.batch(rng, np.concatenate([near, far]), times_s=7 + np.arange(200) * 1e-3)
    periods.rows["snapshot"] = np.arange(200) // 40
    config, state = {"analysis": {"segment": "100ms"}}, LiveState([])
    for _ in range(2):
        summary = LiveSummary(runs.header(periods, config=config))
        for at in range(0, 200, 40):
            event = summary.update(Batch(periods.rows[at : at + 40], periods.taps[at : at + 40]))
            state.post("snapshot", event)
    segment = event["segment"]
    assert (segment["number"], segment["start_s"], segment["tensors"]) == (1, 0.1, 100)
    assert segment["gain_db"] == pytest.approx(-17, abs=0.5)
    assert segment["rms_delay_s"] == pytest.approx(2 * TAP_S, rel=0.02)
    columns = json.loads(json.dumps(state.read("", -1, 0)))["waterfall"]
    assert [each["elapsed_s"] for each in columns] == pytest.approx(0.039 + 0.04 * np.arange(5))


def test_jobs_and_a_cluster_give_the_same_segments(tmp_path, rng):
    sent, config = iq.waveform(transmitters=2, degree=10), tmp_path / "small.toml"
    config.write_text("[waveform]\ntransmitters = 2\ndegree = 10\n[analysis]\nrealizations = 200\n")
    paths, half = iq.some_paths(rng, 2, 2), 50 * sent.samples
    for name in ("north", "south"):
        samples = iq.receive(rng, sent, paths, 2 * half)
        samples *= np.geomspace(1, 0.5, 2 * half, dtype=np.float32)
        cli.write_sigmf(tmp_path / name, [samples])

    def segments(out, *options):
        recordings = sorted(tmp_path.glob("*.sigmf-meta"))
        common = "--config", config, "--segment", "5.12ms", "--port", 0
        results = cli.results("replay", *recordings, "--out", tmp_path / out, *common, *options)
        return np.array(
            [
                [each["start_s"], each["statistics"]["relative_gain_db"], each["tensors"]]
                for result in results
                for each in result["segments"]
            ]
        )

    in_processes = segments("jobs", "--jobs", 2)
    # The level falls by 6 dB over five segments of 20 periods.
    assert in_processes[:, 0] == pytest.approx(np.tile(np.arange(5) * 5.12e-3, 2), abs=1e-6)
    assert np.diff(in_processes[:, 1].reshape(2, 5)) == pytest.approx(-1.204, abs=0.05)
    on_loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(
        n_workers=1,
        processes=False,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path / "dask",
        **on_loopback,
    ) as cluster:
        on_cluster = segments("cluster", "--scheduler", cluster.scheduler_address)
    assert on_cluster == pytest.approx(in_processes, abs=1e-4)
