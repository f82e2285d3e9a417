"""Equations that bend across the state's spread, which a tangent alone would not allow for."""

import numpy as np
import pytest
from jumpfilter.gains_store import make_model
from jumpfilter.node import Estimator
from jumpfilter.node.estimator import backend
from jumpfilter.node.estimator.reference import stepper

ANCHORS = np.array([[30, 0], [-15, 26], [-15, -26]])
NOISE = 0.02


def tag(**changes):
    """At rest. Each anchor is a sensor."""
    ranges = {f"r{i}": f"hypot(x - {x}, y - {y})" for i, (x, y) in enumerate(ANCHORS)}
    return make_model(
        dt=0.1,
        states=["x", "y"],
        A=np.eye(2),
        initial_sd={"x": 4, "y": 4},
        process_sd={"x": 0.001, "y": 0.001},
        measurement=ranges,
        measurement_sd=dict.fromkeys(ranges, NOISE),
        sensor=[{"name": name, "outputs": [name]} for name in ranges],
        **changes,
    )


def ranges_in_turn(place, steps=15):
    ys = np.hypot(*(place - ANCHORS).T) + NOISE * np.random.default_rng(0).normal(size=(steps, 3))
    return np.where(np.arange(steps)[:, None] % 3 == np.arange(3), ys, np.nan)


@pytest.mark.parametrize("place", [(2, 8), (-6, -5), (0, -7)])
def test_ranges_that_come_one_by_one_leave_a_true_sd(place):
    ys = ranges_in_turn(np.array(place))
    estimates = Estimator(tag(), gate=5).run(None, ys)
    assert (abs(estimates.x - place) < 4 * estimates.sd).all()
    assert not any({"rejected", "doubtful"} & set(flags) for flags in estimates.flags)
    assert estimates.sd[-1].max() < NOISE

    textbook = Estimator(tag(iterations=1)).run(None, ys)
    assert (abs(textbook.x - place) > 10 * textbook.sd).any()


def test_the_sd_across_an_arc_is_that_of_the_places_on_it():
    estimate = Estimator(tag()).step(None, [30.0, None, None])
    places = 4 * np.random.default_rng(0).normal(size=(400_000, 2))
    on_arc = places[abs(np.hypot(*(places - ANCHORS[0]).T) - 30) < NOISE]
    real = np.sqrt(((on_arc - estimate.x) ** 2).mean(axis=0))
    assert estimate.sd == pytest.approx(real, rel=0.15)


def assert_twins_agree(monkeypatch, model, *log):
    in_c = Estimator(model, gate=5).run(None, *log)
    monkeypatch.setattr(backend, "Stepper", stepper.Stepper)
    in_numpy = Estimator(model, gate=5).run(None, *log)
    assert list(in_c.flags) == list(in_numpy.flags)
    for field in ("x", "sd", "nis"):
        expected = getattr(in_numpy, field)
        assert getattr(in_c, field) == pytest.approx(expected, rel=1e-6, abs=1e-9, nan_ok=True)


@pytest.mark.skipif(backend.KERNEL != "c", reason="the numpy path is running")
def test_c_and_numpy_agree_on_a_bent_measurement(monkeypatch):
    assert_twins_agree(monkeypatch, tag(), ranges_in_turn(np.array([2, 8])))
