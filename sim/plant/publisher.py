"""The plant as a process: it publishes its measurements, and may obey a controller."""

import os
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
from .sensors import Breaker, Sender


@dataclass(frozen=True)
class Timing:
    rate: float | None = None  # steps a second; None is as fast as the subscribers read
    lockstep: bool = False  # wait for each step's input
    input_timeout: float = 1.0  # seconds, in lockstep, after which the last input is held
    start: float | None = None  # the Unix time of step 0; steps that are past are not sent


class Controller:
    """The plant's view of a controller: the newest input that it has sent for a step so far."""

    def __init__(self, model: Model, subscriber: Subscriber, counts: Counter[str]) -> None:
        self._model, self._subscriber, self._counts = model, subscriber, counts
        self._early: dict[int, list[float]] = {}  # inputs for steps still to come
        self._k, self._u = -1, [0.0] * len(model.inputs)

    def input_for(self, k: int, patience: float) -> list[float]:
        """Wait up to `patience` seconds for step k's own input, and else hold the newest."""
        end = time.monotonic() + patience
        if k % 64 == 0 or self._k < k - 1:
            self._subscriber.mend()
        if k in self._early:
            self._k, self._u = k, self._early.pop(k)
        for _ in range(100_000):
            left = end - time.monotonic() if self._k < k else 0
            frames = self._subscriber.receive(max(0, min(100, round(left * 1000))))
            if frames is not None:
                self._take(frames, k)
            elif left <= 0:
                break
        self._counts["inputs_held"] += self._k < k
        return self._u

    def _take(self, frames: list[bytes], now: int) -> None:
        try:
            if len(frames) != 2 or frames[0] != b"input":
                raise InputError("not an input message")
            fields = wire.unpack(frames[1])
            k, u = wire.step_number(fields), wire.input_values(self._model, fields, "u")
        except InputError:
            self._counts["bad_inputs"] += 1
            return
        if now < k <= now + 1000:
            self._early[k] = u
        elif self._k < k <= now:
            self._k, self._u = k, u


class Speaker:
    """Turns samples into messages. Without sensors, each step is one `mode` and one `meas`."""

    def __init__(
        self, model: Model, senders: list[Sender], epoch: float | None, mode_apart: bool
    ) -> None:
        self._model, self._senders, self._epoch, self._apart = model, senders, epoch, mode_apart
        self.run = os.urandom(6).hex()  # never seeded: a node must see a repeat as a new run

    def time(self, k: int) -> float | None:
        return None if self._model.dt is None else (self._epoch or 0) + k * self._model.dt

    def say(
        self, sample: Sample, u_prev: list[float] | None, hidden: bool
    ) -> list[tuple[bytes, bytes]]:
        (k, mode, _, y), run, pack = sample, self.run, wire.pack_fields
        inside = None if self._apart or hidden else mode
        if not self._model.sensors:
            measured = pack(k=k, y=y, mode=inside, u_prev=u_prev, t=self.time(k), run=run)
            return [(b"mode", pack(k=k, mode=mode, run=run)), (b"meas", measured)][hidden:]

        def when(k: int) -> dict[str, Any]:
            return {"k": k} if self._epoch is None else {"t": self.time(k)}

        said = [(b"input", pack(u=u_prev, run=run, **when(k - 1)))] if u_prev else []
        switches = len(self._model.modes) > 1 and not hidden
        said += [(b"mode", pack(mode=mode, run=run, **when(k)))] if switches else []
        for sender in self._senders:
            # A late report's mode is that of its own step, so it can travel with it.
            sender.put(sample, inside if switches else None)
        return said + self.delayed(k)

    def delayed(self, k: float) -> list[tuple[bytes, bytes]]:
        return [(b"meas", wire.pack_fields(**own)) for s in self._senders for own in s.take(k)]


def publish(
    plant: Plant,
    link: Link[tuple[bytes, bytes]],
    breaker: Breaker,
    speaker: Speaker,
    publisher: Publisher,
    controller: Controller | None,
    steps: Iterable[int],
    timing: Timing,
    counts: Counter[str],
) -> None:
    """Run the plant, adding what is sent to `counts`. `truth` bypasses the faulty link."""
    pacer = Pacer(timing.start)
    u, u_prev, k, joined = [0.0] * len(plant.model.inputs), None, 0, timing.start is None

    def deliver(messages: list[tuple[bytes, bytes]], until: float) -> None:
        for message in messages:
            link.put(k, message)
        for topic, payload in link.take(until):
            publisher.send(topic, payload)
            counts[topic.decode()] += 1

    for k in steps:
        if timing.rate:
            joined |= pacer.wait_until(k / timing.rate)
        if k:
            if controller is not None:
                u = controller.input_for(k - 1, timing.input_timeout if timing.lockstep else 0)
            plant.advance(u)
            u_prev = u or None
        sample = breaker(link.corrupt(plant.observe()))
        if not joined:
            continue
        said, sent = speaker.say(sample, u_prev, link.hides_mode()), time.time()
        deliver(said, k)
        truth = wire.pack_fields(k=k, x=sample.x, t=speaker.time(k), sent=sent, run=speaker.run)
        publisher.send(b"truth", truth)
        counts["steps"] += 1
        if k % 1024 == 0:
            publisher.joined(b"meas")  # keeps the queue of subscription events empty
    deliver(speaker.delayed(inf), inf)
