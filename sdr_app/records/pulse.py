"""What one path looks like in a channel's taps."""

from dataclasses import dataclass

import numpy as np

from sdr_app.config.schema import WaveformConfig

#: Each window as the weights of cos(2 pi m f), for m = 0, 1, ... and f from -1/2 to 1/2.
WINDOWS = {
    "none": (1.0,),
    "hann": (0.5, 0.5),
    "hamming": (0.54, 0.46),
    "blackman": (0.42, 0.5, 0.08),
}


@dataclass(frozen=True)
class Pulse:
    """A raised cosine, or the response of evenly spaced tones.

    Attributes:
        rolloff: of the raised cosine; 0 is a sinc.
        tones: if given, the taps are the inverse DFT of this many tones, and repeat after as many.
        window: the taper of those tones, one of `WINDOWS`.
    """

    rolloff: float = 0.0
    tones: int | None = None
    window: str = "none"

    @classmethod
    def of(cls, waveform: WaveformConfig) -> "Pulse | None":
        """The pulse of this sounder's taps; None where the waveform's settings do not fix it."""
        if waveform.reference_file:
            return None
        if waveform.tones:
            return cls(tones=waveform.tones + 1)
        spare = waveform.sample_rate_hz / waveform.chip_rate_hz - 1
        return cls(min(waveform.rolloff, spare)) if spare > 0 else None

    def _weights(self) -> np.ndarray:
        """The window's weights, scaled so that it leaves white noise its power."""
        weights = np.array(WINDOWS[self.window])
        return weights / np.sqrt(weights[0] ** 2 + np.sum(weights[1:] ** 2) / 2)

    def taper(self, place: np.ndarray) -> np.ndarray:
        """The window at each `place` in the band, from -1/2 to 1/2."""
        terms = (weight * np.cos(2 * np.pi * m * place) for m, weight in enumerate(self._weights()))
        return np.asarray(sum(terms))

    def at(self, taps: np.ndarray) -> np.ndarray:
        """The real response to a path of unit gain, `taps` tap spacings after it arrives."""
        if self.tones is None:
            turns = self.rolloff * taps
            return np.sinc(taps) * np.pi / 4 * (np.sinc(turns + 0.5) + np.sinc(turns - 0.5))
        response = np.zeros(np.shape(taps))
        for m, weight in enumerate(self._weights()):
            for shift in {m, -m}:
                response += weight / (2 if m else 1) * _periodic_sinc(taps + shift, self.tones)
        return response


def _periodic_sinc(taps: np.ndarray, tones: int) -> np.ndarray:
    wraps = np.rint(taps / tones)
    near = taps - wraps * tones
    return np.sinc(near) / np.sinc(near / tones) * (1 - 2 * (wraps * (tones - 1) % 2))
