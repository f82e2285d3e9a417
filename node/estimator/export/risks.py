"""Where a table alone is unsafe, because the full estimator would take exact steps there."""

import numpy as np

from ....gains_store.riccati import variances
from ....gains_store.table import Table
from ..design.bounds import NEVER, STAY
from ..design.prepared import prepare

_SWEEPS = 300  # steps along which the worst path is sought


def table_only_risks(table: Table) -> list[str]:
    """Each way in which `sd` can be too small on clean data, in words."""
    model, risks = table.chain, []
    if table.finite:
        return []
    if table.model.sensors:
        risks.append("a step on which any sensor is off its schedule, or rejected, only predicts")
    if not table.trie_states:
        believed = variances(table.Z[0, model.initial_mode > 0]).min(axis=0)
        ratios = variances(model.initial_covariance) / (believed + 1e-20 * prepare(model).usual)
        if ratios.max() > STAY:
            risks.append(
                f"the table ignores the prior, in which {model.states[ratios.argmax()]!r} has "
                f"{np.sqrt(ratios.max()):.3g} times the sd that the table assumes; a --horizon "
                "long enough to forget the prior would cover that"
            )
    elif not table.settled:
        risks.append("the trie ends before the prior is forgotten; a longer --horizon would help")
    if table.outage_steps.any() or _worst_excess(table) > STAY:
        risks.append("after some jumps or long stays, the real error can outgrow the table's")
    return risks


def _worst_excess(table: Table) -> float:
    """The largest `high` of bracket.py, along any path that the chain allows."""
    prepared, N = prepare(table), len(table.chain.modes)
    entry, mode = np.nonzero(prepared.edges[..., 1] < NEVER)
    keep = table.possible[table.trie_states :].ravel()[entry]
    entry, mode = entry[keep], mode[keep]
    target = (table.next[table.trie_states :].ravel()[entry] - table.trie_states) * N + mode
    high = np.ones(len(prepared.edges))
    kept = prepared.fading[entry, 1]
    up = prepared.edges[entry, mode, 1]
    for _ in range(_SWEEPS):
        np.maximum.at(high, target, (1 + kept * (high[entry] - 1)) * up)
        if high.max() > STAY:
            break
    return float(high.max())
