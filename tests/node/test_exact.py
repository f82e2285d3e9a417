"""Exact steps: priors, models without a table, the gate's patience, gaps and forecasts."""

from itertools import product

import numpy as np
import pytest
import reference
from jumpfilter.gains_store import InputError, compile_table, make_model
from jumpfilter.node import Estimator
from jumpfilter.node.estimator.gate import make_gate
from scipy.stats import chi2
from support import CONSTANT_VELOCITY, case, example, random_model

LEAKY = make_model(A=0.9, C=1, Q=0.01, R=0.01, initial_covariance=0.01)


@pytest.mark.parametrize("horizon", [0, 5])
def test_a_tight_prior_is_used_as_given(horizon):
    keys = {"A": 1, "C": 1, "Q": 0.01, "R": 9}
    estimator = Estimator(
        compile_table(make_model(**keys, initial_covariance=1e6), horizon=horizon)
    )
    estimator.reset(x=[5], cov=[[0.01]])
    tight = make_model(**keys, initial_state=5, initial_covariance=0.01)
    for started in (estimator, Estimator(compile_table(tight, horizon=horizon))):
        assert started.step("1", 8).x == pytest.approx(5 + 3 * 0.01 / 9.01, rel=1e-12)


@pytest.mark.parametrize("by_reset", [False, True])
@pytest.mark.parametrize("name", ["wide_prior", "constbias", "dcmotor", "clock", "dense"])
def test_a_prior_of_1e16_against_exact_fractions(name, by_reset):
    plain = {"S": None, "R": np.diag([0.5, 2]), "n": 4}
    given = random_model(3, modes=1, **plain) if name == "dense" else case(name)
    keys = {key: getattr(given, key)[0] for key in "ACQR"}
    wide, n = 1e16 * np.eye(len(given.states)), len(given.states)
    model = make_model(**keys, initial_covariance=np.eye(n) if by_reset else wide)
    ys = np.random.default_rng(0).normal(size=(8, len(model.outputs))) * np.sqrt(model.R.max())
    estimator = Estimator(model, gate=1e3)
    estimator.reset(cov=wide if by_reset else None)
    ours, (x, P) = estimator.run(None, ys), reference.kalman_in_fractions(model, ys, wide)
    sd = np.sqrt(P.diagonal(axis1=1, axis2=2))
    assert set(ours.flags) <= {(), ("doubtful",)}  # these ys are not the model's
    assert np.abs((ours.x - x) / sd).max() < 1e-9
    assert np.abs((ours.cov - P) / sd[:, :, None] / sd[:, None, :]).max() < 1e-9


@pytest.mark.long_in_numpy
def test_an_unobservable_state_just_grows():
    model = case("odometry")
    modes, _, ys, _ = reference.simulate(model, 500, seed=0)
    estimator = Estimator(model, gate=5)
    ours = estimator.run(modes, ys)
    np.testing.assert_allclose(ours.cov, reference.kalman(model, modes, ys)[1], rtol=1e-9)
    assert (np.diff(ours.sd[50::50, 0]) > 0).all()
    estimator.skip("grip", 10**6)
    later = estimator.step("grip", 0)
    assert (later.flags, later.sd[0] > 1e5) == ((), True)
    with pytest.raises(InputError, match="needs a table"):
        Estimator(model, table_only=True)


def test_an_exact_sensor_learns_nothing_from_rounding():
    """x1 + 0.3 x2 is constant, and is told at every step. The other direction stays unknown."""
    free = np.array([[0.3], [-1]])
    keys = {"A": np.eye(2), "Q": 0.01 * free @ free.T, "initial_covariance": [[2, 0.7], [0.7, 1.1]]}
    ours = Estimator(make_model(**keys, C=[[1, 0.3]], R=0), gate=5).run(None, np.full(100, 0.7))
    assert ours.cov[-1, 1, 1] - ours.cov[0, 1, 1] == pytest.approx(99 * 0.01, rel=1e-4)
    np.testing.assert_allclose(ours.x, ours.x[[0] * 100], atol=1e-6)
    with pytest.raises(InputError, match="singular"):
        Estimator(make_model(**keys, C=[[1, 0.3], [2, 0.6]], R=np.zeros((2, 2))))


@pytest.mark.parametrize("source", [LEAKY, compile_table(LEAKY)], ids=["model", "table"])
def test_a_lasting_step_is_followed_after_the_gates_patience(source):
    ys = [0.0] * 20 + [2.0] * 80
    ours = Estimator(source, gate=5).run(None, ys)
    rejections = [("rejected",)] * 2 + [("rejected", "doubtful")] * 78
    misfits = [("doubtful",)] * 29  # the model leaks, so the filter stays 2 sd short
    assert ours.flags == [()] * 20 + rejections[:50] + [("reacquired", "doubtful"), *misfits]
    assert ours.x[70] == pytest.approx(2, abs=0.01)
    assert ours.x[-1] == pytest.approx(Estimator(source).run(None, ys).x[-1])
    assert Estimator(source, gate=5, patience=0).run(None, ys).flags[20:] == rejections


def test_patience_counts_measurements_in_a_row_and_not_steps():
    estimator = Estimator(LEAKY, gate=5, patience=2)
    flags = estimator.run(None, [0, 9, 9, 0, 9, None, 9, None, 9]).flags
    assert [flag for flag, *_ in flags[4:]] == ["rejected", "missing"] * 2 + ["reacquired"]
    assert flags[1:4] == [("rejected",), ("rejected",), ()]


@pytest.mark.parametrize("jump", [[1e4, 0], [0, 300], [-1e7, 50]])
def test_reacquiring_learns_every_state_again(jump):
    model = make_model(**CONSTANT_VELOCITY | {"Q": 1e-8 * np.eye(2)}, R=0.25)
    modes, xs, ys, _ = reference.simulate(model, 300, seed=0)
    moved = np.array([np.linalg.matrix_power(model.A[0], k) @ jump for k in range(200)])
    xs[100:], ys[100:, 0] = xs[100:] + moved, ys[100:, 0] + moved[:, 0]
    ours = Estimator(model, gate=5, patience=10).run(modes, ys)
    assert not any(ours.flags[130:])
    assert (np.abs(ours.x - xs)[130:] < 4.5 * ours.sd[130:]).all()


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("chance", [0.5, 0.999, 1 - 1e-9])
def test_a_chance_gives_the_quantile_for_each_number_of_outputs(chance):
    gate = make_gate(f"{100 * chance!r}%", 0, 100)
    limit, shares = gate.nis_limit, gate.shares
    np.testing.assert_allclose(limit * shares[1:], chi2.isf(1 - chance, range(1, 101)), rtol=1e-7)


@pytest.mark.once
@pytest.mark.parametrize("present", [24, 3])
def test_a_chance_passes_that_share_of_healthy_steps(present):
    model = make_model(A=0.5, C=np.ones((24, 1)), Q=1, R=np.eye(24), initial_covariance=1)
    modes, _, ys, _ = reference.simulate(model, 3000, seed=0)
    ys[:, present:] = np.nan
    flags = Estimator(model, gate="95%").run(modes, ys).flags
    assert np.mean(["rejected" in words for words in flags]) == pytest.approx(0.05, abs=0.016)


@pytest.mark.parametrize(
    "options",
    [{"gate": bad} for bad in (0, -1, np.nan, "5", "100%", "0%", "nan%", "%", [5])]
    + [{"patience": bad} for bad in (-1, 1.5, True, None, 2**31)],
)
def test_bad_gates_and_patience(options):
    with pytest.raises(InputError, match=f"--{next(iter(options))} must be"):
        Estimator(LEAKY, **options)


@pytest.mark.parametrize("steps", [0, 1, 2, 77])
@pytest.mark.parametrize("with_table", [False, True])
def test_skip_is_that_many_steps_without_a_measurement(steps, with_table):
    model = random_model(2, q=1, shifts=True, radius=1.0)
    source = compile_table(model, memory=2) if with_table else model
    modes, _, ys, us = reference.simulate(model, 40, seed=0)
    skipped, stepped = Estimator(source), Estimator(source)
    for estimator in (skipped, stepped):
        estimator.run(modes, ys, us)
    skipped.skip("2", steps)
    stepped.run(["2"] * steps, np.full((steps, 2), np.nan))
    ours, expected = (each.step("1", [1.0, None], u_prev=3) for each in (skipped, stepped))
    np.testing.assert_allclose(ours.x, expected.x, rtol=1e-10)
    np.testing.assert_allclose(ours.cov, expected.cov, rtol=1e-10)


def test_a_forecast_is_the_mixture_over_all_paths_and_changes_nothing():
    model = random_model(4, q=1, shifts=True)
    estimator = Estimator(model)
    modes, _, ys, us = reference.simulate(model, 10, seed=0)
    _, P, x_next, *_ = (field[-1] for field in reference.kalman(model, modes, ys, us))
    estimator.run(modes, ys, us)
    *_, state_before = estimator.__reduce__()
    ours, last = estimator.forecast(4), model.mode_index(modes[-1])
    assert estimator.__reduce__()[-1] == state_before
    first, parts = estimator.step("1", None), []
    np.testing.assert_allclose(ours.x[0], x_next + model.B[last] @ us[-1])
    np.testing.assert_allclose(ours.cov[0], first.cov)
    for path in product(range(3), repeat=3):
        x, P = first.x, first.cov
        for j in path:
            x = model.A[j] @ x + model.B[j] @ us[-1] + model.state_offset[j]
            P = model.A[j] @ P @ model.A[j].T + model.Q[j]
        parts.append((model.transition[(last, *path[:-1]), path].prod(), x, P))
    mean = sum(p * x for p, x, _ in parts)
    cov = sum(p * (P + np.outer(x - mean, x - mean)) for p, x, P in parts)
    np.testing.assert_allclose(ours.x[3], mean)
    np.testing.assert_allclose(ours.cov[3], cov)
    np.testing.assert_allclose(ours.sd[3] ** 2, cov.diagonal())


@pytest.mark.parametrize("options", [{}, {"table_only": True}])
def test_a_forecast_from_the_table_and_far_from_the_origin(options):
    estimator = Estimator(compile_table(example("burst"), memory=4), **options)
    np.testing.assert_array_equal(estimator.forecast(1).cov[0], np.eye(2))
    estimator.reset(x=[1e9, 0])
    assert estimator.run(["received"] * 50, np.full(50, 1e9)).source[-1] == "table"
    ours, blind = estimator.forecast(20), estimator.run(["lost"] * 20, np.zeros(20))
    np.testing.assert_allclose(ours.x, blind.x)
    np.testing.assert_allclose(ours.sd[:3], blind.sd[:3], rtol=0.15)


@pytest.mark.parametrize("steps", [-1, 2.5, 10**12, "3"])
def test_a_bad_forecast_is_refused(steps):
    with pytest.raises(InputError, match="steps must be a whole number"):
        Estimator(LEAKY).forecast(steps)
