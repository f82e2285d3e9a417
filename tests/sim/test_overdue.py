"""Tables that serve the steps at which a report is still on its way."""

import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import msgpack
import numpy as np
import pytest
import reference
from feeding import Feed
from jumpfilter.gains_store import (
    InputError,
    certify,
    compile_table,
    load_table,
    make_model,
    save_model,
    save_table,
)
from jumpfilter.gains_store.model.keys import model_keys
from jumpfilter.node import Estimator
from jumpfilter.sim import verify
from support import FIXTURES, case, deviations, long, rover, sensed

LATE = {"delay": 0.2}  # four of the rover's steps
BOUND = 2**0.5  # of the published sd over the real one, either way


def robot(gps):
    """A rover with a rough wheel, so that its filter settles within a few reports."""
    return rover(gps=gps, R=np.diag([1, 0.25]))


def delay_steps(model, sensor):
    return round(sensor.delay / model.dt)


def messages(model, ys, modes=None):
    """In the order of their arrival. A delayed report comes just after the step of its stamp."""
    for now in range(len(ys)):
        if model.inputs:
            yield "input", {"u": [0.0] * len(model.inputs), "t": now * model.dt}
        for sensor in sorted(model.sensors, key=lambda sensor: sensor.delay):
            k = now - delay_steps(model, sensor)
            y = ys[k, list(model.sensor_outputs(sensor.name))]
            if k >= 0 and np.isfinite(y).all():
                fields = {"sensor": sensor.name, "y": y.tolist(), "t": now * model.dt}
                yield "meas", fields | ({"mode": modes[k]} if modes else {})


def live(source, ys, modes=None):
    """What a node publishes."""
    feed = Feed(source)
    model = feed.stream.model
    published = []
    for topic, fields in messages(model, ys, modes):
        feed.now = round(fields["t"] * 1e9)
        published += feed.send(topic, **fields)
    return published


def share(published):
    return np.mean([estimate["source"] == "table" for estimate in published])


def arrived_by(model, ys, k):
    """The reports that a node has when it publishes step k."""
    ys = ys[: k + 1].copy()
    for sensor in model.sensors:
        if sensor.delay:
            ys[k - delay_steps(model, sensor) :, list(model.sensor_outputs(sensor.name))] = np.nan
    return ys


def assert_near_kalman(model, ys, published, slack):
    for estimate in published:
        k = estimate["k"]
        x, P = reference.kalman(model, ["1"] * (k + 1), arrived_by(model, ys, k))[:2]
        sd = deviations(P)[-1]
        assert (estimate["sd"] / sd).max() < slack
        assert (sd / estimate["sd"]).max() < slack
        assert (abs(estimate["x"] - x[-1]) < (slack**2 - 1) ** 0.5 * sd * 3).all()


@pytest.mark.parametrize(
    ("gps", "least_share", "slack"),
    [
        (LATE, 1.0, 1.001),
        long({"delay": 1.2}, 1.0, 1.001),  # several reports are on their way at once
        long({"rate": 20, "delay": 0.15}, 1.0, 1.001),
        long(LATE | {"loss": 0.1}, 0.9, BOUND),
        long({"delay": 0.7, "loss": 0.1, "burst": 2}, 0.7, BOUND),
    ],
    ids=str,
)
def test_the_steps_of_a_delay_are_on_the_table_with_the_kalman_filters_sd(gps, least_share, slack):
    model = robot(gps)
    _, _, ys, _ = sensed(model, 400, seed=1)
    published = live(compile_table(model), ys)
    assert share(published[200:]) >= least_share
    assert_near_kalman(model, ys, published[-12:], slack)


def test_a_report_that_is_only_second_in_its_step_keeps_the_node_on_the_table():
    model = robot({"rate": 10})
    _, _, ys, _ = sensed(model, 200, seed=0)
    assert share(live(compile_table(model), ys)[100:]) == 1


@pytest.mark.parametrize("shape", [{}, long({"horizon": 30}), long({"memory": 1})], ids=str)
def test_reports_on_time_get_the_same_bits_as_from_a_table_that_never_waits(shape, monkeypatch):
    model = robot(LATE)
    waiting = compile_table(model, **shape)
    monkeypatch.setattr("jumpfilter.gains_store.compiler.options.choices_of_waits", lambda _: [])
    plain = compile_table(model, **shape)
    assert (waiting.waits, plain.waits) == ((0, 6), ())
    _, _, ys, _ = sensed(model, 200, seed=0)
    for use in ({}, {"table_only": True}):
        ours, theirs = (Estimator(table, **use).run(None, ys) for table in (waiting, plain))
        np.testing.assert_array_equal(ours.x, theirs.x)
        np.testing.assert_array_equal(ours.sd, theirs.sd)
        np.testing.assert_array_equal(ours.source, theirs.source)


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("gps", [LATE, long(LATE | {"loss": 0.1}), long({"rate": 2.05})], ids=str)
def test_the_sd_is_honest_whenever_the_reports_really_come(gps):
    """Early, late, lost and in bursts, so that every kind of edge is taken."""
    model = robot(gps)
    random = np.random.default_rng(0)
    gaps = random.choice([1, 7, 9, 10, 10, 10, 10, 10, 11, 13, 16, 17, 40], 60)
    ys = random.normal(size=(gaps.sum() + 1, 2))
    ys[np.setdiff1d(np.arange(len(ys)), gaps.cumsum()), 1] = np.nan
    modes = ["1"] * len(ys)
    ours = Estimator(compile_table(model)).run(modes, ys)
    real = deviations(reference.real_covariances(model, modes, ys, ours))
    assert np.mean(ours.source == "table") > 0.2
    assert max((real / ours.sd).max(), (ours.sd / real).max()) < BOUND


def test_the_table_alone_uses_the_other_sensors_while_it_waits_and_flags_a_dead_one():
    model = robot(LATE)
    _, _, ys, _ = sensed(model, 220, seed=0)
    ys[200:, 1] = np.nan
    ours = Estimator(compile_table(model), table_only=True).run(None, ys)
    best = deviations(reference.kalman(model, ["1"] * 220, ys)[1])
    np.testing.assert_allclose(ours.sd[200:206], best[200:206], rtol=1e-3)
    assert [k for k in range(190, 220) if "missing" in ours.flags[k]] == [206]


@pytest.mark.once
@pytest.mark.parametrize(
    ("budget", "waits"),
    [
        ({"max_gains": 16}, (0, 6)),
        ({"max_gains": 14}, (0, 4)),
        ({"max_gains": 10}, ()),
        ({"max_size": 3100}, (0, 2)),
    ],
    ids=str,
)
def test_the_waits_are_shortened_to_fit_the_budget(budget, waits, tmp_path):
    table = compile_table(robot(LATE), **budget)
    save_table(table, tmp_path / "t")
    assert table.waits == waits
    assert table.gains <= budget.get("max_gains", np.inf)
    assert (tmp_path / "t").stat().st_size <= budget.get("max_size", np.inf)
    assert msgpack.unpackb((tmp_path / "t").read_bytes())["version"] == (3 if waits else 2)


@pytest.mark.once
def test_the_version_3_fixture_opens_whole_and_serves(tmp_path):
    table = load_table(FIXTURES / "table-v3.gains")
    save_table(table, tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (FIXTURES / "table-v3.gains").read_bytes()
    assert table.waits == (0, 3, 3)
    _, _, ys, _ = sensed(table.model, 150, seed=0)
    published = live(table, ys)
    assert share(published[50:]) > 0.8
    assert_near_kalman(table.model, ys, published[-4:], BOUND)


@pytest.mark.once
@pytest.mark.parametrize("waits", [(0, 3), (0, 3, -1), (0, 3, 3.0), (0, 3, 2), (0, 3, 10**15)])
def test_waits_that_do_not_fit_the_table_are_refused(waits):
    with pytest.raises(InputError, match=r"waits|must be <i4 of shape"):
        replace(load_table(FIXTURES / "table-v3.gains"), waits=waits)


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize(
    ("gps", "budget", "advice"),
    [
        (LATE, 16, None),
        (LATE, 10, "--max-gains 16 would"),
        (LATE, 13, "--max-gains 16 would"),
        (LATE | {"loss": 0.2}, 16, None),
    ],
    ids=str,
)
def test_the_certificate_has_the_share_and_the_sd_of_a_live_node(gps, budget, advice):
    table = compile_table(robot(gps), max_gains=budget)
    found = certify(table)
    _, _, ys, _ = sensed(table.model, 6000 if "loss" in gps else 600, seed=0)
    published = live(table, ys)[200:]
    assert found.on_table == pytest.approx(share(published), abs=0.05)
    sd = np.mean([np.square(estimate["sd"]) for estimate in published], axis=0) ** 0.5
    np.testing.assert_allclose(list(found.live.sd.values()), sd, rtol=0.03)
    np.testing.assert_allclose(list(found.live.rms.values()), sd, rtol=0.05)
    assert [advice in note for note in found.notes] == [True] * bool(advice)


@pytest.mark.once
@pytest.mark.long
def test_the_commands_take_a_table_that_waits(cli):
    save_model(robot(LATE), "m.toml")
    assert "overdue steps  gps 6" in cli("compile", "m.toml", "-o", "t").out
    report = cli("inspect", "t", "--json").json
    assert (report["waits"], report["on_table"], report["gains"]) == ({"gps": 6}, 1, 16)

    save_model(robot({"delay": 0.45}), "slower.toml")
    found = cli("verify", "t", "--plant", "slower.toml", "--steps", 50_000, "--json").json
    assert found["agrees"]
    assert found["live"]["on_table"] < 0.9


@pytest.mark.once
@pytest.mark.long
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("options", [(), ("--table-only",), ("--float32",)], ids=str)
def test_an_export_passes_its_own_test(cli, options):
    assert cli("export", FIXTURES / "table-v3.gains", "-o", "out", *options).status == 0
    subprocess.run(["cc", *Path("out").glob("*.c"), "-o", "example"], check=True)
    subprocess.run(["./example"], check=True, capture_output=True)


@pytest.mark.once
@pytest.mark.long
def test_a_table_that_is_the_kalman_filter_can_be_plotted(cli):
    save_model(robot({"rate": 10, "delay": 0.1}), "m.toml")
    assert cli("compile", "m.toml", "-o", "t", "--plot", "p.png").status == 0


def with_fix_and_float():
    keys = model_keys(case("vehicle"))
    arrays = {key: keys[key][0] for key in "ABCQ"}
    leaves = 0.1 * keys["dt"]
    return make_model(
        **arrays,
        **{key: keys[key] for key in ("dt", "outputs", "inputs", "initial_covariance", "sensor")},
        transition=[[1 - leaves, leaves], [leaves, 1 - leaves]],
        mode=[
            {"name": "fix", "R": np.diag([0.0004, 0.09])},
            {"name": "float", "R": np.diag([0.09, 0.09])},
        ],
    )


@pytest.mark.once
@pytest.mark.long
def test_a_chain_of_320_modes_gets_a_table_that_serves_with_an_honest_sd():
    model = with_fix_and_float()
    table = compile_table(model)
    assert len(table.for_chain().model.modes) == 320
    modes = np.repeat(["fix", "float", "fix", "float", "fix"], [2000, 2000, 2000, 130, 1870])
    _, _, ys, _ = sensed(model, len(modes), seed=0)
    assert table.waits == (22, 1)
    assert share(live(table, ys, modes.tolist())[1000:]) > 0.6

    ours = Estimator(table).run(modes.tolist(), ys)
    real = deviations(reference.real_covariances(model, modes, ys, ours))
    assert max((real / ours.sd).max(), (ours.sd / real).max()) < BOUND


@pytest.mark.once
def test_a_chain_past_the_limit_is_refused_before_any_of_it_is_built():
    with pytest.raises(InputError, match=r"20,000,000,000 modes.* at most 1,024"):
        compile_table(robot({"rate": 1e-9}), max_gains=10**9)


@pytest.mark.once
@pytest.mark.long
def test_a_real_node_is_on_its_table_as_the_certificate_says(rig):
    model = case("vehicle")
    table = compile_table(model, max_gains=256)
    save_table(table, rig.folder / "table")
    steps = 9000
    _, _, ys, _ = sensed(model, steps, seed=0)

    # Each estimate is awaited, so that no queue can overflow.
    node = rig.node("table")
    published = []
    for topic, fields in messages(model, ys):
        node.send(topic, **fields)
        while topic == "input" and len(published) < round(fields["t"] / model.dt):
            published.append(node.receive())
    status = node.status(lambda status: status["published"] >= steps - 1)
    node.stop()

    found = certify(table)
    assert status["table_share"] > 0.9
    assert list(status["off_table"]) == ["start_up"]
    assert share(published[2000:]) == pytest.approx(found.on_table, abs=0.05)
    assert_near_kalman(model, ys, published[2015:2026:5], 1.01)


@pytest.mark.once
def test_verify_takes_a_bare_model(cli):
    save_model(robot(LATE | {"loss": 0.1}), "m.toml")
    found = cli("verify", "m.toml", "--steps", 20_000, "--json").json
    assert found["agrees"]
    assert found["sd"]["honest"]
    assert found["live"]["rms"] == pytest.approx(found["live"]["sd"], rel=0.05)
    assert found["sensors"]["mse"] == pytest.approx(found["sensors"]["kalman_mse"])
    assert "table" not in cli("verify", "m.toml", "--steps", 2000).out
    cli("verify", "m.toml", "--plot", "p.png").refused("this is a model")


@pytest.mark.once
@pytest.mark.long
def test_verify_shows_a_bare_models_sd_on_a_noisier_plant():
    model = case("parked")
    found = verify(model, replace(model, R=9 * model.R, Q=9 * model.Q), steps=50_000)
    assert not found.sd.honest
    assert found.sd.overconfident.ratio == pytest.approx(3, rel=0.3)
    assert verify(model, steps=50_000, infer_mode=True).agrees
