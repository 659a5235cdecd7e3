"""What differs when the back-to-back measurement goes through antenna switches."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from sdr_app.analysis.acceptance import period_warnings
from sdr_app.errors import SounderError
from sdr_app.records.chunk import Chunk
from sdr_app.records.periods import Batch
from sdr_app.sounding.chain_health import HealthSurvey
from sdr_app.sounding.switched.correlator import ScanCorrelator
from sdr_app.sounding.switched.dwells import energy
from sdr_app.sounding.switched.framing import ScanFramer
from sdr_app.waveforms.switching import plan_scans
from sdr_app.workflows.correlator_spec import CorrelatorSpec

#: A connection is measured for no more scans than this, all of them held in memory.
MAX_SCANS = 8
# The calibration's own noise goes into every tensor, and three links make up each inferred one.
_MIN_LINK_SNR_DB = 35.0


def connections(rx: int, tx: int) -> list[tuple[int, int]]:
    """The rx + tx - 1 pairs of antennas from which every other link follows."""
    return [(r, 0) for r in range(rx)] + [(0, t) for t in range(1, tx)]


def whole_scans(
    setup: CorrelatorSpec, chunks: Iterable[Chunk], most: int = MAX_SCANS
) -> list[Chunk]:
    """The first scans in `chunks`, one chunk each."""
    framer = ScanFramer(plan_scans(setup.config, setup.waveform))

    def scans() -> Iterator[Chunk]:
        for chunk in chunks:
            for samples, time in framer.scans(chunk):
                yield Chunk(samples, time.time_s, True, time.is_exact)

    return list(islice(scans(), most))


def mean_response(
    setup: CorrelatorSpec, scans: list[Chunk], links: np.ndarray
) -> tuple[np.ndarray, float, bool]:
    """The mean spectra (rx, tx, bins), their window's delay, and whether that delay is absolute.

    `links` (rx, tx) marks the ones that should carry the signal.
    """
    correlator = ScanCorrelator(
        setup.config, setup.waveform, setup.receivers, absolute=setup.absolute, back_to_back=True
    )
    batches: list[Batch | None] = [correlator.process(scan) for scan in scans]
    summary = correlator.finish()
    if not scans:
        raise SounderError("cannot calibrate: there is no whole scan; check [switching]")
    rows = np.concatenate([batch.rows for batch in [*batches, summary.held] if batch])
    if faults := [each.text for each in (*period_warnings(rows), *summary.warnings) if each.redo]:
        raise SounderError(f"cannot calibrate: {faults[0]}")
    kept, solver = rows[rows["reason"] == 0], correlator.solver
    first_s = correlator.responses[0][0]
    frequencies_hz = solver.frequencies * setup.waveform.chip_rate_hz
    # Each scan is carried back to the first one's phase and window.
    mean = np.mean(
        [
            responses * np.exp(-1j * (phase_rad + 2 * np.pi * frequencies_hz * (at_s - first_s)))
            for (at_s, responses), phase_rad in zip(
                correlator.responses, kept["carrier_phase_rad"], strict=True
            )
        ],
        axis=0,
    )
    noise = kept["tap_noise"].mean(axis=0)[:, None] * correlator.shape[2] / len(kept)
    snr_db = 10 * np.log10(energy(solver.taps(mean)) / noise + 1e-30)
    for rx, tx in np.argwhere(links & (snr_db < _MIN_LINK_SNR_DB))[:1]:
        raise SounderError(
            f"cannot calibrate: tx {tx + 1} reaches rx {rx + 1} only {snr_db[rx, tx]:.0f} dB above "
            f"the averaged noise and needs {_MIN_LINK_SNR_DB:g}; check the cables and those ports "
            "of the switches, or use less attenuation"
        )
    return solver.at_two_samples_per_chip(mean), first_s, summary.absolute


def survey_chains(
    survey: HealthSurvey, setup: CorrelatorSpec, scans: list[Chunk], links: np.ndarray
) -> None:
    """Show the survey each scan's first dwell, in which every chain is on its first port."""
    schedule = plan_scans(setup.config, setup.waveform)
    first, count = schedule.first_samples()[0], schedule.periods * schedule.period_samples
    if (chains := links[:: schedule.rx_ports, :: schedule.tx_ports]).any():
        dwells = [replace(scan, samples=scan.samples[:, first : first + count]) for scan in scans]
        survey.add(dwells, chains)
