"""The extended step, against filterpy, scipy's integrator and filters that are written out here."""

from dataclasses import replace

import numpy as np
import pytest
from curved import (
    cart,
    cart_log,
    cart_motion,
    cart_outputs,
    every_operation,
    nearly_affine,
    rough_log,
    wrap,
)
from filterpy.kalman import ExtendedKalmanFilter
from jumpfilter.gains_store import InputError, make_model
from jumpfilter.node import Estimator
from jumpfilter.node.estimator import backend
from jumpfilter.node.estimator.design import prepare
from jumpfilter.node.estimator.gate import make_gate
from jumpfilter.node.estimator.memory import Memory
from jumpfilter.node.estimator.moves import Starts
from jumpfilter.node.estimator.reference import stepper
from jumpfilter.node.estimator.runner import Runner
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from support import long

needs_c = pytest.mark.skipif(backend.KERNEL != "c", reason="the numpy path is running")


def test_one_iteration_is_filterpys_extended_filter():
    _, ys, us = cart_log(120)
    ours = Estimator(cart(iterations=1)).run(None, ys, us)

    def jacobian(x):
        dx, dy = 8 - x[0], 3 - x[1]
        r = np.hypot(dx, dy)
        return np.array([[-dx / r, -dy / r, 0], [dy / r**2, -dx / r**2, -1]])

    def residual(y, expected):
        return np.array([y[0] - expected[0], wrap(y[1] - expected[1])])

    peer = ExtendedKalmanFilter(3, 2)
    peer.x = np.array([1, 0, 0.3])
    peer.P = np.diag([0.25, 0.25, 0.01])
    peer.R = np.diag([0.1, 0.02]) ** 2
    peer.predict_x = lambda u: setattr(peer, "x", cart_motion(peer.x, u))
    for k, (y, u) in enumerate(zip(ys, us, strict=True)):
        peer.update(y, jacobian, cart_outputs, residual=residual)
        np.testing.assert_allclose(wrap(ours.x[k] - peer.x), 0, atol=1e-10)
        np.testing.assert_allclose(ours.cov[k], peer.P, atol=1e-12)
        np.testing.assert_allclose(ours.nis[k], peer.y @ np.linalg.solve(peer.S, peer.y), 1e-8)
        cos, sin = 0.1 * np.cos(peer.x[2]), 0.1 * np.sin(peer.x[2])
        G = np.array([[cos, 0], [sin, 0], [0, 0.1]]) * [0.1, 0.05]
        peer.F = np.array([[1, 0, -u[0] * sin], [0, 1, u[0] * cos], [0, 0, 1]])
        peer.Q = np.diag([1e-4, 1e-4, 0]) + G @ G.T
        peer.predict(u)
        np.testing.assert_allclose(wrap(ours.x_next[k] - peer.x), 0, atol=1e-10)
    assert set(ours.source) == {"extended"}
    assert abs(ours.x[:, 2]).max() <= np.pi < peer.x[2]


def test_a_later_input_redoes_the_prediction():
    _, ys, us = cart_log(20)
    early = Estimator(cart())
    late = Estimator(cart())
    for k, y in enumerate(ys):
        on_time = early.step(None, y, u=us[k])
        told_late = late.step(None, y, u_prev=us[k - 1] if k else None, u=[9.0, -9.0])
        np.testing.assert_array_equal(told_late.x, on_time.x)
        np.testing.assert_array_equal(told_late.cov, on_time.cov)
        np.testing.assert_allclose(told_late.x_next, cart_motion(on_time.x, [9, -9]), atol=1e-12)
    assert on_time.source == "extended"


ANCHORS = np.array([[2.6, -0.9], [2.6, 0.9], [-1.0, 0.3]])


def ranger(**changes):
    ranges = {f"r{i}": f"hypot(x - {x}, y - {y})" for i, (x, y) in enumerate(ANCHORS.tolist())}
    keys = {
        "states": ["x", "y"],
        "initial_sd": {"x": 30, "y": 30},
        "process_sd": {"x": 0.1, "y": 0.1},
        "measurement_sd": dict.fromkeys(ranges, 0.05),
        "motion": {},
        "measurement": ranges,
    }
    return make_model(**keys | changes)


@pytest.mark.parametrize("place", [(6, 4), (-7, -3), (3, 12)])
def test_the_update_ends_at_the_likeliest_state_and_the_gate_judges_it_there(place):
    y = np.hypot(*(place - ANCHORS).T) + np.array([0.03, -0.05, 0.02])
    guess = np.sign(place) * 2.0  # from the wrong side, it could end at a mirror image
    likeliest = least_squares(
        lambda x: np.append((np.hypot(*(x - ANCHORS).T) - y) / 0.05, (x - guess) / 30), place
    )
    estimate = Estimator(ranger(initial_state=guess), gate=4).step(None, y)
    assert estimate.flags == ()
    assert (abs(estimate.x - likeliest.x) < 0.05 * estimate.sd).all()
    assert estimate.nis == pytest.approx(2 * likeliest.cost, abs=0.05)
    textbook = Estimator(ranger(initial_state=guess, iterations=1)).step(None, y)
    assert (abs(textbook.x - place) > 6 * textbook.sd).any()


def one_state(output, prior, sd, **changes):
    keys = {"initial_state": [prior], "initial_sd": {"x": sd}, "measurement_sd": {"y": 0.01}}
    return make_model(states=["x"], A=1, Q=1e-6, measurement={"y": output}, **keys | changes)


@pytest.mark.parametrize(
    ("output", "prior", "y", "right"),
    [("atan(x)", 3, 0.1, np.tan(0.1)), ("sqrt(x)", 9, 0.5, 0.25), ("log(x)", 20, 0, 1)],
)
def test_an_update_that_overshoots_or_leaves_the_domain_goes_a_part_of_the_way(
    output, prior, y, right
):
    estimate = Estimator(one_state(output, prior, 30)).step(None, y)
    assert estimate.flags == ()
    assert abs(estimate.x[0] - right) < 0.1 * estimate.sd[0]


def test_an_update_that_cannot_explain_its_measurement_is_doubtful():
    assert "doubtful" in Estimator(one_state("x^2", 0.3, 1)).step(None, -0.2).flags


def test_a_range_at_its_own_beacon_is_skipped_and_named():
    runner = Runner(ranger(initial_state={"x": 2.6, "y": 0.9}, iterations=1))
    estimate = runner.step(runner.model.modes[0], [2.0, 0.3, 3.5])
    assert estimate.flags == ("missing", "undefined")
    assert runner.undefined_expression().startswith("measurement.r1 = ")
    without = Estimator(runner.model).step(None, [2.0, None, 3.5])
    assert without.flags == ("missing",)
    np.testing.assert_array_equal(estimate.x, without.x)


@pytest.mark.parametrize("continuous", [True, False])
def test_a_motion_that_is_not_finite_is_doubtful_and_the_filter_recovers(continuous):
    """A tank drains. One wild reading puts its level below the outlet."""
    outflow = "0.3 - 0.3 * sqrt(level)"
    model = make_model(
        continuous=continuous,
        dt=0.1,
        states=["level"],
        initial_state=[1],
        initial_sd={"level": 1},
        process_sd={"level": 0.02},
        measurement_sd={"gauge": 0.05},
        motion={"level": outflow if continuous else f"level + dt * ({outflow})"},
        measurement={"gauge": "level"},
    )
    ys = np.ones((20, 1))
    ys[0] = -0.5
    run = Estimator(model).run(None, ys)
    assert run.flags[0] == ("undefined",)  # only its look ahead
    assert run.flags[1] == ("doubtful", "undefined")
    assert run.flags[2:] == [()] * 18
    assert (abs(run.x[1:] - 1) < run.sd[1:]).all()


def test_the_root_of_an_exact_input_of_0_is_no_fault():
    keys = {"continuous": True, "dt": 0.1, "states": ["v"], "inputs": ["u"], "C": 1, "R": 1, "Q": 1}
    keys |= {"initial_covariance": 1, "motion": {"v": "sqrt(u) - v * abs(v)"}}
    assert Estimator(make_model(**keys)).run(None, np.zeros((3, 1))).flags == [()] * 3
    noisy = make_model(**keys, input_sd={"u": 0.1})
    assert "undefined" in Estimator(noisy).run(None, np.zeros((3, 1))).flags[1]


# Each has the rates as text, the same in Python, a start, a dt, and the sd of its start and noise.
MOTIONS = {
    "pendulum": (["b", "-9.8 * sin(a) - 0.1 * b"], [2.5, 0], 0.4, 0.01),
    "circling": (["3 * cos(c)", "3 * sin(c)", "4 + 0 * a"], [0, 0, 1], 1.0, 0.01),
    "at rest, but stiff": (["-300 * sin(a) + b", "-b"], [0, 0], 0.05, 0.1),
    "van der Pol": (["b", "40 * (1 - a**2) * b - a"], [2, 0], 0.1, 0.01),
    "badly scaled": (["1e6 * b", "-4e-6 * a - 1e7 * b**3"], [1e3, 1e-3], 0.3, 1e-3),
    "stiff": (["-2e3 * (a - cos(b))", "1 + 0.1 * a * b"], [0, 0], 0.2, 0.1),
}


def rates_in_python(texts):
    def rates(x):
        names = dict(zip("abc", x, strict=False)) | {"sin": np.sin, "cos": np.cos}
        return np.array([eval(text, names) for text in texts])

    return rates


def integrated(rates, x, P, W, seconds):
    """The mean and the covariance of a continuous extended filter."""
    n = len(x)
    units = np.sqrt(P.diagonal())

    def slope(_, z):
        x = z[:n] * units
        F = np.array([rates(x + 1e-30j * e).imag / 1e-30 for e in np.eye(n)]).T
        FP = F @ (z[n:].reshape(n, n) * np.outer(units, units))
        return np.append(rates(x) / units, (FP + FP.T + W) / np.outer(units, units))

    start = np.append(x / units, P / np.outer(units, units))
    end = solve_ivp(slope, (0, seconds), start, "LSODA", rtol=1e-11, atol=1e-11).y[:, -1]
    return end[:n] * units, end[n:].reshape(n, n) * np.outer(units, units)


def continuous_model(name):
    texts, start, dt, share = MOTIONS[name]
    states = list("abc"[: len(texts)])
    sd = share * (np.abs(start) if name == "badly scaled" else np.ones(len(start)))
    return make_model(
        continuous=True,
        dt=dt,
        states=states,
        initial_state=start,
        initial_covariance=np.diag(sd**2),
        Q=np.diag(sd**2) / 10,
        motion=dict(zip(states, texts, strict=True)),
        measurement={"y": "a"},
        R=1,
    )


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("name", [*list(MOTIONS)[:-1], long("stiff")])
def test_a_continuous_prediction_is_the_integrators(name):
    model = continuous_model(name)
    estimator = Estimator(model)
    run = estimator.run(None, np.full((3, 1), np.nan))
    forecast = estimator.forecast(2)
    xs = [*run.x, *forecast.x]
    Ps = [*run.cov, *forecast.cov]
    rates = rates_in_python(MOTIONS[name][0])
    for k in range(1, len(xs)):
        x, P = integrated(rates, xs[0], Ps[0], Ps[0] / 10, k * model.dt)
        sd = np.sqrt(P.diagonal())
        assert abs((xs[k] - x) / sd).max() < 1e-3
        assert abs((Ps[k] - P) / np.outer(sd, sd)).max() < 3e-3
        if k <= len(run.x):
            assert abs((run.x_next[k - 1] - x) / sd).max() < 1e-3
    assert run.flags == [("missing",)] * 3


@pytest.mark.long_in_numpy
@pytest.mark.parametrize(("name", "steps"), [("pendulum", 20), long("circling", 300)])
def test_a_gap_ends_where_the_integrator_does(name, steps):
    model = continuous_model(name)
    estimator = Estimator(model)
    first = estimator.step(None, None)
    estimator.skip(None, steps - 1)
    last = estimator.step(None, None)
    rates = rates_in_python(MOTIONS[name][0])
    x, P = integrated(rates, first.x, first.cov, first.cov / 10, steps * model.dt)
    assert abs((last.x - x) / np.sqrt(P.diagonal())).max() < 1e-2
    np.testing.assert_allclose(last.sd, np.sqrt(P.diagonal()), 1e-2)


def test_a_discrete_gap_is_its_steps_and_a_move_is_their_product():
    _, ys, us = cart_log(2)
    walked = Estimator(cart())
    leapt = Estimator(cart())
    first = walked.step(None, ys[0], u=us[0])
    leapt.step(None, ys[0], u=us[0])
    walked.run(None, np.full((40, 2), np.nan))
    leapt.skip(None, 40)
    one, other = walked.step(None, None), leapt.step(None, None)
    np.testing.assert_allclose(other.x, one.x, atol=1e-12)
    np.testing.assert_allclose(other.cov, one.cov, atol=1e-12)

    moves = Runner(cart()).move(Starts([0], [41], [first.x], [first.sd**2], [us[0]]))
    np.testing.assert_allclose(moves.x[0], one.x, atol=1e-12)
    np.testing.assert_allclose(moves.A[0] @ first.cov @ moves.A[0].T + moves.Q[0], one.cov, 1e-9)
    nudged = Runner(cart()).move(Starts([0], [41], [first.x], [first.sd**2], [us[0] + [0, 1e-7]]))
    np.testing.assert_allclose((nudged.x - moves.x)[0] / 1e-7, moves.B[0, :, 1], 1e-5)


def test_a_gap_too_long_to_walk_leaves_the_states_unknown_and_the_filter_finds_them_again():
    xs, ys, us = cart_log(60)
    model = cart(
        measurement={"east": "x", "north": "y"},
        measurement_sd={"east": 0.1, "north": 0.1},
        angles=[],
    )
    ys = xs[:, :2] + 500
    estimator = Estimator(model, gate=5)
    estimator.step(None, xs[0, :2], u=us[0])
    estimator.skip(None, 10**12)
    run = estimator.run(None, ys, us)
    assert {"diffuse", "doubtful"} <= set(run.flags[0])
    assert run.sd[0, 2] == pytest.approx(1)  # a hundred times its prior's variance
    assert abs(wrap(run.x[-1, 2] - xs[-1, 2])) < 3 * run.sd[-1, 2] < 0.2


def test_a_motion_that_escapes_to_infinity_is_given_up():
    model = make_model(
        states=["x"], initial_state=[2], initial_covariance=1, motion={"x": "x^2"}, C=1, R=1, Q=1
    )
    estimator = Estimator(model)
    run = estimator.run(None, np.full((12, 1), np.nan))
    assert any("diffuse" in flags for flags in run.flags)
    assert np.isfinite(run.x).all()
    with pytest.raises(InputError, match="the motion is not finite"):
        estimator.forecast(20)


def test_a_held_input_widens_through_the_motions_derivative():
    _, ys, us = cart_log(1)
    covariances = []
    for variances in ([0.0, 0.0], [4.0, 0.0]):
        runner = Runner(cart())
        (mode,) = runner.model.modes
        first = runner.step(mode, ys[0], u=us[0])
        runner.allow_for_held(variances)
        forecast = runner.forecast(1)
        covariances.append(runner.step(mode, None).cov)
        np.testing.assert_allclose(forecast.cov[0], covariances[-1], atol=1e-14)
    along = 0.1 * np.array([np.cos(first.x[2]), np.sin(first.x[2]), 0])
    np.testing.assert_allclose(
        covariances[1] - covariances[0], 4 * np.outer(along, along), 0, 1e-14
    )


@pytest.mark.long_in_numpy
def test_equations_that_are_all_but_affine_give_the_linear_filter_with_every_feature():
    modes, ys, us, sds, times = rough_log(60, seed=1)
    runs = []
    forecasts = []
    for bend in (0, 1e-14):
        estimator = Estimator(nearly_affine(bend), gate=5, infer_mode=True)
        runs.append(estimator.run(modes, ys, us, sd=sds, t=times))
        estimator.step(None, [0.1, 0.0])
        forecasts.append(estimator.forecast(5))
    linear, extended = runs
    assert (set(linear.source), set(extended.source)) == ({"online"}, {"extended"})
    for name in ("x", "cov", "nis", "innovation", "probabilities", "log_likelihood"):
        np.testing.assert_allclose(getattr(extended, name), getattr(linear, name), 1e-9, 1e-9)
    assert extended.rejected == linear.rejected
    assert any(linear.rejected)
    for one, other in zip(*forecasts, strict=True):
        np.testing.assert_allclose(one, other, 1e-9, 1e-9)


@needs_c
@pytest.mark.once
@pytest.mark.parametrize("continuous", [False, True])
def test_c_and_numpy_agree_on_a_curved_model(continuous, monkeypatch):
    model = nearly_affine(0.4)
    if continuous:
        motion = {"p": "v", "v": "a - 4 * sin(p) - v * abs(v)"}
        model = make_model(**{**model.written, "continuous": True, "motion": motion})
    modes, ys, us, sds, times = rough_log(30, seed=2)
    runs = []
    for each in (backend.Stepper, stepper.Stepper):
        monkeypatch.setattr(backend, "Stepper", each)
        runs.append(Estimator(model, 5, infer_mode=True).run(modes, ys, us, sd=sds, t=times))
    for name in ("x", "x_next", "cov", "nis", "probabilities"):
        np.testing.assert_allclose(*(getattr(run, name) for run in runs), 1e-11, 1e-11)
    assert runs[0].flags == runs[1].flags


@needs_c
@pytest.mark.once
def test_the_interpreter_runs_every_operation_as_numpy_does(monkeypatch):
    model = every_operation()
    ys = np.random.default_rng(0).normal(size=(60, 3)) * 2
    in_c = Estimator(model).run(None, ys)
    monkeypatch.setattr(backend, "Stepper", stepper.Stepper)
    for k in range(1, len(ys)):  # each step alone, since this filter is chaotic
        estimator = Estimator(model)
        estimator.reset(x=in_c.x_next[k - 1], cov=in_c.cov[k - 1] + np.eye(2))
        np.testing.assert_allclose(estimator.step(None, ys[k]).x, in_c.x[k], 1e-10, 1e-10)


def damaged(array, random):
    array = array.copy()
    if random.random() < 0.1:
        return array[1:]
    wild = [-1, -(2**31), 2**31 - 1, random.integers(30), random.integers(200)]
    array.flat[random.integers(array.size)] = random.choice(wild)
    return array


@needs_c
@pytest.mark.once
@pytest.mark.parametrize("model", [every_operation, cart])
def test_a_damaged_list_of_instructions_is_refused_or_harmless(model):
    """`make sanitize` shows that no list which passes reads or writes out of bounds."""
    design = prepare(model())
    random = np.random.default_rng(0)
    gate = make_gate(None, 0, design.sizes.m)
    mode = None
    refused = 0
    for _ in range(600):
        number = random.choice([i for i, program in enumerate(design.programs) if program])
        program = design.programs[number]
        name = random.choice(["code", "code", "values", "derivatives", "count", "starts", "places"])
        changed = design
        if name == "count":
            program = replace(program, value_instructions=int(random.integers(-2, 200)))
        elif name in ("starts", "places"):
            field = f"derivative_{name}"
            changed = replace(design, **{field: damaged(getattr(design, field), random)})
        else:
            program = replace(program, **{name: damaged(getattr(program, name), random)})
        programs = (*design.programs[:number], program, *design.programs[number + 1 :])
        memory = Memory(design)
        memory.start()
        try:
            kernel = backend.Stepper(replace(changed, programs=programs), gate, memory)
        except ValueError:
            refused += 1
            continue
        for _ in range(3):
            assert kernel.step(mode, np.ones(design.sizes.m), None, None, None) is not None
    assert 300 < refused < 600
