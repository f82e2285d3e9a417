"""Modes that nobody reports."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import reference
from feeding import Feed
from hypothesis import given, settings
from hypothesis import strategies as st
from jumpfilter.gains_store import InputError, compile_table, make_model
from jumpfilter.node import Estimator
from jumpfilter.node.estimator import backend
from jumpfilter.node.estimator.reference import stepper
from support import (
    case,
    columns,
    example,
    public_data,
    random_model,
    read_csv,
    sensed,
    sensor_model,
)

SPARSE = [[0.6, 0.2, 0.1, 0.1], [0.5, 0.4, 0, 0.1], [0.2, 0.2, 0.4, 0.2], [0.3, 0, 0.3, 0.4]]
GNSS = example("gnss")


def hide(modes, share, seed=0):
    return list(np.where(np.random.default_rng(seed).random(len(modes)) < share, None, modes))


@pytest.mark.long_in_numpy
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([0.3, 1]), st.booleans(), st.sampled_from([None, 4]))
def test_it_is_the_textbook_filter_on_pairs(seed, share, partial, gate):
    model = random_model(seed, 4, q=1, partial=partial, shifts=True, transition=SPARSE)
    modes, _, ys, us = reference.simulate(model, 60, seed)
    modes = hide(modes, share, seed)
    ys[::17] += 15
    x, P, chances, likelihood = reference.gpb2(model, modes, ys, us, (gate or np.inf) ** 2)
    ours = Estimator(model, gate, infer_mode=True).run(modes, ys, us)
    for found, expected in ((ours.x, x), (ours.cov, P), (ours.probabilities, chances)):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    used = ["rejected" not in flags for flags in ours.flags]
    np.testing.assert_allclose(ours.log_likelihood[used], likelihood[used], atol=1e-9)
    assert ["inferred" in flags for flags in ours.flags] == [mode is None for mode in modes]


def test_it_is_filterpys_imm_where_only_the_measurement_switches():
    kalman = pytest.importorskip("filterpy.kalman")
    drawn = random_model(0, 3, S=None)
    model = replace(drawn, A=drawn.A[[0] * 3], Q=drawn.Q[[0] * 3])
    _, _, ys, _ = reference.simulate(model, 100, 0)
    filters = [kalman.KalmanFilter(3, 2) for _ in range(3)]
    for f, C, R in zip(filters, model.C, model.R, strict=True):
        f.F = model.A[0]
        f.Q = model.Q[0]
        f.H = C
        f.R = R
        f.x = model.initial_state
        f.P = model.initial_covariance
    theirs = kalman.IMMEstimator(filters, model.initial_mode, model.transition)
    # It takes its first probabilities as those of the step before.
    ours = Estimator(
        replace(model, initial_mode=model.initial_mode @ model.transition), infer_mode=True
    )
    for y in ys:
        theirs.update(y)
        estimate = ours.step(None, y)
        np.testing.assert_allclose(estimate.x, theirs.x, atol=1e-8)
        np.testing.assert_allclose(estimate.cov, theirs.P, atol=1e-8)
        np.testing.assert_allclose(estimate.probabilities, theirs.mu, atol=1e-8)
        theirs.predict()


@pytest.mark.parametrize("model", [GNSS, sensor_model(0)], ids=["gnss", "sensors"])
def test_with_every_mode_reported_it_is_the_estimator_without_the_option(model):
    table, (modes, _, ys, us) = compile_table(model, memory=1), sensed(model, 300, 0)
    ys[::31] += 50
    ours, plain = (Estimator(table, 4, infer_mode=on).run(modes, ys, us) for on in (True, False))
    for field in ("x", "cov", "nis", "log_likelihood", "source"):
        np.testing.assert_array_equal(getattr(ours, field), getattr(plain, field))
    assert (ours.flags, plain.probabilities) == (plain.flags, None)
    assert list(np.array(model.modes)[ours.probabilities.argmax(axis=1)]) == modes


def test_reports_collapse_the_bank_and_it_returns_to_the_table():
    estimator = Estimator(compile_table(GNSS, memory=2), infer_mode=True)
    sources = estimator.run([None] * 50 + ["fix"] * 50, np.zeros(100)).source
    assert (sources[49], sources[-1]) == ("online", "table")


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize(("share", "within"), [(0.2, 0.02), (1, 0.1)])
def test_on_gnss_it_is_close_to_knowing_the_modes(share, within):
    modes, xs, ys, _ = reference.simulate(GNSS, 100_000, 0)
    best = Estimator(GNSS).run(modes, ys)
    ours = Estimator(GNSS, infer_mode=True).run(hide(modes, share), ys)
    known, inferred = (np.mean((out.x - xs)[:, 0] ** 2) for out in (best, ours))
    assert 0.99 * known < inferred < (1 + within) * known
    assert np.mean(((ours.x - xs) / ours.sd) ** 2, axis=0) == pytest.approx([1, 1], abs=0.05)


@pytest.mark.long_in_numpy
def test_wild_ranges_as_a_mode_need_no_gate():
    ys, truth = columns(read_csv(public_data("uwb/range_10hz.csv")), "range", "true_range").T
    ours = Estimator(case("uwb_outlier_mode"), infer_mode=True).run(None, ys)
    assert np.sqrt(np.mean((ours.x[:, 0] - truth) ** 2)) <= 0.185


@pytest.mark.parametrize("wild", [1e3, 1e20, 1e99])
def test_likelihoods_that_underflow(wild):
    ours = Estimator(case("uwb_outlier_mode"), infer_mode=True).run(None, [1, 1, wild, 1, None, 1])
    assert ours.probabilities[2].tolist() == [0, 1, 0]
    np.testing.assert_allclose(ours.probabilities.sum(axis=1), 1)
    assert np.isfinite(ours.sd).all()


def test_a_blind_mode_alone_explains_nothing_and_never_a_measurement():
    ours = Estimator(GNSS, infer_mode=True).run(None, [0.1, None, 0.3])
    assert ours.probabilities[:, -1].tolist() == [0, 1, 0]
    assert "missing" not in ours.flags[1]


def test_a_reported_jump_that_is_impossible_is_followed_and_flagged():
    model = make_model(
        A=1,
        C=1,
        Q=1,
        initial_covariance=1,
        initial_mode=[0.5, 0.5, 0],
        transition=np.eye(3),
        mode=[{"R": R} for R in (1, 2, 3)],
    )
    ours = Estimator(model, infer_mode=True).run([None, None, "3", None], [1, 2, 3, 4])
    assert (ours.flags[2], ours.probabilities[3].tolist()) == (("impossible",), [0, 0, 1])


def test_an_angle_is_wrapped_in_every_mode():
    model = make_model(
        A=1,
        C=1,
        Q=1e-4,
        initial_state=[3.1],
        initial_covariance=0.01,
        angles=["y1"],
        transition=np.full((2, 2), 0.5),
        mode=[{"R": 0.01}, {"R": 9}],
    )
    estimate = Estimator(model, infer_mode=True).step(None, -3.1)
    assert (estimate.x[0], estimate.probabilities[0] > 0.9) == (pytest.approx(3.14, abs=0.01), True)


def test_the_gate_runs_out_of_patience():
    ours = Estimator(GNSS, 5, patience=3, infer_mode=True).run(None, [0] * 20 + [1e4] * 20)
    assert [flags[0] for flags in ours.flags[20:25]] == ["rejected"] * 3 + [
        "reacquired",
        "inferred",
    ]
    assert ours.x[-1, 0] == pytest.approx(1e4, abs=1)


def test_a_sensor_is_rejected_only_if_no_mode_explains_it():
    R = [np.diag([0.01, r]) for r in (0.01, 100)]
    sensors = [{"name": name, "outputs": [output]} for name, output in (("a", "y1"), ("b", "y2"))]
    model = make_model(
        A=1,
        C=[[1], [1]],
        Q=1e-4,
        R=R,
        initial_covariance=0.01,
        transition=[[0.9, 0.1]] * 2,
        sensor=sensors,
    )
    ours = Estimator(model, 5, infer_mode=True).run(None, [[0, 0], [0, 20], [20, 20], [0, 999]])
    assert ours.rejected == [(), (), ("a",), ("b",)]
    assert ours.probabilities[1:3, 1] == pytest.approx([1, 1])
    assert ours.probabilities[3, 1] == pytest.approx(0.1)


def test_a_forecast_and_a_gap_are_those_of_steps_without_a_measurement():
    model = random_model(0, 3, q=1, shifts=True, dt=1.0)
    _, _, ys, us = reference.simulate(model, 20, 0)
    estimator = Estimator(model, infer_mode=True)
    estimator.run(None, ys, us)
    forecast, skipped = estimator.forecast(30), pickle.loads(pickle.dumps(estimator))
    blind = estimator.run(None, np.full((30, 2), np.nan))
    np.testing.assert_allclose(forecast.x, blind.x, atol=1e-10)
    np.testing.assert_allclose(forecast.cov, blind.cov, atol=1e-10)
    skipped.skip(None, 29)
    np.testing.assert_array_equal(skipped.step(None, None).cov, blind.cov[-1])


@pytest.mark.once
def test_a_long_gap_keeps_the_noise_of_every_mode():
    model = make_model(
        A=1,
        C=1,
        R=1,
        initial_covariance=1,
        dt=1,
        transition=[[0.9, 0.1], [0.4, 0.6]],
        mode=[{"Q": 1}, {"Q": 100}],
    )
    ours = Estimator(model, infer_mode=True).run(None, [0, None], t=[0, 1e9])
    assert ours.cov[1, 0, 0] == pytest.approx(1e9 * (0.8 + 20), rel=1e-6)


@pytest.mark.skipif(backend.KERNEL != "c", reason="the numpy path is running")
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.sampled_from([None, 3.0]))
def test_c_and_numpy_agree(seed, sensors, tabled, gate):
    model = (
        sensor_model(seed, 3, pair={"patience": 2})
        if sensors
        else random_model(seed, 4, 5, 3, 1, partial=True, shifts=True, transition=SPARSE, dt=0.1)
    )
    source = compile_table(model, memory=0) if tabled else model
    (modes, _, ys, us) = sensed(model, 60, seed)
    random = np.random.default_rng(seed)
    ys[random.random(ys.shape) < 0.03] = np.nan
    ys[::23, 1] += 20
    ys[40:50] += 30
    options = {
        "t": 0.1 * (np.arange(60) + 7 * (np.arange(60) > 30)),
        "sd": np.where(random.random(ys.shape) < 0.03, 0.7, np.nan),
    }

    def run():
        estimator = Estimator(source, gate, patience=3, infer_mode=True)
        found = estimator.run(hide(modes, 0.7), ys, us, **options)
        estimator.skip("2", 5000)
        return found, estimator.step(None, ys[0])

    c = run()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backend, "Stepper", stepper.Stepper)
        plain = run()
    for ours, theirs in zip(c, plain, strict=True):
        assert (ours.flags, ours.rejected) == (theirs.flags, theirs.rejected)
        for field in ("x", "x_next", "cov", "nis", "probabilities", "log_likelihood"):
            np.testing.assert_allclose(getattr(ours, field), getattr(theirs, field), 1e-8, 1e-9)


def test_its_limits_are_stated():
    with pytest.raises(InputError, match="limited to 16 modes, and this model has 17"):
        Estimator(random_model(0, 17), infer_mode=True)
    with pytest.raises(InputError, match="--table-only"):
        Estimator(compile_table(GNSS, memory=0), infer_mode=True, table_only=True)


def test_in_a_stream_nothing_waits_and_a_late_report_rewinds():
    modes, _, ys, _ = reference.simulate(GNSS, 40, 3)
    feed, told = Feed(GNSS, infer_mode=True), [modes[k] if k == 20 else None for k in range(40)]
    for k in range(30):
        (est,) = feed.send(k=k, y=list(ys[k]))
    assert est["flags"] == ("inferred",)
    assert est["mode"] == GNSS.modes[np.argmax(est["probabilities"])]
    feed.send("mode", k=20, mode=modes[20])
    (est,) = feed.send(k=39, y=list(ys[39]))
    ys[30:39] = np.nan
    assert est["x"] == pytest.approx(
        reference.gpb2(GNSS, told, ys, np.zeros((40, 0)), mixes_first=True)[0][-1]
    )


def test_a_mode_on_its_own_topic_is_still_waited_for():
    feed = Feed(GNSS, infer_mode=True)
    feed.send("mode", k=0, mode="fix")
    assert [len(feed.send(k=k, y=[0.1])) for k in (0, 1)] == [1, 0]
    assert feed.send("mode", k=1, mode="float")[0]["probabilities"] == [0, 1, 0, 0]


def test_without_the_option_held_modes_raise_an_alarm():
    feed = Feed(GNSS, mode_timeout=0)
    for k in range(50):
        feed.send(k=k, y=[0.1])
    assert feed.status()["alarms"] == ["mode_held"]
