"""The smoother on models of equations, and on angles."""

import numpy as np
import pandas as pd
import pytest
import reference
from curved import (
    bent,
    cart,
    cart_log,
    cart_motion,
    cart_outputs,
    frame_of,
    nearly_affine,
    rough_log,
    wrap,
)
from jumpfilter.gains_store import compile_table, make_model
from jumpfilter.logs import replay, smoother
from jumpfilter.logs.forward import forward_pass
from jumpfilter.node.estimator.runner import Runner
from scipy.optimize import least_squares
from support import deviations, long


def residual(y, x):
    rest = y - cart_outputs(x)
    return np.array([rest[0], wrap(rest[1])])


def cart_smoother(ys, us, sds, iterations):
    """Rauch, Tung and Striebel's, with derivatives by hand. It wraps no state."""
    x = np.array([1, 0, 0.3])
    P = np.diag([0.25, 0.25, 0.01])
    steps = []
    for y, u, sd in zip(ys, us, sds, strict=True):
        seen = np.isfinite(y)
        R = np.diag(np.where(np.isnan(sd), [0.1, 0.02], sd)[seen] ** 2)
        prior = x
        for _ in range(iterations):
            dx, dy = 8 - x[0], 3 - x[1]
            r = np.hypot(dx, dy)
            C = np.array([[-dx / r, -dy / r, 0], [dy / r**2, -dx / r**2, -1]])[seen]
            innovation = residual(y, x)[seen] + C @ (x - prior)
            K = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
            x = prior + K @ innovation
            miss = residual(y, x)[seen] - (innovation - C @ (x - prior))
            if miss @ np.linalg.solve(R, miss) <= 0.01**2:
                break
        P = P - K @ C @ P

        cos, sin = 0.1 * np.cos(x[2]), 0.1 * np.sin(x[2])
        A = np.array([[1, 0, -u[0] * sin], [0, 1, u[0] * cos], [0, 0, 1]])
        G = np.array([[cos, 0], [sin, 0], [0, 0.1]]) * [0.1, 0.05]
        x_next = cart_motion(x, u)
        P_next = A @ P @ A.T + np.diag([1e-4, 1e-4, 0]) + G @ G.T
        steps.append((x, P, A, x_next, P_next))
        x, P = x_next, P_next

    xs, Ps = [steps[-1][0]], [steps[-1][1]]
    for x, P, A, x_next, P_next in reversed(steps[:-1]):
        gain = P @ A.T @ np.linalg.inv(P_next)
        xs.append(x + gain @ (xs[-1] - x_next))
        Ps.append(P + gain @ (Ps[-1] - P_next) @ gain.T)
    return np.array(xs[::-1]), deviations(np.array(Ps[::-1]))


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("iterations", [1, 20])
def test_it_is_the_textbooks_with_gaps_missing_outputs_and_own_sds(iterations, monkeypatch):
    """With more iterations, only its first pass is."""
    if iterations > 1:
        monkeypatch.setattr(smoother, "_iterated", lambda runner, track, forward, first, *_: first)
    random = np.random.default_rng(0)
    _, ys, us = cart_log(120)
    ys[random.random(ys.shape) < 0.2] = np.nan
    sds = np.where(random.random(ys.shape) < 0.2, 0.3, np.nan)
    lost = range(50, 65)
    ys[lost] = np.nan
    us[lost] = us[49]
    model = cart(iterations=iterations)
    frame = frame_of(model, ys, us, a=sds[:, 0], b=sds[:, 1]).drop(lost)

    ours = replay(model, frame, smooth=True, sd={"range": "a", "bearing": "b"})
    x, sd = cart_smoother(ys, us, sds, iterations)
    np.testing.assert_allclose(model.wrapped(ours.smooth - x), 0, atol=1e-10)
    np.testing.assert_allclose(ours.smooth_sd, sd, atol=1e-10)
    assert abs(ours.smooth[:, 2]).max() <= np.pi < x[-1, 2]


def blind_cart(**changes):
    """It has only fixes, so its heading shows slowly. The prior's is 1 radian off."""
    keys = {
        "angles": None,
        "input_sd": None,
        "initial_state": [1, 0, 1.3],
        "initial_sd": {"x": 0.5, "y": 0.5, "heading": 1},
        "process_sd": dict.fromkeys(["x", "y", "heading"], 0.01),
        "measurement": {"east": "x", "north": "y"},
        "measurement_sd": {"east": 0.3, "north": 0.3},
    }
    return cart(**keys | changes)


@pytest.mark.long
def test_further_passes_end_at_the_likeliest_path_and_give_its_sd():
    truth, _, us = cart_log(60)
    ys = truth[:, :2] + 0.3 * np.random.default_rng(0).normal(size=(60, 2))

    def misfits(flat):
        xs = flat.reshape(-1, 3)
        moved = [cart_motion(x, u) for x, u in zip(xs[:-1], us, strict=False)]
        prior = (xs[0] - [1, 0, 1.3]) / [0.5, 0.5, 1]
        parts = [prior, (xs[1:] - moved) / 0.01, (xs[:, :2] - ys) / 0.3]
        return np.concatenate([part.ravel() for part in parts])

    best = least_squares(misfits, truth.ravel(), method="lm")
    sd = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal()).reshape(-1, 3)

    def distance(model):
        result = replay(model, frame_of(model, ys, us), smooth=True)
        apart = model.wrapped(result.smooth - best.x.reshape(-1, 3))
        return abs(apart / sd).max(), abs(result.smooth_sd / sd - 1).max()

    assert max(distance(blind_cart())) < 1e-3
    assert max(distance(blind_cart(iterations=1))) > 1


@pytest.mark.long
def test_rows_that_do_not_settle_get_a_note():
    truth, _, us = cart_log(60)
    frame = frame_of(blind_cart(), truth[:, :2], us)
    hurried = replay(blind_cart(iterations=2), frame, smooth=True)
    (note,) = hurried.report["notes"]
    assert "did not settle" in note
    assert not replay(blind_cart(), frame, smooth=True).report["notes"]


def rough_frame(model, steps, seed):
    """With outliers, missing outputs, own sds, gaps, modes that are not told, and late rows."""
    modes, ys, us, sds, times = rough_log(steps, seed)
    us[20:30] = np.nan
    k = np.rint((times - times[0]) * 10).astype(int)
    frame = frame_of(model, ys, us, k=k, mode=modes, own=sds[:, 0])
    return frame.iloc[[*range(40), 42, 40, 41, *range(43, steps)]]


SENSORS = bent().written["sensor"]


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("infers", [False, long(True)])
@pytest.mark.parametrize("sensors", [SENSORS, long(None)])
def test_equations_that_are_all_but_affine_give_the_linear_smoother(infers, sensors):
    results = []
    for bend in (0, 1e-12):
        model = make_model(**{**nearly_affine(bend).written, "sensor": sensors})
        options = {"sd": {"place": "own"}, "gate": 4, "infer_mode": infers}
        results.append(replay(model, rough_frame(model, 80, 1), smooth=True, **options))
    # An extended x_next has the input in it, and an extended filter is sooner in doubt.
    differing = ["next_p", "next_v", "flags"]
    linear, extended = (result.to_frame().drop(columns=differing) for result in results)
    assert set(extended.pop("source")) == {"extended"}
    assert set(linear.pop("source")) == {"online"}
    pd.testing.assert_frame_equal(linear, extended, rtol=1e-7, atol=1e-8)
    assert {"rejected", "late"} <= results[1].report["flags"].keys()


def assert_its_matrices_give_the_filters_covariances(model, frame, tolerance, **options):
    result = replay(model, frame, gate=4, **options)
    forward = forward_pass(Runner(model, 4), result._kept.block.track)
    gain = np.linalg.solve(forward.Phi, forward.C @ forward.P_prior).mT
    again = forward.P_prior - gain @ forward.Phi @ gain.mT
    follows = forward.P_prior.any(axis=(1, 2))
    assert follows.mean() > 0.9
    np.testing.assert_allclose(
        deviations(again)[follows], deviations(forward.P)[follows], tolerance
    )


INTEGRATED = 2e-3  # to which the variances of a continuous motion are right


@pytest.mark.long
@pytest.mark.parametrize(("continuous", "tolerance"), [(False, 1e-9), (True, INTEGRATED)])
def test_its_matrices_are_those_of_the_filters_own_steps(continuous, tolerance):
    model = bent(continuous, sensor=[*SENSORS, {"name": "imu", "inputs": ["a"]}])
    frame = rough_frame(model, 150, 2)
    assert_its_matrices_give_the_filters_covariances(model, frame, tolerance, sd={"place": "own"})


@pytest.mark.long
def test_and_of_its_own_steps_while_the_place_and_the_heading_are_unknown():
    model = make_model(**{**ROVER.written, "initial_sd": {"x": 5, "y": 5, "heading": 1}})
    frame = next(rover_runs(1, 100, seed=0))
    for turn, mast in enumerate(MASTS):
        frame.loc[frame.k % 9 != 3 * turn, mast] = np.nan
    frame = frame.drop(range(10, 16))
    assert_its_matrices_give_the_filters_covariances(model, frame, INTEGRATED)


MASTS = {"a": (8, 3), "b": (-5, 6), "c": (0, -7)}
ROVER = make_model(
    continuous=True,
    dt=0.1,
    states=["x", "y", "heading"],
    inputs=["speed", "turn"],
    angle_states=["heading"],
    initial_state={"heading": 3},
    initial_sd={"x": 3, "y": 3, "heading": 0.1},
    process_sd={"x": 0.01, "y": 0.01},
    input_sd={"speed": 0.05, "turn": 0.02},
    measurement_sd=dict.fromkeys(MASTS, 0.1),
    motion={"x": "speed * cos(heading)", "y": "speed * sin(heading)", "heading": "turn"},
    measurement={name: f"hypot(x - {x}, y - {y}, 2)" for name, (x, y) in MASTS.items()},
    sensor=[{"name": name, "outputs": [name]} for name in MASTS],
)


def rover_runs(runs, steps, seed):
    """By Euler and Maruyama, in parts of 5 ms. It drives in circles, so its heading runs on."""
    random = np.random.default_rng(seed)
    part = 0.005
    u = np.array([1.5, 0.6])
    x = np.array([0, 0, 3]) + random.normal(size=(runs, 3)) * [3, 3, 0.1]
    xs = []
    for _ in range(steps):
        xs.append(x)
        for _ in range(20):
            speed, turn = (u + random.normal(size=(runs, 2)) * [0.05, 0.02] / np.sqrt(part)).T
            midway = x[:, 2] + part * turn / 2
            x = x + part * np.transpose([speed * np.cos(midway), speed * np.sin(midway), turn])
            x[:, :2] += random.normal(size=(runs, 2)) * 0.01 * np.sqrt(part)
    for truth in np.swapaxes(xs, 0, 1):
        apart = truth[:, None, :2] - np.array(list(MASTS.values()))
        ys = np.sqrt((apart**2).sum(axis=2) + 4) + random.normal(size=(steps, 3)) * 0.1
        yield frame_of(ROVER, ys, np.tile(u, (steps, 1)), truth)


@pytest.mark.long
@pytest.mark.once
def test_its_sd_is_honest_after_a_wide_prior_and_around_gaps():
    """Each row that is judged has 150 errors, whose RMS is good to 6%."""
    scores = []
    gains = []
    for frame in rover_runs(150, 130, seed=0):
        frame.loc[90:110, list(MASTS)] = np.nan
        frame = frame.drop(range(30, 70))
        result = replay(ROVER, frame, smooth=True)
        truth = frame.filter(like="true_").to_numpy()
        scores.append(ROVER.wrapped(result.smooth - truth) / result.smooth_sd)
        gains.append(result.report["smooth_rms"]["heading"] / result.report["rms"]["heading"])
    ratios = np.sqrt(np.mean(np.square(scores), axis=0))
    assert 0.8 < ratios.min() < ratios.max() < 1.25
    assert abs(ratios.mean(axis=0) - 1).max() < 0.07
    assert np.mean(gains) < 0.7


def shaft(**keys):
    return make_model(
        continuous=True,
        dt=0.1,
        states=["angle", "speed"],
        A=[[0, 1], [0, 0]],
        C=[[1, 0]],
        Q=np.diag([0, 0.1]),
        R=0.09,
        initial_state=[0, 5],
        initial_covariance=np.diag([0.1, 1]),
        **keys,
    )


@pytest.mark.parametrize("on_table", [False, long(True)])
def test_an_angle_of_a_matrix_model_is_smoothed_and_scored_on_the_circle(on_table):
    modes, truth, ys, us = reference.simulate(shaft(), 200, seed=0)
    ys[100:110] = np.nan
    model = shaft(angle_states=["angle"])
    source = compile_table(model) if on_table else model
    ours = replay(source, frame_of(model, wrap(ys), truth=truth), smooth=True)
    x, cov = reference.smoother(shaft(), modes, ys, us)
    np.testing.assert_allclose(ours.smooth[:, 0], wrap(x[:, 0]), atol=1e-9)
    np.testing.assert_allclose(ours.smooth_sd, deviations(cov), atol=1e-9)
    errors = np.sqrt(np.mean((x - truth) ** 2, axis=0))
    assert list(ours.report["smooth_rms"].values()) == pytest.approx(errors)
    assert errors[0] < ours.report["rms"]["angle"] < 0.3
    assert ours.report["beside_kalman"]["kalman_rms"]["angle"] < 0.3


@pytest.mark.long
@pytest.mark.once
def test_nothing_is_carried_back_over_a_gap_that_is_too_long_to_walk():
    _, ys, us = cart_log(60)
    model = cart(sensor=[{"name": "radar", "outputs": ["range", "bearing"]}])
    frame = frame_of(model, ys, us)
    before = replay(model, frame[:30], smooth=True)
    frame.loc[30:, "k"] += 70_000
    whole = replay(model, frame, smooth=True)
    assert "diffuse" in whole.flags[30]
    np.testing.assert_allclose(whole.smooth[:30], before.smooth, atol=1e-12)
    assert np.isfinite(whole.smooth).all()
