"""The constants that a step reads. Those of jf_design in kernel/design.h have the same names."""

# ruff: noqa: RUF009 (which does not see that `_empty` makes a field)

from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ....gains_store.equations.program import Program
from ....gains_store.riccati import Bools, Floats, Indices
from ..precision import DOUBLE, Precision
from ..results import Format

Use = Literal["both", "table_only", "online"]

NEVER = -1e30  # the logarithm of 0

# The steps of a gap that are taken one by one, rather than leapt over.
_CHEAP_WALK = 1000  # on a table, where each costs little and keeps the table's place
_EXACT_WALK = 16  # off it, where a longer walk would cost more than the leap


# The numpy step reads these records all the time, and slots are quicker than a tuple's fields.
@dataclass(frozen=True, slots=True)
class Sizes:
    """Of a design, and which parts it has."""

    n: int  # states
    m: int  # outputs
    q: int  # inputs
    sensors: int  # that the model lists
    model_modes: int
    modes: int  # of the chain, in which each of the model's comes with every phase
    kinds: int  # of those modes, as Schedule has them; without a schedule, each is its own
    has_D: bool
    has_offsets: bool
    has_angles: bool
    has_angle_states: bool
    half_second: int  # in steps; the gate's times are in these
    phases: int = 1  # of the sensors' schedule, where there is a table
    states: int = 0  # of the table's machine
    trie_states: int = 0  # the first of them, which serve only the first steps
    trie_entries: int = 0
    settled: bool = False  # the prior is forgotten where the trie ends
    table_only: bool = False  # the table serves every step
    watched: bool = False  # it serves for as long as bounds.py allows
    infers: bool = False
    motions: int = 1  # to infer modes: how many different ones they have
    nonlinear_motion: bool = False
    nonlinear_measurement: bool = False
    continuous: bool = False  # such a motion gives rates
    iterations: int = 1  # the most linearisations of such a measurement in one update

    @property
    def extended(self) -> bool:
        return self.nonlinear_motion or self.nonlinear_measurement

    @property
    def scored(self) -> int:
        """The sensors that the gate judges. A model that lists none has one."""
        return max(self.sensors, 1)

    @property
    def has_steady_part(self) -> bool:
        return self.trie_states < self.states


@dataclass(frozen=True, slots=True)
class StackRows:
    """Where the parts of the stack [x_next; x; y] lie in a column."""

    x_next: slice
    x: slice
    y: slice


def _empty() -> Any:
    """The default of an array."""
    return field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, slots=True)
class Design:
    """Arrays are read-only, and empty if they are not needed.

    Matrices are stored by padded columns, and factors.py describes factors and triangles. Modes
    are the chain's. Entry s * modes + j is machine state s in mode j.
    """

    sizes: Sizes
    mode_numbers: dict[str | None, int]  # of the model's own, by name; None means an only one
    format: Format
    rows: StackRows

    # The model. A motion that is not affine has A = I and no noise here, and a measurement C = 0.
    stack: Floats  # (modes, n, padded) [A; I; C]
    offsets: Floats  # (modes, padded) [state_offset; 0; output_offset]
    B: Floats  # (modes, q, n)
    D: Floats  # (modes, q, m)
    initial_state: Floats
    measured: Bools  # (modes, m)
    output_counts: NDArray[np.uint8]  # (modes,) of the measured outputs
    angles: Bools  # (m,)
    angle_states: Bools  # (n,)
    allowed: Bools  # [1 + last mode, mode]; row 0 is for the first step

    # For exact steps.
    prior: Floats  # the factor of the initial covariance
    noise: Floats  # (modes, n + m, padded) the factor of [w; 0; v], less the columns of the 0
    usual: Floats  # (n,) the scale of each state's variance
    coupled: Bools  # (modes,) whether any output's noise is correlated with another noise

    # The table.
    next: Indices = _empty()  # (entries,) the machine's next state
    outage: Indices = _empty()  # (modes,) the stay from which a step is an outage, or 0
    possible: Bools = _empty()  # (entries,)
    gains: Floats = _empty()  # (entries, m, padded) [M; K; the innovation's whitener]
    pivots: Floats = _empty()  # (entries, m) as in Details
    covariances: Floats = _empty()  # (entries, triangle) likewise
    prior_covariances: Floats = _empty()  # of Z, for the steps on which the table alone predicts

    # For leaving the table and returning. bounds.py describes all but the first.
    handed: Floats = _empty()  # (entries, n, padded) the factor of W
    fading: Floats = _empty()
    edges: Floats = _empty()
    whiteners: Floats = _empty()
    floors: Floats = _empty()

    # The sensors.
    owners: NDArray[np.uint8] = _empty()  # (m,) each output's sensor
    sensor_limits: Floats = _empty()  # (sensors, m + 1) as Gate.limits; -1 leaves it to the gate
    patiences: Indices = _empty()  # (sensors,) -1 leaves it to the gate
    noise_sd: Floats = _empty()  # (m,) the least in any mode
    noticed: Floats = _empty()  # (sensors, m) sensors.py describes this and the next two
    bends: Floats = _empty()  # (2, m)
    widening: Floats = _empty()  # (m, n)
    hops: Indices = _empty()  # as in Schedule
    due: Bools = _empty()  # likewise
    kind_of: Indices = _empty()  # (modes,) where there are hops
    marginals: Floats = _empty()  # (entries, m, m) a whitener for each sensor's outputs

    # To infer modes.
    log_chances: Floats = _empty()  # as `allowed`, but of the model's own modes
    motion_of: Indices = _empty()  # (model_modes,) the number of each one's motion

    # For equations that are not affine. equations.py describes them.
    programs: tuple[Program | None, ...] = ()  # each mode's motion, and then each one's measurement
    derivative_starts: Indices = _empty()  # (programs + 1,) into the next
    derivative_places: Indices = _empty()  # (derivatives, 2) their rows and columns
    disturbances: Floats = _empty()  # (modes, n, padded) the columns by which process noise enters
    disturbance_variances: Floats = _empty()  # (modes, n + q) of those, and then of the inputs
    dt: Floats = _empty()  # (1,)
    blind_steps: Floats = _empty()  # (n,) between reports, for an angle that bends the motion, or 0
    widest: Floats = _empty()  # (n,) the most variance that a state is given after losing track

    precision: Precision = DOUBLE

    @property
    def longest_walk(self) -> int:
        sizes = self.sizes
        on_table = sizes.table_only or (sizes.watched and sizes.has_steady_part)
        return _CHEAP_WALK if on_table else _EXACT_WALK

    @property
    def longest_inferred_walk(self) -> int:
        """Where the gap's mode is not known. After so many steps, the modes' chances stay put."""
        return _CHEAP_WALK

    def arrays(self) -> dict[str, Any]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
