"""The verdict uses the truth, and its advice names the cause that a log was made with."""

import numpy as np
import pandas as pd
import pytest
from jumpfilter.gains_store import make_model, save_model
from jumpfilter.logs import fit, replay
from jumpfilter.sim import simulate
from late import car, drive
from misjudged import crossing, ship
from support import example, long

pytestmark = pytest.mark.once

CAUSES = {
    "manoeuvre": "a manoeuvre needs",
    "delay": "delay",
    "colour": "is not white",
    "prior": "far from the prior",
}


def named(report):
    return {cause for cause, words in CAUSES.items() if words in " ".join(report["advice"])}


def gauge(q=1e-4, r=0.02, **more):
    keys = {"states": ["x"], "outputs": ["z"], "initial_covariance": 1}
    return make_model(**keys | more, dt=1, A=1, C=1, Q=q, R=r)


def gauge_log(memory, steps=3000, seed=0):
    """The sensor's error has a variance of 0.02, and keeps this share of itself at each step."""
    random = np.random.default_rng(seed)
    x = np.cumsum(0.01 * random.normal(size=steps))
    error = [np.sqrt(0.02) * random.normal()]
    for kick in np.sqrt(0.02 * (1 - memory**2)) * random.normal(size=steps - 1):
        error.append(memory * error[-1] + kick)
    return pd.DataFrame({"t": np.arange(steps), "z": x + error, "true_x": x})


def test_consistency_is_the_rms_error_over_the_rms_sd():
    log = gauge_log(0)
    log.loc[::3, "true_x"] = np.nan
    result = replay(gauge(), log)
    known = log.true_x.notna().to_numpy()
    squares = np.mean((result.x[:, 0] - log.true_x) ** 2) / np.mean(result.sd[known] ** 2)
    assert result.report["consistency"] == {"x": pytest.approx(np.sqrt(squares))}
    assert (result.report["fits"], result.report["advice"]) == (True, [])
    assert replay(gauge(), log.drop(columns="true_x")).report["consistency"] == {}


def test_an_error_that_only_the_truth_shows_is_a_misfit(cli):
    """A fit takes the sensor's slow error for the state's motion."""
    log = gauge_log(0.999)
    log.to_csv("log.csv")
    fitted = fit(gauge(), log).model
    assert replay(fitted, log.drop(columns="true_x")).report["fits"]
    report = replay(fitted, log).report
    assert report["consistency"]["x"] > 10
    assert (report["fits"], named(report)) == (False, {"colour"})
    save_model(fitted, "fitted.toml")
    assert "times its sd" in cli("replay", "fitted.toml", "log.csv").out


@pytest.mark.parametrize(("sds", "fits"), [(2.5, True), (6, False)])
def test_an_error_that_lasts_is_one_draw(sds, fits):
    keys = {"states": ["x", "unseen"], "outputs": ["z"], "initial_covariance": np.eye(2)}
    model = make_model(**keys, dt=1, A=np.eye(2), C=[[1, 0]], Q=np.diag([1e-4, 0]), R=0.02)
    assert replay(model, gauge_log(0).assign(true_unseen=sds)).report["fits"] == fits


@pytest.mark.parametrize("gate", [None, 5])
def test_an_error_that_is_not_white_is_named_without_a_truth(gate):
    report = replay(gauge(), gauge_log(0.8).drop(columns="true_x"), gate=gate).report
    assert (report["fits"], named(report)) == (False, {"colour"})


@pytest.mark.parametrize("gate", [None, 5])
@pytest.mark.parametrize("q", [1e-6, 0.02], ids=["beyond the gate", "within it"])
def test_a_manoeuvre_is_named(q, gate):
    report = replay(ship(q), crossing([600]).drop(columns="true_x"), gate=gate).report
    assert (report["fits"], named(report)) == (False, {"manoeuvre"})
    assert 595 < int(report["misfits"][-1].split()[-1]) < 615


@pytest.mark.parametrize("gate", [None, 5])
def test_outliers_and_too_little_noise_are_no_manoeuvre(gate):
    log = crossing([])
    assert named(replay(ship(1e-6, r=0.5), log, gate=gate).report) == set()
    log.loc[[100, 300, 301, *range(500, 510)], "z"] += 200
    assert "manoeuvre" not in named(replay(ship(1e-6), log, gate=gate).report)


def test_a_wrong_prior_is_no_manoeuvre():
    report = replay(ship(1e-6, initial_state=[500, 0]), crossing([]), gate=5).report
    assert named(report) == {"prior"}


@pytest.mark.parametrize(("late", "sensor"), [(0.1, "gps"), (0.4, "gps"), (-0.4, "wheel")])
def test_a_delay_is_named_without_a_truth(late, sensor):
    report = replay(car(), *drive(late), gate=5).report
    assert (report["fits"], named(report)) == (False, {"delay"})
    assert f"--free {sensor}.delay" in report["advice"][0]
    assert float(report["misfits"][-1].split()[3]) == pytest.approx(abs(late), abs=0.01)


def test_a_delay_too_short_for_that_is_named_with_one():
    report = replay(car(), *drive(0.05, truth=True), gate=5).report
    assert (report["fits"], named(report)) == (False, {"delay"})
    assert float(report["advice"][0].split()[2]) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("seed", [0, long(1), long(2)])
def test_no_cause_is_named_on_a_clean_log_with_outliers(seed):
    wheel, gps = drive(0.3, seed=seed, truth=True)
    wheel.loc[50::100, "speed"] += 10
    report = replay(car(delay=0.3), wheel, gps, gate=5).report
    assert (report["fits"], report["advice"]) == (True, [])


def test_the_jumps_of_lost_steps_alone_are_not_held_against_the_chain():
    gnss = example("gnss")
    log = simulate(gnss, 3000).to_frame().drop(columns="mode")
    assert replay(gnss, log, infer_mode=True).report["misfits"] == []
