"""`step` and `run` against other Kalman filters."""

from typing import Any
from unittest.mock import patch

import numpy as np
import peers
from jumpfilter.gains_store import Table, certify, compile_table
from jumpfilter.node import Estimator
from jumpfilter.node.estimator import backend
from jumpfilter.node.estimator.reference import stepper
from jumpfilter.sim.plant.plant import Plant
from measure import against, interleaved, random_model, table

SIZES = ((2, 1), (6, 3), (12, 6))
GAINS, STEP_CALLS, NUMPY_CALLS, LOG_STEPS = 256, 2000, 200, 100_000


def simulated(gains: Table) -> tuple[list[str], Any, Any]:
    plant, samples = Plant(gains.model, seed=0), []
    for _ in range(LOG_STEPS):
        samples.append(plant.observe())
        plant.advance([])
    modes = [sample.mode for sample in samples]
    return (
        modes,
        np.array([gains.model.mode_index(m) for m in modes]),
        np.array([s.y for s in samples]),
    )


def our_steps(estimator: Any, modes: list[str], ys: Any) -> peers.Timed:
    steps = list(zip(modes, ys, strict=True))

    def run() -> Any:
        step = estimator.step
        for mode, y in steps:
            x = step(mode, y).x
        return x

    return run


def with_sd(estimates: Any) -> Any:
    return estimates.x[-1] + 0 * estimates.sd[-1]


def checked(runs: dict[str, peers.Timed | None], exact: Any) -> dict[str, peers.Timed]:
    """Peers must give the Kalman filter's state, and a table must be within a part of its sd."""
    usable = {name: run for name, run in runs.items() if run is not None}
    for name, run in usable.items():
        allowed = (0.5 if name.startswith("ours") else 1e-7) * exact.sd[-1]
        if not np.all(np.abs(np.ravel(run()) - exact.x[-1]) <= allowed):
            raise SystemExit(f"{name} does not compute the right answer")
    return usable


def measure(n: int, m: int) -> dict[str, str]:
    model = random_model(n, 4, n, m)
    gains = compile_table(model, max_gains=GAINS)
    modes, js, ys = simulated(gains)
    estimator, exact = Estimator(gains), Estimator(model)
    with patch.object(backend, "Stepper", stepper.Stepper):
        in_numpy, exact_in_numpy = Estimator(gains), Estimator(model)
    for each in (estimator, in_numpy):
        each.run(modes[:200], ys[:200])  # past the start-up, which is off the table
    few = slice(STEP_CALLS)
    calls = {
        "ours": our_steps(estimator, modes[few], ys[few]),
        "ours, numpy": our_steps(in_numpy, modes[few], ys[few]),
        "exact": our_steps(exact, modes[few], ys[few]),
        "exact, numpy": our_steps(
            exact_in_numpy, modes[few][-NUMPY_CALLS:], ys[few][-NUMPY_CALLS:]
        ),
        "filterpy": peers.filterpy_steps(model, js[few], ys[few]),
        "OpenCV": peers.opencv_steps(model, js[few], ys[few]),
        "fast-kalman": peers.fast_kalman_steps(model, js[few], ys[few]),
    }
    step = interleaved(checked(calls, Estimator(gains, online=True).run(modes[few], ys[few])), 21)
    damaged, random = ys.copy(), np.random.default_rng(0)
    damaged[:-500][random.random(ys[:-500].shape) < 0.02 / m] = np.nan
    damaged[:-500][random.random(LOG_STEPS - 500) < 0.01] += 1000
    gated = Estimator(gains, "99.9999%")
    logs: dict[str, peers.Timed | None] = {
        "ours": lambda: estimator.run(modes, ys).x[-1],
        "ours, sd": lambda: with_sd(estimator.run(modes, ys)),
        "ours, damaged": lambda: gated.run(modes, damaged).x[-1],
        "exact": lambda: exact.run(modes, ys).x[-1],
        "statsmodels": peers.statsmodels_log(model, js, ys),
        "numba": peers.numba_log(model, js, ys),
    }
    log = interleaved(checked(logs, Estimator(gains, online=True).run(modes[-500:], ys[-500:])), 11)
    fast = step.get("fast-kalman")
    slow = step["exact, numpy"] * STEP_CALLS / NUMPY_CALLS
    return {
        "table's MSE above the Kalman filter's": f"{certify(gains).gap:.3%}",
        "**table** `step(...).x`, ns": f"{step['ours'] / STEP_CALLS * 1e9:.0f}",
        "against filterpy": against(step["filterpy"] / step["ours"], 25),
        "against OpenCV": against(step["OpenCV"] / step["ours"], 8),
        "against fast-kalman": against(fast / step["ours"], 2) if fast else "it refuses",
        "on the numpy path, against filterpy": f"{step['filterpy'] / step['ours, numpy']:.2g}x",
        "**exact** `step(...).x`, ns": f"{step['exact'] / STEP_CALLS * 1e9:.0f}",
        "that against filterpy": against(step["filterpy"] / step["exact"], 10 if n == 12 else 20),
        "that against fast-kalman": against(fast / step["exact"], 1) if fast else "it refuses",
        "that on the numpy path, against filterpy": f"{step['filterpy'] / slow:.2g}x",
        "**table** `run`, ns a step": f"{log['ours'] / LOG_STEPS * 1e9:.0f}",
        "against statsmodels": against(log["statsmodels"] / log["ours"], 40),
        "against numba": f"{log['numba'] / log['ours']:.3g}x",
        "reading `sd` too, against statsmodels": f"{log['statsmodels'] / log['ours, sd']:.3g}x",
        "3% damaged, against statsmodels": f"{log['statsmodels'] / log['ours, damaged']:.3g}x",
        "**exact** `run`, ns a step": f"{log['exact'] / LOG_STEPS * 1e9:.0f}",
        "that against statsmodels": f"{log['statsmodels'] / log['exact']:.3g}x",
        "that against numba": against(log["numba"] / log["exact"], 1),
    }


def main() -> None:
    if backend.KERNEL != "c":
        raise SystemExit("the C kernel is not built")
    results = [measure(n, m) for n, m in SIZES]
    rows = [[name, *(result[name] for result in results)] for name in results[0]]
    table("Steps and logs", ["(states, outputs)", *map(str, SIZES)], rows)


if __name__ == "__main__":
    main()
