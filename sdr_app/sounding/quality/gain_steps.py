"""Gain steps that were not taken out of the samples, as the periods' own powers show them."""

import numpy as np

from sdr_app.records.periods import Batch
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.fault_handler import FaultHandler, Sounding
from sdr_app.sounding.quality import naming
from sdr_app.sounding.quality.fault_thresholds import SMALLEST_NOISE_STEP_DB
from sdr_app.sounding.quality.noise import band_for

# A period is steady if its signal is this close to that of the one before it.
_STEADY_DB = 0.1
# Above this SNR the residual may be the oscillators' phase noise, which follows the signal.
_THERMAL_SNR_DB = 33.0


class GainSteps(FaultHandler):
    """Names a step of signal and noise together, between two stretches of a steady signal."""

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        waveform = sounding.waveform
        self._noise_tolerance_db = 0.1 + 4 * 4.34 * np.sqrt(4 / waveform.chips)
        # Between snapshots the channel may change too, and an empty band is the better witness.
        self._across_snapshots = not band_for(waveform, waveform.samples).empty.any()
        self._last_steady: np.ndarray | None = None
        self._step_db = np.zeros(len(sounding.rx))

    def see_batch(self, batch: Batch) -> None:
        rows = batch.rows[batch.accepted]
        if len(rows) < 2:
            return
        changes = np.abs(np.diff(10 * np.log10(rows["signal"] + 1e-30), axis=0))
        steady = rows[1:][np.all(changes < _STEADY_DB, axis=1)]
        if not len(steady):
            return
        earlier, self._last_steady = self._last_steady, steady[-1:]
        powers = (
            steady["signal"]
            if earlier is None
            else np.vstack([earlier["signal"], steady["signal"]])
        )
        if np.all(powers.max(axis=0) < 10 ** (SMALLEST_NOISE_STEP_DB / 10) * powers.min(axis=0)):
            return
        if earlier is not None:
            steady = np.concatenate([earlier, steady])
        signal_db, noise_db = (10 * np.log10(steady[name] + 1e-30) for name in ("signal", "noise"))
        step_db = np.diff(signal_db, axis=0)
        together = np.abs(step_db - np.diff(noise_db, axis=0)) < self._noise_tolerance_db
        is_step = np.abs(step_db) > SMALLEST_NOISE_STEP_DB + self._noise_tolerance_db
        is_step &= together.all(axis=1, keepdims=True)
        if self._across_snapshots:
            is_step &= (signal_db - noise_db)[1:] < _THERMAL_SNR_DB
        else:
            is_step &= (np.diff(steady["snapshot"]) == 0)[:, None]
        # Fading can pass from one calm moment to another, but not within a few periods.
        is_near = np.diff(steady["time_s"]) < 4.5 * float(self.sounding.waveform.period_s)
        is_step &= (is_near | (np.diff(steady["snapshot"]) > 0))[:, None]
        self._step_db = np.maximum(
            self._step_db, np.max(np.abs(step_db) * is_step, axis=0, initial=0)
        )

    def warnings(self) -> list[ResultWarning]:
        if not self._step_db.any():
            return []
        text = (
            f"the gain of {naming.receivers(self.sounding, self._step_db > 0)} stepped by up to "
            f"{self._step_db.max():.1f} dB, as under AGC, and the step is still in the tensors; "
            "switch the AGC off"
        )
        return [ResultWarning("chain_gain", text, redo=True)]
