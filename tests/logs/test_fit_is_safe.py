"""`fit` on logs that mislead: with manoeuvres, with outliers, and far from the prior."""

import numpy as np
import pandas as pd
import pytest
from curved import cart, cart_log, frame_of
from jumpfilter.gains_store import load_model, make_model, save_model
from jumpfilter.logs import fit, replay
from misjudged import MOST_WORSE, crossing, ship, tried
from support import long, public_data

pytestmark = pytest.mark.once

WALK = {"A": 1, "C": 1, "outputs": ["z"], "initial_covariance": 1}


def error(model, log, state="x"):
    return replay(model, log, gate=5).report["rms"][state]


def walk(steps=1000, seed=0):
    """Its Q is 0.01 and its R 0.25."""
    random = np.random.default_rng(seed)
    return np.cumsum(0.1 * random.normal(size=steps)) + 0.5 * random.normal(size=steps)


def frame(z, **more):
    return pd.DataFrame({"k": np.arange(len(z)), "z": z} | more)


def assert_finds(found, truths):
    levels = {level["name"]: level for level in found.report["levels"]}
    for name, true in truths.items():
        assert abs(np.log(levels[name]["value"] / true)) < 3 * levels[name]["relative_error"] < 2.5
    assert not found.report["kept_given"]


@pytest.mark.parametrize("starts", [[1000], long([300]), long([100, 600, 1000])], ids=str)
def test_a_manoeuvre_is_no_outlier(starts):
    log = crossing(starts)
    found = fit(ship(), log)
    assert found.report["outlier_share"] < 0.002
    assert error(found.model, log) <= error(ship(), log)
    assert "rejected" not in replay(found.model, log, gate=5).report["flags"]
    assert found.report["held_out"]["worse"] == (starts == [1000])


def test_outliers_are_told_within_a_manoeuvre_and_in_bursts_that_agree():
    log = crossing([300])
    wild = [305, 320, 455, *range(700, 720)]
    log.loc[wild, "z"] += 300
    found = fit(ship(q=1e-4), log)
    assert found.report["outlier_share"] * len(log) == pytest.approx(len(wild), abs=1)
    assert_finds(found, {"R": 1})


@pytest.mark.long
def test_q_is_raised_until_the_gate_follows_a_rare_manoeuvre():
    log = crossing([2000], steps=12_000)
    found = fit(ship(q=100), log)
    q = found.report["levels"][0]
    assert q["value"] >= 2 * q["likeliest"]
    assert "times the likeliest" in found.report["notes"][0]
    assert error(found.model, log) < 2 < error(ship(q=100 * q["likeliest"]), log)


@pytest.mark.parametrize("wild", [long(0), long(1), 500])
def test_an_outlier_that_a_wide_gate_lets_in_is_found_in_hindsight(wild):
    """The first two reports, and the one after a gap, have nothing before them to judge them by."""
    random = np.random.default_rng(0)
    z = np.cumsum(np.cumsum(0.1 * random.normal(size=1000))) + 0.1 * random.normal(size=1000)
    z[400:500] = np.nan
    z[wild] += 30
    report = fit(ship(q=1, r=1), frame(z)).report
    assert round(report["outlier_share"] * 900) in (1, 2)
    assert [level["likeliest"] for level in report["levels"]] == pytest.approx([0.01] * 2, rel=0.3)


def test_a_fit_that_does_worse_says_so_first_and_writes_the_given_levels(cli):
    """The model is right for the last quarter, where the plant has become lively."""
    random = np.random.default_rng(0)
    x = np.cumsum(np.repeat([0.01, 1], [900, 300]) * random.normal(size=1200))
    frame(x + 0.05 * random.normal(size=1200)).to_csv("log.csv")
    given = make_model(**WALK, Q=1, R=0.0025)
    save_model(given, "given.toml")
    outcome = cli("fit", "given.toml", "log.csv", "-o", "fitted.toml")
    assert "did worse than the given one on the held-out part" in outcome.err.splitlines()[0]
    assert outcome.out.startswith("The fit did worse")
    written = load_model("fitted.toml")
    assert (written.Q, written.R) == (given.Q, given.R)
    report = fit(given, "log.csv").report
    assert [level["value"] for level in report["levels"]] == [1, 1]
    assert report["held_out"]["error_ratio"] > 2


def two_moods(quiet, busy, **more):
    modes = [{"name": "quiet", "Q": quiet}, {"name": "busy", "Q": busy}]
    return make_model(**WALK | more, R=1, transition=[[0.99, 0.01], [0.02, 0.98]], mode=modes)


def moody_log(steps=3000):
    random = np.random.default_rng(0)
    modes = [0]
    for _ in range(steps - 1):
        modes.append(modes[-1] ^ int(random.random() < (0.01, 0.02)[modes[-1]]))
    kicks = np.sqrt([0.01, 25])[modes] * random.normal(size=steps)
    z = np.cumsum(kicks) - kicks + random.normal(size=steps)
    return frame(z, mode=np.array(["quiet", "busy"])[modes])


@pytest.mark.parametrize("busy", [1, long(0.1)], ids=["unlike", "written alike"])
def test_each_mode_that_has_its_own_q_gets_a_level(busy):
    found = fit(two_moods(0.1, busy), moody_log())
    assert_finds(found, {"Q in quiet": 0.1, "Q in busy": 25 / busy, "R in quiet": 1})
    assert found.model.Q.ravel() == pytest.approx([0.01, 25], rel=0.3)


@pytest.mark.long
@pytest.mark.parametrize("outliers", [False, True])
def test_so_does_each_mode_that_is_inferred(outliers):
    log = moody_log().drop(columns="mode")
    log.loc[40::100, "z"] += 200 * outliers
    found = fit(two_moods(0.1, 1), log, infer_mode=True)
    assert_finds(found, {"Q in quiet": 0.1, "Q in busy": 25, "R in quiet": 1})


@pytest.mark.long
def test_q_is_split_by_the_blocks_that_were_written():
    """One step's Q links the angle with the bias."""
    random = np.random.default_rng(0)
    bias = np.cumsum(np.sqrt(1e-5 * 0.1) * random.normal(size=10_000))
    angle = np.cumsum(0.1 * bias + np.sqrt(1e-2 * 0.1) * random.normal(size=10_000))
    given = ship(dt=0.1, r=0.01, Q=np.diag([1e-3, 1e-3]))
    found = fit(given, frame(angle + 0.1 * random.normal(size=10_000)), split_q=True)
    assert_finds(found, {"Q of x": 10, "Q of v": 0.01, "R": 1})
    levels = [level["value"] for level in found.report["levels"][:2]]
    np.testing.assert_allclose(found.model.written["Q"], 1e-3 * np.diag(levels))


@pytest.mark.parametrize("offset", [long(0), 50, long(5e6)])
def test_a_wrong_prior_stays_out_of_the_noise(offset):
    found = fit(make_model(**WALK, Q=1, R=1), frame(walk() + offset))
    assert_finds(found, {"Q": 0.01, "R": 0.25})
    assert any("far from the prior" in note for note in found.report["notes"]) == (offset > 0)


@pytest.mark.long
def test_also_where_modes_are_inferred():
    modes = [{"R": 1}, {"R": 100}]
    given = make_model(**WALK, Q=1, transition=[[0.95, 0.05], [0.5, 0.5]], mode=modes)
    random = np.random.default_rng(1)
    z = 3000 + walk() + (random.random(1000) < 0.05) * 10 * random.normal(size=1000)
    assert_finds(fit(given, frame(z), infer_mode=True), {"Q": 0.01, "R in 1": 0.25, "R in 2": 1})


@pytest.mark.long
def test_also_for_equations():
    _, ys, us = cart_log(1500)
    prior = {"initial_state": {"x": -9}, "initial_sd": dict.fromkeys(cart().states, 0.1)}
    given = cart(**prior, measurement_sd={"range": 1, "bearing": 0.02})
    found = fit(given, frame_of(given, ys, us))
    assert_finds(found, {"Q": 1, "R of range": 0.01, "R of bearing": 1})
    assert "far from the prior" in found.report["notes"][-1]


@pytest.mark.long
def test_also_for_many_short_runs():
    starts = 50 * np.random.default_rng(0).normal(size=40)
    log = pd.concat([frame(start + walk(30, seed)) for seed, start in enumerate(starts)])
    assert_finds(fit(make_model(**WALK, Q=1, R=1), log), {"Q": 0.01, "R": 0.25})


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2, 3, 4, 5, 4041])
def test_a_fit_of_a_random_plant_is_no_worse_than_the_guess(seed):
    assert tried(seed).error_ratio <= MOST_WORSE


def test_errors_allow_for_noise_with_heavy_tails():
    """A variance from samples with a kurtosis of 6 has a relative error of sqrt(5 / n)."""
    z = np.random.default_rng(0).laplace(size=4000)
    (level,) = fit(make_model(**WALK, Q=0, R=1), frame(z)).report["levels"]
    assert level["relative_error"] == pytest.approx(np.sqrt(5 / 4000), rel=0.25)


@pytest.mark.long
def test_no_fit_is_written_that_drifts_further_through_an_outage():
    """False fixes on this drive ask for a Q at which the speed is mostly noise."""
    log = pd.read_csv(public_data("rtk/enu_5hz.csv"))
    log = log.rename(columns={"east": "z", "true_east": "true_x"})
    modes = [{"name": "fix", "R": 4e-4}, {"name": "float"}, {"name": "none", "outputs": []}]
    given = ship(1, 0.25, dt=0.2, mode=modes, missing="none", transition=np.full((3, 3), 1 / 3))
    assert error(fit(given, log).model, log) <= MOST_WORSE * error(given, log)
