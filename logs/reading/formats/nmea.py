"""The fixes of an NMEA 0183 log, which are its GGA sentences, as CSV."""

import re
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import xor

from ....gains_store.errors import InputError
from ..source import Notes

_HEADER = "time,latitude,longitude,quality,satellites,hdop,altitude\n"
_FIX = re.compile(r"\$(\w\wGGA,(\d\d)(\d\d)(\d\d[.\d]*),([^*$]*))\*([0-9A-Fa-f]{2})")


def is_nmea(start: str) -> bool:
    lines = start[:4000].splitlines()[:8]
    return 2 * sum(bool(re.match(r"\$[A-Z]{4,6}\d*,", line)) for line in lines) > len(lines)


def as_csv(chunks: Iterable[str], notes: Notes) -> Iterator[str]:
    """Other lines become empty, so that each keeps its number. The header takes the first's."""
    number, header, found = 0, _HEADER, False
    for chunk in chunks:
        rows = []
        for line in chunk.removesuffix("\n").split("\n"):
            number += 1
            rows.append(_row(line) if "GGA," in line[:12] else "")
            if "GGA," in line[:12] and not rows[-1]:
                notes.add("NMEA sentences are damaged or have no time", f"line {number}")
        if not (found := found or any(rows)):
            raise InputError("this is an NMEA log without GGA sentences, which alone are read")
        yield header + "\n".join(rows[bool(header and not rows[0]) :]) + "\n"
        header = ""


def _row(line: str) -> str:
    found = _FIX.match(line)
    if not found or reduce(xor, found[1].encode("ascii", "replace")) != int(found[6], 16):
        return ""
    try:
        latitude, north, longitude, east, quality, satellites, hdop, altitude, *_ = found[5].split(
            ","
        )
        place = [_degrees(latitude, north == "S"), _degrees(longitude, east == "W")]
    except ValueError:
        return ""
    if quality in ("", "0"):  # a receiver without a fix may repeat its last one
        place, altitude = ["", ""], ""
    return ",".join([":".join(found.group(2, 3, 4)), *place, quality, satellites, hdop, altitude])


def _degrees(text: str, negative: bool) -> str:
    degrees, minutes = divmod(float(text or 0), 100)
    return repr((degrees + minutes / 60) * (-1 if negative else 1)) if text else ""
