"""A log through the stream core that a live node uses, or into a live node."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ..gains_store.model import Model
from ..node.stream import Stream, wire
from ..node.transport.pacing import Pacer
from .csv_output import as_text
from .reading.events import Event, Timeout

if TYPE_CHECKING:
    from ..node.transport.sockets import Publisher

_TRUTHS_KEPT = 16  # for rows that wait to be confirmed as a jump or a restart


class Step(NamedTuple):
    result: wire.Result
    truth: Sequence[float | None] | None


def replay(stream: Stream, events: Iterable[Event]) -> Iterator[Step]:
    truths: dict[int, Sequence[float | None]] = {}
    for message, now, truth in events:
        if isinstance(message, Timeout):
            results = stream.flush() if message.final else stream.tick(now)
        else:
            if truth is not None and isinstance(message, wire.Measurement):
                truths[message.k] = truth
                if len(truths) > _TRUTHS_KEPT:
                    del truths[next(iter(truths))]
            results = stream.receive(message, now)
        for result in results:
            yield Step(result, truths.pop(result.k, None))
    for result in stream.flush():
        yield Step(result, None)


def row(result: wire.Result) -> list[Any]:
    estimate = result.estimate
    return [
        result.k,
        result.t,
        as_text(result.mode),
        *estimate.x.tolist(),
        *estimate.x_next.tolist(),
        *estimate.sd.tolist(),
        estimate.nis if estimate.nis >= 0 else None,
        estimate.source,
        " ".join(result.flags),
    ]


def play(
    events: Iterable[Event], publisher: "Publisher", model: Model, speed: float, run: str
) -> Iterator[Event]:
    """Publish each event when it is due, and pass it on. A speed of 0 does not wait.

    A recording keeps its own timing. Another log is paced by dt, or else by its t. `run` names
    this playing, so that a node takes the next one for a new run.
    """
    pacer, elapsed, previous, dt = Pacer(), 0.0, None, model.dt
    for event in events:
        message = event.message
        clock = event.now / 1e9
        if not event.now and isinstance(message, wire.Measurement):
            clock = message.k * dt if dt else message.t or 0.0
        if previous is not None and 0 < clock - previous < 3600:  # more is a stray stamp
            elapsed += clock - previous
        previous = clock
        if speed:
            pacer.wait_until(elapsed / speed)
        if isinstance(message, wire.Measurement | wire.ModeReport | wire.Input):
            if message.run is not None or not event.now:
                message = message._replace(run=f"{run}/{message.run}"[:200])
            publisher.send(*wire.pack_message(message, model))
        elif isinstance(message, wire.Report):
            publisher.send(*wire.pack_message(message, model))
        elif isinstance(message, wire.Reset):
            arrays = {key: v.tolist() for key, v in message._asdict().items() if v is not None}
            publisher.send(b"reset", wire.pack_fields(**arrays))
        elif isinstance(message, wire.Malformed):
            publisher.send(b"meas", b"")  # so that the node counts and flags one here too
        yield event
