"""Slow, sticky, periodic and unobservable models, and the bounds on the search."""

import signal
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import reference
import scipy.linalg
from jumpfilter.gains_store import (
    InputError,
    UnstableError,
    certify,
    compile_table,
    load_table,
    make_model,
    save_model,
)
from jumpfilter.gains_store.recursion import stein
from jumpfilter.gains_store.recursion.chain import occupancy
from jumpfilter.gains_store.recursion.histories import window
from jumpfilter.gains_store.recursion.steady import solve_steady
from jumpfilter.gains_store.recursion.structure import learnt, unobservable
from jumpfilter.gains_store.recursion.work import Work
from jumpfilter.gains_store.table.file import checksum
from jumpfilter.node import Estimator
from support import CONSTANT_VELOCITY, EXAMPLES, MODELS, case, example, lossy, transformed

pytestmark = pytest.mark.once

MIXED = np.random.default_rng(0).normal(size=(3, 3))
BIASED = {
    "A": np.array([[1, 0.1, 0], [0, 1, -0.1], [0, 0, 1]]),
    "C": np.eye(1, 3),
    "Q": np.diag([1e-5, 1e-3, 0]),
    "R": 1,
    "initial_covariance": np.eye(3),
}


@pytest.mark.long
@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("name", ["thermal", "parked_sticky", "clock", "two_blind_modes"])
def test_both_solvers_give_the_error_of_the_dense_equation(name, iterative, monkeypatch):
    monkeypatch.setattr(stein, "_ELEMENTS", 0 if iterative else 10**9)
    table = compile_table(case(name), memory=2)
    assert table.steady_mse == pytest.approx(reference.steady_mse(table), rel=1e-6, abs=0)


@pytest.mark.parametrize("name", ["thermal", "parked_sticky", "ins15", "multirate_lossy"])
def test_a_slow_fixed_point_takes_few_rounds_and_is_counted_aloud(name):
    model, told, work = case(name), [], Work()
    shape = window(model, np.arange(len(model.modes)), 1)
    solve_steady(model, shape, lambda task, _: told.append(task), work=work)
    assert len(set(told)) == len(told) < 20
    assert work.done < 1e6


def test_a_large_slow_model_is_scipys_riccati_solution():
    eye = np.eye(30)
    A = scipy.linalg.expm(1e-3 * (np.eye(30, k=1) + np.eye(30, k=-1) - 2 * eye))
    model = make_model(A=A, C=eye[[3]], Q=1e-6 * eye, R=0.01, initial_covariance=25 * eye)
    Z = scipy.linalg.solve_discrete_are(A.T, eye[:, [3]], 1e-6 * eye, 0.01)
    np.testing.assert_allclose(compile_table(model).Z[0, 0], Z, atol=1e-7 * Z.max())


@pytest.mark.long
def test_a_schedule_gets_the_periodic_kalman_filter_at_one_gain_a_mode():
    table = compile_table(model := case("multirate"))
    *_, last = zip(*[reference.kalman_along_paths(model, 1, 12_000, 0)] * 20, strict=True)
    assert table.gains == 20
    assert table.steady_mse == pytest.approx(np.mean([v.sum() for _, v in last]), rel=1e-6)


@pytest.mark.long
def test_a_schedule_with_losses_is_remembered_by_its_losses():
    model = case("multirate_lossy")
    assert compile_table(model).steady_mse < 0.997 * compile_table(model, memory=2).steady_mse


def test_the_rarest_entries_of_a_counter_have_their_exact_probability():
    counter = np.array([[0, min(s + 1, 199)] for s in range(200)], dtype=np.int32)
    p = occupancy(lossy(1e-9, 0.8, **CONSTANT_VELOCITY, R=1), counter)
    expected = 1e-9 * 0.8 / (0.8 + 1e-9) * 0.2 ** np.arange(199)
    np.testing.assert_allclose(p[:199, 1], expected, rtol=1e-6)


@pytest.mark.long
def test_effort_bounds_the_search_and_more_goes_further(cli):
    model = example("gnss")
    least, again, more = (compile_table(model, effort=e) for e in (0.02, 0.02, 0.1))
    assert checksum(least) == checksum(again)
    assert more.steady_mse < least.steady_mse
    outcome = cli("compile", EXAMPLES / "gnss.toml", "-o", "t", "--effort", 0.02)
    assert "More --effort" in outcome.out
    for wrong in (0, "nan", 1e9):
        cli("compile", EXAMPLES / "gnss.toml", "-o", "u", "--effort", wrong).refused("--effort")


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"within": 1e-4}])
def test_an_interrupt_carries_the_best_table_so_far(options):
    def interrupt(task, share):
        if task == "Fitting 16 gains":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        compile_table(example("burst"), progress=interrupt, **options)
    table = caught.value.table
    assert table.gains == 14
    assert table.steady_mse == pytest.approx(reference.steady_mse(table), rel=1e-9)
    assert "interrupted" in certify(table).notes[0]


def test_an_interrupted_command_writes_the_best_table_so_far(cli, monkeypatch):
    def interrupt(task, share):
        if task == "Fitting 8 gains":
            raise KeyboardInterrupt

    monkeypatch.setattr("jumpfilter.cli.commands.compile.progress", lambda: nullcontext(interrupt))
    outcome = cli("compile", EXAMPLES / "burst.toml", "-o", "t")
    assert outcome.status == 130
    assert "best table so far" in outcome.err
    assert load_table("t").options["interrupted"]


@pytest.mark.long
def test_ctrl_c_writes_the_best_table_so_far_and_says_so(rig):
    words = ("compile", EXAMPLES / "gnss.toml", "-o", "t", "--max-gains", 8192, "--effort", 10)
    process = rig.start(*words)
    assert "Fitting" in process.stderr.readline()
    process.send_signal(signal.SIGINT)
    assert "best table so far" in process.communicate()[1]
    assert process.returncode == 130
    assert load_table(rig.folder / "t").steady_mse < 1.7


def test_an_unobservable_state_is_named_and_the_file_runs_on_exact_steps(cli):
    outcome = cli("compile", MODELS / "odometry.toml", "-o", "t")
    assert outcome.status == 0
    assert "error in 'pos', and" in outcome.out
    assert cli("inspect", "t", "--json").json["unobservable"] == ["pos"]
    modes, _, ys, _ = reference.simulate(model := case("odometry"), 300, 0)
    x, cov, *_ = reference.kalman(model, modes, ys)
    ours = Estimator(load_table("t")).run(modes, ys)
    np.testing.assert_allclose(ours.x, x, atol=1e-9)
    np.testing.assert_allclose(ours.cov, cov, atol=1e-9)


@pytest.mark.parametrize(
    "option", [("--memory", 0), ("--max-gains", 64), ("--within", "1%"), ("--horizon", 3)]
)
def test_a_particular_table_that_cannot_exist_is_refused(cli, option):
    outcome = cli("compile", MODELS / "odometry.toml", "-o", "t", *option)
    outcome.refused("'pos'", "can run without a table")
    assert not Path("t").exists()


def test_loss_that_no_filter_survives_is_refused(cli):
    save_model(lossy(0.7, 0.3, A=1.25, C=1, Q=1, R=1, initial_covariance=1), "m.toml")
    cli("compile", "m.toml", "-o", "t").refused("no filter can be stable", "without a table")


def test_a_default_compile_that_finds_nothing_still_gives_a_file_that_runs():
    table = compile_table(case("ins15"), effort=0.01)
    assert table.steady_mse is None
    assert "No stable table was found" in certify(table).notes[0]
    with pytest.raises(UnstableError, match="more --effort"):
        compile_table(case("ins15"), max_gains=8, effort=0.01)


@pytest.mark.parametrize("T", [np.eye(3), np.diag([1e9, 1, 1e-9]), MIXED])
def test_constants_and_hidden_states_are_found_in_any_coordinates(T):
    mixed = T is MIXED
    biased = lossy(0.05, 0.2, **transformed(T, **BIASED))
    assert (unobservable(biased), learnt(biased).constants) == (
        (),
        biased.states[2 * (not mixed) :],
    )
    blind = lossy(0.05, 0.2, **transformed(T, **BIASED | {"C": np.eye(1, 3, 1)}))
    assert unobservable(blind) == blind.states[: 3 if mixed else 1]
    # Once the bias is known, the rest is the filter without it.
    plain = lossy(0.05, 0.2, **CONSTANT_VELOCITY | {"Q": BIASED["Q"][:2, :2]}, R=1)
    expected = np.pad(compile_table(plain, memory=1).Z, [(0, 0), (0, 0), (0, 1), (0, 1)])
    Z, back = compile_table(biased, memory=1).Z, np.linalg.inv(T)
    np.testing.assert_allclose(back @ Z @ back.T, expected, rtol=1e-8, atol=1e-12)


def test_what_decays_or_is_unstable_is_neither_hidden_nor_constant():
    eye = np.eye(2)
    fading = make_model(A=np.diag([1, 0.9999]), C=[[1, 0]], Q=eye, R=1, initial_covariance=eye)
    assert compile_table(fading).Z[0, 0, 1, 1] == pytest.approx(1 / (1 - 0.9999**2))
    rising = make_model(A=2, C=1, Q=0, R=1, initial_covariance=1)
    assert compile_table(rising).steady_mse == pytest.approx(3)


@pytest.mark.long
def test_within_is_refused_where_the_limit_cannot_be_estimated(monkeypatch):
    monkeypatch.setattr("jumpfilter.gains_store.recursion.kalman_limit.TRUSTED", 1e-12)
    with pytest.raises(InputError, match="cannot be estimated well enough"):
        compile_table(example("uwb"), clusters="one", within=0.5)
