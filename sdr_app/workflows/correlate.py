"""IQ to a `Channel` in memory: a replay with a list in place of the daemon."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sdr_app import limits
from sdr_app.analysis.evaluation import receiver_warnings
from sdr_app.config.loading import load_config
from sdr_app.config.schema import ReceiverConfig, WaveformConfig
from sdr_app.config.switching import SwitchingConfig
from sdr_app.config.validation import Settings, explicit
from sdr_app.errors import SounderError
from sdr_app.records.accepted import accepted_channel
from sdr_app.records.channel import Channel
from sdr_app.records.header import Ending, Header
from sdr_app.records.periods import Batch, Reason
from sdr_app.records.symptoms import without_symptoms
from sdr_app.storage.campaign.calibration_file import read_calibration
from sdr_app.storage.iq.formats import open_recording
from sdr_app.storage.iq.recording import ReadOptions, Recording, Stretch
from sdr_app.workflows.apply_calibration import at_gain_of, doubts
from sdr_app.workflows.correlator_spec import chunks_of
from sdr_app.workflows.pipeline import Pipeline
from sdr_app.workflows.replay import ReplayOptions, calibration_file, plan_recording

_TABLES: dict[str, type[Settings]] = {
    "waveform": WaveformConfig,
    "receiver": ReceiverConfig,
    "switching": SwitchingConfig,
}
_READING = ("datatype", "channels", "layout", "variable", "swap_iq")


def correlated(iq: Any, sample_rate_hz: float | None, settings: dict[str, Any]) -> Channel:
    """The work of `sdr_app.correlate`, which describes the arguments."""
    options = _options(sample_rate_hz, dict(settings))
    if isinstance(iq, str | os.PathLike):
        recording = open_recording(Path(iq), options.reading)
    else:
        recording = _in_memory(iq, options.reading, settings.get("antennas"))
    replay = plan_recording(recording, options)
    header, spec = replay.header, replay.setup
    if path := calibration_file(recording, options):
        calibration = read_calibration(path)
        spec = replace(spec, calibration=at_gain_of(header, calibration))
        header = header.model_copy(update={"calibration": str(path)})
        header = header.with_warnings(doubts(header, calibration))
    # No analysis is asked for, so its taps must not be a reason to refuse a short window.
    analysis = spec.config.analysis.model_copy(update={"taps": 1})
    spec = replace(spec, config=spec.config.model_copy(update={"analysis": analysis}))
    sink: list[Batch | Ending] = []
    pipeline = Pipeline(spec.correlator(), sink, None)
    pipeline.expect(header, replay.ending)
    for chunk in chunks_of(recording, spec.waveform):
        pipeline.submit(chunk)
    pipeline.finish(replay.ending.with_warnings((recording.slow_check or list)()))
    ending = sink[-1]
    assert isinstance(ending, Ending)
    return channel_from([each for each in sink if isinstance(each, Batch)], header, ending)


def channel_from(batches: list[Batch], header: Header, ending: Ending) -> Channel:
    """A location's accepted tensors, in its widest window; or why there are none."""
    if not batches:
        raise SounderError(f"{header.name} holds no whole code period or scan; record for longer")
    rows = np.concatenate([batch.rows for batch in batches])
    for reason, first, stop in ending.revoked:
        rows["reason"][first:stop] = reason
    warnings = tuple(without_symptoms(receiver_warnings(header, ending, rows)))
    kept = rows["reason"] == Reason.ACCEPTED
    if not kept.any():
        raise SounderError(f"{header.name} gave no tensor: {warnings[0].text}")
    shape = batches[-1].taps.shape[1:]
    taps, row, tensor = np.zeros((kept.sum(), *shape), np.complex64), 0, 0
    for batch in batches:
        part = batch.taps[kept[row : row + len(batch.rows)]]
        taps[tensor : tensor + len(part), ..., : part.shape[3]] = part
        row, tensor = row + len(batch.rows), tensor + len(part)
    header = header.model_copy(update={"shape": shape})
    return replace(accepted_channel(header, ending, rows[kept], taps), warnings=warnings)


def _options(sample_rate_hz: float | None, settings: dict[str, Any]) -> ReplayOptions:
    reading = {key: settings.pop(key) for key in _READING if key in settings}
    calibration, as_is = settings.pop("calibration", None), settings.pop("as_is", False)
    if sample_rate_hz is not None:
        settings["sample_rate_hz"] = sample_rate_hz
    tables: dict[str, dict[str, Any]] = {}
    for key, value in settings.items():
        table = next((name for name, kind in _TABLES.items() if key in kind.model_fields), None)
        if not table:
            known = ", ".join(name for kind in _TABLES.values() for name in kind.model_fields)
            raise SounderError(f"correlate has no setting {key}; it takes {known}")
        tables.setdefault(table, {})[key] = _plain(value)
    config = load_config(None, tables)
    rate_hz = None if sample_rate_hz is None else config.waveform.sample_rate_hz
    return ReplayOptions(
        ReadOptions(sample_rate_hz=rate_hz, **reading),
        explicit(config),
        calibration and os.fspath(calibration),
        as_is,
    )


def _plain(value: Any) -> Any:
    """A path or a NumPy value, as the configuration file would give it."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


@dataclass
class _Stretches:
    """Arrays (rx, n) read as if they lay end to end. No read may span two."""

    arrays: list[np.ndarray]
    is_complex: bool = True

    def __post_init__(self) -> None:
        self.starts = np.cumsum([0, *(array.shape[1] for array in self.arrays)])
        self.channels, self.count = len(self.arrays[0]), int(self.starts[-1])

    def read_into(self, start: int, out: Sequence[np.ndarray]) -> None:
        which = int(np.searchsorted(self.starts, start, "right")) - 1
        first = start - self.starts[which]
        with np.errstate(all="ignore"):
            for row, chain in zip(out, self.arrays[which], strict=True):
                row[:] = chain[first : first + len(row)]


def _in_memory(iq: Any, reading: ReadOptions, antennas: int | None) -> Recording:
    is_list = isinstance(iq, list | tuple) and len(iq) > 0 and np.ndim(iq[0]) > 0
    arrays = [np.atleast_2d(each) for each in (iq if is_list else [iq])]
    for array in arrays:
        if array.dtype.kind != "c" or array.ndim != 2 or not 0 < len(array) <= limits.MAX_ANTENNAS:
            raise SounderError(
                f"iq must be complex and of shape [rx, sample], not {array.dtype} {array.shape}; "
                "transpose it if time comes first, or give separate stretches as a list"
            )
    if len({len(array) for array in arrays} | ({antennas} if antennas else set())) > 1:
        raise SounderError("every stretch of iq needs one row for each of the receive antennas")
    if not reading.sample_rate_hz:
        raise SounderError("an array does not state its sample rate; give sample_rate_hz")
    samples = _Stretches(arrays)
    return Recording(
        "iq",
        Path("iq"),
        samples,
        [Stretch(int(start)) for start in samples.starts[:-1]],
        reading.sample_rate_hz,
        swap_iq=reading.swap_iq,
    )
