"""The file of `node --state`: a msgpack map that ends in a checksum. docs/state.md has it."""

import time
from binascii import crc32
from contextlib import suppress
from math import inf
from pathlib import Path
from typing import NamedTuple

import msgpack

from ...gains_store.errors import InputError
from ..stream.snapshot import Pause, Snapshot, read_snapshot, snapshot_fields

FORMAT = "jumpfilter-state"
VERSION = 1
MAX_STATE_BYTES = 2**20  # ten times the file of 100 states
_CHECKSUM_BYTES = 4
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_UPTIME = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # the first counts a suspension too
_CLOCK_ERROR = 2.0  # seconds; the clock that runs while a machine is off keeps only whole ones


class Moment(NamedTuple):
    """A time on the machine's own clocks, in seconds."""

    boot: str | None  # names one boot of one machine, where the system tells it
    uptime: float
    unix_time: float


class Saved(NamedTuple):
    """What a state file holds."""

    snapshot: Snapshot
    moment: Moment


def this_boot() -> str | None:
    with suppress(OSError):
        return _BOOT_ID.read_text().strip()
    return None


def this_moment(boot: str | None) -> Moment:
    return Moment(boot, time.clock_gettime(_UPTIME), time.time())


def pause_between(then: Moment, now: Moment) -> Pause:
    """Within one boot the uptime tells it, whatever was done to the time of day."""
    is_same_boot = now.boot is not None and now.boot == then.boot
    if is_same_boot and now.uptime >= then.uptime:
        return Pause(now.uptime - then.uptime, error=0.0)
    has_rebooted = now.boot is not None and not is_same_boot
    least = now.uptime if has_rebooted else 0.0
    seconds = now.unix_time - then.unix_time
    if seconds + _CLOCK_ERROR < least:  # the time of day is wrong now, or it was then
        return Pause(least, error=inf)
    return Pause(max(seconds, least), error=_CLOCK_ERROR)


def encode(saved: Saved) -> bytes:
    fields = {
        "format": FORMAT,
        "version": VERSION,
        **saved.moment._asdict(),
        **snapshot_fields(saved.snapshot),
        "checksum": bytes(_CHECKSUM_BYTES),
    }
    body: bytes = msgpack.packb(fields)[:-_CHECKSUM_BYTES]
    return body + _checksum(body)


def decode(data: bytes) -> Saved:
    """Raises InputError, with the reason."""
    try:
        fields = msgpack.unpackb(data)
    except (ValueError, msgpack.UnpackException):
        fields = None
    if type(fields) is not dict or fields.get("format") != FORMAT:
        raise InputError("it is damaged, or is no state of a node")
    version = fields.get("version")
    if type(version) is int and version > VERSION:
        raise InputError(
            f"it has format version {version}, newer than the {VERSION} that this jumpfilter reads"
        )
    if fields.get("checksum") != _checksum(data[:-_CHECKSUM_BYTES]):
        raise InputError("it is damaged: the checksum does not match")
    moment = Moment._make(fields.get(name) for name in Moment._fields)
    if not all(type(seconds) is float for seconds in (moment.uptime, moment.unix_time)):
        raise InputError("it is damaged: it lacks the time of its saving")
    return Saved(read_snapshot(fields), moment)


def _checksum(body: bytes) -> bytes:
    return crc32(body).to_bytes(_CHECKSUM_BYTES, "big")
