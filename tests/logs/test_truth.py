"""Truth that has its own clock."""

import numpy as np
import pandas as pd
import pytest
from jumpfilter.gains_store import make_model
from jumpfilter.logs import read_log, replay
from support import example

pytestmark = pytest.mark.once

MODEL = make_model(
    continuous=True,
    dt=0.1,
    states=["x", "v"],
    outputs=["z"],
    initial_covariance=100 * np.eye(2),
    A=[[0, 1], [0, 0]],
    C=[[1, 0]],
    Q=np.diag([0, 0.01]),
    R=1,
)


def measured(seconds):
    t = np.arange(10 * seconds) / 10
    return pd.DataFrame({"t": t, "z": np.random.default_rng(0).normal(2 * t)})


def captured(seconds, period):
    t = np.arange(0.004, seconds, period)
    return pd.DataFrame({"t": t, "true_x": 2 * t})


@pytest.mark.parametrize(("dt", "period"), [(0.002, 0.01), (0.1, 0.013), (0.1, 0.37)])
def test_it_is_interpolated_to_the_steps(dt, period):
    logs = (measured(20), captured(21, period))
    log = read_log(MODEL, *logs, dt=dt)
    rows = np.isfinite(log.y[:, 0]) & (log.t > 0)
    np.testing.assert_allclose(log.truth[rows, 0], 2 * log.t[rows], atol=1e-9)
    assert 0.1 < replay(MODEL, *logs, dt=dt).report["rms"]["x"] < 1


def test_it_may_stand_in_rows_of_its_own():
    one_file = pd.concat([measured(20), captured(21, 0.01)]).sort_values("t")
    log = read_log(MODEL, one_file, dt=0.002)
    np.testing.assert_allclose(log.truth[1:, 0], 2 * log.t[1:], atol=1e-9)


def test_a_gap_stays_a_gap():
    truth = captured(15, 0.01)
    log = read_log(MODEL, measured(20), truth[~truth["t"].between(4.95, 7.05)], dt=0.002)
    lacking = (log.t == 0) | ((log.t > 4.95) & (log.t < 7.05)) | (log.t > 14.95)
    np.testing.assert_array_equal(np.isnan(log.truth[:, 0]), lacking)


def test_it_goes_on_from_block_to_block():
    log = read_log(MODEL, measured(4000), captured(4001, 0.07), dt=0.01)
    np.testing.assert_allclose(log.truth[1:, 0], 2 * log.t[1:], atol=1e-6)


def test_an_angle_goes_the_short_way_round():
    model = example("rover")
    t = np.arange(200) * model.dt
    reports = pd.DataFrame({"t": t} | dict.fromkeys([*model.outputs, *model.inputs], 0.0))
    own = t[::3] + 0.4 * model.dt
    turn = 0.3 / model.dt
    truth = pd.DataFrame({"t": own, "true_heading": np.angle(np.exp(1j * turn * own))})

    log = read_log(model, reports, truth)

    heading = log.truth[:, model.states.index("heading")]
    known = np.isfinite(heading)
    assert known.sum() > 190
    steps = log.k - log.k[known][0] + 1
    errors = np.exp(1j * heading[known]) - np.exp(0.3j * steps[known])
    assert abs(errors).max() < 1e-6
