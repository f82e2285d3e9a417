"""JSON Lines, and JSON arrays of records. A nested field is a column such as gps/xyz/1."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from ....gains_store.errors import InputError, reading, size_text
from ..source import Cells, Notes, Source, check_width
from . import Opened
from .arrays import column_of
from .fields import fields_in, named_places
from .splitting import MAX_LINE

MAX_RECORD = 16 * 2**20  # characters
_BLOCK_RECORDS = 4096  # Those of the first block are searched for fields.
_BLOCK_CHARACTERS = 4 * 2**20

_START = re.compile(r'\s*(\{\s*"|\[\s*[\[{])')
_COMMENT = r"(?://|#|```)[^\n]*"
_COMMENTS_ABOVE = re.compile(rf"(?:\s*{_COMMENT})*+\s*")
_BETWEEN_RECORDS = re.compile(rf"(?:[\s,\]\0\ufeff]+|{_COMMENT}(?:\n|(?<=```)$))*+")
_DECODER = json.JSONDecoder()


def is_json(start: str) -> bool:
    """A table may have a line of JSON above its header."""
    start = start[_start_of_json(start) :]
    if not _START.match(start):
        return False
    first_line, _, below = start.lstrip().partition("\n")
    try:
        json.loads(first_line)
    except (ValueError, RecursionError):
        return True
    return below.lstrip()[:1] in ("", "{", "[", "`")


def _start_of_json(text: str) -> int:
    comments = _COMMENTS_ABOVE.match(text)
    return comments.end() if comments else 0


def source(first: str, rest: Iterator[str], opened: Opened) -> Source:
    """`first` and the `rest` are chunks of the text."""
    start = _start_of_json(first)
    is_array = first.startswith("[", start)
    if is_array:
        first = first[:start] + first[start + 1 :]
    batches = _Parser(first, rest, opened.notes).batches()
    first_batch = next(batches, [])
    if len(first_batch) == 1 and not is_array:
        first_batch += next(batches, [])
        if len(first_batch) == 1:
            batches = _in_batches(_records_within(first_batch[0]))
            first_batch = next(batches, [])
    fields = fields_in(first_batch, named_places(opened))
    check_width(len(fields))

    def blocks(used: list[int], _: list[int]) -> Iterator[Cells]:
        count = 0
        for batch in chain([first_batch], batches):
            columns = [column_of([fields[i].of(record) for record in batch]) for i in used]
            yield Cells(np.arange(len(batch)) + count + 1, columns)
            count += len(batch)

    names = ["/".join(map(str, field.keys)) for field in fields]
    units = {i: "ns" for i, field in enumerate(fields) if field.stamp}
    return Source(names, blocks, word="record", units=units, decimal=".")


class _Parser:
    """Takes one record after another from a text that comes in chunks."""

    def __init__(self, first: str, rest: Iterator[str], notes: Notes) -> None:
        self._text = first
        self._rest = rest
        self._notes = notes
        self._position = 0
        self._lines_before = 0  # the text

    def batches(self) -> Iterator[list[Any]]:
        batch = []
        characters = 0
        with reading("JSON"):
            for record, length in self._records():
                batch.append(record)
                characters += length
                if len(batch) == _BLOCK_RECORDS or characters > _BLOCK_CHARACTERS:
                    yield batch
                    batch = []
                    characters = 0
        if batch:
            yield batch

    def _records(self) -> Iterator[tuple[Any, int]]:
        """Each with its length."""
        while True:
            between = _BETWEEN_RECORDS.match(self._text, self._position)
            start = self._position = between.end() if between else self._position
            try:
                record, self._position = _DECODER.raw_decode(self._text, start)
            except json.JSONDecodeError as error:
                may_be_unfinished = len(self._text) - error.pos < MAX_LINE or "Unterm" in error.msg
                if not (may_be_unfinished and self._read_on()):
                    self._end(error)
                    return
            else:
                _check_length(self._position - start)
                yield record, self._position - start

    def _read_on(self) -> bool:
        """At least double what is left of the text, so that a long record is parsed few times."""
        left = self._text[self._position :]
        _check_length(len(left))
        chunks = list(islice(self._rest, 1 + len(left) // MAX_LINE))
        if chunks:
            self._lines_before += self._text.count("\n", 0, self._position)
            self._text = "".join([left, *chunks])
            self._position = 0
        return bool(chunks)

    def _end(self, error: json.JSONDecodeError) -> None:
        if self._position == len(self._text):
            return
        place = f"line {self._lines_before + error.lineno}"
        if "}" in self._text[error.pos :]:
            raise InputError(f"{place} is not JSON: {error.msg}")
        self._notes.add("the last row is cut short, and was left out", place)


def _check_length(characters: int) -> None:
    if characters > MAX_RECORD:
        raise InputError(
            f"a JSON record is longer than the limit of {size_text(MAX_RECORD)}; write the log as "
            "JSON Lines, or as an array of records"
        )


def _in_batches(records: Iterable[Any]) -> Iterator[list[Any]]:
    remaining = iter(records)
    with reading("JSON"):
        while batch := list(islice(remaining, _BLOCK_RECORDS)):
            yield batch


def _records_within(document: dict[str, Any]) -> Iterable[Any]:
    """A file that is one object holds a list of records, or its columns, as pandas writes them."""
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        return _by_row(document["columns"], document["data"])
    lists = {name: items for name, value in document.items() if (items := _as_list(value))}
    longest = max(lists.values(), key=len, default=[])
    if not longest:
        return [document]
    if isinstance(longest[0], dict):
        return longest
    columns = {name: items for name, items in lists.items() if len(items) == len(longest)}
    return _by_row(columns, zip(*columns.values(), strict=True))


def _by_row(names: Iterable[str], rows: Iterable[tuple[Any, ...]]) -> Iterator[dict[str, Any]]:
    return (dict(zip(names, row, strict=True)) for row in rows)


def _as_list(value: Any) -> list[Any]:
    """An object whose keys are the numbers of rows is one too."""
    if isinstance(value, dict) and all(key.isdecimal() for key in value):
        return list(value.values())
    return value if isinstance(value, list) else []
