"""Streams of several sensors, each with its own process and clock, driven in memory."""

from functools import cache

import numpy as np
import pytest
import reference
from feeding import Feed
from hypothesis import given
from hypothesis import strategies as st
from jumpfilter.gains_store import compile_table, make_model
from support import random_model, rover, sensed, sensor_model

ROVER, EPOCH = rover(), 1.7e9
_, XS, YS, _ = sensed(ROVER, 1200, 0)


@cache
def _kalman(data):
    ys = np.frombuffer(data).reshape(-1, 2)
    return reference.kalman(ROVER, ["1"] * len(ys), ys)[0]


def kalman(ys=YS):
    return _kalman(ys.tobytes())


def without(sensor, span):
    ys = YS.copy()
    ys[span, sensor] = np.nan
    return ys


def play(feed, steps, ys=YS, change=lambda name, k, fields: fields, pace=0.05):
    """The reports of these steps, the gps's first. `change` may alter one, or drop it."""
    got = {}
    for k in steps:
        published = []
        for i, name in ((1, "gps"), (0, "wheel")):
            fields = {"sensor": name, "y": [ys[k, i]], "t": EPOCH + 0.05 * k, "run": name}
            if not np.isnan(ys[k, i]) and (fields := change(name, k, fields)):
                published += feed.send(**fields)
        got |= {est["k"]: est for est in published + feed.wait(pace)}
    return got


def assert_follows(got, expected, steps):
    """At the steps with one report. The others go out before their second report."""
    steps = [k for k in steps if k % 10]
    np.testing.assert_allclose([got[k]["x"] for k in steps], expected[steps], atol=1e-8)


def shifted(sensor, seconds, span):
    def change(name, k, fields):
        return fields | {"t": fields["t"] + seconds * (name == sensor and k in span)}

    return change


def test_reports_of_one_step_are_joined():
    feed = Feed(ROVER)
    got = play(feed, range(100))
    assert_follows(got, kalman(), range(100))
    assert (got[10]["sensors"], got[11]["sensors"], got[11]["rejected"]) == (["gps"], ["wheel"], [])
    assert got[7]["t"] == pytest.approx(EPOCH + 0.35, abs=1e-6)
    assert (feed.counters["joined"], feed.counters["gap"], feed.status()["alarms"]) == (10, 0, [])


def test_with_wait_a_step_goes_out_when_the_sensors_that_are_due_have_come():
    feed = Feed(ROVER, wait=0.2)
    got = play(feed, range(100), pace=0)
    np.testing.assert_allclose([got[k]["x"] for k in range(100)], kalman()[:100], atol=1e-8)
    assert feed.send(sensor="wheel", y=[5], t=EPOCH + 5) == feed.wait(0.199) == []
    assert [est["sensors"] for est in feed.wait(0.001)] == [["wheel"]]


@pytest.mark.long_in_numpy
def test_a_silent_sensor_is_not_waited_for_for_ever_and_raises_an_alarm():
    feed, ys = Feed(ROVER, wait=0.2), without(1, slice(100, 400))
    play(feed, range(300), ys)
    assert list(play(feed, [300], ys, pace=0)) == [300]
    assert feed.status()["alarms"] == ["silent:gps"]
    play(feed, range(301, 420), ys)
    assert feed.status()["alarms"] == []


@pytest.mark.once
@pytest.mark.parametrize("pace", [0, 0.05], ids=["at once", "in real time"])
@pytest.mark.parametrize("sensor", [0, 1], ids=["wheel", "gps"])
def test_one_sensors_silence_stalls_nothing(sensor, pace):
    feed, ys = Feed(ROVER), without(sensor, slice(100, 600))
    got = play(feed, range(700), ys, pace=pace)
    assert set(got) == set(np.flatnonzero(np.isfinite(ys[:700]).any(axis=1)))
    assert_follows(got, kalman(ys), range(600, 700))


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize("pace", [0, 0.02], ids=["at once", "faster than real time"])
@pytest.mark.parametrize("seconds", [-1e300, -EPOCH, -60, 3, 60, 1e9, 1e300])
@pytest.mark.parametrize("span", [range(400, 401), range(400, 800)], ids=["once", "for 20 s"])
@pytest.mark.parametrize("sensor", ["wheel", "gps"])
def test_a_wild_clock_drags_nobody(sensor, span, seconds, pace):
    feed, ys = Feed(ROVER), without(int(sensor == "gps"), span)
    got = play(feed, range(790), change=shifted(sensor, seconds, span), pace=pace)
    if len(span) > 1:
        assert feed.status()["alarms"] == [f"clock:{sensor}"]
    got |= play(feed, range(790, 900), change=shifted(sensor, seconds, span), pace=pace)
    assert set(got) == set(np.flatnonzero(np.isfinite(ys[:900]).any(axis=1)))
    assert_follows(got, kalman(ys), range(800, 900))
    assert (feed.counters["reset"], feed.counters["jump"], feed.status()["alarms"]) == (0, 0, [])


@pytest.mark.long_in_numpy
def test_a_clock_that_is_behind_but_within_the_history_gets_its_alarm():
    feed = Feed(ROVER)
    play(feed, range(200), change=shifted("gps", -2, range(50, 200)), pace=0)
    assert "clock:gps" in feed.status()["alarms"]
    assert feed.status()["sensors"]["gps"]["offset"] == pytest.approx(-2, abs=0.06)


@pytest.mark.long_in_numpy
def test_a_clock_that_is_a_little_ahead_stalls_nothing():
    got = play(Feed(ROVER), range(200), change=shifted("gps", 0.6, range(50, 200)))
    assert set(got) >= set(range(200))


def test_a_wild_first_stamp_does_not_keep_the_others_out():
    feed = Feed(ROVER)
    got = play(feed, range(100), change=shifted("gps", -EPOCH, range(1)))
    assert_follows(got, kalman(without(1, 0)), range(5, 100))
    assert feed.counters["reset"] == 1


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("sensor", ["wheel", "gps"])
def test_one_sensors_restart_resets_nothing(sensor):
    def restart(name, k, fields):
        return fields | {"run": k // 100} if name == sensor else fields

    feed = Feed(ROVER)
    assert_follows(play(feed, range(300), change=restart), kalman(), range(300))
    assert feed.status()["sensors"][sensor]["restarts"] == 2


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("last", [100, 1000])
def test_all_sensors_starting_again_is_a_restart(last):
    feed = Feed(ROVER)
    play(feed, range(last))
    got = play(feed, range(100), change=lambda name, k, fields: fields | {"run": "again"})
    assert_follows(got, kalman(), range(100))
    assert feed.counters["reset"] == 1


@pytest.mark.long_in_numpy
def test_all_sensors_jumping_outside_real_time_is_a_jump():
    def later(name, k, fields):
        return fields | {"t": fields["t"] + 1e5 * (k >= 200)}

    feed = Feed(ROVER)
    got = play(feed, range(300), change=later, pace=0)
    assert got[2_000_299]["x"] == pytest.approx(XS[299], abs=1)
    assert (feed.counters["jump"], feed.counters["stray"], len(got)) == (1, 0, 300)


@pytest.mark.long_in_numpy
def test_the_one_sensor_left_is_believed_when_the_others_have_stopped():
    feed, ys = Feed(ROVER), without(1, slice(200, None))
    got = play(feed, range(400), ys, shifted("wheel", 1000, range(200, 400)), pace=0.03)
    assert (len(got), max(got), feed.counters["jump"]) == (400, 20_399, 1)


def test_two_reports_in_a_step_are_counted_and_the_earlier_counts():
    feed = Feed(ROVER)
    feed.send(sensor="wheel", y=[YS[0, 0]], t=0)
    feed.send(sensor="wheel", y=[99], t=0.06)
    for _ in range(2):
        feed.send(sensor="wheel", y=[YS[1, 0]], t=0.04)
    (est,) = feed.send(sensor="wheel", y=[YS[2, 0]], t=0.1)
    assert est["x"] == pytest.approx(kalman(without(1, 0))[2])
    assert (feed.counters["crowded"], feed.counters["duplicate"]) == (1, 2)
    assert feed.status()["alarms"] == ["crowded:wheel"]


def test_a_delay_puts_a_report_where_its_value_belongs():
    feed = Feed(rover(gps={"delay": 0.15}))
    for k in range(54):
        (est,) = feed.send(sensor="wheel", y=[YS[k, 0]], t=0.05 * k)
        if k % 10 == 3:
            feed.send(sensor="gps", y=[YS[k - 3, 1]], t=0.05 * k)
    (est,) = feed.send(sensor="wheel", y=[YS[54, 0]], t=2.7)
    assert est["x"] == pytest.approx(kalman()[54])


def test_reports_without_a_stamp_get_the_time_of_their_arrival():
    got = play(Feed(ROVER), range(100), change=lambda name, k, fields: fields | {"t": None})
    assert_follows(got, kalman(), range(100))

    def gps_unstamped(name, k, fields):
        return fields | {"t": None} if name == "gps" else fields

    assert_follows(play(Feed(ROVER), range(100), change=gps_unstamped), kalman(), range(100))


@pytest.mark.long_in_numpy
def test_numbered_sensors_do_not_reset_each_other():
    def numbered(name, k, fields):
        again = name == "gps" and k >= 500
        return fields | {"t": None, "k": k - 500 * again, "run": name * (1 + again)}

    feed = Feed(ROVER)
    got = play(feed, range(600), change=numbered)
    assert_follows(got, kalman(without(1, slice(500, None))), range(600))
    assert feed.status()["alarms"] == ["clock:gps"]


@pytest.mark.long_in_numpy
def test_a_stuck_sensor_is_named_until_it_heals():
    feed, ys = Feed(compile_table(ROVER, memory=0), gate=5), YS.copy()
    ys[300:700:10, 1] = ys[290, 1]
    play(feed, range(700), ys)
    status = feed.status()
    assert status["alarms"] == ["rejected:gps", "stuck:gps"]
    gps = status["sensors"]["gps"]
    assert (gps["used"] + gps["rejected"], gps["rate"], gps["age"]) == (70, 2, pytest.approx(0.5))
    play(feed, range(700, 800), ys)
    assert feed.status()["alarms"] == []


@pytest.mark.long_in_numpy
def test_a_noisy_sensor_is_named_though_it_always_comes_second():
    feed, ys = Feed(ROVER), YS.copy()
    ys[:, 1] += 4 * (ys[:, 1] - XS[:, 0])
    for k in range(1000):
        feed.send(sensor="wheel", y=[ys[k, 0]], t=0.05 * k)
        if k % 10 == 0:
            feed.send(sensor="gps", y=[ys[k, 1]], t=0.05 * k)
    assert "nis:gps" in feed.status()["alarms"]
    assert "nis:wheel" not in feed.status()["alarms"]


def test_steps_with_some_outputs_count_in_the_nis_alarm():
    feed, random = Feed(rover(sensor=None)), np.random.default_rng(0)
    for k in range(400):
        feed.send(k=k, y=[None, 9 * random.normal()] if k % 2 else [9 * random.normal(), None])
    assert feed.status()["alarms"] == ["nis"]


@pytest.mark.parametrize("runs", [(None, None), ("a", "b")])
def test_plain_messages_that_fill_other_outputs_are_joined(runs):
    feed, got = Feed(rover(sensor=None), wait=0.01), []
    for k in range(100):
        got += feed.send(k=k, y=[YS[k, 0], None], run=runs[0])
        got += feed.send(k=k, y=[None, YS[k, 1]], run=runs[1]) if k % 10 == 0 else feed.wait(0.01)
    np.testing.assert_allclose([est["x"] for est in got], kalman()[:100], atol=1e-8)
    assert got[-1].get("runs") == (runs if runs[0] else None)


def test_joined_messages_get_the_mode_that_measures_them_all():
    modes = [{"name": n, "outputs": o} for n, o in (("w", ["speed"]), ("g", ["fix"]))]
    model = rover(sensor=None, mode=[*modes, {"name": "both"}], transition=np.full((3, 3), 1 / 3))
    feed = Feed(model)
    feed.send(k=0, y=[YS[0, 0], None], mode="w")
    feed.send(k=0, y=[None, YS[0, 1]], mode="g")
    assert feed.send(k=1, y=[YS[1, 0], None], mode="w")[0]["x"] == pytest.approx(kalman()[1])


def test_fields_of_the_senders_own_are_still_ignored():
    (plain,) = Feed(rover(sensor=None)).send(k=0, y=[1, 2])
    assert Feed(rover(sensor=None)).send(k=0, y=[1, 2], sensor="mine", sd="mine") == [plain]


@pytest.mark.parametrize(
    "fields",
    [{"sensor": "gsp"}, {"sensor": 1}, {"y": [1, 2]}, {"sd": [-1]}, {"sd": [1, 1]}, {"t": "now"}],
    ids=str,
)
def test_a_bad_report_is_counted(fields):
    feed = Feed(ROVER)
    assert feed.send(**{"sensor": "gps", "y": [1], "t": 0} | fields) == []
    assert feed.counters["bad"] == 1


def test_a_reports_own_sd():
    (est,) = Feed(ROVER).send(sensor="gps", y=[8], sd=[2], t=0)
    assert (est["x"][0], est["sd"][0]) == pytest.approx((4, np.sqrt(2)))


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("clock", ["t", "k"])
def test_gaps_that_are_usual_are_no_strays(clock):
    random = np.random.default_rng(0)
    k, ys = np.cumsum([0, *random.integers(20, 2500, 199)]), random.normal(size=200).cumsum()
    keys = {"A": [[0, 1], [0, 0]], "C": [[1, 0]], "Q": np.diag([0, 1.0]), "R": 0.25}
    feed = Feed(make_model(continuous=True, dt=0.001, initial_covariance=np.eye(2), **keys))
    stamps = (k if clock == "k" else 50 + k / 1000).tolist()
    got = [est for at, y in zip(stamps, ys, strict=True) for est in feed.send(y=[y], **{clock: at})]
    expected = reference.uneven_kalman(k / 1000, ys, 1.0, 0.25)
    np.testing.assert_allclose([est["x"] for est in got], expected, atol=1e-6)


@pytest.mark.parametrize("shifts", [False, True], ids=["without D", "with D"])
@pytest.mark.parametrize("clock", ["t", "k"])
def test_inputs_on_their_own_topic_hold_until_the_next(clock, shifts):
    model = random_model(0, modes=1, q=1, shifts=shifts, dt=1.0)
    modes, _, ys, us = reference.simulate(model, 60, 0)
    us, ys[np.arange(60) % 4 > 0] = us[np.arange(60) // 3 * 3], np.nan
    feed, got = Feed(model), {}
    for k in range(60):
        published = feed.send(y=list(ys[k]), **{clock: k}) if k % 4 == 0 else []
        published += feed.send("input", u=list(us[k]), **{clock: k}) if k % 3 == 0 else []
        got |= {est["k"]: est for est in published}
    steps = [k for k in got if k % 3]
    expected = reference.kalman(model, modes, ys, us)[0][steps]
    np.testing.assert_allclose([got[k]["x"] for k in steps], expected, atol=1e-10)
    assert (len(got), feed.counters["input_held"]) == (25 if clock == "t" else 15, 0)


MIXED = compile_table(sensor_model(0, pair={"delay": 0.2}), memory=0)


@pytest.mark.long_in_numpy
@given(st.integers(0, 2**32), st.floats(0, 0.5), st.floats(0, 0.3), st.integers(0, 15))
def test_any_order_of_arrival_ends_as_the_reports_on_time(seed, loss, duplication, lateness):
    random, model = np.random.default_rng(seed), MIXED.model
    modes, _, ys, us = sensed(model, 60, seed)
    ys[::13] += 30
    messages = []
    for k in range(60):
        t = EPOCH + k / 10
        messages += [(k, {"topic": "input", "u": list(us[k]), "t": t})]
        for sensor in model.sensors:
            y, stamp = ys[k, model.sensor_outputs(sensor.name)], t + sensor.delay
            fields = {"sensor": sensor.name, "y": list(y), "mode": modes[k], "run": k // 20}
            fields |= {
                "t": stamp + random.uniform(-0.02, 0.02),
                "sd": None if k % 7 else [2] * len(y),
            }
            messages += [(k, fields)] * bool(np.isfinite(y).all())
    arrived = [message for message in messages if random.random() > loss]
    copies = arrived + [message for message in arrived if random.random() < duplication]
    shuffled = sorted(copies, key=lambda message: message[0] + random.uniform(0, lateness))

    def final(sequence):
        feed, published = Feed(MIXED, gate=4), []
        for _, fields in sequence:
            published += feed.send(**fields) + feed.wait(0.01)
        published += feed.wait(1) + feed.send(sensor="fast", y=[1], t=EPOCH + 6) + feed.wait(1)
        steps = [est["k"] for est in published]
        assert steps == sorted(set(steps))
        return published[-1]["x"], published[-1]["cov"]

    assert final(shuffled) == final(arrived)


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["fast", "slow", "input", "mode", "reset", "plain", "wait"]),
            st.none() | st.floats(0, 3) | st.floats(0, 300) | st.floats(-1e300, 1e300),
            st.none() | st.integers(0, 30) | st.integers(0, 2**62),
            st.integers(0, 1),
        ),
        max_size=40,
    ),
    st.sampled_from([{}, {"wait": 0.1}, {"free_run": True}, {"history": 2}]),
)
def test_no_mix_of_clocks_raises_or_poisons_the_stream(messages, rules):
    feed, published = Feed(MIXED, **rules), []
    for kind, t, k, run in messages:
        fields = {
            "input": {"topic": "input", "u": [run]},
            "mode": {"topic": "mode", "mode": 1 + run},
            "reset": {"topic": "reset"},
            "plain": {"y": [None, run, None, 1]},
        }.get(kind, {"sensor": kind, "y": [run]})
        published += feed.wait(0.7) if kind == "wait" else feed.send(**fields, t=t, k=k, run=run)
    feed.status()
    assert all(np.isfinite(est["x"] + est["sd"]).all() for est in published)
    assert min(feed.counters.values(), default=0) >= 0
