"""Writing a location's paths for channel emulators and link simulators."""

import csv
from pathlib import Path

import numpy as np

from sdr_app.analysis.paths import Paths
from sdr_app.storage.exchange.channel_import import CHANNEL_FORMAT


def write_delay_line(path: Path, paths: Paths) -> None:
    """A tapped delay line: one row for each path and for each tap of diffuse power."""
    angles = ("rx_azimuth_deg", "tx_azimuth_deg")
    rows = [
        (each["delay_s"], each["power_db"], "path", *(each[key] for key in angles))
        for each in paths.result["paths"]
    ]
    rows += [
        (float(delay_s), float(10 * np.log10(power)), "diffuse", None, None)
        for delay_s, power in paths.diffuse
    ]
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(("delay_s", "power_db", "kind", *angles))
        writer.writerows(sorted(rows, key=lambda row: row[0]))


def write_sionna_paths(path: Path, paths: Paths) -> None:
    """`a` [batch, rx, antenna, tx, antenna, path, time step] and `tau` [batch, rx, tx, path]."""
    delays_s = np.array([each["delay_s"] for each in paths.result["paths"]])
    # Sionna takes a negative delay to mean that there is no such path.
    first_s = delays_s[0] if len(delays_s) else 0.0
    with path.open("wb") as file:
        np.savez(
            file,
            a=paths.gains[:, None, :, None, :, :, None].astype(np.complex64),
            tau=np.tile((delays_s - first_s).astype(np.float32), (len(paths.gains), 1, 1, 1)),
            first_delay_s=first_s,
            diffuse_share=paths.result["diffuse_share"],
            format_version=CHANNEL_FORMAT,
        )
