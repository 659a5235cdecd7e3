"""The back-to-back measurement of the radios themselves."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timezone
from itertools import product
from typing import Any

import numpy as np

from sdr_app.analysis.acceptance import period_warnings
from sdr_app.config.schema import ReceiverConfig
from sdr_app.errors import SounderError
from sdr_app.records.chunk import Chunk
from sdr_app.sounding.chain_health import HealthSurvey
from sdr_app.sounding.correction.calibration import (
    Calibration,
    completed,
    fit_calibration,
    inseparable_phase_deg,
)
from sdr_app.sounding.correlator import Correlator
from sdr_app.sounding.fault_handler import Sounding
from sdr_app.waveforms.switching import antenna_counts
from sdr_app.workflows import port_calibration
from sdr_app.workflows.correlator_spec import CorrelatorSpec

# The calibration's own noise goes into every tensor that it is applied to.
_MIN_LINK_SNR_DB = 15.0
_MAX_INSEPARABLE_DEG = 20.0
# With one of these a link has no steady response of its own. Lesser faults go on the health sheet.
_RUINOUS_FAULTS = ("copied_chain", "conjugated_chain", "chain_frequency", "chain_gain")


@dataclass(frozen=True)
class Fixture:
    """What lies between the antenna ports, and is not to be counted as the radios'."""

    attenuation_db: float = 0.0
    cable_delay_s: float = 0.0


def _mean_response(
    setup: CorrelatorSpec, chunks: list[Chunk], links: np.ndarray
) -> tuple[np.ndarray, float, bool]:
    """The mean spectra (rx, tx, bins), their window's delay, and whether that delay is absolute.

    `links` (rx, tx) marks the ones that should carry the signal.
    """
    correlator = setup.correlator(back_to_back=True)
    assert isinstance(correlator, Correlator)
    rows = np.concatenate([correlator.process(chunk).rows for chunk in chunks])
    summary = correlator.finish()
    faults = [warning.text for warning in summary.warnings if warning.code in _RUINOUS_FAULTS]
    if faults := faults or [warning.text for warning in period_warnings(rows) if warning.redo]:
        raise SounderError(f"cannot calibrate: {faults[0]}")
    kept = rows[rows["reason"] == 0]
    spectra = np.concatenate([part for _, part in correlator.responses])
    # Phase is carried back to the first period: the carriers may turn slowly meanwhile.
    turn = np.exp(-1j * kept["carrier_phase_rad"])
    mean = np.tensordot(turn, spectra, axes=1) / len(spectra)
    power = np.mean(np.abs(mean) ** 2, axis=2) / 2
    snr_db = 10 * np.log10(power / kept["noise"].mean(axis=0)[:, None] + 1e-30)
    for rx, tx in np.argwhere(links & (snr_db < _MIN_LINK_SNR_DB))[:1]:
        raise SounderError(
            f"cannot calibrate: tx {tx + 1} reaches rx {rx + 1} only {snr_db[rx, tx]:.0f} dB above "
            f"the noise and needs {_MIN_LINK_SNR_DB:g}; check the cables, or use less attenuation"
        )
    return mean, correlator.responses[0][0], summary.absolute


def calibrate(
    setup: CorrelatorSpec,
    capture: Callable[[tuple[int, int] | None], list[Chunk]],
    conditions: Callable[[], dict[str, Any]],
    fixture: Fixture,
    pairs: bool,
) -> Calibration:
    """Measure every link through a cable. Behind switches, `pairs` takes only rx + tx - 1 of them.

    Args:
        capture: gives a few snapshots, once the (rx, tx) pair it is given is connected, or
            all links are if it is given None.
        conditions: gives what `apply_calibration.conditions_of` does, once the gain is settled.
    """
    if setup.config.receiver.use_rx or setup.config.receiver.use_tx:
        raise SounderError("calibrate all antennas; leave out use_rx and use_tx")
    config, waveform = setup.config, setup.waveform
    is_switched = config.switching.enabled
    chains = setup.receivers, waveform.transmitters
    shape = antenna_counts(config) if is_switched else chains
    origin_s, parts, absolute = np.zeros(shape), [], True
    # A scan's delay window may be wider than one period alone can resolve.
    usual_window = ReceiverConfig(max_offset_hz=config.receiver.max_offset_hz)
    receiver = usual_window if is_switched else config.receiver
    survey = HealthSurvey(Sounding(waveform, receiver, np.arange(chains[0]), np.arange(chains[1])))
    every_pair = product(range(shape[0]), range(shape[1]))
    connections = port_calibration.connections(*shape) if is_switched else every_pair
    for pair in connections if pairs else [None]:
        links = np.zeros(shape, bool)
        links[pair or ...] = True
        chunks = capture(pair)
        if is_switched:
            scans = port_calibration.whole_scans(setup, chunks)
            mean, origin_s[links], timed = port_calibration.mean_response(setup, scans, links)
            port_calibration.survey_chains(survey, setup, scans, links)
        else:
            mean, origin_s[links], timed = _mean_response(setup, chunks, links)
            survey.add(chunks, links)
        parts.append(mean * links[..., None])
        absolute &= timed
        if pairs and not timed:
            raise SounderError(
                "calibrating pair by pair needs both racks on one 10 MHz and PPS; connect them "
                "and use --reference external, or calibrate all links at once"
            )
    facts = (
        conditions()
        | vars(fixture)
        | {
            "measured_utc": f"{datetime.now(timezone.utc):%Y-%m-%dT%H:%M:%SZ}",
            "absolute": absolute,
            "health": survey.facts(),
        }
    )
    spectra, period_s = np.sum(parts, axis=0), float(waveform.period_s)
    # Delays are known only to a whole period, and two links may lie on either side of its end.
    origin_s -= np.round((origin_s - origin_s[0, 0]) / period_s) * period_s
    if is_switched and pairs:
        row, column = (
            fit_calibration(spectra[part], origin_s[part], waveform, facts)
            for part in (np.s_[:1], np.s_[:, :1])
        )
        return completed(row, column)
    calibration = fit_calibration(spectra, origin_s, waveform, facts)
    stray_deg = inseparable_phase_deg(calibration.gain)
    if stray_deg > _MAX_INSEPARABLE_DEG:
        cause = "the carriers drifted between pairs" if pairs else "the links share no single path"
        raise SounderError(
            f"cannot calibrate: link phases differ by {stray_deg:.0f} degrees from what any chains "
            f"could give, so {cause}; check the combiner and splitter, and the shared reference"
        )
    return calibration
