import csv
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
import sigmf
from distributed import LocalCluster
from matplotlib import pyplot
from scipy.io import loadmat

import sdr_app
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.workflows.study import outdoor_channels
from tests.support import cli, drives, iq, plain

on_demo = pytest.mark.xdist_group("demo")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    run = cli.sounder("demo", cwd=folder)
    (out,) = (folder / "campaigns").iterdir()
    return out, run, [location.result for location in Campaign(out).read()]


@on_demo
def test_demo_measures_fifteen_locations(demo):
    out, run, stored = demo
    assert [result["tensors"] for result in stored] == [35] * 15
    assert all(result["verdict"]["good"] for result in stored)
    assert "simulated" in run.stdout and "live page: http://127.0.0.1:" in run.stderr
    assert run.stderr.count(": 35 tensors") == 15 and (out / "report.html").exists()
    mean = np.mean([abs(result["error_percent"]["kronecker"]) for result in stored])
    assert re.search(rf"mean absolute error +{mean:.1f} ", run.stdout)
    for meta in out.glob("recordings/0[16]*.sigmf-meta"):
        recording = sigmf.fromfile(meta)
        recording.validate()
        assert recording.read_samples().shape == (5 * 64_000, 4)


@on_demo
def test_replaying_the_demo_reproduces_it_and_resumes(demo, tmp_path):
    out, _, stored = demo
    cli.sounder("replay", *out.glob("recordings/01*"), "--out", tmp_path, "--port", 0)
    replayed = cli.results("replay", out, "--out", tmp_path, "--jobs", 2, "--port", 0)
    assert len(Campaign(tmp_path).read()) == 15
    for before, after in zip(stored, replayed, strict=True):
        assert (after["name"], after["warnings"], after["simulated"]) == (
            before["name"],
            before["warnings"],
            True,
        )
        assert after["capacity"] == pytest.approx(before["capacity"], rel=1e-5)


@on_demo
def test_replay_on_a_cluster_survives_a_killed_worker(demo, tmp_path):
    out, _, stored = demo
    where = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **where,
        ) as cluster,
        cli.started(
            tmp_path / "log",
            "replay",
            *sorted(out.glob("recordings/*.sigmf-meta"))[:8],
            "--out",
            tmp_path / "c",
            "--port",
            0,
            "--scheduler",
            cluster.scheduler_address,
        ) as run,
    ):
        run.wait_for("35 tensors")
        os.kill(cluster.workers[0].pid, 9)
        run.finish()
    replayed = [location.result for location in Campaign(tmp_path / "c").read()]
    assert [result["capacity"]["measured"] for result in replayed] == pytest.approx(
        [result["capacity"]["measured"] for result in stored[:8]], rel=1e-5
    )


@on_demo
def test_analyze_changes_nothing_and_needs_no_gnu_radio(demo):
    out, _, stored = demo

    def digest():
        return {
            path: hashlib.sha256(path.read_bytes()).digest() for path in out.glob("locations/*")
        }

    before = digest()
    without = (
        "import sys; sys.modules.update(gnuradio=None, pmt=None, uhd=None); from "
        "sdr_app.cli.main import main; sys.exit(main())"
    )
    run = subprocess.run(
        [sys.executable, "-c", without, "analyze", out, "--json"], capture_output=True, text=True
    )
    assert [each["capacity"] for each in json.loads(run.stdout)["locations"]] == [
        each["capacity"] for each in stored
    ]
    (other,) = cli.results(
        "analyze",
        out,
        "--location",
        "05-street",
        "--taps",
        7,
        "--snr-db",
        10,
        "--normalize",
        "ensemble",
    )
    assert (
        other["shape"] == [4, 4, 7]
        and other["capacity"]["measured"] < stored[4]["capacity"]["measured"] - 5
    )
    assert digest() == before
    refused = subprocess.run(
        [sys.executable, "-c", without, "demo"], capture_output=True, text=True, cwd=out
    )
    assert refused.returncode == 1 and "needs GNU Radio" in refused.stderr


@on_demo
def test_exports_synthesis_sweep_and_azimuth(demo, tmp_path):
    out, _, stored = demo
    location = out / "locations/05-street.h5"
    for kind in ("npz", "mat", "csv", "sionna"):
        cli.sounder("export", location, "--format", kind, "--out", tmp_path)
    assert "exists already" in cli.sounder("export", location, "--out", tmp_path, expect=1).stderr
    exported, first = np.load(tmp_path / "05-street.npz"), stored[4]["first_tap"]
    tensors = exported["H"]
    assert tensors.shape == (35, 4, 4, 64) and np.allclose(
        np.diff(exported["delays_s"]), 250e-9, rtol=1e-6, atol=0
    )
    assert plain.capacities(tensors[..., first : first + 4]).mean() == pytest.approx(
        stored[4]["capacity"]["measured"], rel=1e-5
    )
    assert np.array_equal(loadmat(tmp_path / "05-street.mat")["H"], tensors)
    table = np.loadtxt(tmp_path / "05-street.csv", delimiter=",", skiprows=1)
    assert np.allclose(table[:, 5] + 1j * table[:, 6], tensors.ravel())
    sionna = np.load(tmp_path / "05-street.sionna.npz")
    assert (
        sionna["a"].shape == (35, 1, 4, 1, 4, 64, 1)
        and sionna["tau"].shape == (35, 1, 1, 64)
        and sionna["tau"].min() == 0
    )
    for again in cli.results("analyze", tmp_path / "05-street.npz", tmp_path / "05-street.mat"):
        assert again["interval_95"] == stored[4]["interval_95"]

    cli.sounder(
        "synth",
        location,
        "--model",
        "kronecker",
        "--count",
        3000,
        "--seed",
        7,
        "--out",
        tmp_path / "drawn.npz",
    )
    drawn = np.load(tmp_path / "drawn.npz")["H"]
    assert np.array_equal(drawn, sdr_app.load_fit(location, "kronecker").sample(3000, 7))
    assert plain.capacities(drawn).mean() == pytest.approx(
        stored[4]["capacity"]["kronecker"], abs=0.1
    )
    assert np.mean(np.abs(drawn) ** 2) == pytest.approx(
        np.mean(np.abs(tensors[..., first : first + 4]) ** 2), rel=0.05
    )

    cases = json.loads(
        cli.sounder("sweep", location, "--antennas", "2,4", "--taps", "4,7", "--json").stdout
    )["cases"]
    assert cases[2]["locations"][0]["capacity"] == stored[4]["capacity"]
    assert "ambiguous" in cli.sounder("azimuth", location, "--taps", 2, "--out", tmp_path).stdout
    assert np.load(tmp_path / "05-street.azimuth.npz")["structured"].shape == (2, 181, 181)


def test_replay_of_plain_numpy_iq_reaches_the_noise_bound(tmp_path, rng):
    cli.sounder("waveform", "--out", tmp_path / "tx.sigmf-meta")
    sigmf.fromfile(tmp_path / "tx.sigmf-meta").validate()
    sent = np.fromfile(tmp_path / "tx.sigmf-data", "<c8").reshape(8192, 4).T
    paths = iq.some_paths(rng)
    ramps = np.exp(-2j * np.pi * np.outer(paths.delays / 4e6, np.fft.fftfreq(8192, 1 / 8e6)))
    period = np.fft.ifft(np.einsum("prt,pk,tk->rk", paths.gains, ramps, np.fft.fft(sent)))
    index = 3333 + np.arange(10 * 8192 + 100)
    clean = period[:, index % 8192] * np.exp(2j * np.pi * 3.7 * index / 8e6)
    for snr_db in (10, 40):
        noise = np.sqrt(2 * paths.power * 0.25 / 10 ** (snr_db / 10)) * iq.gaussian(
            rng, *clean.shape
        )
        cli.write_sigmf(tmp_path / f"=snr{snr_db}", [clean + noise])
    cli.write_sigmf(tmp_path / "noise", [noise])
    run = cli.sounder(
        "replay",
        *tmp_path.glob("[=n]*.sigmf-meta"),
        "--out",
        tmp_path / "c",
        "--port",
        0,
        "--json",
        expect=1,
    )
    by_name = {result["name"]: result for result in json.loads(run.stdout)["locations"]}
    assert "noise: no signal found" in run.stderr and by_name["noise"]["capacity"] == {}
    assert [name for name, result in by_name.items() if not result["verdict"]["good"]] == ["noise"]
    cli.sounder("export", tmp_path / "c", "--format", "npz", "--out", tmp_path / "npz")
    for snr_db in (10, 40):
        errors_db = iq.errors_db(np.load(tmp_path / f"npz/=snr{snr_db}.npz")["H"], paths)
        assert len(errors_db) == 10 and errors_db.max() < -snr_db - 10 * np.log10(16) + 2

    cli.sounder("export", tmp_path / "c", "--format", "csv", "--out", tmp_path / "csv")
    with (tmp_path / "csv/results.csv").open(encoding="utf-8-sig") as file:
        rows = {row["name"]: row for row in csv.DictReader(file)}
    assert set(rows) == {"'=snr10", "'=snr40", "noise"} and rows["noise"]["capacity_measured"] == ""
    assert (
        float(rows["'=snr40"]["error_percent_kronecker"])
        == by_name["=snr40"]["error_percent"]["kronecker"]
    )


def test_somebody_elses_sounding_from_a_raw_file(tmp_path, rng):
    chips = rng.choice([-1, 1], 511)
    np.savetxt(tmp_path / "chips.txt", chips)
    np.save(tmp_path / "reference.npy", np.repeat(chips, 3))
    taps = iq.gaussian(rng, 2) * [1, 0.5]
    heard = np.convolve(np.tile(np.repeat(chips, 3), 7), [taps[0], 0, 0, taps[1]])[700:10_000]
    (heard + 1e-3 * iq.gaussian(rng, len(heard))).astype("<c8").tofile(tmp_path / "theirs.bin")
    raw = (
        "replay",
        tmp_path / "theirs.bin",
        "--datatype",
        "cf32",
        "--channels",
        1,
        "--sample-rate",
        "3 MS/s",
        "--chip-rate",
        "1M",
        "--port",
        0,
    )
    for described in (
        ("--chips", tmp_path / "chips.txt", "--pulse", "rect"),
        ("--reference-waveform", tmp_path / "reference.npy"),
    ):
        (result,) = cli.results(*raw, *described, "--out", tmp_path / "c")
        assert result["tensors"] == 6
        assert result["capacity"]["measured"] == pytest.approx(
            plain.capacities(np.pad(taps, (0, 2))[None, None, None])[0], rel=2e-3
        )
    assert result["name"] == "theirs-2"


def test_demo_plays_a_measured_channel(tmp_path):
    path = cli.outside_data("channels/ubilocate_4x4_40mhz_taps.npz")
    (result,) = cli.results(
        "demo", "--channel", path, "--out", tmp_path, "--port", 0, "--no-report"
    )
    assert result["tensors"] == 95 and result["capacity"]["measured"] == pytest.approx(
        14.01, rel=0.02
    )


def test_files_that_are_not_soundings_are_refused_with_the_reason(tmp_path):
    folder = cli.outside_data("formats")
    run = cli.sounder(
        "replay",
        *folder.glob("*/*.sigmf-meta"),
        folder / "gnuradio_meta/overflow.dat",
        "--out",
        tmp_path,
        "--port",
        0,
        expect=1,
    )
    errors = "\n".join(line for line in run.stderr.splitlines() if line.startswith("error"))
    assert (
        errors.count("real-valued") == 3
        and "0x0.sigmf-meta does not state its sample rate" in errors
    )
    assert "overflow: no signal found" in errors and "79,808" in run.stdout


def test_study_puts_the_published_figures_beside_ours(tmp_path):
    text = cli.sounder(
        "study", "--outdoor", 2, "--indoor", 1, "--realizations", 50, "--figures", tmp_path
    ).stdout
    assert "simulated" in text and re.search(r"8,8,10 .* 53.8 / 53.0 +4.4 / 3.2", text)
    assert "4 peaks from the full matrix and 8 more" in text and len(list(tmp_path.iterdir())) == 12


def test_the_studys_own_errors_agree_with_plain_numpy(rng):
    run = cli.sounder("study", "--outdoor", 3, "--indoor", 1, "--realizations", 1000)
    errors = []
    for channel in outdoor_channels(3, seed=0):
        first = np.convolve(np.sum(np.abs(channel.H) ** 2, axis=(0, 1, 2)), np.ones(4), "valid")
        found = plain.three_model_capacities(channel.H[..., first.argmax() :][..., :4], 4000, rng)
        errors.append([found[name] / found["full"] - 1 for name in ("kronecker", "structured")])
    printed = re.search(r"^4,4,4 +([\d.]+) +([\d.]+)", run.stdout, re.M).groups()
    assert [*map(float, printed)] == pytest.approx(100 * np.abs(errors).mean(axis=0), abs=0.5)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (("analyze", "nowhere"), "does not exist"),
        (("replay", "nothing", "--out", "c"), "no recording"),
        (("demo", "--realizations", 10**9), "realizations"),
        (("demo", "--taps", 100, "--port", 0), "lower --taps"),
        (("demo", "--standard", "EVB"), "choose from EPA"),
        (("waveform", "--out", "w", "--sample-rate", "8.1M"), "whole number"),
        (("rx", "--profile", "n310", "--out", "c"), "--address"),
    ],
)
def test_mistakes_get_one_clear_message(tmp_path, arguments, message):
    lines = cli.sounder(*arguments, expect=1, cwd=tmp_path).stderr.splitlines()
    assert [line for line in lines if line.startswith("error")] == lines[-1:] and message in lines[
        -1
    ]


def test_a_campaign_of_format_1_still_opens(tmp_path):
    folder = shutil.copytree(cli.ROOT / "tests/fixtures/campaign-format-1", tmp_path / "campaign")
    (stored,) = Campaign(folder).read()
    (analysed,) = cli.results("analyze", folder)
    (replayed,) = cli.results("replay", folder, "--out", tmp_path / "again", "--port", 0)
    for result in (analysed, replayed):
        # Format 1 had no Rician model.
        assert result["capacity"].pop("rician") > 0
        assert result["capacity"] == pytest.approx(stored.result["capacity"], rel=5e-3)
    code = re.search(
        r"```python\n(.*?)```", (cli.ROOT / "docs/campaign-format.md").read_text(), re.S
    )[1]
    found = {}
    exec(code.replace("CAMPAIGN/locations/NAME.h5", str(stored.path)), found)
    assert np.array_equal(found["H"], sdr_app.read_campaign(folder)[0].H)
    with h5py.File(stored.path, "r+") as file:
        file.attrs["format_version"] = 3
    assert "newer mimo-sounder" in cli.sounder("analyze", stored.path, expect=1).stderr


def run_python_in(page):
    exec("\n".join(re.findall(r"```python\n(.*?)```", (cli.ROOT / page).read_text(), re.S)), {})


def test_the_readmes_python_runs(capsys):
    run_python_in("README.md")
    assert re.search(r"\d\.\d", capsys.readouterr().out)


@on_demo
def test_the_worked_example_goes_from_iq_to_a_figure(demo, tmp_path, monkeypatch, capsys):
    out, _, stored = demo
    (tmp_path / "campaign").symlink_to(out)
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    run_python_in("docs/python.md")
    left, right = pyplot.gcf().axes
    pyplot.close()
    shown = re.search(r"capacity (\S+) bit/s/Hz", capsys.readouterr().out)
    assert float(shown[1]) == pytest.approx(stored[0]["capacity"]["measured"], abs=0.02)
    # The line of sight is marked on the profile's peak.
    marks = [line.get_xydata()[0] for line in left.lines if line.get_marker() == "v"]
    (profile,) = (line.get_xydata() for line in left.lines if line.get_label() == "Mean")
    delay_us, power_db = profile[profile[:, 1].argmax()]
    assert marks[0][0] == pytest.approx(delay_us, abs=0.125)
    assert marks[0][1] == pytest.approx(power_db, abs=2)
    assert len(right.lines) == 7 and (tmp_path / "open-lot.pdf").read_bytes().startswith(b"%PDF")


def test_a_window_that_grows_is_stored_and_reported(rng, tmp_path):
    sent, paths = iq.waveform(), drives.steady(rng, [0, 250, 30_000], [0, -4, -10])
    near = iq.Paths(paths.delays[:2], paths.gains[:2], paths.doppler_hz[:2])
    stretches = [iq.receive(rng, sent, each, 5 * sent.samples) for each in (near, paths)]
    recording, out = cli.write_sigmf(tmp_path / "hill", stretches), tmp_path / "out"
    (result,) = cli.results("replay", recording, "--out", out, "--report", "--realizations", 10)
    assert result["tensors"] == 10 and "window_too_short" not in result["warning_codes"]
    assert "hill" in (out / "report.html").read_text()
    (channel,) = sdr_app.read_campaign(out)
    assert channel.H.shape[3] > 128 and not channel.H[:5, ..., 64:].any()
    assert iq.errors_db(channel.H[5:], paths).max() < -36
