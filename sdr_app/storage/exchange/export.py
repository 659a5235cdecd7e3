"""Writing channels for other programs. docs/exports.md describes the files."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sdr_app.errors import SounderError
from sdr_app.records.channel import Channel
from sdr_app.storage.campaign.location_file import StoredLocation
from sdr_app.storage.exchange.channel_import import CHANNEL_FORMAT
from sdr_app.storage.exchange.tone_response import ToneResponse

SUFFIXES = {"npz": ".npz", "mat": ".mat", "csv": ".csv", "sionna": ".sionna.npz"}
_MATLAB_LIMIT_BYTES = 2**31
_BLOCK_ELEMENTS = 1 << 19


def recording_facts(location: StoredLocation) -> dict[str, Any]:
    """What an export says of how, when and where its tensors were measured."""
    header, ending, take = location.header, location.ending, location.take
    position = header.position.model_dump() if header.position else {}
    return {
        "name": header.name,
        "good": int(location.result["verdict"]["good"]),
        "take": take and take.number,
        "take_state": take and take.state,
        "carrier_hz": header.settings.waveform.carrier_hz,
        "gain_db": header.gain_db,
        "gain_changes": np.array(ending.gain_changes, float) if ending.gain_changes else None,
        "started_ns": header.started_ns,
        "start_utc_s": ending.start_utc_s,
        **position,
        "track": np.array(ending.track, float) if ending.track else None,
        "distance_m": header.distance_m,
        "los": None if header.los is None else int(header.los),
    }


def write_channel(
    path: Path,
    channel: Channel,
    kind: str,
    extra: dict[str, Any] | None = None,
    tones: ToneResponse | None = None,
) -> None:
    """Write a channel's taps, or else its `tones`, in one of the formats of `SUFFIXES`."""
    values = tones or channel.H
    of_taps = {
        "delays_s": channel.delays_s,
        "delay_origin_s": channel.delay_origin_s,
        "tap_noise": channel.tap_noise,
    }
    described = {
        "format_version": CHANNEL_FORMAT,
        **({"frequencies_hz": tones.frequencies_hz} if tones else of_taps),
        "snapshot": channel.snapshot,
        "times_s": channel.times_s,
        "error_db": channel.error_db,
        "carrier_phase_rad": channel.carrier_phase_rad,
        "carrier_offset_hz": channel.carrier_offset_hz,
        "absolute": int(channel.absolute),
        "calibrated": int(channel.calibrated),
        **(extra or {}),
    }
    described = {name: value for name, value in described.items() if value is not None}
    if kind == "npz":
        _write_npz(path, values, described)
    elif kind == "csv":
        _write_csv(path, values, described)
    elif 8 * np.prod(values.shape) >= _MATLAB_LIMIT_BYTES:
        raise SounderError(
            f"{channel.name} is too large for {kind}; use npz, or read its HDF5 file"
        )
    else:
        tensors = values[:].astype(np.complex64)
        with path.open("wb") as file:
            if kind == "mat":
                from scipy.io import savemat

                savemat(file, {"H": tensors, **described})
            else:
                np.savez(file, **_sionna_arrays(tensors, channel), **described)


def _blocks(values: Any) -> Iterator[np.ndarray]:
    """The snapshots, a few megabytes at a time."""
    step = max(_BLOCK_ELEMENTS // int(np.prod(values.shape[1:])), 1)
    return (values[at : at + step] for at in range(0, values.shape[0], step))


def _write_npz(path: Path, values: Any, described: dict[str, Any]) -> None:
    """As `numpy.savez` would, but a block at a time."""
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open("H.npy", "w", force_zip64=True) as file:
            header = {"descr": "<c8", "fortran_order": False, "shape": tuple(values.shape)}
            np.lib.format.write_array_header_1_0(file, header)
            for block in _blocks(values):
                file.write(block.astype("<c8").tobytes())
        for name, value in described.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(value), allow_pickle=False)


def _sionna_arrays(tensors: np.ndarray, channel: Channel) -> dict[str, Any]:
    """`a` [batch, rx, antenna, tx, antenna, path, time step] and `tau` [batch, rx, tx, path]."""
    if channel.delays_s is None:
        raise SounderError(f"Sionna needs delays, which {channel.name} lacks; give --tap-spacing")
    origins_s = np.zeros(len(tensors)) if channel.delay_origin_s is None else channel.delay_origin_s
    delays_s = origins_s[:, None] + channel.delays_s
    # Sionna takes a negative delay to mean that there is no such path.
    return {
        "a": tensors[:, None, :, None, :, :, None],
        "tau": (delays_s - delays_s.min()).astype(np.float32)[:, None, None],
        "first_delay_s": delays_s.min(),
    }


def _write_csv(path: Path, values: Any, described: dict[str, Any]) -> None:
    """One row for each tap or tone. What is not known is NaN."""
    count, _, _, width = values.shape
    heading, axis = "tap,delay_s", described.get("delays_s", np.full(width, np.nan))
    per_tensor = {"time_s": "times_s", "error_db": "error_db", "gain_db": "gain_db"}
    if "frequencies_hz" in described:
        heading, axis = "tone,frequency_hz", described["frequencies_hz"]
    else:
        described = {"delay_origin_s": 0.0} | described
        per_tensor = {"delay_origin_s": "delay_origin_s"} | per_tensor
    known = [np.broadcast_to(described.get(key, np.nan), count) for key in per_tensor.values()]
    # Times may count from 1970, so they need every digit.
    endings = (",".join(f"{value:.16g}" for value in row) for row in zip(*known, strict=True))
    rx, tx, place = np.indices(values.shape[1:]).reshape(3, -1)
    links = [
        f"{r + 1},{t + 1},{d + 1},{axis[d]:.12g}" for r, t, d in zip(rx, tx, place, strict=True)
    ]
    with path.open("w", newline="") as file:
        file.write(f"tensor,rx,tx,{heading},real,imag,{','.join(per_tensor)}\n")
        tensors = (tensor for block in _blocks(values) for tensor in block)
        for number, (tensor, ending) in enumerate(zip(tensors, endings, strict=True), 1):
            file.writelines(
                f"{number},{link},{value.real:.9g},{value.imag:.9g},{ending}\n"
                for link, value in zip(links, tensor.ravel().tolist(), strict=True)
            )
