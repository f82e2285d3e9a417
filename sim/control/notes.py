"""What `loop` says beside its figures."""

import numpy as np

from ...gains_store.model import Model
from ...gains_store.recursion.chain import mode_chain
from ...gains_store.riccati import Floats
from .gains import closed
from .jumping import Jumping

NO_ESTIMATOR = "No gains can hold the loop, since no table can follow the plant: {}"
UNSTABLE_TABLE = (
    "The gains would hold this plant, but the table's own error has no bound on it. "
    "Compile a table for the plant."
)
SIMULATED = (
    "No figure is exact on this plant, so the loop was simulated for {steps:,} steps with the "
    "default estimator. The RMS values have a standard error of up to {error:.1%}. The verdict on "
    "stability takes the estimator's error to be bounded."
)
_BURSTS = (
    "Rare bursts carry the mean: its fourth moments have no bound. So a test run is likely to "
    "look better than these figures, until one comes."
)
_DELAYS = (
    "The figures take every report to come on time. A controller that acts on the present step "
    "wanders further with the delay of {names}."
)
_NOTABLE = 0.1  # the share of the growth from which a mode or a state is named


def no_gains(model: Model, F: Floats) -> str:
    """`F` are the gains that come closest."""
    return f"No gains can stabilise this plant. Even under the best, {_growth(model, F)}"


def unstable(plant: Model, F: Floats) -> str:
    return f"Under these gains, {_growth(plant, F)} A test run may look calm all the same."


def about_a_stable_loop(plant: Model, F: Floats) -> tuple[str, ...]:
    notes = []
    is_blind = np.count_nonzero(plant.measured, axis=1) == 0
    unseen = Jumping(plant.transition, plant.A * is_blind[:, None, None])  # as the error grows
    if closed(plant, F).has_wild_squares() or unseen.has_wild_squares():
        notes.append(_BURSTS)
    late = [sensor.name for sensor in plant.sensors if sensor.delay > 0]
    if late:
        notes.append(_DELAYS.format(names=", ".join(late)))
    return tuple(notes)


def _growth(model: Model, F: Floats) -> str:
    """The modes to blame are those that have more of the growth than of the time."""
    growth = closed(model, F).growth()
    states = _named(model.states, growth.by_state)
    is_to_blame = growth.by_mode > mode_chain(model).shares
    modes = _named(model.modes, growth.by_mode * is_to_blame)
    if len(model.modes) == 1 or not modes:
        return f"the mean square of {states} does not decay."
    return f"the mean square of {states} does not decay. The modes to blame are: {modes}."


def _named(names: tuple[str, ...], shares: Floats) -> str:
    """From the largest share down."""
    least = min(_NOTABLE, shares.max())
    return ", ".join(names[i] for i in np.argsort(-shares) if shares[i] >= least > 0)
