"""The compiler against published figures and independent references."""

from itertools import islice, product

import numpy as np
import pytest
import reference
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from jumpfilter.gains_store import InputError, UnstableError, compile_table, make_model
from jumpfilter.gains_store.recursion import Flow
from jumpfilter.gains_store.recursion.histories import branch, history_counts
from jumpfilter.node import Estimator
from support import CONSTANT_VELOCITY, EXAMPLES, example, long, packet_loss, random_model

# For paper.toml and paper_scaled.toml, computed apart from the product with plain numpy.
MSE_AT_STEP_10 = {
    "1,2,3,4": (0.669847783, 2114520.818),
    "1,2,3|4": (0.669080582, 7566.686),
    "1,2,4|3": (0.667750080, 10972.913),
    "1,2|3,4": (0.668949852, 1286306.179),
    "1,3,4|2": (0.668468124, 1864953.883),
    "1,3|2,4": (0.667949902, 7321.587),
    "1,4|2,3": (0.668886677, 13089.441),
    "1|2,3,4": (0.669618803, 1366662.078),
    "1,2|3|4": (0.667543014, 6420.972),
    "1,3|2|4": (0.667484422, 6137.246),
    "1,4|2|3": (0.667195093, 9996.153),
    "1|2,3|4": (0.668693990, 6638.166),
    "1|2,4|3": (0.667395307, 6232.569),
    "1|2|3,4": (0.668218620, 1170133.528),
    "1|2|3|4": (0.666981148, 5446.227),
}
WINDOW_MSE = {
    "paper_scaled": {1: 10069.749, 2: 5877.916, 4: 5459.886},
    "burst": {0: 1.072405, 1: 1.016921, 2: 1.005918, 4: 0.996662},
    "gnss": {0: 2.150283, 1: 1.722348, 2: 1.686087, 4: 1.643282},
}
FINEST = "1|2|3|4"  # its trie has over a million gains


@pytest.mark.parametrize("clusters", [long(c) if c == FINEST else c for c in MSE_AT_STEP_10])
@pytest.mark.once
def test_mse_at_step_10_and_the_papers_count_of_gains(clusters):
    c = clusters.count("|") + 1
    for name, mse, digits in zip(
        ("paper", "paper_scaled"), MSE_AT_STEP_10[clusters], (9, 3), strict=True
    ):
        table = compile_table(example(name), clusters=clusters, horizon=10, finite=True)
        assert round(table.mse[10], digits) == mse
        assert table.gains == (40 if c == 1 else 4 * (c**10 - 1) // (c - 1))


def test_the_papers_notation_example():
    transition = np.array([[0.5, 0.4, 0.1], [1, 0, 0], [0.5, 0, 0.5]])
    p = np.array([[0.5, 0.3, 0.2]])
    next, _, _ = branch(p > 0, np.array([0, 0, 1]))
    X = Flow(transition, p, next, 2).total(np.full((1, 3), 2.0))
    np.testing.assert_allclose(X, [[1.1, 0.4, 0.1], [0.2, 0, 0.2]])


@pytest.mark.parametrize("seed", range(3))
def test_one_cluster_is_the_markovian_lmmse(seed):
    model = random_model(seed)
    gains, mse = reference.markov_lmmse(model, 300)
    table = compile_table(model, clusters="one", horizon=12, memory=0)
    np.testing.assert_allclose(table.M[:12], gains[:12], atol=1e-12)
    np.testing.assert_allclose(table.mse, mse[:13], rtol=1e-12)
    assert table.steady_mse == pytest.approx(mse[-1], rel=1e-9)


def test_singleton_clusters_are_the_kalman_filter_on_every_path():
    model = random_model(1, q=1, partial=True)
    table = compile_table(model, horizon=4, finite=True)
    for path in product(model.modes, repeat=4):
        _, _, ys, us = reference.simulate(model, 4, seed=0, modes=path)
        ours = Estimator(table).run(path, ys, us)
        assert set(ours.source) == {"table"}
        expected = reference.kalman(model, path, ys, us)
        fields = (ours.x, ours.cov, ours.x_next, ours.nis, ours.innovation, ours.log_likelihood)
        for got, wanted in zip(fields, expected, strict=True):
            np.testing.assert_allclose(got, wanted, atol=1e-11)


@pytest.mark.parametrize("correlated", [False, True])
def test_one_mode_is_scipys_riccati_solution(correlated):
    model = random_model(2, modes=1, radius=1.8, **({} if correlated else {"S": None}))
    A, C, Q, R, S = model.A[0], model.C[0], model.Q[0], model.R[0], model.S[0]
    Z = scipy.linalg.solve_discrete_are(A.T, C.T, Q, R, s=S)
    table = compile_table(model)
    assert table.gains == 1
    np.testing.assert_allclose(table.Z[0, 0], Z, rtol=1e-9)
    np.testing.assert_allclose(table.M[0, 0] @ (C @ Z @ C.T + R), A @ Z @ C.T + S, rtol=1e-9)


def test_a_very_slow_filter_converges_to_the_known_root():
    table = compile_table(make_model(A=1, C=1, Q=1e-10, R=1, initial_covariance=1e6))
    assert table.steady_mse == pytest.approx((1e-10 + np.sqrt(1e-20 + 4e-10)) / 2, rel=1e-6)


labellings = st.lists(st.integers(0, 2), min_size=4, max_size=4)


@given(st.integers(0, 10**6), labellings, labellings)
@pytest.mark.once
def test_refining_a_clustering_never_raises_the_mse(seed, coarse, split):
    model = random_model(seed, modes=4, n=2, partial=True)

    def compiled(labels):
        groups = [[j + 1 for j in range(4) if labels[j] == label] for label in set(labels)]
        return compile_table(model, clusters=groups, horizon=4, finite=True).mse

    assert np.all(compiled(list(zip(coarse, split, strict=True))) <= compiled(coarse) * (1 + 1e-12))


@pytest.mark.long
@pytest.mark.once
def test_monte_carlo_agrees_with_the_predicted_mse():
    model, runs, steps = random_model(3, n=2, partial=True), 3000, 4
    table = compile_table(model, clusters="1,2|3", horizon=steps, finite=True)
    errors = []
    for seed in range(runs):
        modes, xs, ys, _ = reference.simulate(model, steps + 1, seed)
        predicted = Estimator(table, table_only=True).run(modes[:-1], ys[:-1]).x_next
        errors.append(((predicted - xs[1:]) ** 2).sum(axis=1))
    standard_error = np.std(errors, axis=0, ddof=1) / np.sqrt(runs)
    assert np.all(np.abs(np.mean(errors, axis=0) - table.mse[1:]) < 4 * standard_error)


@pytest.mark.parametrize("name", WINDOW_MSE)
@pytest.mark.once
def test_window_figures(name):
    for memory, mse in WINDOW_MSE[name].items():
        table = compile_table(example(name), memory=memory)
        assert round(table.steady_mse, 3 if name == "paper_scaled" else 6) == mse
        assert table.gains == len(table.model.modes) ** (memory + 1)


@pytest.mark.long_in_numpy
def test_windows_over_clusters_and_under_packet_loss():
    for clusters, mse in {"1,2,3|4": 7993.943, "1,3|2,4": 7414.588}.items():
        table = compile_table(example("paper_scaled"), clusters=clusters, memory=4)
        assert round(table.steady_mse, 3) == mse
    for arrival, mse in {0.37: "155.032", 0.4: "39.5123", 0.8: "4.33822"}.items():
        assert f"{compile_table(packet_loss(arrival), memory=0).steady_mse:.6g}" == mse


@pytest.mark.parametrize("options", [["--memory", 0], ["--memory", 4, "--clusters", "1,2|3,4"]])
def test_a_window_that_diverges_is_refused_and_nothing_is_written(cli, tmp_path, options):
    cli("compile", EXAMPLES / "paper_scaled.toml", "-o", "t", *options).refused("diverges")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("arrival", [0.35, 0.359, 0.36])
@pytest.mark.once
def test_packet_loss_at_or_past_the_critical_rate_diverges(arrival):
    with pytest.raises(UnstableError, match="diverges"):
        compile_table(packet_loss(arrival), memory=0)


def test_slow_growth_under_a_large_prior_is_not_taken_for_a_fixed_point():
    unseen = make_model(
        A=np.eye(2), C=[[1, 0]], Q=1e-6 * np.eye(2), R=1, initial_covariance=1e6 * np.eye(2)
    )
    with pytest.raises(UnstableError):
        compile_table(unseen, memory=0)


@pytest.mark.long_in_numpy
def test_sticky_modes_converge():
    sections = [{}, {"outputs": []}]
    model = make_model(
        **CONSTANT_VELOCITY, R=1, transition=[[0.9999, 1e-4], [1e-3, 0.999]], mode=sections
    )
    table = compile_table(model, memory=1)
    assert table.steady_mse == pytest.approx(reference.steady_mse(table), rel=1e-6)


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("options", [{"memory": 0}, {"memory": 5}, {}])
def test_a_periodic_chain_gives_the_periodic_kalman_filter(options):
    sections = [{"R": 0.1}, {"R": 10}, {"outputs": []}]
    model = make_model(**CONSTANT_VELOCITY, transition=np.roll(np.eye(3), 1, 1), mode=sections)
    table = compile_table(model, **options)
    modes, _, ys, _ = reference.simulate(model, 600, seed=0)
    x, cov, *_ = reference.kalman(model, modes, ys)
    ours = Estimator(table).run(modes, ys)
    assert table.gains <= 9
    assert {*ours.source[100:300], *ours.source[400:]} == {"table"}  # exact just after the fault
    np.testing.assert_allclose(ours.cov[-6:], cov[-6:], rtol=1e-8)
    np.testing.assert_allclose(ours.x[-6:], x[-6:], rtol=1e-7)


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("options", [{"memory": 0}, {"memory": 3}, {}])
def test_an_absorbing_chain_has_good_gains_before_and_after_the_fault(options):
    keys = CONSTANT_VELOCITY | {"initial_covariance": 1e6 * np.eye(2), "initial_mode": [1, 0]}
    model = make_model(**keys, transition=[[0.999, 0.001], [0, 1]], mode=[{"R": 0.1}, {"R": 10}])
    table = compile_table(model, **options)
    modes = ["1"] * 300 + ["2"] * 300
    _, _, ys, _ = reference.simulate(model, 600, 0, modes)
    _, cov, *_ = reference.kalman(model, modes, ys)
    ours = Estimator(table).run(modes, ys)
    assert {*ours.source[100:300], *ours.source[400:]} == {"table"}  # exact just after the fault
    np.testing.assert_allclose(ours.cov[[299, 599]], cov[[299, 599]], rtol=0.01)
    failed = scipy.linalg.solve_discrete_are(model.A[1].T, model.C[1].T, model.Q[1], model.R[1])
    assert table.steady_mse == pytest.approx(np.trace(failed))


def test_unreachable_subtrees_are_not_stored_and_the_table_stays_total():
    model = random_model(
        4, transition=[[0, 1, 0], [0.5, 0, 0.5], [1, 0, 0]], initial_mode=[1, 0, 0]
    )
    table = compile_table(model, horizon=6, finite=True)
    counts = list(islice(history_counts(model, np.arange(3), model.initial_mode > 0), 6))
    assert counts == [1, 1, 1, 2, 2, 3]
    assert table.gains == 3 * sum(counts)
    estimates = Estimator(table, table_only=True).run(["3"] * 6, np.ones((6, 2)))
    assert all(flags == ("impossible",) for flags in estimates.flags)
    assert np.all(np.abs(table.K).sum(axis=(2, 3)) > 0)


@pytest.mark.long_in_numpy
def test_a_long_trie_survives_probabilities_that_underflow():
    model = random_model(5, modes=2, transition=[[0.01, 0.99], [0, 1]])
    table = compile_table(model, clusters="one", horizon=400, finite=True)
    assert table.gains == 800
    assert table.mse[-1] == pytest.approx(compile_table(model, memory=0).steady_mse)


def test_the_tries_leaves_lead_into_the_window_of_the_same_history():
    model = example("paper")
    joined, steady = compile_table(model, horizon=5, memory=2), compile_table(model, memory=2)
    assert joined.gains == 4 * (4**5 - 1) // 3 + steady.gains
    for path in np.random.default_rng(0).integers(4, size=(50, 5)):
        here = there = 0
        for j in path:
            here, there = joined.next[here, j], steady.next[there, j]
        np.testing.assert_array_equal(joined.M[here], steady.M[there])


@pytest.mark.parametrize(
    ("options", "advice"),
    [(["--horizon", 1000], "use --horizon 11"), (["--memory", 30], "use --memory 9")],
)
def test_a_table_past_the_limit_is_refused_with_options_that_fit(cli, options, advice):
    cli("compile", EXAMPLES / "paper.toml", "-o", "t", *options).refused("limit", advice)


def test_singular_noise_is_fine_while_the_innovation_is_not():
    keys = CONSTANT_VELOCITY | {"Q": [[0.25, 0.5], [0.5, 1]]}
    assert compile_table(make_model(**keys, R=0)).steady_mse > 0
    twins = make_model(**keys | {"C": [[1, 0], [1, 0]]}, R=np.zeros((2, 2)))
    with pytest.raises(InputError, match="singular"):
        compile_table(twins)


@pytest.mark.parametrize(
    ("clusters", "words"),
    [("1,2|2,3,4", ["'2'", "overlap"]), ("1,2|3", ["'4'", "missing"]), ("1,2|3,5", ["'5'"])],
)
def test_bad_clusters(cli, clusters, words):
    cli("compile", EXAMPLES / "paper.toml", "-o", "t", "--clusters", clusters).refused(*words)
