"""Named tuples of arrays whose first axis is the row, and what is done to all fields alike."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Block = TypeVar("Block", bound=tuple[Any, ...])
Whole = NDArray[np.int64]


def size(block: tuple[Any, ...]) -> int:
    return len(block[0])


def pick(block: Block, rows: Any) -> Block:
    return type(block)(*[field[rows] for field in block])


def joined(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    return type(blocks[0])(*(np.concatenate(fields) for fields in zip(*blocks, strict=True)))


def in_pieces(block: Block, rows: int) -> Iterator[Block]:
    return (pick(block, slice(start, start + rows)) for start in range(0, size(block), rows))


def at_least(blocks: Iterable[Block], rows: int) -> list[Block]:
    """The first blocks, until they have so many rows or there are no more."""
    taken = []
    count = 0
    for block in blocks:
        taken.append(block)
        count += size(block)
        if count >= rows:
            break
    return taken


def latest(given: NDArray[np.bool_]) -> Whole:
    """For each row, the last one up to it that is given, or -1. Columns are taken apart."""
    other_axes = tuple(range(1, given.ndim))
    rows = np.expand_dims(np.arange(len(given)), other_axes)
    latest_rows: Whole = np.maximum.accumulate(np.where(given, rows, -1), axis=0)
    return latest_rows


def held(values: NDArray[Any], given: NDArray[np.bool_], before: Any) -> NDArray[Any]:
    """With the last value that was given in place of each that is not, and at first `before`."""
    if given.all():
        return values.copy()
    rows = latest(given)
    return np.where(rows < 0, before, np.take_along_axis(values, rows, axis=0))


def matrix(rows: Sequence[Any], width: int) -> NDArray[np.float64]:
    """From rows of numbers. NaN stands for each None, be that a whole row or one of its items."""
    blank = [None] * width
    filled = [blank if row is None else row for row in rows]
    return np.array(filled, np.float64).reshape(len(rows), width)
