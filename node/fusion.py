"""The node's own core in the user's process: the same stream, without the sockets."""

import time
from bisect import bisect_right
from collections import deque
from dataclasses import dataclass
from numbers import Real
from typing import Any

from numpy.typing import ArrayLike

from ..gains_store.errors import InputError, shown
from ..gains_store.model import Model, checks
from ..gains_store.table import Table
from .estimator import arguments, stamps
from .estimator.estimate import Estimate
from .estimator.flags import Flag
from .estimator.gate import PATIENCE
from .estimator.interface import Mode, Values
from .estimator.precision import HUGE
from .estimator.runner import Runner
from .stream import MAX_HISTORY, Rules, Stream, wire
from .stream.health import Health

_SECOND = 10**9
_LATEST_SECONDS = 1e12  # of `now`, which leaves room for Unix time
_REAL = (float, Real)  # the first is much quicker to test for
_DOUBTFUL = Flag.DOUBTFUL.word


@dataclass(slots=True)
class _Published:
    """A step that a node would have sent, with the flags that the stream gave it then."""

    k: int
    flags: tuple[str, ...]


class Fusion:
    """Estimates the state from sensors' reports, which may be late or out of order.

    It gives the numbers and flags of a node that gets the same messages at the same times. Use one
    from one thread at a time. A call that raises for its arguments changes nothing.

    history: the steps by which a report may be late; by default 256, or 2 s if that is more.
    The other arguments are those of Estimator.
    """

    def __init__(
        self,
        table: Table | Model,
        gate: float | str | None = None,
        *,
        patience: int = PATIENCE,
        infer_mode: bool = False,
        table_only: bool = False,
        online: bool = False,
        history: int | None = None,
    ) -> None:
        runner = Runner(
            table,
            gate,
            patience=patience,
            infer_mode=infer_mode,
            table_only=table_only,
            online=online,
        )
        self.table = runner.table
        self.model = runner.model
        if self.model.dt is None:
            raise InputError("Fusion goes by time, so it needs the model's dt")
        if history is not None and not checks.count("history", history, MAX_HISTORY):
            raise InputError("history must be at least 1 step")
        rules = Rules(history=history)
        self._stream = Stream(runner, rules)
        self._sensors = {sensor.name: sensor for sensor in self.model.sensors}
        self._flow = self._stream.flow
        self._health = Health(self._flow)
        self._now: int | None = None  # of the latest report, in nanoseconds
        self._keeps_own_time = False  # the caller gave that
        self._ended_run: int | None = None  # the last that a reset has ended, by its number
        self._published: deque[_Published] = deque(maxlen=rules.reach(self.model) + 1)
        self._published_run = 0
        self._fresh: wire.Result | None = None  # the latest, if no report has come since

    def report(
        self,
        sensor: str | None = None,
        y: Values = None,
        *,
        u: Values = None,
        sd: Values = None,
        mode: Mode = None,
        t: stamps.Time | None = None,
        now: float | None = None,
    ) -> None:
        """Take a sensor's outputs `y`, or inputs `u`, or a `mode`, or several of them.

        sensor: its name. Without one, `y` and `u` have all the model's outputs and inputs.
        sd: standard deviations, given like y, that replace R for this report.
        t: its stamp, in seconds or as a date. By default it is stamped as it arrives.
        now: the time of its arrival in seconds, by default that of `time.monotonic`.
        """
        message = self._message(sensor, y, u, sd, mode, t)
        arrival = self._nanoseconds(now)
        self._catch_up(arrival)
        self._now = arrival
        self._keeps_own_time = now is not None
        self._fresh = None
        self._take(self._stream.receive(message, arrival), arrival)

    def at(self, t: stamps.Time | None = None) -> Estimate:
        """The estimate of the step nearest to `t`, or of the newest. This changes nothing.

        It rests on all the reports so far of that step and the earlier ones.
        """
        flow = self._flow
        if not self._has_begun():
            raise InputError("there is no estimate until a report follows the start or a reset")
        k = flow.newest if t is None else self._step_at(_seconds(t))
        if self._fresh is not None and self._fresh.k == k:
            return self._fresh.estimate.with_flags(self._fresh.flags)
        computed = flow.timeline.computed_at(k)
        words = flow.words_for(k, computed) + self._flags_given_then(k)
        return computed.estimate.with_flags(tuple(dict.fromkeys(words)))

    @property
    def t(self) -> float | None:
        """The time of the newest step, or None if there is none."""
        return self._flow.time_of(self._flow.newest) if self._has_begun() else None

    def alarms(self, now: float | None = None) -> list[str]:
        """Those of a node's status, such as "silent:gps". `now` is as in `report`."""
        if now is None and self._keeps_own_time and self._now is not None:
            moment = self._now
        else:
            moment = self._nanoseconds(now)
        alarms: list[str] = self._health.fields(moment)["alarms"]
        return alarms

    def reset(
        self, x: ArrayLike | None = None, cov: ArrayLike | None = None, t: stamps.Time | None = None
    ) -> None:
        """Start again from this prior, or the model's. It holds at `t`, or at the next report."""
        fields = {"x": x, "cov": cov, "t": None if t is None else _seconds(t)}
        message = wire.interpret(self.model, b"reset", fields)
        self._ended_run = self._flow.restarts
        now = self._now or 0
        self._take(self._stream.receive(message, now), now)
        self._fresh = None

    # From arguments to a message

    def _message(self, sensor: Any, y: Any, u: Any, sd: Any, mode: Any, t: Any) -> wire.Message:
        model = self.model
        is_plain = u is None and sd is None and mode is None and t is not None
        if is_plain and type(sensor) is str and sensor in self._sensors:
            values = _floats(y, len(self._sensors[sensor].outputs))
            if values:
                return wire.plain_report(model, sensor, values, _seconds(t))

        outputs = model.outputs
        inputs = model.inputs
        fields: dict[str, Any] = {}
        if sensor is not None:
            outputs, inputs = self._names_of(sensor)
            fields["sensor"] = sensor
        if t is not None:
            fields["t"] = _seconds(t)
        if mode is not None and not arguments.is_no_mode(mode):
            fields["mode"] = model.modes[model.mode_index(mode)]
        if u is not None:
            fields["u"] = _floats(u, len(inputs)) or self._listed_inputs(u, inputs)
        if sd is not None:
            if self._flow.runner.table_only:
                raise InputError("sd needs exact steps, so it does not go with table_only")
            fields["sd"] = arguments.deviations(sd, outputs).tolist()
        if y is not None:
            fields["y"] = _floats(y, len(outputs)) or arguments.outputs("y", y, outputs).tolist()
        return wire.interpret(model, _topic(fields), fields)

    def _listed_inputs(self, u: Any, names: tuple[str, ...]) -> list[float | None]:
        """Where sensors give inputs, the wire's own rules say which may be missing."""
        read = arguments.outputs if self.model.input_sensors else arguments.inputs
        return arguments.with_nones(read("u", u, names))

    def _names_of(self, name: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """A sensor's outputs and inputs. If it gives no inputs, its `u` has all the model's."""
        if not self.model.sensors:
            raise InputError(f"the model lists no sensors, so give None in place of {shown(name)}")
        self.model.sensor_outputs(name)  # which refuses an unknown one
        sensor = self._sensors[name]
        return sensor.outputs, sensor.inputs or self.model.inputs

    def _nanoseconds(self, now: Any) -> int:
        """A time of arrival never goes back, though reports may be handed over out of order."""
        if now is None:
            moment = time.monotonic_ns()
        elif isinstance(now, _REAL) and 0 <= float(now) <= _LATEST_SECONDS:
            moment = round(float(now) * _SECOND)
        else:
            raise InputError(f"now must be the seconds of a steady clock, found {shown(now)}")
        return max(moment, self._now or 0)

    # Driving the stream

    def _catch_up(self, now: int) -> None:
        """Do what a node would have done on its own, since the last report."""
        done = None
        while (due := self._stream.deadline) is not None and due <= now and due != done:
            self._take(self._stream.tick(due), due)
            done = due

    def _take(self, results: list[wire.Result], now: int) -> None:
        for result in results:
            self._health.observe(result, 0, now)
            if result.restarts != self._published_run:
                self._published_run = result.restarts
                self._published.clear()
            of_the_stream = result.flags[len(result.estimate.flags) :]
            self._published.append(_Published(result.k, of_the_stream))
            self._fresh = result if result.restarts == self._flow.restarts else None

    # Looking

    def _has_begun(self) -> bool:
        return self._flow.newest >= 0 and self._flow.restarts != self._ended_run

    def _step_at(self, t: float) -> int:
        flow = self._flow
        k = flow.step_at(t)
        oldest = max(flow.timeline.oldest, flow.timeline.begin or 0)
        if k < oldest:
            raise InputError(
                f"t = {t:.15g} is before the history, which begins at {flow.time_of(oldest):.15g}"
            )
        return k

    def _flags_given_then(self, k: int) -> tuple[str, ...]:
        """A step that never went out shares only the doubt of the last one that did."""
        if not self._published or self._published_run != self._flow.restarts:
            return ()
        last = self._published[-1]
        if k < last.k:
            place = bisect_right(self._published, k, key=lambda step: step.k)
            last = self._published[max(place - 1, 0)]
        if last.k == k:
            return last.flags
        return (_DOUBTFUL,) if _DOUBTFUL in last.flags else ()


def _topic(fields: dict[str, Any]) -> bytes:
    if "y" in fields:
        return b"meas"
    if "sd" in fields:
        raise InputError("sd goes with y")
    if "u" in fields and "mode" in fields:
        raise InputError("a mode goes with y, or in a report of its own")
    if "u" not in fields and "mode" not in fields:
        raise InputError("a report needs y, u or mode")
    return b"input" if "u" in fields else b"mode"


def _seconds(t: Any) -> float:
    if isinstance(t, float) and -HUGE <= t <= HUGE:
        return float(t)
    return float(stamps.seconds(t)[0])


def _floats(values: Any, length: int) -> list[float] | None:
    """A copy of a list that needs no converting, as most do. For anything else, None."""
    if type(values) is not list or len(values) != length:
        return None
    for value in values:
        if type(value) is not float or not abs(value) <= HUGE:
            return None
    return values.copy()
