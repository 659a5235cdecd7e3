"""What the configuration says about the receive chains, undone before and after a scan's fit."""

import numpy as np

from sdr_app.config.schema import ReceiverConfig
from sdr_app.errors import SounderError
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.correction.droop import cic_response, undone_warning
from sdr_app.sounding.quality.fault_thresholds import SMALLEST_DROOP_DB
from sdr_app.sounding.quality.filter_droop import noise_is_white
from sdr_app.waveforms.switching import ScanSchedule
from sdr_app.waveforms.waveform import Waveform


class FrontEnd:
    """Undoes swapped I and Q in the samples, and a USRP's filter droop in the responses.

    Args:
        frequencies: (F,) those of the responses, in cycles per chip.
        undoes_droop: False where a calibration holds, or is to hold, the filters' response.

    Attributes:
        equaliser: (F,) what the responses are to be multiplied by; None for no droop.
    """

    def __init__(
        self,
        config: ReceiverConfig,
        waveform: Waveform,
        schedule: ScanSchedule,
        receivers: int,
        frequencies: np.ndarray,
        undoes_droop: bool,
    ) -> None:
        if max(config.conjugate_rx, default=0) > receivers * schedule.rx_ports:
            raise SounderError(
                f"conjugate_rx names antenna {max(config.conjugate_rx)}; they run from 1 to "
                f"{receivers * schedule.rx_ports}"
            )
        # I and Q are a chain's, so naming one of its antennas names them all.
        chains = [(antenna - 1) // schedule.rx_ports for antenna in config.conjugate_rx]
        self._swapped = np.isin(np.arange(receivers), chains)[:, None]
        self._waveform, self._ratio = waveform, config.usrp_ratio or 1
        first = schedule.first_samples()[0]
        self._first_dwell = slice(first, first + schedule.periods * waveform.samples)
        per_chip = waveform.chips / waveform.samples
        self._droop = cic_response(frequencies * per_chip, self._ratio) ** 2
        self._loss_db = -20 * float(np.log10(cic_response(np.array(per_chip / 2), self._ratio)))
        self._is_undecided = undoes_droop and self._loss_db > SMALLEST_DROOP_DB / 2
        self.equaliser: np.ndarray | None = None

    def corrected(self, scan: np.ndarray) -> np.ndarray:
        """A scan's samples (rx chain, n). The first sound ones decide whether there is droop."""
        dwell = scan[:, self._first_dwell]
        if self._is_undecided and np.isfinite(dwell).all() and dwell.any():
            self._is_undecided = False
            if not noise_is_white(dwell, self._waveform):
                self.equaliser = (1 / self._droop).astype(np.complex64)
        return np.where(self._swapped, scan.conj(), scan) if self._swapped.any() else scan

    def warnings(self) -> list[ResultWarning]:
        return [] if self.equaliser is None else [undone_warning(self._ratio, self._loss_db)]
