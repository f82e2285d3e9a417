"""How long a source may be silent before that is news, and how long the doubt about it lasts."""

from math import ceil, log

import numpy as np

from ...gains_store.model import Model, Sensor

FALSE_ALARM = 1e-6  # the chance that a test fails a healthy sensor
# An input that is overdue for this long flags the estimates. That is more than a busy computer
# holds a message up, and leaves time to tell a controller within half a second.
NOTICE_SECONDS = 0.3
_DOUBT_REPORTS = 3  # of the slowest sensor, which show an error that a silence has left behind
_RELEARNING_REPORTS = 12  # by which a false solution, such as a reversed heading, has shown


def losses_by_chance(sensor: Sensor) -> int:
    """The longest run of lost reports that its `loss` and `burst` explain."""
    # A run of n losses has a chance of about p^n, where p is that of one loss after another.
    p = sensor.chance_of_loss(after_a_loss=True)
    return ceil(log(FALSE_ALARM) / log(p)) if p else 0


def acts_linearly(model: Model, place: int) -> bool:
    """Whether an error in this input leads to errors of the states in proportion to it.

    A robot's speed does. Its rate of turn does not, and no covariance describes what that leads to.
    """
    if model.equations is None or model.equations.motion is None:
        return True
    follows = np.logical_or.reduce(model.structure.A)
    moved = model.structure.B[..., place].any(axis=0)
    for _ in model.states:  # No chain of effects is longer.
        moved = moved | follows @ moved
    wrong = np.r_[moved, np.arange(len(model.inputs)) == place]
    may_be_wrong = np.r_[moved, np.ones(len(model.inputs), np.bool_)]  # Inputs fail together.
    programs = set(model.equations.motion)
    return not any((each.read_by_derivatives(wrong) & may_be_wrong).any() for each in programs)


def doubt_steps(model: Model) -> int:
    """For which estimates stay in doubt, after an input that was unknown has come again."""
    is_linear = all(acts_linearly(model, place) for place in range(len(model.inputs)))
    reports = _DOUBT_REPORTS if is_linear else _RELEARNING_REPORTS
    steps = [float(reports)]
    for sensor in model.output_sensors:
        delay = max(sensor.delay, 0) / (model.dt or 1)
        steps.append(reports * sensor.period(model.dt) + delay)
    return ceil(max(steps))
