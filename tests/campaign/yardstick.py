"""How small an `sd` must be to count as good, by a Kalman filter that is not the product's."""

import numpy as np
from jumpfilter.gains_store.riccati import Floats

from .machines import Machine, Source
from .sending import LONGEST_LATENCY

_MARGIN = 1.5  # for a table's gains, and for the sensors' phases
_LOST_IN_A_ROW = 4  # by a sensor that states a loss; more are rarer than one in a million
_UNKNOWN = 1e3  # times the prior's sd


def largest_good_sd(machine: Machine, recovery: float) -> Floats:
    """That of a filter which knew nothing half the time to recover ago, at its worst moment.

    A fault may leave nothing known, so no more can be asked of every machine. Most have long
    settled by then. The worst moment is in the noisier mode, just before each sensor's next report.
    """
    A = machine.motion.A
    noise = machine.noise(floating=True)
    steps = round(recovery / 2 / machine.dt)
    steps += max(_unheard_steps(machine, sensor) for sensor in machine.sensors)
    reports: list[list[int]] = [[] for _ in range(steps + 1)]  # the outputs of each step
    for sensor in machine.sensors:
        period = max(round(sensor.period / machine.dt), 1)
        for k in range(steps - _unheard_steps(machine, sensor), -1, -period):
            reports[k] += sensor.outputs

    P = np.diag((_UNKNOWN * machine.prior_sd) ** 2)
    for outputs in reports:
        P = A @ P @ A.T + machine.filters_Q
        if outputs:
            C = machine.C[outputs]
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
