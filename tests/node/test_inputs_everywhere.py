"""The inputs that sensors give, through every way of running a model. All give the same numbers."""

import pickle
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from exporting import Exported, as_exported, export, run_example
from feeding import Feed
from jumpfilter.gains_store import compile_table, make_model, save_model
from jumpfilter.logs import fit, replay
from jumpfilter.node import Estimator, Fusion
from support import long, random_model

pytestmark = pytest.mark.long_in_numpy

DT = 0.05
STEPS = 700
OUTPUTS = ["y1", "y2"]
INPUTS = ["u1", "u2", "u3", "u4"]
needs_a_compiler = pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")


def machine(modes=1, shifts=False, equations=None, **imu):
    """An IMU at every step, slow wheels of no stated rate, and one command."""
    sensors = [
        {"name": "eye", "outputs": OUTPUTS},
        {"name": "imu", "inputs": ["u2", "u1"], "loss": 0.02} | imu,
        {"name": "wheels", "inputs": ["u3"]},
    ]
    if equations:
        return curved_machine(equations == "continuous", sensors)
    return random_model(3, modes, q=4, S=None, shifts=shifts, dt=DT, sensor=sensors)


def curved_machine(continuous, sensors):
    """It is stable, so rounding does not grow. Only u2 acts linearly, and u3 has no slope at 0."""
    rates = {
        "a": "-a + u2 * cos(c)",
        "b": "-2 * b + sin(c) + 0.3 * u3^2",
        "c": "-3 * sin(c) + 0.05 * u1 + u4",
    }
    next_values = {state: f"{state} + dt * ({rate})" for state, rate in rates.items()}
    return make_model(
        dt=DT,
        continuous=continuous,
        states=list(rates),
        inputs=INPUTS,
        angle_states=["c"],
        initial_sd={"a": 1, "b": 1, "c": 0.1},
        process_sd={"a": 0.3, "b": 0.3, "c": 0.02},
        input_sd={"u1": 0.1, "u2": 0.1},
        motion=rates if continuous else next_values,
        measurement={"y1": "a + 0.1 * sin(b)", "y2": "b - 0.1 * tanh(a)"},
        R=np.eye(2),
        sensor=sensors,
    )


def troubled(seed=0):
    """Inputs with a late start, losses, silences, a leap, a sensor that sticks, and a rest."""
    random = np.random.default_rng(seed)
    k = np.arange(STEPS)
    us = np.sin(np.outer(k, [0.05, 0.11, 0.02, 0.3])) + 0.1 * random.normal(size=(STEPS, 4))
    us[:, 3] = 0.5
    us[3:, :2][random.random(STEPS - 3) < 0.05] = np.nan
    us[k % 3 > 0, 2] = np.nan
    us[:12, 2] = np.nan
    us[100:130, :2] = np.nan
    us[130:, 0] += 30
    us[200:450, 2] = np.nan
    us[480:520, 1] = us[479, 1] = 0.7
    us[560:600, 0] = 0
    return random.normal(size=(STEPS, 2)), us


def gapped_steps():
    """With gaps that need no allowance, and others that are walked or halved."""
    gaps = np.ones(STEPS, int)
    gaps[[0, 50, 160, 300, 540]] = [0, 2, 15, 190, 900]
    return np.cumsum(gaps)


def words(flags):
    return {"input_held", "doubtful"} & set(flags)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        long({"silent_sd": 2}),
        long({"equations": "discrete"}),
        pytest.param(
            {"equations": "continuous", "silent_sd": 2}, marks=[pytest.mark.long, pytest.mark.once]
        ),
    ],
    ids=["guessed", "stated", "discrete equations", "continuous equations"],
)
def test_estimator_fusion_the_node_and_replay_agree(keys):
    model = machine(**keys)
    ys, us = troubled()
    ks = gapped_steps()
    run = Estimator(model).run(None, ys, us, t=ks * DT)
    assert {len(words(flags)) for flags in run.flags} == {0, 1, 2}

    estimator = Estimator(model)
    fusion = Fusion(model, history=1)
    feed = Feed(model)
    published = {}
    for row, k in enumerate(ks.tolist()):
        if row % 100 == 10:
            estimator = pickle.loads(pickle.dumps(estimator))
        estimate = estimator.step(None, ys[row], u=us[row], t=k * DT)
        np.testing.assert_array_equal([estimate.x, estimate.sd], [run.x[row], run.sd[row]])
        assert estimate.flags == run.flags[row]

        u = [None if np.isnan(value) else value for value in us[row].tolist()]
        feed.now = round(k * DT * 1e9)
        published |= {est["k"]: est for est in feed.send(y=ys[row].tolist(), u=u, k=k)}
        fusion.report(None, ys[row], u=us[row], t=k * DT, now=k * DT)
        if row % 50 == 25:
            np.testing.assert_allclose(fusion.at().sd, estimate.sd, rtol=1e-12)
            np.testing.assert_allclose(fusion.at().x, estimate.x, rtol=1e-12)

    assert len(published) > STEPS - 4
    for row, k in enumerate(ks.tolist()):
        if k in published:
            np.testing.assert_allclose(published[k]["sd"], run.sd[row], rtol=1e-12)

    frame = pd.DataFrame(np.c_[ks * DT, ys, us], columns=["t", *OUTPUTS, *INPUTS])
    replayed = replay(model, frame)
    np.testing.assert_allclose([replayed.x, replayed.sd], [run.x, run.sd], rtol=1e-12)
    assert [words(flags) for flags in replayed.flags][:539] == [*map(words, run.flags)][:539]


@pytest.mark.parametrize("equations", [None, "discrete"])
def test_a_forecast_a_skip_and_steps_without_samples_agree(equations):
    model = machine(equations=equations)
    ys, us = troubled()
    estimator = Estimator(model)
    estimator.run(None, ys[:90], us[:90])
    forecast = estimator.forecast(30)
    skipping = pickle.loads(pickle.dumps(estimator))
    stepped = estimator.run(None, np.full((30, 2), np.nan))
    np.testing.assert_allclose([forecast.x, forecast.sd], [stepped.x, stepped.sd], rtol=1e-9)
    skipping.skip("1", 29)
    np.testing.assert_allclose(skipping.step(None, None).sd, stepped.sd[-1], rtol=1e-9)
    estimator.reset()
    np.testing.assert_array_equal(
        estimator.run(None, ys, us).sd, Estimator(model).run(None, ys, us).sd
    )
    assert len(estimator.run(None, ys[:0], us[:0])) == 0


@pytest.mark.long
@pytest.mark.once
@needs_a_compiler
@pytest.mark.parametrize(
    ("keys", "options", "dtype", "tolerance"),
    [
        ({}, [], np.float64, 1e-9),
        ({"silent_sd": [2, 1], "rate": 20}, ["--float32"], np.float32, 2e-3),
        ({"modes": 2, "shifts": True}, [], np.float64, 1e-9),
        ({"modes": 2}, ["--infer-mode"], np.float64, 1e-9),
        ({"modes": 2}, ["--table-only"], np.float64, 1e-9),
        ({"equations": "discrete"}, [], np.float64, 1e-9),
        ({"equations": "continuous", "silent_sd": 2}, [], np.float64, 1e-9),
    ],
)
def test_the_export_agrees(cli, keys, options, dtype, tolerance):
    model = machine(**keys)
    only = "--table-only" in options
    infers = "--infer-mode" in options
    source = compile_table(model, memory=1) if only else model
    report = export(cli, source, "--name", "f", *options)
    language = "c++" if dtype == np.float32 else "c"
    assert run_example(language, "-lm").stdout.endswith("0 steps failed\n")
    for level in ("-O0", "-O3") if keys and not model.equations else ():
        subprocess.run(["cc", level, "-fno-stack-protector", "-c", "out/f_filter.c"], check=True)
        assert subprocess.check_output(["nm", "-u", "f_filter.o"]) == b""
    size = f"sizeof(f_filter) + sizeof(f_estimate) == {report['ram_bytes']}"
    Path("size.c").write_text(f'#include "out/f_filter.h"\n_Static_assert({size}, "");')
    subprocess.run(["cc", "-c", "size.c"], check=True)

    ours = Exported(3, dtype, 0, language)
    python = Estimator(source, table_only=only, infer_mode=infers)
    ys, us = (values.astype(dtype).astype(float) for values in troubled())
    gaps = np.diff(gapped_steps(), prepend=-1) - 1
    for k, (y, gap) in enumerate(zip(ys, gaps.tolist(), strict=True)):
        if gap and not only:
            python.skip("1", gap)
            assert ours.call("f_skip", 0, gap) == 0
        u = None if 600 <= k < 650 else us[k]
        u_prev = us[k - 1] if k >= 580 and not gap else None
        out = np.zeros(20, dtype)
        flags = ours.call("f_step_u", 0, y, u_prev, u, out)
        expected_flags, expected = as_exported(python.step("1", y, u_prev, u=u))
        assert flags & ~(16 * only) == expected_flags
        np.testing.assert_allclose(out[:10], expected, rtol=tolerance, atol=tolerance)


# The real error


def swinging(rate=100, **imu):
    """A mass with an accelerometer, and a fix each second."""
    return make_model(
        continuous=True,
        dt=0.01,
        states=["p", "v"],
        outputs=["fix"],
        inputs=["acc"],
        A=[[0, 1], [0, 0]],
        B=[[0], [1]],
        C=[[1, 0]],
        Q=[[0, 0], [0, 1e-3]],
        R=0.25,
        initial_covariance=np.eye(2),
        sensor=[
            {"name": "gps", "outputs": ["fix"], "rate": 1},
            {"name": "imu", "inputs": ["acc"], "rate": rate} | imu,
        ],
    )


@pytest.mark.parametrize("imu", [{}, long({"silent_sd": 2})], ids=["guessed", "stated"])
def test_the_filter_and_the_smoother_cover_a_gap_of_five_seconds(imu):
    t = np.arange(4000) * 0.01
    truth = np.c_[(1 - np.cos(2 * t)) / 2, np.sin(2 * t)]
    samples = pd.DataFrame({"t": t, "acc": 2 * np.cos(2 * t + 0.01)})[(t < 22) | (t > 27)]
    noise = 0.5 * np.random.default_rng(0).normal(size=40)
    fixes = pd.DataFrame({"t": t[::100], "fix": truth[::100, 0] + noise})
    result = replay(swinging(**imu), samples, fixes, gate=5, smooth=True)
    real = truth[result.k]
    assert (abs(result.x - real) < 4 * result.sd).all()
    assert (abs(result.smooth - real) < 4 * result.smooth_sd).all()
    assert abs(result.x - real)[-1, 0] < 0.6
    sensors = result.report["sensors"]
    assert (sensors["imu"]["alarms"], sensors["gps"]["alarms"]) == (["silent"], [])
    assert sensors["imu"]["longest_silence"] == pytest.approx(5, abs=0.03)


def test_a_vibration_that_is_quicker_than_dt_averages_out():
    t = np.arange(10_000) * 0.001
    samples = pd.DataFrame({"t": t, "acc": np.sin(2 * np.pi * 100 * t)})
    result = replay(swinging(1000), samples, pd.DataFrame({"t": t[::1000], "fix": 0.0}))
    assert abs(result.x).max() < 1e-6


@pytest.mark.once
@pytest.mark.long
def test_sim_silences_a_sensor_and_replay_and_fit_allow_for_it(cli):
    model = swinging(50, loss=0.1)
    save_model(model, "model.toml")
    options = ("--steps", 30_000, "--silence", "imu=100:110")
    assert cli("sim", "model.toml", "-o", "log.csv", *options).status == 0
    result = replay(model, "log.csv")
    assert result.report["flags"]["input_held"] > 0
    truth = pd.read_csv("log.csv", index_col="k").loc[result.k, ["true_p", "true_v"]].to_numpy()
    assert (abs(result.x - truth) / result.sd).max() < 4.5
    fitted = fit(swinging(), "log.csv").model
    assert fitted.sensors[1].rate == 50
    assert 0.5 < fitted.Q[0, 1, 1] / model.Q[0, 1, 1] < 2
    np.testing.assert_allclose(fitted.Q, fit(model, "log.csv").model.Q, rtol=0.05)


@pytest.mark.once
@pytest.mark.long
def test_the_certificate_and_verify_say_that_they_take_the_inputs_as_known(cli):
    save_model(machine(), "model.toml")
    assert "'imu', 'wheels'" in cli("compile", "model.toml", "-o", "table", "--memory", 0).out
    for source in ("model.toml", "table"):
        report = cli("verify", source, "--steps", 20_000, "--json").json
        assert report["agrees"]
        assert "every sample of 'imu', 'wheels'" in report["notes"][0]
