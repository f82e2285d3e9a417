"""The controller's side of a node."""

import os
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..gains_store.errors import InputError
from ..gains_store.model.record import find_mode
from .estimator.arguments import is_no_mode, listed
from .stream import wire
from .transport.security import Security
from .transport.sockets import MAX_FRAME_BYTES, Publisher, Subscriber

_KEPT = 1024  # estimates that `wait` can still return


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
        self.status: dict[str, Any] | None = None  # the node's latest
        self._estimates: dict[int, dict[str, Any]] = {}  # of the present run, oldest first
        self._news = threading.Condition()
        self._closed = False
        self._run: str | None = None  # set once this client numbers steps
        self._life = os.urandom(6).hex()  # the `run` of its sensors
        self._publisher: Publisher | None = None
        end = time.monotonic() + timeout
        with ExitStack() as closing:
            if pub is not None:
                self._publisher = closing.enter_context(Publisher(pub, security))
            subscriber = closing.enter_context(Subscriber([sub], [b"est", b"status"], security))
            reader = threading.Thread(target=self._read, args=(subscriber,), daemon=True)
            reader.start()
            closing.callback(reader.join)
            closing.callback(setattr, self, "_closed", True)
            with self._news:
                if not self._news.wait_for(lambda: self.status, timeout):
                    raise TimeoutError(f"no node answered on {sub} within {timeout:g} s")
            if self._publisher and not self._publisher.wait_for(b"meas", 1, end - time.monotonic()):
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
        fields = {"k": int(k), "y": y, "u_prev": listed("u_prev", u_prev, self._names("inputs"))}
        self._send(b"meas", mode=self._mode(mode), t=_listed(t, 0), run=self._run, **fields)

    def send_sensor(
        self, name: str, y: Any, t: float | None = None, sd: Any = None, mode: object = None
    ) -> None:
        """Send one sensor's outputs. Without `t`, the node stamps them as they arrive."""
        names = (self._names("sensor_outputs") or {}).get(name, ())
        fields = {"y": listed("y", y, names), "sd": listed("sd", sd, names), "t": _listed(t, 0)}
        self._send(b"meas", sensor=name, mode=self._mode(mode), run=self._life, **fields)

    def send_input(self, u: Any, t: float | None = None) -> None:
        """Send the input that holds from `t` on, or from now."""
        u = listed("u", u, self._names("inputs"))
        self._send(b"input", u=u, t=_listed(t, 0), run=self._life)

    def reset(self, x: ArrayLike | None = None, cov: ArrayLike | None = None) -> None:
        """Make the next measurement the first, with this prior or else the model's."""
        self._send(b"reset", x=_listed(x, 1), cov=_listed(cov, 2))
        if self._run is not None:
            self._begin_run()

    def wait(self, k: int, timeout: float = 1.0) -> dict[str, Any]:
        """Step k's estimate. Raises TimeoutError if it does not come."""
        with self._news:
            if not self._news.wait_for(lambda: k in self._estimates, timeout):
                raise TimeoutError(f"no estimate for step {k} within {timeout:g} s")
            return self._estimates[k]

    def latest(self) -> dict[str, Any] | None:
        """The newest estimate, at once, or None if there is none yet."""
        with self._news:
            return next(reversed(self._estimates.values()), None)

    def close(self) -> None:
        if self._publisher is not None:
            self._publisher.finish(patience=1)
            self._publisher = None
        self._closing.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _names(self, key: str) -> Any:
        return (self.status or {}).get(key, ())

    def _mode(self, mode: object) -> str | None:
        """One that the node does not know is sent all the same, for it to count and to log."""
        if is_no_mode(mode):
            return None
        if type(mode) is not str:
            modes = self._names("modes")
            with suppress(InputError):
                mode = modes[find_mode(mode, {name: j for j, name in enumerate(modes)})]
        return str(mode)

    def _begin_run(self) -> None:
        with self._news:
            self._run = os.urandom(6).hex()
            self._estimates.clear()

    def _send(self, topic: bytes, **fields: Any) -> None:
        if self._publisher is None:
            raise InputError("this client cannot send: it is closed, or has no `pub` endpoint")
        self._publisher.send(topic, wire.pack_fields(**fields))

    def _read(self, subscriber: Subscriber) -> None:
        while not self._closed:
            frames = subscriber.receive(50)
            if frames is None:
                subscriber.mend()
            elif len(frames) == 2:
                with suppress(InputError), self._news:
                    self._take(frames[0], wire.unpack(frames[1], MAX_FRAME_BYTES))
                    self._news.notify_all()

    def _take(self, topic: bytes, fields: dict[str, Any]) -> None:
        if topic == b"status":
            self.status = fields
        elif topic == b"est" and self._run in (None, fields.get("run"), *fields.get("runs", ())):
            k, kept = wire.step_number(fields), self._estimates
            if kept and (k <= next(reversed(kept)) or "reset" in fields.get("flags", ())):
                kept.clear()
            kept[k] = fields
            if len(kept) > _KEPT:
                del kept[next(iter(kept))]


def _listed(values: Any, dimensions: int) -> Any:
    return None if values is None else np.array(values, np.float64, ndmin=dimensions).tolist()
