"""The certificate against plain simulations."""

import numpy as np
import pytest
import reference
from jumpfilter.gains_store import InputError, certify, compile_table, make_model, save_table
from jumpfilter.node import Estimator
from support import CONSTANT_VELOCITY, case, default_table, example, long, lossy, share_on_table

pytestmark = pytest.mark.once


def mean_and_error(sums, counts):
    """Of a ratio of totals, from independent paths along the first axis."""
    mean = sums.sum(axis=0) / counts.sum(axis=0)
    return mean, (sums - mean * counts).std(axis=0) / counts.mean(axis=0) / np.sqrt(len(sums))


@pytest.mark.long
def test_the_clocks_limit_is_right_whatever_the_table():
    coarse = certify(compile_table(case("clock"), memory=0))
    assert coarse.kalman_limit == pytest.approx(1.22e-14, rel=0.005, abs=0)
    assert coarse.gap == pytest.approx(0.39, abs=0.01)
    assert compile_table(case("clock"), within=0.01).steady_mse < 1.01 * 1.22e-14


@pytest.mark.parametrize("outage", [20, long(500), long(10**5)])
def test_the_limit_under_long_outages_is_the_closed_form(outage):
    """An exact sensor leaves nothing, so the variance is the steps since it was last heard."""
    model = lossy(0.2 / outage, 1 / outage, A=1, C=1, Q=1, R=0, initial_covariance=1)
    found = certify(compile_table(model, memory=0))
    assert found.kalman_limit == pytest.approx(1 + outage / 6, rel=1e-6)
    lost = found.by_mode["lost"]
    assert (lost.share, lost.kalman) == pytest.approx((1 / 6, 1 + outage))


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "burn_in"),
    [
        (case("two_blind_modes"), 400),
        (lossy(0.002, 0.002, A=0.999, C=1, Q=0.01, R=30, initial_covariance=1), 2000),
    ],
)
def test_a_plain_simulation_is_within_the_limits_standard_error(model, burn_in):
    steps = reference.kalman_along_paths(model, 1500, 3 * burn_in, 1)
    sums = sum(variances.sum(axis=1) for k, (_, variances) in enumerate(steps) if k >= burn_in)
    mean, error = mean_and_error(sums, np.full(len(sums), 2 * burn_in))
    found = certify(compile_table(model, max_gains=9))
    assert abs(found.kalman_limit - mean) < 3 * np.hypot(error, found.kalman_limit_error)
    assert found.kalman_limit_error < 0.005 * mean


@pytest.mark.long
def test_a_limit_that_cannot_be_trusted_gives_no_gap(cli):
    model = lossy(0.635, 0.365, A=-1.25, C=1, Q=1, R=2.5, initial_covariance=1)
    save_table(compile_table(model, memory=0), "t")
    report = cli("inspect", "t", "--json").json
    assert report["gap"] is None
    assert 0 < report["kalman_limit"] < report["steady_mse"]
    assert "no gap is given" in report["notes"][0]


@pytest.mark.long
@pytest.mark.parametrize(("name", "phases"), [("parked", 1), ("rocket", 5)])
def test_each_phase_agrees_with_the_estimator_on_simulated_runs(name, phases):
    table = default_table(name)
    model = table.model
    found, random, runs = certify(table), np.random.default_rng(0), 300
    assert list(found.by_mode) == list(model.modes)
    stays = 1 / (1 - model.transition.diagonal()[:phases])
    assert [mode.steps for mode in found.by_mode.values()] == pytest.approx([*stays, None])

    n, estimator = len(model.states), Estimator(table)
    squares, counts, served = np.zeros((runs, phases + 1, n)), *np.zeros((2, runs, phases + 1, 1))
    roots = [np.linalg.cholesky(Q) for Q in model.Q]
    for run in range(runs):
        estimator.reset()
        x = random.multivariate_normal(model.initial_state, model.initial_covariance)
        for j, steps in enumerate([*random.geometric(1 / stays), 14_000]):
            w = random.normal(size=(steps, n)) @ roots[j].T
            states = np.empty((steps + 1, n))
            for a in reversed(range(n)):  # A is upper triangular, with 1 on its diagonal
                pushed = w[:, a] + states[:-1, a + 1 :] @ model.A[j, a, a + 1 :]
                states[:, a] = x[a] + np.append(0, pushed.cumsum())
            v = random.normal(size=(steps, len(model.outputs))) * np.sqrt(model.R[j].diagonal())
            out = estimator.run([model.modes[j]] * steps, states[:-1] @ model.C[j].T + v)
            x, settled = states[-1], slice(10_000 if j == phases else 0, None)
            errors = (out.x_next - states[1:])[settled]
            squares[run, j], counts[run, j] = (errors**2).sum(axis=0), len(errors)
            served[run, j] = np.sum(out.entries[settled] >= 0)
    mean, error = mean_and_error(squares, counts)
    ours = [[errors.estimator for errors in m.by_state.values()] for m in found.by_mode.values()]
    assert np.all(np.abs(ours - mean) < 4 * error)
    shares = [mode.on_table for mode in found.by_mode.values()]
    np.testing.assert_allclose(shares, mean_and_error(served, counts)[0][:, 0], atol=0.06)


@pytest.mark.long
def test_the_estimators_share_and_excess_are_those_of_a_long_path():
    table = compile_table(model := example("gnss"), memory=2)
    found = certify(table)
    assert found.on_table == pytest.approx(share_on_table(table), abs=0.03)
    assert found.kalman_limit < found.estimator_mse < 1.02 * found.kalman_limit < found.steady_mse
    modes, _, ys, _ = reference.simulate(model, 12_000, 1)
    ys[:] = np.where(np.isnan(ys), np.nan, np.random.default_rng(0).normal(size=ys.shape))
    real = reference.real_covariances(model, modes, ys, Estimator(table).run(modes, ys))
    best, A, at = reference.kalman(model, modes, ys)[1], model.A[0], np.array(modes) == "float"
    ours, least = ((A @ P[at].mean(axis=0) @ A.T + model.Q[0]).trace() for P in (real, best))
    assert found.by_mode["float"].excess == pytest.approx(ours / least - 1, rel=0.3)
    assert found.by_mode[found.worst_mode].excess >= found.by_mode["float"].excess


@pytest.mark.long
def test_a_slow_filter_reaches_its_table_late():
    table = compile_table(make_model(A=1, C=1, Q=1e-9, R=1, initial_covariance=100))
    first = Estimator(table).run(["1"] * 100_000, np.zeros(100_000)).entries.argmax()
    assert certify(table).first_on_table == first > 20_000


@pytest.mark.long
def test_a_mode_too_rare_to_be_met_still_has_its_figures():
    transition = [[0.9, 0.1 - 1e-9, 1e-9], [0.5, 0.5, 0], [1, 0, 0]]
    modes = [{}, {"outputs": []}, {"name": "kick", "Q": 1e4 * np.eye(2)}]
    model = make_model(**CONSTANT_VELOCITY, R=1, transition=transition, mode=modes)
    kick = certify(compile_table(model, memory=1)).by_mode["kick"]
    assert (kick.kalman, kick.estimator) == pytest.approx((2e4, 2e4), rel=1e-3)


def test_the_report_says_which_figures_are_whose(cli):
    save_table(default_table("parked"), "t")
    text = cli("inspect", "t").out
    assert text.index("The estimator") < text.index("1.618, in moving") < text.index("table alone")
    assert "a phase of 1,000 steps" in text
    with pytest.raises(InputError, match="expected a Table"):
        certify(case("parked"))
