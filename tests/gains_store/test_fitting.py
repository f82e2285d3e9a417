"""Fitted tables, their certificates, and the ranking of clusterings."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import reference
import scipy.linalg
from jumpfilter.gains_store import UnstableError, certify, compile_table, make_model, save_table
from jumpfilter.gains_store.model.keys import model_keys
from jumpfilter.gains_store.recursion.impossibility import why_no_filter_is_stable
from jumpfilter.gains_store.search.clusterings import Question, rank_clusterings
from jumpfilter.node import Estimator
from support import (
    CONSTANT_VELOCITY,
    EXAMPLES,
    LOOPBACK,
    example,
    long,
    packet_loss,
    random_model,
    share_on_table,
)

pytestmark = pytest.mark.once

# The Kalman limit and its own uncertainty, computed apart from the product.
LIMITS = {"paper_scaled": (5447.0, 0.1), "burst": (0.98331, 5e-5), "gnss": (1.542, 0.001)}
SCALED = EXAMPLES / "paper_scaled.toml"


@cache
def fitted(name, gains):
    return compile_table(example(name), max_gains=gains)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "gains", "gap"),
    [
        ("paper_scaled", 64, 0.01),
        ("burst", 64, 0.005),
        ("gnss", 128, 0.01),
        ("gnss", 1024, 0.01),
    ],
)
def test_a_small_table_comes_close_to_the_kalman_limit(name, gains, gap):
    table, (limit, doubt) = fitted(name, gains), LIMITS[name]
    assert table.gains <= gains
    assert name == "paper_scaled" or gains == 128 or share_on_table(table) > 0.9
    assert table.steady_mse <= limit * (1 + gap)
    certificate = certify(table)
    error = np.hypot(certificate.kalman_limit_error, doubt)
    assert abs(certificate.kalman_limit - limit) < 4 * error < 0.005 * limit
    assert sum(certificate.mse_by_state.values()) == pytest.approx(table.steady_mse)


@pytest.mark.long
@pytest.mark.parametrize("name", ["paper_scaled", "burst"])
def test_the_mse_and_the_radius_are_those_of_the_dense_operator(name):
    table = fitted(name, 64)
    assert table.steady_mse == pytest.approx(reference.steady_mse(table), rel=1e-9)
    radius = np.abs(np.linalg.eigvals(reference.second_moment_operator(table)[1])).max()
    assert certify(table).spectral_radius == pytest.approx(radius, rel=1e-6)


@pytest.mark.parametrize("seed", [0, long(1), long(2)])
def test_more_budget_is_never_worse_and_never_loses_to_a_window(seed):
    model = random_model(seed, n=2, partial=True, radius=1.2)
    tables = {gains: compile_table(model, max_gains=gains) for gains in (3, 9, 14, 27, 40, 81)}
    errors = [table.steady_mse for table in tables.values()]
    assert errors == sorted(errors, reverse=True)
    assert all(table.gains <= gains for gains, table in tables.items())
    for memory in range(4):
        window = compile_table(model, memory=memory)
        assert tables[window.gains].steady_mse <= window.steady_mse * (1 + 1e-12)


def test_clusters_restrict_what_a_fitted_machine_remembers():
    table = compile_table(example("paper_scaled"), clusters="1,3|2,4", horizon=2, max_gains=76)
    np.testing.assert_array_equal(table.next[:, [0, 1]], table.next[:, [2, 3]])
    assert table.gains <= 76
    assert 7000 < table.steady_mse <= 7414.588


@pytest.mark.long
def test_a_budget_in_bytes_and_a_budget_in_error(cli):
    assert (
        4500
        < cli("compile", SCALED, "-o", "t", "--max-size", "5KB", "--json").json["bytes"]
        <= 5000
    )
    report = cli("compile", SCALED, "-o", "t", "--within", "1%", "--json").json
    assert report["gains"] <= 64
    assert report["steady_mse"] <= 1.01 * LIMITS["paper_scaled"][0]
    cli("compile", SCALED, "-o", "t", "--within", "1").refused("percentage")
    cli("compile", SCALED, "-o", "t", "--max-size", "lots").refused("such as 64KB")


@pytest.mark.long
def test_weights_steer_the_fit_toward_the_state_that_matters(cli):
    outputs = [{"outputs": names} for names in (["y1", "y2"], ["y1"], ["y2"])]
    eye = np.eye(2)
    model = make_model(
        A=eye,
        C=eye,
        Q=eye,
        R=9 * eye,
        initial_covariance=eye,
        transition=np.full((3, 3), 1 / 3),
        mode=outputs,
    )
    first, second = (
        certify(compile_table(model, max_gains=12, weights={state: 1000})) for state in model.states
    )
    assert first.mse_by_state["x1"] < second.mse_by_state["x1"]
    assert second.mse_by_state["x2"] < first.mse_by_state["x2"]
    assert first.weighted["steady_mse"] == pytest.approx(
        np.dot([1000, 1], list(first.mse_by_state.values()))
    )
    cli("compile", SCALED, "-o", "t", "--weights", "x3=2").refused("unknown state")


@pytest.mark.long
@pytest.mark.parametrize(
    ("option", "words"),
    [
        (("--max-gains", 3), "each of the 4 modes"),
        (("--max-gains", 4), "no stable table"),
        (("--max-size", 100), "too small"),
    ],
)
def test_too_small_a_budget_says_what_would_work(cli, option, words):
    refusal = cli("compile", SCALED, "-o", "t", *option)
    refusal.refused(words, "does exist")
    assert not Path("t").exists()
    assert cli("compile", SCALED, "-o", "t", *refusal.err.split()[-4:-2]).status == 0


def test_where_no_filter_can_be_stable_it_says_so():
    dead = make_model(
        **CONSTANT_VELOCITY, R=1, transition=[[0.9, 0.1], [0, 1]], mode=[{}, {"outputs": []}]
    )
    turning = make_model(**model_keys(dead) | {"A": [[0.6, -2.4], [0.8 / 3, 0.6]]})
    for model in (packet_loss(0.35), dead, turning):
        with pytest.raises(
            UnstableError, match=r"no filter can be stable.*can run without a table"
        ):
            compile_table(model)
    for model in (packet_loss(0.37), example("paper_scaled"), example("gnss")):
        assert why_no_filter_is_stable(model) is None


@pytest.mark.long
def test_a_constant_bias_is_marginal_and_is_explained(cli):
    eye = np.eye(2)
    model = make_model(
        A=np.diag([0.5, 1]), C=[[1, 1]], Q=np.diag([1, 0]), R=1, initial_covariance=eye
    )
    table = compile_table(model)
    save_table(table, "t")
    assert "no process noise on 'x2'" in cli("inspect", "t").out
    assert certify(table).stability == "marginal"
    assert table.steady_mse == pytest.approx(scipy.linalg.solve_discrete_are(0.5, 1, 1, 1).item())
    assert Estimator(table).run(["1"] * 500, np.full(500, 3.0)).x[-1, 1] == pytest.approx(
        3, abs=0.05
    )


@pytest.mark.long
def test_the_best_two_clusters_beat_the_papers_pick(cli):
    report = cli("clusters", SCALED, "--horizon", 10, "--json", "--plot", "figure.png").json
    assert (report["search"], len(report["clusterings"])) == ("exhaustive", 15)
    assert [row["clusters"] for row in report["clusterings"] if row["count"] == 2][:2] == [
        "1,3|2,4",
        "1,2,3|4",
    ]
    assert [row["gains"] for row in report["clusterings"] if row["pareto"]] == [
        1398100,
        118096,
        4092,
        40,
    ]
    assert Path("figure.png").read_bytes().startswith(b"\x89PNG")
    auto = cli(
        "compile", SCALED, "-o", "t", "--clusters", "auto", "--horizon", 10, "--finite", "--json"
    ).json
    assert auto["options"]["clusters"] == [["1", "3"], ["2", "4"]]
    assert "diverges" in cli("clusters", SCALED, "--memory", 4).out


@pytest.mark.long
def test_the_guided_search_finds_what_the_exhaustive_one_does():
    question = Question(
        random_model(0, modes=7, n=2, partial=True, radius=1.5), np.ones(2), 3, None
    )
    everything, guided = (rank_clusterings(question, guided) for guided in (False, True))
    assert (len(everything.scores), everything.exhaustive, guided.exhaustive) == (877, True, False)
    assert len(guided.scores) < 400
    for ours, best in zip(guided.front(), everything.front(), strict=True):
        assert ours.cost <= 1.01 * best.cost


@pytest.mark.long
def test_a_ranking_is_the_same_in_other_processes_and_on_a_cluster(cli):
    distributed = pytest.importorskip("distributed")
    words = ("clusters", SCALED, "--horizon", 3, "--json")
    alone = cli(*words).json
    assert cli(*words, "--jobs", 2).json == alone
    with distributed.LocalCluster(n_workers=1, processes=False, **LOOPBACK) as cluster:
        assert cli(*words, "--scheduler", cluster.scheduler_address).json == alone
        assert cluster.scheduler.n_tasks >= 15


@pytest.mark.long
def test_results_do_not_depend_on_the_workers(cli):
    distributed = pytest.importorskip("distributed")

    def results(*workers):
        commands = [
            ("compile", SCALED, "-o", "t", "--max-gains", 24),
            ("clusters", SCALED),
            ("verify", "t", "--steps", 20_000),
        ]
        return [cli(*words, "--json", *workers).json for words in commands]

    alone = results()
    assert results("--jobs", 2) == alone
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster:
        assert results("--scheduler", cluster.scheduler_address) == alone
        assert cluster.scheduler.n_tasks >= 15 + 16


@pytest.mark.long
def test_the_plot_of_error_against_size(cli):
    assert (
        cli("compile", EXAMPLES / "uwb.toml", "-o", "t", "--max-gains", 4, "--plot", "p.svg").status
        == 0
    )
    assert "Kalman limit" in Path("p.svg").read_text()
    cli("compile", SCALED, "-o", "u", "--plot", "p.bmp").refused(".png")
