"""What a node would have published for a log, as arrays."""

from typing import NamedTuple

import numpy as np

from ..gains_store.model import Model
from ..gains_store.riccati import Bools, Floats, Indices
from ..node.stream.wire import Result
from .blocks import Whole, joined, matrix
from .track import Track


class Estimated(NamedTuple):
    """One row for each estimate."""

    run: Whole  # counts the restarts
    k: Whole
    t: Floats
    mode: Indices
    x: Floats
    x_next: Floats
    sd: Floats
    nis: Floats
    hindrances: Indices  # as off_table.py has them, and negative for a step on the table
    flags: Indices  # into the `words` of a FlagCodes
    probabilities: Floats  # no columns, unless modes are inferred
    truth: Floats

    @property
    def online(self) -> Bools:
        """Whether each step was exact."""
        return self.hindrances >= 0


class Progressed(NamedTuple):
    """A part of a log that has been filtered. The track lags behind, until its steps are final."""

    estimated: Estimated
    track: Track


def joined_blocks(blocks: list[Progressed]) -> Progressed:
    estimated = joined([block.estimated for block in blocks])
    return Progressed(estimated, joined([block.track for block in blocks]))


class FlagCodes:
    """Gives each distinct list of flags a number, so that an array can hold them."""

    def __init__(self) -> None:
        self.words: list[tuple[str, ...]] = []
        self._codes: dict[tuple[str, ...], int] = {}

    def code(self, words: tuple[str, ...]) -> int:
        if words not in self._codes:
            self._codes[words] = len(self.words)
            self.words.append(words)
        return self._codes[words]


def estimated_of(
    model: Model, results: list[Result], truths: list[Floats | None], infers: bool, codes: FlagCodes
) -> Estimated:
    n = len(model.states)
    inferred = len(model.modes) if infers else 0
    estimates = [result.estimate for result in results]
    return Estimated(
        run=np.array([result.restarts for result in results], np.int64),
        k=np.array([result.k for result in results], np.int64),
        t=np.array([result.t for result in results], np.float64),
        mode=np.array([model.mode_index(result.mode) for result in results], np.int32),
        x=matrix([estimate.x for estimate in estimates], n),
        x_next=matrix([estimate.x_next for estimate in estimates], n),
        sd=np.sqrt(matrix([estimate.variances() for estimate in estimates], n)),
        nis=np.array([estimate.nis for estimate in estimates], np.float64),
        hindrances=np.array([estimate.hindrances() for estimate in estimates], np.int32),
        flags=np.array([codes.code(result.flags) for result in results], np.int32),
        probabilities=matrix([estimate.probabilities for estimate in estimates], inferred),
        truth=matrix(truths, n),
    )
