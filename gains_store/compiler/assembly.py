"""Joining a trie and a steady part into one table."""

from typing import Any

import numpy as np

from ..model import Model
from ..model.schedule import chained
from ..recursion import Flow, Progress, solve_entries
from ..recursion.steady import Steady
from ..recursion.trie import trie_batches
from ..riccati import Indices, at_most
from ..table import END, REJOIN, Table, array_layout
from .outages import find_outages


def assemble(
    given: Model,
    options: dict[str, Any],
    labels: Indices,
    trie_states: int,
    steady: Steady | None,
    progress: Progress,
) -> Table:
    """Solve the trie of `options["horizon"]` steps, and lead its leaves into `steady`."""
    model, horizon = chained(given), options["horizon"]
    if steady:  # it was solved as if constants were known, which they are not where a phase ends
        steady = Steady(steady.next, steady.p, steady.Z, *solve_entries(model, steady.Z))
    states = trie_states + (len(steady.next) if steady else 0)
    layout = array_layout(model, states, horizon + 1)
    arrays: dict[str, Any] = {key: np.zeros(shape, dtype) for key, (dtype, shape) in layout.items()}

    def store(start: int, **values: Any) -> None:
        for key, value in values.items():
            arrays[key][start : start + len(value)] = value

    arrays["mse"][0] = model.initial_covariance.trace()
    # The probability and the weighted covariance with which the leaves enter the steady part.
    arriving_p, arriving_Y = np.zeros(1), np.zeros(1)
    stored, step, level_start = 0, 0, 0
    for batch in trie_batches(model, labels, horizon, steady.next if steady else None):
        if batch.step > step:
            # The level before is complete, so it is now known where its children stand.
            arrays["next"][level_start:stored] += stored
            step, level_start = batch.step, stored
        K, M, W = batch.entries
        next = batch.next
        if step + 1 == horizon and steady:
            flow = Flow(model.transition, batch.joint, steady.next[batch.follower], len(steady.p))
            arriving_p, arriving_Y = arriving_p + flow.p, arriving_Y + flow.total(W)
            next = steady.next[batch.follower] + trie_states
        elif step + 1 == horizon:
            next = np.full_like(next, END)
        store(stored, next=next, possible=batch.p > 0, K=K, M=M, Z=batch.Z)
        arrays["mse"][step + 1] += batch.mse
        stored += len(next)
        progress("Solving the trie", stored / trie_states)

    settled = False
    if steady:
        next = steady.next + stored
        store(stored, next=next, possible=steady.p > 0, K=steady.K, M=steady.M, Z=steady.Z)
        arrays["outage_steps"], arrays["outage_covariance"] = find_outages(model, steady)
        if horizon:
            bound = REJOIN * arriving_p[..., None, None] * steady.Z
            settled = bool(at_most(arriving_Y, bound)[arriving_p > 0].all())
    return Table(
        model=given,
        options=options,
        trie_states=stored,
        settled=settled,
        steady_mse=steady.mse if steady else None,
        **arrays,
    )
