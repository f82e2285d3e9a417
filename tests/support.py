"""Models and data that many tests use."""

import csv
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import reference
from hypothesis import strategies as st
from jumpfilter.gains_store import compile_table, load_model, make_model
from jumpfilter.node import Estimator

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
MODELS = ROOT / "tests" / "models"
FIXTURES = ROOT / "tests" / "fixtures"
CASES = ROOT / "tests" / "logs" / "cases"

CONSTANT_VELOCITY = {
    "A": [[1, 0.1], [0, 1]],
    "C": [[1, 0]],
    "Q": [[1e-3 / 3, 0.005], [0.005, 0.1]],
    "initial_covariance": np.eye(2),
}

MSGPACK_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.integers(-2, 5)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=9),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=5,
)

LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


def long(*values):
    """One case of a parametrized test, which is left to `make test-long`."""
    return pytest.param(*values, marks=pytest.mark.long)


def example(name):
    return load_model(EXAMPLES / f"{name}.toml")


def case(name):
    """A model of a kind that engineers bring, and that is hard in some way."""
    return load_model(MODELS / f"{name}.toml")


@cache
def default_table(name):
    """The default fit for a case. A table cannot be changed, so tests can share it."""
    return compile_table(case(name))


def public_data(name):
    return public_file(f"data/{name}")


def public_file(name):
    """Other people's data, which is kept beside the checkout and not in it."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the public data file {name} is not beside the checkout")
    return path


def random_model(seed, modes=3, n=3, m=2, q=0, partial=False, radius=0.9, shifts=False, **keys):
    """Correlated noise throughout. With `partial`, one mode measures one output and one none."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(modes, n, n))
    A *= radius / np.linalg.norm(A, 2, axis=(1, 2), keepdims=True)
    root = rng.normal(size=(modes, n + m, n + m))
    joint = root @ root.mT / (n + m) + 0.05 * np.eye(n + m)
    sections = [{} for _ in range(modes)]
    if partial:
        sections[-2]["outputs"], sections[-1]["outputs"] = [f"y{m}"], []
    drawn = {
        "A": A,
        "B": rng.normal(size=(modes, n, q)) if q else None,
        "C": rng.normal(size=(modes, m, n)),
        "Q": joint[:, :n, :n],
        "S": joint[:, :n, n:],
        "R": joint[:, n:, n:],
        "transition": rng.dirichlet(np.ones(modes), modes),
        "initial_mode": rng.dirichlet(np.ones(modes)),
        "initial_state": rng.normal(size=n),
        "initial_covariance": 2 * np.eye(n),
        "mode": sections,
    }
    if shifts:
        drawn["D"] = rng.normal(size=(modes, m, q)) if q else None
        drawn["output_offset"], drawn["state_offset"] = (
            rng.normal(size=(modes, d)) for d in (m, n)
        )
    return make_model(**drawn | keys)


def share_on_table(table, steps=20_000):
    """Without a gate it depends on the modes alone, so an unstable plant may overflow meanwhile."""
    with np.errstate(all="ignore"):
        modes, _, ys, _ = reference.simulate(table.model, steps, seed=0)
    return np.mean(Estimator(table).run(modes, np.zeros(ys.shape)).source == "table")


def deviations(covariances):
    return np.sqrt(covariances.diagonal(axis1=1, axis2=2))


def worst_ratios(table, steps, seed, damage=0.0, **options):
    """Real over published, published over real, and real over the Kalman filter's."""
    model, random = table.model, np.random.default_rng(seed)
    modes = reference.hard_path(model, steps, seed)
    ys = random.normal(size=(steps, len(model.outputs))) * np.sqrt(model.R.max())
    ys[random.random(ys.shape) < damage] = np.nan
    ours = Estimator(table, **options).run(modes, ys)
    real = deviations(reference.real_covariances(model, modes, ys, ours))
    best = deviations(reference.kalman(model, modes, ys)[1])
    return np.array([(real / ours.sd).max(), (ours.sd / real).max(), (real / best).max()])


def packet_loss(arrival):
    return make_model(
        A=-1.25,
        C=1,
        Q=1,
        R=2.5,
        initial_covariance=1,
        transition=[[arrival, 1 - arrival]] * 2,
        mode=[{"name": "received"}, {"name": "lost", "outputs": []}],
    )


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def columns(rows, *names):
    return np.array(
        [[np.nan if row[n] in ("", "NA") else float(row[n]) for n in names] for row in rows]
    )


def macro_series():
    return columns(read_csv(public_data("oracles/macrodata.csv")), "realgdp", "realcons", "realinv")


def macro_with_gaps():
    ys = np.diff(macro_series(), axis=0)
    ys[0:50, 0] = ys[19:70, 1] = ys[39:90, 2] = ys[119:130, 0] = ys[119:130, 2] = np.nan
    eye = np.eye(3)
    return make_model(A=eye, C=eye, Q=eye, R=eye, initial_covariance=1e6 * eye), ys


def assert_same(model, other):
    """Of two models, or of their equations or programs."""
    for field in model.__dataclass_fields__:
        ours, theirs = getattr(model, field), getattr(other, field)
        if field == "equations" and ours:
            assert_same(ours, theirs)
        elif field in ("motion", "measurement") and ours:
            for programs in zip(ours, theirs, strict=True):
                assert_same(*programs)
        else:
            np.testing.assert_array_equal(ours, theirs, field)


def lossy(leave, back, **keys):
    """Behind a channel with these chances to lose the signal, and to find it again."""
    modes = [{"name": "ok"}, {"name": "lost", "outputs": []}]
    return make_model(**keys, transition=[[1 - leave, leave], [back, 1 - back]], mode=modes)


def transformed(T, A, C, Q, initial_covariance, **keys):
    """The keys of the same system with the state T x."""
    back = np.linalg.inv(T)
    covariances = {"Q": T @ Q @ T.T, "initial_covariance": T @ initial_covariance @ T.T}
    return {"A": T @ A @ back, "C": C @ back, **covariances, **keys}


def sensor_model(seed, modes=2, q=1, **changes):
    """Three sensors. One has two outputs, out of order and with correlated noise."""
    R = np.diag([0.5, 0.2, 0.3, 0.1])
    R[0, 2] = R[2, 0] = 0.2
    sensors = [
        {"name": "fast", "outputs": ["y2"]},
        {"name": "pair", "outputs": ["y3", "y1"], "rate": 2.5, "loss": 0.1},
        {"name": "slow", "outputs": ["y4"], "rate": 5},
    ]
    sensors = [sensor | changes.get(sensor["name"], {}) for sensor in sensors]
    return random_model(seed, modes, 3, 4, q, R=R, S=None, dt=0.1, sensor=sensors)


def rover(wheel=None, gps=None, **keys):
    """Position and speed, with a wheel sensor at 20 Hz and a GNSS receiver at 2 Hz."""
    sensors = [
        {"name": "wheel", "outputs": ["speed"]} | (wheel or {}),
        {"name": "gps", "outputs": ["fix"], "rate": 2} | (gps or {}),
    ]
    given = {
        "continuous": True,
        "dt": 0.05,
        "states": ["position", "velocity"],
        "outputs": ["speed", "fix"],
        "A": [[0, 1], [0, 0]],
        "C": [[0, 1], [1, 0]],
        "Q": np.diag([0, 1.0]),
        "R": np.diag([0.04, 0.25]),
        "initial_state": [0, 5],
        "initial_covariance": np.diag([4, 1.0]),
        "sensor": sensors,
    }
    return make_model(**given | keys)


def sensed(model, steps, seed, offsets=None):
    """As reference.simulate, with NaN between a sensor's reports and for those that are lost."""
    modes, xs, ys, us = reference.simulate(model, steps, seed)
    random = np.random.default_rng(seed)
    for sensor, offset in zip(model.sensors, offsets or [0] * len(model.sensors), strict=True):
        period = round(1 / (sensor.rate * model.dt)) if sensor.rate else 1
        absent = (np.arange(steps) % period != offset) | (random.random(steps) < sensor.loss)
        ys[np.ix_(absent, [model.outputs.index(name) for name in sensor.outputs])] = np.nan
    return modes, xs, ys, us
