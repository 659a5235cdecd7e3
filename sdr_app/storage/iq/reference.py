"""The configured waveform, with its reference period read from a file if it has one."""

from functools import lru_cache
from pathlib import Path

from sdr_app import limits
from sdr_app.config.schema import Config, WaveformConfig
from sdr_app.errors import SounderError
from sdr_app.storage.iq.formats import open_recording
from sdr_app.storage.iq.recording import ReadOptions
from sdr_app.waveforms.waveform import Waveform, build_waveform


@lru_cache(maxsize=8)
def _waveform(config: WaveformConfig) -> Waveform:
    if not config.reference_file:
        return build_waveform(config)
    recording = open_recording(Path(config.reference_file), ReadOptions())
    if recording.sample_rate_hz not in (None, config.sample_rate_hz):
        raise SounderError(
            f"the reference is sampled at {recording.sample_rate_hz:g} Hz and the recording at "
            f"{config.sample_rate_hz:g} Hz; give a reference at the recording's rate"
        )
    if recording.samples.count > limits.MAX_PERIOD_SAMPLES:
        raise SounderError(f"{config.reference_file} is too long; it must hold exactly one period")
    return build_waveform(config, recording.read(0, recording.samples.count))


def load_waveform(config: Config) -> Waveform:
    """The configured waveform. Equal settings give the same object, and so share FFT plans."""
    return _waveform(config.waveform)
