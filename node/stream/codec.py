"""A node's messages from and to bytes: the usual ones in C where it was built, and else wire's."""

from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import msgpack

from ...gains_store.model import Model
from ..estimator.backend import KERNEL
from . import wire

_quick: Any = None
with suppress(ImportError):
    _quick = import_module("._codec", __package__) if KERNEL == "c" else None


class Codec:
    def __init__(self, model: Model, with_cov: bool = False) -> None:
        self._model, self._with_cov, self._pack = model, with_cov, msgpack.Packer().pack
        kind = wire.Measurement
        self._form = (kind, kind._fields, model.modes, model.outputs, model.inputs)

    def decode(self, frames: Sequence[bytes]) -> wire.Message:
        usual = _quick and len(frames) == 2 and frames[0] == b"meas"
        message = usual and _quick.measurement(frames[1], self._form)
        return message or wire.decode(self._model, frames)

    def encode(self, result: wire.Result) -> bytes:
        usual = _quick and not (self._with_cov or result.companions)
        payload = _quick.estimate(result) if usual else None
        return bytes(payload or self._pack(wire.estimate_fields(result, self._with_cov)))
