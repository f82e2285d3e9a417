"""The names to look for in each file of a log, from the model and the user's options."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from ...gains_store.errors import InputError, shown, unknown
from ...gains_store.model import Model
from .geodetic import AXES
from .names import folded, plain, position
from .options import Options
from .roles import SD_PREFIX, Wanted, geodetic_roles, quantities

ROW_NUMBER = "#"  # as in --column k=#
# The roles that order the rows, with the names that logs give them, best first.
CLOCKS = {
    "k": ("k", "step"),
    "t": (
        *("t", "time", "timestamp", "stamp", "datetime", "gpst", "utc", "seconds", "date"),
        *("seconds_elapsed", "elapsed", "elapsed_time", "time_elapsed", "time_since_start"),
        *("time_boot", "test_time", "epoch", "unix_time", "tow", "millis", "micros", "nanos"),
    ),
}


class Plan:
    """What to look for in each file. It is made before any is opened, and does not change."""

    def __init__(self, model: Model, options: Options, file_names: Sequence[str]) -> None:
        self.model = model
        self.options = options
        self.prefixes = [file_prefixes(name) for name in file_names]
        self._all_prefixes = tuple(prefix for each in self.prefixes for prefix in each)

        plain_roles = [role for role in quantities(model) if not role.startswith(SD_PREFIX)]
        self._usual = {role: (role,) for role in (*plain_roles, "mode")} | CLOCKS
        self._check_roles_are_known()
        columns = dict(options.columns)
        if columns.get("mode", "") in ("-", ["-"], None):  # The log's own modes are ignored.
            del columns["mode"]
            del self._usual["mode"]
        for output, column in options.sd.items():
            columns[SD_PREFIX + output] = column
        columns.update(zip(geodetic_roles(options.geodetic), options.geodetic, strict=True))

        # The names that the user gave, by role.
        self.given = {role: _cleaned_names(names) for role, names in columns.items()}
        self.counts_rows = self.given.get("k") == (ROW_NUMBER,)
        # The roles whose columns --geodetic makes, each with the index of its axis.
        self.derived = self._derived_axes(plain_roles)

    def wanted(self, file: int) -> Wanted:
        """The names to look for in the file of this number."""
        given = {role: self._names_in_file(names, file) for role, names in self.given.items()}
        wanted = self._usual | given
        if len(self.prefixes) > 1:  # The time that the user names may be that of another file.
            wanted["t"] = (*given.get("t", ()), *CLOCKS["t"])

        unsought = set(self.derived)
        if self.counts_rows:
            unsought |= {"k", "t"}
        elif given.get("t") and "k" not in given:  # A clock that the user names is the only one.
            unsought.add("k")
        return {role: names for role, names in wanted.items() if names and role not in unsought}

    @property
    def tells_files_apart(self) -> bool:
        """Whether any name that the user gave says which file it is in."""
        names = (name for each in self.given.values() for name in each)
        return any(name.startswith(self._all_prefixes) for name in names)

    def _check_roles_are_known(self) -> None:
        for role in self.options.columns:
            if role not in self._usual:
                raise unknown("name in --column", role, self._usual)
        for output in self.options.sd:
            if output not in self.model.outputs:
                raise unknown("output in --sd", output, self.model.outputs)

    def _derived_axes(self, roles: list[str]) -> dict[str, int]:
        axes = AXES[: len(self.options.geodetic)]
        names = self._usual | self.given
        derived = {}
        for role in roles:
            best_name = folded(names[role][0])
            if best_name in axes:
                derived[role] = axes.index(best_name)
        return derived

    def _names_in_file(self, names: tuple[str, ...], file: int) -> tuple[str, ...]:
        """A name such as A3/distance is "distance" in the file A3.csv, and is not for others."""
        addressed_here = [
            name.removeprefix(prefix)
            for name in names
            for prefix in self.prefixes[file]
            if name.startswith(prefix)
        ]
        if addressed_here:
            return (*addressed_here, *names)
        return tuple(name for name in names if not name.startswith(self._all_prefixes))


def file_prefixes(file_name: str) -> tuple[str, ...]:
    """The starts by which a column's name can say that it is this file's, the shortest first."""
    path = Path(file_name)
    bare_name, _, _ = path.name.partition(".")
    without_extension, _ = os.path.splitext(file_name)
    stems = (bare_name, path.stem, path.name, without_extension, file_name)
    return tuple(f"{stem}/" for stem in dict.fromkeys(stems) if stem)


def _cleaned_names(names: str | Sequence[str]) -> tuple[str, ...]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        return (_cleaned(names),)
    if not names:
        raise InputError("a list of names in columns= is empty")
    return tuple(map(_cleaned, names))


def _cleaned(name: str) -> str:
    """A header may begin with a comment sign, which the user may have copied with the name."""
    if not isinstance(name, str):
        raise InputError(f"a column's name must be text, found {shown(name)}")
    if position(name) is not None:
        return name
    bare_name = plain(name).lstrip("%#").strip()
    return bare_name or name
