"""Logs that mislead a fit: a ferry's, and those of random plants whose noise is badly guessed."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jumpfilter.gains_store import make_model
from jumpfilter.logs import fit, replay

MOST_WORSE = 1.2
SETTLING = 30  # steps, in which the error is the prior's


class Trial(NamedTuple):
    """A log, and the model that a user guessed for it."""

    guess: object
    log: pd.DataFrame
    truth: np.ndarray
    levels: list  # the true ones, as multiples of the guess's
    has_right_form: bool


class Outcome(NamedTuple):
    """What `fit` made of a trial."""

    error_ratio: float  # of the RMS errors with gate 5: the fitted model's over the guess's
    misses: list  # of the true levels, in standard errors, if the form is right
    kept_given: bool


def ship(q=0.5, r=9, **more):
    line = {"continuous": True, "dt": 1, "A": [[0, 1], [0, 0]], "C": [[1, 0]], "outputs": ["z"]}
    noise = {"Q": np.diag([0, q]), "R": r, "initial_covariance": 100 * np.eye(2)}
    return make_model(**line | noise | more, states=["x", "v"])


def crossing(starts, steps=1200, seed=0):
    """A ferry that lies still, but for crossings of 160 s at 10 m/s."""
    acceleration = np.zeros(steps)
    for start in starts:
        acceleration[start : start + 10] = 1
        acceleration[start + 150 : start + 160] = -1
    x = np.cumsum(np.cumsum(acceleration))
    z = x + 3 * np.random.default_rng(seed).normal(size=steps)
    return pd.DataFrame({"t": np.arange(steps), "z": z, "true_x": x})


def dynamics(random):
    """A continuous A, C and Q."""
    kind = random.choice(["walk", "line", "plane", "wheel", "swing", "stable"])
    line = np.array([[0, 1], [0, 0]])
    if kind == "walk":
        return np.zeros((1, 1)), np.eye(1), np.eye(1)
    if kind == "line":
        return line, np.eye(2)[:1], np.diag([0, 1])
    if kind == "plane":
        return np.kron(np.eye(2), line), np.eye(4)[::2], np.diag([0, 1, 0, 1])
    if kind == "wheel":
        return line, np.eye(2), np.diag([0, 1])
    if kind == "swing":
        w = random.uniform(0.05, 0.5)
        return np.array([[0, 1], [-w * w, -0.1 * w]]), np.eye(2)[:1], np.diag([0, 1])
    A = 0.1 * random.normal(size=(3, 3))
    A -= (np.linalg.eigvals(A).real.max() + 0.01) * np.eye(3)
    return A, random.normal(size=(2, 3)), np.eye(3)


def trial(seed):
    random = np.random.default_rng(seed)
    A, C, Q = dynamics(random)
    m, n = C.shape
    steps = int(random.integers(600, 3000))
    unit = 10 ** random.uniform(-2, 2)
    Q = Q * unit**2 * 10 ** random.uniform(-4, 0)
    r = unit**2 * 10 ** random.uniform(-1, 1, m)
    outputs = [f"z{i}" for i in range(m)]
    keys = {"continuous": True, "dt": 1, "A": A, "C": C, "outputs": outputs}
    keys["initial_covariance"] = 100 * unit**2 * np.eye(n)
    if m > 1 and random.random() < 0.5:
        keys["sensor"] = [{"name": f"s{name}", "outputs": [name]} for name in outputs]

    # In a third of the logs the noise has two modes, which the log names.
    modes = np.zeros(steps, int)
    qs = [1.0]
    if random.random() < 1 / 3:
        qs.append(10 ** random.uniform(0.5, 2))
        modes = np.cumsum(random.random(steps) < 0.02) % 2
        keys["transition"] = [[0.98, 0.02], [0.02, 0.98]]

    def model(q_factors, r_factors):
        sections = [{"Q": Q * q} for q in np.multiply(qs, q_factors)]
        return make_model(**keys, mode=sections, R=np.diag(r * r_factors))

    true = model(1, 1)
    roots = np.linalg.cholesky(true.Q + 1e-12 * np.abs(true.Q).max() * np.eye(n))
    w = (roots[modes] @ random.normal(size=(steps, n, 1)))[..., 0]
    has_manoeuvres = random.random() < 0.5
    for _ in range(random.integers(1, 6) if has_manoeuvres else 0):
        start = random.integers(SETTLING, steps)
        push = roots[0] @ random.normal(size=n) * 10 ** random.uniform(0.5, 2)
        w[start : start + random.integers(3, 40)] += push
    x = np.empty((steps, n))
    x[0] = 3 * unit * random.normal(size=n)
    for k in range(steps - 1):
        x[k + 1] = true.A[0] @ x[k] + w[k]

    y = x @ C.T + np.sqrt(r) * random.normal(size=(steps, m))
    wild = random.random((steps, m)) < random.choice([0, 0.01, 0.04])
    sizes = random.choice([-1, 1], (steps, m)) * 10 ** random.uniform(1, 2.5, (steps, m))
    y += wild * sizes * np.sqrt(r)
    y[random.random((steps, m)) < random.choice([0, 0.1, 0.3])] = np.nan
    for start in random.integers(SETTLING, steps, random.integers(4)):
        y[start : start + random.integers(5, 60)] = np.nan

    q_wrong = 10 ** random.uniform(-2, 2, len(qs))
    r_wrong = 10 ** random.uniform(-2, 2, m)
    log = pd.DataFrame(y, columns=outputs).assign(k=range(steps), mode=modes + 1)
    levels = [*(1 / q_wrong), *np.tile(1 / r_wrong, len(qs))]
    return Trial(model(q_wrong, r_wrong), log, x, levels, not has_manoeuvres)


def rms_error(model, case):
    """Of the measured combinations of the states, with gate 5."""
    result = replay(model, case.log, gate=5)
    errors = (result.x - case.truth[result.k])[result.k >= SETTLING] @ model.C[0].T
    return np.sqrt(np.mean(errors**2))


def tried(seed):
    case = trial(seed)
    found = fit(case.guess, case.log)
    misses = []
    if case.has_right_form:
        pairs = zip(found.report["levels"], case.levels, strict=True)
        misses = [
            abs(np.log(each["value"] / true)) / each["relative_error"] for each, true in pairs
        ]
    ratio = rms_error(found.model, case) / rms_error(case.guess, case)
    return Outcome(ratio, misses, found.report["kept_given"])
