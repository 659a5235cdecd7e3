"""Catching a recording that is being read the wrong way, before it gives garbage."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sdr_app.config.schema import Config
from sdr_app.config.validation import updated
from sdr_app.errors import SounderError
from sdr_app.sounding.estimation.period_fit import PeriodFitter
from sdr_app.sounding.estimation.window import plan_window, tap_solver
from sdr_app.sounding.sync import bursts
from sdr_app.storage.iq.formats import open_recording
from sdr_app.storage.iq.recording import ReadOptions, Recording
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.storage.iq.samples import Interleaved, Stacked
from sdr_app.waveforms import pn
from sdr_app.workflows.correlator_spec import CorrelatorSpec, chunks_of
from sdr_app.workflows.port_calibration import whole_scans

_DATATYPES = (
    "cf32_le",
    "ci16_le",
    "cf64_le",
    "ci8",
    "cu8",
    "cf32_be",
    "ci16_be",
    "cu16_le",
    "ci32_le",
)
_RATES_HZ = (8e6, 7.8125e6, 10e6, 12.5e6)
# No wrong reading gives an SNR this high, so a recording that has it needs no second look.
_CLEARLY_RIGHT = 10 ** (8 / 10)
_SEARCH_HZ = 12e3


def _glimpses(recording: Recording, length: int, places: int) -> Iterator[np.ndarray]:
    """Single periods from `places` parts of the recording, the first part first."""
    spans = [(stretch.start, count) for stretch, count in recording.spans() if count >= length]
    ends = np.cumsum([count for _, count in spans])
    seen = set()
    for share in np.arange(places if spans else 0) / places:
        which = int(np.searchsorted(ends, share * ends[-1], "right"))
        first, count = spans[which]
        size = min(count, 4 * length)
        start = first + min(int(share * ends[-1] - ends[which]) + count, count - size)
        if start not in seen:
            seen.add(start)
            samples = recording.read(start, size)
            at = next(iter(bursts.onsets(samples, length)), size - length)
            yield samples[:, at : at + length]


def _scan_quality(recording: Recording, setup: CorrelatorSpec) -> float:
    """The SNR of a switched array's median antenna in the better of its first two scans."""
    correlator = setup.correlator()
    scans = whole_scans(setup, chunks_of(recording, setup.waveform), 2)
    batches = [*map(correlator.process, scans), correlator.finish().held]
    rows = [row for batch in batches if batch for row in batch.rows if row["noise"].all()]
    return max((float(np.median(row["signal"] / row["noise"])) for row in rows), default=0.0)


def _fit_quality(recording: Recording, config: Config, places: int, reach_hz: float) -> float:
    """The SNR per chip of the median chain in the best of a few periods; 0 if there is none."""
    waveform = load_waveform(config)
    if config.switching.enabled:
        return _scan_quality(
            recording, CorrelatorSpec(config, waveform, recording.samples.channels)
        )
    window = plan_window(config.receiver, waveform)
    solver = tap_solver(waveform, window.width)
    fitter, best = PeriodFitter(waveform, solver), 0.0
    with np.errstate(all="ignore"):
        for period in _glimpses(recording, waveform.samples, places):
            found = fitter.search(period, 0, reach_hz) if 0 < period.var() < np.inf else None
            if found:
                origin = int(found[1].argmax()) - window.width // 3
                fit = fitter.fit(period, origin, found[0], solver)
                best = max(best, float(np.median(np.nan_to_num(fit.signal / fit.noise))))
            if best > _CLEARLY_RIGHT:
                break
    return best


def _alternatives(
    recording: Recording, reading: ReadOptions, config: Config
) -> Iterator[tuple[str, ReadOptions, dict]]:
    """Other ways to read it, each one change away: (the flag, the reading, waveform settings)."""
    samples, waveform = recording.samples, config.waveform
    binary = samples.parts[0] if isinstance(samples, Stacked) else samples
    if isinstance(binary, Interleaved):
        for name in _DATATYPES:
            if name != binary.datatype.name:
                yield f"--datatype {name}", replace(reading, datatype=name), {}
        for count in {1, 2, 3, 4, 8} - {samples.channels}:
            yield f"--channels {count}", replace(reading, channels=count), {}
        layout = "interleaved" if isinstance(samples, Stacked) else "sequential"
        yield f"--layout {layout}", replace(reading, layout=layout), {}
    if waveform.reference_file or config.switching.enabled:
        yield (
            "--swap-iq" if not reading.swap_iq else "no --swap-iq",
            replace(reading, swap_iq=not reading.swap_iq),
            {},
        )
        return
    for rate_hz in set(_RATES_HZ) - {waveform.sample_rate_hz}:
        yield f"--sample-rate {rate_hz / 1e6:g}M", reading, {"sample_rate_hz": rate_hz}
    if not waveform.chips and waveform.kind != "multitone":
        other = "pure" if waveform.code == "extended" else "extended"
        yield f"--code {other}", reading, {"code": other}
    if waveform.polynomials:
        # Half the world writes a shift register's polynomial the other way round.
        mirrors = [pn.mirrored(each) for each in waveform.polynomials]
        flags = " ".join(f"--polynomial {','.join(map(str, each))}" for each in mirrors)
        yield f"{flags} (mirrored)", reading, {"polynomials": mirrors}


def check_reading(recording: Recording, reading: ReadOptions, config: Config) -> None:
    """Refuse, with the cure, if some other reading of the file shows the code far better."""
    # The reading that was given gets the more thorough look.
    given = _fit_quality(recording, config, 8, config.receiver.max_offset_hz)
    if given > _CLEARLY_RIGHT:
        return
    scores = {}
    for flag, other, changes in _alternatives(recording, reading, config):
        try:
            opened = replace(recording, swap_iq=other.swap_iq)
            if replace(other, swap_iq=reading.swap_iq) != reading:
                opened = open_recording(recording.path, other)
            scores[flag] = _fit_quality(
                opened, updated(config, {"waveform": changes}), 2, _SEARCH_HZ
            )
        except SounderError:
            continue
    best = max(scores, key=lambda flag: scores[flag], default=None)
    if best and scores[best] > max(4 * given, 1):
        seen = "the signal is garbled" if given else "no signal found"
        raise SounderError(
            f"{recording.path}: {seen} as it is being read, but the code is there with {best}; "
            "replay it with that, or insist with --as-is"
        )
