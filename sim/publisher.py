"""The plant as a process: it publishes its measurements, and may obey a controller."""

import os
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf

from ..gains_store.errors import InputError
from ..gains_store.model import Model
from ..node.stream import wire
from ..node.transport.pacing import Pacer
from ..node.transport.sockets import Publisher, Subscriber
from .faults import Link
from .plant import Plant


@dataclass(frozen=True)
class Timing:
    rate: float | None = None  # steps a second; None is as fast as the subscribers read
    lockstep: bool = False  # wait for each step's input
    input_timeout: float = 1.0  # seconds, in lockstep, after which the last input is held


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


def publish(
    plant: Plant,
    link: Link[tuple[bytes, bytes]],
    publisher: Publisher,
    controller: Controller | None,
    steps: Iterable[int],
    timing: Timing,
    mode_apart: bool,
    counts: Counter[str],
) -> None:
    """Run the plant, adding what is sent to `counts`. `truth` bypasses the faulty link."""
    model, pacer = plant.model, Pacer()
    run = os.urandom(6).hex()  # never seeded: a node must see a repeat as a new run
    u, u_prev = [0.0] * len(model.inputs), None

    def deliver(until: float) -> None:
        for topic, payload in link.take(until):
            publisher.send(topic, payload)
            counts[topic.decode()] += 1

    for k in steps:
        if timing.rate:
            pacer.wait_until(k / timing.rate)
        if k:
            if controller is not None:
                u = controller.input_for(k - 1, timing.input_timeout if timing.lockstep else 0)
            plant.advance(u)
            u_prev = u or None
        _, mode, x, y = link.corrupt(plant.observe())
        t = None if model.dt is None else k * model.dt
        inside = None if mode_apart else mode
        link.put(k, (b"mode", wire.pack_fields(k=k, mode=mode, run=run)))
        link.put(k, (b"meas", wire.pack_fields(k=k, y=y, mode=inside, u_prev=u_prev, t=t, run=run)))
        sent = time.time()
        deliver(k)
        publisher.send(b"truth", wire.pack_fields(k=k, x=x, t=t, sent=sent, run=run))
        counts["steps"] += 1
        if k % 1024 == 0:
            publisher.joined(b"meas")  # keeps the queue of subscription events empty
    deliver(inf)
