"""PX4's ULog files. Each topic is a source, and a second instance of one is topic_1."""

import io
import os
from contextlib import redirect_stdout
from typing import Any

from ....gains_store.errors import extra, reading
from ..source import Source
from . import Opened
from .arrays import check_size, in_memory


def sources(opened: Opened) -> list[Source]:
    with extra("ulog", "a PX4 ULog"):
        from pyulog import ULog
    check_size(os.stat(opened.path).st_size)
    with reading("a PX4 ULog"), redirect_stdout(io.StringIO()):  # The library prints warnings.
        log = ULog(os.fspath(opened.path))
    if log.file_corruption:
        opened.notes.add("the ULog is damaged in places, and was read around them")
    return [_source(topic) for topic in log.data_list]


def _source(topic: Any) -> Source:
    label = f"/{topic.name}_{topic.multi_id}" if topic.multi_id else f"/{topic.name}"
    names = list(topic.data)
    source = in_memory(topic.data, label)
    source.word = "message"
    source.units = {i: "us" for i, name in enumerate(names) if name.startswith("timestamp")}
    if "timestamp" in names:
        source.clock = names.index("timestamp")
    return source
