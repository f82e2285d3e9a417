"""`node --state` and SIGHUP, on real processes."""

import os
import signal
import sys
from math import inf

import msgpack
import numpy as np
import pytest
import reference
from jumpfilter.gains_store import InputError, compile_table, make_model, save_model, save_table
from jumpfilter.logs import replay
from jumpfilter.node.server.state_file import Moment, decode, encode, pause_between
from jumpfilter.node.stream.snapshot import Pause
from support import CONSTANT_VELOCITY, FIXTURES

pytestmark = pytest.mark.once

MODEL = make_model(**CONSTANT_VELOCITY, R=1, dt=0.1, states=["p", "v"])
TUNED = make_model(**CONSTANT_VELOCITY, R=4, dt=0.1, states=["p", "v"])
OTHER = make_model(A=1, B=1, C=[[1], [1]], Q=1, R=np.eye(2), initial_covariance=1, states=["level"])
YS = 0.1 * np.arange(60)[:, None] + np.random.default_rng(0).normal(size=(60, 1))
STATE_V1 = (FIXTURES / "state-v1.state").read_bytes()


@pytest.fixture
def start(rig):
    save_model(MODEL, rig.folder / "model.toml")
    return lambda *options: rig.node("model.toml", *options)


def served(node, ks):
    for k in ks:
        node.send(k=k, y=YS[k].tolist(), run="a")
    return [node.receive() for _ in ks]


def kalman(ks):
    ys = np.full(YS.shape, np.nan)
    ys[ks] = YS[ks]
    return reference.kalman(MODEL, MODEL.modes * len(ys), ys)[0]


def until_saved(node, path, k):
    """Each status comes on the node's own beat, as its saves do."""
    for _ in range(30):
        if path.exists() and decode(path.read_bytes()).snapshot.k == k:
            return
        node.receive("status")
    raise AssertionError(f"step {k} was never saved")


def logged(node, words):
    return next(line for line in node.process.stderr if words in line)


def assert_replayed(replayed, live):
    assert replayed.x.tolist() == [est["x"] for est in live]
    assert replayed.sd.tolist() == [est["sd"] for est in live]
    assert list(map(list, replayed.flags)) == [est["flags"] for est in live]


@pytest.mark.parametrize("end", ["stop", pytest.param("kill", marks=pytest.mark.long)])
def test_a_node_goes_on_from_its_state_and_its_recording_replays(rig, start, end):
    node = start("--state", "s")
    served(node, range(20))
    if end == "kill":
        until_saved(node, rig.folder / "s", 19)
        node.process.kill()
        node.process.wait()
        (rig.folder / "s.part").write_bytes(b"half of a sa")
    else:
        node.stop()

    node = start("--state", "s", "--record", "r.mcap")
    live = served(node, range(30, 40))
    assert node.status()["state"] == "on"
    logged(node, "going on from s")
    node.stop()
    expected = kalman([*range(20), *range(30, 40)])[30:40]
    np.testing.assert_allclose([est["x"] for est in live], expected, atol=1e-10)
    assert live[0]["flags"] == ["resumed", "gap"]
    assert_replayed(replay(MODEL, rig.folder / "r.mcap", smooth=True), live)
    assert decode((rig.folder / "s").read_bytes()).snapshot.x == live[-1]["x"]
    assert not (rig.folder / "s.part").exists()


@pytest.mark.long
@pytest.mark.parametrize(
    ("data", "reason"), [(STATE_V1, "other states"), (STATE_V1[:-9], "damaged"), (b"", "damaged")]
)
def test_a_file_that_is_of_no_use_is_set_aside(rig, start, data, reason):
    (rig.folder / "s").write_bytes(data)
    (rig.folder / "s.unused-1").write_bytes(b"an earlier one")
    node = start("--state", "s")
    assert served(node, [0])[0]["x"] == pytest.approx(kalman([0])[0])
    log = logged(node, "cannot go on from s")
    node.stop()
    assert reason in log
    assert "s.unused-2" in log
    assert (rig.folder / "s.unused-1").read_bytes() == b"an earlier one"
    assert (rig.folder / "s.unused-2").read_bytes() == data
    assert decode((rig.folder / "s").read_bytes()).snapshot.k == 0


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_full_disk_loses_only_the_saves_and_a_second_node_is_refused(rig, start):
    node = start("--state", "s")
    served(node, range(5))
    until_saved(node, rig.folder / "s", 4)
    (rig.folder / "s.part").symlink_to("/dev/full")
    served(node, range(5, 10))
    assert "No space left" in logged(node, "cannot save")
    assert node.status()["state"] == "failed"
    assert decode((rig.folder / "s").read_bytes()).snapshot.k == 4

    second = rig.start(
        "node", "model.toml", "--state", "s", "--sub", rig.address(), "--pub", rig.address()
    )
    assert "another node is saving to s" in second.communicate()[1]

    (rig.folder / "s.part").unlink()
    logged(node, "saved again")
    assert decode((rig.folder / "s").read_bytes()).snapshot.k == 9


@pytest.mark.long
def test_a_save_that_hangs_holds_up_no_estimate_and_a_kill_in_it_loses_only_that_save(rig, start):
    node = start("--state", "s")
    served(node, range(5))
    until_saved(node, rig.folder / "s", 4)
    os.mkfifo(rig.folder / "s.part")  # which the next save waits for ever to open
    for k in range(5, 8):
        served(node, [k])
        node.receive("status")
    node.process.kill()
    node.process.wait()
    (rig.folder / "s.part").unlink()

    (est,) = served(start("--state", "s"), [10])
    np.testing.assert_allclose(est["x"], kalman([*range(5), 10])[10], atol=1e-10)


@pytest.mark.parametrize(
    ("name", "words"), [(".", "name of a file"), ("no/s", "No such"), ("m.toml", "of its own")]
)
def test_a_place_that_cannot_hold_a_state_is_refused(rig, cli, name, words):
    save_model(MODEL, "m.toml")
    endpoints = ("--sub", rig.address(), "--pub", rig.address())
    cli("node", "m.toml", "--state", name, *endpoints).refused(words)


def test_the_fixture_reads_whole_and_any_damage_to_it_shows():
    saved = decode(STATE_V1)
    assert saved.snapshot.states == ["p", "v", "h"]
    assert saved.snapshot.x == pytest.approx([60.9, 11.5, 3], abs=0.1)
    assert saved.snapshot.inputs["push"].samples == 300
    assert decode(encode(saved)) == saved
    for place in range(len(STATE_V1)):
        damaged = bytearray(STATE_V1)
        damaged[place] ^= 0x10
        for data in (bytes(damaged), STATE_V1[:place]):
            with pytest.raises(InputError):
                decode(data)
    with pytest.raises(InputError, match="version 2, newer"):
        decode(msgpack.packb(msgpack.unpackb(STATE_V1) | {"version": 2}))


@pytest.mark.parametrize(
    "change", [{"x": [1.0]}, {"cov": (-np.eye(3)).tolist()}, {"k": -1}, {"age": inf}, {"mode": 1}]
)
def test_a_whole_file_with_a_senseless_field_is_refused(change):
    saved = decode(STATE_V1)
    with pytest.raises(InputError, match=f"damaged: {next(iter(change))}"):
        decode(encode(saved._replace(snapshot=saved.snapshot._replace(**change))))


@pytest.mark.parametrize(
    ("now", "pause"),
    [
        (Moment("a", 503.0, 0.0), Pause(3.0)),
        (Moment("b", 20.0, 1060.0), Pause(60.0, error=2.0)),
        (Moment("b", 20.0, 1005.0), Pause(20.0, error=inf)),
        (Moment("b", 600.0, 3.0), Pause(600.0, error=inf)),
        (Moment(None, 600.0, 1005.0), Pause(5.0, error=2.0)),
    ],
)
def test_the_pause_by_the_machines_own_clocks(now, pause):
    assert pause_between(Moment("a", 500.0, 1000.0), now) == pause


def reload(node, words):
    node.process.send_signal(signal.SIGHUP)
    return logged(node, words)


def test_sighup_takes_up_a_new_model_and_the_recording_follows(rig, start):
    node = start("--record", "r.mcap", "--cov")
    live = served(node, range(20))
    checksum = node.status()["checksum"]
    (rig.folder / "model.toml").write_text("A = [")
    assert "nothing has changed" in reload(node, "could not reload")
    live += served(node, range(20, 30))
    np.testing.assert_allclose(live[-1]["x"], kalman(range(30))[29], atol=1e-10)

    save_model(TUNED, rig.folder / "model.toml")
    reload(node, "the estimate carries over")
    live += served(node, range(30, 40))
    status = node.status(lambda status: status["published"] == 40)
    assert (status["checksum"] != checksum, status["received"]) == (True, 40)
    node.stop()

    A, Q = MODEL.A[0], MODEL.Q[0]
    prior = {
        "initial_state": A @ live[29]["x"],
        "initial_covariance": A @ live[29]["cov"] @ A.T + Q,
    }
    tuned = make_model(**CONSTANT_VELOCITY | prior, R=4)
    expected, *_ = reference.kalman(tuned, tuned.modes * 10, YS[30:40])
    np.testing.assert_allclose([est["x"] for est in live[30:]], expected, atol=1e-10)
    assert live[30]["flags"] == ["resumed"]

    assert_replayed(replay(MODEL, rig.folder / "r.mcap", smooth=True), live)
    assert replay(TUNED, rig.folder / "r.mcap").x[30:].tolist() == [est["x"] for est in live[30:]]


@pytest.mark.long
def test_sighup_with_a_table_and_then_with_other_states(rig, start):
    node = start("--record", "r.mcap", "--state", "s")
    live = served(node, range(10))
    reload(node, "is as it was")
    save_table(compile_table(TUNED), rig.folder / "model.toml")
    reload(node, "the estimate carries over")
    live += served(node, range(10, 60))
    assert live[-1]["source"] == "table"

    save_model(OTHER, rig.folder / "model.toml")
    reload(node, "starts afresh")
    assert node.senders[0].recv() == b"\x01input"
    node.send(k=0, y=[3.0, 3.0])
    first = node.receive()
    assert (first["x"], first["flags"]) == (pytest.approx([2]), ["reset"])
    if sys.platform == "linux":
        with open(f"/proc/{node.process.pid}/maps") as maps:
            assert "site-packages/scipy" not in maps.read()
    node.stop()

    for model, estimates in ((MODEL, live), (OTHER, [first])):
        replayed = replay(model, rig.folder / "r.mcap")
        assert replayed.x.tolist() == [est["x"] for est in estimates]
        assert any("is left out" in note for note in replayed.report["notes"])
