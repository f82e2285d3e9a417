"""Replayed steps held in memory as arrays, for the work that needs a whole log at once."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..gains_store.errors import InputError
from ..gains_store.model import Model
from ..gains_store.riccati import Bools, Floats, Indices
from ..node.stream.timeline import EARLY
from .replaying import Step

MAX_TRACK_STEPS = 500_000
_MAX_TRACK_ELEMENTS = 2 * 10**7  # steps times the square of (states + outputs)


class Track(NamedTuple):
    """Each field has the step as its first axis. NaN stands for what is missing."""

    modes: Indices
    y: Floats
    u_prev: Floats
    u: Floats  # on which D acts: the step's own input, or else the latest
    truth: Floats
    starts: Bools  # the step does not follow from the one before
    midstream: Bools  # it starts knowing nothing, not from the model's prior
    held: Bools  # its mode was not observed

    def part(self, at: slice) -> "Track":
        return Track(*(field[at] for field in self))  # type: ignore[arg-type]


def track_limit(model: Model) -> int:
    size = len(model.states) + len(model.outputs)
    return min(MAX_TRACK_STEPS, _MAX_TRACK_ELEMENTS // size**2)


def all_steps(model: Model, steps: Iterable[Step], purpose: str) -> list[Step]:
    kept, limit = [], track_limit(model)
    for step in steps:
        kept.append(step)
        if len(kept) > limit:
            raise InputError(
                f"{purpose} holds the log in memory, and this one is past the limit of "
                f"{limit:,} steps; give it a part of the log"
            )
    return kept


def make_track(model: Model, steps: Sequence[Step]) -> Track:
    results = [step.result for step in steps]
    k = np.array([result.k for result in results])
    reset = np.array(["reset" in result.flags for result in results])
    starts = reset | (np.diff(k, prepend=k[0] - 2) != 1)
    u_prev, u = np.zeros((2, len(steps), len(model.inputs)))
    for i, result in enumerate(results if model.inputs else ()):
        held = 0 if starts[i] else u[i - 1]
        u_prev[i] = held if result.u_prev is None else result.u_prev
        u[i] = u_prev[i] if result.u is None else result.u
    unknown = [None] * len(model.states)
    guessed = {"mode_held"} if model.missing else {"mode_held", "lost"}
    return Track(
        modes=np.array([model.mode_index(result.mode) for result in results], dtype=np.int32),
        y=np.array([result.y for result in results], dtype=np.float64),
        u_prev=u_prev,
        u=u,
        truth=np.array([step.truth or unknown for step in steps], dtype=np.float64),
        starts=starts,
        midstream=starts & (k > EARLY),
        held=np.array([not guessed.isdisjoint(result.flags) for result in results]),
    )


def transition_counts(model: Model, track: Track) -> Floats:
    """[j, i] counts the observed jumps from mode j to mode i."""
    observed = ~(track.starts[1:] | track.held[1:] | track.held[:-1])
    counts = np.zeros(model.transition.shape)
    np.add.at(counts, (track.modes[:-1][observed], track.modes[1:][observed]), 1)
    return counts
