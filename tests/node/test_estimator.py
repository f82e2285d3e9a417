"""The estimator: on the table, off it, and against results that other programs computed."""

import numpy as np
import pytest
import reference
import scipy.io
from jumpfilter.gains_store import InputError, compile_table, make_model
from jumpfilter.node import Estimator
from support import (
    CONSTANT_VELOCITY,
    case,
    columns,
    example,
    long,
    macro_series,
    macro_with_gaps,
    packet_loss,
    public_data,
    random_model,
    read_csv,
)

FIELDS = ("x", "cov", "x_next", "nis", "innovation", "log_likelihood", "sd")


@pytest.fixture(scope="module")
def burst():
    return compile_table(example("burst"), memory=4)


def settled(table, **options):
    estimator = Estimator(table, **options)
    assert estimator.run(["received"] * 100, np.zeros(100)).source[-1] == "table"
    return estimator


@pytest.mark.parametrize("from_table", [False, True])
def test_exact_steps_are_the_kalman_filter_with_inputs_offsets_and_missing_outputs(from_table):
    model = random_model(0, m=3, q=2, partial=True, shifts=True)
    modes, _, ys, us = reference.simulate(model, 200, seed=1)
    ys[np.random.default_rng(0).random(ys.shape) < 0.2] = np.nan
    source = compile_table(model, memory=1) if from_table else model
    ours = Estimator(source, online=from_table).run(modes, ys, us)
    assert set(ours.source) == {"online"}
    for field, wanted in zip(FIELDS, reference.kalman(model, modes, ys, us), strict=False):
        np.testing.assert_allclose(getattr(ours, field), wanted, atol=1e-10)


@pytest.mark.parametrize("table_only", [False, True])
def test_a_full_trie_is_the_kalman_filter_in_every_field(table_only):
    model = random_model(0, m=3, q=2, partial=True, shifts=True)
    modes, _, ys, us = reference.simulate(model, 5, seed=4, modes=["1", "3", "2", "1", "1"])
    table = compile_table(model, horizon=5, finite=True)
    ours = Estimator(table, table_only=table_only).run(modes, ys, us)
    assert set(ours.source) == {"table"}
    for field, wanted in zip(FIELDS, reference.kalman(model, modes, ys, us), strict=False):
        np.testing.assert_allclose(getattr(ours, field), wanted, atol=1e-10)


def test_feedthrough_acts_on_the_steps_own_input_or_else_the_latest():
    keys = {"A": 1, "B": 0.5, "C": 1, "D": 10, "Q": 0, "R": 1, "initial_covariance": 0}
    estimator = Estimator(make_model(**keys))
    assert estimator.step("1", 0, u=1).innovation == [-10]
    assert estimator.step("1", 0).innovation == [-10.5]
    assert estimator.step("1", 0, u_prev=2).innovation == [-21.5]
    assert estimator.step("1", 0, u_prev=4, u=0).innovation == [-3.5]


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("options", [{}, {"table_only": True}, {"online": True}])
def test_run_in_pieces_equals_step_bit_for_bit(options):
    model = random_model(1, q=1, partial=True, shifts=True)
    table = compile_table(model, horizon=2, memory=2)
    modes, _, ys, us = reference.simulate(model, 300, seed=2)
    ys[::17, 0], ys[::41] = np.nan, 50
    stepper, runner = Estimator(table, 4, **options), Estimator(table, 4, **options)
    steps = [stepper.step(modes[k], ys[k].tolist(), u=us[k]) for k in range(300)]
    runs = [runner.run(modes[at], ys[at], us[at]) for at in (slice(0, 120), slice(120, 300))]
    for field in (*FIELDS, "source"):
        joined = np.concatenate([getattr(run, field) for run in runs])
        np.testing.assert_array_equal(joined, [getattr(step, field) for step in steps])
    assert runs[0].flags + runs[1].flags == [step.flags for step in steps]
    assert {"missing", "rejected"} <= {flag for step in steps for flag in step.flags}


def test_without_a_trie_it_starts_as_the_kalman_filter_and_then_joins(burst):
    modes, _, ys, _ = reference.simulate(burst.model, 200, seed=0)
    ours = Estimator(burst).run(modes, ys)
    joined = list(ours.source).index("table")
    assert 0 < joined < 60
    assert set(ours.source[joined : modes.index("lost", joined)]) == {"table"}
    np.testing.assert_allclose(
        ours.x[:joined], reference.kalman(burst.model, modes, ys)[0][:joined]
    )


@pytest.mark.parametrize(
    ("y", "flag"), [(None, "missing"), (np.inf, "missing"), (1e308, "missing"), (99, "rejected")]
)
def test_a_bad_output_leaves_the_table_predicts_and_comes_back(burst, y, flag):
    estimator = settled(burst, gate=5)
    before = estimator.step("received", [0.5])
    bad = estimator.step("received", [y])
    assert (bad.source, bad.flags) == ("online", (flag,))
    np.testing.assert_array_equal(bad.x, before.x_next)
    assert bad.sd[0] > before.sd[0]
    assert estimator.run(["received"] * 30, np.zeros(30)).source[-1] == "table"


def test_the_gate_is_a_distance_and_cannot_lock_the_filter_out(burst):
    distance = np.sqrt(settled(burst).step("received", [1.0]).nis)
    assert settled(burst, gate=distance * 1.01).step("received", [1.0]).flags == ()
    assert settled(burst, gate=distance * 0.99).step("received", [1.0]).flags == ("rejected",)
    moved = settled(burst, gate=5).run(["received"] * 200, np.full(200, 30.0))
    assert moved.x[-1, 0] == pytest.approx(30, abs=0.01)


def test_a_slow_filters_covariance_grows_through_missing_data():
    model = make_model(A=1, C=1, Q=1e-4, R=1, initial_covariance=0.01)
    ys = np.concatenate([np.zeros(50), np.full(500, np.nan)])
    ours = Estimator(compile_table(model)).run(["1"] * 550, ys)
    assert ours.cov[-1, 0, 0] == pytest.approx(
        reference.kalman(model, ["1"] * 550, ys[:, None])[1][-1, 0, 0], rel=0.01
    )


def test_table_only_predicts_over_missing_data(burst):
    estimator = settled(burst, table_only=True)
    before, missing = estimator.step("received", [0.5]), estimator.step("received", [None])
    assert (missing.source, missing.flags) == ("table", ("missing",))
    np.testing.assert_allclose(missing.x_next, burst.model.A[0] @ before.x_next)


def test_past_a_finite_trie_it_is_the_kalman_filter_or_an_error():
    table = compile_table(example("paper"), horizon=3, finite=True)
    modes, _, ys, _ = reference.simulate(table.model, 10, seed=0)
    ours = Estimator(table).run(modes, ys)
    assert list(ours.source) == ["table"] * 3 + ["online"] * 7
    np.testing.assert_allclose(ours.x, reference.kalman(table.model, modes, ys)[0])
    with pytest.raises(InputError, match="ends after 3 steps"):
        Estimator(table, table_only=True).run(modes, ys)


def test_the_hand_over_is_direct_only_once_the_prior_is_forgotten():
    long = compile_table(case("wide_prior"), horizon=60, memory=0)
    assert set(Estimator(long).run(["1"] * 200, np.zeros(200)).source) == {"table"}
    short = compile_table(example("uwb"), horizon=2, memory=2)
    ours = Estimator(short).run(["received"] * 4, np.zeros(4))
    assert list(ours.source) == ["table", "table", "online", "online"]
    np.testing.assert_allclose(
        ours.cov, reference.kalman(short.model, ["received"] * 4, np.zeros((4, 1)))[1]
    )


def test_an_impossible_jump_is_flagged_and_served_exactly():
    model = make_model(
        **CONSTANT_VELOCITY, transition=[[0, 1], [1, 0]], mode=[{"R": 0.01}, {"outputs": []}]
    )
    modes = ["1", "2"] * 100 + ["2"] * 5 + ["1", "2"] * 20
    _, _, ys, _ = reference.simulate(model, len(modes), 0, modes)
    ours = Estimator(compile_table(model, memory=2)).run(modes, ys)
    assert [k for k, flags in enumerate(ours.flags) if flags] == [200, 201, 202, 203, 204]
    assert (ours.flags[200], ours.source[-1]) == (("impossible",), "table")
    np.testing.assert_allclose(ours.cov[200:206], reference.kalman(model, modes, ys)[1][200:206])


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("options", [long({"max_gains": 32}), {"memory": 0}, {"memory": 4}])
def test_an_outage_100_times_longer_than_expected(options):
    model = example("burst")
    modes = ["received"] * 200 + ["lost"] * 600 + ["received"] * 100
    _, xs, ys, _ = reference.simulate(model, len(modes), 3, modes)
    ours = Estimator(compile_table(model, **options), gate=5).run(modes, ys)
    kalman_sd = np.sqrt(reference.kalman(model, modes, ys)[1].diagonal(axis1=1, axis2=2))
    np.testing.assert_allclose(ours.sd[240:805], kalman_sd[240:805], rtol=0.3)
    assert ours.flags[799] == ("outage",)
    assert not any(ours.flags[800:])
    # Without memory, the table's one covariance is an average over outages that are long past.
    assert ours.source[-1] == ("online" if options == {"memory": 0} else "table")
    assert abs(ours.x[800, 0] - xs[800, 0]) < 2


def test_a_long_stay_in_a_good_mode_is_no_outage(burst):
    assert set(settled(burst).run(["received"] * 5000, np.zeros(5000)).source) == {"table"}


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("table_only", [False, True])
def test_an_unstable_plant_never_overflows_the_estimate(table_only):
    estimator = Estimator(compile_table(packet_loss(0.8), memory=2), table_only=table_only)
    ours = estimator.run(["received"] + ["lost"] * 4000 + ["received"] * 3, [1.0] + [7.0] * 4003)
    assert np.isfinite(ours.x).all()
    assert np.isfinite(ours.sd).all()
    assert any("diffuse" in flags for flags in ours.flags)
    assert table_only or ours.x[4001, 0] == pytest.approx(7, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"table_only": True}, {"online": True}])
def test_an_angle_that_wraps_is_a_small_step(options):
    keys = {"A": 1, "C": 1, "Q": 1e-4, "R": 1e-4, "initial_state": 3.14, "initial_covariance": 1e-4}
    estimator = Estimator(compile_table(make_model(**keys, angles=["y1"])), gate=5, **options)
    ours = estimator.run(["1"] * 40, [3.14, -3.14] * 20)
    assert not any(ours.flags)
    np.testing.assert_allclose(ours.x, np.pi, atol=0.002)


def test_reset_forgets_everything(burst):
    estimator = settled(burst)
    estimator.reset()
    np.testing.assert_array_equal(
        estimator.step("received", [1]).x, Estimator(burst).step("received", [1]).x
    )
    estimator.reset([5, 1], np.diag([0.25, 1]))
    assert estimator.step("received", [7]).x == pytest.approx([6, 1])


def test_estimates_are_the_callers_own(burst):
    estimator, twin = settled(burst), settled(burst)
    for y in (1.0, None, 2.0):
        estimate, expected = estimator.step("received", [y]), twin.step("received", [y])
        np.testing.assert_array_equal(estimate.x, expected.x)
        estimate.x[:] = estimate.x_next[:] = np.nan
    kept = settled(burst).step("received", [1.0])
    copies = [np.copy(getattr(kept, field)) for field in FIELDS]
    twin.run(["received"] * 10, np.ones(10))
    for field, copy in zip(FIELDS, copies, strict=True):
        np.testing.assert_array_equal(getattr(kept, field), copy)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("recieved", [1.0]), "did you mean 'received'"),
        ((0, [1.0]), "unknown mode 0"),
        (([], [1.0]), "unknown mode"),
        (("received", [1.0, 2.0]), "shape"),
        (("lost", np.zeros(2)), "shape"),
        (("received", np.zeros((1, 1))), "shape"),
        (("received", []), "shape"),
        (("received", ["1"]), "real numbers"),
        (("received", np.array([1j])), "real numbers"),
        (("received", [[1], 2]), "real numbers"),
        (("received", [1.0], [1.0]), "u_prev must have shape"),
    ],
)
def test_a_bad_call_raises_and_changes_nothing(burst, arguments, words):
    estimator = settled(burst)
    with pytest.raises(InputError, match=words):
        estimator.step(*arguments)
    np.testing.assert_array_equal(
        estimator.step("received", [1.0]).x, settled(burst).step("received", [1.0]).x
    )


@pytest.mark.long_in_numpy
def test_oracle_matlab_robot():
    data = scipy.io.loadmat(public_data("oracles/robot.mat"))
    n, steps = len(data["A"]), data["y"].shape[1] + 1
    model = make_model(
        **{key: data[key] for key in "ACQR"},
        B=np.eye(n),
        initial_state=data["x0"].ravel(),
        initial_covariance=data["P_0"],
    )
    ys = np.vstack([np.full(2, np.nan), (data["y"] - data["d"]).T])
    us = np.vstack([data["b"].T, np.zeros(n)])[:steps]
    ours = Estimator(compile_table(model), online=True).run(["1"] * steps, ys, us)
    np.testing.assert_allclose(ours.x, data["xfilt"].T, rtol=0, atol=1e-8)
    np.testing.assert_allclose(ours.cov, np.stack(data["Vfilt"].ravel()), rtol=0, atol=1e-8)


def test_oracle_kfas_with_missing_outputs():
    model, ys = macro_with_gaps()
    expected = columns(read_csv(public_data("oracles/results_smoothing_R.csv")), "a1", "a2", "a3")
    ours = Estimator(compile_table(model), online=True).run(["1"] * len(ys), ys)
    np.testing.assert_allclose(ours.x_next, expected, rtol=0, atol=1e-8)


def test_oracle_kfas_through_a_trie():
    A = [
        [-0.1119908792, 0.8441841604, 0.0238725303],
        [0.2629347724, 0.4996718412, -0.0173023305],
        [-3.2192369082, 4.1536028244, 0.4514379215],
    ]
    Q = [
        [0.0000640649, 0.0000388496, 0.0002148769],
        [0.0000388496, 0.0000572802, 0.000001555],
        [0.0002148769, 0.000001555, 0.0017088585],
    ]
    model = make_model(
        A=A, C=np.eye(3), Q=Q, R=np.diag(np.diag(Q)), initial_covariance=1e6 * np.eye(3)
    )
    ys = np.diff(np.log(macro_series()), axis=0)
    expected = columns(read_csv(public_data("oracles/results_smoothing2_R.csv")), "a1", "a2", "a3")
    table = compile_table(model, horizon=len(ys), finite=True)
    ours = Estimator(table, table_only=True).run(["1"] * len(ys), ys)
    np.testing.assert_allclose(ours.x_next, expected, rtol=0, atol=1e-8)
