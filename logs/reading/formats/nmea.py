"""The fixes of an NMEA 0183 log, which are its GGA sentences, as CSV."""

import re
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import xor

from ....gains_store.errors import InputError
from ..source import Notes

_HEADER = "time,latitude,longitude,quality,satellites,hdop,altitude\n"
_SENTENCE = re.compile(r"\$[A-Z]{4,6}\d*,")
_FIX = re.compile(
    r"\$(?P<body>\w\wGGA,(?P<hours>\d\d)(?P<minutes>\d\d)(?P<seconds>\d\d[.\d]*),"
    r"(?P<fields>[^*$]*))\*(?P<checksum>[0-9A-Fa-f]{2})"
)
_TYPE_WITHIN = 12  # characters from the start of a line, even if some stray ones come first
_NO_FIX = ("", "0")  # as the quality

# A log is NMEA if most of its first lines are sentences.
_SAMPLE_LINES = 8
_SAMPLE_CHARACTERS = 4000


def is_nmea(start: str) -> bool:
    lines = start[:_SAMPLE_CHARACTERS].splitlines()[:_SAMPLE_LINES]
    sentences = [line for line in lines if _SENTENCE.match(line)]
    return 2 * len(sentences) > len(lines)


def as_csv(chunks: Iterable[str], notes: Notes) -> Iterator[str]:
    """Other lines become empty, so that each keeps its number. The header takes the first's."""
    line_number = 0
    for chunk_number, chunk in enumerate(chunks):
        rows = []
        for line in chunk.removesuffix("\n").split("\n"):
            line_number += 1
            is_gga = "GGA," in line[:_TYPE_WITHIN]
            row = _row(line) if is_gga else ""
            if is_gga and not row:
                notes.add("NMEA sentences are damaged or have no time", f"line {line_number}")
            rows.append(row)
        if chunk_number == 0:
            yield _with_header(rows)
        else:
            yield "\n".join(rows) + "\n"


def _with_header(rows: list[str]) -> str:
    if not any(rows):
        raise InputError("this is an NMEA log without GGA sentences, which alone are read")
    if not rows[0]:
        rows = rows[1:]
    return _HEADER + "\n".join(rows) + "\n"


def _row(line: str) -> str:
    """A GGA sentence as a line of CSV, which is empty if the sentence is damaged."""
    match = _FIX.match(line)
    if match is None:
        return ""
    checksum = reduce(xor, match["body"].encode("ascii", "replace"))
    if checksum != int(match["checksum"], 16):
        return ""
    fields = match["fields"].split(",")
    try:
        latitude, north_south, longitude, east_west, quality, satellites, hdop, altitude, *_ = (
            fields
        )
        latitude = _degrees(latitude, negative=north_south == "S")
        longitude = _degrees(longitude, negative=east_west == "W")
    except ValueError:
        return ""
    if quality in _NO_FIX:  # A receiver without a fix may repeat its last one.
        latitude = longitude = altitude = ""
    time = ":".join(match.group("hours", "minutes", "seconds"))
    return ",".join([time, latitude, longitude, quality, satellites, hdop, altitude])


def _degrees(text: str, negative: bool) -> str:
    """From degrees and minutes that are packed as ddmm.mmm."""
    if not text:
        return ""
    whole_degrees, minutes = divmod(float(text), 100)
    degrees = whole_degrees + minutes / 60
    return repr(-degrees if negative else degrees)
