"""The one place where logs are opened, whatever their format."""

import io
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...gains_store.errors import InputError, located, shown, unknown
from ...gains_store.model import Model
from ...gains_store.model.keys import with_dt
from ...gains_store.progress import Progress
from ..blocks import at_least, joined, pick, size
from ..record import Steps
from .columns import Binding, File, bind
from .formats import MCAP_MAGIC, Opened, read_sources
from .formats.arrays import of_frame
from .geodetic import LocalFrame
from .grid import Grid
from .grid_choice import choose_grid
from .merge import merged
from .opening import Part, open_file, parts_of, watched
from .options import Options, checked_options
from .plan import Plan
from .roles import layout_of, quantities
from .rows import RowReader, Rows, settle
from .source import Notes
from .spacing import SEVERAL_STEPS, quantile
from .steps import Joiner, Placed, outputs_spoken_for
from .trials import advice_on_runs
from .truth import TruthFollower

if TYPE_CHECKING:
    from .recorded import Recording

MAX_FILES = 200
_SAMPLE_ROWS = 40_000  # The grid is chosen from a log's first rows.


@dataclass
class Reading:
    """A log that is open for one pass. It has steps, or else it is a node's recording."""

    model: Model  # for the log's dt
    name: str
    notes: Notes  # complete once the steps are
    steps: Iterable[Steps] = ()
    sparse: bool = False  # steps without a row are usual, not lost
    recording: "Recording | None" = None


@contextmanager
def open_log(
    model: Model, logs: Sequence[Any], keywords: Mapping[str, Any], progress: Progress | None = None
) -> Iterator[Reading]:
    """`logs` are paths and DataFrames, and `keywords` the fields of Options."""
    options = checked_options(keywords)
    if options.by:
        raise InputError(
            "a Log is one run; give by= to `replay` or `fit`, or choose one with where="
        )
    if options.dt is not None:
        model = with_dt(model, options.dt)
    parts = _parts(logs)
    logs = [part.log for part in parts]
    names = [log_name(log, number, len(logs)) for number, log in enumerate(logs, 1)]
    notes = Notes()

    recording = _recording(model, logs, options, notes, progress)
    if recording is not None:
        yield Reading(model, names[0], notes, recording=recording)
        return

    plan = Plan(model, options, names)
    with _opened_files(plan, parts, names, notes) as (files, seekable):
        reading = Pipeline(plan, ", ".join(names), bind(plan, files, notes), notes).start()
        reading.steps = watched(reading.steps, seekable, progress, every=1)
        yield reading


@contextmanager
def open_sources(
    model: Model, logs: Sequence[Any], keywords: Mapping[str, Any], notes: Notes
) -> Iterator[tuple[Plan, str, list[Binding]]]:
    """What a Pipeline is made from, for a caller that takes the cells itself."""
    options = checked_options(keywords)
    if options.dt is not None:
        model = with_dt(model, options.dt)
    parts = _parts(logs)
    names = [log_name(part.log, number, len(parts)) for number, part in enumerate(parts, 1)]
    plan = Plan(model, options, names)
    with _opened_files(plan, parts, names, notes) as (files, _):
        yield plan, ", ".join(names), bind(plan, files, notes)


def _parts(logs: Sequence[Any]) -> list[Part]:
    parts = list(islice(chain.from_iterable(map(parts_of, logs)), MAX_FILES + 1))
    if not 1 <= len(parts) <= MAX_FILES:
        found = f"over {MAX_FILES}" if len(parts) > len(logs) else len(logs)
        raise InputError(f"give 1 to {MAX_FILES} logs, found {found}")
    return parts


@contextmanager
def _opened_files(
    plan: Plan, parts: list[Part], names: list[str], notes: Notes
) -> Iterator[tuple[list[File], list[io.BufferedReader]]]:
    """With those that are seekable, since only they can tell how far they have been read."""
    files: list[File] = []
    seekable: list[io.BufferedReader] = []
    with ExitStack() as closing:
        for number, ((log, partition), name) in enumerate(zip(parts, names, strict=True)):
            with located(name):
                if not _is_path(log):
                    files.append(File(name, [of_frame(log)], problems=[]))
                    continue
                file = None if os.path.isdir(log) else closing.enter_context(open_file(log))
                if file is not None and file.seekable():
                    seekable.append(file)
                wanted = plan.wanted(number)
                opened = Opened(
                    Path(log), file, wanted, plan.options, notes, [], partition, closing
                )
                files.append(File(name, read_sources(opened), opened.problems))
        yield files, seekable


class Pipeline:
    """Joins up the stages from open files to steps.

    It reads the first rows at once, to choose the grid, and the rest as steps are asked for.
    """

    def __init__(self, plan: Plan, name: str, bindings: list[Binding], notes: Notes) -> None:
        self.model = plan.model
        self._options = plan.options
        self._notes = notes
        self._name = name
        self._frame = LocalFrame(plan.options.origin)
        self.all_readers = [
            RowReader(plan, binding, number, self._frame, notes, among_others=len(bindings) > 1)
            for number, binding in enumerate(bindings)
        ]
        self._check_names_are_used()
        self._readers = self._readers_with_rows()
        settle(self._readers, plan, notes)
        self._clock_hints = [
            binding.source.hint
            for binding in bindings
            if binding.source.hint and binding.goes_by_default_clock
        ]

    def start(self, readers: list[RowReader] | None = None) -> Reading:
        """`readers` stand in for its own, where a log holds several runs."""
        readers = readers or self._readers
        blocks = merged(self.model, readers, self._notes)
        first_blocks = at_least(blocks, _SAMPLE_ROWS)
        sample = pick(joined(first_blocks), slice(_SAMPLE_ROWS))
        if not self._options.by:
            self._clock_hints += advice_on_runs(self.model, readers, sample)

        blank_is_step = self._blank_is_step(sample)
        grid = self._grid(sample, blank_is_step)
        for hint in self._clock_hints:
            self._notes.add(hint)

        placed = self._placed(chain(first_blocks, blocks), grid, blank_is_step)
        return Reading(
            self.model if grid is None else grid.model,
            self._name,
            self._notes,
            self._steps(placed, grid, blank_is_step),
            sparse=self._is_sparse(sample, grid),
        )

    def one_step_each(self, rows: Rows) -> Steps:
        """For rows that are known to be one step after another. They are numbered from 0."""
        placed = Placed(rows._replace(k=np.arange(size(rows))), np.zeros(size(rows)))
        self._note_origin()
        return joined(list(self._steps([placed], None, self._blank_is_step(rows))))

    def _blank_is_step(self, sample: Rows) -> bool:
        """Where every row names its mode, a row without outputs is a step whose packet was lost."""
        return bool((sample.mode >= 0).all()) and not self.model.sensors

    def _steps(
        self, placed: Iterable[Placed], grid: Grid | None, blank_is_step: bool
    ) -> Iterator[Steps]:
        held = [reader.binding.roles.keys() - {"t"} for reader in self.all_readers]
        fine_grid = grid is not None and grid.fixed
        joiner = Joiner(
            self.model,
            self._notes,
            self._place,
            blank_is_step=blank_is_step,
            needs_modes=not (self._options.infer_mode or any("mode" in each for each in held)),
            fine_grid=fine_grid,
        )
        truths = set(quantities(self.model)[layout_of(self.model).truth])
        apart = [number for number, roles in enumerate(held) if roles <= truths]
        has_truth = any(roles & truths for roles in held)
        if grid is None or not (apart or (fine_grid and has_truth)):
            return joiner.steps(placed)
        follower = TruthFollower(self.model, apart, fine_grid)
        return follower.filling(joiner.steps(follower.sampling(placed)))

    def _check_names_are_used(self) -> None:
        readers = [reader.quantities for reader in self.all_readers]
        known = [role for role in quantities(self.model) if not role.startswith("--")]
        for name in self._options.scale:
            if not any(name in reader.scales_used for reader in readers):
                raise unknown("name in --scale", name, known)
        for named, _ in self._options.absent:
            if named is not None and not any(named in reader.absent_used for reader in readers):
                held = [role for reader in self.all_readers for role in reader.binding.roles]
                known = [role for role in known if role in held]
                raise unknown("name in --absent", named, [*known, *self._options.geodetic])

    def _readers_with_rows(self) -> list[RowReader]:
        """A source may be empty if others hold its quantities, as the parts of one log do."""
        readers = [reader for reader in self.all_readers if not reader.is_empty]
        held = {role for reader in readers for role in reader.binding.roles}
        for reader in self.all_readers:
            binding = reader.binding
            if reader.is_empty:
                problem = "no row passes --where" if binding.where else "it has no rows"
                if not held.issuperset(binding.roles):
                    raise InputError(f"{binding.title}: {problem}")
                self._notes.add(f"files were left out, since {problem}", binding.title)
        return readers

    def _grid(self, sample: Rows, blank_is_step: bool) -> Grid | None:
        """A log that numbers its own steps needs none."""
        if self._readers[0].numbered:
            return None
        outputs = outputs_spoken_for(self.model, sample, blank_is_step)
        dt_is_given = self._options.dt is not None
        with self._clock_errors():
            return choose_grid(self.model, sample.time, outputs, dt_is_given, self._notes)

    def _is_sparse(self, sample: Rows, grid: Grid | None) -> bool:
        if self.model.sensors:
            return True
        if grid is not None:
            return grid.fixed
        if self._options.dt is None or size(sample) <= 1:
            return False
        return quantile(np.diff(sample.k), 0.5) > SEVERAL_STEPS

    def _placed(
        self, blocks: Iterable[Rows], grid: Grid | None, blank_is_step: bool
    ) -> Iterator[Placed]:
        for rows in blocks:
            with self._clock_errors():
                if grid is None:
                    offsets = np.zeros(size(rows))
                else:
                    outputs = outputs_spoken_for(self.model, rows, blank_is_step)
                    k, offsets = grid.place(rows.time, outputs)
                    rows = rows._replace(k=k)
                self._check_none_is_early(rows)
            yield Placed(rows, offsets)
        self._note_origin()

    def _check_none_is_early(self, rows: Rows) -> None:
        early = rows.k < 0
        if early.any():
            raise InputError(
                f"{self._place(rows, int(early.argmax()))}: the time goes back "
                "to before the log's first row; split the log where its clock was reset, "
                "and give --each, or name a column of the runs with --by"
            )

    def _note_origin(self) -> None:
        origin = self._frame.origin
        if origin is not None and len(self._options.origin) == 0:
            self._notes.add(
                "east and north count from the first fix, at "
                f"{origin.latitude:.9g}, {origin.longitude:.9g}"
            )

    def _place(self, rows: Rows, row: int) -> str:
        """Where one of these rows stands in its file."""
        reader: RowReader = self.all_readers[rows.source[row]]
        return reader.place(rows.place[row])

    @contextmanager
    def _clock_errors(self) -> Iterator[None]:
        """Give an error the log's name, and the advice to use another clock if there is one."""
        try:
            yield
        except InputError as error:
            advice = f". But {self._clock_hints[0]}" if self._clock_hints else ""
            raise InputError(f"{self._name}: {error}{advice}") from None


def _is_path(log: Any) -> bool:
    return isinstance(log, str | os.PathLike)


def log_name(log: Any, number: int, count: int) -> str:
    if _is_path(log):
        return os.fsdecode(log)
    # pandas is slow to import, and whoever holds a DataFrame has imported it already.
    frame_type = getattr(sys.modules.get("pandas"), "DataFrame", ())
    if isinstance(log, frame_type):
        return f"frame{number}" if count > 1 else "the DataFrame"
    raise InputError(f"a log is a path or a DataFrame, found {shown(log)}")


def _recording(
    model: Model, logs: Sequence[Any], options: Options, notes: Notes, progress: Progress | None
) -> "Recording | None":
    """The node's recording that these logs are, if any. With --column, it is any MCAP file."""
    if options.columns or not all(map(may_be_recorded, logs)):
        return None
    from .recorded import open_recording

    recording = open_recording(model, list(map(Path, logs)), notes, progress)
    allowed = Options(decimal=options.decimal, dt=options.dt, infer_mode=options.infer_mode)
    if recording and options != allowed:
        raise InputError("a node's recording takes no options for reading, since it has no columns")
    return recording


def may_be_recorded(log: Any) -> bool:
    if not _is_path(log):
        return False
    if not os.path.isfile(log):
        is_ros_bag = os.path.exists(os.path.join(log, "metadata.yaml"))
        return os.path.isdir(log) and not is_ros_bag
    with located(os.fsdecode(log)), open_file(log) as file:
        start = file.read(len(MCAP_MAGIC))
    return start in (MCAP_MAGIC, b"")  # A power cut may leave a recording's last file empty.
