"""A stream that goes on from another's snapshot, on a clock that the test moves."""

from math import inf

import msgpack
import numpy as np
import pytest
import reference
from feeding import SECOND, Feed
from jumpfilter.gains_store import compile_table, make_model
from jumpfilter.node.estimator.runner import Runner
from jumpfilter.node.stream.snapshot import Pause, Resumption, read_snapshot, snapshot_fields
from support import random_model

START = 1.8e9
DT = 0.02
DELAY = 0.1
SAVED = 6.0  # the time of the snapshot
BACK = 8.5  # and of the next start


def restarted(feed, pause, source=None, **options):
    """Another stream, on a clock of its own, that is given the snapshot as a file would hold it."""
    stored = msgpack.packb(snapshot_fields(feed.stream.snapshot(feed.now)))
    later = Feed(source or feed.table, **options)
    later.now = 77 * SECOND
    later.stream.resume(Resumption(read_snapshot(msgpack.unpackb(stored)), pause), later.now)
    return later


# Numbered steps


def numbered(model, steps=30):
    modes, _, ys, us = reference.simulate(model, steps, seed=0)
    messages = [{"k": k, "mode": modes[k], "y": ys[k].tolist(), "run": "a"} for k in range(steps)]
    for message, u in zip(messages[1:], us, strict=False):
        if model.inputs:
            message["u_prev"] = u.tolist()
    return (modes, ys, us), messages


def sent(feed, messages):
    return [est for message in messages for est in feed.send(**message)]


@pytest.mark.parametrize(("lost", "q", "modes"), [(0, 1, 3), (7, 0, 1)])
def test_numbered_steps_go_on_as_the_kalman_filter_would_have(lost, q, modes):
    model = random_model(0, modes=modes, q=q, S=None, dt=0.1)
    (modes, ys, us), messages = numbered(model)
    feed = Feed(model)
    sent(feed, messages[:12])
    got = sent(restarted(feed, Pause(5.0)), [messages[11], *messages[12 + lost :]][bool(q) :])
    ys[12 : 12 + lost] = np.nan
    xs, Ps, *_ = reference.kalman(model, modes, ys, us)
    np.testing.assert_allclose([est["x"] for est in got], xs[12 + lost :], atol=1e-10)
    np.testing.assert_allclose([est["cov"] for est in got], Ps[12 + lost :], atol=1e-10)
    assert [est["k"] for est in got if "resumed" in est["flags"]] == [12 + lost]
    assert not [est for est in got if {"doubtful", "reset"} & {*est["flags"]}]
    assert got[0]["run"] == "a"


@pytest.mark.parametrize("run", ["b", None])
def test_a_sender_that_has_started_again_gets_the_models_prior(run):
    model = random_model(0, q=1, dt=0.1)
    _, messages = numbered(model)
    feed = Feed(model)
    first, *_ = sent(feed, messages)
    (again,) = restarted(feed, Pause(5.0)).send(**messages[0] | {"run": run})
    assert (again["x"], again["flags"]) == (first["x"], ("reset",))


@pytest.mark.parametrize("infers", [False, True])
def test_modes_that_were_missed_are_inferred_or_doubted(infers):
    model = random_model(0, S=None, dt=0.1)
    _, messages = numbered(model, 60)
    feed = Feed(model, infer_mode=infers)
    sent(feed, messages[:12])
    got = sent(restarted(feed, Pause(1.0), infer_mode=infers), messages[20:])
    assert ("doubtful" in got[0]["flags"]) != infers
    assert "doubtful" not in got[-1]["flags"]


# A vehicle with sensors


def vehicle(imu="sensor", **keys):
    sensors = [
        {"name": "gnss", "outputs": ["fix"], "rate": 5, "delay": DELAY},
        {"name": "baro", "outputs": ["height"], "rate": 25},
    ]
    if imu == "sensor":
        sensors.append({"name": "imu", "inputs": ["push"], "rate": 50})
    given = {
        "continuous": True,
        "dt": DT,
        "states": ["p", "v", "h"],
        "outputs": ["fix", "height"],
        "inputs": ["push"],
        "A": [[0, 1, 0], [0, 0, 0], [0, 0, 0]],
        "B": [[0], [1], [0]],
        "C": [[1, 0, 0], [0, 0, 1]],
        "Q": np.diag([0, 4e-4, 0]),
        "R": np.diag([0.02**2, 0.3**2]),
        "initial_covariance": np.diag([100, 100, 100]),
        "sensor": sensors,
    }
    return make_model(**given | keys)


def truth(t):
    return np.array([10 * t + 2 * (1 - np.cos(1.3 * t)) / 1.69, 10 + 2 * np.sin(1.3 * t) / 1.3, 3])


def drive(feed, start, end, shift=0.0, backlog=0.0, lie=0.0):
    """Each estimate's error in sd, with the estimate. A `shift` of None leaves the stamps out.

    backlog: the seconds of reports before `start` that all arrive at `start`.
    """
    random = np.random.default_rng(round(start))
    zero = feed.now - round(start * SECOND)
    found = []
    for k in range(round((start - backlog) / DT), round(end / DT)):
        t = k * DT
        push = (truth(t + DT) - truth(t))[1] / DT + random.normal() * (4e-4 / DT) ** 0.5
        reports = [("input", {"u": [push]})]
        if k % 2 == 0:
            reports.append(("meas", {"sensor": "baro", "y": [random.normal(3, 0.3)]}))
        if k % 10 == 5:
            fix = random.normal(truth(t - DELAY)[0] + lie, 0.02)
            reports.append(("meas", {"sensor": "gnss", "y": [fix]}))
        published = feed.wait((zero + round(max(t, start) * SECOND) - feed.now) / SECOND)
        for topic, fields in reports:
            stamp = {} if shift is None else {"t": START + t + shift}
            published += feed.send(topic, **fields, **stamp)
        for est in published:
            when = t - (feed.stream.flow.newest - est["k"]) * DT
            when = when if shift is None else est["t"] - START - shift
            found.append((abs(est["x"] - truth(when)) / est["sd"], est))
    return found


def saved_drive(source, shift=0.0, **options):
    feed = Feed(source, **options)
    drive(feed, 0, SAVED, shift)
    feed.wait(DT)
    return feed


def is_doubted(found):
    return ["doubtful" in est["flags"] for _, est in found]


PAUSE = Pause(BACK - SAVED)
OUTAGES = {
    "the same clock": (PAUSE, 0.0, 0.0),
    "a backlog": (PAUSE, 0.0, 2.0),
    "reports from before the snapshot": (PAUSE, 0.0, 2.7),
    "a small step back": (PAUSE, -0.5, 0.0),
    "a small step ahead": (PAUSE, 0.128, 0.0),
    "a step back to before the snapshot": (PAUSE, -3.0, 0.0),
    "an hour back": (PAUSE, -3600.0, 0.0),
    "years ahead": (PAUSE, 1e9, 0.0),
    "a reboot": (Pause(3.5, error=2.0), 0.0, 0.0),
    "a reboot, with uptime for stamps": (Pause(3.5, error=2.0), -START - 7.5, 0.0),
    "a reboot without the time of day": (Pause(1.0, error=inf), -1e8, 0.0),
    "no stamps": (PAUSE, None, 0.0),
    "no stamps, and a reboot": (Pause(1.0, error=2.0), None, 0.0),
    "no stamps, nor the time of day": (Pause(1.0, error=inf), None, 0.0),
}


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize(
    ("imu", "gate"),
    [("sensor", 5), ("sensor", None), ("command", 5), ("command", None)],
)
@pytest.mark.parametrize("outage", OUTAGES)
def test_every_estimate_after_an_outage_is_honest_and_soon_as_good_as_before(outage, imu, gate):
    pause, shift, backlog = OUTAGES[outage]
    feed = saved_drive(vehicle(imu), None if shift is None else 0.0, gate=gate)
    found = drive(restarted(feed, pause, gate=gate), BACK, BACK + 5, shift, backlog)
    assert max(errors.max() for errors, _ in found) < 6
    assert "resumed" in found[0][1]["flags"]
    assert not [est for _, est in found if "reset" in est["flags"]]
    # The height is constant, so no outage loses it.
    assert found[0][1]["sd"][2] < 0.03
    _, last = found[-1]
    assert last["sd"][0] < 0.02
    assert "doubtful" not in last["flags"]


@pytest.mark.long_in_numpy
@pytest.mark.parametrize(
    ("imu", "pause", "doubted"),
    [
        ("sensor", Pause(0.2), False),
        ("command", Pause(0.2), True),
        ("sensor", Pause(0.2, error=2.0), True),
    ],
)
def test_it_doubts_only_what_it_cannot_know(imu, pause, doubted):
    found = drive(restarted(saved_drive(vehicle(imu), gate=5), pause, gate=5), SAVED + 0.2, 10)
    assert is_doubted(found)[0] == any(is_doubted(found)) == doubted
    assert found[0][1]["k"] > SAVED / DT


@pytest.mark.once
def test_stamps_from_well_before_the_snapshot_do_not_leave_the_node_mute():
    feed = restarted(saved_drive(vehicle(), gate=5), PAUSE, gate=5)
    assert drive(feed, BACK, BACK + 0.2, shift=-4.0)


@pytest.mark.once
def test_the_outage_is_no_silence_of_the_sensors():
    feed = restarted(saved_drive(vehicle(), gate=5), PAUSE, gate=5)
    feed.send(sensor="baro", y=[3], t=START + BACK)
    assert feed.status()["alarms"] == []


@pytest.mark.once
def test_commands_that_came_on_a_beat_are_missed_after_a_restart():
    feed = restarted(saved_drive(vehicle("command"), gate=5), Pause(0.0), gate=5)
    random = np.random.default_rng(0)
    for k in range(1, 51):
        feed.wait(2 * DT)
        t = SAVED + 2 * DT * k
        (est,) = feed.send(sensor="baro", y=[random.normal(3, 0.3)], t=START + t)
        assert (abs(est["x"] - truth(t)) < 6 * np.array(est["sd"])).all()
    assert "input_held" in est["flags"]
    assert "silent:input" in feed.status()["alarms"]


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("event", ["restart", "reset"])
def test_a_sensor_that_is_stuck_from_the_start_of_a_run_is_known_by_the_run_before(event):
    feed = saved_drive(vehicle(), gate=5)
    if event == "restart":
        feed = restarted(feed, Pause(0.0), gate=5)
    else:
        feed.send("reset")
    for k in range(4):
        feed.wait(2 * DT)
        (*_, est) = feed.send(sensor="baro", y=[3.1], t=START + SAVED + 2 * DT * (k + 1))
    assert "doubtful" in est["flags"]
    assert "stuck:baro" in feed.status()["alarms"]


@pytest.mark.long_in_numpy
def test_a_doubt_outlives_the_outage_until_the_sensors_bear_the_estimate_out():
    feed = saved_drive(vehicle(), gate=5)
    assert is_doubted(drive(feed, SAVED, SAVED + 0.8, lie=30))[-1]
    doubted = is_doubted(drive(restarted(feed, Pause(0.1), gate=5), SAVED + 0.9, 12))
    assert all(doubted[: round(1 / DT)])
    assert not doubted[-1]


@pytest.mark.long
def test_a_table_is_entered_again():
    table = compile_table(vehicle(Q=np.diag([0, 4e-4, 1e-2])), max_gains=128)
    feed = saved_drive(table)
    found = drive(restarted(feed, PAUSE), BACK, BACK + 20)
    for (errors, _), doubted in zip(found, is_doubted(found), strict=True):
        assert doubted or errors.max() < 6
    assert "table" in {est["source"] for _, est in found[-50:]}


def test_taking_snapshots_changes_nothing():
    plain = Feed(vehicle(), gate=5)
    watched = Feed(vehicle(), gate=5)
    assert watched.stream.snapshot(0) is None
    for start in np.arange(0, 1.2, 0.06):
        expected = [est for _, est in drive(plain, start, start + 0.06)]
        assert [est for _, est in drive(watched, start, start + 0.06)] == expected
        assert watched.stream.snapshot(watched.now).k == round((start + 0.04) / DT)
    watched.send("reset", x=[0, 0, 0])
    assert watched.stream.snapshot(watched.now) is None


def test_a_reset_that_comes_first_wins_and_keeps_the_held_input():
    model = make_model(A=1, B=1, C=1, Q=1e-9, R=1e9, initial_covariance=1, dt=1)
    feed = Feed(model)
    feed.send(k=0, y=[0.0], u=[2.0])
    later = restarted(feed, Pause(1.0))
    later.send("reset", x=[50.0])
    got = sent(later, [{"k": k, "y": [0.0]} for k in (1, 2)])
    assert [est["x"][0] for est in got] == pytest.approx([50, 52])


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("shift", [0.0, None])
def test_a_successor_carries_the_estimate_over_to_another_model(shift):
    feed = saved_drive(vehicle(), shift, gate=5)
    before = feed.stream.snapshot(feed.now)
    runner = Runner(vehicle(Q=np.diag([0, 8e-4, 0])), 5)
    feed.stream = feed.stream.successor(runner, feed.stream.hand_over(feed.now), feed.now)
    feed.counters = feed.stream.counters
    found = drive(feed, SAVED, 8, shift)
    assert max(errors.max() for errors, _ in found) < 6
    assert not any(is_doubted(found))
    assert found[0][1]["k"] == before.k + 1
    assert found[0][1]["sd"] == pytest.approx(np.sqrt(np.diag(before.cov)), rel=0.1)
