"""A motion that is not affine, over a step or several: where it leads, and its linearisation.

A continuous motion is taken in parts. In each, the state goes by Runge and Kutta's rule of order 4.
The derivatives F and G at its midpoint then stand for the whole part, of length h, so that with

    average = (the integral of exp(F t) over the part) / h,  as a series

A = I + h F average, and B = h average G. White noise that enters by a column c acts as two
independent numbers would, its mean and its trend over the part. They add to Q

    h (average c) (average c)' + h / 12 ((A - I) c) ((A - I) c)'

which is exact for a position and its rate, and can never be negative.

One part is enough if the motion is gentle and a rule of order 2 leads to nearly the same state.
Otherwise the parts are doubled, until that changes neither the state nor its variances.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....gains_store.riccati import Floats
from ..design import Design
from .equations import find_program

MOST_PARTS = 65536  # of a step, and of a gap

# Squares of the difference between two ends, as shares of a state's variance. The end that is kept
# is at least ten times closer than that.
ROUGH_ERROR = 1e-06  # against the rule of order 2
MEAN_ERROR = 1e-08  # against half as many parts
VARIANCE_ERROR = 0.002  # the share by which the variances of those two may differ

# The most by which the diagonal of `average` differs from 1, in all. That does not depend on units.
# It keeps a part below a tenth of a time constant, and a sixteenth of a period.
GENTLE = 0.05


@dataclass(slots=True)
class Motion:
    """A state near the start ends at x + A (its offset) + B (the input's) + w, with cov w = Q."""

    x: Floats
    A: Floats
    B: Floats
    Q: Floats
    undefined: int = -1  # a row of the equations that was not finite on the way, if any was

    def then(self, later: "Motion") -> "Motion":
        A = later.A
        undefined = later.undefined if later.undefined >= 0 else self.undefined
        return Motion(
            later.x, A @ self.A, A @ self.B + later.B, A @ self.Q @ A.T + later.Q, undefined
        )


class Start(NamedTuple):
    """What an integration starts from."""

    mode: int
    x: Floats
    u: Floats
    variances: Floats  # of x, which set the tolerance


class Integrated(NamedTuple):
    """A motion, and the number of parts that it took."""

    motion: Motion
    parts: int


class _Part(NamedTuple):
    """One part of a continuous motion."""

    motion: Motion
    rough: Floats  # its end by the rule of order 2
    is_gentle: bool


class _Field:
    """A mode's equations within one part. It mends what is not finite, and remembers where."""

    def __init__(self, design: Design, start: Start) -> None:
        self._design = design
        self._program = find_program(design, start.mode)
        self._u = start.u
        self.variances = design.disturbance_variances[start.mode]
        self.has_no_value = np.zeros(design.sizes.n, np.bool_)
        self.undefined = -1
        self.jacobian = np.zeros(0)  # [F G] where it was last asked for

    def at(self, x: Floats, with_derivatives: bool = False) -> Floats:
        """The rates, or a discrete model's next state. A state that has no value stays as it is."""
        values, entries = self._program.evaluate(x, self._u, with_derivatives)
        has_no_value = ~np.isfinite(values)
        if has_no_value.any():
            values = np.where(has_no_value, 0 if self._design.sizes.continuous else x, values)
            self.has_no_value |= has_no_value
            self.undefined = int(np.flatnonzero(has_no_value)[-1])
        if with_derivatives:
            self.jacobian = self._program.jacobian(self._mended(entries))
        return values

    def _mended(self, entries: Floats) -> Floats:
        """With 0 for what is not finite. That is no fault in the derivative by an exact input."""
        rows, columns, _ = self._program.derivatives.T
        entries = np.where(self.has_no_value[rows], 0, entries)
        is_finite = np.isfinite(entries)
        matters = (columns < self._design.sizes.n) | (self.variances[columns] > 0)
        faults = rows[~is_finite & matters]
        if len(faults):
            self.undefined = int(faults[-1])
        return np.where(is_finite, entries, 0)

    def allow_for_faults(self, motion: Motion, steps: float) -> None:
        """A state that had no value gains its usual variance in a step."""
        motion.undefined = self.undefined
        for a in np.flatnonzero(self.has_no_value).tolist():
            motion.Q[a, a] += steps * self._design.usual[a]
            if not self._design.sizes.continuous:
                motion.A[a, a] = 1


def _runge_kutta(
    field: _Field, x: Floats, h: float, with_derivatives: bool
) -> tuple[Floats, Floats]:
    """The end, and the rough one by the midpoint's rate alone."""
    k1 = field.at(x)
    k2 = field.at(x + h / 2 * k1)
    k3 = field.at(x + h / 2 * k2, with_derivatives)
    rough = x + h * k3
    k4 = field.at(rough)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), rough


def _disturbances(design: Design, mode: int, G: Floats) -> Floats:
    """The columns by which they enter: the process noise's, and then the inputs'."""
    return np.hstack([design.disturbances[mode, :, : design.sizes.n].T, G])


def _squares(columns: Floats, weights: Floats) -> Floats:
    acting = columns[:, weights > 0]
    squares: Floats = (acting * weights[weights > 0]) @ acting.T
    return squares


def _hop(design: Design, start: Start) -> Motion:
    """One step of a discrete model."""
    field = _Field(design, start)
    x = field.at(start.x, with_derivatives=True)
    A, B = np.hsplit(field.jacobian, [design.sizes.n])
    motion = Motion(x, A, B, _squares(_disturbances(design, start.mode, B), field.variances))
    field.allow_for_faults(motion, 1)
    return motion


def _take_part(design: Design, start: Start, x: Floats, steps: float) -> _Part:
    """From x, for so many steps."""
    h = steps * design.dt[0]
    field = _Field(design, start)
    end, rough = _runge_kutta(field, x, h, with_derivatives=True)
    F, G = np.hsplit(field.jacobian, [design.sizes.n])

    identity = np.eye(len(x), dtype=x.dtype)
    bend = (identity + (identity + h / 4 * F) @ (h / 3 * F)) @ (h / 2 * F)
    average = identity + bend
    change = average @ (h * F)
    columns = _disturbances(design, start.mode, G)
    by_means = _squares(average @ columns, h * field.variances)
    by_trends = _squares(change @ columns, h / 12 * field.variances)

    motion = Motion(end, identity + change, h * (average @ G), by_means + by_trends)
    field.allow_for_faults(motion, steps)
    return _Part(motion, rough, bool(abs(bend.diagonal()).sum() <= GENTLE))


def _ends_agree(design: Design, start: Start, one: Floats, other: Floats, allowed: Floats) -> bool:
    """`allowed` is for the squares of their differences."""
    allowed = allowed + design.precision.crumb * (start.x**2 + one**2) + design.precision.tiny
    return bool((((one - other) ** 2 <= allowed) & np.isfinite(allowed)).all())


def _end_variances(start: Start, motion: Motion) -> Floats:
    """Were the states independent at the start."""
    variances: Floats = motion.Q.diagonal() + (motion.A * start.variances * motion.A).sum(axis=1)
    return variances


def _motions_agree(design: Design, start: Start, coarse: Motion, fine: Motion) -> bool:
    variances = _end_variances(start, fine)
    rounding = design.precision.crumb * start.variances + design.precision.tiny
    apart = abs(_end_variances(start, coarse) - variances)
    if not (apart <= VARIANCE_ERROR * variances + rounding).all():
        return False
    return _ends_agree(design, start, fine.x, coarse.x, MEAN_ERROR * variances)


def integrate(design: Design, start: Start, steps: int) -> Integrated | None:
    """Over so many steps, or one of a discrete model. None if the most parts are too few."""
    if not design.sizes.continuous:
        return Integrated(_hop(design, start), 1)
    coarse, rough, is_gentle = _take_part(design, start, start.x, steps)
    if is_gentle and _ends_agree(design, start, coarse.x, rough, ROUGH_ERROR * start.variances):
        return Integrated(coarse, 1)

    parts = 2
    while parts <= MOST_PARTS:
        fine = _take_part(design, start, start.x, steps / parts).motion
        for _ in range(1, parts):
            fine = fine.then(_take_part(design, start, fine.x, steps / parts).motion)
        if _motions_agree(design, start, coarse, fine):
            return Integrated(fine, parts)
        coarse = fine
        parts *= 2
    return None


class Glance(NamedTuple):
    """Where one step leads, without the matrices."""

    x: Floats
    undefined: int  # as in Motion
    is_accurate: bool


def glance(design: Design, start: Start) -> Glance:
    field = _Field(design, start)
    if not design.sizes.continuous:
        return Glance(field.at(start.x), field.undefined, is_accurate=True)
    end, rough = _runge_kutta(field, start.x, design.dt[0], with_derivatives=False)
    is_accurate = _ends_agree(design, start, end, rough, ROUGH_ERROR * start.variances)
    return Glance(end, field.undefined, is_accurate)


def follow(design: Design, start: Start, steps: int, parts: int) -> Floats:
    """The end alone, in as many parts as `integrate` took for a start near this one."""
    field = _Field(design, start)
    if not design.sizes.continuous:
        return field.at(start.x)
    x = start.x
    for _ in range(parts):
        x, _ = _runge_kutta(field, x, steps / parts * design.dt[0], with_derivatives=False)
    return x
