"""The node: one loop that owns the sockets and the clock, and feeds the stream core."""

import ctypes
import gc
import select
import signal
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import msgpack

from ...gains_store.model import Model
from ...gains_store.table import Table
from ...gains_store.table.file import checksum
from ...gains_store.version import VERSION
from ..estimator.backend import KERNEL
from ..stream import MESSAGE_COUNTERS, Stream, wire
from ..stream.codec import Codec
from ..stream.health import Health, explained
from ..transport.sockets import Publisher, Subscriber
from .systemd import Supervisor

if TYPE_CHECKING:
    from .recorder import Recorder

_SECOND = 10**9
_CHORE_MILLISECONDS = 20  # between looks at new subscribers, lost connections and signals
_GRACE = 20 * 10**6  # how long queued messages may put off a deadline
_STEP_COUNTERS = (
    *("lost", "gap", "jump", "reset", "midstream", "rewound", "mode_held", "input_held"),
    *("free_run", "missing", "rejected", "impossible", "outage", "diffuse", "reacquired"),
    *("joined", "crowded", "sd_ignored", "inferred"),
)


class Server:
    def __init__(
        self,
        table: Table | Model,
        stream: Stream,
        subscriber: Subscriber,
        publisher: Publisher,
        recorder: "Recorder | None" = None,
        with_cov: bool = False,
    ) -> None:
        self._stream, self._subscriber, self._publisher = stream, subscriber, publisher
        model = stream.model
        self._recorder, self._codec = recorder, Codec(model, with_cov)
        self._identity = {
            "version": VERSION,
            "kernel": KERNEL,
            "model": model.name,
            **{key: getattr(model, key) for key in ("states", "modes", "outputs", "inputs")},
            "sensor_outputs": {sensor.name: sensor.outputs for sensor in model.sensors},
            "checksum": checksum(table),
        }
        self._stale_after = max(0.5, 3 * model.dt) if model.dt else 1.0
        self._health, self._supervisor = Health(stream.flow), Supervisor()
        self._pack = msgpack.Packer().pack
        self._started = time.monotonic_ns()
        self._next_status = self._next_complaint = self._unlogged = 0
        self._said: dict[str, int] = {}  # when an alarm may be logged again
        self._stopping = False

    def serve(self) -> None:
        """Run until SIGINT or SIGTERM."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._stop)
        sources = ", ".join(self._subscriber.addresses)
        log(f"ready: reading {sources}, publishing on {self._publisher.address}")
        self._supervisor.notify("READY=1")
        _settle_memory()
        stream, receive, clock = self._stream, self._subscriber.receive, time.monotonic_ns
        next_chores, decode = 0, self._codec.decode
        while not self._stopping:
            now, wait = clock(), _CHORE_MILLISECONDS
            if now >= next_chores:
                self._do_chores(now)
                next_chores = now + _CHORE_MILLISECONDS * 10**6
            if (deadline := stream.deadline) is not None:
                wait = max(0, min(wait, -((now - deadline) // 10**6)))
            # Whatever is queued is read before a deadline counts: it may be what was waited for.
            frames = receive(wait)
            now = clock()
            if frames is not None:
                self._handle(frames, decode(frames), now)
            if deadline is not None and now >= deadline + (0 if frames is None else _GRACE):
                self._time_out(now)
        self._supervisor.notify("STOPPING=1")
        self._time_out(None)
        self._send_status(clock())

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _handle(self, frames: list[bytes], message: wire.Message, now: int) -> None:
        if self._recorder is not None:
            self._recorder.add_input(frames, message, now)
        self._publish(self._stream.receive(message, now), now)
        if type(message) is wire.Malformed:
            self._complain(message.reason, now)

    def _time_out(self, now: int | None) -> None:
        """Let the stream act on the time, or with None on there being no more of it."""
        results = self._stream.flush() if now is None else self._stream.tick(now)
        if self._recorder is not None:
            self._recorder.add_timeout(now or time.monotonic_ns(), final=now is None)
        self._publish(results, now or time.monotonic_ns())

    def _publish(self, results: list[wire.Result], since: int) -> None:
        for result in results:
            payload = self._codec.encode(result)
            self._publisher.send(b"est", payload)
            now = time.monotonic_ns()
            self._health.observe(result, now - since, now)
            if self._recorder is not None:
                self._recorder.add(b"est", payload, now)

    def _complain(self, reason: str, now: int) -> None:
        if now < self._next_complaint:
            self._unlogged += 1
            return
        others = f" (and {self._unlogged} others since the last report)" if self._unlogged else ""
        log(f"skipped a bad message: {reason}{others}")
        self._next_complaint, self._unlogged = now + _SECOND, 0

    def _do_chores(self, now: int) -> None:
        for _ in range(self._subscriber.mend()):
            self._handle([], wire.Malformed("a frame too large to read broke the connection"), now)
        if self._recorder is not None and (problem := self._recorder.pump()):
            log(f"the recording has stopped: {problem}")
        if self._publisher.joined(b"status") or now >= self._next_status:
            self._send_status(now)
        self._supervisor.beat()

    def _send_status(self, now: int) -> None:
        if now >= self._next_status:
            self._next_status = now + _SECOND
        counters, heard = self._stream.counters, self._stream.flow.last_heard
        age = None if heard is None else (now - heard) / _SECOND
        status: dict[str, Any] = {
            **self._identity,
            **self._health.fields(now),
            "uptime": (now - self._started) / _SECOND,
            "input_age": age,
            "stale": age is None or age > self._stale_after,
            "received": sum(counters[name] for name in MESSAGE_COUNTERS),
            "counters": {name: counters[name] for name in (*MESSAGE_COUNTERS, *_STEP_COUNTERS)},
            "recording": "off" if self._recorder is None else self._recorder.state,
        }
        self._publisher.send(b"status", self._pack(status))
        for alarm in status["alarms"]:
            if self._said.get(alarm, now) <= now:
                log(explained(alarm))
                self._said[alarm] = now + 60 * _SECOND


def _settle_memory() -> None:
    gc.freeze()  # or each full collection would stop the loop to scan all that was imported
    with suppress(OSError, AttributeError):  # only glibc has it, and keeps what loading has freed
        ctypes.CDLL(None).malloc_trim(0)


def log(text: str) -> None:
    """Write to standard error, unless whoever reads it has stalled or gone."""
    with suppress(OSError, ValueError):
        if select.select([], [sys.stderr], [], 0)[1]:
            print(f"jumpfilter node: {text}", file=sys.stderr, flush=True)
