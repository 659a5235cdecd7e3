"""A drive, from its samples to the live page and the report."""

import json

import numpy as np
import pytest

from sdr_app.daemon.server.live_state import LiveState
from sdr_app.daemon.server.live_summary import LiveSummary
from sdr_app.records.periods import Batch
from sdr_app.storage.campaign.folder import Campaign
from tests.support import cli, runs
from tests.support.browser import open_page
from tests.support.runs import TAP_S

SHORT_DRIVE = """
[waveform]
transmitters = 2
[receiver]
antennas = 2
[schedule]
snapshots = 6
snapshot_s = "35 ms"
interval_s = "4 s"
[analysis]
segment = "4 s"
realizations = 200
"""


def test_the_demo_drive_on_the_page_and_in_the_report(tmp_path):
    out, config = tmp_path / "campaign", tmp_path / "drive.toml"
    config.write_text(SHORT_DRIVE)
    with open_page() as page, cli.daemon(out, "--port", 0) as (_, endpoints):
        page.goto(endpoints.page)
        run = cli.sounder("demo", "--drive", "--locations", 1, "--config", config, "--out", out)
        page.wait_for_selector("#segment-title:has-text('Segment 6, from 20 to 24 s')")
        page.wait_for_selector("#route-title:has-text('6 segments of 4 s')")
        # A function, since polling a bare expression needs the eval that the page forbids.
        page.wait_for_function("() => document.querySelector('#waterfall').data?.[0].x.at(-1) > 20")
        page.wait_for_selector("#waterfall image")
        (stored,) = Campaign(out).read()
        segments = stored.result["segments"]
        live_db = float(page.inner_text("#segment-figures tr:has-text('Path gain')").split()[-2])
        assert live_db == pytest.approx(segments[-1]["statistics"]["path_gain_db"], abs=1)
        assert page.locator("#route-charts img").count() == 4

        page.goto((out / "report.html").as_uri())
        captions = " ".join(page.locator("figcaption").all_inner_texts())
        for wanted in ("against time", "Delay-Doppler", "Gain along", "Path loss against distance"):
            assert wanted in captions
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth)")
        assert page.errors == []
    # The street starts 70 m east and 10 m north of the transmitter, and is driven at 14 m/s.
    east_m = 70 + 14 * (4 * np.arange(6) + 0.0175)
    assert [each["distance_m"] for each in segments] == pytest.approx(np.hypot(east_m, 10), abs=0.3)
    assert all(each["verdict"]["good"] for each in segments)
    (line,) = (line for line in run.stdout.splitlines() if line.startswith("Close-in: exponent"))
    assert float(line.split()[2]) == pytest.approx(2.1, abs=0.15)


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
