"""Where a daemon may listen, how it is found, and the keys that let it leave loopback."""

import ipaddress
import json
import os
import re
from dataclasses import asdict, dataclass
from pathlib import Path

import zmq
import zmq.auth

from sdr_app.errors import SounderError
from sdr_app.storage import files
from sdr_app.storage.campaign.folder import Campaign

ANY_LOOPBACK_PORT = "tcp://127.0.0.1:*"


def checked_address(address: str, keys: Path | None) -> str:
    """The address in ZMQ's form. Beyond this machine it is refused without keys."""
    if address.startswith(("ipc://", "inproc://")):
        return address
    match = re.fullmatch(r"(?:tcp://)?([\w.*-]+|\[[\w:]+\]):(\d{1,5}|\*)", address)
    if not match:
        raise SounderError(f"'{address}' is not an address; write it like tcp://127.0.0.1:5590")
    host = "127.0.0.1" if match[1] == "localhost" else match[1]
    try:
        local = ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        local = False
    if not local and keys is None:
        raise SounderError(
            f"{address} is not on loopback, so it needs CURVE keys; make them with "
            "`sounder keys FOLDER`, copy the folder to both hosts, and add --keys FOLDER"
        )
    return f"tcp://{host}:{match[2]}"


def make_keys(folder: Path) -> None:
    """A key pair for the daemon and one for its clients, readable only by their owner."""
    if any(folder.glob("*.key*")):
        raise SounderError(f"{folder} holds keys already; use them, or choose another folder")
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    before = os.umask(0o077)
    try:
        for name in ("daemon", "client"):
            zmq.auth.create_certificates(str(folder), name)
    finally:
        os.umask(before)


def load_key(folder: Path, name: str) -> tuple[bytes, bytes | None]:
    """The public key in `folder / name`, and the secret one if that file has it."""
    try:
        return zmq.auth.load_certificate(str(folder / name))
    except (OSError, ValueError):
        raise SounderError(f"{folder / name} is missing or damaged; see `sounder keys`") from None


def client_socket(kind: int, address: str, keys: Path | None) -> zmq.Socket:
    """A socket of this kind connected to a daemon."""
    address = checked_address(address, keys)
    pair = keys and (load_key(keys, "client.key_secret"), load_key(keys, "daemon.key")[0])
    socket: zmq.Socket = zmq.Context.instance().socket(kind)
    socket.linger, socket.ipv6 = 0, "[" in address
    if pair:
        (socket.curve_publickey, socket.curve_secretkey), socket.curve_serverkey = pair
    try:
        socket.connect(address)
    except zmq.ZMQError as error:
        socket.close()
        raise SounderError(f"cannot connect to {address} ({error}); check the address") from None
    return socket


@dataclass(frozen=True)
class DaemonEndpoints:
    """What a campaign's daemon writes down so that others can find it.

    Attributes:
        private: it was started by a command, and ends with that command.
    """

    pid: int
    listen: str
    publish: str
    page: str | None
    keys: str | None
    private: bool
    format_version: int = 1

    def write(self, campaign: Campaign) -> None:
        files.write_text(campaign.endpoints_file, json.dumps(asdict(self), indent=1))

    @property
    def keys_path(self) -> Path | None:
        return Path(self.keys) if self.keys else None


def last_daemon(campaign: Campaign) -> DaemonEndpoints | None:
    """The endpoints of the campaign's latest daemon, which may have stopped."""
    try:
        return DaemonEndpoints(**json.loads(campaign.endpoints_file.read_text()))
    except (OSError, ValueError, TypeError):
        return None


def running_daemon(campaign: Campaign) -> DaemonEndpoints | None:
    """The endpoints of the daemon that serves this campaign now, if one does and is ready."""
    endpoints = last_daemon(campaign)
    try:
        with campaign.daemon_lock.open("rb") as lock:
            held = not files.try_lock(lock, shared=True)
            return (
                endpoints
                if endpoints and held and lock.read() == str(endpoints.pid).encode()
                else None
            )
    except FileNotFoundError:
        return None
