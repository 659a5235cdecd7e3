"""A calibration on disk, and whether it still holds."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sdr_app.errors import SounderError
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.correction.calibration import Calibration
from sdr_app.storage import files
from sdr_app.storage.array_files import readable
from sdr_app.storage.campaign.seal import SEAL_BYTES, is_intact, is_sealed, seal

FORMAT = "mimo-sounder calibration"
FORMAT_VERSION = 1
_ARRAYS = [field.name for field in fields(Calibration) if field.name != "conditions"]


def write_calibration(path: Path, calibration: Calibration, overwrite: bool = False) -> None:
    with files.whole_file(path, overwrite) as partial:
        with h5py.File(partial, "w", userblock_size=SEAL_BYTES) as file:
            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
            file["conditions"] = json.dumps(calibration.conditions)
            for name in _ARRAYS:
                file[name] = getattr(calibration, name)
        seal(partial)


def fails_checksum(path: Path) -> bool:
    """Calibrations from release 0.1.0 have none, and so never fail it."""
    return is_sealed(path) and not is_intact(path)


def read_calibration(path: Path) -> Calibration:
    if not path.is_file():
        raise SounderError(f"there is no calibration {path}; make one with `sounder calibrate`")
    if fails_checksum(path):
        raise SounderError(
            f"{path} is damaged (it fails its checksum); put back a good copy, or calibrate again. "
            "Every campaign that used it has one in its folder `calibrations`"
        )
    with readable(path), h5py.File(path, "r", locking=False) as file:
        if str(file.attrs.get("format")) != FORMAT:
            raise SounderError(f"{path} is not a calibration; make one with `sounder calibrate`")
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise SounderError(f"{path} was written by a newer mimo-sounder; upgrade to read it")
        arrays = {name: np.asarray(file[name]) for name in _ARRAYS}
        conditions = json.loads(file["conditions"][()])
    # Without a checksum, this is the damage that shows: no link of a working radio is silent.
    is_finite = all(np.isfinite(values).all() for values in arrays.values())
    if not (is_finite and arrays["gain"].all() and arrays["shape"].any(axis=-1).all()):
        raise SounderError(
            f"{path} is damaged (it holds zeros or no numbers); put back a good copy, or "
            "calibrate again"
        )
    return Calibration(**arrays, conditions=conditions)


def calibration_warnings(calibration: Calibration, now: dict[str, Any]) -> list[ResultWarning]:
    """What a user must know about using it under the conditions `now`; or a refusal.

    Both sets of conditions have the keys that `apply_calibration.conditions_of` gives.
    """
    then = calibration.conditions
    for key, label in (
        ("carrier_hz", "carrier"),
        ("chip_rate_hz", "chip rate"),
        ("sample_rate_hz", "sample rate"),
    ):
        if abs(then[key] - now[key]) > 1e-6 * now[key]:
            raise SounderError(
                f"the calibration was made at a {label} of {then[key] / 1e6:g} MHz, not "
                f"{now[key] / 1e6:g} MHz; calibrate again with these settings"
            )
    if then["serials"] and now["serials"] and then["serials"] != now["serials"]:
        raise SounderError(
            f"the calibration is of the radios {then['serials']}, not {now['serials']}; "
            "calibrate these ones"
        )
    warnings = []
    if not (now["session"] and then["session"] == now["session"]) and not now["phase_repeatable"]:
        warnings.append(
            ResultWarning(
                "calibration_phase",
                "the calibration no longer holds for angles: the receiver has restarted since, "
                "which changes its chains' phases; capacity, gains and delays still hold",
            )
        )
    if (
        None not in (then["gain_db"], now["gain_db"])
        and abs(then["gain_db"] - now["gain_db"]) > 0.01
    ):
        warnings.append(
            ResultWarning(
                "calibration_gain",
                f"calibrated at a gain of {then['gain_db']:g} dB and measured at "
                f"{now['gain_db']:g} dB: "
                "path gain assumes exact gain steps, and chain phases may have moved with them",
            )
        )
    return warnings
