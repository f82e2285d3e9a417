"""Finding the model's quantities among the columns of a log's files."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ...gains_store.errors import InputError, located, shown, unknown
from ...gains_store.model import Model
from .geodetic import AXES
from .names import first_match, folded, match_columns, option, plain, position, readings
from .source import Notes, Options, Source

ROW_NUMBER = "#"  # as in --column k=#
_CLOCKS = {
    "k": ("k", "step"),
    "t": (
        *("t", "time", "timestamp", "stamp", "datetime", "gpst", "utc", "seconds", "date"),
        *("seconds_elapsed", "elapsed", "elapsed_time", "time_elapsed", "time_since_start"),
        *("time_boot", "test_time", "epoch", "unix_time", "tow", "millis", "micros", "nanos"),
    ),
}
_FRAMES = ("child_frame_id", "frame_id")

Wanted = dict[str, tuple[str, ...]]  # for each role, the names that stand for it, best first


class File(NamedTuple):
    name: str
    sources: list[Source]
    problems: list[str]


@dataclass(eq=False)
class Bound:
    """A source that is used, with the column of each role that it holds."""

    source: Source
    title: str  # for messages
    roles: dict[str, int]
    where: dict[int, object] = field(default_factory=dict)
    frame: int | None = None  # the column of a ROS frame, which should not change
    counted: bool = False  # its rows are its steps


def quantities(model: Model) -> list[str]:
    """The roles of a row's numbers, in order."""
    truths = [f"true_{state}" for state in model.states]
    return [*model.outputs, *(f"--sd {name}" for name in model.outputs), *model.inputs, *truths]


def geodetic_roles(options: Options) -> list[str]:
    return [f"--geodetic {name}" for name in ("LAT", "LON", "HEIGHT")[: len(options.geodetic)]]


class Plan:
    """What to look for in each file."""

    def __init__(self, model: Model, options: Options, names: Sequence[str]) -> None:
        self._model, self._options = model, options
        self._prefixes = list(map(_prefixes, names))
        plain_roles = [role for role in quantities(model) if not role.startswith("--sd ")]
        self._usual: Wanted = {role: (role,) for role in (*plain_roles, "mode")} | _CLOCKS
        for role in options.columns:
            if role not in self._usual:
                raise unknown("name in --column", role, self._usual)
        for name in options.sd:
            if name not in model.outputs:
                raise unknown("output in --sd", name, model.outputs)
        given = {**options.columns, **{f"--sd {name}": c for name, c in options.sd.items()}}
        if given.get("mode", "") in ("-", ["-"], None):  # the log's own are to be ignored
            del given["mode"], self._usual["mode"]
        given |= dict(zip(geodetic_roles(options), options.geodetic, strict=True))
        self._given: Wanted = {
            role: tuple(map(_cleaned, [names] if isinstance(names, str) else names))
            for role, names in given.items()
        }
        self._found_clocks = set[str]()
        self._counted = self._given.get("k") == (ROW_NUMBER,)
        # The roles whose columns --geodetic makes, with their axes.
        axes, first = AXES[: len(options.geodetic)], self._usual | self._given
        self.derived = {
            r: axes.index(folded(first[r][0])) for r in plain_roles if folded(first[r][0]) in axes
        }

    def wanted(self, file: int) -> Wanted:
        """A clock that the user names is the only one."""
        own, every = self._prefixes[file], {prefix for each in self._prefixes for prefix in each}
        given: Wanted = {}
        for role, names in self._given.items():
            ours = [name.removeprefix(p) for name in names for p in own if name.startswith(p)]
            open_to_all = [n for n in names if ours or not n.startswith(tuple(every))]
            given[role] = (*ours, *open_to_all)
        wanted = self._usual | given
        if len(self._prefixes) > 1:
            wanted["t"] = (*given.get("t", ()), *_CLOCKS["t"])
        dropped = (
            ["k", "t"] if self._counted else ["k"] * (bool(given.get("t")) and "k" not in given)
        )
        return {
            r: names for r, names in wanted.items() if names and r not in [*dropped, *self.derived]
        }

    def bind(self, files: Sequence[File], notes: Notes) -> list[Bound]:
        bound, holders = list[Bound](), dict[str, list[File]]()
        for number, file in enumerate(files):
            with located(file.name):
                own = self._bind_file(file, self.wanted(number))
            for role in {role for each in own for role in each.roles}:
                holders.setdefault(role, []).append(file)
            if not own and len(files) > 1:
                notes.add(f"{file.name} holds none of the model's columns")
            bound += [self._with_clock(each, number, len(own) == 1, notes) for each in own]
        with located(", ".join(file.name for file in files)):
            self._check(files, holders, bound)
            self._choose_rows(files, bound)
        return bound

    def _bind_file(self, file: File, wanted: Wanted) -> list[Bound]:
        places = [(source, i) for source in file.sources for i in range(len(source.names))]
        nested = any(source.label for source in file.sources)
        others = {role: names for role, names in wanted.items() if role not in _CLOCKS}
        if nested and len(self._model.modes) == 1 and "mode" not in self._given:
            others.pop("mode", None)  # many a topic has one of its own
        found = match_columns(others, [source.names[i] for source, i in places], fields=nested)
        roles: dict[Source, dict[str, int]] = {}
        for role, place in found.items():
            roles.setdefault(places[place][0], {})[role] = places[place][1]
        return [
            Bound(source, f"{file.name}, {source.label}" if source.label else file.name, own)
            for source, own in roles.items()
        ]

    def _with_clock(self, bound: Bound, file: int, alone: bool, notes: Notes) -> Bound:
        """Each topic has its own stamps, in the field of the same name."""
        source, wanted = bound.source, self.wanted(file)
        names = [
            name.removeprefix(f"{source.label}/") if source.label else name for name in source.names
        ]
        clocks = {role: wanted[role] for role in _CLOCKS if role in wanted}
        if source.clock is not None:  # its own fields count if the user names them, or are k and t
            named = {
                r: tuple(n for n in own if n not in _CLOCKS[r] or n in self._given.get(r, ()))
                for r, own in clocks.items()
            }
            plainly = alone and not named.get("t")
            clocks = {r: own or (r,) * (plainly and r in names) for r, own in named.items()}
        if source.label:
            clocks = {role: _within(own, source.label) for role, own in clocks.items()}
        with located(bound.title):
            taken = set(bound.roles.values())
            found = match_columns(clocks, names, fields=bool(source.label))
        bound.roles |= {r: i for r, i in found.items() if i not in taken or r in self._given}
        self._found_clocks |= set(found)
        if "t" not in bound.roles and source.clock is not None and not self._counted:
            bound.roles["t"] = source.clock
            if "t" in self._given:
                own = names[source.clock]
                notes.add(f"{bound.title} lacks the field of --column t, so it goes by its {own}")
        bound.counted = self._counted
        return bound

    def _check(
        self, files: Sequence[File], holders: Mapping[str, list[File]], bound: list[Bound]
    ) -> None:
        model, has = self._model, _listing(files)
        for role, names in self._given.items():
            held = role in holders or role in self.derived or (role, self._counted) == ("k", True)
            if role in _CLOCKS:
                held = held or not bound or role in self._found_clocks
            if not held:
                raise InputError(f"there is no column {names[0]!r}, for {option(role)}. {has}")
            alike = {tuple(f.sources[0].names) for f in holders.get(role, ())}
            apart = any(
                n.startswith(p)
                for each in self._given.values()
                for n in each
                for own in self._prefixes
                for p in own
            )
            if len(holders.get(role, ())) > len(names) and (apart or len(alike) > 1):
                example = f"{_prefixes(holders[role][0].name)[0]}{names[0]}"
                raise InputError(
                    f"several files have {names[0]!r}; say which, as in {option(role)}={example}"
                )
        measured = [name for i, name in enumerate(model.outputs) if model.measured[:, i].any()]
        for role in (*measured, *model.inputs):
            if role not in holders and role not in self.derived:
                raise InputError(
                    f"no column holds {role!r}; name it with --column {role}=NAME. {has}"
                )
        if len({holders[role][0].name for role in geodetic_roles(self._options)}) > 1:
            raise InputError("the columns of --geodetic must be in one file")
        numbered = all("k" in each.roles or each.counted for each in bound)
        for each in () if numbered else bound:
            each.roles.pop("k", None)
            if "t" not in each.roles:
                raise InputError(
                    "no column holds the step k or the time t"
                    + f" of {each.title}" * (len(bound) > 1)
                    + f"; name one with --column t=NAME, or count the rows with --column "
                    f"'k={ROW_NUMBER}'. {has}"
                )

    def _choose_rows(self, files: Sequence[File], bound: list[Bound]) -> None:
        for name, value in self._options.where.items():
            used = False
            for each in bound:
                file = next(i for i, file in enumerate(files) if each.source in file.sources)
                names = [name, *(name.removeprefix(p) for p in self._prefixes[file])]
                if (column := first_match(names, each.source.names)) is not None:
                    each.where[column], used = value, True
            if not used:
                raise InputError(f"there is no column {name!r}, for --where. {_listing(files)}")
        for each in bound:
            each.frame = None if each.where else first_match(_FRAMES, each.source.names)


def _cleaned(name: str) -> str:
    if not isinstance(name, str):
        raise InputError(f"a column's name must be text, found {shown(name)}")
    return name if position(name) is not None else plain(name).lstrip("%#").strip() or name


def _prefixes(name: str) -> tuple[str, ...]:
    """By which a column's name can say that it is this file's."""
    path = Path(name)
    stems = (path.name.partition(".")[0], path.stem, path.name, os.path.splitext(name)[0], name)
    return tuple(f"{stem}/" for stem in dict.fromkeys(stems) if stem)


def _within(names: Sequence[str], label: str) -> tuple[str, ...]:
    """As a topic's own field: without this topic's name, or else without the start of the path."""
    start = f"{folded(label)}/"
    own = [folded(name).removeprefix(start) for name in names if folded(name).startswith(start)]
    paths = [name.split("/") for name in names if name.startswith("/")]
    return (*own, *names, *("/".join(path[i:]) for path in paths for i in range(2, len(path))))


def _listing(files: Sequence[File]) -> str:
    names = [
        (_prefixes(file.name)[0] if len(files) > 1 else "") + (readings(name)[0] or f"#{i}")
        for file in files
        for source in file.sources
        for i, name in enumerate(source.names, 1)
    ]
    names = list(dict.fromkeys(names))
    has = ", ".join(repr(name[:200]) for name in names[:60]) or "none"
    problems = [problem for file in files for problem in file.problems][:5]
    return ". ".join([f"The columns found are {has}{', ...' * (len(names) > 60)}", *problems])
