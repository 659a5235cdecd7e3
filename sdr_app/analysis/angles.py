"""Azimuth spectra of a location's measurement and models."""

from dataclasses import dataclass

import numpy as np

from sdr_app.config.schema import ArrayConfig, Config
from sdr_app.errors import SounderError
from sdr_app.metrics.arrays import azimuth_grid_deg, element_positions, is_ambiguous
from sdr_app.metrics.azimuth import bartlett_spectra
from sdr_app.models import ChannelModel
from sdr_app.waveforms.switching import antenna_counts


@dataclass(frozen=True)
class AzimuthSpectra:
    """`power[name]` is (delay, rx angle, tx angle); the full model's is the measurement's."""

    rx_deg: np.ndarray
    tx_deg: np.ndarray
    power: dict[str, np.ndarray]
    warnings: list[str]

    @property
    def strongest_tap(self) -> int:
        return int(self.power["full"].sum(axis=(1, 2)).argmax())

    def relative_db(self, name: str, tap: int) -> np.ndarray:
        """One spectrum (rx angle, tx angle) in dB below the measured peak of that tap."""
        return 10 * np.log10(
            self.power[name][tap] / (self.power["full"][tap].max() + 1e-300) + 1e-6
        )


def array_positions(
    array: ArrayConfig, side: str, count: int, used: tuple[int, ...] | None = None, whole: int = 0
) -> np.ndarray:
    """Positions (count, 3) in wavelengths: of all elements, or of those `used` of `whole`."""
    positions = element_positions(array, whole if used else count)
    if positions is None or (used and max(used) > len(positions)):
        raise SounderError(
            f"[arrays.{side}] does not fit {count} antennas; describe the array in the "
            "configuration"
        )
    return positions[np.array(used) - 1] if used else positions


def configured_positions(config: Config, rx: int, tx: int) -> tuple[np.ndarray, np.ndarray]:
    """Element positions (rx, 3) and (tx, 3) in wavelengths, of the antennas in use."""
    receiver, (all_rx, all_tx) = config.receiver, antenna_counts(config)
    return (
        array_positions(config.arrays.rx, "rx", rx, receiver.use_rx, all_rx),
        array_positions(config.arrays.tx, "tx", tx, receiver.use_tx, all_tx),
    )


def azimuth_spectra(
    models: dict[str, ChannelModel],
    rx_positions: np.ndarray,
    tx_positions: np.ndarray,
    points: int = 91,
) -> AzimuthSpectra:
    """(34) for every tap of every model, on a grid of `points` angles at each end."""
    warnings = [
        f"the {side} array's spacing makes angles ambiguous: one path shows at several azimuths"
        for side, positions in (("receive", rx_positions), ("transmit", tx_positions))
        if is_ambiguous(positions)
    ]
    rx_deg, tx_deg = (azimuth_grid_deg(side, points) for side in (rx_positions, tx_positions))
    power = {
        name: bartlett_spectra(model.covariance(), rx_positions, tx_positions, rx_deg, tx_deg)
        for name, model in models.items()
    }
    return AzimuthSpectra(rx_deg, tx_deg, power, warnings)
