"""Delivering outboxes to a daemon that may be absent, slow or restarted.

The daemon answers every message with the number it wants next. After a restart that is 0,
and the location is sent again from the outbox. The receiver never waits for any of this.
"""

import json
import logging
import os
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import zmq

from sdr_app.daemon import wire
from sdr_app.daemon.addresses import client_socket
from sdr_app.daemon.client.outbox import Outbox

log = logging.getLogger(__name__)

_WINDOW = 16
_LOCATIONS_IN_FLIGHT = 8
_RESEND_S = 1.0
_MAX_UNNAMED_REFUSALS = 2

#: Says where the daemon is now: (address, keys folder), or None if there is none.
Locator = Callable[[], tuple[str, Path | None] | None]


@dataclass
class _Delivery:
    outbox: Outbox
    sent: int = 0
    acknowledged: int = 0
    heard_s: float = field(default_factory=time.monotonic)
    asking: bool = False
    unnamed_refusals: int = 0
    blamed_s: float = 0.0


class OutboxSender:
    """A thread that owns the socket.

    Attributes:
        results: what the daemon made of each location delivered, by run id.
        failures: why it refused or could not store a location; those outboxes are kept.
    """

    def __init__(self, locate: Locator, on_result: Callable[[dict[str, Any]], None]) -> None:
        self._locate, self._on_result = locate, on_result
        self._deliveries: list[_Delivery] = []
        self._changed = threading.Condition()
        self._statuses: queue.SimpleQueue[wire.Status] = queue.SimpleQueue()
        self._wake_read, self._wake_write = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._socket: zmq.Socket | None = None
        self._target: tuple[str, Path | None] | None = None
        self._heard_s = self._located_s = 0.0
        self._closing = False
        self.results: dict[str, dict[str, Any]] = {}
        self.failures: list[str] = []
        self._thread = threading.Thread(target=self._run, name="sender", daemon=True)
        self._thread.start()

    def add(self, outbox: Outbox) -> None:
        """Deliver this outbox as it grows, and delete it once the location is stored."""
        outbox.on_append = self._wake
        with self._changed:
            self._deliveries.append(_Delivery(outbox))
        self._wake()

    def abandon(self, outbox: Outbox, delete: bool) -> None:
        """Stop delivering an outbox, and delete it or leave it to be recovered."""
        with self._changed:
            self._deliveries = [each for each in self._deliveries if each.outbox is not outbox]
            outbox.delete() if delete else outbox.release()
            self._changed.notify_all()

    def send_status(self, status: wire.Status) -> None:
        self._statuses.put(status)
        self._wake()

    def wait(self, patience_s: float) -> bool:
        """Wait for all deliveries. False if the daemon says nothing for `patience_s`."""
        since_s = time.monotonic()
        with self._changed:
            while self._deliveries:
                if time.monotonic() - max(since_s, self._heard_s) > patience_s:
                    return False
                self._changed.wait(0.1)
        return True

    def close(self) -> None:
        """Stop. What is undelivered stays on disk for the next daemon."""
        self._closing = True
        self._wake()
        self._thread.join()
        for delivery in self._deliveries:
            delivery.outbox.on_append = lambda: None
            delivery.outbox.release()
        os.close(self._wake_read)
        os.close(self._wake_write)

    def _wake(self) -> None:
        with suppress(BlockingIOError):
            os.write(self._wake_write, b".")

    def _run(self) -> None:
        while not self._closing:
            self._connect()
            poller = zmq.Poller()
            poller.register(self._wake_read, zmq.POLLIN)
            if self._socket:
                self._send(self._socket)
                poller.register(self._socket, zmq.POLLIN)
            poller.poll(100)
            with suppress(BlockingIOError):
                os.read(self._wake_read, 4096)
            while self._socket and self._socket.poll(0):
                self._receive(self._socket.recv())
        if self._socket:
            self._socket.close()

    def _connect(self) -> None:
        now_s = time.monotonic()
        if self._socket and now_s - max(self._heard_s, self._located_s) < _RESEND_S:
            return
        self._located_s, target = now_s, self._locate()
        if target and target != self._target:
            if self._socket:
                self._socket.close()
            self._socket, self._target = client_socket(zmq.DEALER, *target), target
            with self._changed:
                for delivery in self._deliveries:
                    delivery.sent = delivery.acknowledged

    def _send(self, socket: zmq.Socket) -> None:
        with suppress(zmq.Again), self._changed:
            while not self._statuses.empty():
                socket.send(wire.encode(wire.Message(None, 0, self._statuses.get())), zmq.DONTWAIT)
            for delivery in self._deliveries[:_LOCATIONS_IN_FLIGHT]:
                self._send_next(socket, delivery)

    def _send_next(self, socket: zmq.Socket, delivery: _Delivery) -> None:
        outbox, now_s = delivery.outbox, time.monotonic()
        waiting = delivery.sent > delivery.acknowledged or (
            outbox.finished and delivery.sent == len(outbox)
        )
        if not waiting:
            delivery.heard_s = now_s
        elif now_s - delivery.heard_s > _RESEND_S:
            # One message is enough to ask; a slow daemon is not buried in repeats.
            delivery.heard_s, delivery.asking = now_s, True
            socket.send(outbox.message(min(delivery.acknowledged, len(outbox) - 1)), zmq.DONTWAIT)
        while delivery.sent < min(len(outbox), delivery.acknowledged + _WINDOW):
            socket.send(outbox.message(delivery.sent), zmq.DONTWAIT)
            delivery.sent += 1

    def _receive(self, data: bytes) -> None:
        try:
            answer = json.loads(data)
            stream = answer["stream"]
        except (ValueError, KeyError, TypeError):
            log.warning("the daemon's reply cannot be read; check that the address is a daemon's")
            return
        self._heard_s = time.monotonic()
        with self._changed:
            for delivery in self._deliveries[:]:
                if delivery.outbox.stream == stream:
                    delivery.unnamed_refusals = 0
                    self._advance(delivery, answer)
                elif stream is None:
                    self._blame(delivery, answer)

    def _blame(self, delivery: _Delivery, answer: dict[str, Any]) -> None:
        """A daemon that cannot read a message at all cannot say which location it refuses.

        It is taken to mean the one whose repeated questions get no other answer.
        """
        if delivery.asking and delivery.blamed_s != delivery.heard_s:
            delivery.blamed_s = delivery.heard_s
            delivery.unnamed_refusals += 1
            if delivery.unnamed_refusals >= _MAX_UNNAMED_REFUSALS:
                self._advance(delivery, {"error": answer.get("error")})

    def _advance(self, delivery: _Delivery, answer: dict[str, Any]) -> None:
        outbox = delivery.outbox
        if isinstance(answer.get("next"), int):
            wanted = min(answer["next"], len(outbox))
            # After a restart or a silence, whatever was in flight may be lost.
            lost = wanted < delivery.acknowledged or delivery.asking
            delivery.sent = wanted if lost else max(delivery.sent, wanted)
            delivery.acknowledged, delivery.heard_s, delivery.asking = wanted, self._heard_s, False
            return
        if "result" in answer and outbox.finished:
            self.results[outbox.header.run_id] = answer["result"]
            outbox.delete()
            try:
                self._on_result(answer["result"])
            except Exception as error:
                # This thread must live on, or no later location would be delivered.
                log.warning("%s is stored, but cannot be shown: %r", outbox.header.name, error)
        elif outbox.finished:
            self.failures.append(f"{outbox.header.name} is not stored yet: {answer.get('error')}")
            outbox.release()
        else:
            # The receiver is still writing. Try again later, from the start.
            delivery.sent, delivery.acknowledged, delivery.asking = _WINDOW, 0, False
            return
        self._deliveries.remove(delivery)
        self._changed.notify_all()
