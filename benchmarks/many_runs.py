"""Many runs at once: against simdkalman, as their number grows, and on two workers."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import simdkalman
from jumpfilter.gains_store import make_model
from jumpfilter.logs import replay
from jumpfilter.sim import simulate
from measure import COMMAND, against, example, example_path, interleaved, table, usage

RUNS = 1000
STEPS = 200
DRIVES = 24
DRIVE_STEPS = 6000

A = np.array([[1, 0.1], [0, 1]])
C = np.array([[1.0, 0]])
Q = np.array([[1e-4, 1.5e-3], [1.5e-3, 0.03]])
R = 0.0225
PRIOR = np.diag([1e4, 10])
MODEL = make_model(A=A, C=C, Q=Q, R=R, dt=0.1, initial_covariance=PRIOR, outputs=["z"])


def trials(runs: int, loss: float = 0) -> pd.DataFrame:
    """`loss` is the share of the rows that are left out."""
    random = np.random.default_rng(0)
    speed = random.normal(0, Q[1, 1] ** 0.5, (runs, STEPS)).cumsum(axis=1)
    z = random.normal(0.1 * speed.cumsum(axis=1), R**0.5)
    trial, k = np.indices(z.shape).reshape(2, -1)
    frame = pd.DataFrame({"trial": trial, "t": 0.1 * k, "z": z.ravel()})
    return frame[random.random(len(frame)) >= loss] if loss else frame


def beside_simdkalman() -> None:
    frame = trials(RUNS)
    ours = partial(replay, MODEL, frame, by="trial", smooth=True)
    lossy = partial(replay, MODEL, trials(RUNS, loss=0.05), by="trial", smooth=True)
    peer = simdkalman.KalmanFilter(A, Q, C, R)

    def theirs() -> np.ndarray:
        z = frame["z"].to_numpy().reshape(RUNS, STEPS)
        start = {"initial_value": [0, 0], "initial_covariance": PRIOR}
        return peer.smooth(z, observations=False, **start).states.mean.reshape(-1, 2)

    if not np.allclose(ours().smooth, theirs(), atol=1e-8):
        raise SystemExit("the smoothers disagree")
    times = interleaved({"ours": ours, "lossy": lossy, "theirs": theirs}, 7)
    seconds = {name: f"{time:.3f}" for name, time in times.items()}
    ratio = times["theirs"] / times["ours"]
    lossy_ratio = f"{times['theirs'] / times['lossy']:.3g}x"
    rows = [
        ["a row at each step", seconds["ours"], seconds["theirs"], against(ratio, 2)],
        ["5% of the rows left out", seconds["lossy"], seconds["theirs"], lossy_ratio],
    ]
    table("Smoothing 1,000 runs of 200 steps", ["", "seconds", "simdkalman's", "ratio"], rows)


def ten_times(folder: str) -> None:
    paths = []
    for trial, frame in trials(300).groupby("trial"):
        paths.append(f"{folder}/{trial}.csv")
        frame.to_csv(paths[-1], index=False)
    smoothing = partial(replay, MODEL, smooth=True)
    pairs = {
        "`by`, 500 and 5,000 runs": [
            partial(smoothing, trials(n), by="trial") for n in (500, 5000)
        ],
        "`each`, 30 and 300 files": [partial(smoothing, *paths[:n], each=True) for n in (30, 300)],
    }
    rows = []
    for name, (few, many) in pairs.items():
        times = interleaved({"few": few, "many": many}, 3)
        ratio = against(times["many"] / times["few"], 12, at_most=True)
        rows.append([name, f"{times['few']:.3f}", f"{times['many']:.3f}", ratio])
    table("Ten times the runs", ["", "seconds", "for ten times", "ratio"], rows)


def two_workers(folder: str) -> None:
    paths = [f"{folder}/drive{number}.csv" for number in range(DRIVES)]
    drive = simulate(example("rover"), DRIVE_STEPS).to_frame().to_csv(index=False)
    for path in paths:  # Making each anew would take longer than what is measured.
        Path(path).write_text(drive)
    command = (*COMMAND, "replay", example_path("rover"), *paths, "--each", "--smooth", "--gate", 5)
    outputs = {jobs: Path(folder, f"jobs{jobs}.csv") for jobs in "12"}
    reporting = {jobs: partial(usage, *command, "--jobs", jobs) for jobs in outputs}
    writing = {jobs: partial(reporting[jobs], "-o", path) for jobs, path in outputs.items()}
    rows = []
    for name, runs in {"the report": reporting, "with `-o`": writing}.items():
        times = interleaved(runs, 1)
        ratio = against(times["1"] / times["2"], 1.6)
        rows.append([name, f"{times['1']:.2f}", f"{times['2']:.2f}", ratio])
    if outputs["1"].read_bytes() != outputs["2"].read_bytes():
        raise SystemExit("the result depends on the workers")
    table(
        "`replay --each --smooth` of a rover's drives", ["", "1 worker, s", "2, s", "ratio"], rows
    )


def main() -> None:
    beside_simdkalman()
    with tempfile.TemporaryDirectory() as folder:
        ten_times(folder)
        two_workers(folder)


if __name__ == "__main__":
    main()
