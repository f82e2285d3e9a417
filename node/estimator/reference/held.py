"""Allowing for an input that is held, and so may be wrong: P += B diag(variances) B'.

This is done between two steps, to the covariance of x_next. B is that of the last step's mode,
through which the input acts. With a motion that is not affine, B is known only when that is
applied, so the variances wait in the memory until then.
"""

import numpy as np

from ....gains_store.riccati import Floats
from ..design import Design
from ..factors import Sum
from ..memory import BANKED, Memory
from .bracket import held_factors, leave
from .factors import refactorise
from .mixture import last_chain_mode, live_modes, member


def allow_for_held(design: Design, memory: Memory, variances: Floats) -> None:
    """Widen both bounds, or each member of the bank. Before the first step no input has acted."""
    last = memory.counts.mode
    if last < 0 or not (variances > 0).any():
        return
    if design.sizes.nonlinear_motion:
        memory.held += np.maximum(variances, 0)
        return
    if memory.counts.footing == BANKED:
        for live in live_modes(memory):
            mode = last_chain_mode(design, memory, live)
            _add_input_noise(design, mode, variances, member(memory, live).factor)
        return
    leave(design, memory)
    for factor in held_factors(memory):
        _add_input_noise(design, last, variances, factor)


@np.errstate(all="ignore")
def _add_input_noise(design: Design, mode: int, variances: Floats, factor: Floats) -> None:
    """The next step declares unknown what overflows."""
    for i in np.flatnonzero(variances > 0).tolist():
        column = Sum(design.B[mode, i : i + 1].copy(), variances[i : i + 1].astype(factor.dtype))
        refactorise(column, factor, factor, design.precision.tiny)
