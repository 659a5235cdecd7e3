"""What the daemon does with each message. It knows nothing of sockets."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from sdr_app.daemon import wire
from sdr_app.daemon.server.live_summary import LiveSummary
from sdr_app.daemon.server.location_store import LocationStore
from sdr_app.errors import SounderError
from sdr_app.records.header import Ending, Header
from sdr_app.records.periods import Batch
from sdr_app.storage.campaign.location_file import StoredLocation
from sdr_app.storage.campaign.location_writer import LocationWriter
from sdr_app.storage.files import describe_error

log = logging.getLogger(__name__)

# Dropping an unfinished stream loses nothing: its sender is asked to start again.
_MAX_OPEN_STREAMS = 64


@dataclass
class _Stream:
    writer: LocationWriter
    sender: bytes
    summary: LiveSummary | None = None
    readout_failed: bool = False
    heard_s: float = 0.0
    wanted: int = 1
    storing: Future[StoredLocation] | None = None


class MessageHandler:
    """Takes messages in order and exactly once. Analysis runs in a thread of its own.

    Args:
        publish: called with a topic and an event.
        wake: called from the analysis thread when `finished` has something to give.
    """

    def __init__(
        self,
        store: LocationStore,
        publish: Callable[[str, dict[str, Any]], None],
        wake: Callable[[], None],
    ) -> None:
        self._location_store, self._publish, self._wake = store, publish, wake
        self._streams: dict[str, _Stream] = {}
        self._analyst = ThreadPoolExecutor(1, "analysis")

    def handle(self, sender: bytes, data: bytes | memoryview) -> bytes | None:
        """The reply to one message. Whatever is wrong with it, the daemon goes on."""
        name = None
        try:
            message = wire.decode(data)
            name = message.stream
            if isinstance(message.body, wire.Status):
                self._publish("status", message.body.model_dump())
                return None
            return wire.reply(stream=name, **self._take(sender, str(name), message))
        except Exception as error:
            # Its sender must learn which location is refused, or it would try for ever.
            name = name or wire.stream_of(data)
            if (stream := self._streams.get(name or "")) and not stream.storing:
                self._drop(str(name))
            return wire.reply(stream=name, error=_explained(error))

    def _take(self, sender: bytes, name: str, message: wire.Message) -> dict[str, Any]:
        body, stream = message.body, self._streams.get(name)
        if stream is None:
            if not isinstance(body, Header) or message.sequence:
                return {"next": 0}
            if stored := self._location_store.find(body.run_id):
                return {"result": stored.result}
            stream = self._begin(name, body, sender)
        elif message.sequence == stream.wanted and not stream.storing:
            if isinstance(body, Batch):
                stream.writer.append(body)
                self._show(stream, body)
            elif isinstance(body, Ending):
                stream.storing = self._analyst.submit(
                    self._location_store.store, stream.writer, body
                )
                stream.storing.add_done_callback(lambda _: self._wake())
            else:
                raise SounderError("the message does not fit the location that it continues")
            stream.wanted += 1
        stream.sender, stream.heard_s = sender, time.monotonic()
        return {"next": stream.wanted}

    def _show(self, stream: _Stream, batch: Batch) -> None:
        """Publish the live readout. A fault in it must not keep a location from being stored."""
        try:
            stream.summary = stream.summary or LiveSummary(stream.writer.header)
            if event := stream.summary.update(batch):
                self._publish("snapshot", event)
        except Exception as error:
            if not stream.readout_failed:
                log.warning("no live readout of %s", stream.writer.header.name, exc_info=error)
            stream.readout_failed = True

    def _begin(self, name: str, header: Header, sender: bytes) -> _Stream:
        unfinished = [key for key, stream in self._streams.items() if not stream.storing]
        unfinished.sort(key=lambda key: -self._streams[key].heard_s)
        for rank, key in enumerate(unfinished):
            if (
                rank >= _MAX_OPEN_STREAMS - 1
                or self._streams[key].writer.header.run_id == header.run_id
            ):
                self._drop(key)
        writer = self._location_store.open(header)
        self._streams[name] = _Stream(writer, sender)
        return self._streams[name]

    def _drop(self, name: str) -> None:
        self._streams.pop(name).writer.discard()

    def finished(self) -> list[tuple[bytes, bytes]]:
        """(sender, reply) for each location whose analysis has ended since the last call."""
        replies = []
        for name, stream in list(self._streams.items()):
            if stream.storing and stream.storing.done():
                del self._streams[name]
                if error := stream.storing.exception():
                    replies.append(
                        (stream.sender, wire.reply(stream=name, error=_explained(error)))
                    )
                else:
                    result = stream.storing.result().result
                    self._publish("location", result)
                    replies.append((stream.sender, wire.reply(stream=name, result=result)))
        return replies

    def close(self) -> None:
        """Finish the analysis under way. All else will be sent again to the next daemon."""
        self._analyst.shutdown(cancel_futures=True)
        for name in list(self._streams):
            self._drop(name)


def _explained(error: BaseException) -> str:
    text = describe_error(error)
    expected = isinstance(error, SounderError | OSError)
    log.warning("refused: %s", text, exc_info=None if expected else error)
    return text
