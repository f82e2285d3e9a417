"""What every format is read into, and what the user may say about it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...gains_store.errors import InputError
from ..blocks import Whole

BLOCK_ROWS = 2**14
MAX_COLUMNS = 10_000

Column = Any  # a numpy array of numbers or of datetime64, or Arrow's of text


@dataclass(frozen=True)
class Options:
    """The options of the commands. docs/logs.md explains them."""

    columns: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    decimal: str | None = None
    time_unit: str | None = None
    where: Mapping[str, object] = field(default_factory=dict)
    held: Sequence[str] = ()
    sd: Mapping[str, str] = field(default_factory=dict)
    scale: Mapping[str, float] = field(default_factory=dict)
    geodetic: Sequence[str] = ()
    origin: Sequence[float] = ()
    dt: float | None = None
    ros_distro: str | None = None
    infer_mode: bool = False


class Cells(NamedTuple):
    places: Whole  # the numbers of the lines, rows or messages
    columns: list[Column]  # those that were asked for
    widths: Whole | None = None  # how many cells each row has, where that can vary
    last: bool = False  # the file ends with this block, perhaps in the middle of a row


@dataclass(eq=False)
class Source:
    """Rows that share a clock: a table, a sheet or a topic."""

    names: list[str]
    # Takes the columns' numbers, and those among them by which rows will be chosen.
    blocks: Callable[[list[int], list[int]], Iterator[Cells]]
    word: str = "row"
    label: str = ""  # the start of each of its names, where a file has several sources
    units: Mapping[int, str] = field(default_factory=dict)  # where the names do not tell
    clock: int | None = None  # the column of the time, unless the user names another
    decimal: str | None = None
    hint: str = ""  # what to try if its clock does not fit
    # Says what is wrong with a row of so many cells, if anything. By default nothing is.
    misfit: Callable[[int], str | None] = lambda _: None


class RowError(InputError):
    """In the row with this number in its block."""

    def __init__(self, text: str, row: int = 0) -> None:
        super().__init__(text)
        self.row = row


class Notes:
    """What the user should know about how a log was read, each kind of thing said once."""

    def __init__(self) -> None:
        self._seen: dict[str, tuple[int, str | None]] = {}

    def add(self, text: str, place: str | None = None, count: int = 1) -> None:
        before, first = self._seen.get(text, (0, place))
        self._seen[text] = (before + count, first)

    def __iter__(self) -> Iterator[str]:
        for text, (count, place) in self._seen.items():
            if place is None:
                yield text
            else:
                yield f"{text} ({place}{f' and {count - 1:,} more' if count > 1 else ''})"
