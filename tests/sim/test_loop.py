"""The closed loop: its gains, its stability, and how far it wanders."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import reference
from jumpfilter.gains_store import InputError, compile_table, make_model
from jumpfilter.node import Estimator
from jumpfilter.sim import loop
from jumpfilter.sim.control.file import load_feedback
from support import EXAMPLES, FIXTURES, example, long, random_model

pytestmark = pytest.mark.once

COST = {"angle": 100, "rate": 1, "torque": 0.1}
COST_TEXT = "angle=100,rate=1,torque=0.1"
PLAIN_LQR = [57.869, 11.7792, 0.2142]
LONG_BURSTS = np.kron([[0.9, 0.1], [0.3, 0.7]], [[0.8, 0.2], [0.2, 0.8]])


@cache
def two_links(bursts):
    model = example("two_links")
    return compile_table(replace(model, transition=LONG_BURSTS) if bursts else model, max_gains=32)


def everything(model):
    return dict.fromkeys((*model.states, *model.inputs), 1.0)


@pytest.mark.parametrize(
    ("bursts", "arrived", "lost", "radius", "angle", "cost"),
    [
        (False, [108.971, 23.7844, 0.4356], [83.781, 18.2863, 0], 0.87726, 0.00767, 0.0478),
        (False, None, None, 0.98560, 0.0224, 0.175),
        long(True, [188.5747, 41.9477, 0.7697], [100.2084, 22.291, 0], 0.97397, 0.0116, 0.227),
        long(True, None, None, 1.03372, np.inf, np.inf),
    ],
)
def test_the_pendulum_behind_two_links(bursts, arrived, lost, radius, angle, cost):
    found = loop(two_links(bursts), COST, feedback=None if arrived else PLAIN_LQR)
    if arrived:
        assert found.feedback[:, 0] == pytest.approx(np.array([arrived, lost] * 2), abs=1e-4)
    assert found.spectral_radius == pytest.approx(radius, abs=1e-5)
    assert found.stability == ("stable" if radius < 1 else "unstable")
    assert (found.rms["angle"], found.cost) == pytest.approx((angle, cost), rel=0.01)
    assert any("Rare bursts" in note for note in found.notes) == (0.9 < radius < 1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("A", "B", "weights"),
    [
        (None, None, [1, 2, 3]),
        ([[1, 1e-3], [0.02, 1]], [[0], [1e-3]], [100, 1]),
        ([[1, 1e4], [0, 1]], [[0], [1e-5]], [1e-6, 1e4]),
        ([[0.5, 0], [0, 2]], [[1], [1]], [1, 0]),
    ],
    ids=["random", "slow", "badly scaled", "an unstable state without a weight"],
)
def test_with_one_mode_it_is_the_lqr(A, B, weights):
    control = pytest.importorskip("control")
    model = random_model(0, 1, q=2, radius=3)
    if A is not None:
        identity = np.eye(2)
        model = make_model(
            A=A, B=B, C=identity, Q=identity, R=identity, initial_covariance=identity
        )
    cost = everything(model) | dict(zip(model.states, weights, strict=True))
    theirs, *_ = control.dlqr(model.A[0], model.B[0], np.diag(weights), np.eye(len(model.inputs)))
    found = loop(model, cost)
    np.testing.assert_allclose(found.feedback[0], theirs, rtol=1e-7, atol=1e-9)
    assert found.kalman_cost == pytest.approx(found.cost, rel=1e-3)
    assert loop(model, cost, feedback=theirs).cost == pytest.approx(found.cost)


def two_sensors(slow_rate=5, **changes):
    sensors = [
        {"name": "quick", "outputs": ["y1"], "rate": 10, "loss": 0.2},
        {"name": "slow", "outputs": ["y2"], "rate": slow_rate, **changes},
    ]
    return random_model(1, 2, q=1, radius=1.2, S=None, R=np.eye(2), dt=0.1, sensor=sensors)


@pytest.mark.parametrize("seed", [0, long(1), long(2), long(3)])
def test_it_is_the_recursion_on_the_state_and_its_estimate(seed):
    """With correlated noise, offsets and modes that measure little; then with sensors."""
    model = random_model(seed, q=2, partial=True, shifts=True, radius=1.3)
    if seed == 3:
        model = two_sensors()
    table = compile_table(model, max_gains=24)
    found = loop(table, everything(model))
    squares = reference.closed_loop(table.for_chain(), found.feedback)
    assert list(found.rms.values()) == pytest.approx(np.sqrt(squares), rel=1e-6)
    assert found.cost == pytest.approx(squares.sum(), rel=1e-6)
    assert 0.8 * found.cost < found.kalman_cost < 1.0001 * found.cost

    nudge = 0.01 * np.random.default_rng(seed).normal(size=found.feedback.shape)
    if not model.state_offset.any():
        for F in (found.feedback + nudge, found.feedback - nudge):
            assert loop(table, everything(model), feedback=F).cost > found.cost


@pytest.mark.long
@pytest.mark.parametrize("n", [2, 5])
def test_on_another_plant_too(n):
    model = random_model(0, n=n, q=1, partial=True, shifts=True, radius=1.2)
    table = compile_table(model, max_gains=24)
    other = random_model(1, n=n)
    plant = replace(model, transition=other.transition, Q=model.Q * 3, R=model.R * 2, S=-model.S)
    designed = loop(table, everything(model))
    found = loop(table, everything(model), plant=plant)
    np.testing.assert_array_equal(found.feedback, designed.feedback)
    squares = reference.closed_loop(table, found.feedback, plant)
    assert list(found.rms.values()) == pytest.approx(np.sqrt(squares), rel=1e-6)
    assert not found.simulated
    assert loop(table, everything(model), plant=model).cost == pytest.approx(designed.cost)


def mean_cost(estimator, F, steps):
    """With its standard error, where every state and input weighs 1."""
    model = estimator.model
    random = np.random.default_rng(0)
    roots = np.linalg.cholesky(np.block([[model.Q, model.S], [model.S.mT, model.R]]))
    x, u, j, costs = model.initial_state, np.zeros(len(model.inputs)), 0, []
    for draw, normal in zip(random.random(steps), random.normal(size=(steps, 5)), strict=True):
        w, v = np.split(roots[j] @ normal, [3])
        u = -F[j] @ estimator.step(model.modes[j], model.C[j] @ x + v, u).x
        costs.append(x @ x + u @ u)
        x = model.A[j] @ x + model.B[j] @ u + w
        j = model.transition[j].cumsum().searchsorted(draw)
    batches = np.reshape(costs, (50, -1)).mean(axis=1)
    return batches.mean(), batches.std() / np.sqrt(50)


@pytest.mark.long
def test_a_real_estimator_in_the_loop_has_these_costs():
    model = random_model(0, q=1, radius=1.6)
    table = compile_table(model, memory=0)
    found = loop(table, everything(model))
    alone, error = mean_cost(Estimator(table, table_only=True), found.feedback, 60_000)
    kalman, _ = mean_cost(Estimator(model), found.feedback, 60_000)
    assert found.cost == pytest.approx(alone, abs=3 * error)
    assert found.cost - found.kalman_cost == pytest.approx(alone - kalman, rel=0.3)


@pytest.mark.long
def test_sensors_of_other_rates_are_simulated_and_a_delay_gets_a_note():
    table = compile_table(two_sensors(), max_gains=64)
    cost = everything(table.model)
    found = loop(table, cost, plant=two_sensors(slow_rate=2.5))
    exact = loop(compile_table(two_sensors(slow_rate=2.5), max_gains=256), cost)
    assert found.simulated
    assert "was simulated" in found.notes[0]
    assert found.cost == pytest.approx(exact.kalman_cost, rel=0.02)
    assert "delay of slow" in loop(two_sensors(delay=0.2), cost).notes[-1]


def scalar(A, stay, **keys):
    """Its command is lost in bursts."""
    modes = [{"name": "arrived", "B": 1}, {"name": "lost", "B": 0}]
    transition = [[0.95, 0.05], [1 - stay, stay]]
    noises = {"Q": 1, "R": 1, "initial_covariance": 1}
    return make_model(A=A, C=1, transition=transition, mode=modes, **noises | keys)


def test_gains_are_found_up_to_the_very_limit_and_past_it_the_mode_is_blamed():
    """No gain acts in a burst, so the limit is where A^2 times the chance of staying is 1."""
    assert loop(scalar(2, 0.2499), {"x1": 1, "u1": 1}).stability == "stable"
    found = loop(scalar(2, 0.3), {"x1": 1, "u1": 1})
    assert (found.feedback, found.stability, found.cost) == (None, "unstable", np.inf)
    assert found.spectral_radius == pytest.approx(1.2, rel=1e-4)
    (note,) = found.notes
    assert note.startswith("No gains can stabilise")
    assert note.endswith("The modes to blame are: lost.")


def test_a_bias_that_no_input_moves_is_named():
    identity = np.eye(2)
    model = make_model(
        A=[[0.5, 1], [0, 1]], B=[[1], [0]], C=identity, Q=identity, R=identity,
        initial_covariance=identity, states=["speed", "bias"],
    )  # fmt: skip
    found = loop(model, {"speed": 1, "u1": 1})
    assert found.stability == "marginal"
    assert "of bias does not decay" in found.notes[0]


def test_an_estimator_that_cannot_follow_makes_the_loop_unstable():
    modes = [{"name": "seen"}, {"name": "blind", "outputs": []}]
    keys = {"A": 2, "B": 1, "C": 1, "Q": 1, "R": 1, "initial_covariance": 1, "mode": modes}
    calm, bursty = (make_model(**keys, transition=[[0.9, 0.1], [1 - p, p]]) for p in (0.1, 0.5))
    assert "no table can follow" in loop(bursty, {"x1": 1}).notes[0]
    found = loop(calm, {"x1": 1}, plant=bursty)
    assert (found.stability, found.rms["x1"]) == ("unstable", np.inf)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give a cost"),
        ({"cost": {"angel": 1}}, "'angel'.*angle"),
        ({"cost": {"angle": -1}}, "at least 0"),
        ({"cost": {"angle": np.nan}}, "at least 0"),
        ({"cost": {"angle": 0}}, "above 0"),
        ({"cost": [1, 1, 1]}, "must map"),
        ({"feedback": [1, 2]}, r"inputs x states, \(1, 3\)"),
        ({"feedback": [1, 2, np.inf]}, "finite"),
        ({"cost": COST, "plant": example("pendulum")}, "the plant differs"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        loop(example("two_links"), **arguments)


@pytest.mark.parametrize(
    ("name", "message"), [("rover", r"model\.linearised"), ("burst", "has no inputs")]
)
def test_models_without_such_a_loop_are_refused(name, message):
    with pytest.raises(InputError, match=message):
        loop(example(name), {"x": 1})


@pytest.mark.long
def test_the_command_writes_gains_that_it_reads_again(cli, tmp_path):
    model = EXAMPLES / "pendulum.toml"
    best = cli("loop", model, "--cost", COST_TEXT, "-o", "gains.json", "--json")
    again = cli("loop", model, "--cost", COST_TEXT, "--feedback", "gains.json", "--json")
    assert (best.status, json.loads(again.out)) == (0, json.loads(best.out))

    weak = cli("loop", model, "--feedback", "1,1", "-o", "weak.json")
    assert (weak.status, "UNSTABLE" in weak.out, "not written" in weak.err) == (1, True, True)
    assert not (tmp_path / "weak.json").exists()

    other = cli("loop", EXAMPLES / "two_links.toml", "--feedback", "gains.json")
    assert (other.status, "gains.json: its modes are" in other.err) == (2, True)
    assert "no file of gains" in cli("loop", model, "--feedback", model).err
    assert "NAME=WEIGHT" in cli("loop", model, "--cost", "angle").err


def test_the_version_1_file_of_gains_opens():
    F = load_feedback(example("two_links"), FIXTURES / "feedback_v1.json")
    assert F[:2, 0, 0] == pytest.approx([108.971, 83.781], abs=1e-3)


@pytest.mark.long
def test_the_demos_measured_cost_agrees_with_the_prediction(cli, tmp_path):
    pytest.importorskip("matplotlib")
    report = json.loads(cli("demo", "loop", "--json", "--plot", "loop.png").out)
    assert (report["steps"], report["agrees"]) == (10_000, True)
    assert report["measured_cost"] == pytest.approx(report["predicted_cost"], rel=0.15)
    assert (tmp_path / "loop.png").exists()
