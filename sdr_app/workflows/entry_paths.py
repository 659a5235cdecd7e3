"""The paths of a stored location or a channel file, with what is known of its antennas."""

from sdr_app.analysis.angles import array_positions, configured_positions
from sdr_app.analysis.path_angles import Arrays
from sdr_app.analysis.paths import Paths, find_paths
from sdr_app.errors import SounderError
from sdr_app.records.channel import Channel
from sdr_app.workflows.inputs import Entry

_BEARING_ON_PATHS = ("window_too_short", "echo", "chain_skew", "filter_droop", "compression")


def entry_paths(entry: Entry) -> Paths:
    """Raises if the location has no accepted tensors."""
    with entry.channel() as channel:
        if not channel:
            raise SounderError(f"{entry.path} has no accepted tensors; `sounder analyze` says why")
        paths = find_paths(channel, entry.config.analysis, _arrays(entry, channel))
    result = paths.result
    result["name"] = entry.name
    if entry.stored:
        # What is wrong with the measurement is wrong with its paths too.
        stored = entry.stored.result
        for code, text in zip(stored["warning_codes"], stored["warnings"], strict=True):
            if code in _BEARING_ON_PATHS or (
                text in stored["verdict"]["reasons"] and code != "low_snr"
            ):
                result["warnings"].append(text)
                result["warning_codes"].append(code)
    return paths


def _arrays(entry: Entry, channel: Channel) -> Arrays | str:
    if not entry.knows_arrays:
        return "the arrays are not described; give them under [arrays] with --config"
    header = entry.stored.header if entry.stored else None
    is_calibrated = channel.calibrated or bool(
        header and header.simulated and "radio" not in header.details
    )
    if header and not is_calibrated:
        return "the chains are not calibrated; see `sounder calibrate`"
    if header and any(each.code == "calibration_phase" for each in header.result_warnings()):
        return "the calibration does not hold for the chains' phases"
    config, counts = entry.config, channel.H.shape[1:3]
    try:
        if header:
            return Arrays(*configured_positions(config, *counts), calibrated=True)
        # Of another instrument's arrays, only what the user described is known.
        rx, tx = (
            array_positions(getattr(config.arrays, side), side, count)
            if side in config.arrays.model_fields_set
            else None
            for side, count in zip(("rx", "tx"), counts, strict=True)
        )
    except SounderError as error:
        return str(error)
    return Arrays(rx, tx, is_calibrated)
