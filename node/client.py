"""The controller's side of a node."""

import os
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from math import inf
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..gains_store.errors import InputError, shown
from ..gains_store.model.record import find_mode
from .estimator.arguments import is_no_mode, listed
from .estimator.flags import Flag
from .stream import wire
from .transport.security import Security
from .transport.sockets import MAX_FRAME_BYTES, Publisher, Subscriber

_KEPT = 1024  # estimates that `wait` can still return
_READ_MILLISECONDS = 50  # between the reader's looks at lost connections, and at `close`
_SILENT_SECONDS = 2.5  # after which any node is gone: it sends a status each second
_CLOSING_SECONDS = 1  # for the node to read what was sent


class Client:
    """Reads a node's estimates, and can feed it. Estimates are the `est` messages, as dicts.

    sub: the endpoint where the node publishes, its --pub.
    pub: the endpoint that the node reads, one of its --sub. Without it, the client only listens.
    timeout: seconds to wait for the node to answer, before raising TimeoutError.

    A thread reads all the time, because ZeroMQ drops the newest messages of a reader that lags.
    """

    def __init__(
        self,
        sub: str,
        pub: str | None = None,
        *,
        timeout: float = 10.0,
        security: Security | None = None,
    ) -> None:
        self._status: dict[str, Any] | None = None  # the node's latest
        self._estimates: dict[int, dict[str, Any]] = {}  # of the present run, oldest first
        self._heard = 0.0  # when any message last came, on the steady clock
        self._estimated = 0.0  # when the newest estimate came
        self._news = threading.Condition()  # guards those four, which the reader changes
        self._closed = False
        self._run: str | None = None  # set once this client numbers steps
        self._sensor_run = _new_run()  # the `run` of its sensors and inputs
        self._publisher: Publisher | None = None
        end = time.monotonic() + timeout
        with ExitStack() as closing:
            if pub is not None:
                self._publisher = closing.enter_context(Publisher(pub, security))
            subscriber = closing.enter_context(Subscriber([sub], [b"est", b"status"], security))
            self._start_reading(subscriber, closing)
            with self._news:
                if not self._news.wait_for(lambda: self._status, timeout):
                    raise TimeoutError(f"no node answered on {sub} within {timeout:g} s")
            left = end - time.monotonic()
            if self._publisher is not None and not self._publisher.wait_for(b"meas", 1, left):
                raise TimeoutError(f"the node did not subscribe to {pub} within {timeout:g} s")
            self._closing = closing.pop_all()

    def send(
        self,
        k: int,
        mode: object,
        y: Any,
        u_prev: Any = None,
        t: float | None = None,
    ) -> None:
        """Send step k's measurement, in any form that `Estimator.step` takes.

        `mode` may be None if another process publishes it.
        """
        if self._run is None:
            self._begin_run()
        y = listed("y", {} if y is None else y, self._names("outputs"))
        k = int(k)
        u_prev = listed("u_prev", u_prev, self._names("inputs"))
        mode = self._mode(mode)
        stamp = _floats(t, dimensions=0)
        self._send(b"meas", mode=mode, t=stamp, run=self._run, k=k, y=y, u_prev=u_prev)

    def send_sensor(
        self,
        name: str,
        y: Any = None,
        t: float | None = None,
        sd: Any = None,
        mode: object = None,
        *,
        u: Any = None,
    ) -> None:
        """Send one sensor's outputs, and its inputs `u` if it gives any.

        Without `t`, the node stamps them as they arrive.
        """
        sensor_outputs = self._names("sensor_outputs") or {}
        outputs = sensor_outputs.get(name, ())
        y = listed("y", y, outputs)
        sd = listed("sd", sd, outputs)
        u = listed("u", u, self._input_names(name))
        stamp = _floats(t, dimensions=0)
        mode = self._mode(mode)
        self._send(b"meas", sensor=name, mode=mode, run=self._sensor_run, y=y, sd=sd, u=u, t=stamp)

    def send_input(self, u: Any, t: float | None = None, *, sensor: str | None = None) -> None:
        """Send the inputs that hold from `t` on, or from now: a sensor's, or else the commands."""
        u = listed("u", u, self._input_names(sensor))
        stamp = _floats(t, dimensions=0)
        self._send(b"input", sensor=sensor, u=u, t=stamp, run=self._sensor_run)

    def reset(
        self, x: ArrayLike | None = None, cov: ArrayLike | None = None, t: float | None = None
    ) -> None:
        """Start again from this prior, or else the model's. Held inputs stay.

        It holds at the time `t`. By default it holds at the next measurement that is not late.
        """
        stamp = _floats(t, dimensions=0)
        self._send(b"reset", x=_floats(x, dimensions=1), cov=_floats(cov, dimensions=2), t=stamp)
        if self._run is not None:
            self._begin_run()

    def wait(self, k: int, timeout: float = 1.0) -> dict[str, Any]:
        """Step k's estimate. Raises TimeoutError if it does not come."""
        with self._news:
            if not self._news.wait_for(lambda: k in self._estimates, timeout):
                raise TimeoutError(f"no estimate for step {k} within {timeout:g} s")
            return self._estimates[k]

    def latest(self, max_age: float | None = None) -> dict[str, Any] | None:
        """The newest estimate, at once. None if there is none, or it came over `max_age` s ago."""
        if max_age is not None and not (isinstance(max_age, Real) and max_age >= 0):
            raise InputError(f"max_age must be seconds, at least 0, found {shown(max_age)}")
        with self._news:
            if max_age is not None and time.monotonic() - self._estimated > max_age:
                return None
            return next(reversed(self._estimates.values()), None)

    @property
    def status(self) -> dict[str, Any] | None:
        """The node's latest. Its `stale` is also true once the node itself has fallen silent."""
        with self._news:
            if self._status is None:
                return None
            # A node that sends no estimate for `stale_after` is either stale or gone.
            patience = min(self._status.get("stale_after", inf), _SILENT_SECONDS)
            if time.monotonic() - self._heard > patience:
                return self._status | {"stale": True}
            return self._status

    def close(self) -> None:
        if self._publisher is not None:
            self._publisher.finish(patience=_CLOSING_SECONDS)
            self._publisher = None
        self._closing.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _names(self, key: str) -> Any:
        """The model's names of one kind, as the node's status gives them."""
        return self._status.get(key, ()) if self._status else ()

    def _input_names(self, sensor: str | None) -> Sequence[str]:
        """The sensor's. If it gives none, the commands, and if there are none of those, all."""
        by_sensor = self._names("sensor_inputs") or {}
        inputs: Sequence[str] = self._names("inputs")
        sensed = {name for names in by_sensor.values() for name in names}
        return by_sensor.get(sensor) or [name for name in inputs if name not in sensed] or inputs

    def _mode(self, mode: object) -> str | None:
        """One that the node does not know is sent all the same, for it to count and to log."""
        if is_no_mode(mode):
            return None
        if type(mode) is not str:
            modes = self._names("modes")
            indices = {name: index for index, name in enumerate(modes)}
            with suppress(InputError):
                mode = modes[find_mode(mode, indices)]
        return str(mode)

    def _begin_run(self) -> None:
        with self._news:
            self._run = _new_run()
            self._estimates.clear()

    def _send(self, topic: bytes, **fields: Any) -> None:
        if self._publisher is None:
            raise InputError("this client cannot send: it is closed, or has no `pub` endpoint")
        self._publisher.send(topic, wire.pack_fields(**fields))

    def _start_reading(self, subscriber: Subscriber, closing: ExitStack) -> None:
        """Start the reader's thread, which `closing` then stops before it closes the socket."""
        reader = threading.Thread(target=self._read, args=(subscriber,), daemon=True)
        reader.start()

        def stop_reading() -> None:
            self._closed = True
            reader.join()

        closing.callback(stop_reading)

    # The rest runs in the reader's thread.

    def _read(self, subscriber: Subscriber) -> None:
        while not self._closed:
            frames = subscriber.receive(_READ_MILLISECONDS)
            if frames is None:
                subscriber.mend()
            elif len(frames) == 2:
                topic, payload = frames
                with suppress(InputError), self._news:
                    self._take(topic, wire.unpack(payload, MAX_FRAME_BYTES))
                    self._news.notify_all()

    def _take(self, topic: bytes, fields: dict[str, Any]) -> None:
        self._heard = time.monotonic()
        if topic == b"status":
            self._status = fields
        elif topic == b"est" and self._is_ours(fields):
            self._keep(fields)

    def _is_ours(self, estimate: dict[str, Any]) -> bool:
        """A client that numbers steps must not take an earlier run's step k for its own."""
        if self._run is None:
            return True
        return self._run in (estimate.get("run"), *estimate.get("runs", ()))

    def _keep(self, estimate: dict[str, Any]) -> None:
        k = wire.step_number(estimate)
        kept = self._estimates
        if kept:
            newest = next(reversed(kept))
            begins_a_run = k <= newest or Flag.RESET.word in estimate.get("flags", ())
            if begins_a_run:
                kept.clear()
        kept[k] = estimate
        self._estimated = self._heard
        if len(kept) > _KEPT:
            oldest = next(iter(kept))
            del kept[oldest]


def _new_run() -> str:
    return os.urandom(6).hex()


def _floats(values: Any, dimensions: int) -> Any:
    """Plain floats, which msgpack can send, in lists of at least this depth. None stays None."""
    if values is None:
        return None
    return np.array(values, np.float64, ndmin=dimensions).tolist()
