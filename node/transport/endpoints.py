"""ZeroMQ addresses: who binds, whether it stays on this machine, and who owns an ipc path."""

import fcntl
import os
import socket
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import ip_address
from typing import NamedTuple

from ...gains_store.errors import InputError, shown

DEFAULT_INPUT = "tcp://127.0.0.1:5555"  # what a node subscribes to
DEFAULT_OUTPUT = "tcp://127.0.0.1:5556"  # where a node publishes
_MAX_IPC_PATH = 107  # bytes; a Unix socket's address holds 108, with the null at its end


class Endpoint(NamedTuple):
    """An address, and whether this side binds it or connects to it."""

    address: str
    bind: bool

    @property
    def local(self) -> bool:
        """Whether only this machine can reach the address."""
        if self.address.startswith("ipc://"):
            return True
        try:
            return ip_address(self.host.strip("[]")).is_loopback
        except ValueError:
            return False

    @property
    def host(self) -> str:
        return self.address.removeprefix("tcp://").rpartition(":")[0]


def needs_ipv6(endpoint: Endpoint) -> bool:
    """A name does only if it has no IPv4 address, which libzmq would then never try."""
    if not endpoint.address.startswith("tcp://"):
        return False
    if endpoint.host.startswith("["):  # an IPv6 address in figures
        return True
    if endpoint.bind:
        return False
    try:
        resolved = socket.getaddrinfo(endpoint.host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):  # it may come up later, and libzmq keeps asking
        return False
    return all(family == socket.AF_INET6 for family, *_ in resolved)


def parse_endpoint(text: str, bind: bool) -> Endpoint:
    """Read an address. A leading @ (bind) or > (connect) overrides `bind`."""
    address = text
    if text.startswith(("@", ">")):
        bind = text.startswith("@")
        address = text[1:]
    address = _in_full(address)
    scheme, _, place = address.partition("://")
    if scheme == "ipc" and place:
        if len(os.fsencode(place)) > _MAX_IPC_PATH:
            raise InputError(f"{address}: an ipc path has at most {_MAX_IPC_PATH} bytes")
    elif not (scheme == "tcp" and _is_host_and_port(place)):
        raise InputError(
            f"{shown(text)} is not an endpoint; write a port such as 5555, tcp://HOST:PORT "
            "or ipc://PATH"
        )
    return Endpoint(address, bind)


def _in_full(address: str) -> str:
    """A bare port, as 5555 or :5555, and `localhost` both stand for the loopback address."""
    port = address.removeprefix(":")
    if port.isdecimal():
        return f"tcp://127.0.0.1:{port}"
    return address.replace("tcp://localhost:", "tcp://127.0.0.1:")


def _is_host_and_port(place: str) -> bool:
    """A port of * is any that is free."""
    host, _, port = place.rpartition(":")
    return bool(host) and (port == "*" or _is_port(port))


def _is_port(text: str) -> bool:
    return text.isdecimal() and len(text) <= 5 and int(text) < 2**16


@contextmanager
def claim(address: str) -> Iterator[None]:
    """Guard a bind. Left alone, libzmq deletes whatever stands at an ipc path."""
    path = address.removeprefix("ipc://")
    # An abstract socket (@) has no file, and for a * libzmq makes up a new path.
    names_a_file = address.startswith("ipc://") and not path.startswith(("@", "*"))
    if not names_a_file:
        yield
        return
    folder = os.open(os.path.dirname(path) or ".", os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)  # two nodes that start together take turns
        if os.path.lexists(path):
            if not stat.S_ISSOCK(os.lstat(path).st_mode):
                raise InputError(f"cannot bind {address}: a file that is no socket stands there")
            if _is_served(path):
                raise InputError(f"cannot bind {address}: it is in use by another process")
        yield
    finally:
        os.close(folder)


def _is_served(path: str) -> bool:
    """Only a refused connection shows that the socket was left by a process that died."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        try:
            probe.connect(path)
        except OSError as error:
            return not isinstance(error, ConnectionRefusedError)
    return True
