"""PX4's ULog files. Each topic is a source, and a second instance of one is topic_1."""

import io
import os
from contextlib import redirect_stdout

from ....gains_store.errors import extra, reading
from ..source import Source
from . import Opened
from .arrays import check_size, in_memory


def sources(opened: Opened) -> list[Source]:
    with extra("ulog", "a PX4 ULog"):
        from pyulog import ULog
    check_size(os.stat(opened.path).st_size)
    with reading("a PX4 ULog"), redirect_stdout(io.StringIO()):  # the library prints its warnings
        log = ULog(os.fspath(opened.path))
    if log.file_corruption:
        opened.notes.add("the ULog is damaged in places, and was read around them")
    found = []
    for topic in log.data_list:
        label = f"/{topic.name}" + f"_{topic.multi_id}" * bool(topic.multi_id)
        names = list(topic.data)
        units = {i: "us" for i, name in enumerate(names) if name.startswith("timestamp")}
        clock = names.index("timestamp") if "timestamp" in names else None
        found.append(in_memory(topic.data, label, word="message", units=units, clock=clock))
    return found
