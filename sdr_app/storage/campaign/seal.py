"""A checksum of a whole HDF5 file, kept in its user block, which HDF5 readers skip.

It is checked before the HDF5 library sees the file, because damage to the file's own structure
can make that library hang or crash. HDF5's Fletcher-32 would not do: it covers only the data,
and a chunk that is zeroed together with its checksum passes.
"""

from pathlib import Path

from sdr_app.storage.files import crc32_of

#: The `userblock_size` with which a file must be created.
SEAL_BYTES = 512
_MARK = b"mimo-sounder seal: "


def _seal_for(path: Path) -> bytes:
    size = max(path.stat().st_size - SEAL_BYTES, 0)
    checksum = crc32_of(path, SEAL_BYTES, size)
    return _MARK + f"{size} bytes, CRC-32 {checksum:08x}\n".encode()


def _written_seal(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.readline(SEAL_BYTES)


def seal(path: Path) -> None:
    """Seal a finished, closed file."""
    with path.open("r+b") as file:
        file.write(_seal_for(path))


def is_sealed(path: Path) -> bool:
    return _written_seal(path).startswith(_MARK)


def is_intact(path: Path) -> bool:
    """Whether a sealed file is still what it was. This reads all of it."""
    return _written_seal(path) == _seal_for(path)
