"""A model's matrices and equations in all its modes, from the modes as written, and back."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..equations.record import Equations
from ..errors import InputError, located
from ..riccati import Floats
from . import named
from .matrices import (
    Axes,
    ModeMatrices,
    discretised,
    full_matrices,
    input_variances,
    with_input_noise,
)
from .modes import HALF_LETTERS, WrittenMode
from .tangents import Halves, with_tangents

_NEXT_VALUES = (
    "some states' next values do not depend on their present ones; if [motion] gives rates, add "
    "continuous = true, and else continuous = false"
)


class Timing(NamedTuple):
    """How a model takes its steps."""

    dt: float | None
    continuous: bool
    iterations: int


class Dynamics(NamedTuple):
    """What Model holds of the motion, the measurement and their noises."""

    stacks: dict[str, Any]  # each field of ModeMatrices, in discrete time, stacked over the modes
    equations: Equations | None
    notes: tuple[str, ...]


def read_dynamics(
    keys: Mapping[str, Any],
    modes: Sequence[WrittenMode],
    axes: Axes,
    timing: Timing,
    x: Floats,
    sd: Floats,
) -> Dynamics:
    """x and sd are the prior's, at which equations that are not affine get their scales."""
    halves = programs_of(modes, axes, timing)
    curved = halves.not_affine()
    modes = [with_tangents(mode, j, halves, x, sd) for j, mode in enumerate(modes)]
    # Where no mode has a B, any inputs act through D alone.
    needs_B = bool(axes.inputs) and any("B" in mode.matrices for mode in modes)

    as_written = []
    variances = []
    for_a_step = []
    for mode in modes:
        with located(f"mode {mode.name!r}"):
            as_written.append(full_matrices(mode, axes, needs_B))
            variances.append(input_variances(mode, axes.inputs))
            for_a_step.append(_for_a_step(as_written[-1], variances[-1], timing, curved))
    stacks = {
        field: np.stack([getattr(matrices, field) for matrices in for_a_step])
        for field in ModeMatrices._fields
    }
    notes = halves.notes + _idle_input_notes(np.array(variances), stacks["B"], curved, axes)
    if "continuous" not in keys and _looks_like_rates(halves, modes[0], axes):
        notes += (_NEXT_VALUES,)
    if not curved.by_name():
        return Dynamics(stacks, None, notes)

    has_motion = curved.motion is not None
    kept = ["constants", "define", *curved.by_name()]
    sections = keys.get("mode", [{}] * len(modes))
    equations = Equations(
        motion=curved.motion,
        measurement=curved.measurement,
        continuous=timing.continuous and has_motion,
        iterations=timing.iterations,
        process_noise=np.stack([matrices.Q for matrices in as_written]) * has_motion,
        input_variances=np.stack(variances) * has_motion,
        texts=named.tables_in(keys, kept),
        mode_texts=tuple(named.tables_in(section, kept) for section in sections),
    )
    return Dynamics(stacks, equations, notes)


def programs_of(modes: Sequence[WrittenMode], axes: Axes, timing: Timing) -> Halves:
    if not any(key in mode.tables for mode in modes for key in named.EQUATION_TABLES):
        return Halves()
    from .halves import read_halves  # Other models are spared the import of the parser.

    return read_halves(modes, axes, timing.dt, timing.continuous)


def _for_a_step(
    matrices: ModeMatrices, variances: Floats, timing: Timing, curved: Halves
) -> ModeMatrices:
    """With the inputs' noise in Q, and in discrete time."""

    def stepped() -> ModeMatrices:
        noisy = with_input_noise(matrices, variances)
        if not (timing.continuous and timing.dt):
            return noisy
        return discretised(noisy, timing.dt, with_scipy=not curved.by_name())

    if curved.motion is None:
        return stepped()
    if matrices.S.any():
        raise InputError("S needs a motion that is affine; make the shared noise a state")
    with suppress(InputError):
        return stepped()
    # The tangent overflows, which says nothing of the equations. A state at rest gives the scales.
    return matrices._replace(
        A=np.eye(len(matrices.A)),
        B=np.zeros_like(matrices.B),
        state_offset=np.zeros_like(matrices.state_offset),
    )


def _looks_like_rates(halves: Halves, mode: WrittenMode, axes: Axes) -> bool:
    """Whether at least half of the first mode's equations leave out their own state."""
    written = [axes.states.index(state) for state in mode.tables.get("motion", ())]
    if not (halves.motion and written):
        return False
    return bool(halves.motion[0].pattern.diagonal()[written].mean() <= 0.5)


def _idle_input_notes(variances: Floats, B: Floats, curved: Halves, axes: Axes) -> tuple[str, ...]:
    if curved.motion:
        B = np.array([program.pattern[:, program.n :] for program in curved.motion])
    is_idle = variances.any(axis=0) & ~B.any(axis=(0, 1))
    return tuple(
        f"input_sd.{axes.inputs[i]} has no effect, since that input does not enter the motion"
        for i in np.flatnonzero(is_idle)
    )


def equation_keys(keys: Mapping[str, Any], equations: Equations) -> dict[str, Any]:
    """A model's keys, with its equations in place of the matrices that are only scales."""
    keys = {**keys, **equations.texts, "iterations": equations.iterations}
    for half in Halves(equations.motion, equations.measurement).by_name():
        for letter in HALF_LETTERS[half]:
            keys.pop(letter, None)
    if equations.motion:
        keys["continuous"] = equations.continuous
        keys["Q"] = equations.process_noise

    keys["mode"] = [dict(section) for section in keys["mode"]]
    for j, section in enumerate(keys["mode"]):
        section |= equations.mode_texts[j]
        sd = np.sqrt(equations.input_variances[j])
        if sd.any():
            section["input_sd"] = dict(zip(keys["inputs"], sd.tolist(), strict=True))
    return keys
