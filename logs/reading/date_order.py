"""Whether 05/03/2024 is in March or in May, decided once for all the files of a log.

The evidence, from strong to weak:

1. A date that fits only some orders, as 13/03 does, rules out the others.
2. Within a file, the days do not run backward.
3. Rows that run on over midnight, or that meet those of another file, do so in one order only.
4. One order leaves far shorter gaps than the others. That gets a note, and counts only within one
   file, or beside dates that leave no doubt, or where the order is also the custom.

Orders that put all rows equally far apart need no choice, so they stay open for later blocks.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ...gains_store.errors import InputError
from .moments import NANO, NO_DAY, ORDERS, Moments
from .source import Notes, RowError
from .spacing import CLEARLY_SHORTER, Span, gaps_between, typical_step
from .units import DAY

_SEAM_STEPS = 4  # Rows run on if no more steps lie between them, since a few may be lost.
_MAX_STYLES = 6  # of doubtful dates in one log, since each triples the readings to compare


@dataclass(eq=False)
class Diary:
    """What one column has shown of its dates."""

    shape: str
    possible: set[int]  # indices into ORDERS
    # For each date, given as its day in every order, the seconds of that day that its rows cover.
    spans: dict[tuple[int, ...], Span] = field(default_factory=dict)

    @property
    def is_doubtful(self) -> bool:
        return any(len(set(days)) > 1 for days in self.spans)

    def spans_in(self, order: int) -> list[Span]:
        return [span.moved(DAY * days[order]) for days, span in self.spans.items()]


_Reading = dict[Diary, int]  # an order for each column


class _Merits(NamedTuple):
    """How a log looks in one reading."""

    reading: _Reading
    steps_back: int
    seams: int  # places at which the rows of one date or file meet those of another
    longest_gap: float
    starts: tuple[float, ...]  # of each date's rows, from the first of all


class Calendar:
    """Keeps the readings of a log's dates that are still possible. The first is the one in use.

    `lenient` says that the dates order nothing, so that doubt is no error.
    """

    def __init__(self, order: str | None, dt: float | None, notes: Notes, lenient: bool) -> None:
        self._allowed = set(range(len(ORDERS))) if order is None else {ORDERS.index(order)}
        self._step = dt or 0.0  # the longest that is usual between rows
        self._notes = notes
        self._lenient = lenient
        self._diaries: list[Diary] = []
        self._readings: list[_Reading] = []

    def add(self, shape: str, first_block: Moments) -> Diary:
        diary = Diary(shape, set(self._allowed))
        self._diaries.append(diary)
        self._record(diary, first_block)
        seconds = first_block.nanoseconds[first_block.given] / NANO
        self._step = max(self._step, typical_step(seconds) or 0)
        return diary

    def settle(self, unix_spans: Iterable[Span] = ()) -> None:
        """Once each column is added. `unix_spans` are those of sources that need no calendar."""
        for span in unix_spans:
            self._diaries.append(Diary("", set(self._allowed), {(0,) * len(ORDERS): span}))
        groups = _written_alike([diary for diary in self._diaries if diary.is_doubtful])
        if len(groups) > _MAX_STYLES:
            raise InputError("the files write their dates in too many ways; give --date-order")
        plain = {diary: min(diary.possible) for diary in self._diaries}
        for orders in product(*map(_shared_orders, groups)):
            chosen = zip(groups, orders, strict=True)
            self._readings.append(
                plain | {each: order for group, order in chosen for each in group}
            )
        self._narrow()

    def order_of(self, diary: Diary) -> int:
        return self._readings[0][diary]

    def follow(self, diary: Diary, block: Moments) -> None:
        """Hold a further block against the readings, before its days are taken."""
        diary.possible = {reading[diary] for reading in self._readings}
        if len(self._readings) == 1:
            _fitting_orders(diary.possible, block)
            return
        self._record(diary, block)
        self._readings = [each for each in self._readings if each[diary] in diary.possible]
        self._narrow()

    def _record(self, diary: Diary, block: Moments) -> None:
        diary.possible = _fitting_orders(diary.possible, block)
        rows = block.given & block.has_date
        if not rows.any():
            return
        days = block.days[rows]
        seconds = block.nanoseconds[rows] / NANO
        starts = np.flatnonzero(np.append(True, (days[1:] != days[:-1]).any(axis=1)))
        firsts = np.minimum.reduceat(seconds, starts).tolist()
        lasts = np.maximum.reduceat(seconds, starts).tolist()
        for key, first, last in zip(map(tuple, days[starts].tolist()), firsts, lasts, strict=True):
            known = diary.spans.get(key, Span(first, last))
            diary.spans[key] = Span(min(first, known.first), max(last, known.last))

    def _narrow(self) -> None:
        if len(self._readings) == 1:
            return
        merits = [self._merits(reading) for reading in self._readings]
        fewest_back = min(each.steps_back for each in merits)
        merits = [each for each in merits if each.steps_back == fewest_back]
        most_seams = max(each.seams for each in merits)
        merits = [each for each in merits if each.seams == most_seams]

        best = min(merits, key=lambda each: each.longest_gap)
        rivals = [each for each in merits if each.starts != best.starts]
        if rivals:
            rival = min(rivals, key=lambda each: each.longest_gap)
            self._settle_doubt(best, rival, is_custom=best is merits[0])
        self._readings = [each.reading for each in merits if each.starts == best.starts]

    def _merits(self, reading: _Reading) -> _Merits:
        by_column = [diary.spans_in(order) for diary, order in reading.items()]
        pairs = (pair for spans in by_column for pair in pairwise(spans))
        spans = [span for each in by_column for span in each]
        gaps = gaps_between(spans)
        return _Merits(
            reading,
            steps_back=sum(later.first < earlier.first for earlier, later in pairs),
            seams=sum(gap <= _SEAM_STEPS * self._step for gap in gaps),
            longest_gap=max(gaps, default=0),
            starts=tuple(round(span.first - spans[0].first, 3) for span in spans),
        )

    def _settle_doubt(self, best: _Merits, rival: _Merits, is_custom: bool) -> None:
        is_clear = CLEARLY_SHORTER * best.longest_gap < rival.longest_gap
        one, other = _differences(best.reading, rival.reading)
        meets_plain_dates = best.longest_gap < DAY and not all(
            diary.is_doubtful for diary in self._diaries
        )
        is_within_a_file = any(len(diary.spans) > 1 for diary in self._diaries)
        is_backed = is_custom or meets_plain_dates or is_within_a_file
        if self._lenient or (is_clear and is_backed):
            self._notes.add(
                f"a date was read as {one}, which leaves the shorter gaps, and not as {other}"
            )
        else:
            raise InputError(f"a date may be {one} or {other}; say which")


def _fitting_orders(orders: set[int], block: Moments) -> set[int]:
    """Those of the orders in which all the block's dates exist. It is an error if none is."""
    lacks = (block.days == NO_DAY) & (block.given & block.has_date)[:, None]
    fitting = {order for order in orders if not lacks[:, order].any()}
    if not fitting:
        row = max(int(lacks[:, order].argmax()) for order in orders)
        names = " or ".join(ORDERS[order] for order in sorted(orders))
        raise RowError(
            f"the date is not in the order {names}, which --date-order or the other dates show", row
        )
    return fitting


def _written_alike(diaries: Sequence[Diary]) -> list[list[Diary]]:
    """Dates of one shape have one order, unless their own cells prove that they do not."""
    by_shape: dict[str, list[Diary]] = {}
    for diary in diaries:
        by_shape.setdefault(diary.shape, []).append(diary)
    groups: dict[Hashable, list[Diary]] = {}
    for shape, alike in by_shape.items():
        agree = bool(_shared_orders(alike))
        for diary in alike:
            key = shape if agree else (shape, frozenset(diary.possible))
            groups.setdefault(key, []).append(diary)
    return list(groups.values())


def _shared_orders(group: Sequence[Diary]) -> list[int]:
    """The customary one first. That is day first with points, and otherwise month first."""
    shared = set.intersection(*(diary.possible for diary in group))
    custom = ("dmy", "mdy", "ymd") if "." in group[0].shape else ORDERS
    return [order for order in map(ORDERS.index, custom) if order in shared]


def _differences(one: _Reading, other: _Reading) -> tuple[str, str]:
    """The last date on which two readings differ, in each of them."""
    diary, days = next(
        (diary, days)
        for diary in reversed(one)
        for days in reversed(diary.spans)
        if days[one[diary]] != days[other[diary]]
    )

    def described(order: int) -> str:
        return f"{date(1970, 1, 1) + timedelta(days[order])} (--date-order {ORDERS[order]})"

    return described(one[diary]), described(other[diary])
