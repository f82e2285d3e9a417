"""What a stream must hand to another, so that this one can go on: plain data, all of it by name.

These records are stored, in state files and in recordings. docs/state.md has the fields. So a new
field needs a default, and none may change its meaning.
"""

from math import inf
from typing import Any, NamedTuple

from ...gains_store.errors import InputError, located, shown
from ...gains_store.model import Model, checks
from ..estimator.precision import HUGE
from .wire import MAX_STEP, Run


class SavedInput(NamedTuple):
    """One input, as it was held. Of the fields from `samples` on, a command has only `period`."""

    value: float
    reach: float  # the furthest that it had lately been from that value
    samples: int = 0  # that had come
    mean: float = 0.0  # these three are of the recent samples, as in a Spread
    variance: float = 0.0
    noise: float = 0.0
    period: float = 0.0  # seconds from one sample to the next
    age: float = 0.0  # seconds from the last to the snapshot's step


class Snapshot(NamedTuple):
    """The estimate of a stream's newest step, with all that had come by then."""

    states: list[str]
    x: list[float]
    cov: list[list[float]]
    doubtful: bool
    mode: str
    inputs: dict[str, SavedInput]
    sensors: list[str]  # those that were reporting
    k: int
    t: float | None  # the time of step k on the senders' clock, if they gave stamps
    age: float  # seconds from step k to the taking of this snapshot, on the stream's own clock
    real_time: bool  # the stamps were keeping pace with that clock
    runs: list[Run]  # of the senders that numbered the steps
    varying: tuple[str, ...] = ()  # the sensors that would be stuck if they repeated a value

    def check_states(self, model: Model) -> None:
        if tuple(self.states) != model.states:
            raise InputError(f"it is of other states, {shown(self.states)}")


class Pause(NamedTuple):
    """The time from a snapshot to the moment when another stream is given it."""

    seconds: float
    error: float = 0.0  # by which that may be wrong; if it is infinite, `seconds` is the least
    deaf: bool = True  # messages may have been lost in it

    @property
    def text(self) -> str:
        return f"{'at least ' if self.error == inf else ''}{self.seconds:.1f} s"


NO_PAUSE = Pause(0.0, deaf=False)


class Resumption(NamedTuple):
    """All that a stream is given to go on from."""

    snapshot: Snapshot
    pause: Pause


def snapshot_fields(snapshot: Snapshot) -> dict[str, Any]:
    inputs = {name: saved._asdict() for name, saved in snapshot.inputs.items()}
    return snapshot._asdict() | {"inputs": inputs}


def resumption_fields(resumption: Resumption) -> dict[str, Any]:
    return snapshot_fields(resumption.snapshot) | {"pause": resumption.pause._asdict()}


def read_snapshot(fields: dict[str, Any]) -> Snapshot:
    """Raises InputError unless a stream can use every field."""
    with located("it is damaged"):
        states = list(checks.names("states", _field(fields, "states", list)))
        n = len(states)
        inputs = _field(fields, "inputs", dict)
        return Snapshot(
            states=states,
            x=checks.vector("x", _field(fields, "x", list), n, "states").tolist(),
            cov=_covariance(_field(fields, "cov", list), n),
            doubtful=_field(fields, "doubtful", bool),
            mode=_field(fields, "mode", str),
            inputs={name: _read_input(_field(inputs, name, dict)) for name in inputs},
            sensors=[str(name) for name in _field(fields, "sensors", list)],
            k=checks.count("k", _field(fields, "k", int), MAX_STEP),
            t=None if fields.get("t") is None else _number(fields, "t", least=-HUGE),
            age=_number(fields, "age", least=-HUGE),
            real_time=_field(fields, "real_time", bool),
            runs=[run for run in _field(fields, "runs", list) if type(run) in (str, int)],
            varying=tuple(map(str, _field({"varying": []} | fields, "varying", list))),
        )


def read_resumption(fields: dict[str, Any]) -> Resumption:
    pause = _field(fields, "pause", dict)
    error = inf if pause.get("error") == inf else _number(pause, "error")
    deaf = _field(pause, "deaf", bool)
    return Resumption(read_snapshot(fields), Pause(_number(pause, "seconds"), error, deaf))


def _covariance(rows: list[Any], n: int) -> list[list[float]]:
    """It is checked, but keeps every bit, since the same snapshot must give the same results."""
    checks.state_covariance("cov", rows, n)
    return [checks.vector("cov", row, n, "states").tolist() for row in rows]


def _read_input(fields: dict[str, Any]) -> SavedInput:
    return SavedInput(
        value=_number(fields, "value", least=-HUGE),
        reach=_number(fields, "reach", most=2 * HUGE),
        samples=checks.count("samples", _field(fields, "samples", int), MAX_STEP),
        mean=_number(fields, "mean", least=-HUGE),
        variance=_number(fields, "variance", most=(4 * HUGE) ** 2),
        noise=_number(fields, "noise", most=(4 * HUGE) ** 2),
        period=_number(fields, "period"),
        age=_number(fields, "age"),
    )


def _field(fields: dict[str, Any], key: str, *kinds: type) -> Any:
    value = fields.get(key)
    if type(value) not in kinds:
        raise InputError(f"{key} cannot be {shown(value)}")
    return value


def _number(fields: dict[str, Any], key: str, least: float = 0.0, most: float = HUGE) -> float:
    value = _field(fields, key, float, int)
    if not least <= value <= most:
        raise InputError(f"{key} cannot be {shown(value)}")
    return float(value)
