"""Models of equations in the stream and in Fusion, with the real error held against the sd."""

from dataclasses import replace

import numpy as np
import pytest
import roving
from curved import cart, cart_log, nearly_affine, wrap
from feeding import SECOND, Feed
from jumpfilter.gains_store import make_model
from jumpfilter.node import Estimator, Fusion
from jumpfilter.node.estimator.runner import Runner
from jumpfilter.node.estimator.silences import acts_linearly
from jumpfilter.node.stream.outage import motion_depends_on_mode
from jumpfilter.node.stream.snapshot import Pause, Resumption
from roving import DELAY, DT, KEYS, MODEL, errors, messages, worst_trusted
from support import example, long
from vehicle import EPOCH, Drive, changed, in_order, silenced

pytestmark = pytest.mark.long_in_numpy

EVERY_SOURCE = tuple(roving.PERIODS)


def played(feed, sent, clock=0.0):
    """`clock` is the feed's own at the true time 0."""
    estimates = []
    for each in in_order(sent):
        feed.now = round((clock + each.arrival) * SECOND)
        estimates += feed.send(each.topic, **each.fields)
    return estimates


def as_arrays(sent, steps):
    ys = np.full((steps, 2), np.nan)
    us = np.full((steps, 2), np.nan)
    for each in sent:
        if each.source == "gnss":
            ys[round((each.sent - DELAY) / DT)] = each.values
        else:
            us[round(each.sent / DT), int(each.source == "gyro")] = each.values[0]
    return ys, us


def test_a_healthy_drive_is_quiet_and_its_sd_is_true():
    drive = Drive(messages(5), MODEL)
    assert set(drive.column("source")) == {"extended"}
    assert not drive.alarms
    assert {flag for each in drive.estimates for flag in each["flags"]} == {"late", "rewound"}
    assert 1 < errors(drive.estimates).max() < 4
    assert abs(drive.column("x")[:, 2]).max() == pytest.approx(np.pi, abs=0.02)


def test_late_and_shuffled_reports_give_the_numbers_of_those_in_order():
    sent = silenced(messages(4), 2, 2.5, ["gyro"])
    run = Estimator(MODEL).run(None, *as_arrays(sent, 200))
    random = np.random.default_rng(1)
    fusion = Fusion(MODEL)
    for each in in_order(replace(each, arrival=each.sent + random.random() / 9) for each in sent):
        values = {"u" if each.gives_inputs else "y": each.values}
        fusion.report(each.source, **values, t=each.sent, now=each.arrival)
    past = [fusion.at(k * DT) for k in range(0, 200, 7)]
    np.testing.assert_allclose([each.x for each in past], run.x[::7], rtol=0, atol=1e-10)
    np.testing.assert_allclose([each.sd for each in past], run.sd[::7], rtol=1e-10)


def test_numbered_steps_that_are_late_or_lost_and_inputs_that_follow_them():
    model = cart()
    _, ys, us = cart_log(60)
    feed = Feed(model)
    ks = [*range(10), 12, 11, 10, *range(13, 30), *range(36, 60)]
    for k in ks:
        published = feed.send(k=k, y=ys[k].tolist())
        if k % 3 == 0:
            feed.send("input", k=k, u=us[k].tolist())
    ys[30:36] = np.nan
    held = us[np.arange(60) // 3 * 3]
    held[30:36] = held[29]
    run = Estimator(model).run(None, ys, held)
    np.testing.assert_allclose(published[0]["x"], run.x[-1], rtol=1e-10)
    np.testing.assert_allclose(published[0]["sd"], run.sd[-1], rtol=1e-10)


def test_an_input_that_comes_after_its_step_reaches_an_output_that_is_flat_at_the_prior():
    keys = {"states": ["x"], "inputs": ["gain"], "initial_sd": {"x": 1}, "A": 1, "Q": 0, "R": 0.01}
    model = make_model(**keys, measurement={"y": "gain * x"})
    assert not model.D.any()
    feed = Feed(model)
    feed.send(k=0, y=[4.0])
    feed.send("input", k=0, u=[2.0])
    (est,) = feed.send(k=1, y=[None])
    assert est["x"] == pytest.approx([2], abs=0.01)


def test_a_beacons_place_goes_with_its_report():
    model = make_model(
        dt=0.1,
        states=["x", "y"],
        inputs=["bx", "by"],
        initial_sd={"x": 3, "y": 3},
        process_sd={"x": 0.01, "y": 0.01},
        A=np.eye(2),
        measurement={"range": "hypot(x - bx, y - by)"},
        measurement_sd={"range": 0.05},
        sensor=[{"name": "radio", "outputs": ["range"], "inputs": ["bx", "by"], "delay": 0.2}],
    )
    random = np.random.default_rng(0)
    beacons = np.array([[20.0, 0], [0, 20], [-20, -20]])
    fusion = Fusion(model, gate=5)
    for k in [*range(12), 13, 12, *range(40, 70)]:
        beacon = beacons[k % 3]
        distance = np.hypot(*beacon - [1, 2]) + 0.05 * random.normal()
        fusion.report("radio", distance, u=beacon, t=0.1 * k, now=0.1 * k)
        assert not {"doubtful", "input_held", "rejected"} & set(fusion.at().flags)
    assert (abs(fusion.at().x - [1, 2]) < 3 * fusion.at().sd).all()
    assert fusion.at().sd.max() < 0.05


def test_samples_are_averaged_and_a_compass_on_the_circle():
    model = make_model(
        continuous=True,
        dt=0.1,
        states=["x", "y"],
        inputs=["speed", "compass"],
        initial_sd={"x": 1, "y": 1},
        motion={"x": "speed * cos(compass + 0.5)", "y": "speed * sin(compass + 0.5)"},
        measurement={"east": "x"},
        R=1,
        sensor=[
            {"name": "gps", "outputs": ["east"]},
            {"name": "log", "inputs": ["speed", "compass"], "rate": 20},
        ],
    )
    fusion = Fusion(model)
    for i in range(21):
        sign = (-1) ** i
        fusion.report("log", u=[5 + 4 * sign, sign * (np.pi - 0.001 * i)], t=0.05 * i, now=0.05 * i)
    assert fusion.at(1).x == pytest.approx([-5 * np.cos(0.5), -5 * np.sin(0.5)], abs=0.01)


def test_fusion_looks_ahead_as_a_forecast_does():
    sent = messages(3)
    estimator = Estimator(MODEL)
    estimator.run(None, *as_arrays(sent, 150))
    forecast = estimator.forecast(100)
    fusion = Fusion(MODEL)
    for each in in_order(sent):
        values = {"u" if each.gives_inputs else "y": each.values}
        fusion.report(each.source, **values, t=each.sent, now=each.arrival)
    for steps in (1, 10, 100):
        ahead = fusion.at(fusion.t + steps * DT)
        np.testing.assert_allclose(ahead.x, forecast.x[steps - 1], atol=1e-4)
        np.testing.assert_allclose(ahead.sd, forecast.sd[steps - 1], rtol=0.01)
        assert ("doubtful" in ahead.flags) == (steps == 100)
    assert np.isfinite(fusion.at(300).sd).all()


# Silence


def test_which_inputs_act_linearly():
    def verdicts(model):
        return [acts_linearly(model, place) for place in range(len(model.inputs))]

    assert verdicts(MODEL) == verdicts(cart()) == [True, False]
    assert verdicts(example("battery")) == [True]
    assert verdicts(example("navigator")) == [True] * 3 + [False] * 3
    for motion, expected in [
        ({"x": "x + speed^2", "y": "y + turn"}, [False, True]),
        ({"x": "x + speed * turn"}, [False, False]),
        ({"x": "x * speed", "y": "y + turn * x"}, [False, True]),
    ]:
        assert verdicts(cart(motion=motion)) == expected


@pytest.mark.parametrize(
    ("sources", "start", "seconds"),
    [
        long(["wheels", "gnss"], 4, 3),
        (["gyro"], 2, 1),
        long(["gyro", "gnss"], 23.3, 3),
        long(["gyro", "gnss"], 23.3, 10),
        long(EVERY_SOURCE, 20, 30),
    ],
)
def test_a_silence_is_allowed_for_or_doubted(sources, start, seconds):
    end = start + seconds
    sent = silenced(messages(end + min(3 * seconds, 8), seed=int(start != 20)), start, end, sources)
    drive = Drive(sent, MODEL)
    assert worst_trusted(drive.estimates) < 6
    assert drive.flagged("doubtful").any() == ("gyro" in sources)
    assert not drive.flagged("doubtful")[-1]


@pytest.mark.long
def test_commands_that_stop_are_allowed_for():
    model = make_model(**KEYS | {"sensor": KEYS["sensor"][:2]})
    sent = [replace(each, named=each.source != "gyro") for each in messages(14)]
    drive = Drive(silenced(sent, 8, 10, ["gyro"]), model)
    assert errors(drive.estimates).max() < 4.5
    assert drive.alarms == {"silent:input"}
    assert drive.flagged("doubtful").any()
    assert not drive.flagged("doubtful")[-1]


@pytest.mark.long
def test_a_free_run_goes_on_through_a_silence():
    drive = Drive(silenced(messages(9), 4, 6, EVERY_SOURCE), MODEL, free_run=True)
    assert drive.longest_silence < 2 * DT
    assert errors(drive.estimates).max() < 5


# What the next estimate tells of a delayed report


def test_a_delayed_outlier_is_named_by_the_next_estimate():
    def wild(each):
        return {"values": [each.values[0] + 9, each.values[1]]}

    drive = Drive(changed(messages(2.5), wild, ["gnss"], 2, 2.2), MODEL)
    (told,) = (each for each in drive.estimates if "late_rejected" in each["flags"])
    assert told["at"] == pytest.approx(2.1, abs=1.5 * DT)
    assert [each for each in drive.estimates if "late_rejected" in each] == [told]
    assert (told["late_rejected"], told["rejected"]) == (("gnss",), [])
    assert drive.counters["late_rejected"] == 1


def test_a_rejection_that_has_gone_out_is_not_told_again():
    feed = Feed(nearly_affine(0.1), gate=5)
    (first,) = feed.send(sensor="gps", y=[99.0], t=0.0)
    feed.send(sensor="wheel", y=[0.0], t=0.0)
    (second,) = feed.send(sensor="gps", y=[0.0], t=0.1)
    assert "rejected" in first["flags"]
    assert {"late", "rewound", "late_rejected"} & set(second["flags"]) == {"late", "rewound"}


@pytest.mark.long
def test_a_restart_far_from_the_prior_is_doubted_from_its_first_fix():
    drive = Drive([each for each in messages(14) if each.sent > 8], MODEL)
    told = drive.flagged("late_rejected").argmax()
    assert drive.flagged("doubtful").argmax() == told < 0.3 / DT
    assert drive.flagged("reacquired").any()
    assert errors(drive.estimates[-1:]) < 4


@pytest.mark.parametrize("delay", [0, 0.2])
def test_an_expression_that_keeps_failing_has_an_alarm_with_its_name(delay):
    model = make_model(
        dt=0.1,
        states=["level"],
        initial_state=[4],
        initial_sd={"level": 1},
        A=1,
        Q=1,
        measurement={"flow": "sqrt(level)", "gauge": "level"},
        measurement_sd={"flow": 10, "gauge": 0.1},
        sensor=[
            {"name": "meter", "outputs": ["flow"], "delay": delay},
            {"name": "float", "outputs": ["gauge"]},
        ],
    )
    fusion = Fusion(model)
    flags = []
    alarms = []
    for k, level in enumerate([4] * 5 + [-1] * 8 + [4] * 25):
        t = 0.1 * k
        fusion.report("meter", 2 + 0.1 * np.sin(k), t=t, now=t)
        fusion.report("float", level + 0.1 * np.cos(k), t=t, now=t)
        flags.append("undefined" in fusion.at().flags)
        alarms.append("undefined:measurement.flow" in fusion.alarms())
    assert not any(flags[:6] + flags[18:])
    assert all(flags[9:13])
    assert (alarms[6], alarms[12], alarms[-1]) == (False, True, False)


# Another run


def test_a_reset_in_the_past_with_a_heading_of_several_turns():
    sent = messages(4)
    feed = Feed(MODEL, gate=5)
    played(feed, [each for each in sent if each.arrival < 3])
    x = roving.truth(2.5) + np.array([0, 0, 4 * np.pi, 0])
    cov = np.diag([0.01, 0.01, 1e-3, 1e-6])
    feed.send("reset", x=x.tolist(), cov=cov.tolist(), t=EPOCH + 2.5)
    after = played(feed, [each for each in sent if each.arrival >= 3])
    assert "reset" in after[0]["flags"]
    assert errors(after).max() < 3
    assert abs(after[0]["x"][2]) <= np.pi
    assert after[0]["sd"][0] < 0.15


@pytest.mark.parametrize(
    ("away", "pause", "is_doubted"),
    [
        (0.1, Pause(0.1), False),
        long(2, Pause(2), True),
        long(0.1, Pause(3), True),
        long(5, Pause(1, error=np.inf), True),
    ],
    ids=["brief", "seconds", "a backlog", "a reboot"],
)
def test_a_saved_state_goes_on_across_an_outage(away, pause, is_doubted):
    sent = messages(9 + away)
    feed = Feed(MODEL, gate=5)
    played(feed, [each for each in sent if each.arrival < 4])
    later = Feed(MODEL, gate=5)
    later.stream.resume(Resumption(feed.stream.snapshot(feed.now), pause), 0)
    after = played(later, [each for each in sent if each.arrival >= 4 + away], clock=-4 - away)
    assert "resumed" in after[0]["flags"]
    assert errors(after)[0] < 3
    assert worst_trusted(after) < 6
    assert ("doubtful" in after[0]["flags"]) == is_doubted
    assert "doubtful" not in after[-1]["flags"]
    assert after[-1]["sd"][2] < 0.1


@pytest.mark.long
@pytest.mark.parametrize("pause", [Pause(3.0), Pause(20.0, error=np.inf)], ids=["known", "unknown"])
def test_an_outage_that_the_stamps_leave_out_is_allowed_for(pause):
    sent = messages(15)
    feed = Feed(MODEL, gate=5)
    played(feed, [each for each in sent if each.arrival < 4])
    later = Feed(MODEL, gate=5)
    later.stream.resume(Resumption(feed.stream.snapshot(feed.now), pause), 0)
    behind = [replace(each, clock=-2.9) for each in sent if each.arrival >= 7]
    after = [est | {"t": est["t"] + 2.9} for est in played(later, behind, clock=-7)]
    assert errors(after)[0] < 3
    assert after[0]["sd"][2] < 2
    assert worst_trusted(after) < 6
    assert "doubtful" not in after[-1]["flags"]


def test_modes_differ_in_their_motion_even_if_they_agree_at_the_prior():
    turning = [{"name": "a"}, {"name": "b", "motion": {"heading": "heading + dt * turn^3 * y"}}]
    noisy = [{"name": "a"}, {"name": "b", "measurement_sd": {"range": 1}}]
    transition = np.full((2, 2), 0.5)
    assert motion_depends_on_mode(cart(mode=turning, transition=transition))
    assert motion_depends_on_mode(nearly_affine(0.1))
    assert not motion_depends_on_mode(cart(mode=noisy, transition=transition))


def test_a_successor_takes_a_heading_that_was_not_kept_on_the_circle():
    keys = {"dt": 0.1, "states": ["a", "w"], "A": [[1, 0.1], [0, 1]], "C": [[1, 0]], "R": 0.01}
    keys |= {"Q": 1e-4 * np.eye(2), "initial_covariance": np.eye(2), "outputs": ["compass"]}
    feed = Feed(make_model(**keys, angles=["compass"]), gate=5)
    for k in range(100):
        if k == 80:
            runner = Runner(make_model(**keys, angle_states=["a"]), 5)
            feed.stream = feed.stream.successor(runner, feed.stream.hand_over(0), 0)
            feed.counters = feed.stream.counters
        (est,) = feed.send(k=k, y=[float(wrap(0.1 * k))])
        assert set(est["flags"]) <= {"resumed"}
    assert est["x"] == pytest.approx([wrap(9.9), 1], abs=0.01)
