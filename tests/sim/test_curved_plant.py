"""The simulator on equations that are not affine, and the manoeuvres that drive it."""

from pathlib import Path

import numpy as np
import pytest
from curved import cart, cart_motion, cart_outputs, wrap
from jumpfilter.gains_store import (
    InputError,
    compile_table,
    load_model,
    load_table,
    make_model,
    save_model,
    save_table,
)
from jumpfilter.sim import simulate
from jumpfilter.sim.plant.process import Process
from rig import receive
from scipy.integrate import solve_ivp
from support import EXAMPLES, columns, example, long, read_csv

pytestmark = pytest.mark.once

SIGMAS = 4.5  # by which a sample's statistic may be off


def one_state(motion, **keys):
    """It starts at exactly 1, and has no noise unless that is given."""
    return make_model(
        **{
            "continuous": True,
            "dt": 0.1,
            "states": ["x"],
            "initial_state": [1],
            "initial_sd": {"x": 0},
            "motion": {"x": motion},
            "measurement": {"y": "x"},
            "measurement_sd": {"y": 0.1},
        }
        | keys
    )


def assert_covariance(samples, expected):
    error = np.sqrt((np.outer(*[expected.diagonal()] * 2) + expected**2) / len(samples))
    assert np.all(np.abs(samples.T @ samples / len(samples) - expected) <= SIGMAS * error)


def test_a_seed_plays_a_linear_model_as_in_the_first_release():
    truth = simulate(example("drone"), 20, seed=3).truth
    assert truth[-1, :2] == pytest.approx([20.1581043, -25.741026])


@pytest.mark.parametrize(("damping", "steps"), [(1, 8), long(1, 100), long(300, 10)])
def test_a_continuous_motion_without_noise_is_that_of_solve_ivp(damping, steps):
    model = make_model(
        continuous=True,
        dt=0.3,
        states=["x", "v"],
        inputs=["push"],
        initial_state=[2, 0],
        initial_sd={"x": 0, "v": 0},
        motion={"x": "v", "v": f"{damping} * (1 - x^2) * v - x + push"},
        measurement={"y": "x"},
        measurement_sd={"y": 1},
    )
    pushes = np.sin(np.arange(steps))[:, None]
    truth = simulate(model, steps, u=pushes).truth

    def rates(_, state, push):
        x, v = state
        return [v, damping * (1 - x**2) * v - x + push]

    expected = [[2, 0]]
    for push in pushes[:-1]:
        path = solve_ivp(rates, (0, 0.3), expected[-1], "LSODA", args=push, rtol=1e-11, atol=1e-13)
        expected.append(path.y[:, -1])
    np.testing.assert_allclose(truth, expected, atol=1e-5)


@pytest.mark.parametrize("decay", [0, long(2), long(50)])
def test_the_noise_of_a_continuous_step_is_that_of_the_exact_matrices(decay):
    def spring(bend):
        return make_model(
            continuous=True,
            dt=0.5,
            states=["p", "v"],
            inputs=["a"],
            initial_sd={"p": 0, "v": 0},
            process_sd={"p": 0.02, "v": 0.3},
            input_sd={"a": 0.2},
            motion={"p": "v", "v": f"2 * a - {decay} * v{bend}"},
            measurement={"y": "p"},
            measurement_sd={"y": 1},
        )

    process = Process(spring(" + 1e-9 * sin(p)"), seed=0, copies=(20_000,))
    process.advance(np.zeros((20_000, 1)))
    assert_covariance(process.x, spring("").Q[0])


def test_the_noise_of_a_step_does_not_depend_on_how_it_is_cut():
    def after_a_step(decay):
        model = make_model(
            continuous=True,
            dt=1,
            states=["p", "v", "other"],
            initial_state={"other": 1},
            initial_sd={"p": 0, "v": 0, "other": 0},
            process_sd={"v": 1},
            motion={"p": "v", "other": f"-{decay} * sin(other)"},
            measurement={"y": "p"},
            measurement_sd={"y": 1},
        )
        process = Process(model, seed=0)
        process.advance(np.zeros(0))
        return process

    whole = after_a_step(1e-6)
    cut = after_a_step(3)
    assert whole.parts == 1 < cut.parts
    np.testing.assert_allclose(cut.x[:2], whole.x[:2], rtol=1e-12)


def test_a_decay_over_exactly_four_time_constants_is_followed():
    truth = simulate(one_state("-40 * x + 1e-12 * x^2"), 2).truth
    assert truth[1, 0] == pytest.approx(np.exp(-4), rel=1e-4)


@pytest.mark.long
def test_a_discrete_plant_keeps_to_its_equations_and_noises():
    log = simulate(cart(), 2000, u=np.tile([1.5, 0.8], (2000, 1)))
    assert 3 < np.abs(log.truth[:, 2]).max() <= np.pi
    assert np.abs(log.y[:, 1]).max() <= np.pi

    v = wrap(log.y - [cart_outputs(x) for x in log.truth])
    assert_covariance(v, np.diag([0.1, 0.02]) ** 2)

    w = wrap(log.truth[1:] - [cart_motion(x, [1.5, 0.8]) for x in log.truth[:-1]])
    ahead = np.exp(-1j * log.truth[:-1, 2]) * (w[:, 0] + 1j * w[:, 1])
    in_its_own_axes = np.column_stack([ahead.real, ahead.imag, w[:, 2]])
    assert_covariance(in_its_own_axes, np.diag([0.01**2 + 0.01**2, 0.01**2, 0.005**2]))


def test_each_mode_has_its_own_equations():
    model = one_state(
        "cos(x)",
        continuous=False,
        measurement={"y": "x^2"},
        measurement_sd={"y": 1e-9},
        transition=[[0.5, 0.5]] * 2,
        mode=[{"name": "a"}, {"name": "b", "motion": {"x": "x / 2"}, "measurement": {"y": "x"}}],
    )
    log = simulate(model, 50)
    x = log.truth[:, 0]
    is_a = np.array(log.modes) == "a"
    assert 10 < is_a.sum() < 40
    np.testing.assert_allclose(x[1:], np.where(is_a, np.cos(x), x / 2)[:-1])
    np.testing.assert_allclose(log.y[:, 0], np.where(is_a, x**2, x), atol=1e-7)


def test_an_angle_state_of_a_matrix_model_stays_on_the_circle():
    truth = simulate(one_state("5", angle_states=["x"]), 30).truth[:, 0]
    np.testing.assert_allclose(truth, wrap(1 + 0.5 * np.arange(30)))


@pytest.mark.long
@pytest.mark.parametrize("rate", [10, 2.5])
def test_the_noise_of_an_input_that_a_sensor_gives_is_in_its_readings(rate):
    model = one_state(
        "u * cos(1e-9 * x)",
        inputs=["u"],
        input_sd={"u": 0.2},
        manoeuvre={"u": "3"},
        sensor=[{"name": "s", "outputs": ["y"]}, {"name": "odo", "inputs": ["u"], "rate": rate}],
    )
    log = simulate(model, 2000)
    reported = np.diff(log.u[:, 0], prepend=0) != 0  # A log holds an input between its samples.
    assert reported.sum() == 200 * rate
    assert_covariance(log.u[reported] - 3, np.array([[0.2**2 * rate]]))
    np.testing.assert_allclose(np.diff(log.truth[reported.argmax() :, 0]), 0.3, rtol=1e-6)


def test_a_manoeuvre_reads_the_time_and_the_true_state():
    model = one_state("sin(a) + b", inputs=["a", "b"], manoeuvre={"a": "t - 2 * x"})
    log = simulate(model, 100)
    np.testing.assert_allclose(log.u[:, 0], 0.1 * np.arange(100) - 2 * log.truth[:, 0])
    assert 0.7 < log.u[:, 1].std() < 1.3
    assert (simulate(model, 5, u=np.zeros((5, 2))).truth == 1).all()


@pytest.mark.parametrize("motion", ["sin(u)", "u"])
def test_a_manoeuvre_is_kept_in_files(tmp_path, motion):
    model = one_state(motion, inputs=["u"], process_sd={"x": 1}, manoeuvre={"u": "-x"})
    save_table(compile_table(model, memory=1 if motion == "u" else None), tmp_path / "table")
    stored = load_table(tmp_path / "table").model
    for source in (model, stored, model.linearised()):
        for name in ("model.toml", "model.json"):
            save_model(source, tmp_path / name)
            assert load_model(tmp_path / name).manoeuvre == {"u": "-x"}


@pytest.mark.parametrize(
    ("manoeuvre", "words"),
    [
        ({"uu": "1"}, r"input in \[manoeuvre\].*'uu'"),
        ({"u": "2 * u"}, "manoeuvre.u.*unknown name 'u'"),
        ({"u": [1]}, "manoeuvre.u must be an expression"),
        ({"dt": 1}, r"above \[manoeuvre\]"),
        ("sin(t)", "manoeuvre must be a table"),
    ],
)
def test_a_wrong_manoeuvre_is_refused(manoeuvre, words):
    with pytest.raises(InputError, match=words):
        one_state("u", inputs=["u"], manoeuvre=manoeuvre)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"motion": "x - 0.3 + 1e-9 * log(x)", "continuous": False}, "step 4.*motion.x.*x = -0.2"),
        ({"motion": "-3", "measurement": {"y": "log(x)"}}, "step 4.*measurement.y.*x = -0.2"),
        ({"motion": "-3", "inputs": ["u"], "manoeuvre": {"u": "log(x)"}}, "step 4.*manoeuvre.u"),
        long({"motion": "x^2"}, "step (9|10).*grows without bound"),
    ],
)
def test_a_plant_that_leaves_its_equations_says_where(keys, words):
    with pytest.raises(InputError, match=words):
        simulate(one_state(**keys), 20)


@pytest.mark.long
@pytest.mark.parametrize("motion", ["-3 + 1e-3 * log(x)", "-1e3 * (x + x^3)"])
def test_a_plant_that_stops_or_is_stiff_can_still_be_exported(cli, motion):
    save_model(one_state(motion, process_sd={"x": 0.1}, initial_sd={"x": 0.1}), "model.toml")
    assert cli("export", "model.toml", "-o", "out").status == 0
    assert list(Path("out").glob("*.c"))


@pytest.mark.long
def test_the_command_plays_the_rover_with_faults_as_simulate_does_without(cli):
    faults = ("--silence", "gyro=1:2", "--stick", "gnss=1:")
    assert cli("sim", EXAMPLES / "rover.toml", "-o", "log", "--steps", 150, *faults).status == 0
    rows = read_csv("log")
    log = simulate(example("rover"), 150)
    np.testing.assert_array_equal(columns(rows, "true_x", "true_y"), log.truth[:, :2])
    np.testing.assert_array_equal(columns(rows, "speed"), log.u[:, :1])
    assert np.flatnonzero(np.isnan(columns(rows, "turn"))).tolist() == list(range(50, 100))
    east = columns(rows[50:], "east")
    assert np.nanmin(east) == np.nanmax(east)


@pytest.mark.long
def test_a_published_manoeuvre_keeps_a_node_within_its_sd(rig):
    battery = EXAMPLES / "battery.toml"
    plant = rig.address()
    node = rig.node(battery, sub=plant)
    rig.start("sim", battery, "--pub", plant, "--steps", 500, "--subscribers", 2)
    reader = rig.reader(plant, "meas", "truth")
    truth = np.array([receive(reader, "truth")["x"] for _ in range(500)])
    estimates = [node.receive() for _ in range(500)]

    np.testing.assert_array_equal(truth, simulate(example("battery"), 500).truth)
    errors = np.array([estimate["x"] for estimate in estimates]) - truth
    sd = np.array([estimate["sd"] for estimate in estimates])
    assert np.abs(errors / sd).max() < SIGMAS
    assert sd[-1, 0] < 0.005
