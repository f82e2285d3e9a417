"""What any log is read into: the events that a live node would have seen."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...node.stream.wire import Message


class Timeout(NamedTuple):
    """The moment at which a recorded node stopped waiting."""

    final: bool  # because it was shutting down


class Event(NamedTuple):
    message: Message | Timeout
    now: int = 0  # nanoseconds on the node's clock; only recordings have one
    truth: Sequence[float | None] | None = None  # the true state at the message's step


class Notes:
    """What the user should know about how a log was read, each kind of thing said once."""

    def __init__(self) -> None:
        self._seen: dict[str, tuple[int, str | None]] = {}

    def add(self, text: str, place: str | None = None) -> None:
        count, first = self._seen.get(text, (0, place))
        self._seen[text] = (count + 1, first)

    def __iter__(self) -> Iterator[str]:
        for text, (count, place) in self._seen.items():
            if place is None:
                yield text
            else:
                yield f"{text} ({place}{f' and {count - 1:,} more' if count > 1 else ''})"


@dataclass
class Log:
    events: Iterator[Event]
    notes: Notes  # complete once the events are
    settings: Mapping[str, Any] = field(default_factory=dict)  # of the node, in a recording
