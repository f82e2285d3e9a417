"""What `--free` names: constants of the equations, and sensors' delays."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ...gains_store.errors import InputError, shown, unknown
from ...gains_store.model import Model

_DELAY = ".delay"


class Constant(NamedTuple):
    """One number in `[constants]`, at the top of the model or in a mode."""

    key: str
    mode: int | None
    given: float
    scale: float  # a change that is worth trying

    def name(self, model: Model) -> str:
        return self.key if self.mode is None else f"{self.key} in {model.modes[self.mode]}"


class Free(NamedTuple):
    """What a fit finds beside the noise."""

    constants: list[Constant]
    delays: list[int]  # the sensors, by number


def read_free(model: Model, names: str | Sequence[str]) -> Free:
    """A constant is fitted apart in each place where it is written."""
    constants = {key for _, table in _tables(model) for key in table}
    delays = {sensor.name + _DELAY: number for number, sensor in enumerate(model.sensors)}
    free = Free([], [])
    for name in _distinct(names):
        if name in constants:
            free.constants.extend(_places(model, name))
        elif name in delays:
            free.delays.append(delays[name])
        elif constants or delays:
            raise unknown("constant or delay in --free", name, [*sorted(constants), *delays])
        else:
            raise InputError(
                f"--free {shown(name)} names nothing, since the model has neither [constants] nor "
                "a [[sensor]]"
            )
    if free.delays and not model.dt:
        raise InputError("a delay is in seconds, so the model needs a dt")
    return free


def _distinct(names: str | Sequence[str]) -> list[str]:
    if isinstance(names, str):
        return [names]
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f"free is a list of names, found {shown(names)}")
    return list(dict.fromkeys(names))


def delay_name(model: Model, sensor: int) -> str:
    return model.sensors[sensor].name + _DELAY


def _tables(model: Model) -> Iterator[tuple[int | None, Mapping[str, Any]]]:
    keys = model.written or {}
    yield None, keys.get("constants", {})
    for mode, section in enumerate(keys.get("mode", ())):
        yield mode, section.get("constants", {})


def _places(model: Model, key: str) -> Iterator[Constant]:
    for mode, table in _tables(model):
        if key not in table:
            continue
        if isinstance(table[key], list):
            raise InputError(f"--free takes a constant that is one number, and {key!r} is a list")
        yield Constant(key, mode, table[key], scale=abs(table[key]) or 1.0)
