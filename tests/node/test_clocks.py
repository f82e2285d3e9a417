"""Stalls, clock steps and other time bases, through the stream core on a virtual clock."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import long
from vehicle import (
    DT,
    EPOCH,
    SOURCES,
    Drive,
    changed,
    messages,
    silenced,
    stalled,
    stepped,
)

pytestmark = pytest.mark.once

YEAR = 3.15e7
UPTIME = 1000 - EPOCH
SENT = messages(4)
LONGER = messages(11)


@cache
def healthy(sources=SOURCES):
    return Drive([each for each in SENT if each.source in sources])


def assert_ends_as(drive, other):
    """Every report has gone to the same step, so the last estimates are the same."""
    assert drive.estimates[-1]["k"] == other.estimates[-1]["k"]
    assert drive.estimates[-1]["x"] == pytest.approx(other.estimates[-1]["x"], abs=1e-9)
    assert (drive.counters["reset"], drive.counters["jump"]) == (0, 0)


def only(source, sent=SENT):
    return [each for each in sent if each.source == source]


def time_gained(drive):
    last = drive.estimates[-1]
    return last["t"] - (EPOCH + last["k"] * DT)


def test_a_healthy_vehicle_raises_nothing():
    drive = healthy()
    assert {flag for each in drive.estimates for flag in each["flags"]} == {"late", "rewound"}
    assert (drive.alarms, drive.is_honest()) == (set(), True)
    assert drive.feed.stream.time_at(5 * 10**9) == pytest.approx(EPOCH + 5, abs=0.002)


# Steps of all the clocks


@pytest.mark.parametrize(
    "seconds", [0.128, -0.5, -5, 0.012, long(-0.012), long(-0.2), long(5), 30 * YEAR, long(-YEAR)]
)
def test_a_step_of_all_clocks_shifts_the_grid_and_changes_nothing_else(seconds):
    drive = Drive(stepped(SENT, seconds, start=2.001))
    assert_ends_as(drive, healthy())
    assert time_gained(drive) == pytest.approx(seconds, abs=1e-5)
    (at,) = drive.column("at")[drive.flagged("clock_step")]
    assert at < 2.1
    assert drive.longest_silence <= 0.05
    assert (drive.alarms, drive.counters["doubtful"]) == (set(), 0)


@pytest.mark.parametrize("seconds", [0.128, -0.128, long(-0.4), long(1e6)])
def test_a_slow_sensor_alone_follows_its_step(seconds):
    drive = Drive(stepped([each for each in SENT if each.source == "gnss"], seconds, start=2))
    assert_ends_as(drive, healthy(("gnss",)))
    assert (len(drive.estimates), drive.counters["clock_step"]) == (20, 1)


def test_a_step_back_by_one_period_is_no_loss():
    drive = Drive(stepped(only("gnss"), -0.1999, start=2))
    assert_ends_as(drive, healthy(("gnss",)))
    assert (drive.counters["clock_step"], drive.counters["crowded"]) == (1, 0)


def test_a_step_and_its_undoing():
    drive = Drive(stepped(SENT, -0.7, start=1.501, end=2.501))
    assert_ends_as(drive, healthy())
    assert (drive.counters["clock_step"], time_gained(drive)) == (2, pytest.approx(0, abs=1e-5))


@pytest.mark.parametrize("seconds", [0.333, -0.333])
@pytest.mark.parametrize(
    "fault",
    [
        lambda sent: stalled(sent, 1.8, 2.4, ["imu", "baro"]),
        long(lambda sent: stalled(sent, 1.8, 2.4)),
        long(lambda sent: silenced(sent, 1.5, 2.5, ["gnss"])),
        long(lambda sent: silenced(sent, 1.9, 2.1, ["imu"])),
        long(lambda sent: changed(sent, lambda each: {"arrival": 2.3}, SOURCES, 1.96, 1.965)),
    ],
)
def test_a_step_during_another_fault(fault, seconds):
    drive = Drive(fault(stepped(SENT, seconds, start=2.001)))
    assert_ends_as(drive, Drive(fault(SENT)))
    assert time_gained(drive) == pytest.approx(seconds, abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_a_step_among_jitter_that_is_longer_than_a_step(seed):
    sent = messages(5, jitter=0.02, seed=seed)
    drive = Drive(stepped(sent, 0.128 * (-1) ** seed, start=3.001))
    assert_ends_as(drive, Drive(sent))


# What is no step


def arriving(pace):
    """`pace` gives the true time of arrival for the time of the simulation."""
    return [replace(each, arrival=pace(each.arrival)) for each in SENT]


def lockstep(t):
    waits = np.random.default_rng(0).exponential(DT, 500)
    return np.interp(t, np.arange(500) * DT, waits.cumsum())


@pytest.mark.parametrize("lossy", [True, long(False)])
@pytest.mark.parametrize(
    "pace",
    [
        pytest.param(lambda t: t + 3 * (t > 2), id="a pause"),
        pytest.param(lambda t: t + 0.05 * (t > 2), id="a slower link", marks=pytest.mark.long),
        pytest.param(lambda t: t / 20, id="fast", marks=pytest.mark.long),
        pytest.param(lambda t: t / 1.03, id="a little fast", marks=pytest.mark.long),
        pytest.param(lambda t: t * 3, id="slow", marks=pytest.mark.long),
        pytest.param(lambda t: min(t, 2 + (t - 2) / 10), id="it speeds up"),
        pytest.param(lambda t: max(t, 2 + (t - 2) * 2), id="it slows", marks=pytest.mark.long),
        pytest.param(lambda t: max(min(t, 1.5 + (t - 1.5) / 9), t - 0.8), id="it skips ahead"),
        pytest.param(lockstep, id="lockstep", marks=pytest.mark.long),
    ],
)
def test_a_sender_that_leaves_real_time_makes_no_step(pace, lossy):
    def lose(sent):
        sent = silenced(sent, 1.2, 2.7, ["gnss"])
        return silenced(sent, 1.995, 2.055, ["imu"]) if lossy else sent

    drive = Drive(lose(arriving(pace)))
    assert_ends_as(drive, Drive(lose(SENT)))
    assert (drive.counters["clock_step"], time_gained(drive)) == (0, pytest.approx(0, abs=1e-6))
    assert not any(alarm.startswith("clock") for alarm in drive.last_alarms)


def test_a_silence_of_all_senders_is_predicted_across():
    drive = Drive(silenced(SENT, 1.5, 3))
    assert (drive.counters["clock_step"], drive.counters["reset"]) == (0, 0)
    assert drive.estimates[-1]["k"] == healthy().estimates[-1]["k"]
    assert drive.is_honest()


@pytest.mark.parametrize("run", [0, long(1)])
def test_a_log_that_is_played_again_is_a_restart(run):
    once = [each for each in SENT if each.sent < 3.5]
    again = [replace(each, arrival=each.arrival + 3.5, run=run) for each in SENT]
    drive = Drive(once + again)
    assert (drive.counters["reset"], drive.counters["clock_step"]) == (1, 0)
    assert drive.estimates[-1]["x"] == pytest.approx(healthy().estimates[-1]["x"], abs=1e-3)


def test_a_burst_of_old_copies_is_neither_a_step_nor_a_restart():
    copies = [replace(each, arrival=3.5 + each.sent / 1e3) for each in SENT if each.sent < 0.3]
    assert_ends_as(Drive(SENT + copies), healthy())


def test_a_step_back_to_near_the_first_stamp_is_no_restart():
    drive = Drive(stepped(SENT, -2.003, 2.001))
    assert_ends_as(drive, healthy())
    assert drive.longest_silence < 0.1


def test_a_quick_source_follows_a_step_soon_after_the_start():
    drive = Drive(stepped(SENT, 0.3, 0.151))
    assert (time_gained(drive), drive.last_alarms) == (pytest.approx(0.3, abs=0.002), [])
    assert drive.is_honest()


def test_a_step_back_before_any_pace_is_known_does_not_leave_the_node_mute():
    drive = Drive(stepped(only("baro"), -2, 0.1))
    assert (drive.counters["reset"], drive.longest_silence < 0.5) == (1, True)


def test_a_step_soon_after_a_backlog_is_measured_as_well_as_ever():
    sent = stalled(only("gnss", LONGER), 1.5, 6)
    assert_ends_as(Drive(stepped(sent, -3.4, 6.8)), Drive(sent))


def test_copies_do_not_hide_a_step():
    sent = stepped(only("baro"), -UPTIME, 2.001)
    copies = [replace(each, arrival=each.arrival + 0.05) for each in sent[40:]]
    assert_ends_as(Drive(sent + copies), Drive(sent))


def test_one_stamp_from_the_future_is_a_stray_even_if_its_source_is_alone():
    sent = silenced(stepped(only("baro"), 5, 1.99, end=2.01), 2.01, 2.2)
    drive = Drive(sent)
    assert (drive.counters["stray"], drive.column("k").max()) == (1, 396)


def test_a_free_run_is_in_doubt_while_a_slow_source_may_have_stepped():
    sent = silenced(only("gnss", LONGER)[::3], 4.2, 4.4)
    drive = Drive(stepped(sent, 5, 4.5), free_run=True)
    is_open = (drive.column("at") > 4.95) & (drive.column("at") < 5.45)
    assert drive.flagged("doubtful")[is_open].all()


# Stalls


@pytest.mark.parametrize(
    ("sources", "seconds", "speed"),
    [
        (["imu", "baro"], 3.5, 1000),
        long(["imu"], 3.5, 1000),
        long(["gnss"], 3.5, 1000),
        long(["gnss", "baro"], 4, 3),
        long(SOURCES, 3.5, 1000),
        long(SOURCES, 3.5, 3),
    ],
)
@pytest.mark.parametrize("free_run", [False, long(True)])
def test_a_backlog_from_beyond_the_history_resets_nothing(sources, seconds, speed, free_run):
    drive = Drive(stalled(LONGER, 2, 2 + seconds, sources, speed), free_run=free_run)
    assert [drive.counters[flag] for flag in ("reset", "jump", "clock_step")] == [0, 0, 0]
    assert drive.is_honest()
    assert drive.estimates[-1]["sd"][0] < 0.02
    assert (drive.flagged("doubtful")[-1], drive.last_alarms) == (False, [])


@pytest.mark.parametrize("sources", [["imu", "baro"], long(["gnss"]), long(SOURCES)])
def test_a_backlog_within_the_history_is_worked_in(sources):
    drive = Drive(stalled(SENT, 1.5, 3, sources))
    assert_ends_as(drive, healthy())
    assert drive.is_honest()


# One clock


@pytest.mark.parametrize(
    ("source", "seconds"),
    [("gnss", 0.128), ("imu", -0.5), long("gnss", -0.128), long("baro", 60), long("imu", YEAR)],
)
def test_a_step_of_one_clock_is_followed_and_named(source, seconds):
    drive = Drive(stepped(SENT, seconds, 2.001, [source]))
    assert_ends_as(drive, healthy())
    assert (drive.counters["clock_step"], time_gained(drive)) == (0, pytest.approx(0, abs=1e-6))
    assert drive.last_alarms == [f"clock:{source}"]
    assert drive.is_honest()


def test_a_lost_report_does_not_look_like_anothers_step_of_one_period():
    drive = Drive(stepped(silenced(SENT, 2.05, 2.15, ["gnss"]), 0.2, 2.001, ["imu"]))
    assert (drive.counters["clock_step"], drive.last_alarms) == (0, ["clock:imu"])


def test_a_source_that_was_placed_by_its_arrivals_takes_the_common_clock_in_the_end():
    sent = changed(SENT, lambda each: {"arrival": each.arrival + 0.12}, ["baro"])
    sent = stepped(stepped(sent, UPTIME, 0, ["baro"], end=3), 0.3, 1.501)
    assert Drive(sent).last_alarms == []


def test_the_alarm_ends_when_the_clock_is_set_right():
    drive = Drive(stepped(SENT, 0.3, 1.501, ["imu"], end=3.001))
    assert_ends_as(drive, healthy())
    assert (drive.alarms, drive.last_alarms) == ({"clock:imu"}, [])


@pytest.mark.long
@pytest.mark.parametrize(
    ("source", "seconds"), [("imu", -0.5), ("baro", 0.6), ("gnss", -1.8), ("gnss", 3.4)]
)
def test_a_clock_that_was_wrong_from_the_start_may_be_set_right(source, seconds):
    drive = Drive(stepped(LONGER, seconds, 0, [source], end=3.001))
    last = drive.estimates[-1]
    assert last["t"] == pytest.approx(EPOCH + 10.99, abs=0.02)
    assert drive.errors(drive.column("t") - EPOCH)[-100:].max() < 6
    assert (drive.flagged("doubtful")[-1], drive.last_alarms) == (False, [])
    assert drive.longest_silence < 0.5


def test_a_first_source_with_an_uptime_gets_the_blame_and_casts_doubt_until_it_is_outvoted():
    sent = stepped(silenced(SENT, 0, 0.3, ["baro", "gnss"]), UPTIME, 0, ["imu"])
    drive = Drive(sent)
    assert drive.alarms == {"clock:imu"}
    assert drive.flagged("doubtful")[drive.column("k") == 50].all()
    assert not drive.flagged("doubtful")[-1]


@pytest.mark.parametrize("seconds", [UPTIME, long(-0.31), long(0.31), long(-3)])
def test_a_sensor_that_restarts_with_another_clock(seconds):
    sent = silenced(SENT, 1.5, 2.5, ["gnss"])
    drive = Drive(changed(sent, lambda each: {"clock": seconds, "run": 1}, ["gnss"], 2.5))
    assert_ends_as(drive, Drive(sent))
    assert drive.last_alarms == ["clock:gnss"]


@pytest.mark.long
@pytest.mark.parametrize("source", ["imu", "baro", "gnss"])
@pytest.mark.parametrize("seconds", [UPTIME, 37, -18])
@pytest.mark.parametrize("turn", ["first", "last"])
def test_a_source_on_another_time_base_is_placed_by_its_arrival(source, seconds, turn):
    others = [each for each in SOURCES if each != source]
    sent = silenced(SENT, 0, 1, others if turn == "first" else [source])
    drive = Drive(stepped(sent, seconds, 0, [source]))
    assert (drive.counters["jump"], drive.counters["reset"]) == (0, 0)
    assert drive.last_alarms == [f"clock:{source}"]
    last = drive.estimates[-1]
    assert last["t"] == pytest.approx(EPOCH + 3.99, abs=0.02)
    assert last["x"] == pytest.approx(Drive(sent).estimates[-1]["x"], abs=1e-9)


def test_another_time_base_drags_nothing_outside_real_time():
    sent = stepped(silenced(SENT, 0, 1, ["imu", "baro"]), UPTIME, 0, ["gnss"])
    drive = Drive([replace(each, arrival=each.arrival / 50) for each in sent])
    assert (drive.counters["jump"], drive.column("k").max()) == (0, pytest.approx(390, abs=20))


@pytest.mark.long
def test_a_source_that_is_far_behind_from_the_start_casts_doubt():
    drive = Drive(stepped(SENT, -1.5, 0, ["baro"]))
    assert drive.flagged("doubtful")[drive.column("at") > 2].all()
    assert "clock:baro" in drive.last_alarms


def test_a_sensor_whose_crystal_is_a_little_fast_slips_only_once_a_step():
    random = np.random.default_rng(0)
    reports = [replace(SENT[-1], source="baro", values=[0.0]) for _ in range(600)]
    times = np.arange(600) * DT * 0.995 + DT / 20 * random.normal(size=600)
    drive = Drive([replace(r, sent=t, arrival=t + 1) for r, t in zip(reports, times, strict=True)])
    assert drive.counters["crowded"] == 3
    assert "crowded:baro" not in drive.alarms


def test_copies_and_late_reports_keep_the_course_of_a_source_that_is_between_steps():
    random = np.random.default_rng(0)
    times = DT * (np.arange(300) * 1.002 + random.uniform(-0.04, 0.04, 300))
    baro = replace(SENT[-1], source="baro", values=[0.0])
    sent = [replace(baro, sent=t, arrival=t + DT * random.choice([0, 0, 2.5])) for t in times]
    drive = Drive(sent + [replace(each, arrival=each.arrival + DT / 2) for each in sent])
    assert (drive.counters["duplicate"], drive.counters["crowded"]) == (300, 0)


def test_the_alarm_for_crowding_soon_ends():
    second = [replace(each, sent=each.sent + 0.002) for each in only("baro")[:60]]
    drive = Drive(only("baro") + second)
    assert ("crowded:baro" in drive.alarms, "crowded:baro" in drive.last_alarms) == (True, False)


# A free run


def test_a_reset_in_a_silence_leaves_a_free_run_at_the_present():
    feed = Drive(only("baro"), free_run=True).feed
    last = feed.wait(1)[-1]
    feed.send("reset")
    assert feed.wait(0.1)[-1]["t"] - last["t"] == pytest.approx(0.1, abs=1.5 * DT)


@pytest.mark.parametrize("stall", [0, 0.5])
def test_a_free_run_publishes_the_present_step_whatever_the_delay(stall):
    sent = [each for each in SENT if each.source == "gnss"]
    drive = Drive(stalled(sent, 2, 2 + stall, speed=3), free_run=True)
    ages = (drive.column("at") - drive.column("k") * DT)[drive.column("at") > 0.2]
    assert (ages.min(), ages.max()) == pytest.approx((DT / 2, DT / 2), abs=DT / 2)
