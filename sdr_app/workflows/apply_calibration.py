"""Putting a calibration to use in a campaign."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from sdr_app.config.schema import Config
from sdr_app.records.header import Header
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.correction.calibration import Calibration
from sdr_app.storage.campaign.calibration_file import (
    calibration_warnings,
    fails_checksum,
    read_calibration,
    write_calibration,
)
from sdr_app.storage.campaign.folder import Campaign


def conditions_of(config: Config, radio: dict[str, Any], gain_db: float | None) -> dict[str, Any]:
    """What decides whether a calibration holds. `radio` is a header's `details["radio"]`."""
    return {
        "carrier_hz": config.waveform.carrier_hz,
        "chip_rate_hz": config.waveform.chip_rate_hz,
        "sample_rate_hz": config.waveform.sample_rate_hz,
        "gain_db": gain_db,
        "serials": radio.get("serials"),
        "session": radio.get("session"),
        "phase_repeatable": bool(radio.get("phase_repeatable")) or has_one_chain_each(config),
    }


def has_one_chain_each(config: Config) -> bool:
    """Whether each end's antennas share one chain, whose phase then cannot disturb an angle."""
    return config.receiver.antennas == config.waveform.transmitters == 1


def doubts(header: Header, calibration: Calibration) -> list[ResultWarning]:
    """Where a location's conditions are not those of the calibration."""
    now = conditions_of(header.settings, header.details.get("radio", {}), header.gain_db)
    return list(calibration_warnings(calibration, now))


def with_calibration(header: Header, calibration: Calibration, campaign: Campaign) -> Header:
    """Check the calibration against a location, and keep a copy of it in the campaign."""
    digest = hashlib.sha256(calibration.gain.tobytes() + calibration.delay_s.tobytes()).hexdigest()
    path = campaign.calibrations / f"{digest[:12]}.h5"
    if not path.exists() or fails_checksum(path):
        write_calibration(path, calibration, overwrite=True)
    stored = str(path.relative_to(campaign.folder))
    return header.model_copy(update={"calibration": stored}).with_warnings(
        doubts(header, calibration)
    )


def stored_calibration(folder: Path, header: Header) -> Calibration | None:
    """The calibration that a location names, scaled to the gain it was measured with."""
    if header.calibration is None:
        return None
    return at_gain_of(header, read_calibration(folder / header.calibration))


def at_gain_of(header: Header, calibration: Calibration) -> Calibration:
    then_db = calibration.conditions["gain_db"]
    if then_db is None or header.gain_db is None:
        return calibration
    return replace(calibration, gain=calibration.gain * 10 ** ((header.gain_db - then_db) / 20))
