"""`Fusion` against a filterpy loop that keeps a buffer, and redoes steps after a late report."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from filterpy.kalman import KalmanFilter
from jumpfilter.gains_store import Model
from jumpfilter.node import Fusion
from jumpfilter.sim import simulate
from measure import against, example, interleaved, table

STEPS = 2000
HISTORY = 256
DELAYS = (0.0, 0.12, 0.5)  # of the drone's GNSS, in seconds


class Report(NamedTuple):
    sensor: str
    t: float
    y: list[float]


@dataclass
class Step:
    """The prior of a step, and what has come for it."""

    x: Any
    P: Any
    reports: list[Report] = field(default_factory=list)


class Buffered:
    """It checks nothing and has no gate. A report of the newest step costs only an update."""

    def __init__(self, model: Model) -> None:
        self.kf = KalmanFilter(len(model.states), 1)
        self.kf.x = model.initial_state.copy()
        self.kf.P = model.initial_covariance.copy()
        self.kf.F = model.A[0]
        self.kf.Q = model.Q[0]
        self._dt = model.dt or 0.0
        self._sensors = {}
        for sensor in model.sensors:
            rows = list(model.sensor_outputs(sensor.name))
            R = model.R[0][np.ix_(rows, rows)]
            self._sensors[sensor.name] = (sensor.delay, model.C[0][rows], R)
        self._steps = {0: Step(self.kf.x, self.kf.P)}  # filterpy never changes an array in place
        self._newest = 0

    def report(self, report: Report) -> None:
        delay, _, _ = self._sensors[report.sensor]
        k = round((report.t - delay) / self._dt)
        while self._newest < k:
            self._newest += 1
            self.kf.predict()
            self._steps[self._newest] = Step(self.kf.x, self.kf.P)
            self._steps.pop(self._newest - HISTORY, None)
        self._steps[k].reports.append(report)
        if k == self._newest:
            self._update(report)
        else:
            self._redo_from(k)

    def _redo_from(self, first: int) -> None:
        kf = self.kf
        kf.x = self._steps[first].x
        kf.P = self._steps[first].P
        for k in range(first, self._newest + 1):
            step = self._steps[k]
            if k > first:
                kf.predict()
                step.x = kf.x
                step.P = kf.P
            for report in step.reports:
                self._update(report)

    def _update(self, report: Report) -> None:
        _, H, R = self._sensors[report.sensor]
        self.kf.dim_z = len(H)
        self.kf.update(report.y, R, H)


def reports_of(model: Model) -> list[Report]:
    """In the order of their arrival."""
    log = simulate(model, STEPS, seed=0)
    reports = []
    for sensor in model.sensors:
        ys = log.y[:, list(model.sensor_outputs(sensor.name))]
        for k, y in zip(log.k.tolist(), ys, strict=True):
            if np.isfinite(y).all():
                reports.append(Report(sensor.name, k * model.dt + sensor.delay, y.tolist()))
    return sorted(reports, key=lambda report: round(report.t / model.dt))


def measure(delay: float) -> list[str]:
    drone = example("drone")
    imu, gps, baro = drone.sensors
    model = replace(drone, sensors=(imu, replace(gps, delay=delay), baro))
    reports = reports_of(model)

    def ours() -> Any:
        fusion = Fusion(model)
        for sensor, t, y in reports:
            fusion.report(sensor, y, t=t, now=t)
            x = fusion.at().x
        return x

    def theirs() -> Any:
        buffered = Buffered(model)
        for report in reports:
            buffered.report(report)
            x = buffered.kf.x
        return x

    if not np.allclose(ours(), theirs(), rtol=1e-7, atol=1e-7):
        raise SystemExit("Fusion and filterpy do not agree")
    times = interleaved({"ours": ours, "filterpy": theirs}, 11)
    microseconds = [f"{seconds / len(reports) * 1e6:.1f}" for seconds in times.values()]
    return [f"{delay:g}", *microseconds, against(times["filterpy"] / times["ours"], 1)]


def main() -> None:
    header = ["GNSS is late by, s", "`report` and `at`, us", "filterpy, us", "ratio"]
    table("Fusion", header, [measure(delay) for delay in DELAYS])


if __name__ == "__main__":
    main()
