"""The simulator: its statistics, its pacing, its faults, and the closed loop."""

import sys
from math import inf
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
from jumpfilter.gains_store import InputError
from jumpfilter.node import Estimator
from jumpfilter.node.transport import pacing
from jumpfilter.sim import simulate
from jumpfilter.sim.plant.faults import Faults, Link
from jumpfilter.sim.plant.plant import Plant
from rig import receive
from support import EXAMPLES, columns, example, random_model, read_csv

BURST = EXAMPLES / "burst.toml"


@pytest.mark.long
@pytest.mark.once
def test_the_plant_has_the_models_jumps_and_noises():
    model, steps = random_model(0, modes=2, n=2, m=1, q=1), 20_000
    plant, samples = Plant(model, seed=1), []
    for _ in range(steps):
        samples.append(plant.observe())
        plant.advance([1.0])
    js = np.array([model.mode_index(sample.mode) for sample in samples])
    x, y = np.array([s.x for s in samples]), np.array([s.y for s in samples])
    for j in range(2):
        at = np.flatnonzero(js[:-1] == j)
        w = x[at + 1] - x[at] @ model.A[j].T - model.B[j, :, 0]
        noise = np.hstack([w, y[at] - x[at] @ model.C[j].T])
        joint = np.block([[model.Q[j], model.S[j]], [model.S[j].T, model.R[j]]])
        error = np.sqrt((np.outer(joint.diagonal(), joint.diagonal()) + joint**2) / len(at))
        assert np.all(np.abs(noise.T @ noise / len(at) - joint) < 4 * error)
        assert abs(js[at + 1].mean() - model.transition[j, 1]) < 4 * np.sqrt(0.25 / len(at))


def test_a_seed_fixes_the_log_and_faults_leave_the_truth_alone(cli):
    for name, options in {"a": [], "b": [], "c": ["--seed", 1], "d": ["--outliers", 0.5]}.items():
        assert cli("sim", BURST, "-o", name, "--steps", 50, *options).status == 0
    assert Path("a").read_text() == Path("b").read_text() != Path("c").read_text()
    clean, wild = (columns(read_csv(name), "true_position", "z") for name in "ad")
    np.testing.assert_array_equal(clean[:, 0], wild[:, 0])
    assert np.nanmax(np.abs(clean[:, 1] - wild[:, 1])) > 10


def test_an_unstable_plant_is_refused_rather_than_written_as_infinities(cli):
    cli("sim", EXAMPLES / "paper_scaled.toml", "-o", "log", "--steps", 5000).refused("overflows")
    assert not list(Path().iterdir())


def delivered(**faults):
    link, arrivals = Link(example("burst"), Faults(**faults), seed=0), []
    for k in range(10_000):
        link.put(k, k)
        arrivals += [(k, sent) for sent in link.take(k)]
    return np.array(arrivals + [(10_000, sent) for sent in link.take(inf)]).T


def test_each_fault_has_its_rate():
    margin = 4 * np.sqrt(10_000 * 0.2 * 0.8)
    assert abs(delivered(loss=0.2).shape[1] - 8000) < margin
    assert abs(delivered(duplicates=0.2).shape[1] - 12_000) < margin
    at, sent = delivered(reorder=0.2)
    assert abs((at > sent).sum() - 2000) < margin
    assert sorted(sent) == list(range(10_000)) != list(sent)
    at, sent = delivered(delay=3)
    assert (list(sent), (at - sent).max()) == (list(range(10_000)), 3)


def test_pacing_does_not_drift_when_every_sleep_is_late(monkeypatch):
    clock = [100.0]
    monkeypatch.setattr(pacing.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(pacing.time, "sleep", lambda s: clock.__setitem__(0, clock[0] + s + 0.004))
    pacer = pacing.Pacer()
    for k in range(1001):
        pacer.wait_until(k / 100)
    assert clock[0] == pytest.approx(110.004)


@pytest.mark.long
@pytest.mark.once
def test_an_unpaced_run_loses_nothing_to_a_late_and_lagging_reader(rig):
    address = rig.address()
    sim = rig.start("sim", BURST, "--pub", address, "--steps", 3000)
    assert "waiting" in sim.stderr.readline()
    reader = rig.socket(zmq.SUB)
    reader.set(zmq.RCVHWM, 1)
    reader.subscribe("")
    reader.connect(address)
    heard = [reader.recv_multipart() for _ in range(9000)]
    assert [topic for topic, _ in heard] == [b"mode", b"meas", b"truth"] * 3000
    assert [msgpack.unpackb(payload)["k"] for _, payload in heard[::3]] == list(range(3000))
    assert sim.wait() == 0


@pytest.mark.once
def test_in_real_time_the_newest_input_is_held(rig):
    controller, inputs = rig.sender()
    plant = rig.address()
    sim = rig.start(
        "sim", EXAMPLES / "pendulum.toml", "--pub", plant, "--sub", inputs, "--rate", 50
    )
    reader = rig.reader(plant, "meas")
    controller.recv()
    controller.send_multipart([b"input", msgpack.packb({"k": 0, "u": "junk"})])
    controller.send_multipart([b"input", msgpack.packb({"k": 0, "u": [0.25]})])
    applied = (receive(reader, "meas").get("u_prev") for _ in range(500))
    assert [0.25] in applied
    assert next(applied) == [0.25]
    sim.terminate()
    assert sim.wait() == 0


def closed_loop(rig, table_file, steps, input_timeout, *faults):
    plant, inputs = rig.address(), rig.address()
    node = rig.node(table_file("pendulum"), sub=plant)
    rig.start(
        *("sim", EXAMPLES / "pendulum.toml", "--pub", plant, "--sub", inputs, "--lockstep"),
        *("--steps", steps, "--subscribers", 2, "--input-timeout", input_timeout, *faults),
    )
    truth = rig.reader(plant, "meas", "truth")
    rig.start(
        node.address, inputs, command=[sys.executable, "-m", "jumpfilter.examples.controller"]
    )
    return node, (abs(receive(truth, "truth")["x"][0]) for _ in range(steps))


@pytest.mark.long
@pytest.mark.once
def test_the_closed_loop_stays_up_with_the_node(rig, table_file):
    _, angles = closed_loop(rig, table_file, 2000, input_timeout=30)
    assert max(angles) < 0.2


@pytest.mark.long
@pytest.mark.once
def test_the_closed_loop_stays_up_although_messages_are_lost(rig, table_file):
    """No estimate comes for a lost message, so the plant then waits out its timeout."""
    _, angles = closed_loop(rig, table_file, 10_000, 0.05, "--loss", 0.05)
    assert max(angles) < 0.3


@pytest.mark.once
@pytest.mark.long
def test_the_closed_loop_falls_over_without_the_node(rig, table_file):
    node, angles = closed_loop(rig, table_file, 2000, input_timeout=0.02)
    assert next(angles) < 0.2
    node.process.kill()
    assert any(angle > np.pi / 2 for angle in angles)


@pytest.mark.once
def test_simulate_gives_the_commands_log_in_memory(cli):
    pandas = pytest.importorskip("pandas")
    cli("sim", EXAMPLES / "pendulum.toml", "-o", "log.csv", "--steps", 50, "--seed", 3)
    log = simulate(example("pendulum"), steps=50, seed=3)
    written = pandas.read_csv("log.csv", float_precision="round_trip")
    pandas.testing.assert_frame_equal(log.to_frame(), written)


@pytest.mark.once
def test_a_simulated_log_takes_inputs_and_fits_its_own_filter():
    model = random_model(0, q=1, partial=True, shifts=True)
    log = simulate(model, 4000, u=np.full((4000, 1), 7.0))
    estimates = Estimator(model).run(log.modes, log.y, log.u)
    assert (log.u == 7).all()
    assert np.mean(((estimates.x - log.truth) / estimates.sd) ** 2) == pytest.approx(1, abs=0.06)
    for keys in ({"steps": 10**12}, {"seed": -1}, {"u": np.zeros((3, 1))}):
        with pytest.raises(InputError):
            simulate(model, **keys)
