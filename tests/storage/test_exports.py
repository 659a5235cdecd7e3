"""What `sounder export`, the tables and the report say of a campaign that has had accidents."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

from sdr_app.cli.parser import build_parser
from sdr_app.errors import SounderError
from sdr_app.records.header import Ending
from sdr_app.records.periods import Batch, Reason
from sdr_app.workflows import inputs
from tests.support import cli, iq, runs
from tests.support.runs import TAP_S

LONG_NAMES = ["é" * 150 + ending for ending in "ab"]


def sounder(*arguments):
    """Runs a command in this process, which saves a second of imports each time."""
    words = list(map(str, arguments))
    args = build_parser(words).parse_args(words)
    args.run(args)


def table(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def response(paths, frequencies_hz, tap_s):
    """(rx, tx, tone)"""
    turns = np.outer(paths.delays * tap_s, frequencies_hz)
    return np.moveaxis(paths.gains, 0, -1) @ np.exp(-2j * np.pi * turns)


def error_db(found, truth):
    return 10 * np.log10(np.sum(np.abs(found - truth) ** 2) / np.sum(np.abs(truth) ** 2))


@pytest.fixture
def moving_window(tmp_path, rng):
    """A campaign whose one location has its window moved by five taps halfway; and its paths."""
    paths, firsts = iq.some_paths(rng, 2, 2, (7, 8.37, 11.81), (0, -4, -9)), np.repeat([-8, -3], 3)
    tensors = np.array([paths.taps(first + np.arange(64)) for first in firsts])
    periods = runs.batch(rng, tensors, 1e-12, first_delay_s=firsts * TAP_S)
    periods.rows["error_db"] = -40 - np.arange(6)
    ending = Ending(start_utc_s=1.7e9)
    runs.Store(tmp_path / "c").add(periods, "gate", ending, gain_db=31.5, distance_m=80, los=True)
    return tmp_path / "c", paths


def test_every_format_gives_origins_errors_gain_and_time(moving_window, tmp_path):
    origins_s = np.repeat([0, 5 * TAP_S], 3)
    for kind in ("npz", "mat", "sionna", "csv"):
        sounder("export", moving_window[0], "--format", kind, "--out", tmp_path)
    sionna = np.load(tmp_path / "gate.sionna.npz")
    for found in (np.load(tmp_path / "gate.npz"), loadmat(tmp_path / "gate.mat"), sionna):
        assert found["delay_origin_s"].ravel() == pytest.approx(origins_s, abs=1e-15)
        assert found["error_db"].ravel().tolist() == [-40, -41, -42, -43, -44, -45]
        assert (found["gain_db"].item(), found["start_utc_s"].item()) == (31.5, 1.7e9)
    assert sionna["tau"][:, 0, 0, 0] == pytest.approx(origins_s, abs=1e-12)
    last = table(tmp_path / "gate.csv")[-1]
    assert float(last["delay_s"]) + float(last["delay_origin_s"]) == pytest.approx(60 * TAP_S)
    assert (last["error_db"], last["gain_db"], last["time_s"]) == ("-45", "31.5", "0.00512")
    (row,) = table(tmp_path / "results.csv")
    assert float(row["relative_gain_db"]) - float(row["antenna_port_gain_db"]) == pytest.approx(
        31.5
    )
    assert row["first_period_utc"] == "2023-11-14T22:13:20.000+00:00"
    assert (row["gain_db"], row["distance_m"], row["los"]) == ("31.5", "80.0", "True")


def test_tones_are_the_true_response_wherever_the_window_was(moving_window, tmp_path, capsys):
    folder, paths = moving_window
    for kind in ("npz", "csv"):
        sounder("export", folder, "--domain", "tones", "--format", kind, "--out", tmp_path)
    found = np.load(tmp_path / "gate.npz")
    assert found["frequencies_hz"] == pytest.approx(np.linspace(-1.5e6, 1.5e6, 49))
    truth = response(paths, found["frequencies_hz"], TAP_S)
    assert max(error_db(tones, truth) for tones in found["H"]) < -55
    last = table(tmp_path / "gate.csv")[-1]
    assert float(last["frequency_hz"]) == pytest.approx(1.5e6)
    assert float(last["real"]) == pytest.approx(found["H"][-1, -1, -1, -1].real)
    sounder("analyze", folder, tmp_path / "gate.npz", "--taps", 16, "--json")
    stored, again = json.loads(capsys.readouterr().out)["locations"]
    assert again["statistics"]["relative_gain_db"] == pytest.approx(
        stored["statistics"]["relative_gain_db"], abs=1
    )
    with pytest.raises(SounderError, match="holds paths"):
        sounder("export", folder, "--domain", "tones", "--format", "sionna", "--out", tmp_path)


def test_a_multitone_gives_exactly_its_tones(tmp_path, rng):
    settings = {"kind": "multitone", "transmitters": 1, "tones": 80, "tone_spacing_hz": 1e6}
    settings["sample_rate_hz"] = 100e6
    sent, paths = iq.waveform(**settings), iq.some_paths(rng, 2, 1, (3, 9.4, 20.7), (0, -3, -6))
    rows, taps, _ = iq.correlate(sent, [(0, iq.receive(rng, sent, paths, 4000, snr_db=50))])
    runs.Store(tmp_path / "c").add(Batch(rows, taps), "lab", config={"waveform": settings})
    sounder("export", tmp_path / "c", "--domain", "tones", "--out", tmp_path)
    found = np.load(tmp_path / "lab.npz")
    frequencies_hz, tones = found["frequencies_hz"], found["H"].mean(axis=0)
    assert frequencies_hz.tolist() == [n * 1e6 for n in range(-40, 41) if n]
    # Without a shared time base, one delay, gain and phase are free.
    truth = response(paths, frequencies_hz, 1 / 81e6)
    ratio = np.sum(tones * truth.conj(), axis=(0, 1))
    slope = np.polyfit(frequencies_hz, np.unwrap(np.angle(ratio)), 1)[0]
    truth = truth * np.exp(1j * slope * frequencies_hz)
    assert error_db(tones, truth * np.vdot(truth, tones) / np.vdot(truth, truth)) < -44


@pytest.fixture
def accidents(tmp_path, rng):
    """A good take and its failed redo, a damaged file, and names that make one file name."""
    store, folder = runs.Store(tmp_path / "c"), tmp_path / "c"
    periods = runs.batch(rng, runs.rayleigh(rng, 12, [1, 0.5], links=(1, 2)))
    first = store.add(periods, "gate")
    silent = replace(periods, rows=periods.rows.copy())
    silent.rows["reason"] = Reason.NO_SIGNAL
    store.add(silent, "gate", replaces=first.header.run_id)
    for name in (*LONG_NAMES, "Gate", "results"):
        store.add(periods, name)
    with store.add(periods, "shed").path.open("r+b") as file:
        file.seek(4096)
        file.write(b"\xff" * 64)
    return folder


def test_exports_keep_the_good_take_and_every_name_and_skip_the_damaged(accidents, tmp_path, capfd):
    run = cli.sounder("export", accidents, "--format", "csv", "--out", tmp_path / "csv")
    assert "shed.h5 is damaged" in run.stderr
    rows = table(tmp_path / "csv/results.csv")
    assert [row["name"] for row in rows] == ["gate", *LONG_NAMES, "Gate", "results"]
    assert (rows[0]["take"], rows[0]["good"]) == ("1", "True")
    assert len({path.name.casefold() for path in (tmp_path / "csv").iterdir()}) == 6
    sounder("analyze", accidents, "--all")
    first, second = (line for line in capfd.readouterr().out.splitlines() if line[:5] == "gate ")
    assert "take 1 of 2" in first and first.endswith("UTC, current") and second.endswith("worse")


def test_the_report_names_takes_and_damage_and_saves_every_figure(accidents, tmp_path):
    saving = "--figures", tmp_path / "figures", "--figure-formats", "svg"
    sounder("report", accidents, "--all", "--out", tmp_path / "report.html", *saving)
    page = (tmp_path / "report.html").read_text()
    assert "shed.h5 is damaged" in page and "take 2 of 2" in page and "UTC, worse" in page
    saved = {path.name.casefold() for path in (tmp_path / "figures").iterdir()}
    assert len(saved) == page.count("<img") and sum("-profile" in name for name in saved) == 5


def test_stored_results_are_not_computed_again(moving_window, tmp_path, monkeypatch):
    folder, evaluate, calls = moving_window[0], inputs.evaluate, []
    monkeypatch.setattr(inputs, "evaluate", lambda *given: calls.append(1) or evaluate(*given))
    sounder("analyze", folder, "--details", "--snr-db", 20)
    sounder("summary", folder)
    sounder("report", folder, "--out", tmp_path / "report.html")
    sounder("export", folder, "--format", "csv", "--out", tmp_path)
    assert not calls
    sounder("analyze", folder, "--snr-db", 10)
    assert len(calls) == 1
