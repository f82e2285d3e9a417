"""The plant as a process: it publishes its measurements, and may obey a controller."""

import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import Any

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...node.stream import wire
from ...node.transport.pacing import Pacer
from ...node.transport.sockets import Publisher, Subscriber
from .faults import Link
from .plant import Plant, Sample
from .sensors import Breaker, Sender, new_run_name

Message = tuple[bytes, bytes]  # the topic and the payload

_MEND_STEPS = 64  # between checks of the controller's connection, while its inputs keep up
_MOST_READS = 100_000  # in one step, so that a flood of messages cannot stall the plant
_POLL_MS = 100  # the longest single wait for a message
_MOST_AHEAD = 1000  # steps by which an input may be early; this bounds those that are kept
_DRAIN_STEPS = 1024  # between emptyings of the publisher's queue of subscription events


@dataclass(frozen=True)
class Timing:
    """When the plant takes its steps."""

    rate: float | None = None  # steps a second; None is as fast as the subscribers read
    lockstep: bool = False  # wait for each step's input
    input_timeout: float = 1.0  # seconds, in lockstep, after which the last input is held
    start: float | None = None  # the Unix time of step 0; steps that are past are not sent


class Controller:
    """The plant's view of a controller: the newest input that it has sent for a step so far."""

    def __init__(self, model: Model, subscriber: Subscriber, counts: Counter[str]) -> None:
        self._model = model
        self._subscriber = subscriber
        self._counts = counts
        self._early: dict[int, list[float]] = {}  # inputs for steps still to come
        self._newest_k = -1
        self._newest_u = [0.0] * len(model.inputs)

    def input_for(self, k: int, patience: float) -> list[float]:
        """Wait up to `patience` seconds for step k's own input, and else hold the newest."""
        deadline = time.monotonic() + patience
        fallen_behind = self._newest_k < k - 1
        if fallen_behind or k % _MEND_STEPS == 0:
            self._subscriber.mend()
        if k in self._early:
            self._newest_k = k
            self._newest_u = self._early.pop(k)

        # Once the input is here or the time is up, only what is already waiting is read.
        for _ in range(_MOST_READS):
            seconds_left = deadline - time.monotonic() if self._newest_k < k else 0
            wait_ms = max(0, min(_POLL_MS, round(seconds_left * 1000)))
            frames = self._subscriber.receive(wait_ms)
            if frames is not None:
                self._take(frames, k)
            elif seconds_left <= 0:
                break
        if self._newest_k < k:
            self._counts["inputs_held"] += 1
        return self._newest_u

    def _take(self, frames: list[bytes], present_k: int) -> None:
        try:
            if len(frames) != 2 or frames[0] != b"input":
                raise InputError("not an input message")
            fields = wire.unpack(frames[1])
            k = wire.step_number(fields)
            given = wire.input_values(self._model, fields, "u")
        except InputError:
            self._counts["bad_inputs"] += 1
            return
        u = [value or 0.0 for value in given]  # those that sensors give are the plant's own
        if present_k < k <= present_k + _MOST_AHEAD:
            self._early[k] = u
        elif self._newest_k < k <= present_k:
            self._newest_k = k
            self._newest_u = u


class Speaker:
    """Turns samples into messages. Without sensors, each step is one `mode` and one `meas`.

    `epoch` is the stamp of step 0, or None to number the steps. With `mode_apart`, a measurement
    never carries its mode.
    """

    def __init__(
        self, model: Model, senders: list[Sender], epoch: float | None, mode_apart: bool
    ) -> None:
        self._model = model
        self._senders = senders
        self._epoch = epoch
        self._mode_apart = mode_apart
        self.run = new_run_name()

    def time(self, k: int) -> float | None:
        if self._model.dt is None:
            return None
        return (self._epoch or 0) + k * self._model.dt

    def say(self, sample: Sample, u_prev: list[float] | None, hidden: bool) -> list[Message]:
        """The messages that go out at the sample's step. If `hidden`, none tells its mode."""
        if self._model.sensors:
            return self._say_by_sensor(sample, u_prev, hidden)
        return self._say_whole(sample, u_prev, hidden)

    def delayed(self, k: float) -> list[Message]:
        """The sensors' reports that are due by step k."""
        reports = [fields for sender in self._senders for fields in sender.take(k)]
        return [
            (b"meas" if "y" in each else b"input", wire.pack_fields(**each)) for each in reports
        ]

    def _say_whole(self, sample: Sample, u_prev: list[float] | None, hidden: bool) -> list[Message]:
        k = sample.k
        messages = []
        if not hidden:
            messages.append((b"mode", wire.pack_fields(k=k, mode=sample.mode, run=self.run)))
        carried_mode = None if hidden or self._mode_apart else sample.mode
        measurement = wire.pack_fields(
            k=k, y=sample.y, mode=carried_mode, u_prev=u_prev, t=self.time(k), run=self.run
        )
        messages.append((b"meas", measurement))
        return messages

    def _say_by_sensor(
        self, sample: Sample, u_prev: list[float] | None, hidden: bool
    ) -> list[Message]:
        k = sample.k
        messages = []
        if u_prev and self._model.commands:
            commands = [u_prev[place] for place in self._model.commands]
            payload = wire.pack_fields(u=commands, run=self.run, **self._when(k - 1))
            messages.append((b"input", payload))
        tells_mode = len(self._model.modes) > 1 and not hidden
        if tells_mode:
            payload = wire.pack_fields(mode=sample.mode, run=self.run, **self._when(k))
            messages.append((b"mode", payload))

        # A late report's mode is that of its own step, so it can travel with it.
        carried_mode = sample.mode if tells_mode and not self._mode_apart else None
        for sender in self._senders:
            sender.put(sample, carried_mode)
        return messages + self.delayed(k)

    def _when(self, k: int) -> dict[str, Any]:
        """The field that places a message at step k."""
        return {"k": k} if self._epoch is None else {"t": self.time(k)}


def publish(
    plant: Plant,
    link: Link[Message],
    breaker: Breaker,
    speaker: Speaker,
    publisher: Publisher,
    controller: Controller | None,
    steps: Iterable[int],
    timing: Timing,
    counts: Counter[str],
) -> None:
    """Run the plant, adding what is sent to `counts`. `truth` bypasses the faulty link."""

    def deliver(messages: list[Message], sent_at: int, until: float) -> None:
        for message in messages:
            link.put(sent_at, message)
        for topic, payload in link.take(until):
            publisher.send(topic, payload)
            counts[topic.decode()] += 1

    pacer = Pacer(timing.start)
    patience = timing.input_timeout if timing.lockstep else 0
    caught_up = timing.start is None  # steps that are already past are simulated, but not sent
    u = [0.0] * len(plant.model.inputs)
    u_prev = None
    k = 0
    for k in steps:
        if timing.rate:
            was_still_to_come = pacer.wait_until(k / timing.rate)
            caught_up = caught_up or was_still_to_come
        if k > 0:
            u = controller.input_for(k - 1, patience) if controller else plant.steered(u)
            plant.advance(u)
            u_prev = u if plant.model.inputs else None
        sample = breaker(link.corrupt(plant.observe()))
        if not caught_up:
            continue

        messages = speaker.say(sample, u_prev, link.hides_mode())
        sent = time.time()
        deliver(messages, sent_at=k, until=k)
        truth = wire.pack_fields(k=k, x=sample.x, t=speaker.time(k), sent=sent, run=speaker.run)
        publisher.send(b"truth", truth)
        counts["steps"] += 1
        if k % _DRAIN_STEPS == 0:
            publisher.joined(b"meas")
    deliver(speaker.delayed(inf), sent_at=k, until=inf)
