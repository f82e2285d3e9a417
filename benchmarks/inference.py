"""Inferring the modes: its speed against filterpy's IMM, and what not knowing them costs."""

from dataclasses import replace

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter
from jumpfilter.gains_store import Model
from jumpfilter.node import Estimator
from jumpfilter.sim import simulate
from measure import against, example, interleaved, random_model, table

CALLS, STEPS = 200, 20_000


def theirs(model: Model) -> IMMEstimator:
    filters = [KalmanFilter(len(model.states), len(model.outputs)) for _ in model.modes]
    for f, *matrices in zip(filters, model.A, model.C, model.Q, model.R, strict=True):
        (f.F, f.H, f.Q, f.R), f.x = matrices, np.zeros(len(model.states))
    return IMMEstimator(filters, model.initial_mode, model.transition)


def speed(differing: str, modes: int, n: int, m: int) -> list[str]:
    """The modes share the matrices that `differing` does not name."""
    drawn = random_model(0, modes, n, m)
    shared = {key: getattr(drawn, key)[[0] * modes] for key in "ACQR" if key not in differing}
    model = replace(drawn, **shared)
    ys = simulate(model, STEPS).y
    rows, imm, ours = list(ys[:CALLS]), theirs(model), Estimator(model, infer_mode=True)

    def filterpy() -> None:
        for y in rows:
            imm.predict()
            imm.update(y)

    runs = {
        "filterpy": filterpy,
        "step": lambda: [ours.step(None, y).x for y in rows],
        "run": lambda: Estimator(model, infer_mode=True).run(None, ys),
    }
    times = interleaved(runs, 5)
    if "A" in shared and not np.allclose(imm.x, runs["step"]()[-1]):
        raise SystemExit("the two do not compute the same, although the motion does not switch")
    peer, step, run = times["filterpy"] / CALLS, times["step"] / CALLS, times["run"] / STEPS
    figures = (
        f"{step * 1e6:.2f}",
        against(peer / step, 50 if shared else 25),
        f"{run * 1e6:.2f}",
        f"{peer / run:.3g}x",
    )
    return [differing, f"{modes}", f"({n}, {m})", f"{peer * 1e6:.0f}", *figures]


def cost() -> None:
    log, rows = simulate(example("gnss"), 200_000), []
    for share in (0, 0.2, 1):
        modes = np.where(np.random.default_rng(0).random(len(log)) < share, None, log.modes)
        held, ours = (Estimator(log.model, infer_mode=on).run(modes, log.y) for on in (False, True))
        errors = (f"{np.mean((out.x - log.truth)[:, 0] ** 2):.3f}" for out in (held, ours))
        right = np.mean(np.array(log.model.modes)[ours.probabilities.argmax(axis=1)] == log.modes)
        rows.append([f"{share:.0%}", *errors, f"{right:.0%}"])
    header = ["modes unreported", "holding the last", "inferring", "likeliest mode is right"]
    table("The filtered position's MSE on gnss", header, rows)


def main() -> None:
    header = [
        "modes differ in",
        "modes",
        "(states, outputs)",
        "filterpy, us",
        "`step`, us",
        "ratio",
        "`run`, us",
        "ratio",
    ]
    rows = [
        speed(differing, modes, n, m)
        for differing in ("C, R", "A, Q", "A, C, Q, R")
        for modes in (2, 4)
        for n, m in ((2, 1), (6, 3))
    ]
    table("A step with an inferred mode", header, rows)
    cost()


if __name__ == "__main__":
    main()
