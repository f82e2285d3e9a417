"""Where a table alone is unsafe, because the full estimator would take exact steps there."""

import numpy as np

from ....gains_store.riccati import variances
from ....gains_store.table import Table
from ..design import prepare
from ..design.bounds import BARRED, STAY

_SWEEPS = 300  # steps along which the worst path is sought
_FLOOR = 1e-20  # of a state's usual variance, so that one which the table knows exactly divides


def table_only_risks(table: Table) -> list[str]:
    """Each way in which `sd` can be too small on clean data, in words."""
    if table.finite:
        return []
    risks = []
    if table.model.sensors:
        risks.append("a step on which any sensor is off its schedule, or rejected, only predicts")
    if len(table.model.angles) > 1:
        risks.append("two angles that are both about half a turn from the prior can cancel out")
    table = table.for_chain()
    if not table.trie_states:
        risks += _ignored_prior(table)
    elif not table.settled:
        risks.append("the trie ends before the prior is forgotten; a longer --horizon would help")
    if table.outage_steps.any() or _worst_excess(table) > STAY:
        risks.append("after some jumps or long stays, the real error can outgrow the table's")
    return risks


def _ignored_prior(table: Table) -> list[str]:
    """For a table without a trie, whose first step is a steady one."""
    model = table.chain
    assumed = variances(table.Z[0, model.initial_mode > 0]).min(axis=0)
    ratios = variances(model.initial_covariance) / (assumed + _FLOOR * prepare(model).usual)
    if not ratios.max() > STAY:
        return []
    return [
        f"the table ignores the prior, in which {model.states[ratios.argmax()]!r} has "
        f"{np.sqrt(ratios.max()):.3g} times the sd that the table assumes; a --horizon "
        "long enough to forget the prior would cover that"
    ]


def _worst_excess(table: Table) -> float:
    """The largest `high` of design/bounds.py, along any path that the chain allows."""
    design = prepare(table)
    first = table.trie_states
    _, ups = np.moveaxis(design.edges, -1, 0)
    _, kept = design.fading.T

    # The edges between the steady entries.
    possible = table.possible[first:].ravel()
    source, mode = np.nonzero((ups < BARRED) & possible[:, None])
    target = (table.next[first:].ravel()[source] - first) * design.sizes.modes + mode
    up = ups[source, mode]

    high = np.ones(len(ups))
    for _ in range(_SWEEPS):
        np.maximum.at(high, target, (1 + kept[source] * (high[source] - 1)) * up)
        if high.max() > STAY:
            break
    return float(high.max())
