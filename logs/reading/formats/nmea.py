"""The fixes of an NMEA 0183 log, which are its GGA sentences, whatever stands between them."""

import re
from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import chain, pairwise
from operator import xor
from typing import NamedTuple

import numpy as np

from ....gains_store.errors import InputError
from ... import arrow
from ..source import BLOCK_ROWS, Cells, Notes, Source
from ..units import DAY, HOUR

_SENTENCE = re.compile(r"[$!][A-Z]{4,6}\d*,")
_GGA = re.compile(r"\$(?P<body>[A-Z]{2}GGA,[^*$\n]{0,200})(?:\*(?P<checksum>[0-9A-Fa-f]{2}))?")
_GGA_OUTSIDE_A_TABLE = re.compile(r"(?<![,;|\t\"' ])\$[A-Z]{2}GGA,")
_TIME = re.compile(r"(\d\d)(\d\d)(\d\d(?:\.\d+)?)\.?")
_FIELDS = 15  # of a whole sentence, with its name
_NO_FIX = ("", "0")  # as the quality
_SAMPLE_LINES = 8
_SAMPLE_CHARACTERS = 2**16

# Without a fix, a receiver may count from any time. Such rows are kept only if they run on to the
# fixes around them, in steps of at most so many seconds.
_LONGEST_STEP = 10
_MAX_UNFIXED = 100_000  # rows in a row, that are held to see whether they do


class _Sentence(NamedTuple):
    """A GGA sentence. Its first fields are the log's columns, of which any may be empty."""

    time: str
    latitude: str
    longitude: str
    quality: str
    satellites: str
    hdop: str
    altitude: str  # above the geoid, which is the sea level
    height: str  # above the ellipsoid
    seconds: float  # since midnight
    line: int


_NAMES = list(_Sentence._fields[:-2])


def is_nmea(start: str) -> bool:
    """Most of its first lines are sentences, or it has a fix that is not a cell of a table."""
    start = start[:_SAMPLE_CHARACTERS]
    lines = start.splitlines()[:_SAMPLE_LINES]
    sentences = [line for line in lines if _SENTENCE.match(line)]
    return 2 * len(sentences) > len(lines) or _GGA_OUTSIDE_A_TABLE.search(start) is not None


def source(first: str, rest: Iterable[str], notes: Notes) -> Source:
    """`first` and the `rest` are chunks of whole lines."""
    if not _GGA.search(first):
        raise InputError("this is an NMEA log without GGA sentences, which alone are read")
    has_checksums = any(match["checksum"] for match in _GGA.finditer(first))

    def blocks(used: list[int], _: list[int]) -> Iterator[Cells]:
        sentences = _sentences(chain([first], rest), has_checksums, notes)
        batch: list[_Sentence] = []
        for sentence in _with_true_times(sentences, notes):
            batch.append(sentence)
            if len(batch) == BLOCK_ROWS:
                yield _cells(batch, used)
                batch = []
        if batch:
            yield _cells(batch, used)

    return Source(
        _NAMES,
        blocks,
        word="line",
        units={_NAMES.index("time"): "UTC"},
        decimal=".",
        ellipsoid={_NAMES.index("altitude"): _NAMES.index("height")},
    )


def _cells(batch: list[_Sentence], used: list[int]) -> Cells:
    columns = [arrow.texts([str(sentence[i]) for sentence in batch]) for i in used]
    return Cells(np.array([sentence.line for sentence in batch]), columns)


def _sentences(chunks: Iterable[str], has_checksums: bool, notes: Notes) -> Iterator[_Sentence]:
    line = 1
    for chunk in chunks:
        counted = 0
        for match in _GGA.finditer(chunk):
            line += chunk.count("\n", counted, match.start())
            counted = match.start()
            sentence = _sentence(match, line) if _is_whole(match, has_checksums) else None
            if sentence is None:
                notes.add("NMEA sentences are damaged or have no time", f"line {line}")
            else:
                yield sentence
        line += chunk.count("\n", counted)


def _is_whole(match: re.Match[str], has_checksums: bool) -> bool:
    """Where others have a checksum, a sentence without one was cut."""
    if match["checksum"] is None:
        return not has_checksums and match["body"].count(",") == _FIELDS - 1
    return reduce(xor, match["body"].encode("ascii", "replace")) == int(match["checksum"], 16)


def _sentence(match: re.Match[str], line: int) -> _Sentence | None:
    """None if it is damaged."""
    try:
        _, packed_time, *position, quality, satellites, hdop, altitude = match["body"].split(",")[
            :10
        ]
        latitude, north_south, longitude, east_west = position
        separation = "".join(match["body"].split(",")[11:12])  # of the geoid from the ellipsoid
        latitude = _degrees(latitude, negative=north_south == "S")
        longitude = _degrees(longitude, negative=east_west == "W")
        height = repr(float(altitude) + float(separation or 0)) if altitude else ""
    except ValueError:
        return None
    clock = _TIME.fullmatch(packed_time)
    if clock is None:
        return None
    if quality in _NO_FIX:  # A receiver without a fix may repeat its last one.
        latitude = longitude = altitude = height = ""
    hours, minutes, seconds = map(float, clock.groups())
    return _Sentence(
        time=":".join(clock.groups()),
        latitude=latitude,
        longitude=longitude,
        quality=quality,
        satellites=satellites,
        hdop=hdop,
        altitude=altitude,
        height=height,
        seconds=HOUR * hours + 60 * minutes + seconds,
        line=line,
    )


def _degrees(text: str, negative: bool) -> str:
    """From degrees and minutes that are packed as ddmm.mmm."""
    if not text:
        return ""
    whole_degrees, minutes = divmod(float(text), 100)
    degrees = whole_degrees + minutes / 60
    return repr(-degrees if negative else degrees)


def _with_true_times(sentences: Iterable[_Sentence], notes: Notes) -> Iterator[_Sentence]:
    last_fix: list[_Sentence] = []  # none, or one
    unfixed: list[_Sentence] = []

    def believed(next_fix: list[_Sentence]) -> list[_Sentence]:
        pairs = pairwise([*last_fix, *unfixed, *next_fix])
        steps = ((later.seconds - earlier.seconds) % DAY for earlier, later in pairs)
        if len(unfixed) < _MAX_UNFIXED and all(step <= _LONGEST_STEP for step in steps):
            return unfixed
        text = "NMEA sentences have no fix, and a time that the fixes do not bear out"
        notes.add(text, f"line {unfixed[0].line}", len(unfixed))
        return []

    for sentence in sentences:
        if sentence.quality in _NO_FIX:
            if len(unfixed) < _MAX_UNFIXED:
                unfixed.append(sentence)
            continue
        if unfixed:
            yield from believed([sentence])
        unfixed = []
        last_fix = [sentence]
        yield sentence
    if unfixed:
        yield from believed([])
