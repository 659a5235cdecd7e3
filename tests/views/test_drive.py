"""A drive, from its samples to the live page and the report."""

import json

import numpy as np
import pytest

from sdr_app.daemon.server.live_state import LiveState
from sdr_app.daemon.server.live_summary import LiveSummary
from sdr_app.records.periods import Batch
from tests.support import runs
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
