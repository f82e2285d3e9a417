"""Mending a prior that has lost track."""

import numpy as np

from ....gains_store.riccati import Bools, Floats
from ..design import Design
from ..factors import Sum, as_sum, factor_variances
from ..memory import EXACT, UNKNOWN, Memory
from .factors import Belief, refactorise
from .linearise import Linear

# A new variance stays below its ceiling by this factor, so that it can grow for a while before it
# is declared unknown again.
HEADROOM = 16


def all_known(design: Design, prior: Belief, ceiling: Floats) -> bool:
    """Whether no estimate and no weight has grown past any use."""
    return bool(_known(design, prior.x, prior.factor.diagonal(), ceiling).all())


def _known(design: Design, x: Floats, variances: Floats, ceiling: Floats) -> Bools:
    return (abs(x) <= design.precision.overflow) & (variances <= ceiling)


def _widest(design: Design, ceiling: Floats) -> Floats:
    """The most variance that each state may be given."""
    below_ceiling = ceiling / HEADROOM
    return np.minimum(below_ceiling, design.widest) if design.sizes.extended else below_ceiling


def forget(design: Design, prior: Belief, ceiling: Floats) -> None:
    """Declare the states unknown whose estimate or variance has grown past any use."""
    known = _known(design, prior.x, factor_variances(prior.factor), ceiling)
    U, d = as_sum(prior.factor)
    kept = Sum(np.where(known, U, 0), np.where(np.isfinite(d), d, 0))
    fresh = np.where(known, 0, np.minimum(UNKNOWN * design.usual, _widest(design, ceiling)))
    refactorise(kept, np.diag(fresh), prior.factor, design.precision.tiny)
    np.copyto(prior.x, design.initial_state, where=~known)


def open_gate(design: Design, memory: Memory) -> None:
    """After `forget`, it takes up to n measurements to learn n states, and they must be let in."""
    memory.counts.ungated = design.sizes.n


def start_afresh(design: Design, memory: Memory) -> None:
    """`forget` for the filter's own prior, which then has one covariance in place of two bounds."""
    forget(design, Belief(memory.x_next, memory.upper), memory.ceiling)
    open_gate(design, memory)
    memory.counts.footing = EXACT


def widen(design: Design, linear: Linear, forced: Bools, ceiling: Floats, factor: Floats) -> None:
    """Drop the correlations, and scale the variances until each forced innovation is usual.

    For a listed sensor, `design.widening` says which states that concerns, and how much more.
    """
    reach = linear.output_reach(factor)
    e = linear.innovation
    needed = (e / reach * e)[forced & (reach > design.precision.tiny)]
    scale = min(needed.max(initial=1), design.precision.overflow)
    more = design.widening[forced].max(axis=0) if design.sizes.sensors else np.ones_like(ceiling)
    is_lost = more > 0

    variances = factor_variances(factor)
    widened = np.maximum(variances, np.minimum(scale * variances * more, _widest(design, ceiling)))
    n = len(factor)
    U, d = as_sum(factor)
    # Another state keeps its variance, though a part of that lay in the columns which go.
    kept = d + d[is_lost] @ U[is_lost, :n] ** 2
    factor[is_lost] = 0
    factor[:, :n][:, is_lost] = 0
    np.fill_diagonal(factor, np.where(is_lost, widened, kept))
