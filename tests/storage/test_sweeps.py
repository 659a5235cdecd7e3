"""Tones, Touchstone and CSV from other instruments, against the paths that made them."""

import gzip
import pickle

import numpy as np
import pytest

import sdr_app
from sdr_app import Channel, SounderError
from tests.support import cli, iq, plain, truth

BAND_HZ = 2e9 + 1e6 * np.arange(200)
TWO_PATHS = truth.tones_of(np.array([0.01, 0.01]), [20e-9, 70e-9], BAND_HZ)


def statistics(channel):
    return sdr_app.analyze(channel, realizations=10)["statistics"]


def from_tones(folder, tones, frequencies_hz, **options):
    np.savez(folder / "tones.npz", H=tones, frequencies_hz=frequencies_hz)
    return sdr_app.read_channel(folder / "tones.npz", **options)


def touchstone(matrices, option_line="# Hz S RI R 50", hertz=1.0, parts=(np.real, np.imag)):
    """The text of `matrices` (frequency, to, from), laid out as the specification says."""
    lines = ["! 23 °C", option_line]
    for frequency_hz, matrix in zip(BAND_HZ, matrices, strict=False):
        rows = [matrix.T.ravel()] if len(matrix) == 2 else matrix
        texts = [" ".join(f"{part(v):.9e}" for v in row for part in parts) for row in rows]
        lines.append(f"{frequency_hz / hertz:.6f} " + "\n".join(texts))
    return "\n".join(lines) + "\n"


def two_port(s21=TWO_PATHS, **options):
    matrices = np.full((len(s21), 2, 2), 0.3 + 0j)
    matrices[:, 1, 0] = s21
    return touchstone(matrices, **options)


def table(header, *columns, delimiter=","):
    rows = (delimiter.join(f"{value:.10g}" for value in row) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows]) + "\n"


def decibels(values):
    return 20 * np.log10(np.abs(values) + 1e-15)


def degrees(values):
    return np.angle(values, deg=True)


@pytest.mark.parametrize("count, decay", [(2001, 45), (256, 2), (128, 14)])
def test_a_tone_file_and_a_tap_file_of_one_channel_agree(tmp_path, rng, count, decay):
    powers = np.exp(-np.arange(count * 7 // 8) / decay)
    taps = truth.fading_gains(rng, 10 * np.log10(powers), 8, 2, 2)
    taps = np.pad(taps, [(0, 0)] * 3 + [(0, count - len(powers))])
    taps += 1e-4 * iq.gaussian(rng, *taps.shape)
    channel = from_tones(tmp_path, np.fft.fft(taps), 5e9 + 1e9 / count * np.arange(count))
    found, wanted = statistics(channel), statistics(Channel(taps, 1e-9 * np.arange(count)))
    for name in ("rms_delay_s", "coherence_bandwidth_hz", "full_response_capacity"):
        assert found[name] == pytest.approx(wanted[name], rel=0.02)
    spread_s = truth.rms(1e-9 * np.arange(count), np.mean(np.abs(taps) ** 2, axis=(0, 1, 2)))
    assert found["rms_delay_s"] == pytest.approx(spread_s, rel=0.05)
    assert found["deconvolved_rms_delay_s"] == pytest.approx(spread_s, rel=0.05)
    assert found["full_response_capacity"] == pytest.approx(plain.capacities(taps).mean(), rel=0.01)
    assert found["noise_floor_db"] == pytest.approx(-80, abs=1) or decay == 14


def test_the_longest_sweep_keeps_an_echo_late_in_its_range(tmp_path, rng):
    frequencies_hz, delays_s = np.linspace(1e9, 3e9, 200_001), [10e-9, 60e-6]
    tones = truth.tones_of(np.array([1, 0.5]), delays_s, frequencies_hz)
    tones = tones + 0.1 * iq.gaussian(rng, 1, 1, 1, len(tones))
    found = statistics(from_tones(tmp_path, tones, frequencies_hz))
    assert found["rms_delay_s"] == pytest.approx(truth.rms(delays_s, [1, 0.25]), rel=0.02)


def test_a_band_and_a_window_are_chosen(tmp_path, rng):
    delays_s, frequencies_hz = [0, 7.4e-9], 2e9 + 1e6 * np.arange(1000)
    gains = truth.fading_gains(rng, [0, 0], 40, 2, 2)
    tones = truth.tones_of(gains, delays_s, frequencies_hz)
    tones[..., 600:] = iq.gaussian(rng, 400)
    channel = from_tones(tmp_path, tones, frequencies_hz, band_hz=(2.1e9, 2.599e9), window="hann")
    found = statistics(channel)
    assert channel.spacing_s == pytest.approx(2e-9) and channel.H.shape[3] == 500
    assert found["deconvolved_rms_delay_s"] == pytest.approx(3.7e-9, rel=0.05)
    assert found["relative_gain_db"] == pytest.approx(decibels(gains.std()) + 3, abs=0.3)
    assert found["full_response_capacity"] is None
    with pytest.raises(SounderError, match="the band holds 0 tones"):
        from_tones(tmp_path, tones, frequencies_hz, band_hz=(5e9, 6e9))


@pytest.mark.parametrize(
    "numbers",
    [np.setdiff1d(range(-58, 59), [-53, -25, -11, -1, 0, 1, 11, 25, 53]),
     np.r_[-28:0:2, -1:28:2, 28]],
    ids=["pilots missing", "uneven"],
)  # fmt: skip
def test_holes_and_uneven_tones_leave_the_taps_right(tmp_path, rng, numbers):
    step = np.median(np.diff(numbers))
    even = np.arange(numbers[0], numbers[-1] + 1, step)
    gains, delays_s = truth.fading_gains(rng, [0, -3, -6], 30, 2, 2), [0, 90e-9, 260e-9]
    some, every = (
        from_tones(tmp_path, truth.tones_of(gains, delays_s, each * 312.5e3), each * 312.5e3)
        for each in (numbers, even)
    )
    assert np.linalg.norm(some.H - every.H) < 0.02 * np.linalg.norm(every.H)
    assert some.warnings == ()


def test_a_wide_gap_is_warned_of(tmp_path):
    kept = np.r_[:60, 140:200]
    channel = from_tones(tmp_path, TWO_PATHS[None, None, None, kept], BAND_HZ[kept])
    assert "tone_gap" in sdr_app.analyze(channel, realizations=10)["warning_codes"]


def test_timing_is_matched_only_where_it_differs(tmp_path, rng):
    delays_s, powers_db = np.array([0, 20, 45, 80]) * 1e-9, [0, -1, -3, -6]
    wanted_s = truth.rms(delays_s, 10 ** (np.array(powers_db) / 10))
    for antennas, jitter_s in ((1, 0), (4, 100e-9)):
        gains = truth.fading_gains(rng, powers_db, 320 // antennas**2, antennas, antennas)
        late = np.exp(-2j * np.pi * jitter_s * rng.random((len(gains), 1, 1, 1)) * BAND_HZ)
        channel = from_tones(tmp_path, truth.tones_of(gains, delays_s, BAND_HZ) * late, BAND_HZ)
        assert statistics(channel)["rms_delay_s"] == pytest.approx(wanted_s, rel=0.05)


IMPULSE = np.isin(np.arange(64), [4, 14]) * 0.01 * np.exp(0.5j)
SAME_CHANNEL = {
    "ri.s2p": two_port(),
    "db.S2P": two_port(option_line="# db MHz", hertz=1e6, parts=(decibels, degrees)),
    "defaults.s2p": two_port(option_line="#", hertz=1e9, parts=(np.abs, degrees)),
    "commas.s2p": two_port().replace(".", ","),
    "noise.s2p": two_port() + "2e9 0.7 0.6 69 0.4\n",
    "version-2.ts": two_port(
        option_line="[Version] 2.0\n# Hz S RI R 50\n[Number of Ports] 2\n"
        "[Two-Port Data Order] 21_12\n[Number of Frequencies] 200\n[Network Data]"
    ),
    "taps.csv": table("delay_s,re,im", 5e-9 * np.arange(64), IMPULSE.real, IMPULSE.imag),
    "swapped.txt": table(
        "# Imag Real Time (µs)", IMPULSE.imag, IMPULSE.real, 5e-3 * np.arange(64), delimiter=" "
    ),
    "analyser.csv": table(
        "!CSV A.01.01\nBEGIN CH1_DATA\nFreq(Hz),S21(DB),S21(DEG)",
        *(BAND_HZ, decibels(TWO_PATHS), degrees(TWO_PATHS)),
    )
    + "END\n",
    "german.csv": table(
        "freq[GHz];re:Trc1_S21;im:Trc1_S21;",
        *(BAND_HZ[::-1] / 1e9, TWO_PATHS.real[::-1], TWO_PATHS.imag[::-1]),
        delimiter=";",
    ).replace(".", ","),
}


@pytest.mark.parametrize("name", SAME_CHANNEL)
def test_every_spelling_gives_the_two_paths(tmp_path, name):
    for encoding in ("cp1252", "utf-16"):
        (tmp_path / name).write_text(SAME_CHANNEL[name], encoding)
        channel = sdr_app.read_channel(tmp_path / name)
        strong = np.abs(channel.H[0, 0, 0]) > 1e-4
        assert channel.delays_s[strong] == pytest.approx([20e-9, 70e-9], abs=1e-11)
        assert np.abs(channel.H[0, 0, 0, strong]) == pytest.approx(0.01, rel=1e-3)


REFUSED = {
    "bare.s2p": (two_port(option_line=""), "no option line"),
    "twice.s2p": (two_port() * 2, "do not rise"),
    "cut.s2p": (two_port()[:-40], "check that it is whole"),
    "two.s3p": (two_port(), "number of ports"),
    "four.s4p": (touchstone(np.ones((9, 4, 4))), "--send-ports 1,2 --receive-ports 3,4"),
    "sweep.txt": (two_port(), "is Touchstone text"),
    "bare.csv": ("0,1,0\n1,0,0\n", "begin it with a header"),
    "power.csv": ("delay_ns,power_db\n0,0\n1,-3\n", "both parts of a complex value"),
    "unit.csv": ("delay,re,im\n0,1,0\n5,1,0\n", "delay_s or delay_ns"),
    "phase.csv": ("delay_s,mag,phase\n0,1,0\n5,1,1\n", "phase_deg or phase_rad"),
    "db.csv": ("delay_s,mag,deg\n0,-10,0\n5,-20,1\n", "magnitude_db"),
    "links.csv": ("delay_s,link,re,im\n0,1,1,0\n0,2,1,0\n", "line 3 repeats"),
    "traces.csv": ("f_hz,S11 re,S11 im,S21 re,S21 im\n1,1,1,1,1\n", "S11, S21; name one"),
    "commas.csv": ("delay_ns,re,im\n0,1,5,0,5\n", "line 2 has 5 cells"),
    "thousands.csv": ('f_mhz,re,im\n"2,000",1,0\n"2,001",1,0\n', "thousands or decimals"),
    "origin.csv": ("delay_ns,re,im,origin_ns\n0,1,0,5\n1,1,0,6\n", "line 3 has another origin_ns"),
    "gap.csv": ("delay_ns,re,im\n0,1,0\n1,1,0\n3,1,0\n", "evenly spaced"),
    "word.csv": ("delay_ns,re,im\n0,1,0\n1,n/a,0\n", "line 3: 'n/a'"),
    "error.csv": ("delay_ns,re,im\n#DIV/0!,1,0\n1,1,0\n2,1,0\n", "line 2: '#DIV/0!'"),
    "a.pdf": (b"%PDF-1.7", "a PDF document"),
    "a.npz": (gzip.compress(b"x"), "a gzip archive"),
    "a.mat": (b"# Created by Octave 8", "an Octave text file"),
    "a.xlsx": (b"PK\x03\x04", "a spreadsheet workbook"),
    "a.json": (b'{"H": []}', "a JSON document"),
    "a.s2p": (pickle.dumps([1]), "a Python pickle, which is never loaded"),
    "a.dat": (np.arange(9.0).tobytes(), "binary data"),
    "empty.npy": (b"", "is empty"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_ambiguous_or_foreign_is_named(tmp_path, name):
    content, message = REFUSED[name]
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(SounderError, match=message):
        sdr_app.read_channel(tmp_path / name)


def test_a_folder_of_sweeps_is_one_ensemble_between_the_ports_named(tmp_path, rng):
    folder = tmp_path / "room 1.5"
    folder.mkdir()
    gains = iq.gaussian(rng, 11, 4, 4, 1)
    for number, each in enumerate(truth.tones_of(gains, [30e-9], BAND_HZ[:20] - 2.0095e9)):
        (folder / f"sweep{number}.s4p").write_text(touchstone(np.moveaxis(each, -1, 0)), "utf-8")
    (folder / "notes.csv").write_text("name,time\ndoor,12\n")
    channel = sdr_app.read_channel(folder, send_ports=[4], receive_ports=[3, 1])
    assert channel.H[..., 0, np.abs(channel.delays_s - 30e-9).argmin()] == pytest.approx(
        gains[:, [2, 0], 3, 0], abs=1e-3
    )
    (result,) = cli.results(
        "analyze", folder, "--send-ports", "1,2", "--receive-ports", "3,4", "--band", "2G:2.01G"
    )
    assert (result["name"], result["tensors"], result["shape"]) == ("room 1.5", 11, [2, 2, 4])
    (folder / "other.s4p").write_text(touchstone(np.ones((9, 4, 4))), "utf-8")
    with pytest.raises(SounderError, match="not one ensemble"):
        sdr_app.read_channel(folder, send_ports=[1], receive_ports=[2])


def test_an_exported_table_reads_back(tmp_path, rng):
    tensors, origins_s = iq.gaussian(rng, 3, 2, 3, 5), np.array([0, 1e-6, 2e-6])
    np.savez(tmp_path / "a.npz", H=tensors, delays_s=np.arange(5) / 3e6, delay_origin_s=origins_s)
    cli.sounder("export", tmp_path / "a.npz", "--format", "csv", "--out", tmp_path / "out")
    (channel,) = sdr_app.read_campaign(tmp_path / "out")
    assert pytest.approx(tensors) == channel.H and channel.spacing_s == pytest.approx(1 / 3e6)
    assert channel.delay_origin_s == pytest.approx(origins_s)
