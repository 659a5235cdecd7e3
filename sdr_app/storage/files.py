"""Writing files so that a crash loses nothing and nothing is overwritten."""

import errno
import fcntl
import filecmp
import itertools
import os
import re
import unicodedata
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from sdr_app.errors import SounderError

_MAX_STEM_BYTES = 180
# Windows takes these for devices, whatever extension follows.
_DEVICE_NAME = re.compile(r"(CON|PRN|AUX|NUL|CONIN\$|CONOUT\$|(COM|LPT)[0-9¹²³]) *(\.|$)", re.I)
# "x - Copy (2)" in any language, "x (1)", "x (copy)", "x copy 2" and "Copy of x".
_COPY_NAME = re.compile(r"(.+?)(?: - \w+| ?\([\w ]+\)| copy(?: \d+)?)+|Copy of (.+)")


def describe_error(error: BaseException) -> str:
    """An error's own words; for a failed file operation, its cause and its cure."""
    if isinstance(error, SounderError):
        return str(error)
    if not isinstance(error, OSError):
        return f"an internal error ({type(error).__name__}: {error}); please report it"
    where = f"{error.filename}: " if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"{where}the disk is full; free some room and run the command again. "
            "Finished locations are intact"
        )
    return f"{where}{error.strerror or error}; check the path and its permissions"


def sync_folder(folder: Path) -> None:
    """Make a file's creation or renaming survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot sync a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def cache_folder() -> Path:
    """Where things are kept that can be made again."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "mimo-sounder"


def partial_path(folder: Path) -> Path:
    """A hidden, unique name for a file that is not whole yet."""
    return folder / f".{uuid.uuid4().hex}.partial"


def publish(partial: Path, path: Path) -> None:
    """Give a finished file its name, durably."""
    with partial.open("rb") as file:
        os.fsync(file.fileno())
    partial.replace(path)
    sync_folder(path.parent)


def refuse_existing(path: Path, cure: str = "choose another name, or add --force") -> None:
    if path.exists():
        raise SounderError(f"{path} exists already; {cure}")


@contextmanager
def whole_file(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """A temporary path to write to, which becomes `path` only if the block succeeds."""
    if not overwrite:
        refuse_existing(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_path(path.parent)
    try:
        yield partial
        publish(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str, overwrite: bool = True) -> None:
    """Write a whole UTF-8 file, or nothing."""
    with whole_file(path, overwrite) as partial:
        partial.write_text(text, encoding="utf-8")


def crc32_of(path: Path, offset: int, size: int) -> int:
    """The checksum of `size` bytes of a file."""
    checksum = 0
    with path.open("rb", buffering=0) as file:
        file.seek(offset)
        while piece := file.read(min(size, 1 << 20)):
            checksum, size = zlib.crc32(piece, checksum), size - len(piece)
    return checksum


def original_of(path: Path) -> Path:
    """The file beside `path` of which a file manager made it an exact copy; or else `path`."""
    if copy := _COPY_NAME.fullmatch(path.stem):
        original = path.with_name((copy[1] or copy[2]) + path.suffix)
        if original.is_file() and filecmp.cmp(original, path, shallow=False):
            return original
    return path


def try_lock(file: IO[bytes], shared: bool = False) -> bool:
    """Take the file's lock, which ends with the process. False if another has it."""
    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def file_stem(name: str, folder: Path | None = None) -> str:
    """A user's name as a file name that is legal on Linux, macOS, Windows and exFAT.

    What could not be part of one is percent-encoded. Campaigns are copied between disks, so the
    result is the same for every `folder`. Different names can share a stem: see `FileNames`.
    """

    def escaped(text: str) -> str:
        return "".join(f"%{ord(character):02X}" for character in text)

    text = "".join(
        escaped(c) if c in '/\\<>:"|?*' or not c.isprintable() else c for c in name.strip()
    )
    if text.startswith(".") or _DEVICE_NAME.match(text):
        text = escaped(text[0]) + text[1:]
    text = text.encode()[:_MAX_STEM_BYTES].decode(errors="ignore")
    # Windows drops a dot or a space from the end of a name.
    return re.sub(r"[. ]$", lambda end: escaped(end[0]), text) or "unnamed"


class FileNames:
    """Hands out legal stems that stay distinct on a disk that ignores case or accents' encoding.

    Args:
        taken: stems that are in use already.
    """

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {self._folded(stem) for stem in taken}

    @classmethod
    def in_folder(cls, folder: Path) -> "FileNames":
        return cls(path.stem for path in folder.iterdir())

    @staticmethod
    def _folded(stem: str) -> str:
        # Windows compares in upper case, where the dotless i meets the dotted one.
        return unicodedata.normalize("NFD", stem.upper().casefold())

    def claim(self, name: str) -> str:
        """The stem for `name`, with a number added if that is taken."""
        stem = next(s for s in numbered(file_stem(name)) if self._folded(s) not in self._taken)
        self._taken.add(self._folded(stem))
        return stem


def numbered(name: str) -> Iterator[str]:
    """`name`, then `name-2`, `name-3` and so on."""
    return itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
