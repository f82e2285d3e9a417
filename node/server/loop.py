"""The node: one loop that owns the sockets and the clock, and feeds the stream core."""

import ctypes
import gc
import signal
import time
from contextlib import suppress
from math import ceil
from typing import TYPE_CHECKING, Any

import msgpack

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.version import VERSION
from ..estimator.backend import KERNEL
from ..stream import COUNTERS, MESSAGE_COUNTERS, Stream, wire
from ..stream.health import Health
from ..transport.sockets import Publisher, Subscriber
from .complaints import Complaints, log
from .reloader import Reloaded, Reloader
from .systemd import Supervisor

if TYPE_CHECKING:
    from .keeper import Keeper
    from .recorder import Recorder

# Times are in nanoseconds of the steady clock, unless their names say otherwise.
_MILLISECOND = 10**6
_SECOND = 10**9
_CHORE_MILLISECONDS = 20  # between looks at new subscribers, lost connections and signals
_GRACE = 20 * _MILLISECOND  # how long queued messages may put off a deadline
_STATUS_INTERVAL = _SECOND
_SAVE_INTERVAL = _SECOND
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
        stream: Stream,
        checksum: str,
        subscriber: Subscriber,
        publisher: Publisher,
        reloader: Reloader,
        recorder: "Recorder | None" = None,
        keeper: "Keeper | None" = None,
        with_cov: bool = False,
    ) -> None:
        self._stream = stream
        self._subscriber = subscriber
        self._publisher = publisher
        self._reloader = reloader
        self._recorder = recorder
        self._keeper = keeper
        self._with_cov = with_cov
        self._identity = _identity(stream.model, checksum)
        self._health = Health(stream.flow)
        # Each result that has gone out since the last chores, with its latency and its time.
        self._unobserved: list[tuple[wire.Result, int, int]] = []
        self._published_earlier = 0  # before the last reload, at which the health begins afresh
        self._supervisor = Supervisor()
        self._complaints = Complaints()
        self._pack = msgpack.Packer().pack
        self._started = time.monotonic_ns()
        self._next_chores = 0
        self._next_status = 0
        self._next_save = 0
        self._saved_messages = 0  # that had been received at the last save
        self._stopping = False

    def serve(self) -> None:
        """Run until SIGINT or SIGTERM."""
        signal.signal(signal.SIGINT, self._stop)
        signal.signal(signal.SIGTERM, self._stop)
        about_state = self._resume()
        sources = ", ".join(self._subscriber.addresses)
        log(f"ready: reading {sources}, publishing on {self._publisher.address}")
        if about_state:
            log(about_state)
        self._supervisor.notify("READY=1")
        _settle_memory()
        while not self._stopping:
            self._take_turn()
        self._supervisor.notify("STOPPING=1")
        self._flush()
        self._send_status(time.monotonic_ns())
        if self._keeper is not None:
            self._save(self._keeper, time.monotonic_ns())
            self._keeper.close()
            self._complaints.about_saving(self._keeper.problem)

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _take_turn(self) -> None:
        """Do the chores if they are due, wait for one message, and act on a deadline."""
        now = time.monotonic_ns()
        if now >= self._next_chores:
            self._do_chores(now)
        deadline = self._stream.deadline
        wait = _CHORE_MILLISECONDS if deadline is None else _milliseconds_to_wait(deadline, now)
        frames = self._subscriber.receive(wait)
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
            self._unobserved.append((result, sent - released, sent))
            if self._recorder is not None:
                self._recorder.add(b"est", payload, sent)

    def _observe(self) -> None:
        """This waits for the chores, since work right after a send holds up its delivery."""
        for result, latency, sent in self._unobserved:
            self._health.observe(result, latency, sent)
            self._complaints.about_undefined(result.undefined)
        self._unobserved.clear()

    def _do_chores(self, now: int) -> None:
        self._next_chores = now + _CHORE_MILLISECONDS * _MILLISECOND
        self._observe()
        oversize_frames = self._subscriber.mend()
        for _ in range(oversize_frames):
            self._handle([], wire.Malformed("a frame too large to read broke the connection"), now)
        if self._recorder is not None:
            problem = self._recorder.pump()
            if problem:
                log(f"the recording has stopped: {problem}")
        if self._keeper is not None and now >= self._next_save:
            self._complaints.about_saving(self._keeper.problem)
            self._save(self._keeper, now)
        self._look_for_reload()
        has_new_reader = self._publisher.joined(b"status") > 0
        is_status_due = now >= self._next_status
        if is_status_due:
            self._next_status = now + _STATUS_INTERVAL
        if is_status_due or has_new_reader:
            self._send_status(now)
        self._supervisor.beat()

    def _resume(self) -> str | None:
        """Go on from the state file, if there is one. Returns a line for the log."""
        if self._keeper is None:
            return None
        resumption, line = self._keeper.load(self._stream.model)
        if resumption is not None:
            now = time.monotonic_ns()
            self._stream.resume(resumption, now)
            if self._recorder is not None:
                self._recorder.add_resumption(resumption, now)
        return line

    def _save(self, keeper: "Keeper", now: int) -> None:
        """A file that is up to date is left alone, and so is one that no report has followed."""
        self._next_save = now + _SAVE_INTERVAL
        received = self._received()
        is_outdated = received != self._saved_messages or keeper.problem is not None
        if is_outdated and not self._stream.is_resuming:
            self._saved_messages = received
            keeper.save(self._stream.snapshot(time.monotonic_ns()))

    def _look_for_reload(self) -> None:
        try:
            reloaded = self._reloader.poll(self._stream.flow.runner)
            if reloaded is not None:
                self._take_up(reloaded)
        except InputError as error:
            log(f"nothing has changed, since it could not reload: {error}")

    def _take_up(self, reloaded: Reloaded) -> None:
        """Serve with a new table or model. If this raises InputError, nothing has changed."""
        source, runner = reloaded
        path = self._reloader.path
        if source.checksum == self._identity["checksum"]:
            log(f"{path} is as it was, so nothing has changed")
            return
        self._stream.flow.rules.check_model(runner.model)
        self._flush()
        now = time.monotonic_ns()
        has_same_states = runner.model.states == self._stream.model.states
        resumption = self._stream.hand_over(now) if has_same_states else None
        if self._recorder is not None:
            self._recorder.add_reload(source.checksum, source.data, resumption, now)
        self._stream = self._stream.successor(runner, resumption, now)
        self._observe()
        self._published_earlier += self._health.published
        self._health = Health(self._stream.flow)
        self._identity = _identity(runner.model, source.checksum)
        self._subscriber.listen_to(wire.topics(runner.model))
        self._next_status = now
        if has_same_states:
            log(f"reloaded {path}; the estimate carries over")
        else:
            log(f"reloaded {path}; it has other states, so the filter starts afresh")

    def _received(self) -> int:
        return sum(self._stream.counters[name] for name in MESSAGE_COUNTERS)

    def _send_status(self, now: int) -> None:
        self._observe()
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
            "published": self._published_earlier + self._health.published,
            "uptime": (now - self._started) / _SECOND,
            "input_age": input_age,
            "stale": input_age is None or input_age > _stale_seconds(self._stream.model),
            "received": self._received(),
            "counters": {name: counters[name] for name in COUNTERS},
            "recording": "off" if self._recorder is None else self._recorder.state,
            "state": "off" if self._keeper is None else self._keeper.state,
        }


def _identity(model: Model, checksum: str) -> dict[str, Any]:
    """The part of a `status` message that only a reload changes."""
    return {
        "version": VERSION,
        "kernel": KERNEL,
        "model": model.name,
        "states": model.states,
        "modes": model.modes,
        "outputs": model.outputs,
        "inputs": model.inputs,
        "sensor_outputs": {sensor.name: sensor.outputs for sensor in model.sensors},
        "sensor_inputs": {sensor.name: sensor.inputs for sensor in model.input_sensors},
        "checksum": checksum,
        "stale_after": _stale_seconds(model),
    }


def _stale_seconds(model: Model) -> float:
    if not model.dt:
        return _STALE_SECONDS_WITHOUT_DT
    return max(_STALE_SECONDS, _STALE_STEPS * model.dt)


def _milliseconds_to_wait(deadline: int, now: int) -> int:
    """For a message: until the deadline, but no longer than from one round of chores to another."""
    # This rounds up, or the loop would spin through the last millisecond.
    left = ceil((deadline - now) / _MILLISECOND)
    return max(0, min(left, _CHORE_MILLISECONDS))


def _settle_memory() -> None:
    gc.freeze()  # or each full collection would stop the loop to scan all that was imported
    with suppress(OSError, AttributeError):  # only glibc has it, and keeps what loading has freed
        ctypes.CDLL(None).malloc_trim(0)
