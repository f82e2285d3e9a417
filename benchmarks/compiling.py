"""What the default compile costs on hard models, and whether its Kalman limit is true."""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
from jumpfilter.gains_store import Model, certify, compile_table, make_model, save_model
from measure import COMMAND, ROOT, against, example_path, table, usage
from scipy.linalg import expm

FIRST_RELEASE = "a9fc686"
RANDOM_MODELS = 32
RUNS = 200  # rare long outages rule the mean, and with few runs its standard error is too small


def lossy(leave: float, back: float, **keys: object) -> Model:
    modes = [{"name": "ok"}, {"name": "lost", "outputs": []}]
    return make_model(**keys, transition=[[1 - leave, leave], [back, 1 - back]], mode=modes)


def large_models() -> dict[str, Model]:
    """50 states and 2 modes: one slow, one with many outputs, and one dense."""
    eye, random = np.eye(50), np.random.default_rng(0)
    dense, root = random.normal(size=(2, 50, 50))
    return {
        "50 states, a heated rod": lossy(
            0.01,
            0.1,
            A=expm(1e-3 * (np.eye(50, k=1) + np.eye(50, k=-1) - 2 * eye)),
            C=eye[[3, 25, 45]],
            Q=1e-6 * eye,
            R=0.01 * np.eye(3),
            initial_covariance=25 * eye,
        ),
        "50 states, 25 axes": lossy(
            0.01,
            0.05,
            A=np.kron(np.eye(25), [[1, 0.1], [0, 1]]),
            C=eye[::2],
            Q=np.kron(np.diag(np.logspace(-4, 0, 25)), [[1e-3 / 3, 0.005], [0.005, 0.1]]),
            R=np.eye(25),
            initial_covariance=100 * eye,
        ),
        "50 states, random": lossy(
            0.05,
            0.2,
            A=0.99 * dense / np.abs(np.linalg.eigvals(dense)).max(),
            C=random.normal(size=(10, 50)),
            Q=root @ root.T / 50,
            R=np.eye(10),
            initial_covariance=eye,
        ),
    }


def first_release(folder: str) -> tuple[str, ...]:
    """Its command, which is a yardstick."""
    archive = subprocess.check_output(
        ["git", "-C", ROOT, "archive", "--prefix=first/", FIRST_RELEASE]
    )
    subprocess.run(["tar", "-xC", folder], input=archive, check=True)
    run = f"import sys; sys.path[0] = {folder!r}; from first.cli.main import main; sys.exit(main())"
    return sys.executable, "-c", run


def default_compiles(folder: str) -> None:
    yardstick = usage(
        *first_release(folder), "compile", example_path("gnss"), "-o", f"{folder}/t"
    ).seconds
    paths = {name: example_path(name) for name in ("gnss", "drone")}
    paths |= {path.stem: str(path) for path in sorted((ROOT / "tests" / "models").glob("*.toml"))}
    for number, (name, model) in enumerate(large_models().items()):
        save_model(model, paths.setdefault(name, f"{folder}/{number}.toml"))
    rows = []
    for name, path in paths.items():
        run = usage(*COMMAND, "compile", path, "-o", f"{folder}/t", "--json")
        report = json.loads(run.output)
        first = report["first_on_table"]
        rows.append(
            [
                name,
                "exact steps" if report["options"].get("exact") else f"{report['gains']:,}",
                "-" if report["gap"] is None else f"{report['gap']:.2%}",
                f"{report['on_table']:.0%}",
                "-" if first is None else f"{first:,}",
                f"{run.seconds:.1f}",
                against(run.seconds / yardstick, 4 if len(report["states"]) == 50 else 1, True),
                f"{run.peak_mib:.0f}",
            ]
        )
    header = ["model", "gains", "table alone, above Kalman", "on the table", "from step", "seconds"]
    title = f"The default compile; the yardstick took {yardstick:.1f} s"
    table(title, [*header, "against the yardstick", "peak MiB"], rows)


def outage_model(seed: int) -> Model:
    """Integrators, lags or an oscillator, in any units, behind outages of 2 to 500 steps."""
    random = np.random.default_rng(seed)
    n, outage = int(random.integers(1, 4)), 500 if seed % 4 == 0 else 2 * 250 ** random.random()
    A = np.diag(np.where(random.random(n) < 0.6, 1, 1 - 10 ** random.uniform(-3, -1, n)))
    A += np.eye(n, k=1) * 10 ** random.uniform(-2, 0)
    if n == 2 and seed % 3 == 0:
        A = expm(np.array([[0, 1], [-1, 0]]) * random.uniform(0.02, 1))
    unit, q = 10 ** random.uniform(-4, 4, n), 10 ** random.uniform(-4, 0, n)
    leave, R = 1 / (outage * random.uniform(1, 10)), 10 ** random.uniform(-2, 2)
    transition, modes = [[1 - leave, leave], [1 / outage, 1 - 1 / outage]], [{}, {"outputs": []}]
    if seed % 2:  # a third mode: a poor fix, or a second one without any
        swap = random.uniform(0, 0.9) * (1 - 1 / outage)
        rest = 1 - 1 / outage - swap
        transition = [[1 - leave, leave, 0], [1 / outage, rest, swap], [1 / outage, swap, rest]]
        modes.append({"R": 1000 * R} if seed % 4 == 1 else {"outputs": []})
    return make_model(
        A=A * unit[:, None] / unit,
        C=np.eye(1, n) / unit,
        Q=np.diag(q * unit**2),
        R=R,
        initial_covariance=np.diag(unit**2),
        transition=transition,
        mode=modes,
    )


@numba.njit(nogil=True)
def mean_trace(A, c, Q, r, sees, limits, steps, seed):
    """One long path of a plain Kalman filter with one output, less its first tenth."""
    np.random.seed(seed)
    n, j, total = len(A), 0, 0.0
    P, AP, Pc = Q.copy(), Q.copy(), c.copy()
    for k in range(-steps // 10, steps):
        if sees[j]:
            for a in range(n):
                Pc[a] = P[a, 0] * c[0]
            phi = Pc[0] * c[0] + r[j]
            for a, b in np.ndindex(n, n):
                P[a, b] -= Pc[a] * Pc[b] / phi
        AP[:] = 0
        for a, b, i in np.ndindex(n, n, n):
            AP[a, b] += A[a, i] * P[i, b]
        for a in range(n):
            for b in range(a + 1):
                value = Q[a, b]
                for i in range(n):
                    value += AP[a, i] * A[b, i]
                P[a, b] = P[b, a] = value
            total += P[a, a] * (k >= 0)
        j = np.searchsorted(limits[j], np.random.random())
    return total / steps


def limits() -> None:
    scores, gaps, errors = [], 0, []
    for seed in range(RANDOM_MODELS):
        model = outage_model(seed)
        arrays = model.A[0], model.C[0, 0], model.Q[0], model.R[:, 0, 0], model.measured[:, 0]
        arguments = [X.copy() for X in (*arrays, model.transition.cumsum(axis=1)[:, :-1])]
        with ThreadPoolExecutor() as pool:
            seeds = range(RUNS * seed, RUNS * (seed + 1))
            runs = list(pool.map(partial(mean_trace, *arguments, 500_000), seeds))
        found = certify(compile_table(model, max_gains=16))
        spread = np.hypot(np.std(runs, ddof=1) / np.sqrt(len(runs)), found.kalman_limit_error)
        scores.append(abs(np.mean(runs) - found.kalman_limit) / spread)
        errors.append(found.kalman_limit_error / found.kalman_limit)
        gaps += found.gap is None
    header = ["models", "beyond 3 standard errors", "worst", "median error", "with no gap given"]
    row = [
        len(scores),
        sum(s > 3 for s in scores),
        f"{max(scores):.1f}",
        f"{np.median(errors):.3%}",
    ]
    table("The Kalman limit against a plain simulation", header, [[*row, gaps]])


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        default_compiles(folder)
    limits()


if __name__ == "__main__":
    main()
