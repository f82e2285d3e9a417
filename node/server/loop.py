"""The node: one loop that owns the sockets and the clock, and feeds the stream core."""

import ctypes
import gc
import select
import signal
import sys
import time
from contextlib import suppress
from math import ceil
from typing import TYPE_CHECKING, Any

import msgpack

from ...gains_store.model import Model
from ...gains_store.table import Table
from ...gains_store.table.file import checksum
from ...gains_store.version import VERSION
from ..estimator.backend import KERNEL
from ..stream import COUNTERS, MESSAGE_COUNTERS, Stream, wire
from ..stream.health import Health, explained
from ..transport.sockets import Publisher, Subscriber
from .systemd import Supervisor

if TYPE_CHECKING:
    from .recorder import Recorder

# Times are in nanoseconds of the steady clock, unless their names say otherwise.
_MILLISECOND = 10**6
_SECOND = 10**9
_CHORE_MILLISECONDS = 20  # between looks at new subscribers, lost connections and signals
_GRACE = 20 * _MILLISECOND  # how long queued messages may put off a deadline
_STATUS_INTERVAL = _SECOND
# A fault that lasts must not flood the log.
_COMPLAINT_INTERVAL = _SECOND
_ALARM_INTERVAL = 60 * _SECOND
# The input is stale once no new step has come for both this many steps and this long.
_STALE_STEPS = 3
_STALE_SECONDS = 0.5
_STALE_SECONDS_WITHOUT_DT = 1.0


class Server:
    """Reads messages, gives them and the time to the stream, and publishes what comes out.

    Every call to the stream is recorded with the time that it was given, so replay can repeat it.
    The loop waits only for the next message: never for a reader, the disk or the log.
    """

    def __init__(
        self,
        table: Table | Model,
        stream: Stream,
        subscriber: Subscriber,
        publisher: Publisher,
        recorder: "Recorder | None" = None,
        with_cov: bool = False,
    ) -> None:
        self._stream = stream
        self._subscriber = subscriber
        self._publisher = publisher
        self._recorder = recorder
        self._with_cov = with_cov
        self._identity = _identity(table, stream.model)
        self._health = Health(stream.flow)
        self._supervisor = Supervisor()
        self._complaints = _Complaints()
        self._pack = msgpack.Packer().pack
        self._started = time.monotonic_ns()
        self._next_chores = 0
        self._next_status = 0
        self._stopping = False

    def serve(self) -> None:
        """Run until SIGINT or SIGTERM."""
        signal.signal(signal.SIGINT, self._stop)
        signal.signal(signal.SIGTERM, self._stop)
        sources = ", ".join(self._subscriber.addresses)
        log(f"ready: reading {sources}, publishing on {self._publisher.address}")
        self._supervisor.notify("READY=1")
        _settle_memory()
        while not self._stopping:
            self._take_turn()
        self._supervisor.notify("STOPPING=1")
        self._flush()
        self._send_status(time.monotonic_ns())

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _take_turn(self) -> None:
        """Do the chores if they are due, wait for one message, and act on a deadline."""
        now = time.monotonic_ns()
        if now >= self._next_chores:
            self._do_chores(now)
        deadline = self._stream.deadline
        frames = self._subscriber.receive(_milliseconds_to_wait(deadline, now))
        now = time.monotonic_ns()
        if frames is not None:
            self._handle(frames, wire.decode(self._stream.model, frames), now)
        if deadline is not None:
            # Whatever is queued is read before a deadline counts: it may be what was waited for.
            grace = 0 if frames is None else _GRACE
            if now >= deadline + grace:
                self._tick(now)

    def _handle(self, frames: list[bytes], message: wire.Message, now: int) -> None:
        if self._recorder is not None:
            self._recorder.add_input(frames, message, now)
        self._publish(self._stream.receive(message, now), now)
        if type(message) is wire.Malformed:
            self._complaints.about_message(message.reason, now)

    def _tick(self, now: int) -> None:
        """Let the stream act on the time."""
        results = self._stream.tick(now)
        if self._recorder is not None:
            self._recorder.add_timeout(now, final=False)
        self._publish(results, now)

    def _flush(self) -> None:
        """Publish all that still waits, since nothing more will come."""
        results = self._stream.flush()
        now = time.monotonic_ns()
        if self._recorder is not None:
            self._recorder.add_timeout(now, final=True)
        self._publish(results, now)

    def _publish(self, results: list[wire.Result], released: int) -> None:
        """`released` is the time of the event that gave these results."""
        for result in results:
            payload = self._pack(wire.estimate_fields(result, self._with_cov))
            self._publisher.send(b"est", payload)
            sent = time.monotonic_ns()
            self._health.observe(result, sent - released, sent)
            if self._recorder is not None:
                self._recorder.add(b"est", payload, sent)

    def _do_chores(self, now: int) -> None:
        self._next_chores = now + _CHORE_MILLISECONDS * _MILLISECOND
        oversize_frames = self._subscriber.mend()
        for _ in range(oversize_frames):
            self._handle([], wire.Malformed("a frame too large to read broke the connection"), now)
        if self._recorder is not None:
            problem = self._recorder.pump()
            if problem:
                log(f"the recording has stopped: {problem}")
        has_new_reader = self._publisher.joined(b"status") > 0
        is_status_due = now >= self._next_status
        if is_status_due:
            self._next_status = now + _STATUS_INTERVAL
        if is_status_due or has_new_reader:
            self._send_status(now)
        self._supervisor.beat()

    def _send_status(self, now: int) -> None:
        status = self._status(now)
        self._publisher.send(b"status", self._pack(status))
        for alarm in status["alarms"]:
            self._complaints.about_alarm(alarm, now)

    def _status(self, now: int) -> dict[str, Any]:
        """The map of a `status` message."""
        counters = self._stream.counters
        heard = self._stream.flow.last_heard
        input_age = None if heard is None else (now - heard) / _SECOND
        return {
            **self._identity,
            **self._health.fields(now),
            "uptime": (now - self._started) / _SECOND,
            "input_age": input_age,
            "stale": input_age is None or input_age > _stale_seconds(self._stream.model),
            "received": sum(counters[name] for name in MESSAGE_COUNTERS),
            "counters": {name: counters[name] for name in COUNTERS},
            "recording": "off" if self._recorder is None else self._recorder.state,
        }


class _Complaints:
    """Logs bad messages and alarms, but each only once in its interval."""

    def __init__(self) -> None:
        self._next_complaint = 0
        self._unlogged = 0  # bad messages since the last complaint
        self._next_alarm: dict[str, int] = {}  # when each may be logged again

    def about_message(self, reason: str, now: int) -> None:
        if now < self._next_complaint:
            self._unlogged += 1
            return
        others = f" (and {self._unlogged} others since the last report)" if self._unlogged else ""
        log(f"skipped a bad message: {reason}{others}")
        self._next_complaint = now + _COMPLAINT_INTERVAL
        self._unlogged = 0

    def about_alarm(self, alarm: str, now: int) -> None:
        if now >= self._next_alarm.get(alarm, now):
            log(explained(alarm))
            self._next_alarm[alarm] = now + _ALARM_INTERVAL


def _identity(table: Table | Model, model: Model) -> dict[str, Any]:
    """The part of a `status` message that never changes."""
    return {
        "version": VERSION,
        "kernel": KERNEL,
        "model": model.name,
        "states": model.states,
        "modes": model.modes,
        "outputs": model.outputs,
        "inputs": model.inputs,
        "sensor_outputs": {sensor.name: sensor.outputs for sensor in model.sensors},
        "checksum": checksum(table),
        "stale_after": _stale_seconds(model),
    }


def _stale_seconds(model: Model) -> float:
    if not model.dt:
        return _STALE_SECONDS_WITHOUT_DT
    return max(_STALE_SECONDS, _STALE_STEPS * model.dt)


def _milliseconds_to_wait(deadline: int | None, now: int) -> int:
    """For a message: until the deadline, but no longer than from one round of chores to another."""
    if deadline is None:
        return _CHORE_MILLISECONDS
    # This rounds up, or the loop would spin through the last millisecond.
    left = ceil((deadline - now) / _MILLISECOND)
    return max(0, min(left, _CHORE_MILLISECONDS))


def _settle_memory() -> None:
    gc.freeze()  # or each full collection would stop the loop to scan all that was imported
    with suppress(OSError, AttributeError):  # only glibc has it, and keeps what loading has freed
        ctypes.CDLL(None).malloc_trim(0)


def log(text: str) -> None:
    """Write to standard error, unless whoever reads it has stalled or gone."""
    with suppress(OSError, ValueError):
        _, writable, _ = select.select([], [sys.stderr], [], 0)
        if writable:
            print(f"jumpfilter node: {text}", file=sys.stderr, flush=True)
