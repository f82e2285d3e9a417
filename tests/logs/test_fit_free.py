"""`fit --free`: constants and delays."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from curved import cart, cart_log, frame_of
from jumpfilter.gains_store import InputError, load_model, make_model, save_model
from jumpfilter.logs import fit, replay
from jumpfilter.logs.blocks import joined
from jumpfilter.logs.delays import delayed
from jumpfilter.logs.engine import Engine
from jumpfilter.logs.loading import opened
from jumpfilter.logs.passes import Pass
from jumpfilter.node.estimator.runner import Runner
from late import car, drive

pytestmark = pytest.mark.once


def oven(**constants):
    return make_model(
        dt=1,
        continuous=False,
        states=["heat"],
        inputs=["power"],
        initial_sd={"heat": 10},
        process_sd={"heat": 1},
        measurement_sd={"z": 0.1},
        constants={"loss": 0.3, "gain": 1, "mass": 1, "room": 0} | constants,
        motion={"heat": "heat + loss * (room - heat) + gain / mass * power"},
        measurement={"z": "heat"},
    )


def oven_log(steps=600, power=1.0):
    """Its loss is 0.1, its gain 2 and its room 20."""
    random = np.random.default_rng(0)
    u = power * np.repeat(random.random(steps // 20), 20)
    heat = [20.0]
    for each in u[:-1]:
        heat.append(heat[-1] + 0.1 * (20 - heat[-1]) + 2 * each + 0.1 * random.normal())
    z = heat + 0.3 * random.normal(size=steps)
    z[13::97] += 40
    return pd.DataFrame({"k": range(steps), "z": z, "power": u})


def free_of(found):
    return {each["name"]: each for each in found.report["free"]}


def assert_finds(found, truths, within):
    for name, true in truths.items():
        each = free_of(found)[name]
        assert abs(each["value"] - true) < 3 * each["error"] < within * abs(true)


@pytest.mark.long
def test_constants_are_found_and_written(cli):
    save_model(oven(), "oven.toml")
    oven_log().to_csv("log.csv")
    words = ["--free", "loss", "--free", "gain", "--free", "room"]
    assert "in place of 0.3" in cli("fit", "oven.toml", "log.csv", "-o", "new.toml", *words).out
    found = fit(oven(), "log.csv", free=["loss", "gain", "room"])
    assert_finds(found, {"loss": 0.1, "gain": 2, "room": 20}, within=0.15)
    values = {name: each["value"] for name, each in free_of(found).items()}
    assert load_model("new.toml").written["constants"] == values | {"mass": 1}
    assert replay(found.model, "log.csv", gate=5).report["fits"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("power", "free"), [(0, ["gain"]), (1, ["gain", "mass"])], ids=["no effect", "only a ratio"]
)
def test_what_the_log_cannot_determine_is_named_and_left(power, free):
    found = fit(oven(gain=2, room=20), oven_log(1200, power), free=["loss", *free])
    assert_finds(found, {"loss": 0.1}, within=0.9)
    assert all(free_of(found)[name]["error"] is None for name in free)
    assert f"does not determine {' or '.join(free)}," in found.report["notes"][-1]
    assert found.model.written["constants"].items() >= {"gain": 2, "mass": 1}.items()


@pytest.mark.long
def test_a_constant_of_curved_equations_that_is_large_beside_its_error():
    _, ys, us = cart_log(600)
    seen = {"range": "hypot(8 - x, 3 - y) + zero - 5e6", "bearing": "atan2(3 - y, 8 - x) - heading"}
    given = cart(measurement=seen, constants={"zero": 5e6 + 3})
    assert_finds(fit(given, frame_of(given, ys, us), free=["zero"]), {"zero": 5e6}, within=2e-7)


@pytest.mark.parametrize(
    ("model", "free", "words"),
    [
        (oven(), ["los"], "did you mean 'loss'"),
        (oven(), [3], "a list of names"),
        (car(), ["gps"], "gps.delay"),
        (cart(), ["mass"], "names nothing"),
    ],
)
def test_a_wrong_name_is_refused_before_the_log_is_read(model, free, words):
    with pytest.raises(InputError, match=words):
        fit(model, "absent.csv", free=free)


@pytest.mark.long
@pytest.mark.parametrize("late", [0, 0.1, 0.3, -0.3])
def test_a_delay_is_found(late):
    logs = drive(late)
    found = fit(car(), *logs, free=["gps.delay"])
    delay = free_of(found)["gps.delay"]
    assert abs(delay["value"] - late) < 2.5 * delay["error"] < 0.1
    assert found.model.sensors[1].delay == delay["value"]
    assert found.model.R[0].diagonal() == pytest.approx([0.01, 0.04], rel=0.25)


@pytest.mark.long
def test_a_delay_that_nothing_shows_is_left():
    wheel, gps = drive(0.3)
    alone = fit(car(delay=0.1), wheel.assign(speed=np.nan), gps, free=["gps.delay"])
    assert alone.model.sensors[1].delay == 0.1
    assert "does not determine gps.delay" in alone.report["notes"][-1]
    both = free_of(fit(car(), wheel, gps, free=["wheel.delay", "gps.delay"]))
    assert (both["wheel.delay"]["error"], both["gps.delay"]["value"]) == (None, pytest.approx(0.3))


def track_of(model, *logs):
    with opened(model, logs, {}) as reading:
        return joined([block.track for block in Engine(Runner(model), reading).blocks()])


@pytest.mark.parametrize("steps", [-3, 4])
@pytest.mark.parametrize("sensor", [2, 0], ids=["an input", "an output"])
def test_a_delayed_track_is_the_one_that_the_log_gives_with_that_delay(sensor, steps):
    """The rows are sparse, so values move to steps that had none."""
    sensors = [
        {"name": "wheel", "inputs": ["speed"], "rate": 2},
        {"name": "gps", "outputs": ["fix"], "rate": 2},
        {"name": "mark", "outputs": ["ends"]},
    ]
    names = {"inputs": ["speed"], "outputs": ["fix", "ends"], "sensor": sensors}
    model = make_model(
        **names, dt=0.05, A=1, B=0.05, C=[[1], [1]], Q=1, R=np.eye(2), initial_covariance=1
    )
    wheel, gps = drive(0, steps=400)
    wheel = wheel[5:-5:10].assign(speed=lambda rows: np.where(rows.t < 2, 0, rows.speed))
    logs = wheel[["t", "speed"]], gps, pd.DataFrame({"t": [0, 20.0], "ends": [0, 300.0]})
    late = list(model.sensors)
    late[sensor] = replace(late[sensor], delay=0.05 * steps)

    moved = delayed(model, track_of(model, *logs), model.sensors[sensor], steps)
    read = track_of(replace(model, sensors=tuple(late)), *logs)
    ours, theirs = (Pass(Runner(model), track).log_likelihood for track in (moved, read))
    # The last report follows the wheel's last sample, and so a silence of another length.
    np.testing.assert_allclose(ours[ours != 0][:-1], theirs[theirs != 0][:-1], rtol=1e-9)
