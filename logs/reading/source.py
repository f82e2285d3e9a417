"""What every format is read into, and how the reader speaks of what it finds there."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...gains_store.errors import InputError
from ..blocks import Whole

BLOCK_ROWS = 2**14  # A log is read in blocks, so that the memory does not grow with it.
MAX_COLUMNS = 10_000

Column = Any  # a numpy array of numbers or of datetime64, or Arrow's of text


class Cells(NamedTuple):
    """A block of a source's rows, as the file has them."""

    places: Whole  # the numbers of the lines, rows or messages
    columns: list[Column]  # those that were asked for
    widths: Whole | None = None  # how many cells each row has, where that can vary
    last: bool = False  # the file ends with this block, perhaps in the middle of a row


@dataclass(eq=False)
class Source:
    """Rows that share a clock: a table, a sheet or a topic."""

    names: list[str]
    # Takes the numbers of the columns to read, and of those among them that --where filters by.
    blocks: Callable[[list[int], list[int]], Iterator[Cells]]
    word: str = "row"  # what a message calls one of its rows
    label: str = ""  # the start of each of its names, where a file has several sources
    units: Mapping[int, str] = field(default_factory=dict)  # where the names do not tell
    clock: int | None = None  # the column of the time, unless the user names another
    decimal: str | None = None  # the mark that its format prescribes
    separator: str | None = None  # of a text's cells
    unused_mark: Callable[[], str | None] = lambda: None  # the mark that any of its cells shows
    # For a column of heights above the sea, that of the same above the ellipsoid.
    ellipsoid: Mapping[int, int] = field(default_factory=dict)
    hint: str = ""  # what to try if its clock does not fit
    # Says what is wrong with a row of so many cells, if anything. By default nothing is.
    misfit: Callable[[int], str | None] = lambda _: None


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"the log has more columns than the limit of {MAX_COLUMNS:,}")


class RowError(InputError):
    """A fault in the row that has this index in its block."""

    def __init__(self, text: str, row: int = 0) -> None:
        super().__init__(text)
        self.row = row


@dataclass
class _Occurrences:
    """Where a note first applied, and how often it has."""

    first_place: str | None
    count: int = 0


class Notes:
    """What the user should know about how a log was read, each kind of thing said once."""

    def __init__(self) -> None:
        self.by_text: dict[str, _Occurrences] = {}

    def add(self, text: str, place: str | None = None, count: int = 1) -> None:
        occurrences = self.by_text.setdefault(text, _Occurrences(place))
        occurrences.count += count

    def take_over(self, other: "Notes", whose: str = "") -> None:
        """Add all of another's. `whose` names the run of which they speak."""
        for text, occurrences in other.by_text.items():
            place = occurrences.first_place
            count = occurrences.count if place else 1
            if whose:
                place = f"{whose}, {place}" if place else whose
            self.add(text, place, count)

    def __iter__(self) -> Iterator[str]:
        for text, occurrences in self.by_text.items():
            if occurrences.first_place is None:
                yield text
            elif occurrences.count > 1:
                yield f"{text} ({occurrences.first_place} and {occurrences.count - 1:,} more)"
            else:
                yield f"{text} ({occurrences.first_place})"
