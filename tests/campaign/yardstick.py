"""How small an `sd` must be to count as good, by a Kalman filter that is not the product's."""

import numpy as np
from jumpfilter.gains_store.riccati import Floats

from .machines import Machine, Source
from .scenario import Scenario
from .sending import LONGEST_LATENCY
from .vehicles import Vehicle

_MARGIN = 1.5  # for a table's gains, and for the sensors' phases
_LOST_IN_A_ROW = 4  # by a sensor that states a loss; more are rarer than one in a million
_UNKNOWN = 1e3  # times the prior's sd
_PLACES = 5  # on a vehicle's path, since its place decides how well its sensors see it


def largest_good_sd(scenario: Scenario, recovered: float) -> Floats:
    """Of each state, from the time `recovered` to the end."""
    is_alike_everywhere = not isinstance(scenario.machine, Vehicle)
    times = np.linspace(recovered, scenario.end, 1 if is_alike_everywhere else _PLACES)
    return np.max([_good_sd(scenario, time) for time in times], axis=0)


def _good_sd(scenario: Scenario, time: float) -> Floats:
    """That of a filter which knew nothing half the time to recover ago, at its worst moment.

    A fault may leave nothing known, so no more can be asked of every machine. Most have long
    settled by then. The worst moment is in the noisier mode, just before each sensor's next report.
    """
    machine = scenario.machine
    noise = machine.noise(floating=True)
    steps = round(scenario.recovery / 2 / machine.dt)
    steps += max(_unheard_steps(machine, sensor) for sensor in machine.sensors)
    reports: list[list[int]] = [[] for _ in range(steps + 1)]  # the outputs of each step
    for sensor in machine.sensors:
        period = max(round(sensor.period / machine.dt), 1)
        for k in range(steps - _unheard_steps(machine, sensor), -1, -period):
            reports[k] += sensor.outputs

    ks = np.maximum(round(time / machine.dt) + np.arange(-steps, 1), 0)
    tangents = machine.tangents(scenario.truth.x[ks], scenario.truth.u[ks])
    P = np.diag((_UNKNOWN * machine.prior_sd) ** 2)
    for outputs, tangent in zip(reports, tangents, strict=True):
        P = tangent.A @ P @ tangent.A.T + tangent.Q
        if outputs:
            C = tangent.C[outputs]
            R = np.diag(noise[outputs] ** 2)
            K = np.linalg.solve(C @ P @ C.T + R, C @ P).T
            kept = np.eye(len(P)) - K @ C
            P = kept @ P @ kept.T + K @ R @ K.T
    return _MARGIN * np.sqrt(P.diagonal()) * machine.units


def _unheard_steps(machine: Machine, sensor: Source) -> int:
    """The most by which the sensor's latest report is older than the newest step."""
    periods = 1 + (_LOST_IN_A_ROW if sensor.loss else 0)
    seconds = periods * sensor.period + max(sensor.delay, 0) + LONGEST_LATENCY
    return round(seconds / machine.dt)
