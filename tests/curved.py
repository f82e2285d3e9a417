"""Models whose equations are not affine, and logs for them."""

import numpy as np
import pandas as pd
from jumpfilter.gains_store import make_model


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def frame_of(model, ys, us=None, truth=None, **more):
    named = {"k": np.arange(len(ys))} | dict(zip(model.outputs, np.transpose(ys), strict=True))
    if us is not None:
        named |= dict(zip(model.inputs, np.transpose(us), strict=True))
    if truth is not None:
        named |= {f"true_{name}": x for name, x in zip(model.states, truth.T, strict=True)}
    return pd.DataFrame(named | more)


def cart(**changes):
    """Discrete. It sees the range and the bearing of a mast."""
    keys = {
        "dt": 0.1,
        "states": ["x", "y", "heading"],
        "inputs": ["speed", "turn"],
        "angle_states": ["heading"],
        "angles": ["bearing"],
        "initial_state": {"x": 1, "heading": 0.3},
        "initial_sd": {"x": 0.5, "y": 0.5, "heading": 0.1},
        "process_sd": {"x": 0.01, "y": 0.01},
        "input_sd": {"speed": 0.1, "turn": 0.05},
        "measurement_sd": {"range": 0.1, "bearing": 0.02},
        "motion": {
            "x": "x + dt * speed * cos(heading)",
            "y": "y + dt * speed * sin(heading)",
            "heading": "heading + dt * turn",
        },
        "measurement": {"range": "hypot(8 - x, 3 - y)", "bearing": "atan2(3 - y, 8 - x) - heading"},
    }
    return make_model(**keys | changes)


def cart_motion(x, u):
    return x + 0.1 * np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])


def cart_outputs(x):
    return np.array([np.hypot(8 - x[0], 3 - x[1]), np.arctan2(3 - x[1], 8 - x[0]) - x[2]])


def cart_log(steps, seed=0):
    random = np.random.default_rng(seed)
    us = np.array([1.5, 0.8]) + random.normal(size=(steps, 2)) * 0.3
    x = np.array([1, 0, 0.3]) + random.normal(size=3) * [0.5, 0.5, 0.1]
    xs = []
    for u in us:
        xs.append(x)
        x = cart_motion(x, u + random.normal(size=2) * [0.1, 0.05])
        x[:2] += random.normal(size=2) * 0.01
    ys = np.array([cart_outputs(x) for x in xs]) + random.normal(size=(steps, 2)) * [0.1, 0.02]
    ys[:, 1] = wrap(ys[:, 1])
    return np.array(xs), ys, us


def nearly_affine(bend):
    """Two modes, two sensors and an input. With a `bend` of 0 it is matrices."""
    curve = f" + {bend} * sin(p)" if bend else ""
    return make_model(
        dt=0.1,
        states=["p", "v"],
        inputs=["a"],
        initial_sd={"p": 2, "v": 1},
        process_sd={"v": 0.1},
        input_sd={"a": 0.3},
        measurement_sd={"place": 0.3, "speed": 0.2},
        motion={"p": "p + dt * v", "v": "v + dt * a" + curve},
        measurement={"place": "p + 0.1 * a" + curve, "speed": "v"},
        transition=[[0.9, 0.1], [0.2, 0.8]],
        mode=[
            {"name": "free"},
            {"name": "braked", "motion": {"v": "0.7 * v" + curve}, "measurement_sd": {"place": 1}},
        ],
        sensor=[{"name": "gps", "outputs": ["place"]}, {"name": "wheel", "outputs": ["speed"]}],
    )


def bent(continuous=False, **changes):
    """The same, bent so gently that not even a wild log makes it chaotic."""
    keys = dict(nearly_affine(0).written, continuous=continuous)
    keys["measurement"] = {"place": "p + 0.1 * a + 0.3 * tanh(p / 5)", "speed": "v"}
    pull = "a - tanh(p / 5)"
    keys["motion"] = {"p": "p + dt * v", "v": f"v + dt * ({pull})"}
    if continuous:
        keys["motion"] = {"p": "v", "v": pull}
        keys["mode"] = [keys["mode"][0], keys["mode"][1] | {"motion": {"v": "-3 * v"}}]
    return make_model(**keys | changes)


def rough_log(steps, seed):
    random = np.random.default_rng(seed)
    ys = random.normal(size=(steps, 2)) * [0.3, 0.2]
    ys[random.random(ys.shape) < 0.2] = np.nan
    ys[random.random(ys.shape) < 0.05] += 30
    sds = np.where(random.random(ys.shape) < 0.2, 0.5, np.nan)
    modes = random.choice(np.array(["free", "braked", None]), steps)
    times = np.cumsum(random.choice([1, 1, 1, 1, 3, 25], steps)) * 0.1
    return modes.tolist(), ys, random.normal(size=(steps, 1)) * 0.1, sds, times


def every_operation():
    terms = [
        "x / (2 + y^2) - exp(-x^2) * log(2 + cos(y)) + tan(x / 9) + (2 + sin(x))^y",
        "asin(sin(x) / 2) + acos(tanh(y)) * atan(x) + atan2(y, 3 + x) + abs(y) * sqrt(1 + x^2)",
        "min(x, y^3) - max(x, sin(y)) + interp(x, xs, ys)",
    ]
    return make_model(
        states=["x", "y"],
        initial_state=[0.3, -0.2],
        initial_covariance=np.eye(2),
        constants={"xs": [-1, 0, 0.5, 2], "ys": [3, 1, 2, -1]},
        A=np.eye(2),
        Q=np.eye(2),
        measurement=dict(zip("abc", terms, strict=True)),
        R=np.eye(3),
        iterations=1,
    )
