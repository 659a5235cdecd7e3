"""Reading SigMF recordings, collections and archives, forgiving small schema faults.

The `sigmf` library refuses such faults and cannot stream from archives, so this reads them
itself. The tests check it against that library.
"""

import calendar
import errno
import hashlib
import json
import logging
import lzma
import math
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from pathlib import Path, PurePosixPath
from typing import Any

from sdr_app import limits
from sdr_app.config.schema import exact
from sdr_app.config.validation import validate
from sdr_app.errors import SounderError
from sdr_app.records.header import Position
from sdr_app.records.warnings import ResultWarning
from sdr_app.storage import files
from sdr_app.storage.iq.channel_sets import channel_set
from sdr_app.storage.iq.recording import ReadOptions, Recording, Stretch, cut_short, side_by_side
from sdr_app.storage.iq.samples import Datatype, Extent, Interleaved
from sdr_app.storage.iq.sigmf_journal import take_in
from sdr_app.text_files import decode

log = logging.getLogger(__name__)

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
RECORDING_FORMAT = 2
# SHA-512 takes longer than correlating, so only short recordings are verified with it.
_MAX_CHECKSUM_BYTES = 64 << 20

#: Gives the bytes of the file of this name beside the metadata, or None if there is none.
Finder = Callable[[str], Extent | None]


def open_sigmf(path: Path, reading: ReadOptions) -> Recording:
    """Open a metadata file, a collection or an archive."""
    if path.name.endswith(ARCHIVES):
        return _archive(path, reading)

    def beside(name: str) -> Extent | None:
        other = path.parent / name
        return Extent.whole(other) if other.is_file() else None

    if reading.channel_set and (group := channel_set(path)):
        each = replace(reading, channels=None)
        parts = [_single(part, part.name, beside, each) for part in group.paths]
        return side_by_side(group.name, path, parts)
    return (_collection if path.suffix == COLLECTION else _single)(path, path.name, beside, reading)


def _json(name: str, find: Finder) -> dict[str, Any]:
    extent = find(name)
    if extent is None:
        raise SounderError(
            f"{name} is missing; put it beside the samples, or give --datatype, --channels "
            "and --sample-rate"
        )
    with extent.path.open("rb") as file:
        file.seek(extent.offset)
        data = file.read(min(extent.size, limits.MAX_TEXT_BYTES))
    try:
        text = decode(data, name)
    except SounderError:
        # Only descriptions hold more than ASCII, and none of them affects a result.
        text = data.decode("latin-1")
    try:
        document = json.loads(re.sub(r",(\s*[}\]]\s*(?:[,}\]]|$))", r"\1", text), strict=False)
    except (ValueError, RecursionError) as error:
        raise SounderError(f"{name} is not valid JSON ({error}); mend or export it again") from None
    if not isinstance(document, dict):
        raise SounderError(f"{name} is not SigMF metadata; check that it is the right file")
    return document


def _number(table: dict[str, Any], key: str, name: str) -> float | None:
    """A non-negative number, even if it was written in quotes."""
    value = table.get(key)
    try:
        number = None if value is None else value if type(value) is int else float(value)
        if number is None or (math.isfinite(number) and 0 <= number < 2**63):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise SounderError(f"{name}: {key} is {str(value)[:40]!r}; mend it to a number")


def _time_s(text: object) -> Fraction | None:
    match = re.fullmatch(
        r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(\.\d{1,18})?(Z|\+00:?00)?", str(text)
    )
    try:
        whole = match and calendar.timegm(
            datetime.fromisoformat(f"{match[1]} {match[2]}").timetuple()
        )
    except ValueError:
        return None
    return whole + Fraction(f"0{match[3] or ''}") if match and whole is not None else None


def _stretch(capture: dict[str, Any], start: int, rate_hz: float | None, name: str) -> Stretch:
    own = capture.get("sounder:time")
    if (
        isinstance(own, list)
        and len(own) == 2
        and all(type(v) is int and abs(v) < 2**62 for v in own)
    ):
        exact_time = capture.get("sounder:exact_time") is not False
        return Stretch(start, own[0] + Fraction(own[1], 10**12), exact_time)
    index = _number(capture, "core:global_index", name)
    if index is not None and rate_hz and rate_hz >= 1:
        return Stretch(start, int(index) / exact(rate_hz), True)
    return Stretch(start, _time_s(capture.get("core:datetime")))


def _single(path: Path, name: str, find: Finder, reading: ReadOptions) -> Recording:
    document = _json(name, find)
    if path.suffix == META:
        take_in(document, path)
    stem, info = name.removesuffix(META), document.get("global")
    if not isinstance(info, dict) or not (reading.datatype or "core:datatype" in info):
        raise SounderError(f"{name} gives no core:datatype; add it, or give --datatype")
    if (_number(info, "sounder:format", name) or 0) > RECORDING_FORMAT:
        raise SounderError(f"{name} was written by a newer mimo-sounder; upgrade to read it")
    datatype = Datatype.named(reading.datatype or info["core:datatype"])
    channels = reading.channels or int(_number(info, "core:num_channels", name) or 1)
    rate_hz = reading.sample_rate_hz or _number(info, "core:sample_rate", name) or None
    dataset = PurePosixPath(str(info.get("core:dataset") or "")).name
    data = find(stem + DATA) or (
        find(dataset) if dataset.isprintable() and len(dataset) < 200 else None
    )
    if data is None:
        raise SounderError(f"{stem}{DATA} is missing; put it beside {name}")
    whole = data
    data = data.part(0, data.size - int(_number(info, "core:trailing_bytes", name) or 0))

    listed = document.get("captures")
    listed = [listed] if isinstance(listed, dict) else listed if isinstance(listed, list) else []
    by_start = {
        int(_number(capture, "core:sample_start", name) or 0): capture
        for capture in listed
        if isinstance(capture, dict)
    }
    # Indices count from core:offset in a recording split over files, but many writers forget.
    offset = int(_number(info, "core:offset", name) or 0)
    offset = offset if by_start and min(by_start) >= offset else 0
    captures: dict[int, dict[str, Any]] = {0: {}}
    captures |= {start - offset: by_start[start] for start in sorted(by_start)}
    starts, frame = list(captures), datatype.size * channels
    extents, skipped = [], 0
    for start, stop in zip(starts, [*starts[1:], 2**63], strict=True):
        skipped += int(_number(captures[start], "core:header_bytes", name) or 0)
        extents.append(data.part(skipped + start * frame, (stop - start) * frame))
    samples = Interleaved(extents, datatype, channels)
    stretches = _stretches(captures, rate_hz, name)
    own, config = info.get("sounder:location"), info.get("sounder:config")
    recording = Recording(
        stem,
        path,
        samples,
        stretches,
        rate_hz,
        own=own if isinstance(own, dict) else None,
        own_config=config if isinstance(config, dict) else None,
    )
    recording.settle_carrier(reading.carrier_hz)
    if spans := recording.spans():
        first = spans[0][0]
        recording.position = first.position or _position(info, name)
        start_utc_s = _time_s(captures[first.start].get("core:datetime"))
        recording.start_utc_s = None if start_utc_s is None else float(start_utc_s)
    promised = _number(info, "sounder:samples", name) or (starts[-1] and starts[-1] + 1)
    promised = max(promised, _annotated_samples(document.get("annotations")) - offset)
    if samples.spare_bytes or samples.count < promised:
        recording.warnings.append(cut_short(stem + DATA))
    elif whole.size <= _MAX_CHECKSUM_BYTES:
        recording.warnings += _checksum_warnings(whole, info, stem + DATA)
    elif type(info.get("sounder:crc32")) is int:
        recording.slow_check = lambda: _checksum_warnings(whole, info, stem + DATA)
    return recording


def _stretches(
    captures: dict[int, dict[str, Any]], rate_hz: float | None, name: str
) -> list[Stretch]:
    stretches, carrier_hz = [], None
    for start, capture in captures.items():
        carrier_hz = _number(capture, "core:frequency", name) or carrier_hz
        step_db = capture.get("sounder:gain_step_db", 0.0)
        if type(step_db) not in (int, float) or not abs(step_db) < 200:
            raise SounderError(f"{name}: sounder:gain_step_db must be a number of decibels")
        stretches.append(
            replace(
                _stretch(capture, start, rate_hz, name),
                carrier_hz=carrier_hz,
                gain_step_db=step_db,
                position=_position(capture, name),
            )
        )
    return stretches


def _position(table: dict[str, Any], name: str) -> Position | None:
    """`core:geolocation` is a GeoJSON point, which gives the longitude first."""
    if (point := table.get("core:geolocation")) is None:
        return None
    coordinates = point.get("coordinates") if isinstance(point, dict) else None
    keys = ("longitude_deg", "latitude_deg", "altitude_m")
    values = dict(zip(keys, coordinates, strict=False)) if isinstance(coordinates, list) else {}
    try:
        return validate(Position, values, f"{name}: core:geolocation is not used")
    except SounderError as error:
        log.warning("%s", error)
        return None


def _annotated_samples(annotations: object) -> int:
    """How far the annotations reach."""
    tables = (
        [each for each in annotations if isinstance(each, dict)]
        if isinstance(annotations, list)
        else []
    )
    spans = [(each.get("core:sample_start"), each.get("core:sample_count", 0)) for each in tables]
    return max((a + b for a, b in spans if type(a) is int and type(b) is int), default=0)


def _checksum_warnings(data: Extent, info: dict[str, Any], name: str) -> list[ResultWarning]:
    sha512, crc32 = info.get("core:sha512"), info.get("sounder:crc32")
    if isinstance(sha512, str) and data.size <= _MAX_CHECKSUM_BYTES:
        with data.path.open("rb") as file:
            file.seek(data.offset)
            fails = hashlib.sha512(file.read(data.size)).hexdigest() != sha512.lower()
    else:
        fails = type(crc32) is int and files.crc32_of(data.path, data.offset, data.size) != crc32
    text = f"{name} fails its checksum: it is damaged, cut short, or was altered"
    return [ResultWarning("checksum", text)] if fails else []


def _collection(path: Path, name: str, find: Finder, reading: ReadOptions) -> Recording:
    table = _json(name, find).get("collection")
    streams = table.get("core:streams") if isinstance(table, dict) else None
    if not isinstance(streams, list) or not 1 <= len(streams) <= limits.MAX_ANTENNAS:
        raise SounderError(f"{name} must list one recording per channel in core:streams")
    each = replace(reading, channels=None)
    parts = []
    for stream in streams:
        # Versions of the specification differ: an object, or a [name, hash] pair.
        stream = stream.get("name") if isinstance(stream, dict) else stream
        member = PurePosixPath(
            str(stream[0] if isinstance(stream, list) and stream else stream)
        ).name
        if not member.isprintable() or len(member.encode()) > 240:
            raise SounderError(f"{name} lists a recording with no usable name; mend core:streams")
        member = member.removesuffix(META) + META
        parts.append(_single(path.parent / member, member, find, each))
    return side_by_side(name.removesuffix(COLLECTION), path, parts)


def _archive(path: Path, reading: ReadOptions) -> Recording:
    try:
        members, unpacked = _members(path)
    except (
        tarfile.TarError,
        zipfile.BadZipFile,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        ValueError,
        NotImplementedError,
        RuntimeError,
        OSError,
    ) as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EACCES):
            raise
        raise SounderError(
            f"{path} is not a whole SigMF archive ({error}); copy it again"
        ) from None
    for suffix, opener in ((COLLECTION, _collection), (META, _single)):
        names = [name for name in members if name.endswith(suffix) and not name.startswith("._")]
        if len(names) == 1:
            recording = opener(path, names[0], members.get, reading)
            recording.name = path.name[: path.name.rindex(".sigmf")]
            recording.keep_alive = (recording.keep_alive, unpacked)
            return recording
    raise SounderError(
        f"{path} must hold one recording or one collection; unpack it and name the ones you want"
    )


def _members(path: Path) -> tuple[dict[str, Extent], Any]:
    """Each member's bytes by its base name. Compressed ones are unpacked under made-up names."""
    whole = Extent.whole(path)
    if path.suffix == ".sigmf" and not zipfile.is_zipfile(path):
        try:
            with tarfile.open(path, "r:") as tar:
                plain = [member for member in tar if member.isfile()]
            return {
                PurePosixPath(m.name).name: whole.part(m.offset_data, m.size) for m in plain
            }, None
        except tarfile.ReadError:
            pass  # It may be compressed despite its name.
    folder = tempfile.TemporaryDirectory(prefix="sounder-")
    members: dict[str, Extent] = {}

    def unpack(name: str, source: Any) -> None:
        target = Path(folder.name) / str(len(list(Path(folder.name).iterdir())))
        with source, target.open("wb") as file:
            shutil.copyfileobj(source, file)
        members[PurePosixPath(name).name] = Extent.whole(target)

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                unpack(entry.filename, archive.open(entry))
    else:
        with tarfile.open(path) as tar:
            for member in tar:
                if member.isfile():
                    unpack(member.name, tar.extractfile(member))
    return members, folder
