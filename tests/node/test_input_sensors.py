"""Sensors that give inputs, and commands that stop, in the stream."""

from dataclasses import replace
from random import Random

import numpy as np
import pytest
from feeding import Feed
from jumpfilter.gains_store import compile_table, make_model
from jumpfilter.node.stream import wire
from support import long, rover
from vehicle import DT, KEYS, MODEL, Drive, changed, messages, silenced, with_imu

pytestmark = pytest.mark.long_in_numpy

IMU = ["imu"]
GUESSING = with_imu(silent_sd=None)


def cart(*sensors, **keys):
    """The rover, with three inputs. It has a step of 0.05 s."""
    wheel, gps = ({"name": "wheel", "outputs": ["speed"]}, {"name": "gps", "outputs": ["fix"]})
    listed = {each["name"]: each for each in (wheel, gps, *sensors)}
    given = {
        "inputs": ["a", "b", "c"],
        "B": [[0, 0, 0], [1, 10, 100]],
        "sensor": [*listed.values()],
    }
    return rover(**given | keys)


A = {"name": "A", "inputs": ["a"], "rate": 80}
B = {"name": "B", "inputs": ["b"]}


def pushed(feed, k):
    """The change of speed from step 0 to step k, in steps."""
    (*_, est) = feed.send(sensor="wheel", y=[None], k=k)
    return pytest.approx((est["x"][1] - 5) / 0.05)


# The wire


@pytest.mark.once
def test_two_sensors_and_a_command_each_give_their_own_inputs():
    feed = Feed(cart(A, B))
    feed.send("input", sensor="A", u=[1], k=0)
    feed.send("meas", sensor="B", u=2, k=0)
    feed.send("input", u=[3], k=0)
    feed.send("input", u=[4, None, 5], k=1)
    assert pushed(feed, 2) == 321 + 524
    assert feed.status()["sensors"]["A"]["received"] == 2


@pytest.mark.once
@pytest.mark.parametrize(
    ("topic", "fields", "cause"),
    [
        (b"input", {"sensor": "A", "u": [1, 2]}, "one number for each input of 'A'"),
        (b"input", {"sensor": "A", "u": [None]}, "finite"),
        (b"input", {"sensor": "gps", "u": [1]}, "'gps' gives no inputs"),
        (b"input", {"sensor": "C", "u": [1]}, "unknown sensor"),
        (b"input", {"u": [1, 2]}, "each input that no sensor gives"),
        (b"input", {"u": [1, 2, 3]}, "'B' has a delay"),
        (b"meas", {"sensor": "A", "u": [1], "y": [1]}, "gives only inputs"),
    ],
)
def test_a_bad_message_is_named(topic, fields, cause):
    model = cart(A, B | {"delay": 0.1})
    assert cause in wire.decode(model, [topic, wire.pack_fields(t=1.0, **fields)]).reason


@pytest.mark.once
def test_messages_are_written_as_they_were_read():
    model = cart(A, {"name": "gps", "outputs": ["fix"], "inputs": ["c"]})
    for topic, fields in [
        (b"input", {"sensor": "A", "u": [1]}),
        (b"input", {"u": [2]}),
        (b"meas", {"sensor": "gps", "y": [1], "u": [3], "u_prev": [4]}),
    ]:
        message = wire.decode(model, [topic, wire.pack_fields(t=1.0, **fields)])
        assert isinstance(message, wire.Report)
        assert wire.decode(model, wire.pack_message(message, model)) == message


# Within a step


@pytest.mark.once
def test_samples_of_a_step_are_averaged_in_any_order_and_copies_are_not():
    samples = [(0.0, 1e16), (0.0125, 1.0), (0.025, -1e16), (0.0375, 2.0), (0.0375, 2.0)]
    for seed in range(8):
        feed = Feed(cart(A))
        feed.send(sensor="wheel", y=[None], t=0.0)
        for t, u in Random(seed).sample(samples, len(samples)):
            feed.send("input", sensor="A", u=[u], t=t)
        assert pushed(feed, 1) == 0.75
        assert (feed.counters["duplicate"], feed.counters["crowded"]) == (1, 0)


@pytest.mark.once
def test_the_inputs_of_a_sensor_with_outputs_go_with_the_report_that_counts():
    beacon = {"name": "gps", "outputs": ["fix"], "inputs": ["a", "b", "c"]}
    feed = Feed(cart(beacon, B=np.zeros((2, 3)), D=[[0, 0, 0], [-1, 0, 0]]))
    feed.send(sensor="wheel", y=[5], t=0.0)
    feed.send(sensor="gps", y=[-70], u=[900, 0, 0], t=0.02)
    feed.send(sensor="gps", y=[-30], u=[30, 0, 0], t=0.01)
    for k in range(1, 41):
        (est,) = feed.wait(0.05) + feed.send(sensor="wheel", y=[5], t=0.05 * k)
    assert est["x"][0] == pytest.approx(10)
    assert not {"input_held", "doubtful"} & set(est["flags"])


# A healthy sensor


@pytest.mark.parametrize(
    ("declared", "rate", "jitter"),
    [(100, 100 / 1.002, 4e-4), (25, 25, 0.004), long(None, 25, 0.004), long(1000, 1000, 2e-4)],
    ids=["drifting", "slow", "of no stated rate", "quick"],
)
def test_a_healthy_sensor_loses_nothing_and_raises_nothing(declared, rate, jitter):
    random = Random(0)
    sent = messages(8, imu_period=1 / rate)
    sent = changed(sent, lambda each: {"clock": random.uniform(-jitter, jitter)}, IMU, start=DT)
    drive = Drive(sent, with_imu(rate=declared, silent_sd=None))
    imu = drive.feed.status()["sensors"]["imu"]
    assert imu["used"] == imu["received"] == sum(each.source == "imu" for each in sent)
    assert imu["rate"] == pytest.approx(rate, rel=0.02)
    assert not drive.alarms
    assert not any(drive.counters[word] for word in ("doubtful", "input_held", "crowded"))
    assert drive.errors().max() < 4.5


# Silence


def test_the_jth_overdue_step_adds_2j_less_1_times_the_variance():
    sensors = [{"name": "dial", "outputs": ["y1"]}, B | {"silent_sd": 3}]
    model = make_model(A=1, B=2, C=1, Q=0, R=1, initial_covariance=1, inputs=["b"], sensor=sensors)
    feed = Feed(model)
    feed.send("input", u=[1], k=0)
    estimates = [est for k in range(40) for est in feed.send(sensor="dial", y=[None], k=k)]
    assert estimates[-1]["k"] == 39
    for k, est in enumerate(estimates):
        overdue = k - 1 if k > 2 else 0  # one step may be rounding
        assert est["x"] == [2 * k]
        assert est["cov"][0][0] == pytest.approx(1 + (3 * 2 * overdue) ** 2)


@pytest.mark.parametrize("model", [MODEL, GUESSING], ids=["stated", "guessed"])
@pytest.mark.parametrize("sources", [IMU, ["imu", "gnss"]], ids=["alone", "with gnss"])
def test_sd_covers_a_silence_and_the_alarm_names_the_sensor(model, sources):
    drive = Drive(silenced(messages(13), 7, 9, sources), model)
    t = drive.column("k") * DT
    assert drive.errors().max() < 4.5
    assert not drive.flagged("doubtful").any()
    assert drive.flagged("input_held")[(t > 7.35) & (t < 9)].all()
    assert not drive.flagged("input_held")[(t < 7.3) | (t > 9)].any()
    assert drive.alarms == {f"silent:{source}" for source in sources}
    assert not drive.last_alarms
    sd = drive.column("sd")[:, 0]
    assert sd[t > 12].max() < 1.2 * sd[(t > 6) & (t < 7)].max()


def test_a_silence_from_rest_is_doubtful_unless_silent_sd_is_stated():
    def truth(t):
        """It coasts, and from 4 s on speeds up by 4 m/s in one second."""
        pushed = np.clip(t - 4, 0, 1)
        ahead = 10 * t + 2 * pushed**2 + 4 * np.maximum(t - 5, 0)
        return np.array([ahead, 10 + 4 * pushed, 0 * t, 0 * t])

    sent = silenced(messages(6, truth=truth), 3, 6, ["imu", "gnss"])
    guessed = Drive(sent, GUESSING)
    assert guessed.errors(truth=truth).max() > 6
    assert guessed.is_honest(truth=truth)
    stated = Drive(sent)
    assert stated.errors(truth=truth).max() < 4.5
    assert not stated.flagged("doubtful").any()


def test_a_sensor_that_sticks_counts_as_silent():
    sent = messages(9)
    last = next(each.values for each in sent if each.sent >= 7)
    drive = Drive(changed(sent, lambda each: {"values": last}, IMU, start=7), GUESSING)
    assert drive.errors().max() < 4.5
    assert drive.alarms == {"stuck:imu"}


def test_a_sample_that_comes_as_u_and_again_as_u_prev_counts_once():
    def after_a_silence(repeats):
        feed = Feed(cart(B | {"inputs": ["a", "b", "c"]}))
        us = np.random.default_rng(0).normal(size=(30, 3)).tolist()
        for k in range(30):
            again = {"u_prev": us[k - 1]} if repeats and k else {}
            feed.send(y=[None, None], u=us[k], k=k, **again)
        return feed.send(y=[None, None], k=40)[-1]["sd"]

    assert after_a_silence(repeats=True) == after_a_silence(repeats=False)


@pytest.mark.long
def test_a_table_serves_a_healthy_sensor_and_is_left_in_a_silence():
    sensors = [each | {"delay": 0} for each in KEYS["sensor"]]
    table = compile_table(make_model(**KEYS | {"sensor": sensors}), max_gains=80)
    sent = [replace(each, sent=each.sent - 0.1 * (each.source == "gnss")) for each in messages(30)]
    sent = silenced([replace(each, arrival=each.sent) for each in sent], 28, 30, IMU)
    drive = Drive(sent, table, wait=0.005)
    t = drive.column("k") * DT
    assert (drive.column("source")[(t > 23) & (t < 28)] == "table").all()
    assert drive.errors().max() < 4.5


# Commands


def commanded(sent):
    """With the IMU's samples as commands."""
    model = make_model(**KEYS | {"sensor": KEYS["sensor"][:2]})
    return Drive([replace(each, named=False) for each in sent], model)


@pytest.mark.once
def test_the_covariance_allows_for_commands_that_were_missed():
    drive = commanded(silenced(messages(7), 3, 5, IMU))
    assert drive.errors().max() < 6
    assert (drive.counters["rejected"], drive.alarms) == (0, {"silent:input"})
    assert (drive.flagged("doubtful")[-1], drive.estimates[-1]["sd"][1] < 0.05) == (False, True)


@pytest.mark.once
def test_it_allows_for_a_short_gap_in_steep_commands_and_goes_on_doing_so_after_a_reset():
    def speed_sds(feed, slope):
        for k in range(20):
            feed.send("input", u=[slope * k, 0, 0], t=0.05 * k)
        return [feed.send(sensor="wheel", y=[None], k=k)[0]["sd"][1] for k in range(20, 24)]

    feed = Feed(cart())
    sd = speed_sds(feed, slope=10)
    plain = speed_sds(Feed(cart()), slope=0)
    # At steps 20 to 23 they are overdue by 0 to 3 steps, and may have risen by 10 in each.
    errors = 0.05 * np.array([0, 10, 30, 60])
    assert np.square(sd) - np.square(plain) == pytest.approx(errors**2)
    feed.send("reset", cov=[[1e-6, 0], [0, 1e-6]], t=0.05 * 23)
    (*_, est) = feed.send(sensor="wheel", y=[None], k=33) + feed.wait(1)
    assert est["sd"][1] > 100


@pytest.mark.once
def test_commands_that_never_came_cast_doubt_and_no_sensor_is_blamed():
    drive = commanded(silenced(messages(6), 0, 2, IMU))
    assert drive.flagged("doubtful")[(drive.column("at") > 0.5) & (drive.column("at") < 2)].all()
    assert drive.alarms - {"lost_track"} == {"silent:input"}
    assert not drive.flagged("doubtful")[-1]


@pytest.mark.once
def test_commands_are_named_too_when_all_sources_stop():
    feed = commanded(messages(1)).feed
    feed.wait(3)
    assert set(feed.status()["alarms"]) == {"silent:gnss", "silent:baro", "silent:input"}


@pytest.mark.once
@pytest.mark.parametrize(("counts", "alarms"), [(False, ["stuck:B"]), (True, [])])
def test_an_input_that_stops_changing_is_stuck_unless_it_counts(counts, alarms):
    feed = Feed(cart(B))
    for k in range(40):
        rise = min(k, 12)
        feed.send("input", u=[0, 0], t=0.05 * k)
        feed.send("input", sensor="B", u=[0.1 * rise if counts else rise**1.5], t=0.05 * k)
    assert [alarm for alarm in feed.status()["alarms"] if alarm.endswith(":B")] == alarms


def test_commands_that_stop_on_their_beat_cast_doubt_and_are_named():
    drive = commanded(silenced(messages(9), 6, 9, IMU))
    stopped = drive.column("k") * DT > 6.35
    assert drive.errors().max() < 6
    assert drive.flagged("doubtful")[stopped].all()
    assert drive.flagged("input_held")[stopped].all()
    assert drive.alarms == {"silent:input"}


@pytest.mark.once
def test_commands_without_a_beat_just_hold():
    feed = Feed(cart())
    changes = np.cumsum(np.random.default_rng(0).integers(1, 30, 20)) - 5
    for k in range(600):
        if k == 0 or k in changes:
            feed.send("input", u=[k + 1, 0, 0], k=k)
        (est,) = feed.send(sensor="wheel", y=[None], k=k)
        assert not {"input_held", "doubtful"} & set(est["flags"])
