"""The simulated system as its sensors tell it: one sample a step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...gains_store.model import Model
from .motion import MOST_PARTS
from .process import Process


class Sample(NamedTuple):
    """One step of the plant: the truth, and what is measured of it."""

    k: int
    mode: str
    x: list[float]
    y: list[float | None]  # None for the outputs that the mode does not measure, or no sensor sent
    u: Sequence[float | None] = ()  # from this step on, with None for those that no sensor sent


class Plant:
    """One Process, in the lists that messages and logs take. Call `observe` and `advance` in turn.

    The arguments are those of Process.
    """

    def __init__(
        self, model: Model, seed: int, wanders: bool = True, most_parts: int = MOST_PARTS
    ) -> None:
        self.model = model
        self._process = Process(model, seed, wanders, most_parts=most_parts)
        self._measured = model.measured.tolist()
        self._latest_u = np.zeros(len(model.inputs))

    @property
    def largest(self) -> float:
        """The magnitude of any state so far."""
        return self._process.largest

    def steered(self, u: list[float]) -> list[float]:
        """With the manoeuvre's inputs for this step in their places."""
        if not self.model.manoeuvre:
            return u
        steered: list[float] = self._process.steered(np.array(u)).tolist()
        return steered

    def observe(self, u: list[float] | None = None) -> Sample:
        """D acts on `u`, this step's own input, or else on the latest."""
        process = self._process
        as_read = process.as_read(np.array(u) if u else self._latest_u)
        seen = _only(process.outputs(as_read).tolist(), self._measured[process.mode])
        if self.model.sensors:
            seen = _only(seen, process.arrived)

        sent = as_read.tolist()
        for sensor in process.input_sensors:
            if not sensor.reports:
                for place in sensor.places:
                    sent[place] = None
        return Sample(process.k, self.model.modes[process.mode], process.x.tolist(), seen, sent)

    def advance(self, u: list[float]) -> None:
        self._latest_u = np.array(u, np.float64)
        self._process.advance(self._latest_u)


def _only(values: Sequence[float | None], kept: list[bool]) -> list[float | None]:
    return [value if is_kept else None for value, is_kept in zip(values, kept, strict=True)]
