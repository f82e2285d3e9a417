"""Reading, replaying, smoothing and fitting from Python."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from jumpfilter.gains_store import InputError, compile_table, load_model, make_model, save_model
from jumpfilter.logs import fit, read_log, replay, writing
from jumpfilter.logs.arrow import listed
from jumpfilter.logs.reading.formats import arrays
from jumpfilter.node import Estimator
from jumpfilter.node.stream.flow import Flow
from jumpfilter.sim import simulate
from mcap.reader import make_reader
from support import (
    EXAMPLES,
    FIXTURES,
    case,
    example,
    public_data,
    random_model,
    rover,
    sensed,
    sensor_model,
)

BURST = example("burst")
TABLES = [
    compile_table(BURST, memory=3),
    compile_table(random_model(0, q=1, partial=True, shifts=True, dt=0.5), horizon=2, memory=1),
    compile_table(sensor_model(0), memory=0),
]


def line(dt=0.1, **keys):
    given = {"A": [[0, 1], [0, 0]], "C": [[1, 0]], "Q": np.diag([0, 1.0]), "R": 0.25}
    return make_model(**given | {"initial_covariance": np.eye(2)} | keys, continuous=True, dt=dt)


def assert_arrays_give_what_messages_give(seed, which, infers, first):
    table = TABLES[which]
    random, frame = np.random.default_rng(seed), simulate(table.model, 1500, seed=seed).to_frame()
    frame["k"] += first + (500 if table.model.sensors else 3000) * (
        frame["k"] > random.integers(3000)
    )
    frame.loc[random.random(1500) < 0.1, "mode"] = None
    frame.loc[random.random(1500) < 0.1, "t"] = np.nan
    frame.loc[::37, table.model.outputs[0]] += 50
    rows = np.repeat(np.arange(1500), random.choice([0, 1, 2], 1500, p=[0.1, 0.88, 0.02]))
    at = random.integers(20, 1300)
    rows[at : at + 9] = rows[at : at + 9][::-1]
    frame = frame.iloc[np.append(rows, rows[: random.choice([0, 400])])]

    def run(as_arrays, block):
        with pytest.MonkeyPatch.context() as patch:
            if not as_arrays:
                patch.setattr(Flow, "is_calm", lambda *_: False)
            patch.setattr(arrays, "BLOCK_ROWS", block)
            return replay(table, frame, gate=4, smooth=True, infer_mode=infers)

    quick, plain = run(True, int(random.integers(100, 2000))), run(False, 10**6)
    pd.testing.assert_frame_equal(quick.to_frame(), plain.to_frame(), rtol=1e-9, atol=1e-9)
    np.testing.assert_array_equal(quick.x, plain.x)
    for key in ("flags", "modes", "messages", "outliers", "misfits", "off_table"):
        assert quick.report[key] == plain.report[key]


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize(
    ("which", "infers", "first"), [(0, True, 0), (1, False, 900), (2, False, 7)]
)
def test_arrays_and_messages_agree_on_one_log_for_each_table(which, infers, first):
    assert_arrays_give_what_messages_give(0, which, infers, first)


@pytest.mark.long
@pytest.mark.once
@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(0, 2), st.booleans(), st.sampled_from([0, 7, 900]))
def test_rows_as_arrays_give_what_rows_as_messages_give(seed, which, infers, first):
    assert_arrays_give_what_messages_give(seed, which, infers, first)


@given(st.lists(st.floats() | st.floats(-1e11, 1e11) | st.integers(-(2**40), 2**40).map(float)))
def test_floats_are_written_as_python_writes_them(values):
    found = listed(writing._numbers(np.array(values, np.float64)))
    assert found == [repr(value) if value == value else "" for value in values]


@pytest.mark.long_in_numpy
def test_the_records_are_the_commands_output(cli):
    cli("sim", EXAMPLES / "burst.toml", "-o", "log.csv", "--steps", 300, "--loss", 0.1)
    words = ("--gate", 5, "--smooth", "--json", "-o", "out.csv")
    report = cli("replay", EXAMPLES / "burst.toml", "log.csv", *words).json
    log = read_log(BURST, "log.csv")
    written = pd.read_csv("out.csv", float_precision="round_trip").fillna({"flags": ""})
    for source in (log, "log.csv", log.to_frame()):
        result = replay(BURST, source, gate=5, smooth=True)
        pd.testing.assert_frame_equal(
            result.to_frame(), written, check_dtype=False, check_exact=True
        )
        assert result.report == report
    np.testing.assert_array_equal(result.smooth_sd[:, 0], written["smooth_sd_position"])


@pytest.mark.long
@pytest.mark.once
def test_every_record_can_be_drawn(tmp_path):
    log = simulate(sensor_model(0), 300)
    for record in (log, replay(log.model, log, gate=2, smooth=True), fit(log.model, log)):
        assert record.plot()._repr_png_().startswith(b"\x89PNG")
        assert len(record.to_frame())
    replay(log.model, log, infer_mode=True).plot(tmp_path / "p.svg")
    assert "<svg" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda log: replay("burst.toml", log), "expected a Model or a Table"),
        (lambda log: replay(BURST, log.y), "a path or a DataFrame"),
        (lambda log: replay(BURST), "give 1 to"),
        (lambda log: replay(BURST, log, held="z"), "read already"),
        (lambda log: replay(example("gnss"), log), "other modes"),
        (lambda log: replay(replace(BURST, dt=0.2), log), "dt of 0.1"),
        (lambda log: replay(BURST, log, keep=False).x, "only its report"),
        (lambda log: read_log(BURST, log.to_frame(), column={}), "did you mean 'columns'"),
        (lambda log: read_log(BURST, log.to_frame(), dt=0.2), "continuous"),
        (lambda log: read_log(BURST, log.to_frame(), scale={"zz": 2}), "name in --scale"),
        (lambda log: read_log(BURST, log.to_frame(), where={"mode": "x"}), "no row passes"),
        (lambda log: read_log(BURST, log.to_frame(), sd={"z": "nope"}), "'nope', for --sd z"),
        (lambda log: read_log(BURST, log.to_frame().iloc[:0]), "no rows"),
    ],
)
def test_a_wrong_call_is_refused_with_the_cause(call, words):
    with pytest.raises(InputError, match=words):
        call(simulate(BURST, 20))


@pytest.mark.long_in_numpy
def test_uneven_samples_with_a_fine_dt_match_exact_intervals():
    random = np.random.default_rng(0)
    t = 1.7e9 + np.cumsum(random.integers(20, 2500, 600)) / 1000
    ys = random.normal(size=600).cumsum()
    result = replay(line(), pd.DataFrame({"t": t, "y1": ys}), dt=0.001)
    np.testing.assert_allclose(result.x, reference.uneven_kalman(t, ys, 1.0, 0.25), atol=1e-6)
    assert set(result.flags) == {()}


@pytest.mark.long_in_numpy
@pytest.mark.parametrize(
    "model",
    [random_model(1, q=1, partial=True, shifts=True, S=None, dt=1.0), rover()],
    ids=["modes", "sensors"],
)
def test_the_smoother_and_its_sd_across_gaps(model):
    modes, _, ys, us = sensed(model, 300, 0)
    ys[100:140], modes[100:140], us[100:140] = np.nan, [modes[99]] * 40, us[99]
    frame = pd.DataFrame(np.hstack([ys, us]), columns=[*model.outputs, *model.inputs]).assign(
        mode=modes
    )
    result = replay(model, frame.rename_axis("k").drop(range(100, 140)), smooth=True)
    x, P = reference.smoother(model, modes, ys, us)
    np.testing.assert_allclose(result.smooth, x[result.k], atol=1e-9)
    np.testing.assert_allclose(result.smooth_sd**2, np.einsum("kaa->ka", P)[result.k], rtol=1e-8)


def test_the_smoothers_sd_survives_a_wide_prior():
    frame = pd.DataFrame({"k": range(50), "y1": np.arange(50.0)})
    wide, narrower = (
        replay(line(initial_covariance=p * np.eye(2)), frame, smooth=True) for p in (1e10, 1e5)
    )
    np.testing.assert_allclose(wide.smooth_sd, narrower.smooth_sd, rtol=1e-3)


def test_a_recording_is_smoothed_and_read_with_its_late_reports():
    model, path = load_model(FIXTURES / "model-v1-sensors.toml"), FIXTURES / "recording-v2.mcap"
    log = read_log(model, path)
    assert np.isfinite(log.y).sum(axis=0).tolist() == [14, 4]
    live, again = replay(model, path, smooth=True), replay(model, log, gate=5, smooth=True)
    np.testing.assert_allclose(live.smooth, again.smooth)
    assert live.report["sensors"]["gps"]["rejected"] == 1


@pytest.mark.long_in_numpy
def test_files_of_sensors_are_merged_by_time_less_their_delays(monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK_ROWS", 70)
    model, random = rover(gps={"delay": 0.15}), np.random.default_rng(0)
    _, _, ys, _ = sensed(model, 600, 0, (0, 4))
    t = 1.7e9 + 0.05 * np.arange(600)[:, None] + [0, 0.15] + random.uniform(-0.01, 0.01, (600, 2))
    wheel, gps = (pd.DataFrame({"t": t[:, i], "v": ys[:, i]}).dropna() for i in (0, 1))
    result = replay(model, gps, wheel, columns={"speed": "frame2/v", "fix": "frame1/v"})
    np.testing.assert_allclose(result.x, reference.kalman(model, ["1"] * 600, ys)[0], atol=1e-9)
    assert result.report["sensors"]["gps"]["rate"] == pytest.approx(2)
    with pytest.raises(InputError, match="several files have 'v'; say which"):
        replay(model, gps, wheel, columns={"speed": "frame2/v", "fix": "v"})
    with pytest.raises(InputError, match="do not share a clock"):
        replay(
            model,
            gps.assign(t=gps.t - 1.7e9),
            wheel,
            columns={"speed": "frame2/v", "fix": "frame1/v"},
        )


@pytest.mark.once
def test_the_unit_of_stamps_is_found_among_the_rows_of_two_topics():
    eye, k = np.eye(2), np.arange(60)
    model = make_model(A=eye, C=eye, Q=eye, R=eye, initial_covariance=eye, dt=0.1)
    topics = [pd.DataFrame({"t": 100 * k + late, y: k}) for y, late in (("y1", 0), ("y2", 10))]
    np.testing.assert_array_equal(read_log(model, pd.concat(topics).sort_values("t")).y.T, [k, k])


@pytest.mark.long_in_numpy
def test_inputs_that_a_gap_hides_get_a_note():
    frame = simulate(model := case("battery"), 100).to_frame()
    assert replay(model, frame).report["notes"] == []
    for work in (replay, fit):
        assert "the last was held" in work(model, frame.drop(range(40, 50))).report["notes"][0]


def test_the_parts_of_one_log_are_joined():
    frame = simulate(BURST, 200).to_frame().drop(columns="k")
    np.testing.assert_array_equal(replay(BURST, frame[90:], frame[:90]).x, replay(BURST, frame).x)


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize(
    ("change", "misfit", "advice"),
    [
        (
            lambda f: f.assign(fix=f.fix + 3 * (f.fix - f.true_position)),
            "of sensor 'gps'",
            "jumpfilter fit",
        ),
        (lambda f: f.assign(fix=f.fix + 40 * (f.k % 130 < 10)), "of sensor 'gps'", "--gate 5"),
        (lambda f: f.assign(fix=f.fix.ffill()), "'fix' of sensor 'gps'", "--held fix"),
        (lambda f: f.assign(speed=f.speed + 0.5), "of sensor 'gps'", "bias state"),
    ],
)
def test_a_verdict_says_which_sensor_and_what_to_try(change, misfit, advice):
    report = replay(rover(), change(simulate(rover(), 4000).to_frame())).report
    assert misfit in " ".join(report["misfits"])
    assert advice in " ".join(report["advice"])


@pytest.mark.once
def test_the_report_has_each_sensors_health():
    frame = simulate(rover(), 2000).to_frame()
    assert replay(rover(), frame, gate=5).report["fits"]
    frame.loc[500:900, "fix"] *= 0
    frame.loc[1500:1700, "speed"] = np.nan
    sensors = replay(rover(), frame, gate=5).report["sensors"]
    assert (sensors["gps"]["alarms"], sensors["wheel"]["alarms"]) == (["rejected"], ["silent"])
    assert (sensors["gps"]["rejected"], sensors["wheel"]["longest_silence"]) == (
        40,
        pytest.approx(10.1),
    )


@pytest.mark.long_in_numpy
def test_outputs_that_take_turns_count_in_the_verdict():
    frame = simulate(model := rover(sensor=None), 1000).to_frame()
    frame.loc[::2, "speed"] = frame.loc[1::2, "fix"] = np.nan
    assert replay(model, frame).report["fits"]
    assert replay(replace(model, R=model.R / 50), frame).report["nis"]["1"] > 5


@pytest.mark.once
def test_held_modes_bring_the_advice_to_infer_them(cli):
    gnss = EXAMPLES / "gnss.toml"
    cli("sim", gnss, "-o", "log.csv", "--steps", 2000, "--hide-modes", 0.5)
    assert "--infer-mode" in cli("replay", gnss, "log.csv").out
    assert not cli("replay", gnss, "log.csv", "--infer-mode", "--smooth", "-o", "out.csv").err
    out = pd.read_csv("out.csv")
    assert list(out.filter(like="p_").idxmax(axis=1)) == list("p_" + out["mode"])
    log = read_log(example("gnss"), "log.csv")
    assert np.mean(np.equal(log.modes, None)) == pytest.approx(0.42, abs=0.06)
    expected = Estimator(log.model, infer_mode=True).run(log.modes, log.y)
    np.testing.assert_allclose(out[["position", "velocity"]], expected.x)


def test_estimates_as_an_indexed_mcap_file(tmp_path):
    result = replay(BURST, simulate(BURST, 100), output=tmp_path / "out.mcap")
    with open(tmp_path / "out.mcap", "rb") as file:
        reader = make_reader(file)
        assert reader.get_summary().chunk_indexes
        found = list(reader.iter_messages(None, 5 * 10**9))
    schema, channel, message = found[0]
    fields = json.loads(message.data)
    assert (len(found), channel.message_encoding, schema.encoding) == (50, "json", "jsonschema")
    assert (fields["k"], fields["position"]) == (50, result.x[50, 0])
    assert set(fields) <= set(json.loads(schema.data)["properties"])


def within_errors(found, truths):
    levels = {level["name"]: level for level in found.report["levels"]}
    assert list(levels) == list(truths)
    for name, true in truths.items():
        assert abs(np.log(levels[name]["value"] / true)) < 3 * levels[name]["relative_error"] < 0.9


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize("sensors", [True, False], ids=["by sensor", "by output"])
def test_fit_tells_two_unequal_sensors_apart(sensors):
    true = rover(R=np.diag([0.0097, 4.12]), gps={"loss": 0.2, "burst": 3}, wheel={"loss": 0.05})
    rough = rover(R=np.eye(2), gps={"rate": None}, **{} if sensors else {"sensor": None})
    frame = simulate(true, 12_000).to_frame()
    frame.loc[::97, "speed"] += 30
    found, names = fit(rough, frame), ("wheel", "gps") if sensors else ("speed", "fix")
    within_errors(found, {"Q": 1, f"R of {names[0]}": 0.0097, f"R of {names[1]}": 4.12})
    if sensors:
        wheel, gps = found.model.sensors
        assert (wheel.rate, wheel.loss, wheel.burst) == (None, pytest.approx(0.05, abs=0.01), None)
        assert (gps.rate, gps.loss, gps.burst) == pytest.approx((2, 0.2, 3), rel=0.25)


@pytest.mark.once
def test_fit_gives_each_block_of_q_a_level():
    keys = {
        "A": np.kron(np.eye(2), [[0, 1], [0, 0]]),
        "C": np.eye(4)[::2],
        "R": np.eye(2),
        "initial_covariance": np.eye(4),
    }
    log = simulate(line(Q=np.diag([0, 0.05, 0, 20]), **keys), 6000)
    found = fit(line(Q=np.diag([0, 1, 0, 1.0]), **keys), log, split_q=True)
    within_errors(found, {"Q of x1, x2": 0.05, "Q of x3, x4": 20, "R of y1": 1, "R of y2": 1})


@pytest.mark.long
@pytest.mark.once
def test_fit_on_uneven_samples_in_small_units():
    random = np.random.default_rng(0)
    true = line(0.01, Q=np.diag([0, 1e-12]), R=1e-14, initial_covariance=1e-12 * np.eye(2))
    frame = simulate(true, 30_000).to_frame().drop(columns="k")[random.random(30_000) < 0.05]
    rough = line(1.0, Q=np.diag([0, 1e-9]), R=1e-16, initial_covariance=1e-10 * np.eye(2))
    within_errors(fit(rough, frame, dt=0.01), {"Q": 1e-3, "R": 100})


@pytest.mark.long
@pytest.mark.once
def test_fit_learns_modes_that_nobody_reported():
    T = np.array([[0.95, 0.05], [0.2, 0.8]])
    true = line(R=[[[0.01]], [[4]]], transition=T)
    rough = line(R=[[[1]], [[10]]], Q=np.diag([0, 0.01]), transition=np.full((2, 2), 0.5))
    found = fit(rough, simulate(true, 4000).to_frame().drop(columns="mode"), infer_mode=True)
    within_errors(found, {"Q": 100, "R in 1": 0.01, "R in 2": 0.4})
    assert (
        np.abs(found.model.transition - T) < 3 * np.array(found.report["transition_error"])
    ).all()


@pytest.mark.once
def test_fit_claims_no_more_than_the_log_supports():
    """The sensor is too good to be told from the process noise, and a fifth of it is wild."""
    frame = simulate(line(R=1e-9), 2000).to_frame()
    found = fit(line(), frame.assign(y1=frame.y1 + 50.0 * (frame.k % 5 == 4)))
    assert 1e-7 < found.model.R.item() < 1e-4
    assert found.report["levels"][1]["relative_error"] > 1
    assert "only the 80% of the measurements" in found.report["notes"][0]


@pytest.mark.long
@pytest.mark.once
def test_fit_finds_the_wild_mode_of_the_uwb_log(cli):
    path, given = public_data("uwb/range_10hz.csv"), case("uwb_outlier_mode")
    log = pd.read_csv(path).drop(columns="mode")
    rough = replace(
        given,
        Q=30 * given.Q,
        R=np.array([0.5, 5, 0])[:, None, None],
        transition=np.full((3, 3), 1 / 3),
    )
    save_model(rough, "rough.toml")
    log.to_csv("log.csv", index=False)
    cli("replay", "rough.toml", "log.csv").refused("no mode column", "--infer-mode")
    cli("replay", "rough.toml", path, "--infer-mode").refused("'received'", "--column mode=-")
    ignored = cli("replay", "rough.toml", path, "--infer-mode", "--column", "mode=-", "--json")
    assert ignored.json["rms"] == pytest.approx(replay(rough, log, infer_mode=True).report["rms"])
    assert cli("fit", "rough.toml", "log.csv", "--infer-mode", "-o", "fitted.toml").status == 0
    assert (
        cli("replay", "fitted.toml", "log.csv", "--infer-mode", "--json").json["rms"]["range"]
        <= 0.202
    )
