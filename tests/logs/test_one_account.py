"""Every way through a log gives the same account of what the filter did."""

from dataclasses import replace

import msgpack
import numpy as np
import pandas as pd
import pytest
import reference
from curved import bent
from feeding import Feed
from hypothesis import given, settings
from hypothesis import strategies as st
from jumpfilter.gains_store import compile_table, make_model
from jumpfilter.gains_store.model import Sensor
from jumpfilter.gains_store.table.file import checksum
from jumpfilter.logs import fit, read_log, replay
from jumpfilter.logs.bulk import Bulk
from jumpfilter.logs.passes import Pass
from jumpfilter.logs.reading.reader import Reading
from jumpfilter.logs.reading.recorded import Event, Recording
from jumpfilter.logs.reading.source import Notes
from jumpfilter.logs.record import Log, Steps
from jumpfilter.logs.track import rows_of, track_of
from jumpfilter.node.estimator.runner import Runner
from jumpfilter.node.stream import Rules, Stream, wire
from jumpfilter.node.stream.flow import Flow
from support import CONSTANT_VELOCITY, deviations, random_model, sensor_model

pytestmark = pytest.mark.once

MODELS = {
    "one mode": random_model(0, 1, 2, 1, dt=0.1),
    "inputs": random_model(1, q=1, partial=True, dt=0.1),
    "a mode for losses": random_model(2, q=2, partial=True, shifts=True, missing="3", dt=0.1),
    "sensors": sensor_model(0),
}
TABLES = {name: compile_table(model, memory=0) for name, model in MODELS.items()}
CURVED = {
    "curved, with sensors": bent(),
    "curved, with a mode for losses": bent(sensor=None, missing="braked"),
    "continuous": bent(continuous=True),
}
MODELS |= CURVED
TABLES |= CURVED
USES = [{}, {"table_only": True}, {"online": True}, {"infer_mode": True}]
ROWS = 700  # well over twice the history, whose rows at either end go as messages


def random_log(model, seed, sparse):
    """With losses, repeats, a leap, rows out of order, outliers, own sds and inputs of 0."""
    random = np.random.default_rng(seed)
    modes, truth, y, u = reference.simulate(model, ROWS, seed)
    k = random.choice([0, 7, 900]) + np.cumsum(random.choice([1, 1, 1, 1, 2, 20], ROWS)) - 1
    k[ROWS - random.integers(1, 80) :] += random.choice([0, 3000])
    swapped = slice(ROWS - 100, ROWS - 100 + random.choice([0, 5]))
    k[swapped] = k[swapped][::-1].copy()
    y[::37] += 50
    y[random.random(y.shape) < 0.05] = np.nan
    u[random.random(ROWS) < 0.3] = 0
    numbers = np.array([model.mode_index(mode) for mode in modes], np.int32)
    steps = Steps(
        k=k,
        t=np.where(random.random(ROWS) < 0.9, 5 + 0.1 * k, np.nan),
        mode=np.where(random.random(ROWS) < 0.8, numbers, np.int32(-1)),
        y=y,
        sd=np.where((random.random(y.shape) < 0.05) & np.isfinite(y), 0.7, np.nan),
        u=u,
        truth=truth[:ROWS],
        repeats=random.choice([0, 1, 2], ROWS, p=[0.95, 0.04, 0.01]),
    )
    return Log(model, steps, sparse)


def replayed(source, log, options, as_arrays):
    """The replay, and how many stretches of it went as arrays."""
    stretches = []
    take = Bulk.take
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Bulk, "take", lambda *given: stretches.append(1) or take(*given))
        if not as_arrays:
            patch.setattr(Flow, "is_calm", lambda *_: False)
        return replay(source, log, smooth=True, **options), len(stretches)


@pytest.mark.long
@pytest.mark.parametrize(
    ("seed", "use", "imu"),
    [(0, {}, {}), (1, USES[1], {"rate": 2}), *((s, USES[s % 4], {}) for s in range(2, 14))],
)
def test_inputs_that_fall_silent_are_followed_alike_as_arrays_and_as_messages(seed, use, imu):
    model = sensor_model(0, q=3, fast={"inputs": ["u1"]})
    sensors = [*model.sensors, Sensor("imu", (), inputs=("u2",), **imu)]
    model = replace(model, sensors=tuple(sensors))
    log = random_log(model, seed, sparse=True)
    random = np.random.default_rng(seed)
    u = np.where(random.random((ROWS, 3)) < 0.2, np.nan, log.steps.u)
    u[330:370, :2] = np.nan
    k = np.cumsum(np.where(np.arange(ROWS) % 150 == 100, 30, 1))
    log = Log(model, log.steps._replace(k=k, t=0.1 * k, u=u), True)
    table = compile_table(model, memory=0)
    quick, stretches = replayed(table, log, use, as_arrays=True)
    plain, none = replayed(table, log, use, as_arrays=False)
    assert stretches > none == 0
    assert quick.flags == plain.flags
    assert quick.report["flags"]["input_held"] > 30
    for name, fields in quick.report["sensors"].items():
        summed_otherwise = {"nis": pytest.approx(fields["nis"])}
        assert plain.report["sensors"][name] == fields | summed_otherwise
    pd.testing.assert_frame_equal(quick.to_frame(), plain.to_frame(), rtol=1e-9, atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("continuous", [False, True])
def test_so_they_are_where_the_motion_is_curved(continuous):
    sensors = [*bent().written["sensor"], {"name": "imu", "inputs": ["a"]}]
    model = bent(continuous=continuous, sensor=sensors)
    steps = random_log(model, 0, sparse=True).steps
    steps.u[330:370] = np.nan
    k = np.cumsum(np.where(np.arange(ROWS) % 150 == 100, 30, 1))
    log = Log(model, steps._replace(k=k, t=0.1 * k), True)
    quick, stretches = replayed(model, log, {}, as_arrays=True)
    plain, none = replayed(model, log, {}, as_arrays=False)
    assert stretches > none == 0
    assert quick.report["flags"]["input_held"] > 30
    pd.testing.assert_frame_equal(quick.to_frame(), plain.to_frame(), check_exact=True)


def assert_arrays_agree_with_messages(name, seed, sparse, use, gate):
    log = random_log(MODELS[name], seed, sparse or bool(MODELS[name].sensors))
    use = {} if name in CURVED and "table_only" in use else use
    options = use | {"gate": gate, "patience": 3}
    quick, stretches = replayed(TABLES[name], log, options, as_arrays=True)
    plain, none = replayed(TABLES[name], log, options, as_arrays=False)
    assert stretches > none == 0
    assert quick.flags == plain.flags
    np.testing.assert_array_equal(quick.x, plain.x)
    pd.testing.assert_frame_equal(quick.to_frame(), plain.to_frame(), rtol=1e-9, atol=1e-9)
    for key in (
        "flags",
        "modes",
        "messages",
        "outliers",
        "misfits",
        "off_table",
        "notes",
        "undefined",
    ):
        assert quick.report[key] == plain.report[key]
    assert ("sd_ignored" in quick.report["flags"]) == ("table_only" in use)
    assert not (log.sparse and "input_held" in quick.report["flags"])


ANY_REPLAY = given(
    name=st.sampled_from(list(MODELS)),
    seed=st.integers(0, 10**6),
    sparse=st.booleans(),
    use=st.sampled_from(USES),
    gate=st.sampled_from([None, 4, "99%"]),
)


@settings(max_examples=5)
@ANY_REPLAY
def test_rows_get_the_same_flags_as_arrays_and_as_messages(name, seed, sparse, use, gate):
    assert_arrays_agree_with_messages(name, seed, sparse, use, gate)


@pytest.mark.long
@settings(max_examples=200)
@ANY_REPLAY
def test_many_more_rows_get_the_same_flags(name, seed, sparse, use, gate):
    assert_arrays_agree_with_messages(name, seed, sparse, use, gate)


def random_messages(model, seed, steps=150):
    """(topic, fields) in their order of arrival: out of order, with gaps, resets and inputs."""
    random = np.random.default_rng(seed)
    n, m, q = len(model.states), len(model.outputs), len(model.inputs)
    arrivals = []
    k = random.choice([0, 4, 500])
    for step in range(steps):
        k = int(k + random.choice([1, 1, 1, 1, 2, 5, 40]))
        fields = {"k": k, "y": random.normal(size=m).tolist()}
        if model.sensors:
            sensor = random.choice(model.sensors)
            fields |= {"sensor": sensor.name, "y": fields["y"][: len(sensor.outputs)]}
        for key in ("u", "u_prev") if q else ():
            if random.random() < 0.2:
                fields[key] = random.normal(size=q).tolist()
        if random.random() < 0.1:
            fields["sd"] = [0.3] * len(fields["y"])
        sent = [("meas", fields), ("mode", {"k": k, "mode": str(random.choice(model.modes))})]
        if q:
            sent.append(("input", {"k": k + int(random.integers(2)), "u": [float(step)] * q}))
        if random.random() < 0.02:
            prior = {"x": [50.0] * n, "cov": np.eye(n).tolist()}
            sent.append(("reset", prior if random.random() < 0.7 else {}))
        for message in sent:
            if random.random() < 0.8:
                arrivals.append((step + random.choice([0.1, 0.5, 4]) * random.random(), message))
    return [message for _, message in sorted(arrivals, key=lambda arrival: arrival[0])]


def assert_the_final_steps_are_the_filters(name, seed, infers, hold_mode, free_run, history):
    """Each step keeps the NIS that the stream last found for it, and another pass must find it."""
    model = MODELS[name]
    stream = Stream(
        Runner(model, infer_mode=infers), Rules(history, 0, hold_mode, free_run, keep=True)
    )
    taken, results = [], []
    for tenths, (topic, fields) in enumerate(random_messages(model, seed)):
        message = wire.decode(model, [topic.encode(), msgpack.packb(fields)])
        results += stream.tick(tenths * 10**8) + stream.receive(message, tenths * 10**8)
        taken += stream.final_steps()
    results += stream.flush()
    track = track_of(model, taken + stream.final_steps(everything=True), hold_mode)

    runs, ks = np.array([(result.restarts, result.k) for result in results]).T
    np.testing.assert_array_equal(track.k[rows_of(track, runs, ks)], ks)
    assert all(np.diff(track.k[rows]).min(initial=1) > 0 for rows in track.runs())
    again = Pass(Runner(model, infer_mode=infers), track)
    tolerance = 1e-2 if name == "continuous" else 1e-6  # whose gaps may be cut into other parts
    np.testing.assert_allclose(again.verdicts().nis, track.nis, tolerance, tolerance)
    assert np.isfinite(track.nis).sum() > 20


ANY_STREAM = given(
    name=st.sampled_from(list(MODELS)),
    seed=st.integers(0, 10**6),
    infers=st.booleans(),
    hold_mode=st.booleans(),
    free_run=st.booleans(),
    history=st.sampled_from([None, 12, 3, 1]),
)


@settings(max_examples=8)
@ANY_STREAM
def test_the_final_steps_are_the_filters(name, seed, infers, hold_mode, free_run, history):
    assert_the_final_steps_are_the_filters(name, seed, infers, hold_mode, free_run, history)


def test_a_held_report_that_free_run_has_passed_does_not_send_the_filter_back_to_its_prior():
    assert_the_final_steps_are_the_filters("sensors", 452, False, False, free_run=True, history=12)


@pytest.mark.long
@settings(max_examples=500)
@ANY_STREAM
def test_many_more_final_steps(name, seed, infers, hold_mode, free_run, history):
    assert_the_final_steps_are_the_filters(name, seed, infers, hold_mode, free_run, history)


def test_a_suspect_that_the_stream_has_left_behind_does_not_either():
    """A stray stamp waits, and is believed along with a jump of all clocks, long afterwards."""
    sensors = [{"name": name, "outputs": [name]} for name in "ab"]
    keys = {"A": 1, "C": [[1], [1]], "Q": 1e-6, "R": np.eye(2), "initial_covariance": 1}
    model = make_model(**keys, outputs=["a", "b"], dt=0.01, sensor=sensors)

    def last_estimate(with_stray):
        reports = [(name, k) for k in range(100) for name in "ab"]
        reports += [("a", 500)] if with_stray else []
        reports += [("b", k) for k in range(100, 900)]
        reports += [(name, k) for k in range(3000, 3010) for name in "ab"]
        feed = Feed(model)
        published = [est for name, k in reports for est in feed.send(sensor=name, t=k / 100, y=9.0)]
        return published[-1], feed.counters["too_late"]

    (ours, too_late), (expected, _) = last_estimate(True), last_estimate(False)
    assert too_late == 1
    assert ours["x"] == pytest.approx(expected["x"], abs=1e-9)


def recorded(model, messages):
    """As a node's recording of these (topic, fields) is opened."""
    frames = ([topic.encode(), msgpack.packb(fields)] for topic, fields in messages)
    events = (Event(wire.decode(model, each), now) for now, each in enumerate(frames))
    settings = {"checksum": checksum(model), "gate": None, "patience": 0}
    settings |= dict.fromkeys(("table_only", "online", "infer_mode"), False)
    return Reading(model, "the recording", Notes(), (), recording=Recording(events, settings))


def vehicle_messages(ys, us, input_first):
    for k, (y, u) in enumerate(zip(ys.tolist(), us.tolist(), strict=True)):
        pair = [("input", {"t": k / 10, "u": u}), ("meas", {"t": k / 10, "y": y})]
        yield from pair if input_first else pair[::-1]


VEHICLE = make_model(**CONSTANT_VELOCITY, B=[[0.005], [0.1]], R=0.25, dt=0.1)
SAVED = {"x": [500.0, 9.0], "cov": [[0.01, 0.0], [0.0, 0.02]]}
RESUMED = replace(
    VEHICLE, initial_state=np.array(SAVED["x"]), initial_covariance=np.array(SAVED["cov"])
)


@pytest.mark.parametrize("input_first", [True, False])
def test_the_smoother_has_a_resets_prior_and_an_input_that_came_after_its_step(input_first):
    modes, _, ys, us = reference.simulate(RESUMED, 400, seed=0)
    messages = [("reset", SAVED), *vehicle_messages(ys, us, input_first)]
    ours = replay(VEHICLE, recorded(VEHICLE, messages), smooth=True)
    x, cov = reference.smoother(RESUMED, modes, ys, us)
    np.testing.assert_allclose(ours.smooth, x, rtol=0, atol=1e-9)
    np.testing.assert_allclose(ours.smooth_sd, deviations(cov), rtol=0, atol=1e-9)


def test_so_has_a_fit():
    _, _, ys, us = reference.simulate(RESUMED, 400, seed=0)
    messages = [("reset", SAVED), *vehicle_messages(ys, us, input_first=False)]
    ours = fit(VEHICLE, recorded(VEHICLE, messages))
    in_order = fit(RESUMED, recorded(RESUMED, vehicle_messages(ys, us, input_first=True)))
    # The vague prior of a fit is as wide as the model's own allows, which shows in the last digits.
    for level, same in zip(ours.report["levels"], in_order.report["levels"], strict=True):
        assert level["value"] == pytest.approx(same["value"])
    assert ours.report["held_out"] == pytest.approx(in_order.report["held_out"])


def test_a_log_keeps_the_input_that_equations_read_and_says_if_another_acted():
    model = bent(sensor=None)
    messages = [("meas", {"k": k, "y": [0.0, 0.0], "u": [float(k)]}) for k in range(5)]
    assert not read_log(model, recorded(model, messages)).notes
    messages[3][1]["u_prev"] = [9.0]
    log = read_log(model, recorded(model, messages))
    assert log.u.ravel().tolist() == [0, 1, 2, 3, 4]
    assert "[measurement] reads too" in log.notes[0]


def test_a_log_says_that_it_cannot_hold_a_resets_prior():
    _, _, ys, us = reference.simulate(RESUMED, 20, seed=0)
    messages = list(vehicle_messages(ys, us, input_first=False))
    log = read_log(VEHICLE, recorded(VEHICLE, messages))
    np.testing.assert_array_equal(log.u, us)
    assert not log.notes
    (note,) = read_log(VEHICLE, recorded(VEHICLE, [("reset", SAVED), *messages])).notes
    assert "brought a prior" in note
