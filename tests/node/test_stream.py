"""The stream core, driven in memory through each kind of fault."""

import feeding
import msgpack
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from jumpfilter.gains_store import compile_table
from jumpfilter.node.estimator.runner import Runner
from jumpfilter.node.stream import MESSAGE_COUNTERS, Rules, Stream, wire
from jumpfilter.node.stream.health import Health
from support import MSGPACK_VALUES, example, packet_loss, random_model

BURST = compile_table(example("burst"), memory=3)
WIDE = compile_table(random_model(0, m=3, q=1, partial=True, dt=0.1), horizon=2, memory=1)


def Feed(table=BURST, gate=None, **rules):
    return feeding.Feed(table, gate, **rules)


def ks(estimates):
    return [est["k"] for est in estimates]


def values(estimates):
    return [{key: v for key, v in est.items() if key not in ("flags", "run")} for est in estimates]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, None, 1e300])
def test_a_non_finite_output_is_missing(bad):
    feed = Feed()
    got = feed.steps([0]) + feed.send(k=1, mode="received", y=[bad]) + feed.steps([2])
    x, *_ = reference.kalman(BURST.model, ["received"] * 3, [[0], [np.nan], [np.sin(2)]])
    np.testing.assert_allclose([est["x"] for est in got], x)
    assert (got[1]["flags"], got[1]["nis"], feed.counters["missing"]) == (("missing",), None, 1)


def test_the_outputs_that_are_present_are_used():
    (est,) = Feed(WIDE).send(k=0, mode=1, y=[1, None, 3])
    np.testing.assert_allclose(
        est["x"], reference.kalman(WIDE.model, ["1"], [[1, np.nan, 3]])[0][0]
    )


def test_a_late_step_is_worked_in_by_rewinding():
    feed = Feed()
    assert [ks(feed.steps([k])) for k in (1, 3, 2)] == [[1], [3], []]
    (fourth,) = feed.steps([4])
    assert values([fourth]) == values(Feed().steps([1, 2, 3, 4])[-1:])
    assert fourth["flags"] == ("late", "rewound")


def test_a_lost_step_is_one_in_the_missing_mode():
    got = Feed().steps([0, 3])
    ys = [[0], [np.nan], [np.nan], [np.sin(3)]]
    x, *_ = reference.kalman(BURST.model, ["received", "lost", "lost", "received"], ys)
    np.testing.assert_allclose(got[1]["x"], x[3])
    assert got[1]["flags"] == ("gap",)


def test_a_duplicate_changes_nothing():
    feed = Feed()
    got = feed.steps(range(6)) + feed.steps([5]) + feed.steps([5], offset=9) + feed.steps([6])
    assert values(got) == values(Feed().steps(range(7)))
    assert (got[-1]["flags"], feed.counters["duplicate"]) == (("duplicate",), 2)


def test_a_step_older_than_the_history_is_counted_and_ignored():
    feed, order = Feed(history=8), [k for k in range(30) if k != 12]
    got = feed.steps([*order, 12, 30])
    assert values(got) == values(Feed().steps([*order, 30]))
    assert feed.counters["too_late"] == 1


def test_a_stray_is_ignored_even_when_repeated():
    feed = Feed()
    got = feed.steps([*range(6), 10**9, 10**9, 6, 10**9 + 1, 7])
    assert values(got) == values(Feed().steps(range(8)))
    assert (got[6]["flags"], feed.counters["stray"]) == (("stray",), 3)


@pytest.mark.parametrize("table", [BURST, compile_table(packet_loss(0.8), memory=1)])
def test_a_confirmed_jump_counts_at_no_cost_in_its_size(table):
    feed = Feed(table, gate=5)
    feed.steps(range(6))
    got = feed.steps([10**18, 10**18 + 1], offset=1e6 if table is BURST else 0)
    assert ks(got) == [10**18, 10**18 + 1]
    assert "jump" in got[0]["flags"]
    assert got[0]["sd"][0] == pytest.approx(np.sqrt(table.model.R[0].item()), rel=1e-3)
    assert feed.counters["stray"] == feed.counters["rejected"] == 0


@pytest.mark.long_in_numpy
def test_a_jump_gives_what_stepping_through_it_gives():
    table = compile_table(
        random_model(1, modes=1, m=1, q=1, radius=1, A=np.diag([0.999, 1, 0.5]), dt=1), memory=0
    )
    jumped, stepped = Feed(table), Feed(table, list_lost=True)
    for feed in (jumped, stepped):
        feed.got = feed.steps([0, 1, 2, 1500, 1501], mode="1", u_prev=[0.3])
    assert len(stepped.got) == 1502
    np.testing.assert_allclose(jumped.got[-1]["x"], stepped.got[-1]["x"], rtol=1e-8)
    np.testing.assert_allclose(jumped.got[-1]["cov"], stepped.got[-1]["cov"], rtol=1e-8)


@pytest.mark.parametrize("offset", [0, 5], ids=["a log loops", "a simulator restarts"])
@pytest.mark.parametrize("before", [range(901), range(21), [900], [20]], ids=str)
def test_a_restart_gives_what_a_new_node_gives(before, offset):
    feed = Feed()
    feed.steps(before)
    got = feed.steps(range(40), offset)
    assert values(got) == values(Feed().steps(range(40), offset))
    assert (got[0]["flags"], feed.counters["reset"]) == (("reset",), 1)


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("mode_first", [True, False])
@pytest.mark.parametrize("last", [20, 900])
def test_a_restart_with_the_modes_on_their_own_topic(last, mode_first):
    def play(feed, steps, period):
        got = []
        for k in range(steps):
            mode = {"topic": "mode", "k": k, "mode": "received" if k % period else "lost"}
            pair = [mode, {"k": k, "y": [k / period]}]
            for message in pair if mode_first else pair[::-1]:
                got += feed.send(**message)
        return got

    feed = Feed()
    play(feed, last + 1, 2)
    assert values(play(feed, 30, 3)) == values(play(Feed(), 30, 3))


def test_a_new_run_resets_once_and_stragglers_are_ignored():
    feed = Feed()
    feed.steps(range(50), run="a")
    got = (
        feed.steps([0], run="b") + feed.steps([50, 51, 52, 53], run="a") + feed.steps([1], run="b")
    )
    assert values(got) == values(Feed().steps([0, 1]))
    assert [est["run"] for est in got] == ["b", "b"]
    assert (feed.counters["reset"], feed.counters["old_run"]) == (1, 4)


def test_time_stamps_do_not_order_the_steps():
    got = Feed().steps(range(5), t=0)
    assert [est["x"] for est in got] == [est["x"] for est in Feed().steps(range(5))]
    assert {est["t"] for est in got} == {0}


def test_a_start_in_mid_stream_is_honest_at_once():
    modes, xs, ys, _ = reference.simulate(BURST.model, 5060, 0, ["received"] * 5060)
    feed = Feed(gate=5)
    got = [feed.send(k=k, mode=modes[k], y=list(ys[k]))[0] for k in range(5000, 5060)]
    assert abs(xs[5000, 0]) > 100
    assert all(np.all(np.abs(est["x"] - xs[est["k"]]) < 4 * np.array(est["sd"])) for est in got)
    assert (got[0]["flags"], got[-1]["source"]) == (("midstream",), "table")


def test_a_late_mode_is_waited_for_then_held_then_worked_in():
    feed = Feed(mode_timeout=0.05)
    feed.steps([0])
    assert feed.send(k=1, y=[1.0]) == feed.wait(0.049) == []
    (held,) = feed.wait(0.001)
    assert (held["mode"], held["flags"]) == ("received", ("mode_held",))
    assert feed.send("mode", k=1, mode="lost") == []
    in_order = Feed()
    in_order.steps([0])
    in_order.send(k=1, mode="lost", y=[1.0])
    assert values(feed.steps([2])) == values(in_order.steps([2]))


def test_hold_mode_serves_senders_that_publish_only_on_change():
    feed = Feed(hold_mode=True)
    feed.send("mode", k=3, mode="lost")
    feed.send("mode", k=502, mode="received")
    got = feed.steps(range(500, 504), mode=None)
    assert [est["mode"] for est in got] == ["lost", "lost", "received", "received"]
    feed.send("mode", k=504, mode="lost")
    feed.send("reset")
    assert feed.steps([505], mode=None)[0]["mode"] == "lost"
    assert feed.counters["mode_held"] == 0


def test_free_run_predicts_on_time_and_takes_the_measurements_back():
    feed = Feed(free_run=True)
    assert feed.wait(5) == []
    feed.steps([0, 1])
    assert [ks(feed.wait(seconds)) for seconds in (0.149, 0.001, 0.099, 0.001)] == [
        [],
        [2],
        [],
        [3],
    ]
    (predicted,) = feed.wait(0.1)
    assert (predicted["flags"], predicted["t"]) == (("free_run", "lost"), pytest.approx(0.4))
    assert values(feed.steps([4, 5])) == values(Feed().steps([0, 1, 4, 5])[-1:])


def test_a_reset_message_sets_the_prior_of_the_next_measurement():
    feed = Feed()
    feed.steps(range(30))
    feed.send("reset", x=[5, 1], cov=[[0.25, 0], [0, 1]])
    (est,) = feed.send(k=30, mode="received", y=[7])
    assert (est["x"], est["flags"]) == (pytest.approx([6, 1]), ("reset",))
    feed.send("reset")
    assert values(feed.steps([0, 1])) == values(Feed().steps([0, 1]))


def test_an_input_is_held_and_flagged_when_none_comes():
    feed, told = Feed(WIDE), Feed(WIDE)
    for k in range(3):
        (held,) = feed.send(k=k, mode=1, y=[1, 2, 3], u_prev=[2.0] if k == 1 else None)
        (expected,) = told.send(k=k, mode=1, y=[1, 2, 3], u_prev=[2.0])
    assert (held["x"], held["flags"]) == (expected["x"], (*expected["flags"], "input_held"))


@pytest.mark.long_in_numpy
@given(
    st.integers(0, 2**32),
    st.sampled_from([0, 7, 5000]),
    st.floats(0, 0.6),
    st.floats(0, 0.6),
    st.integers(0, 30),
    st.booleans(),
    st.booleans(),
)
def test_any_loss_duplication_and_reordering_ends_as_the_in_order_stream(
    seed, first, loss, duplication, lateness, mode_apart, with_run
):
    rng, steps = np.random.default_rng(seed), 80
    modes, _, ys, us = reference.simulate(WIDE.model, steps, seed)
    ys[::13] += 30
    run = {"run": "r"} if with_run else {}
    lateness = lateness if with_run else lateness // 4  # or 0, 1, 2 again could be a log that loops
    messages = []
    for i in range(steps):
        k, mode = first + i, {"mode": modes[i]}
        messages += [{"topic": "mode", "k": k} | mode | run] * mode_apart
        messages += [
            {"k": k, "y": list(ys[i]), "u_prev": list(us[i])} | run | ({} if mode_apart else mode)
        ]
    arrived = [message for message in messages if rng.random() > loss]
    copies = arrived + [message for message in arrived if rng.random() < duplication]
    shuffled = sorted(copies, key=lambda message: message["k"] + rng.uniform(0, lateness))

    def final(sequence):
        feed, published = Feed(WIDE, gate=4, history=32, mode_timeout=0.003), []
        for message in sequence:
            published += feed.send(**message) + feed.wait(0.001)
        published += feed.wait(1) + feed.send(k=first + steps, mode=1, y=[1, 2, 3], **run)
        assert ks(published) == sorted(set(ks(published)))
        return values(published[-1:])

    assert final(shuffled) == final(arrived)


FIELDS = {
    "k": st.integers(0, 12) | st.integers(0, 2**62),
    "y": st.lists(st.floats() | st.none(), min_size=3, max_size=3),
    "mode": st.sampled_from(["1", 2, "3"]),
}
OPTIONAL = dict.fromkeys(("u_prev", "u", "t", "run", "x", "cov"), MSGPACK_VALUES)
PAYLOADS = (
    st.binary(max_size=20)
    | st.fixed_dictionaries(FIELDS, optional={"run": st.integers(0, 2)}).map(msgpack.packb)
    | st.fixed_dictionaries(
        {key: good | MSGPACK_VALUES for key, good in FIELDS.items()}, optional=OPTIONAL
    ).map(msgpack.packb)
)


@pytest.mark.long
@given(
    st.lists(
        st.tuples(st.sampled_from([b"meas", b"meas", b"mode", b"reset", b"measx"]), PAYLOADS),
        max_size=20,
    )
)
def test_no_bytes_raise_or_poison_the_stream(messages):
    stream = Stream(Runner(WIDE), Rules(mode_timeout=0))
    for frames in messages:
        for result in stream.receive(wire.decode(WIDE.model, frames), 0):
            fields = wire.estimate_fields(result, True)
            assert all(np.isfinite(fields[key]).all() for key in ("x", "x_next", "sd", "cov"))
            msgpack.packb(fields)
    assert sum(stream.counters[name] for name in MESSAGE_COUNTERS) == len(messages)


@pytest.mark.once
@pytest.mark.parametrize(
    ("noise", "period", "alarms"), [(1, None, []), (3, None, ["nis"]), (1, 3, ["transitions"])]
)
def test_health_alarms(noise, period, alarms):
    forced = period and ["received" if k % period else "lost" for k in range(3000)]
    modes, _, ys, _ = reference.simulate(BURST.model, 3000, 0, forced)
    stream = Stream(Runner(BURST), Rules())
    health = Health(stream.flow)
    for k, (mode, y) in enumerate(zip(modes, ys * noise, strict=True)):
        if mode == "received":  # a lost packet sends nothing at all
            health.observe(*stream.receive(wire.Measurement(k, list(y), mode), 0), 1000)
        if k >= 1500 and k % 100 == 0:
            assert health.fields()["alarms"] == alarms
