"""The time at which the prior of a `reset` holds, and what outlives it."""

import numpy as np
import pytest
import reference
from feeding import Feed
from support import rover

pytestmark = pytest.mark.once

EPOCH = 1.7e9
DT = 0.05
PRIOR = {"x": [20.0, 10.0], "cov": np.diag([0.01, 0.01]).tolist()}
KEYS = {"inputs": ["push"], "B": [[0], [1]], "gps": {"delay": 0.25}}
PUSHED = rover(**KEYS)
RANDOM = np.random.default_rng(0)
SPEEDS = 10 + RANDOM.normal(size=100)
PUSHES = RANDOM.normal(size=100)


def from_prior(first, last, pushes, measured_from=None):
    """The estimate of step `last`, by a plain filter that has PRIOR at step `first`."""
    model = rover(**KEYS, initial_state=PRIOR["x"], initial_covariance=PRIOR["cov"])
    steps = np.arange(first, last + 1)
    ys = np.column_stack([SPEEDS[steps], np.full(len(steps), np.nan)])
    ys[steps < (measured_from or first)] = np.nan
    return reference.kalman(model, ["1"] * len(steps), ys, pushes[steps, None])[0][-1]


def drive(feed, steps, pushes=None):
    published = []
    for k in steps:
        if pushes is not None:
            published += feed.send("input", u=[pushes[k]], t=EPOCH + k * DT)
        published += feed.send(sensor="wheel", y=[SPEEDS[k]], t=EPOCH + k * DT)
        published += feed.wait(DT)
    return published


@pytest.mark.parametrize("t", [None, EPOCH + 20 * DT])
@pytest.mark.parametrize("fix_first", [False, True])
def test_a_held_input_survives_and_a_delayed_fix_does_not_backdate_the_prior(t, fix_first):
    feed = Feed(PUSHED)
    feed.send("input", u=[1], t=EPOCH)
    drive(feed, range(20))
    feed.send("reset", t=t, **PRIOR)
    got = [] if fix_first else drive(feed, [20])
    got += feed.send(sensor="gps", y=[17.5], t=EPOCH + 20 * DT)
    got += drive(feed, range(20 if fix_first else 21, 40))
    assert [est["k"] for est in got] == list(range(20))
    assert ("reset" in got[0]["flags"], feed.counters["reset"]) == (True, 1)
    assert got[-1]["t"] == pytest.approx(EPOCH + 39 * DT, abs=1e-5)
    assert got[-1]["x"] == pytest.approx(from_prior(20, 39, np.ones(100)))


@pytest.mark.parametrize("first", [0, 12, 19, 23])
def test_a_prior_of_another_time_is_followed_by_all_that_came_since(first):
    feed = Feed(PUSHED)
    drive(feed, range(20), PUSHES)
    feed.send("reset", t=EPOCH + first * DT, **PRIOR)
    got = drive(feed, range(20, 40), PUSHES)
    measured_from = first + 1 if first < 20 else first
    assert got[-1]["x"] == pytest.approx(from_prior(first, 39, PUSHES, measured_from))
    assert feed.counters["reset"] == 1


@pytest.mark.parametrize("first", [59, 10])
@pytest.mark.parametrize("numbered", [False, True])
def test_a_first_prior_is_predicted_across_the_gap_to_the_first_report(first, numbered):
    feed = Feed(PUSHED)
    feed.send("reset", t=EPOCH + first * DT, **PRIOR)
    for k in range(60, 70):
        got = feed.send(y=[SPEEDS[k], None], t=EPOCH + k * DT, k=k if numbered else None)
    assert got[-1]["x"] == pytest.approx(from_prior(first, 69, np.zeros(100), 60))


def test_a_first_prior_outlasts_a_gap_of_an_hour():
    feed = Feed(PUSHED)
    feed.send("reset", t=EPOCH - 3600, **PRIOR)
    got = drive(feed, range(10))
    assert got[-1]["x"][0] == pytest.approx(36_000, rel=0.2)


@pytest.mark.parametrize("numbered", [False, True])
def test_a_prior_from_a_clock_that_is_far_ahead_is_given_up(numbered):
    feed = Feed(PUSHED)
    feed.send("reset", t=2 * EPOCH, **PRIOR)
    for k in range(10):
        got = feed.send(y=[SPEEDS[k], None], t=EPOCH + k * DT, k=k if numbered else None)
    assert abs(got[-1]["x"][0]) < 10


@pytest.mark.parametrize("t", [None, EPOCH])
@pytest.mark.parametrize("length", [1, 10, 90])
def test_a_simulator_may_start_its_clock_again_after_a_reset(length, t):
    feed = Feed(PUSHED)
    drive(feed, range(length))
    feed.send("reset", t=t, **PRIOR)
    got = drive(feed, range(10))
    assert [est["k"] for est in got] == list(range(10))
    assert got[-1]["x"] == pytest.approx(from_prior(0, 9, np.zeros(100)))


def test_a_free_run_goes_on_from_the_newest_step():
    feed = Feed(PUSHED, free_run=True)
    last = drive(feed, range(20))[-1]
    feed.send("reset", **PRIOR)
    got = feed.wait(1)
    assert len(got) >= 19
    assert got[-1]["x"][0] == pytest.approx(20 + 10 * (got[-1]["t"] - last["t"]), abs=1e-4)
