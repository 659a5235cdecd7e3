"""A location's messages on disk, kept until the daemon has stored the location.

The file is locked while a process is responsible for it, so an unlocked one is an orphan.
"""

import os
import struct
import zlib
from array import array
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from sdr_app import limits
from sdr_app.daemon import wire
from sdr_app.errors import SounderError
from sdr_app.records.header import Ending, Header, new_token
from sdr_app.records.periods import Batch
from sdr_app.storage import files

_FRAME = struct.Struct("<II")


class Outbox:
    """Appended to by one thread while another reads.

    Attributes:
        stream: names this sequence of messages. A location that is rebuilt gets a new one.
        finished: whether the last message is the location's ending.
    """

    def __init__(self, path: Path, file: BinaryIO, header: Header, stream: str) -> None:
        self.path, self._file, self.header, self.stream = path, file, header, stream
        # Where each frame starts, and where the last one ends.
        self._offsets = array("q", [0])
        self.finished = False
        self.on_append: Callable[[], None] = lambda: None

    @classmethod
    def create(cls, folder: Path, header: Header, hidden: bool = False) -> "Outbox":
        """Start a location. A `hidden` outbox is not picked up by others until `reveal`."""
        path = files.partial_path(folder)
        file = path.open("x+b", buffering=0)
        files.try_lock(file)
        outbox = cls(path, file, header, new_token())
        try:
            outbox.append(header)
            if not hidden:
                outbox.reveal()
        except BaseException:
            outbox.delete()
            raise
        return outbox

    @classmethod
    def adopt(cls, path: Path) -> "Outbox | None":
        """Take over an orphan, up to its first damaged message. None if it is not an orphan."""
        try:
            file = path.open("r+b", buffering=0)
        except FileNotFoundError:
            return None
        outbox = None
        try:
            # Its owner may have deleted or replaced it just before letting go.
            if files.try_lock(file) and os.fstat(file.fileno()).st_nlink:
                outbox = cls._scan(path, file)
        finally:
            if not outbox:
                file.close()
        return outbox

    @classmethod
    def _scan(cls, path: Path, file: BinaryIO) -> "Outbox":
        outbox, cure = None, "delete it, and replay the location's recording"
        while len(frame := file.read(_FRAME.size)) == _FRAME.size:
            size, checksum = _FRAME.unpack(frame)
            if not 0 < size <= limits.MAX_MESSAGE_BYTES:
                break
            if zlib.adler32(data := file.read(size)) != checksum:
                break
            try:
                message = wire.decode(data)
            except SounderError as error:
                cure = str(error)
                break
            if not outbox:
                if not isinstance(message.body, Header) or not message.stream:
                    break
                outbox = cls(path, file, message.body, message.stream)
            outbox._offsets.append(file.tell())
            outbox.finished = isinstance(message.body, Ending)
        if not outbox:
            raise SounderError(f"{path} is damaged; {cure}")
        return outbox

    def reveal(self) -> None:
        """Give it its lasting name, replacing any earlier outbox of the same location."""
        path = self.path.with_name(f"{self.header.started_ns:020d}-{self.header.run_id}.outbox")
        files.publish(self.path, path)
        self.path = path

    def append(self, body: Header | Batch | Ending) -> None:
        if not isinstance(body, Batch):
            return self._write(body)
        for piece in wire.split(body):
            self._write(wire.sendable(piece))

    def _write(self, body: Header | Batch | Ending) -> None:
        # Not synced: after a power cut, whatever is missing is made again from the recording.
        parts = wire.encoded_parts(wire.Message(self.stream, len(self), body))
        checksum = zlib.adler32(b"")
        for part in parts:
            checksum = zlib.adler32(part, checksum)
        size = sum(map(len, parts))
        pieces = [memoryview(_FRAME.pack(size, checksum)), *parts]
        at, stop = self._offsets[-1], self._offsets[-1] + _FRAME.size + size
        written = os.pwritev(self._file.fileno(), pieces, at)
        while at + written < stop:
            written += os.pwrite(self._file.fileno(), b"".join(pieces)[written:], at + written)
        self._offsets.append(stop)
        self.finished = isinstance(body, Ending)
        self.on_append()

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def message(self, sequence: int) -> bytes:
        at = self._offsets[sequence] + _FRAME.size
        return os.pread(self._file.fileno(), self._offsets[sequence + 1] - at, at)

    def release(self) -> None:
        """Leave it for another process to deliver."""
        self._file.close()

    def delete(self) -> None:
        self.path.unlink(missing_ok=True)
        self._file.close()
