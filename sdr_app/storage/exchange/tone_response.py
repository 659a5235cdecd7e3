"""A channel's frequency response, at the frequencies where its taps determine it."""

from dataclasses import dataclass

import numpy as np

from sdr_app.config.schema import Config
from sdr_app.errors import SounderError
from sdr_app.records.channel import Channel
from sdr_app.records.pulse import Pulse
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.waveforms.multitone import tone_frequencies_hz, tones_from_taps

# Undoing a taper deeper than this would give mostly noise.
_LEAST_TAPER = 0.2


@dataclass(frozen=True)
class ToneResponse:
    """Stands in for the array (snapshot, rx, tx, tone), and computes the snapshots sliced.

    Every tensor's delay origin is in its phases, so all snapshots share one delay axis.

    Attributes:
        frequencies_hz: (tone,) rising offsets from the carrier.
        transform: (delay, tone), which turns a tensor with an origin of zero into its tones.
    """

    channel: Channel
    frequencies_hz: np.ndarray
    transform: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.channel.H.shape[:3], len(self.frequencies_hz))

    def __getitem__(self, part: slice) -> np.ndarray:
        tones = self.channel.H[part] @ self.transform
        if (origins_s := self.channel.delay_origin_s) is not None:
            tones *= _delayed(origins_s[part], self.frequencies_hz)[:, None, None]
        return tones


def tone_response(channel: Channel, config: Config | None) -> ToneResponse:
    """The tones of `channel`, which was sounded with `config` or else comes from a file."""
    delays_s, spacing_s = channel.delays_s, channel.spacing_s
    if delays_s is None or not spacing_s:
        raise SounderError(
            f"tones need two or more taps at a known spacing, which {channel.name} lacks; "
            "give --tap-spacing"
        )
    width = len(delays_s)
    if config and config.waveform.kind == "multitone" and not config.waveform.reference_file:
        frequencies_hz = tone_frequencies_hz(config.waveform)
        transform = tones_from_taps(np.eye(width), config.waveform)
        transform = transform * _delayed(delays_s[:1], frequencies_hz)
    else:
        pulse = Pulse(_rolloff(config)) if config else channel.pulse or Pulse()
        cycles = np.fft.fftshift(np.fft.fftfreq(width))
        taper = pulse.taper(cycles)
        # In the pulse's skirts, taps hold the sum of two frequencies a chip rate apart.
        clean = (np.abs(cycles) <= (1 - pulse.rolloff) / 2) & (taper >= _LEAST_TAPER * taper.max())
        frequencies_hz = cycles[clean] / spacing_s
        transform = _delayed(delays_s, frequencies_hz) / taper[clean]
    return ToneResponse(channel, frequencies_hz, transform.astype(np.complex64))


def _delayed(delays_s: np.ndarray, frequencies_hz: np.ndarray) -> np.ndarray:
    """The response (delay, tone) of a path of unit gain at each delay."""
    return np.exp(-2j * np.pi * np.outer(delays_s, frequencies_hz))


def _rolloff(config: Config) -> float:
    try:
        return load_waveform(config).rolloff
    except (SounderError, OSError):
        # The reference file has gone. No receive filter is wider than the configured one.
        return config.waveform.rolloff
