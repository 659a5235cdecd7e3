"""The daemon's sockets and main loop."""

import os
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import zmq
from zmq.auth.thread import ThreadAuthenticator

from sdr_app import limits
from sdr_app.daemon import wire
from sdr_app.daemon.addresses import ANY_LOOPBACK_PORT, checked_address, last_daemon, load_key
from sdr_app.daemon.server.live_state import LiveState
from sdr_app.daemon.server.location_store import LocationStore
from sdr_app.daemon.server.message_handler import MessageHandler
from sdr_app.errors import SounderError
from sdr_app.storage import files
from sdr_app.storage.campaign.folder import Campaign

_HEARTBEAT_S = 1.0


class _OnlyKey:
    def __init__(self, key: bytes) -> None:
        self._key = key

    def callback(self, _domain: str, key: bytes) -> bool:
        return key == self._key


class Daemon(ExitStack):
    """Serves one campaign, and keeps every other daemon out of it.

    Args:
        listen, publish: addresses, or None for the last daemon's ports if free, else any.
        defaults: analysis settings, as for `LocationStore`.
    """

    def __init__(
        self,
        campaign: Campaign,
        listen: str | None,
        publish: str | None,
        keys: Path | None,
        defaults: dict[str, Any],
    ) -> None:
        super().__init__()
        with ExitStack() as resources:
            self._open(resources, campaign.create(), (listen, publish), keys, defaults)
            self.enter_context(resources.pop_all())

    def _open(
        self,
        resources: ExitStack,
        campaign: Campaign,
        addresses: tuple[str | None, str | None],
        keys: Path | None,
        defaults: dict[str, Any],
    ) -> None:
        listen, publish = (address and checked_address(address, keys) for address in addresses)
        _lock(resources, campaign)
        self.previous = last_daemon(campaign)
        self._keys = keys
        self._context = zmq.Context()
        resources.callback(self._context.destroy, linger=200)
        if keys:
            guard = ThreadAuthenticator(self._context)
            guard.start()
            resources.callback(guard.stop)
            guard.configure_curve_callback("*", _OnlyKey(load_key(keys, "client.key")[0]))
        self._router, self.listen = self._bind(
            zmq.ROUTER, listen, self.previous.listen if self.previous else ""
        )
        self._publisher, self.publish = self._bind(
            zmq.PUB, publish, self.previous.publish if self.previous else ""
        )
        self._wake_read, self._wake_write = os.pipe()
        resources.callback(os.close, self._wake_read)
        resources.callback(os.close, self._wake_write)
        store = LocationStore(campaign, defaults)
        self.live_state = LiveState(store.locations)
        self._handler = MessageHandler(store, self._post, self._wake)
        resources.callback(self._handler.close)
        self._stopping = False

    def _bind(self, kind: int, wanted: str | None, previous: str) -> tuple[zmq.Socket, str]:
        socket = self._context.socket(kind)
        # A peer that sends more is disconnected before its message is read.
        socket.maxmsgsize, socket.rcvhwm, socket.sndhwm = limits.MAX_MESSAGE_BYTES, 32, 1000
        socket.ipv6 = "[" in (wanted or "")
        if self._keys:
            socket.curve_publickey, socket.curve_secretkey = load_key(
                self._keys, "daemon.key_secret"
            )
            socket.curve_server = True
        again = [previous] if previous.startswith("tcp://127.0.0.1:") else []
        for address in [wanted] if wanted else [*again, ANY_LOOPBACK_PORT]:
            try:
                socket.bind(address)
            except zmq.ZMQError as error:
                failure = error
            else:
                return socket, socket.get_string(zmq.LAST_ENDPOINT).replace("0.0.0.0", "127.0.0.1")
        raise SounderError(f"cannot listen on {address} ({failure}); choose another address")

    def _post(self, topic: str, event: dict[str, Any]) -> None:
        self.live_state.post(topic, event)
        self._publisher.send_multipart([topic.encode(), wire.reply(**event)])

    def _wake(self) -> None:
        os.write(self._wake_write, b".")

    def stop(self) -> None:
        """Make `serve` return. Safe from any thread, and from a signal handler."""
        self._stopping = True

    def serve(self) -> None:
        poller = zmq.Poller()
        poller.register(self._router, zmq.POLLIN)
        poller.register(self._wake_read, zmq.POLLIN)
        beat_s = 0.0
        while not self._stopping:
            ready = dict(poller.poll(50))
            if self._router in ready:
                sender, *parts = self._router.recv_multipart(copy=False)
                data = parts[0].buffer if len(parts) == 1 else b""
                if answer := self._handler.handle(sender.bytes, data):
                    self._router.send_multipart([sender, answer])
            if self._wake_read in ready:
                os.read(self._wake_read, 4096)
                for reply in self._handler.finished():
                    self._router.send_multipart(reply)
            if time.monotonic() - beat_s > _HEARTBEAT_S:
                beat_s = time.monotonic()
                beat = wire.reply(locations=len(self.live_state.locations))
                self._publisher.send_multipart([b"heartbeat", beat])


def _lock(resources: ExitStack, campaign: Campaign) -> None:
    lock = resources.enter_context(campaign.daemon_lock.open("a+b", buffering=0))
    # Others take the lock for an instant, to see whether a daemon is running.
    for _ in range(20):
        if files.try_lock(lock):
            with suppress(OSError):
                lock.truncate(0)
                lock.write(str(os.getpid()).encode())
            return
        time.sleep(0.05)
    raise SounderError(f"a daemon already serves {campaign.folder}; use that one, or stop it first")
