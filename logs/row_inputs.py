"""The inputs of a log's rows, for messages and for arrays alike.

A row lacks the inputs that did not come. The stream is told which did, so it sees a silence.
"""

from typing import NamedTuple

import numpy as np

from ..gains_store.model import Model
from ..gains_store.riccati import Bools, Floats
from ..node.estimator.arguments import with_nones
from ..node.estimator.inputs import Holding, Trouble
from ..node.stream.timeline import Timeline
from .blocks import Whole, held, matrix


class Followed(NamedTuple):
    """What the stream's rules make of the inputs of some rows. The first axis is the row."""

    u: Floats  # all of them, given or held
    held_variances: Floats  # this and the next are as in Track
    sampled: Bools
    troubles: Bools  # the fields of Trouble


class HeldCommands:
    """Gives each row all the commands, since a message cannot leave out only some of them."""

    def __init__(self, model: Model) -> None:
        self._places = list(model.commands)
        self._last = dict.fromkeys(model.commands, 0.0)

    def fill(self, u: Floats) -> Floats:
        """For the next rows. What a sensor did not give stays NaN."""
        filled = u.copy()
        given = u[:, self._places]
        filled[:, self._places] = held(given, np.isfinite(given), list(self._last.values()))
        self._last = dict(zip(self._places, filled[-1, self._places].tolist(), strict=True))
        return filled

    def fill_one(self, u: list[float | None]) -> bool:
        """The same for one row, in place. Returns whether it brought no command of its own."""
        came = {place: value for place in self._places if (value := u[place]) is not None}
        self._last = self._last | came
        for place, value in self._last.items():
            u[place] = value
        return not came


def follow_sensors(timeline: Timeline, k: Whole, u: Floats) -> tuple[Followed, Holding]:
    """For the next rows, up to the first whose idle steps need an allowance. It changes nothing."""
    rules = timeline.driving.rules
    holding = timeline.driving.holding
    head = timeline.head
    us = []
    variances = []
    sampled = []
    troubles = []
    for step, row in zip(k.tolist(), u, strict=True):
        if step > head and step - 1 > holding.calm_until:
            break
        given = with_nones(row)
        fed = rules.feed(holding, step, None, given)
        holding = fed.after
        head = step + 1
        us.append(holding.u)
        variances.append(fed.variances)
        sampled.append(rules.sampled(holding, given))
        troubles.append(rules.trouble(holding, step))
    q = u.shape[1]
    followed = Followed(
        u=matrix(us, q),
        held_variances=np.nan_to_num(matrix(variances, q)),
        sampled=matrix(sampled, q) == 1,
        troubles=matrix(troubles, len(Trouble._fields)) == 1,
    )
    return followed, holding


def note_commands(timeline: Timeline, commanded: Whole, k: Whole) -> Bools:
    """Tell the stream the steps at which commands came. Returns Trouble's fields, for steps k."""
    commands = timeline.driving.commands
    troubles = np.zeros((len(k), len(Trouble._fields)), np.bool_)
    last = int(k[-1])
    for stop in commands.note_all(commanded, end=last):
        spans = (stop.held, stop.doubted(commands.doubt_steps))
        for marks, span in zip(troubles.T, spans, strict=True):
            start, end = k.searchsorted([min(span.start, last + 1), min(span.stop, last + 1)])
            marks[start:end] = True
    return troubles
