"""Equations that bend across the state's spread, which a tangent alone would not allow for."""

import numpy as np
import pytest
from jumpfilter.gains_store import make_model
from jumpfilter.node import Estimator
from jumpfilter.node.estimator import backend
from jumpfilter.node.estimator.reference import stepper
from support import long

ANCHORS = np.array([[30, 0], [-15, 26], [-15, -26]])
NOISE = 0.02

needs_c = pytest.mark.skipif(backend.KERNEL != "c", reason="the numpy path is running")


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


def rover(continuous=True, **changes):
    """At 10 m/s, with a gyro that has a bias, and nothing but its track to show its heading."""
    motion = {"x": "10 * cos(heading)", "y": "10 * sin(heading)", "heading": "turn - bias"}
    if not continuous:
        motion = {name: f"{name} + dt * ({rate})" for name, rate in motion.items()}
    keys = {
        "continuous": continuous,
        "dt": 0.05,
        "states": ["x", "y", "heading", "bias"],
        "inputs": ["turn"],
        "angle_states": ["heading"],
        "initial_sd": {"x": 1, "y": 1, "heading": 0.3, "bias": 0.01},
        "process_sd": {"x": 0.01, "y": 0.01},
        "input_sd": {"turn": 0.003},
        "motion": motion,
        "measurement": {"east": "x", "north": "y"},
        "measurement_sd": {"east": 0.05, "north": 0.05},
        "sensor": [{"name": "gnss", "outputs": ["east", "north"], "rate": 5}],
    }
    return make_model(**keys | changes)


def straight_drive(heading, steps=120):
    """The truth, the fixes and the gyro's samples."""
    along = 0.5 * np.arange(steps)[:, None]
    xs = along * [np.cos(heading), np.sin(heading), 0, 0] + [0, 0, heading, 0]
    ys = xs[:, :2] + 0.05 * np.random.default_rng(0).normal(size=(steps, 2))
    ys[np.arange(steps) % 4 > 0] = np.nan
    return xs, ys, np.zeros((steps, 1))


@pytest.mark.parametrize("heading", [0.6, -1.5, long(2.2), long(-2.8)])
@pytest.mark.parametrize("continuous", [True, long(False)])
def test_a_rover_that_faces_another_way_finds_its_heading_within_25_reports(heading, continuous):
    xs, ys, us = straight_drive(heading)
    model = rover(continuous)
    estimates = Estimator(model, gate=5).run(None, ys, us)
    assert (abs(model.wrapped(estimates.x - xs)) < 4 * estimates.sd)[100:].all()
    assert estimates.sd[-1, 2] < 0.02
    assert not any("doubtful" in flags for flags in estimates.flags[100:])


def test_the_sd_of_a_rover_that_may_face_any_way_covers_where_it_may_be():
    model = rover(initial_sd={"x": 0.01, "y": 0.01, "heading": 1, "bias": 0.01})
    estimates = Estimator(model).run(None, np.full((5, 2), np.nan), np.zeros((5, 1)))
    headings = np.random.default_rng(0).normal(size=100_000)
    places = 2 * np.column_stack([np.cos(headings), np.sin(headings)])
    real = np.sqrt(((places - estimates.x[-1, :2]) ** 2).mean(axis=0))
    assert (real < estimates.sd[-1, :2]).all()
    assert (estimates.sd[-1, :2] < 1.7 * real).all()


def assert_twins_agree(monkeypatch, model, *log):
    in_c = Estimator(model, gate=5).run(None, *log)
    monkeypatch.setattr(backend, "Stepper", stepper.Stepper)
    in_numpy = Estimator(model, gate=5).run(None, *log)
    assert list(in_c.flags) == list(in_numpy.flags)
    for field in ("x", "sd", "nis"):
        expected = getattr(in_numpy, field)
        assert getattr(in_c, field) == pytest.approx(expected, rel=1e-6, abs=1e-9, nan_ok=True)


@needs_c
def test_c_and_numpy_agree_on_a_bent_measurement(monkeypatch):
    assert_twins_agree(monkeypatch, tag(), ranges_in_turn(np.array([2, 8])))


@needs_c
@pytest.mark.parametrize("continuous", [True, False])
def test_c_and_numpy_agree_on_a_bent_motion(monkeypatch, continuous):
    _, ys, us = straight_drive(1.5, steps=40)
    assert_twins_agree(monkeypatch, rover(continuous), ys, us + 4)
