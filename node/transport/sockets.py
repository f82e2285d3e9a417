"""Publishers and subscribers that keep clear of ZeroMQ's traps. docs/messages.md lists them."""

import os
import socket as plain
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from struct import unpack
from typing import NamedTuple, Self

import zmq

from ...gains_store.errors import InputError
from .endpoints import Endpoint, claim, needs_ipv6, parse_endpoint
from .security import Security, Socket, secure, start_doorman

# libzmq drops the connection over a larger frame, and with it the messages behind that frame. So
# this is far above the limit on a message, and only a last guard on memory.
MAX_FRAME_BYTES = 32 * 2**20
_QUEUE = 10_000  # messages held for each peer
_LOSSLESS_QUEUE = 1000  # may be shorter, since its sender waits when it is full
_MAX_SUBSCRIPTION_BYTES = 4096  # a subscriber sends a publisher nothing but its topics
_MAX_SOCKETS = 16  # of a context, which serves one channel, its monitor and its doorman
_DRAIN_SECONDS = 30  # for which a publisher that has finished waits for its readers, by default
# A peer is probed after this much silence, and then at this interval.
_KEEPALIVE_IDLE_SECONDS = 2
_KEEPALIVE_INTERVAL_SECONDS = 1
# libzmq has given up on a connection if it has not tried again this long after it dropped. One that
# never shook hands, as with a wrong key, would fail again, so it is tried less often.
_MEND_SECONDS = 0.05
_MEND_REFUSED_SECONDS = 1
_SUBSCRIBE = b"\x01"  # comes before the topic in a subscription
_MORE = int(zmq.SNDMORE)


class _Event(NamedTuple):
    """What libzmq's monitor tells of a connection."""

    kind: int
    value: int  # when a connection is made or ends, its file descriptor
    label: str  # its address, as it was given or as it was resolved


class _Drop(NamedTuple):
    """A connection that has ended, and that libzmq has not yet tried again."""

    when: float
    was_live: bool  # its handshake had succeeded


class _Channel:
    """A socket with a context of its own, so that closing it waits for nothing else."""

    def __init__(self, kind: int, security: Security | None, events: int) -> None:
        self._security = security or Security()
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, _MAX_SOCKETS)
        self._context.setsockopt(zmq.LINGER, 0)
        self._closing = ExitStack()
        self._closing.callback(self._context.destroy)
        with self._closed_on_error():
            stop_doorman = start_doorman(self._context, self._security)
        self._closing.callback(stop_doorman)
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

    def _events(self) -> Iterator[_Event]:
        """The connection events since the last call."""
        while self._monitor.poll(0):
            head, address = self._monitor.recv_multipart()
            kind, value = unpack("=HI", head)
            yield _Event(kind, value, os.fsdecode(address))


class Publisher(_Channel):
    """Binds by default. A subscriber that stalls loses messages, unless this is `lossless`."""

    def __init__(
        self, endpoint: str, security: Security | None = None, lossless: bool = False
    ) -> None:
        parsed = parse_endpoint(endpoint, bind=True)
        events = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED
        super().__init__(zmq.XPUB, security, events)
        self._connections: set[int] = set()  # their file descriptors
        self._send = partial(zmq.backend.Socket.send, self._socket)  # past a slow Python wrapper
        self._socket.set(zmq.XPUB_VERBOSE, 1)  # or a second subscriber would give no event
        self._socket.set(zmq.XPUB_NODROP, lossless)
        self._socket.set(zmq.SNDHWM, _LOSSLESS_QUEUE if lossless else _QUEUE)
        self._socket.set(zmq.MAXMSGSIZE, _MAX_SUBSCRIPTION_BYTES)
        with self._closed_on_error():
            self.address = self._attach(parsed)

    def send(self, topic: bytes, payload: bytes) -> None:
        self._send(topic, _MORE)
        self._send(payload)

    def joined(self, topic: bytes, timeout: float | None = 0) -> int:
        """How many subscriptions to `topic` have come since the last call.

        Waits up to `timeout` seconds for any subscription at all.
        """
        milliseconds = None if timeout is None else max(0, round(timeout * 1000))
        count = 0
        for _ in range(_QUEUE):  # bounded, so that a flood of subscriptions cannot hold the caller
            if not self._socket.poll(milliseconds):
                break
            if _subscribes_to(self._socket.recv(), topic):
                count += 1
            milliseconds = 0
        self._track_connections()
        return count

    def wait_for(self, topic: bytes, count: int = 1, timeout: float | None = None) -> bool:
        """Wait for subscribers. What is sent before they have joined is lost to them."""
        end = None if timeout is None else time.monotonic() + timeout
        joined = 0
        while joined < count:
            left = None if end is None else end - time.monotonic()
            joined += self.joined(topic, left)
            if left is not None and left <= 0:
                break
        return joined >= count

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
            for descriptor in self._connections:
                with suppress(OSError):
                    copy = plain.socket(fileno=os.dup(descriptor))
                    copies.append(held.enter_context(copy))
            self._stop_monitor()
            self._socket.close(linger=round(patience * 1000))
            self.close()
            for copy in copies:
                _await_hang_up(copy, end)

    def _track_connections(self) -> None:
        for event in self._events():
            if event.kind == zmq.EVENT_DISCONNECTED:
                self._connections.discard(event.value)
            else:
                self._connections.add(event.value)


def _subscribes_to(message: bytes, topic: bytes) -> bool:
    """Whether a message from a subscriber asks for this topic, which any prefix of it does."""
    return message.startswith(_SUBSCRIBE) and topic.startswith(message.removeprefix(_SUBSCRIBE))


def _await_hang_up(connection: plain.socket, end: float) -> None:
    """Tell the peer that nothing more comes, and read until it closes, or the time is `end`."""
    with suppress(OSError):
        connection.shutdown(plain.SHUT_WR)
        connection.settimeout(max(end - time.monotonic(), 0.001))  # it must stay above 0
        while connection.recv(_MAX_SUBSCRIPTION_BYTES) and time.monotonic() < end:
            pass


class Subscriber(_Channel):
    """Connects by default, to any number of publishers. Topics match by prefix."""

    def __init__(
        self, endpoints: Iterable[str], topics: Iterable[bytes], security: Security | None = None
    ) -> None:
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
        super().__init__(zmq.SUB, security, events)
        self.addresses: list[str] = []
        self._connecting: set[str] = set()  # the addresses that this side does not bind
        self._resolved: dict[str, str] = {}  # from what events call a connection, to its address
        self._live: set[str] = set()  # the addresses whose handshake has succeeded
        self._dropped: dict[str, _Drop] = {}
        self._timeout = -1  # the socket's own, in milliseconds, so that it is set only on a change
        self._socket.set(zmq.MAXMSGSIZE, MAX_FRAME_BYTES)
        # A peer that loses power sends no goodbye. HEARTBEAT_IVL would notice, but can abort.
        self._socket.set(zmq.TCP_KEEPALIVE, 1)
        self._socket.set(zmq.TCP_KEEPALIVE_IDLE, _KEEPALIVE_IDLE_SECONDS)
        self._socket.set(zmq.TCP_KEEPALIVE_INTVL, _KEEPALIVE_INTERVAL_SECONDS)
        self._topics: list[bytes] = []
        self.listen_to(topics)
        with self._closed_on_error():
            for endpoint in endpoints:
                self.connect(endpoint)

    def listen_to(self, topics: Iterable[bytes]) -> None:
        """To these and no others. Those that it has already are not interrupted."""
        wanted = list(topics)
        for topic in wanted:
            if topic not in self._topics:
                self._socket.set(zmq.SUBSCRIBE, topic)
        for topic in self._topics:
            if topic not in wanted:
                self._socket.set(zmq.UNSUBSCRIBE, topic)
        self._topics = wanted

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
            frame = self._socket.recv(copy=False)
        except zmq.Again:
            return None
        frames = [frame.bytes]
        while frame.more:  # quicker than recv_multipart, which asks the socket each time
            frame = self._socket.recv(copy=False)
            frames.append(frame.bytes)
        return frames

    def wait_connected(self) -> None:
        while not self._live:
            self._monitor.poll(timeout=round(_MEND_SECONDS * 1000))
            self._socket.poll(0)  # lets libzmq send the subscriptions to a new peer
            self.mend()

    def mend(self) -> int:
        """Reconnect where libzmq has given up. Returns how many oversize frames caused that.

        After an ordinary disconnection libzmq retries at once. After a protocol error it never
        does, and the silence is the only sign.
        """
        now = time.monotonic()
        for event in self._events():
            self._track_connection(event, now)
        severed = 0
        for address, drop in list(self._dropped.items()):
            patience = _MEND_SECONDS if drop.was_live else _MEND_REFUSED_SECONDS
            is_given_up = now - drop.when > patience
            # To disconnect discards what is queued, so that is read first.
            if is_given_up and not self._socket.poll(0):
                self._reconnect(address)
                if drop.was_live:
                    severed += 1
        return severed

    def _track_connection(self, event: _Event, now: float) -> None:
        address = self._address(event)
        if event.kind == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._live.add(address)
        elif event.kind == zmq.EVENT_CONNECT_RETRIED:
            self._dropped.pop(address, None)
        elif address in self._connecting:
            self._dropped[address] = _Drop(now, was_live=address in self._live)
            self._live.discard(address)

    def _reconnect(self, address: str) -> None:
        del self._dropped[address]
        with suppress(zmq.ZMQError):
            self._socket.disconnect(address)
        self._attach(Endpoint(address, bind=False))

    def _address(self, event: _Event) -> str:
        """The address as it was given. After each drop, events call it by what it resolved to."""
        label = event.label
        if event.kind == zmq.EVENT_DISCONNECTED:
            return self._resolved.pop(label, label)
        is_known = label in self._connecting or label in self._resolved
        if event.kind == zmq.EVENT_CONNECT_RETRIED and not is_known:
            self._learn_label(label)
        return self._resolved.get(label, label)

    def _learn_label(self, label: str) -> None:
        """A retry under a new label is that of a dropped connection with the same port."""
        port = label[label.rfind(":") :]
        for address in self._dropped:
            if address.endswith(port):
                self._resolved[label] = address
                return
