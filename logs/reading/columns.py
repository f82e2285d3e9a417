"""Finding the model's quantities among the columns of a log's files."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ...gains_store.errors import InputError, located
from .absent import status_column
from .names import first_match, folded, match_columns, readable
from .plan import CLOCKS, ROW_NUMBER, Plan, file_prefixes
from .roles import GEODETIC_HEIGHT, Wanted, geodetic_roles, option_for
from .source import Notes, Source

_ROS_FRAMES = ("child_frame_id", "frame_id")
_DATES = ("date", "utc_date", "date_utc", "gps_date", "local_date", "datum", "day")
# How much an error lists of what the files hold.
_LISTED_COLUMNS = 60
_LISTED_CHARACTERS = 200  # of each name
_LISTED_PROBLEMS = 5


class File(NamedTuple):
    """One of a log's files, folders or DataFrames."""

    name: str
    sources: list[Source]
    problems: list[str]  # why parts of it give no columns


@dataclass(eq=False)
class Binding:
    """A source that is used, with the column of each role that it holds."""

    source: Source
    file: int  # the number of its file
    title: str  # for messages
    counted: bool  # its rows are its steps
    roles: dict[str, int] = field(default_factory=dict)
    where: dict[int, object] = field(default_factory=dict)  # what --where asks of each column
    frame: int | None = None  # the column of a ROS frame, which should not change
    date: int | None = None  # a column of dates beside that of the time
    statuses: dict[str, int] = field(default_factory=dict)  # of the roles that need a fix

    @property
    def numbered(self) -> bool:
        """Whether its rows tell their steps, without the time."""
        return "k" in self.roles or self.counted

    @property
    def goes_by_default_clock(self) -> bool:
        return "t" in self.roles and self.roles["t"] == self.source.clock


def bind(plan: Plan, files: Sequence[File], notes: Notes) -> list[Binding]:
    """The sources that hold any of the model's quantities. It is an error if one is missing."""
    binder = _Binder(plan, files, notes)
    for number in range(len(files)):
        binder.add_file(number)
    with located(", ".join(file.name for file in files)):
        return binder.finish()


class _Binder:
    """Finds columns file by file, and then checks that together they make a whole log."""

    def __init__(self, plan: Plan, files: Sequence[File], notes: Notes) -> None:
        self._plan = plan
        self._files = files
        self._notes = notes
        self._bindings: list[Binding] = []
        self._holders: dict[str, list[File]] = {}  # the files that hold each role, clocks apart
        self._clocks_found: set[str] = set()

    def add_file(self, number: int) -> None:
        file = self._files[number]
        with located(file.name):
            bindings = self._find_quantities(number)
        if not bindings and len(self._files) > 1:
            self._notes.add(f"{file.name} holds none of the model's columns")
        for binding in bindings:
            for role in binding.roles:
                self._holders.setdefault(role, []).append(file)
            self._find_clocks(binding, alone=len(bindings) == 1)
        self._bindings += bindings

    def finish(self) -> list[Binding]:
        for role in self._plan.given:
            self._check_is_found(role)
            self._check_file_is_clear(role)
        self._check_model_is_served()
        self._settle_on_one_clock()
        for name, value in self._plan.options.where.items():
            self._add_filter(name, value)
        for binding in self._bindings:
            _add_companions(binding)
            if not binding.where:
                binding.frame = first_match(_ROS_FRAMES, binding.source.names)
        return self._bindings

    def _find_quantities(self, number: int) -> list[Binding]:
        """The columns of all the file's sources compete, so each role has at most one."""
        plan = self._plan
        file = self._files[number]
        wanted = {role: names for role, names in plan.wanted(number).items() if role not in CLOCKS}
        nested = any(source.label for source in file.sources)
        if nested and len(plan.model.modes) == 1 and "mode" not in plan.given:
            wanted.pop("mode", None)  # Many a topic has a field of that name, for its own ends.

        columns = [(source, i) for source in file.sources for i in range(len(source.names))]
        names = [source.names[i] for source, i in columns]
        bindings: dict[Source, Binding] = {}
        for role, match in match_columns(wanted, names, fields=nested).items():
            source, column = columns[match]
            if source not in bindings:
                title = f"{file.name}, {source.label}" if source.label else file.name
                bindings[source] = Binding(source, number, title, plan.counts_rows)
            bindings[source].roles[role] = column
        return list(bindings.values())

    def _find_clocks(self, binding: Binding, alone: bool) -> None:
        """Each topic has its own stamps, in the field of the same name.

        `alone` says that no other source of its file is used.
        """
        source = binding.source
        given = self._plan.given
        names = source.names
        if source.label:
            names = [name.removeprefix(f"{source.label}/") for name in names]
        wanted = self._wanted_clocks(binding, names, alone)
        with located(binding.title):
            clocks = match_columns(wanted, names, fields=bool(source.label))
        self._clocks_found.update(clocks)

        taken = set(binding.roles.values())
        for role, column in clocks.items():
            if column not in taken or role in given:
                binding.roles[role] = column
        if "t" not in binding.roles and source.clock is not None and not binding.counted:
            binding.roles["t"] = source.clock
            if "t" in given:
                self._notes.add(
                    f"{binding.title} lacks the field of --column t, so it goes by its "
                    f"{names[source.clock]}"
                )

    def _wanted_clocks(self, binding: Binding, names: list[str], alone: bool) -> Wanted:
        source = binding.source
        wanted = self._plan.wanted(binding.file)
        clocks = {role: wanted[role] for role in CLOCKS if role in wanted}
        if source.clock is not None:
            # A default clock gives way only to a field that the user names, or else, where one
            # source holds everything, to a field that is called just k or t.
            clocks = {role: self._named_by_user(role, clocks[role]) for role in clocks}
            if alone and not clocks.get("t"):
                for role in clocks:
                    if not clocks[role] and role in names:
                        clocks[role] = (role,)
        if source.label:
            clocks = {role: _as_own_fields(clocks[role], source.label) for role in clocks}
        return clocks

    def _named_by_user(self, role: str, names: Sequence[str]) -> tuple[str, ...]:
        given = self._plan.given.get(role, ())
        return tuple(name for name in names if name in given or name not in CLOCKS[role])

    def _is_held(self, role: str) -> bool:
        return role in self._holders or role in self._plan.derived

    def _check_is_found(self, role: str) -> None:
        if self._is_held(role) or (role == "k" and self._plan.counts_rows):
            return
        # Clocks are sought only in sources that are used. If none is, the clock is not to blame.
        if role in CLOCKS and (role in self._clocks_found or not self._bindings):
            return
        name = self._plan.given[role][0]
        raise InputError(f"there is no column {name!r}, for {option_for(role)}. {self._listing()}")

    def _check_file_is_clear(self, role: str) -> None:
        """A name may stand in several files only if they are alike, as the parts of one log are."""
        names = self._plan.given[role]
        holders = self._holders.get(role, [])
        if len(holders) <= len(names):
            return
        headers = {tuple(file.sources[0].names) for file in holders}
        if len(headers) > 1 or self._plan.tells_files_apart:
            example = _shortest_prefix(holders[0]) + names[0]
            raise InputError(
                f"several files have {names[0]!r}; say which, as in {option_for(role)}={example}"
            )

    def _check_model_is_served(self) -> None:
        model = self._plan.model
        measured = [name for i, name in enumerate(model.outputs) if model.measured[:, i].any()]
        for role in (*measured, *model.inputs):
            if not self._is_held(role):
                raise InputError(
                    f"no column holds {role!r}; name it with --column {role}=NAME. "
                    f"{self._listing()}"
                )
        roles = geodetic_roles(self._plan.options.geodetic)
        file_names = {self._holders[role][0].name for role in roles}
        if len(file_names) > 1:
            raise InputError("the columns of --geodetic must be in one file")

    def _settle_on_one_clock(self) -> None:
        """The rows go by their steps only if every source has them, and otherwise by time."""
        if all(binding.numbered for binding in self._bindings):
            return
        for binding in self._bindings:
            binding.roles.pop("k", None)
            if "t" not in binding.roles:
                whose = f" of {binding.title}" if len(self._bindings) > 1 else ""
                raise InputError(
                    f"no column holds the step k or the time t{whose}; name one with --column "
                    f"t=NAME, or count the rows with --column 'k={ROW_NUMBER}'. {self._listing()}"
                )

    def _add_filter(self, name: str, value: object) -> None:
        """One condition of --where applies to every source that has its column."""
        is_used = False
        for binding in self._bindings:
            prefixes = self._plan.prefixes[binding.file]
            spellings = [name, *(name.removeprefix(prefix) for prefix in prefixes)]
            column = first_match(spellings, binding.source.names)
            if column is not None:
                binding.where[column] = value
                is_used = True
        if not is_used:
            raise InputError(f"there is no column {name!r}, for --where. {self._listing()}")

    def _listing(self) -> str:
        """What the files do hold, for an error about what they lack."""
        names = _column_names(self._files)
        quoted = [repr(name[:_LISTED_CHARACTERS]) for name in names[:_LISTED_COLUMNS]]
        if len(names) > _LISTED_COLUMNS:
            quoted.append("...")
        columns = ", ".join(quoted) if quoted else "none"
        problems = [problem for file in self._files for problem in file.problems]
        return ". ".join([f"The columns found are {columns}", *problems[:_LISTED_PROBLEMS]])


def _add_companions(binding: Binding) -> None:
    """The columns that say what those of the roles mean."""
    source = binding.source
    binding.date = _date_column(binding)
    for role, column in binding.roles.items():
        status = status_column(source.names, column)
        if status is not None:
            binding.statuses[role] = status
        if role == GEODETIC_HEIGHT:
            binding.roles[role] = source.ellipsoid.get(column, column)


def _date_column(binding: Binding) -> int | None:
    if "t" not in binding.roles or binding.goes_by_default_clock:
        return None
    column = first_match(_DATES, binding.source.names)
    return None if column in binding.roles.values() else column


def _as_own_fields(names: Sequence[str], label: str) -> tuple[str, ...]:
    """What names may mean within one topic.

    The best is a name less this topic's. The worst is an ending of another topic's path, so that
    /a/header/stamp also finds the header/stamp of /b.
    """
    start = f"{folded(label)}/"
    within = [folded(name).removeprefix(start) for name in names if folded(name).startswith(start)]
    endings = []
    for name in names:
        if name.startswith("/"):
            parts = name.removeprefix("/").split("/")
            endings += ["/".join(parts[first:]) for first in range(1, len(parts))]
    return (*within, *names, *endings)


def _column_names(files: Sequence[File]) -> list[str]:
    """Each once, as the user could give it to --column."""
    names = []
    for file in files:
        prefix = _shortest_prefix(file) if len(files) > 1 else ""
        for source in file.sources:
            for number, name in enumerate(source.names, 1):
                names.append(prefix + (readable(name) or f"#{number}"))
    return list(dict.fromkeys(names))


def _shortest_prefix(file: File) -> str:
    return file_prefixes(file.name)[0]
