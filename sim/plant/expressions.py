"""A plant's equations, at its true state. There, a value that is not finite ends the simulation."""

import numpy as np

from ...gains_store.equations.program import Program
from ...gains_store.errors import InputError
from ...gains_store.riccati import Floats


def values_of(program: Program, names: tuple[str, ...], x: Floats, u: Floats) -> Floats:
    """Raises InputError where one is not finite. The names are those of x, and then of u."""
    values = program.evaluate(x, u, with_derivatives=False).values
    if np.isfinite(values).all():
        return values
    *copy, row = np.argwhere(~np.isfinite(values))[0]
    points = np.concatenate([x, np.broadcast_to(u, (*x.shape[:-1], program.q))], axis=-1)
    point = points[tuple(copy)]
    used = np.flatnonzero(program.pattern[row])
    place = ", ".join(f"{names[i]} = {point[i]:.6g}" for i in used)
    raise InputError(f"{program.texts[row]} is not finite at {place}")
