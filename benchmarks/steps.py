"""`step` and `run` against other Kalman filters."""

from typing import Any

import numpy as np
import peers
from jumpfilter.gains_store import Table, compile_table
from jumpfilter.gains_store.compiler.certificate import certify
from jumpfilter.node import Estimator
from jumpfilter.node.estimator.backend import KERNEL
from jumpfilter.node.estimator.prepared import prepare
from jumpfilter.node.estimator.walker import Walker
from jumpfilter.sim.plant import Plant
from measure import against, interleaved, random_model, table

SIZES = ((2, 1), (6, 3), (12, 6))
GAINS, STEP_CALLS, LOG_STEPS = 256, 2000, 100_000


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
    estimator = Estimator(gains)
    estimator.run(modes[:200], ys[:200])  # past the start-up, which is off the table
    in_numpy = Walker(prepare(gains), np.inf)
    in_numpy._memory = estimator._memory
    few = slice(STEP_CALLS)
    calls = {
        "ours": our_steps(estimator, modes[few], ys[few]),
        "ours, numpy": our_steps(in_numpy, modes[few], ys[few]),
        "filterpy": peers.filterpy_steps(model, js[few], ys[few]),
        "OpenCV": peers.opencv_steps(model, js[few], ys[few]),
        "fast-kalman": peers.fast_kalman_steps(model, js[few], ys[few]),
    }
    step = interleaved(checked(calls, Estimator(gains, online=True).run(modes[few], ys[few])), 21)
    names = np.array(modes)
    logs: dict[str, peers.Timed | None] = {
        "ours": lambda: estimator.run(modes, ys).x[-1],
        "ours, names": lambda: estimator.run(names, ys).x[-1],
        "ours, new": lambda: Estimator(gains).run(modes, ys).x[-1],
        "statsmodels": peers.statsmodels_log(model, js, ys),
        "numba": peers.numba_log(model, js, ys),
    }
    log = interleaved(checked(logs, Estimator(gains, online=True).run(modes[-500:], ys[-500:])), 11)
    fast = step.get("fast-kalman")
    return {
        "table's MSE above the Kalman filter's": f"{certify(gains)['gap']:.3%}",
        "`step(...).x`, ns": f"{step['ours'] / STEP_CALLS * 1e9:.0f}",
        "against filterpy": against(step["filterpy"] / step["ours"], 25),
        "against OpenCV": against(step["OpenCV"] / step["ours"], 8),
        "against fast-kalman": against(fast / step["ours"], 2) if fast else "it refuses",
        "`step` on the numpy path, ns": f"{step['ours, numpy'] / STEP_CALLS * 1e9:.0f}",
        "that against filterpy": against(step["filterpy"] / step["ours, numpy"], 4),
        "that against OpenCV": f"{step['OpenCV'] / step['ours, numpy']:.2g}x",
        "that against fast-kalman": f"{fast / step['ours, numpy']:.2g}x" if fast else "it refuses",
        "`run`, ns a step": f"{log['ours'] / LOG_STEPS * 1e9:.1f}",
        "against statsmodels": against(log["statsmodels"] / log["ours"], 40),
        "against numba": against(log["numba"] / log["ours"], 10 if n == 12 else 2),
        "against numba, modes as a numpy array": f"{log['numba'] / log['ours, names']:.3g}x",
        "against numba, with a new estimator's start-up": f"{log['numba'] / log['ours, new']:.3g}x",
    }


def main() -> None:
    if KERNEL != "c":
        raise SystemExit("the C kernel is not built")
    results = [measure(n, m) for n, m in SIZES]
    rows = [[name, *(result[name] for result in results)] for name in results[0]]
    table("Steps and logs", ["(states, outputs)", *map(str, SIZES)], rows)


if __name__ == "__main__":
    main()
