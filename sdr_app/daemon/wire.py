"""The messages between receiver and daemon: JSON, then plain arrays. Nothing is pickled."""

import json
import re
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdr_app import limits
from sdr_app.config.validation import Settings, validate
from sdr_app.errors import SounderError
from sdr_app.records.header import Count, Ending, Header, Text, Token
from sdr_app.records.periods import Batch, Reason, period_dtype, rows_from

WIRE_VERSION = 2
# Replies and published events have only gained keys, which their readers ignore.
_REPLY_VERSION = 1
_PREFIX = struct.Struct("<4sHI")
_MAGIC = b"MSND"
# An ending holds the track: this is room for some days of it.
_MAX_JSON_BYTES = 32 << 20


class Status(Settings):
    """The radio's state, for display only. It is not acknowledged or resent."""

    lock: Text = ""
    locked: bool | None = None
    lost_samples: Count = 0
    gain_db: float | None = None
    behind_s: float = 0.0
    disk_lasts_s: float | None = None


class _Envelope(Settings):
    stream: Token | None = None
    sequence: Count = 0
    begin: Header | None = None
    batch: tuple[Count, Count, Count, Count] | None = None
    end: Ending | None = None
    status: Status | None = None


@dataclass(frozen=True)
class Message:
    """A location is a `stream` of numbered messages: a Header, Batches, and an Ending."""

    stream: str | None
    sequence: int
    body: Header | Batch | Ending | Status


def encode(message: Message) -> bytes:
    return b"".join(encoded_parts(message))


def encoded_parts(message: Message) -> list[memoryview]:
    """The bytes of `encode` in pieces, so that a batch's arrays need not be copied."""
    body = message.body
    fields: dict[str, Any] = {"stream": message.stream, "sequence": message.sequence}
    arrays = []
    if isinstance(body, Batch):
        fields["batch"] = body.taps.shape
        arrays = [np.ascontiguousarray(body.rows), np.ascontiguousarray(body.taps, "<c8")]
    else:
        key = {Header: "begin", Ending: "end", Status: "status"}[type(body)]
        fields[key] = body.model_dump(mode="json")
    text = json.dumps(fields).encode()
    head = _PREFIX.pack(_MAGIC, WIRE_VERSION, len(text)) + text
    return [memoryview(head), *(array.reshape(-1).view(np.uint8).data for array in arrays)]


def decode(data: bytes | memoryview) -> Message:
    """The message, checked throughout; a batch's taps are a view of `data`."""
    if not _PREFIX.size <= len(data) <= limits.MAX_MESSAGE_BYTES:
        raise SounderError(f"a message has {_PREFIX.size} to {limits.MAX_MESSAGE_BYTES} bytes")
    magic, version, length = _PREFIX.unpack_from(data)
    if magic != _MAGIC:
        raise SounderError("this is not a mimo-sounder message; check the address")
    if not 1 <= version <= WIRE_VERSION:
        raise SounderError(
            f"the message has format version {version} and this daemon reads up to {WIRE_VERSION}; "
            "install the same release at both ends"
        )
    payload = memoryview(data)[_PREFIX.size + length :]
    try:
        if length > min(_MAX_JSON_BYTES, len(data) - _PREFIX.size):
            raise ValueError("its stated length is impossible")
        fields = json.loads(bytes(data[_PREFIX.size : _PREFIX.size + length]))
        # What is accepted must also be storable: no NaN, and no half of a surrogate pair.
        json.dumps(fields, allow_nan=False, ensure_ascii=False).encode()
    except (ValueError, RecursionError) as error:
        raise SounderError(f"the message is damaged: {error}") from None
    envelope = validate(_Envelope, fields, "the message is damaged")
    body: list[Any] = [part for part in (envelope.begin, envelope.end, envelope.status) if part]
    if envelope.batch:
        body.append(_batch(envelope.batch, payload, version))
    if (
        len(body) != 1
        or (len(payload) and not envelope.batch)
        or not (envelope.stream or envelope.status)
    ):
        raise SounderError("the message is damaged: it needs a stream and exactly one body")
    return Message(envelope.stream, envelope.sequence, body[0])


def _batch(shape: tuple[int, int, int, int], payload: memoryview, version: int) -> Batch:
    count, rx, tx, taps = shape
    if min(shape) < 1 or max(rx, tx) > limits.MAX_ANTENNAS or taps > limits.MAX_WINDOW_TAPS:
        raise SounderError(f"a batch of shape {shape} is outside the limits")
    split = count * period_dtype(rx, version).itemsize
    if len(payload) != split + 8 * count * rx * tx * taps:
        raise SounderError(f"the message is damaged: its size does not match the shape {shape}")
    rows = np.frombuffer(bytearray(payload[:split]), period_dtype(rx, version))
    if version < WIRE_VERSION:
        rows = rows_from(rows, version, shape[1:])
    batch = Batch(rows, np.frombuffer(payload[split:], "<c8").reshape(shape))
    if rows["reason"].max() > max(Reason) or _impossible(batch).any():
        raise SounderError("the message is damaged: an accepted period holds impossible values")
    return batch


def _impossible(batch: Batch) -> np.ndarray:
    """Which periods are accepted although they hold no usable numbers."""
    count = len(batch.rows)
    with np.errstate(all="ignore"):
        values = np.ascontiguousarray(batch.taps, "<c8").view(np.float32).reshape(count, -1)
        energies = (values[:, None] @ values[:, :, None]).ravel()
    usable = (energies > 0) & (energies < np.inf)
    for name in batch.rows.dtype.names or ():
        column = batch.rows[name]
        if column.dtype.kind == "f" and not (finite := np.isfinite(column)).all():
            usable &= finite.reshape(count, -1).all(axis=1)
    return batch.accepted & ~usable


def sendable(batch: Batch) -> Batch:
    """`batch` with any period left out for which the daemon would refuse the whole location."""
    if not (impossible := _impossible(batch)).any():
        return batch
    rows = batch.rows.copy()
    rows["reason"][impossible] = Reason.NOT_FINITE
    return Batch(rows, batch.taps)


def stream_of(data: bytes | memoryview) -> str | None:
    """The stream that a message names, even if it cannot be decoded."""
    match = re.search(rb'"stream": ?"([0-9a-f]{32})"', bytes(data[:256]))
    return match[1].decode() if match else None


def split(batch: Batch) -> list[Batch]:
    """`batch` in pieces that each fit a message; none if it is empty."""
    step = max(limits.MAX_MESSAGE_BYTES // 4 // (8 * int(np.prod(batch.taps.shape[1:]))), 1)
    starts = range(0, len(batch.rows), step)
    return [Batch(batch.rows[at : at + step], batch.taps[at : at + step]) for at in starts]


def reply(**fields: Any) -> bytes:
    """A reply or a published event: one JSON object with the format version."""
    return json.dumps({"version": _REPLY_VERSION, **fields}).encode()
