"""The estimator with several sensors, with a report's own sd, and with time stamps."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from jumpfilter.gains_store import InputError, compile_table, make_model
from jumpfilter.node import Estimator
from jumpfilter.node.estimator import backend
from jumpfilter.node.estimator.reference import stepper
from support import rover, sensed, sensor_model

MODEL = sensor_model(0)
TABLE = compile_table(MODEL, memory=1)


def test_exact_steps_are_the_kalman_filter():
    modes, _, ys, us = sensed(MODEL, 200, 0)
    x, P, _, nis, innovation, likelihood = reference.kalman(MODEL, modes, ys, us)
    ours = Estimator(MODEL).run(modes, ys, us)
    for found, expected in zip(
        (ours.x, ours.cov, ours.nis, ours.innovation, ours.log_likelihood),
        (x, P, nis, innovation, likelihood),
        strict=True,
    ):
        np.testing.assert_allclose(found, expected, atol=1e-10)
    assert set(ours.flags) == {()}


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("offsets", [(0, 0, 0), (0, 1, 0), (0, 3, 1)])
def test_the_table_finds_its_place_from_what_arrives(offsets):
    modes, _, ys, us = sensed(MODEL, 1000, 1, offsets)
    ours, best = (Estimator(source).run(modes, ys, us) for source in (TABLE, MODEL))
    assert np.mean(ours.source == "table") > 0.9
    assert np.abs((ours.x - best.x) / best.sd).max() < 0.7
    assert 0.8 < (ours.sd / best.sd).min() <= (ours.sd / best.sd).max() < 1.25


def test_off_the_schedule_the_step_is_exact():
    modes, _, ys, us = sensed(MODEL, 200, 1)
    ys[101, 3] = 0.5
    sources = Estimator(TABLE).run(modes, ys, us).source
    assert (sources[100], sources[101], sources[-1]) == ("table", "online", "table")


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("stuck", [0, 1], ids=["wheel", "gps"])
def test_a_stuck_sensor_is_left_out_and_is_used_again_when_it_heals(stuck):
    model = rover()
    _, _, ys, _ = sensed(model, 4000, 0)
    broken, without = ys.copy(), ys.copy()
    broken[1000:3000, stuck] = 0 * ys[1000:3000, stuck] - 500
    without[1000:3000, stuck] = np.nan
    ours = Estimator(model, gate=5).run(None, broken)
    np.testing.assert_allclose(ours.x, reference.kalman(model, ["1"] * 4000, without)[0], atol=1e-8)
    name = model.sensors[stuck].name
    assert set(ours.rejected[1000:3000]) - {()} == {(name,)}
    assert set(ours.rejected[3000:]) == {()}


def lasting_step(model, **options):
    """The gps says that the position is 100 m further on, from step 200."""
    _, _, ys, _ = sensed(model, 1500, 0)
    ys[200:, 1] += 100
    return ys, Estimator(model, gate=5, **options)


@pytest.mark.long_in_numpy
def test_a_sensors_own_patience_overrides_the_rule_for_coming_back():
    ys, estimator = lasting_step(rover(gps={"patience": 0}))
    assert not any("reacquired" in flags for flags in estimator.run(None, ys).flags)
    ys, estimator = lasting_step(rover(gps={"patience": 3}))
    flags = estimator.run(None, ys).flags
    assert [flags[k][0] for k in range(200, 250, 10)] == ["rejected"] * 3 + [
        "reacquired",
        "doubtful",
    ]


def test_the_estimators_patience_holds_once_the_others_are_silent():
    ys, estimator = lasting_step(rover(Q=np.diag([0, 1e-6])), patience=3)
    ys[200:, 0] = np.nan
    assert sum("reacquired" in flags for flags in estimator.run(None, ys).flags) == 1


def test_each_sensor_has_its_own_gate():
    estimate = Estimator(rover(gps={"gate": "99%"})).step(None, [50, 6])
    assert (estimate.rejected, estimate.flags) == (("gps",), ("rejected", "doubtful"))
    assert Estimator(rover(gps={"gate": 99}), gate=2).step(None, [50, 6]).rejected == ("wheel",)


@pytest.mark.parametrize("source", [MODEL, TABLE], ids=["model", "table"])
def test_a_reports_own_sd_replaces_its_noise(source):
    y, sd = [0.3, -1, 2, 0.5], {"y1": 3, "y3": 0.1}
    R = np.broadcast_to(np.diag([9, 0.2, 0.01, 0.1]), MODEL.R.shape)
    x, P, *_ = reference.kalman(replace(MODEL, R=R), ["1"], [y])
    estimate = Estimator(source).step("1", y, sd=sd)
    np.testing.assert_allclose(estimate.x, x[0])
    np.testing.assert_allclose(estimate.cov, P[0])
    assert estimate.source == "online"


@pytest.mark.skipif(backend.KERNEL != "c", reason="the numpy path is running")
@given(
    seed=st.integers(0, 10**6),
    gate=st.sampled_from([None, 3.0, "99%"]),
    own=st.sampled_from([{}, {"gate": 2.5}, {"patience": 2}]),
    use=st.sampled_from([{}, {}, {"table_only": True}, {"online": True}, None]),
)
def test_c_and_numpy_agree(seed, gate, own, use):
    model, random = sensor_model(seed, pair=own), np.random.default_rng(seed)
    source, use = model if use is None else compile_table(model, memory=0), use or {}
    modes, _, ys, us = sensed(model, 120, seed)
    ys[random.random(ys.shape) < 0.02] = np.nan
    ys[::23, 1] += 20
    ys[40:60, 0] += 9
    ys[80:100] += 30
    sd = np.where(random.random(ys.shape) < 0.03, 0.7, np.nan)
    options = {"t": 0.1 * (np.arange(120) + 5000 * (np.arange(120) > 110))}
    options |= {} if use.get("table_only") else {"sd": sd}
    c = Estimator(source, gate, patience=3, **use).run(modes, ys, us, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backend, "Stepper", stepper.Stepper)
        plain = Estimator(source, gate, patience=3, **use).run(modes, ys, us, **options)
    assert (c.flags, c.rejected, list(c.source)) == (
        plain.flags,
        plain.rejected,
        list(plain.source),
    )
    for field in ("x", "x_next", "cov", "nis", "innovation", "log_likelihood"):
        np.testing.assert_allclose(getattr(c, field), getattr(plain, field), rtol=1e-9, atol=1e-9)


@pytest.mark.long_in_numpy
def test_uneven_samples_on_a_fine_grid_match_exact_intervals():
    random = np.random.default_rng(0)
    t = 1.7e9 + np.cumsum(random.integers(20, 2500, 200)) / 1000
    ys = random.normal(size=200).cumsum()
    keys = {"A": [[0, 1], [0, 0]], "C": [[1, 0]], "Q": np.diag([0, 1.0]), "R": 0.25}
    model = make_model(continuous=True, dt=0.001, initial_covariance=np.eye(2), **keys)
    expected, stepped = reference.uneven_kalman(t, ys, 1.0, 0.25), Estimator(model)
    np.testing.assert_allclose(Estimator(model).run(None, ys, t=t).x, expected, atol=1e-6)
    found = [stepped.step(None, y, t=stamp).x for stamp, y in zip(t, ys, strict=True)]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(("t", "words"), [(1.01, "make dt finer"), (0.5, "goes back")])
def test_a_stamp_that_does_not_move_on_is_refused_and_changes_nothing(t, words):
    estimator, other = Estimator(rover()), Estimator(rover())
    for each in (estimator, other):
        each.step(None, [5, 0], t=1)
    with pytest.raises(InputError, match=words):
        estimator.step(None, [5, 0], t=t)
    assert list(estimator.step(None, [5, 1], t=2).x) == list(other.step(None, [5, 1], t=2).x)
