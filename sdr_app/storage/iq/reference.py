"""The configured waveform, with its reference period read from a file if it has one."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from sdr_app import limits
from sdr_app.config.schema import Config, WaveformConfig
from sdr_app.config.validation import updated
from sdr_app.errors import SounderError
from sdr_app.storage.iq.formats import is_raw, open_recording
from sdr_app.storage.iq.recording import ReadOptions
from sdr_app.waveforms.reference import natural_chips, one_period
from sdr_app.waveforms.waveform import Waveform, build_waveform


def _read_reference(config: WaveformConfig) -> np.ndarray:
    assert config.reference_file
    path, reading = Path(config.reference_file), ReadOptions()
    if is_raw(path):
        given = "transmitters" in config.model_fields_set
        reading = ReadOptions(config.reference_datatype, config.transmitters if given else 1)
    recording = open_recording(path, reading)
    if recording.sample_rate_hz not in (None, config.sample_rate_hz):
        raise SounderError(
            f"the reference is sampled at {recording.sample_rate_hz:g} Hz and the recording at "
            f"{config.sample_rate_hz:g} Hz; give a reference at the recording's rate"
        )
    if not 0 < recording.samples.count <= limits.MAX_PERIOD_SAMPLES:
        raise SounderError(f"{path} is empty or too long; it must hold exactly one period")
    return one_period(recording.read(0, recording.samples.count))


def with_reference_facts(config: Config, datatype: str | None = None) -> Config:
    """`config` with what its reference period settles: the chip rate and the transmitters.

    A raw reference is taken to have the recording's `datatype`, unless it was given its own.
    """
    waveform = config.waveform
    if not waveform.reference_file:
        return config
    given = waveform.model_fields_set
    if datatype and "reference_datatype" not in given:
        config = updated(config, {"waveform": {"reference_datatype": datatype}})
    period = _read_reference(config.waveform)
    facts: dict[str, Any] = {"transmitters": len(period)}
    if "chip_rate_hz" not in given:
        facts["chip_rate_hz"] = waveform.sample_rate_hz * natural_chips(period) / period.shape[1]
    return updated(config, {"waveform": facts})


@lru_cache(maxsize=8)
def _waveform(config: WaveformConfig, _modified_ns: int | None) -> Waveform:
    return build_waveform(config, _read_reference(config) if config.reference_file else None)


def load_waveform(config: Config) -> Waveform:
    """The configured waveform. Equal settings give the same object, and so share their solvers."""
    path = Path(config.waveform.reference_file or "")
    return _waveform(config.waveform, path.stat().st_mtime_ns if path.is_file() else None)
