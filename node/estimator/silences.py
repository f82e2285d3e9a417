"""How long a source may be silent before that is news, and how long the doubt about it lasts."""

from math import ceil, log

from ...gains_store.model import Model, Sensor

FALSE_ALARM = 1e-6  # the chance that a test fails a healthy sensor
# An input that is overdue for this long flags the estimates. That is more than a busy computer
# holds a message up, and leaves time to tell a controller within half a second.
NOTICE_SECONDS = 0.3
_DOUBT_REPORTS = 3  # of the slowest sensor, which show an error that a silence has left behind


def losses_by_chance(sensor: Sensor) -> int:
    """The longest run of lost reports that its `loss` and `burst` explain."""
    # A run of n losses has a chance of about p^n, where p is that of one loss after another.
    p = sensor.chance_of_loss(after_a_loss=True)
    return ceil(log(FALSE_ALARM) / log(p)) if p else 0


def doubt_steps(model: Model) -> int:
    """For which estimates stay in doubt, after an input that was unknown has come again."""
    steps = [float(_DOUBT_REPORTS)]
    for sensor in model.output_sensors:
        delay = max(sensor.delay, 0) / (model.dt or 1)
        steps.append(_DOUBT_REPORTS * sensor.period(model.dt) + delay)
    return ceil(max(steps))
