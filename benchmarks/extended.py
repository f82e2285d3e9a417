"""Models of equations, against extended filters that are written for them by hand."""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import extended_peers as peers
import numpy as np
from jumpfilter.gains_store import Model, make_model, save_model
from jumpfilter.node import Estimator
from jumpfilter.node.estimator import backend
from measure import ROOT, against, example, interleaved, table, usage

UWB = ROOT.parent / "shared" / "data" / "uwb4" / "a1"
ANCHORS = ("A3", "A5", "A9", "A12")
TAG_HEIGHT = 1.0
TAG_START = (-2.6, -4.3)  # the peers need it, or they settle on a false place
RANGE_SD = 0.15
GATE = 4.0
FLIGHT_STEPS = 6000
ROUNDS = 21
MOST_APART = 3  # sd, for a peer's last state. Euler's rule alone costs the navigator up to 2.


class Job(NamedTuple):
    model: Model
    gate: float | None
    ys: Any
    us: Any
    filterpy: peers.Timed
    numba: peers.Timed
    step_target: float


def tag_job() -> Job:
    """The real ranges, each at its nearest step, with their gaps and reflections."""
    dt = 0.1
    files = [np.loadtxt(UWB / f"{name}.csv", delimiter=",", skiprows=1) for name in ANCHORS]
    start = min(rows[0, 0] for rows in files)
    steps = [np.rint((rows[:, 0] - start) * 1e-9 / dt).astype(int) for rows in files]
    ranges = np.full((max(own[-1] for own in steps) + 1, len(files)), np.nan)
    for i, rows in enumerate(files):
        ranges[steps[i], i] = rows[:, 6]
    anchors = np.array([rows[0, 3:6] - [0, 0, TAG_HEIGHT] for rows in files])

    model = make_model(
        continuous=True,
        dt=dt,
        states=["x", "y", "vx", "vy"],
        initial_sd={"x": 100, "y": 100, "vx": 1, "vy": 1},
        process_sd={"vx": 0.55, "vy": 0.55},
        measurement_sd=dict.fromkeys(ANCHORS, RANGE_SD),
        motion={"x": "vx", "y": "vy"},
        measurement={
            name: f"hypot(x - {x}, y - {y}, {z})"
            for name, (x, y, z) in zip(ANCHORS, anchors, strict=True)
        },
        sensor=[{"name": name, "outputs": [name]} for name in ANCHORS],
    )
    x = np.array([*TAG_START, 0, 0])
    A, Q = model.A[0].copy(), model.Q[0].copy()
    tag = peers.Tag(anchors, A, Q, RANGE_SD**2, GATE, x, np.eye(4), ranges)
    return Job(model, GATE, ranges, None, peers.filterpy_tag(tag), peers.numba_tag(tag), 30)


def flight_job(steps_between_fixes: int) -> Job:
    """A minute of weaving flight, with the IMU at 100 Hz."""
    model = example("navigator")
    assert model.dt is not None
    t = np.arange(FLIGHT_STEPS)[:, None] * model.dt
    imu = [1, 1, 0.5, 0.1, 0.1, 0.3] * np.cos(t * [0.3, 0.5, 0.7, 1.1, 0.9, 0.2])
    imu[:, 2] -= peers.GRAVITY
    x = np.zeros(15)
    truth = np.empty((FLIGHT_STEPS, 6))
    for k, sample in enumerate(imu):
        truth[k] = x[:6]
        peers.navigate(x, sample, model.dt, np.eye(15))

    given = model.written
    imu_sd = np.array([given["input_sd"][name] for name in model.inputs])
    bias_sd = [given["process_sd"][name] for name in model.states[9:]]
    densities = np.array([0, 0, 0, *imu_sd, *bias_sd]) ** 2
    variances = model.R[0].diagonal().copy()
    random = np.random.default_rng(0)
    imu += random.normal(size=imu.shape) * imu_sd / np.sqrt(model.dt)
    fixes = truth + random.normal(size=truth.shape) * np.sqrt(variances)
    fixes[np.arange(FLIGHT_STEPS) % steps_between_fixes > 0] = np.nan
    prior = model.initial_covariance.copy()
    flight = peers.Flight(model.dt, densities, variances, prior, imu, fixes)
    by_filterpy, by_numba = peers.filterpy_flight(flight), peers.numba_flight(flight)
    return Job(model, None, fixes, imu, by_filterpy, by_numba, 10)


def our_steps(job: Job) -> peers.Timed:
    estimator = Estimator(job.model, job.gate)
    inputs = [None] * len(job.ys) if job.us is None else list(job.us)
    rows = list(zip(job.ys, inputs, strict=True))

    def run() -> Any:
        estimator.reset()
        step = estimator.step
        for y, u in rows:
            x = step(None, y, u=u).x
        return x

    return run


def our_run(job: Job) -> Callable[[], Any]:
    estimator = Estimator(job.model, job.gate)

    def run() -> Any:
        estimator.reset()
        return estimator.run(None, job.ys, job.us)

    return run


def loading(model: Model, folder: str) -> float:
    """The time for a fresh process to load the model, over that to import the yardstick."""
    path = f"{folder}/model.toml"
    save_model(model, path)
    programs = {
        "ours": "from jumpfilter.gains_store import load_model; from jumpfilter.node import "
        f"Estimator; Estimator(load_model({path!r}))",
        "import": "import numpy, scipy.linalg",
    }
    runs = {name: partial(usage, sys.executable, "-c", text) for name, text in programs.items()}
    seconds = interleaved(runs, 7)
    return seconds["ours"] / seconds["import"]


def measure(job: Job) -> dict[str, str]:
    run = our_run(job)
    ours = run()
    calls = {"step": our_steps(job), "filterpy": job.filterpy, "numba": job.numba}
    for name, call in calls.items():
        apart = call() - ours.x[-1]
        if not np.all(np.abs(apart) <= MOST_APART * ours.sd[-1]):
            raise SystemExit(f"{name} does not compute the right answer: {apart / ours.sd[-1]}")
    seconds = interleaved({**calls, "run": run}, ROUNDS)
    with tempfile.TemporaryDirectory() as folder:
        load = loading(job.model, folder)
    return {
        "`step(...).x`, ns": f"{seconds['step'] / len(job.ys) * 1e9:.0f}",
        "against filterpy": against(seconds["filterpy"] / seconds["step"], job.step_target),
        "`run`, ns a step": f"{seconds['run'] / len(job.ys) * 1e9:.0f}",
        "its time over numba's": against(seconds["run"] / seconds["numba"], 2, at_most=True),
        "loading, over importing numpy and scipy.linalg": against(load, 5, at_most=True),
    }


def main() -> None:
    if backend.KERNEL != "c":
        raise SystemExit("the C kernel is not built")
    jobs = {"navigator, a fix in each step": flight_job(1), "in every 20th": flight_job(20)}
    if UWB.exists():
        jobs["UWB tag"] = tag_job()
    else:
        print(f"The UWB tag is left out, since {UWB} is absent.")
    results = [measure(job) for job in jobs.values()]
    rows = [[name, *(result[name] for result in results)] for name in results[0]]
    table("Equations", ["", *jobs], rows)


if __name__ == "__main__":
    main()
