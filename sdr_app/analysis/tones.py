"""Turning channels measured as tones into taps, over the whole delay range that the tones hold."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from sdr_app import limits
from sdr_app.analysis.tone_grid import ToneGrid
from sdr_app.analysis.tone_timing import peak_taps, sharpest_shift, snapshot_lateness
from sdr_app.errors import SounderError, suggest
from sdr_app.metrics.noise import chance_level, noise_floor
from sdr_app.records.pulse import WINDOWS, Pulse
from sdr_app.records.warnings import ResultWarning

_FEWEST_TONES = 4
# A gap wider than this share of the band cannot be bridged without changing the figures.
_WIDEST_GAP = 0.1
# A tap this far below the strongest may lie at either end of the range.
_QUIET = 1e-3


@dataclass(frozen=True)
class ToneTaps:
    """Taps (snapshot, rx, tx, delay) made from tones, with the fields of `Channel` they settle."""

    taps: np.ndarray
    delays_s: np.ndarray
    pulse: Pulse
    tap_noise: float | None
    warnings: tuple[ResultWarning, ...]


def tones_to_taps(
    tones: np.ndarray,
    frequencies_hz: np.ndarray,
    *,
    align: bool = True,
    keep_delays: bool = False,
    band_hz: tuple[float, float] | None = None,
    window: str = "none",
) -> ToneTaps:
    """The inverse DFT of `tones` (snapshot, rx, tx, tone): one tap for each step of the band.

    Tones may have holes: frequencies that are absent, NaN, or zero on all links.

    Args:
        align: match the snapshots' timing if it differs, with one shift for all links of each.
        keep_delays: count delays from the instrument's zero, not from the strongest arrival.
        band_hz: use only the tones from the first frequency to the second.
        window: the taper over the band, one of `WINDOWS`.
    """
    if window not in WINDOWS:
        raise SounderError(f"there is no window '{window}'. {suggest(window, WINDOWS)}")
    tones, frequencies_hz, present = _usable(tones, frequencies_hz, band_hz)
    grid = ToneGrid.of(frequencies_hz)
    if align and len(tones) > 1:
        lateness = snapshot_lateness(grid.nearest(tones))
        tones = tones * np.exp(2j * np.pi * np.outer(lateness, grid.places))[:, None, None]
    even = grid.filled(tones, present)
    count = even.shape[3]
    shift = sharpest_shift(even)
    places = (np.arange(count) - (count - 1) / 2) / count

    def response(taper: np.ndarray | float, first_tap: float) -> np.ndarray:
        # The band's middle is the carrier, which makes the pulse real.
        taps = fft.ifft(even * (taper * np.exp(2j * np.pi * places * first_tap)), overwrite_x=True)
        taps *= np.exp(2j * np.pi * places[0] * np.arange(count))
        return taps

    # A strong taper keeps the paths' sidelobes from being taken for noise or for early arrivals.
    clean = np.mean(np.abs(response(Pulse(window="blackman").taper(places), shift)) ** 2, (0, 1, 2))
    draws = even[..., 0].size
    noise = noise_floor(clean, draws)
    level = max(_QUIET * clean.max(), (noise or 0.0) * chance_level(draws, count))
    zero = 0 if keep_delays else round(peak_taps(clean))
    first = zero - _taps_before(clean, zero, level)
    pulse = Pulse(tones=count, window=window)
    taps = response(pulse.taper(places), first + shift)
    numbers = first + shift + np.arange(count)
    if not keep_delays:
        numbers = np.arange(count) - np.sum(np.abs(taps) ** 2, axis=(0, 1, 2)).argmax()
    return ToneTaps(taps, numbers / (count * grid.step_hz), pulse, noise, _gaps(grid, present))


def _usable(
    tones: np.ndarray, frequencies_hz: np.ndarray, band_hz: tuple[float, float] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tones in the band, rising and with zeros in their holes, and which are present."""
    count = tones.shape[3]
    usable = len(frequencies_hz) == count and np.isfinite(frequencies_hz).all()
    if not usable or len(np.unique(frequencies_hz)) != count:
        raise SounderError(
            f"frequencies_hz must hold {count} different values, one for each tone; "
            "check the axis order"
        )
    present = np.isfinite(tones).all(axis=(1, 2)) & (tones != 0).any(axis=(1, 2))
    used = present.any(axis=0)
    if band_hz:
        slack_hz = 1e-12 * np.abs(frequencies_hz).max()
        used &= (frequencies_hz >= band_hz[0] - slack_hz) & (
            frequencies_hz <= band_hz[1] + slack_hz
        )
        if used.sum() < _FEWEST_TONES:
            raise SounderError(
                f"the band holds {used.sum()} tones; choose a wider one between "
                f"{frequencies_hz.min():.9g} and {frequencies_hz.max():.9g} Hz"
            )
    order = np.flatnonzero(used)[np.argsort(frequencies_hz[used])]
    if len(order) > limits.MAX_TONES:
        raise SounderError(
            f"{len(order):,} tones exceed the limit of {limits.MAX_TONES:,}; choose a --band"
        )
    present = present[:, order]
    if not present.size or present.sum(axis=1).min() < _FEWEST_TONES:
        raise SounderError(
            f"a snapshot has fewer than {_FEWEST_TONES} usable tones; remove it, or give taps"
        )
    tones = np.where(present[:, None, None], tones[..., order], 0).astype(complex, copy=False)
    return tones, frequencies_hz[order].astype(float), present


def _taps_before(profile: np.ndarray, zero: int, level: float) -> int:
    """How many taps of a circular `profile` come before tap `zero`, and are not late echoes.

    The range begins in the first quiet stretch before `zero`, or else where it is quietest.
    """
    count = len(profile)
    earlier = profile[(zero - np.arange(count)) % count]
    reach = max(count // 16, min(4, count // 4))
    quiet = ndimage.maximum_filter1d(earlier, 2 * reach + 1, mode="wrap") < level
    if quiet[reach : count // 2].any():
        return reach + int(quiet[reach:].argmax())
    smooth = ndimage.uniform_filter1d(earlier, max(reach // 2, 1) | 1, mode="wrap")
    return int(smooth.argmin())


def _gaps(grid: ToneGrid, present: np.ndarray) -> tuple[ResultWarning, ...]:
    ends = grid.places[[0, -1]] + np.array([-1, 1]) / grid.count
    widest = max(np.diff(np.r_[ends[0], grid.places[each], ends[1]]).max() for each in present)
    if widest <= max(_WIDEST_GAP, 3.5 / grid.count):
        return ()
    text = (
        f"a gap in the tones spans {100 * widest:.0f} % of the band and was filled by an "
        "estimate, so delay figures and capacities are unsure; choose a --band without it"
    )
    return (ResultWarning("tone_gap", text),)
