"""Playing a log into a live node."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from ..node.stream import wire
from ..node.transport.pacing import Pacer
from ..node.transport.sockets import Publisher
from .blocks import pick, size
from .engine import as_measurement
from .reading.reader import Reading
from .reading.recorded import Event
from .record import Steps


class Player:
    """Publishes each part of a log when it is due, and passes it on. A speed of 0 does not wait.

    A recording keeps its own timing. Another log is paced by dt, or else by its t. `run` names
    this playing, so that a node takes the next one for a new run.
    """

    def __init__(self, reading: Reading, publisher: Publisher, speed: float, run: str) -> None:
        self._model, self._publisher, self._speed, self._run = reading.model, publisher, speed, run
        self._pacer, self._elapsed = Pacer(), 0.0
        self._previous: float | None = None
        if recording := reading.recording:
            recording = recording._replace(events=self._events(recording.events))
        self.reading = replace(reading, steps=self._steps(reading.steps), recording=recording)

    def _steps(self, blocks: Iterable[Steps]) -> Iterator[Steps]:
        model = self._model
        for steps in blocks:
            for row in range(size(steps)):
                message = as_measurement(model.modes, pick(steps, row))
                self._wait(message.k * model.dt if model.dt else message.t or 0.0)
                self._send(message._replace(run=f"{self._run}/None"))
            yield steps

    def _events(self, events: Iterable[Event]) -> Iterator[Event]:
        for event in events:
            message: Any = event.message
            self._wait(event.now / 1e9)
            if isinstance(message, wire.Report):
                self._send(message._replace(message=self._renamed(message.message)))
            elif isinstance(message, wire.Measurement | wire.ModeReport | wire.Input):
                self._send(self._renamed(message))
            elif isinstance(message, wire.Reset):
                arrays = {key: v.tolist() for key, v in message._asdict().items() if v is not None}
                self._publisher.send(b"reset", wire.pack_fields(**arrays))
            elif isinstance(message, wire.Malformed):
                self._publisher.send(b"meas", b"")  # so that the node counts and flags one here too
            yield event

    def _renamed(self, message: Any) -> Any:
        run = message.run
        return message if run is None else message._replace(run=f"{self._run}/{run}"[:200])

    def _send(self, message: Any) -> None:
        self._publisher.send(*wire.pack_message(message, self._model))

    def _wait(self, clock: float) -> None:
        if (
            self._previous is not None and 0 < clock - self._previous < 3600
        ):  # more is a stray stamp
            self._elapsed += clock - self._previous
        self._previous = clock
        if self._speed:
            self._pacer.wait_until(self._elapsed / self._speed)
