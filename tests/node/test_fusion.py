"""The node's core in one's own process, against a plain filter and against the stream itself."""

import numpy as np
import pytest
import reference
from feeding import Feed
from jumpfilter.gains_store import InputError, compile_table, make_model
from jumpfilter.node import Fusion
from jumpfilter.node.stream import wire
from jumpfilter.node.stream.timeline import Timeline
from support import ROOT, long, rover, sensed, sensor_model

START = 1.8e9
MODEL = sensor_model(0, modes=1, slow={"delay": 0.3})
STEPS = 60


def reports_of(model, steps=STEPS, lateness=4):
    """The true arrays, and each report as (arrival, keywords), in the order of their arrival."""
    modes, _, ys, us = sensed(model, steps, seed=1)
    random = np.random.default_rng(0)
    reports = []
    for k in range(steps):
        for sensor in model.sensors:
            y = ys[k, list(model.sensor_outputs(sensor.name))]
            t = k * model.dt + sensor.delay
            fields = {"sensor": sensor.name, "y": y.tolist(), "t": START + t}
            if sensor.name == "fast":
                reports.append((t, fields | {"mode": modes[k]}))
            elif np.isfinite(y).all():
                reports.append((t + model.dt * random.uniform(0, lateness), fields))
        t = k * model.dt
        reports.append((t + 0.01, {"u": us[k].tolist(), "t": START + t}))
    return (modes, ys, us), sorted(reports, key=lambda report: report[0])


def fused(source, reports, **options):
    fusion = Fusion(source, **options)
    for now, fields in reports:
        fusion.report(**fields, now=now)
    return fusion


def test_any_time_is_the_kalman_filters_as_if_all_had_come_in_order():
    (modes, ys, us), reports = reports_of(MODEL)
    fusion = fused(MODEL, reports)
    ahead = 3
    ys = np.vstack([ys, np.full((ahead, 4), np.nan)])
    xs, Ps, *_ = reference.kalman(MODEL, modes + modes[:ahead], ys, np.vstack([us, *[us[-1]] * 3]))
    for k in np.random.default_rng(0).permutation(STEPS + ahead):
        estimate = fusion.at(START + (k + 0.3) * MODEL.dt)
        np.testing.assert_allclose(estimate.x, xs[k], atol=1e-9)
        if k <= STEPS:
            np.testing.assert_allclose(estimate.cov, Ps[k], atol=1e-9)
        else:  # the commands that lead there have yet to come
            assert np.linalg.eigvalsh(estimate.cov - Ps[k]).min() > -1e-9
    assert np.trace(fusion.at(START + (len(Ps) - 1) * MODEL.dt).cov - Ps[-1]) > 1
    assert fusion.t == pytest.approx(START + (STEPS - 1) * MODEL.dt, abs=1e-6)
    np.testing.assert_array_equal(fusion.at().x, fusion.at(fusion.t).x)


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("kind", ["modes", "inferred", long("table")])
def test_it_gives_what_a_node_publishes_however_it_is_looked_at(kind):
    model = sensor_model(0, slow={"delay": 0.3})
    source = compile_table(model, max_gains=200) if kind == "table" else model
    options = {"gate": 1.5, "infer_mode": kind == "inferred"}
    node = Feed(source, **options)
    fusion = Fusion(source, **options)
    random = np.random.default_rng(0)
    seen = set()
    for now, fields in reports_of(model)[1]:
        if kind == "inferred":
            fields.pop("mode", None)
        node.wait(now - node.now / 1e9)
        fusion.report(**fields, now=now)
        for est in node.send("meas" if "y" in fields else "input", **fields):
            estimate = fusion.at(est["t"])
            assert estimate.x.tolist() == est["x"]
            assert estimate.cov.tolist() == est["cov"]
            assert estimate.flags == est["flags"]
            seen.update(estimate.flags)
        fusion.at(max(START, fusion.t + random.uniform(-2, 2)))
    assert seen >= {"late", "rewound", "rejected"}
    assert fusion.alarms() == node.status()["alarms"]


@pytest.mark.long_in_numpy
def test_the_newest_estimate_is_the_same_when_a_rewind_has_just_computed_it(monkeypatch):
    def newest_after_each_report():
        fusion = Fusion(MODEL, gate=1.5)
        estimates = []
        for now, fields in reports_of(MODEL, lateness=1)[1]:
            fusion.report(**fields, now=now)
            estimates.append(fusion.at())
        return [(each.x.tolist(), each.cov.tolist(), each.flags) for each in estimates]

    kept = newest_after_each_report()
    monkeypatch.setattr(Timeline, "computed_at", lambda timeline, k: timeline.look_at(k).computed)
    assert kept == newest_after_each_report()


@pytest.mark.once
def test_a_plain_report_is_what_the_wire_makes_of_its_fields():
    fields = {"sensor": "pair", "y": [1.0, 2.0], "t": START}
    assert wire.plain_report(MODEL, **fields) == wire.interpret(MODEL, b"meas", fields)


def test_a_report_from_long_ago_counts_at_once():
    fusion = Fusion(rover())
    for k in range(100):
        fusion.report("wheel", [5.0], t=0.05 * k, now=0.05 * k)
    before = fusion.at()
    fusion.report("gps", {"fix": 2.5}, sd=0.01, t=0.1, now=5)
    assert fusion.at().x[0] - before.x[0] == pytest.approx(2, abs=0.01)
    assert fusion.at(0.05).sd[0] > 1


def test_a_reset_an_alarm_and_the_own_clock():
    fusion = Fusion(rover(), history=10)
    assert fusion.t is None
    for k in range(100):
        fusion.report("wheel", [5.0], t=0.05 * k)
    assert "silent:gps" in fusion.alarms()
    with pytest.raises(InputError, match=r"before the history, which begins at 4.5"):
        fusion.at(4.4)

    fusion.reset(np.array([100, 5]), 1e-4 * np.eye(2), t=4.8)
    with pytest.raises(InputError, match="until a report follows"):
        fusion.at()
    fusion.report("wheel", [5.0], t=5.0)
    assert fusion.at().x[0] == pytest.approx(101, abs=0.01)
    assert "reset" in fusion.at().flags


def test_a_model_without_sensors_takes_all_its_outputs():
    fusion = Fusion(make_model(A=1, C=1, Q=1, R=1, initial_covariance=1, dt=1))
    fusion.report(y=2, t=np.datetime64("2026-01-01"))
    assert fusion.at().x == pytest.approx([1])
    assert fusion.at(np.datetime64("2026-01-01T00:00:10")).cov[0] == pytest.approx([10.5])
    with pytest.raises(InputError, match="lists no sensors"):
        fusion.report("gps", 2)


@pytest.mark.once
@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"sensor": "fats", "y": [1]}, "did you mean 'fast'"),
        ({"sensor": "pair", "y": [1.0]}, r"y must have shape \(2,\)"),
        ({"sensor": "fast", "y": "1"}, "y must be an array of real numbers"),
        ({"sensor": "fast", "y": {"y1": 1}}, "unknown name in y 'y1'"),
        ({"sensor": "fast", "y": [1], "sd": [-1]}, "sd must not be negative"),
        ({"sensor": "fast", "y": [1], "mode": "nope"}, "unknown mode"),
        ({"sensor": "fast", "y": [1], "t": float("nan")}, "t must hold finite numbers"),
        ({"sensor": "fast", "y": [1], "now": "noon"}, "now must be"),
        ({"sensor": "fast"}, "needs y, u or mode"),
        ({"u": [float("inf")]}, "u must hold finite numbers"),
        ({"u": [1], "sd": [1] * 4}, "sd goes with y"),
    ],
)
def test_a_bad_report_is_refused_and_changes_nothing(fields, words):
    fusion = Fusion(MODEL)
    fusion.report("fast", [1.0], t=0)
    before = fusion.at(1).x
    with pytest.raises(InputError, match=words):
        fusion.report(**fields)
    np.testing.assert_array_equal(fusion.at(1).x, before)


@pytest.mark.once
def test_bad_options_are_refused():
    with pytest.raises(InputError, match="needs the model's dt"):
        Fusion(make_model(A=1, C=1, Q=1, R=1, initial_covariance=1))
    for history in (0, -1, 2.5, 10**9):
        with pytest.raises(InputError, match="history"):
            Fusion(MODEL, history=history)


@pytest.mark.once
def test_the_manuals_example(capsys):
    _, source, _ = (ROOT / "docs" / "fusion.md").read_text().split("```")
    exec(source.removeprefix("python"), {})
    assert list(map(float, capsys.readouterr().out.split())) == pytest.approx([199, 209], abs=0.01)
