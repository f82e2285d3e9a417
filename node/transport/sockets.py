"""Publishers and subscribers that keep clear of ZeroMQ's traps. docs/messages.md lists them."""

import os
import socket as plain
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from struct import unpack
from typing import Self

import zmq

from ...gains_store.errors import InputError
from .endpoints import Endpoint, claim, needs_ipv6, parse_endpoint
from .security import Security, Socket, secure, start_doorman

# libzmq drops the connection over a larger frame, and with it the messages behind that frame. So
# this is far above the limit on a message, and only a last guard on memory.
MAX_FRAME_BYTES = 32 * 2**20
_QUEUE = 10_000  # messages held for each peer
_DRAIN_SECONDS = 30
_MORE = int(zmq.SNDMORE)


class _Channel:
    """A socket with a context of its own, so that closing it waits for nothing else."""

    def __init__(self, kind: int, security: Security | None, events: int) -> None:
        self._security = security or Security()
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 16)
        self._context.setsockopt(zmq.LINGER, 0)
        self._closing = ExitStack()
        self._closing.callback(self._context.destroy)
        with self._closed_on_error():
            self._closing.callback(start_doorman(self._context, self._security))
        self._socket = self._context.socket(kind)
        self._socket.monitor("inproc://events", events)
        self._monitor = self._context.socket(zmq.PAIR)
        self._monitor.set(zmq.RCVHWM, 0)  # libzmq would block on an event that it cannot deliver
        self._monitor.connect("inproc://events")
        self._closing.callback(self._stop_monitor)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._closing.close()

    @contextmanager
    def _closed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise

    def _stop_monitor(self) -> None:
        if not self._socket.closed:
            self._socket.monitor(None, 0)

    def _attach(self, endpoint: Endpoint) -> str:
        """Bind or connect. Returns the address, with the port that a * stood for."""
        try:
            secure(self._socket, endpoint, self._security)
            self._socket.set(zmq.IPV6, needs_ipv6(endpoint))
            if endpoint.bind:
                with claim(endpoint.address):
                    self._socket.bind(endpoint.address)
            else:
                self._socket.connect(endpoint.address)
        except (zmq.ZMQError, OSError) as error:
            verb = "bind" if endpoint.bind else "connect to"
            reason = zmq.strerror(error.errno or 0)
            raise InputError(f"cannot {verb} {endpoint.address}: {reason}") from None
        return self._socket.get_string(zmq.LAST_ENDPOINT) if endpoint.bind else endpoint.address

    def _events(self) -> Iterator[tuple[int, int, str]]:
        """The connection events since the last call: their kind, value and address."""
        while self._monitor.poll(0):
            head, address = self._monitor.recv_multipart()
            kind, value = unpack("=HI", head)
            yield kind, value, os.fsdecode(address)


class Publisher(_Channel):
    """Binds by default. A subscriber that stalls loses messages, unless this is `lossless`."""

    def __init__(
        self, endpoint: str, security: Security | None = None, lossless: bool = False
    ) -> None:
        parsed = parse_endpoint(endpoint, bind=True)
        events = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED
        super().__init__(zmq.XPUB, security, events)
        self._connections: set[int] = set()
        self._send = partial(zmq.backend.Socket.send, self._socket)  # past a slow Python wrapper
        self._socket.set(zmq.XPUB_VERBOSE, 1)  # or a second subscriber would give no event
        self._socket.set(zmq.XPUB_NODROP, lossless)
        self._socket.set(zmq.SNDHWM, 1000 if lossless else _QUEUE)
        self._socket.set(zmq.MAXMSGSIZE, 4096)
        with self._closed_on_error():
            self.address = self._attach(parsed)

    def send(self, topic: bytes, payload: bytes) -> None:
        self._send(topic, _MORE)
        self._send(payload)

    def joined(self, topic: bytes, timeout: float | None = 0) -> int:
        """How many subscriptions to `topic` have come since the last call.

        Waits up to `timeout` seconds for any subscription at all.
        """
        count = 0
        if self._socket.poll(None if timeout is None else max(0, round(timeout * 1000))):
            for _ in range(_QUEUE):
                event = self._socket.recv()
                count += event[:1] == b"\x01" and topic.startswith(event[1:])
                if not self._socket.poll(0):
                    break
        self._track_connections()
        return count

    def wait_for(self, topic: bytes, count: int = 1, timeout: float | None = None) -> bool:
        """Wait for subscribers. What is sent before they have joined is lost to them."""
        end = time.monotonic() + (timeout or 0)
        while count > 0:
            left = None if timeout is None else end - time.monotonic()
            count -= self.joined(topic, left)
            if left is not None and left <= 0:
                break
        return count <= 0

    def finish(self, patience: float = _DRAIN_SECONDS) -> None:
        """Close once the subscribers have read everything, or after `patience` seconds.

        LINGER only waits until the data is in the kernel, and over ipc a reader that lags loses
        that part when the connection closes. So each connection is held open for reading, until
        the subscriber has seen its end and hung up.
        """
        end = time.monotonic() + patience
        self._track_connections()
        with ExitStack() as held:
            copies = []
            for connection in self._connections:
                with suppress(OSError):
                    copies.append(held.enter_context(plain.socket(fileno=os.dup(connection))))
            self._stop_monitor()
            self._socket.close(linger=round(patience * 1000))
            self.close()
            for copy in copies:
                with suppress(OSError):
                    copy.shutdown(plain.SHUT_WR)
                    copy.settimeout(max(end - time.monotonic(), 0.001))
                    while copy.recv(4096) and time.monotonic() < end:
                        pass

    def _track_connections(self) -> None:
        for kind, descriptor, _ in self._events():
            if kind == zmq.EVENT_DISCONNECTED:
                self._connections.discard(descriptor)
            else:
                self._connections.add(descriptor)


class Subscriber(_Channel):
    """Connects by default, to any number of publishers. Topics match by prefix."""

    def __init__(
        self, endpoints: Iterable[str], topics: Iterable[bytes], security: Security | None = None
    ) -> None:
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
        super().__init__(zmq.SUB, security, events)
        self.addresses: list[str] = []
        self._connecting: set[str] = set()
        self._resolved: dict[str, str] = {}  # from what events call a connection, to its name
        self._live: set[str] = set()
        self._dropped: dict[str, tuple[float, bool]] = {}  # when, and whether it had been live
        self._timeout = -1
        self._socket.set(zmq.MAXMSGSIZE, MAX_FRAME_BYTES)
        # A peer that loses power sends no goodbye. HEARTBEAT_IVL would notice, but can abort.
        self._socket.set(zmq.TCP_KEEPALIVE, 1)
        self._socket.set(zmq.TCP_KEEPALIVE_IDLE, 2)
        self._socket.set(zmq.TCP_KEEPALIVE_INTVL, 1)
        for topic in topics:
            self._socket.set(zmq.SUBSCRIBE, topic)
        with self._closed_on_error():
            for endpoint in endpoints:
                self.connect(endpoint)

    def connect(self, endpoint: str) -> None:
        parsed = parse_endpoint(endpoint, bind=False)
        self.addresses.append(self._attach(parsed))
        if not parsed.bind:
            self._connecting.add(parsed.address)

    def receive(self, milliseconds: int) -> list[bytes] | None:
        """The frames of the next message, or None if none comes in time."""
        if milliseconds != self._timeout:
            self._timeout = milliseconds
            self._socket.set(zmq.RCVTIMEO, milliseconds)
        try:
            frame = self._socket.recv(0, False)
        except zmq.Again:
            return None
        frames = [frame.bytes]
        while frame.more:  # quicker than recv_multipart, which asks the socket each time
            frame = self._socket.recv(0, False)
            frames.append(frame.bytes)
        return frames

    def wait_connected(self) -> None:
        while not self._live:
            self._monitor.poll(50)
            self._socket.poll(0)  # lets libzmq send the subscriptions to a new peer
            self.mend()

    def mend(self) -> int:
        """Reconnect where libzmq has given up. Returns how many oversize frames caused that.

        After an ordinary disconnection libzmq retries at once. After a protocol error it never
        does, and the silence is the only sign.
        """
        now, severed = time.monotonic(), 0
        for kind, _, label in self._events():
            address = self._address(kind, label)
            if kind == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._live.add(address)
            elif kind == zmq.EVENT_CONNECT_RETRIED:
                self._dropped.pop(address, None)
            elif address in self._connecting:
                self._dropped[address] = (now, address in self._live)
                self._live.discard(address)
        for address, (when, was_live) in list(self._dropped.items()):
            # To disconnect discards what is queued, so that is read first.
            if now - when > (0.05 if was_live else 1) and not self._socket.poll(0):
                del self._dropped[address]
                with suppress(zmq.ZMQError):
                    self._socket.disconnect(address)
                self._attach(Endpoint(address, bind=False))
                severed += was_live
        return severed

    def _address(self, kind: int, label: str) -> str:
        """The address as it was given. After each drop, events call it by what it resolved to."""
        if kind == zmq.EVENT_DISCONNECTED:
            return self._resolved.pop(label, label)
        if kind == zmq.EVENT_CONNECT_RETRIED and label not in {*self._connecting, *self._resolved}:
            port = label[label.rfind(":") :]
            if dropped := [address for address in self._dropped if address.endswith(port)]:
                self._resolved[label] = dropped[0]
        return self._resolved.get(label, label)
