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
from .row_inputs import HeldCommands

_LONGEST_WAIT = 3600  # seconds; a longer one comes from a stray stamp


class Player:
    """Publishes each part of a log when it is due, and passes it on. A speed of 0 does not wait.

    A recording keeps its own timing. Another log is paced by dt, or else by its t. `run` names
    this playing, so that a node takes the next one for a new run.
    """

    def __init__(self, reading: Reading, publisher: Publisher, speed: float, run: str) -> None:
        self._model = reading.model
        self._publisher = publisher
        self._speed = speed
        self._run = run
        self._pacer = Pacer()
        self._elapsed = 0.0  # seconds of the log that have been played
        self._last_clock: float | None = None

        recording = reading.recording
        if recording:
            recording = recording._replace(events=self._events(recording.events))
        self.reading = replace(reading, steps=self._steps(reading.steps), recording=recording)

    def _steps(self, blocks: Iterable[Steps]) -> Iterator[Steps]:
        commands = HeldCommands(self._model)
        for steps in blocks:
            for row in range(size(steps)):
                message = as_measurement(self._model, pick(steps, row), commands)
                self._wait(self._clock_of(message))
                self._send(message._replace(run=f"{self._run}/None"))
            yield steps

    def _clock_of(self, message: wire.Measurement) -> float:
        if self._model.dt:
            return message.k * self._model.dt
        return 0.0 if message.t is None else message.t

    def _events(self, events: Iterable[Event]) -> Iterator[Event]:
        for event in events:
            self._wait(event.now / 1e9)
            self._send_recorded(event.message)
            yield event

    def _send_recorded(self, message: Any) -> None:
        """A timeout is not sent, because the live node has its own."""
        if isinstance(message, wire.Report):
            self._send(message._replace(message=self._renamed(message.message)))
        elif isinstance(message, wire.Measurement | wire.ModeReport | wire.Input):
            self._send(self._renamed(message))
        elif isinstance(message, wire.Reset):
            x = None if message.x is None else message.x.tolist()
            cov = None if message.cov is None else message.cov.tolist()
            self._publisher.send(b"reset", wire.pack_fields(x=x, cov=cov, t=message.t))
        elif isinstance(message, wire.Malformed):
            self._publisher.send(b"meas", b"")  # so that the node counts and flags one here too

    def _renamed(self, message: Any) -> Any:
        """With this playing's name before that of its sender's run."""
        if message.run is None:
            return message
        run = f"{self._run}/{message.run}"
        return message._replace(run=run[: wire.MAX_RUN_LENGTH])

    def _send(self, message: Any) -> None:
        self._publisher.send(*wire.pack_message(message, self._model))

    def _wait(self, clock: float) -> None:
        """Until the log's clock shows this many seconds."""
        if self._last_clock is not None:
            interval = clock - self._last_clock
            if 0 < interval < _LONGEST_WAIT:
                self._elapsed += interval
        self._last_clock = clock
        if self._speed:
            self._pacer.wait_until(self._elapsed / self._speed)
