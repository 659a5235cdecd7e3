"""Writing SigMF so that every sample handed over is on disk, and findable, on return."""

import json
import os
import zlib
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np

from sdr_app import __version__
from sdr_app.records.chunk import Chunk
from sdr_app.records.header import Header
from sdr_app.storage import files
from sdr_app.storage.iq.interleaving import join_channels, split_channels
from sdr_app.storage.iq.samples import Datatype, Extent, Interleaved
from sdr_app.storage.iq.sigmf_journal import Journal, fold_in
from sdr_app.storage.iq.sigmf_reader import DATA, META, RECORDING_FORMAT

_PIECE = 8192


def metadata(
    datatype: str, channels: int, sample_rate_hz: float, description: str
) -> dict[str, Any]:
    """A SigMF document with no captures yet."""
    return {
        "global": {
            "core:version": "1.2.0",
            "core:datatype": datatype,
            "core:num_channels": channels,
            "core:sample_rate": sample_rate_hz,
            "core:description": description,
            "core:recorder": f"mimo-sounder {__version__}",
            "core:extensions": [{"name": "sounder", "version": "1.0.0", "optional": True}],
            "sounder:format": RECORDING_FORMAT,
        },
        "captures": [],
        "annotations": [],
    }


def reserve_recording(folder: Path, name: str) -> Path:
    """Claim an unused file name for a location; returns the metadata's path."""
    folder.mkdir(parents=True, exist_ok=True)
    names = files.FileNames.in_folder(folder)
    while True:
        stem = names.claim(name)
        # Another receiver may have taken it this very moment.
        with suppress(FileExistsError):
            (folder / (stem + DATA)).touch(exist_ok=False)
            return folder / (stem + META)


class Recorder:
    """Appends chunks to a reserved recording, as `cf32_le` or `ci16_le`."""

    def __init__(self, path: Path, document: dict[str, Any], carrier_hz: float) -> None:
        self._path, self._document, self._carrier_hz = path, document, carrier_hz
        self._integers = document["global"]["core:datatype"] == "ci16_le"
        self._data = path.with_suffix(DATA).open("ab")
        self._count = self._checksum = 0
        self.journal = Journal(path)
        # Load the compiled code now, not while samples are waiting.
        join_channels(np.zeros((1, 1), np.complex64), self._integers)
        split_channels(np.zeros((1, 4), np.complex64), list(np.zeros((4, 1), np.complex64)), 0)
        files.write_text(path, json.dumps(document, indent=1))

    def write(self, chunk: Chunk, gain_step_db: float = 0.0) -> int:
        """Store a chunk, and return the index of its first sample in the recording.

        For `ci16_le` it is rounded in place, so that a replay sees the same. `gain_step_db` is how
        far the receive gain is above the location's; it may change only where a stretch starts.
        """
        if chunk.starts_stretch:
            # Metadata first: a capture without samples is harmless, the reverse hides a gap.
            step = {"sounder:gain_step_db": gain_step_db} if gain_step_db else {}
            self.journal.add({"capture": self._capture(chunk) | step})
        for at in range(0, chunk.samples.shape[1], _PIECE):
            data = join_channels(chunk.samples[:, at : at + _PIECE], self._integers).data
            self._data.write(data)
            self._checksum = zlib.crc32(data, self._checksum)
        start, self._count = self._count, self._count + chunk.samples.shape[1]
        return start

    def read(self, start: int, count: int) -> np.ndarray:
        """Samples (channels, count) that were synced earlier. Safe from another thread."""
        info = self._document["global"]
        extent, datatype = Extent.whole(self._path.with_suffix(DATA)), info["core:datatype"]
        samples = np.empty((info["core:num_channels"], count), np.complex64)
        Interleaved([extent], Datatype.named(datatype), len(samples)).read_into(
            start, list(samples)
        )
        return samples

    def sync(self) -> None:
        """Wait until everything written is on the disk."""
        self._data.flush()
        os.fdatasync(self._data.fileno())
        # Nothing reads it back soon, and a long run would otherwise fill the page cache.
        os.posix_fadvise(self._data.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def close(self, ending: dict[str, Any]) -> None:
        """Finish the file, noting its length and how the location ended."""
        with self._data:
            self.sync()
        self._document["global"] |= {
            "sounder:samples": self._count,
            "sounder:crc32": self._checksum,
        }
        fold_in(self._document, self._path, ending)

    def _capture(self, chunk: Chunk) -> dict[str, Any]:
        capture: dict[str, Any] = {
            "core:sample_start": self._count,
            "core:frequency": self._carrier_hz,
        }
        if chunk.time_s is not None:
            seconds, picoseconds = divmod(round(chunk.time_s * 10**12), 10**12)
            capture["sounder:time"] = [seconds, picoseconds]
            capture["sounder:exact_time"] = chunk.exact_time
            # A radio without a time of day counts from zero, which is no date.
            if seconds > 10**9:
                stamp = datetime.fromtimestamp(seconds, timezone.utc)
                capture["core:datetime"] = f"{stamp:%Y-%m-%dT%H:%M:%S}.{picoseconds // 10**6:06d}Z"
        return capture


def location_metadata(
    header: Header, datatype: str, channels: int, rate_hz: float
) -> dict[str, Any]:
    """The SigMF document for the recording of a location."""
    kind = "Simulated channel" if header.simulated else "Channel"
    document = metadata(datatype, channels, rate_hz, f"{kind} sounding")
    document["global"]["sounder:location"] = header.model_dump(mode="json")
    document["global"]["sounder:config"] = header.settings.model_dump(mode="json")
    if at := header.position:
        coordinates = [at.longitude_deg, at.latitude_deg]
        coordinates += [] if at.altitude_m is None else [at.altitude_m]
        document["global"]["core:geolocation"] = {"type": "Point", "coordinates": coordinates}
    return document


def write_waveform(path: Path, period: np.ndarray, sample_rate_hz: float, overwrite: bool) -> Path:
    """One transmit period (tx, samples) as cf32_le; returns the metadata's path."""
    stem = path.name.removesuffix(META).removesuffix(DATA)
    meta, data = path.with_name(stem + META), path.with_name(stem + DATA)
    samples = np.ascontiguousarray(period.T, "<c8").tobytes()
    same = data.is_file() and data.stat().st_size == len(samples) and data.read_bytes() == samples
    if not (overwrite or same):
        files.refuse_existing(meta)
    with files.whole_file(data, overwrite or same) as partial:
        partial.write_bytes(samples)
    document = metadata("cf32_le", len(period), sample_rate_hz, "One period of the sounding signal")
    document["captures"].append({"core:sample_start": 0})
    files.write_text(meta, json.dumps(document, indent=1))
    return meta
