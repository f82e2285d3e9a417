"""The node as a real process on real sockets, and each of ZeroMQ's traps."""

import os
import signal
import socket
import sys
from pathlib import Path

import msgpack
import numpy as np
import pytest
import reference
import zmq
from jumpfilter.gains_store import load_table
from jumpfilter.node import Client, Estimator
from jumpfilter.node.transport.sockets import MAX_FRAME_BYTES
from rig import await_subscriptions, receive, resident_mib
from support import EXAMPLES, columns, public_data, read_csv

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def served(node, k, y=1.0, **fields):
    node.send(k=k, mode="received", y=[y], **fields)
    est = node.receive()
    assert est["k"] == k
    return est


@pytest.mark.parametrize(("tcp", "number"), [(False, signal.SIGINT), (True, signal.SIGTERM)])
def test_it_serves_what_the_estimator_computes_and_exits_cleanly(rig, table_file, tcp, number):
    node = rig.node(table_file("burst"), "--cov", tcp=tcp)
    estimator = Estimator(load_table(table_file("burst")))
    for k in range(40):
        est, expected = served(node, k, np.sin(k), t=k / 4), estimator.step("received", [np.sin(k)])
        assert est == {
            **{"k": k, "t": k / 4, "mode": "received", "flags": []},
            **{name: getattr(expected, name).tolist() for name in ("x", "x_next", "sd", "cov")},
            **{"nis": expected.nis, "source": expected.source},
        }
    status = node.status(lambda status: status["published"] == 40)
    assert status["checksum"] == msgpack.unpackb(table_file("burst").read_bytes())["checksum"]
    assert 0 < status["latency_us"]["p50"] <= status["latency_us"]["p99"]
    assert 0 < status["table_share"] < 1
    assert status["off_table"] == {"start_up": round(40 * (1 - status["table_share"]))}
    node.stop(number)


@pytest.mark.long_in_numpy
def test_the_mode_may_come_from_another_publisher_in_either_order(rig, table_file):
    node = rig.node(table_file("gnss"), "--mode-timeout", 30, senders=2)
    table = load_table(table_file("gnss"))
    modes, _, ys, _ = reference.simulate(table.model, 20, 0, ["fix", "single", "float", "none"] * 5)
    expected = Estimator(table).run(modes, ys)
    for k, (mode, y) in enumerate(zip(modes, ys, strict=True)):
        pair = [{"topic": "mode", "via": 1, "mode": mode}, {"y": list(y)}]
        first, second = pair[:: 1 if k % 3 else -1]
        node.send(k=k, **first)
        node.status(lambda status, k=k: status["received"] == 2 * k + 1)
        node.send(k=k, **second)
        est = node.receive()
        assert (est["mode"], est["x"], est["flags"]) == (mode, expected.x[k].tolist(), [])


@pytest.mark.long_in_numpy
def test_a_mode_that_never_comes_is_held_after_the_timeout(rig, table_file):
    node = rig.node(table_file("gnss"), "--mode-timeout", 0.02)
    node.send(k=0, mode="float", y=[1.0])
    node.send(k=1, y=[1.0])
    _, held = node.receive(), node.receive()
    assert (held["mode"], held["flags"]) == ("float", ["mode_held"])


@pytest.mark.long_in_numpy
def test_bad_messages_are_counted_logged_sparingly_and_skipped(rig, table_file):
    node = rig.node(table_file("burst"))
    good = {"k": 0, "mode": "received", "y": [1.0]}
    wrong = [{"y": [1, 2]}, {"y": "1"}, {"y": [True]}, {"mode": "nope"}, {"k": -1}, {"k": "0"}]
    bad = [[b"meas", msgpack.packb(good | change)] for change in wrong]
    bad += [[b"meas", b"\xc1junk"], [b"meas"], [b"meas", b"", b""], [b"mode", msgpack.packb([1])]]
    bad += [[b"measured", msgpack.packb(good)], [b"meas", bytes(2**21)]]
    for frames in bad * 10:
        node.senders[0].send_multipart(frames)
    assert served(node, 0)["flags"] == ["bad"]
    assert node.status()["counters"]["bad"] == 120
    log = node.stop()
    assert "y must be a list of length 1" in log
    assert log.count("\n") < 20


@pytest.mark.long_in_numpy
def test_it_reconnects_after_a_frame_that_makes_libzmq_give_up(rig, table_file):
    node = rig.node(table_file("burst"))
    node.senders[0].send_multipart([b"meas", bytes(MAX_FRAME_BYTES + 1)])
    await_subscriptions(node.senders[0])
    served(node, 0)
    assert node.status()["counters"]["bad"] == 1


@pytest.mark.long
@pytest.mark.once
def test_it_follows_a_sender_that_goes_and_comes_back(rig, table_file):
    node = rig.node(table_file("burst"), tcp=True)
    first = served(node, 0, run=1)
    with zmq.Context() as context, context.socket(zmq.XPUB) as other:
        node.senders[0].close()
        node.status(lambda status: status["stale"])
        other.set(zmq.RCVTIMEO, 30_000)
        other.bind(node.sources[0])
        await_subscriptions(other)
        node.senders = [other]
        again = served(node, 0, run=2)
    assert (again["x"], again["flags"]) == (first["x"], ["reset"])
    assert node.status()["counters"]["bad"] == 0


@pytest.mark.long
def test_a_killed_node_is_restarted_on_its_own_ipc_path(rig, table_file):
    node = rig.node(table_file("burst"))
    served(node, 0)
    node.process.kill()
    node.process.wait()
    again = rig.start("node", table_file("burst"), "--sub", node.sources[0], "--pub", node.address)
    assert "ready" in again.stderr.readline()
    node.status()
    await_subscriptions(node.senders[0])
    node.reader = rig.reader(node.address, "est", "status")
    node.receive("status")
    est = served(node, 700, y=5000.0)
    assert (est["x"][0], est["sd"][0]) == (pytest.approx(5000), pytest.approx(0.5))
    assert est["sd"][1] > 100


@pytest.mark.once
def test_in_silence_predictions_go_out_and_the_input_shows_as_stale(rig, table_file):
    node = rig.node(table_file("burst"), "--free-run")
    last = served(node, 0)
    for k in range(1, 8):
        est = node.receive()
        assert (est["k"], est["x"]) == (k, last["x_next"])
        assert "free_run" in est["flags"]
        last = est
    assert node.status()["stale"]


@pytest.mark.long_in_numpy
def test_a_path_in_use_or_a_regular_file_is_never_taken(rig, table_file, cli):
    node = rig.node(table_file("burst"))
    start = ("node", table_file("burst"), "--sub", rig.address(), "--pub")
    cli(*start, node.address).refused("in use")
    node.status()
    (rig.folder / "notes").write_text("mine")
    cli(*start, f"ipc://{rig.folder}/notes").refused("no socket")
    assert (rig.folder / "notes").read_text() == "mine"
    cli(*start, f"ipc://{rig.folder}/{'x' * 108}").refused("107 bytes")
    cli(*start, rig.sender("tcp://127.0.0.1:*")[1]).refused("in use")
    cli(*start, "udp://x").refused("not an endpoint")


@pytest.mark.long_in_numpy
def test_signs_swap_bind_and_connect(rig, table_file):
    source, sink = rig.address(), rig.socket(zmq.SUB)
    sink.subscribe("")
    sink.bind(rig.address())
    rig.start(
        "node",
        table_file("burst"),
        "--sub",
        f"@{source}",
        "--pub",
        f">{sink.last_endpoint.decode()}",
    )
    sender = rig.socket(zmq.XPUB)
    sender.connect(source)
    receive(sink, "status")
    await_subscriptions(sender)
    sender.send_multipart([b"meas", msgpack.packb({"k": 0, "mode": "lost", "y": [None]})])
    assert receive(sink, "est")["k"] == 0


@pytest.mark.long
@linux
@pytest.mark.once
def test_100000_steps_with_none_lost_in_flat_memory_beside_a_stalled_subscriber(rig, table_file):
    plant = rig.address()
    node = rig.node(table_file("burst"), sub=plant)
    stalled = rig.socket(zmq.SUB)
    stalled.set(zmq.RCVHWM, 10)
    stalled.subscribe("")
    stalled.connect(node.address)
    receive(stalled, "status")
    sim = rig.start("sim", EXAMPLES / "burst.toml", "--pub", plant, "--steps", 100_000)
    memory = {}
    for k in range(100_000):
        assert node.receive()["k"] == k
        if k in (40_000, 99_999):
            memory[k] = resident_mib(node.process)
    assert sim.wait() == 0
    assert memory[99_999] < min(45, memory[40_000] + 2)
    mapped = Path(f"/proc/{node.process.pid}/maps").read_text()
    assert "/scipy/" not in mapped
    node.stop()


@pytest.mark.long
def test_a_node_runs_a_continuous_model_without_a_table_or_scipy(rig):
    keys = "continuous = true\ndt = 0.1\nA = 0\nC = 1\nD = 2\nQ = 0.01\nR = 0.01\n"
    (rig.folder / "m.toml").write_text(f"{keys}initial_covariance = 1\n")
    node = rig.node("m.toml", "--gate", "99.9%", "--patience", 2)
    for k, y in enumerate([2, 2, 9, 9, 9]):
        node.send(k=k, y=[y], u=[1])
    estimates = [node.receive() for _ in range(5)]
    assert [est["x"][0] for est in estimates] == pytest.approx([0, 0, 0, 0, 7], abs=0.01)
    assert estimates[-1]["source"] == "online"
    assert estimates[-1]["flags"] == ["reacquired", "doubtful"]
    assert node.status()["counters"]["reacquired"] == 1
    assert "/scipy/" not in Path(f"/proc/{node.process.pid}/maps").read_text()
    (rig.folder / "m.toml").write_text(keys)
    refused = rig.start("node", "m.toml", "--sub", rig.address(), "--pub", rig.address())
    assert "initial_covariance is missing" in refused.communicate()[1]
    assert refused.returncode == 2


def test_a_running_node_imports_nothing_heavy(rig, table_file):
    process = rig.start(
        *("node", table_file("burst"), "--sub", rig.address(), "--pub", rig.address()),
        env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"},
    )
    imported = set()
    while "ready:" not in (line := process.stderr.readline()):
        assert line
        imported.update(line.split("|")[-1].strip().split("."))
    assert "zmq" in imported
    assert not imported & {"scipy", "rich", "matplotlib", "mcap", "compiler", "recursion", "sim"}


@pytest.mark.long_in_numpy
def test_systemd_hears_of_readiness_the_watchdog_and_the_end(rig, table_file):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(rig.folder / "notify"))
        manager.settimeout(30)
        environment = {"NOTIFY_SOCKET": str(rig.folder / "notify"), "WATCHDOG_USEC": "600000"}
        node = rig.node(table_file("burst"), env=os.environ | environment)
        assert [manager.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        node.stop()
        while (notice := manager.recv(99)) == b"WATCHDOG=1":
            pass
        assert notice == b"STOPPING=1"


@pytest.mark.long_in_numpy
def test_monitor_shows_the_health(rig, table_file, cli):
    node = rig.node(table_file("burst"))
    for k in range(300):
        served(node, k, y=(-1) ** k * 3.0)
    shown = cli("monitor", node.address, "--count", 1)
    assert shown.status == 1
    assert "ALARM: the innovations" in shown.out
    assert "300 published" in shown.out
    assert "off the table   start_up" in shown.out
    assert "no node is heard" in cli("monitor", rig.address(), "--count", 1, "--timeout", 0.1).out


@pytest.mark.once
def test_the_client_sends_waits_resets_and_skips_a_backlog(rig, table_file):
    source = rig.address()
    node = rig.node(table_file("burst"), sub=source)
    with Client(node.address, source) as client:
        assert client.latest() is None
        client.send(0, "received", np.array([1.25]))
        assert client.wait(0, 30)["x"] == pytest.approx([1, 0])
        with pytest.raises(TimeoutError):
            client.wait(1, timeout=0.01)
        for k in range(1, 3000):
            client.send(k, "received", [0.0])
        client.wait(2999, 30)
        assert client.latest()["k"] == 2999
        client.reset([5, 1], np.diag([0.25, 1]))
        client.send(2999, "received", [7])
        assert client.wait(2999, 30)["x"] == pytest.approx([6, 1])
    with pytest.raises(TimeoutError, match="no node answered"):
        Client(rig.address(), timeout=0.05)


@pytest.mark.long
@pytest.mark.once
def test_the_uwb_log_by_replay_and_through_a_live_node(rig, table_file, cli):
    log = public_data("uwb/range_10hz.csv")
    cli("compile", EXAMPLES / "uwb.toml", "-o", "uwb.gains")
    assert (
        cli("replay", "uwb.gains", log, "--gate", 5, "-o", "out.csv", "--json").json["rms"]["range"]
        <= 0.21
    )
    replayed = columns(
        read_csv("out.csv"), "range", "rate", "next_range", "next_rate", "sd_range", "sd_rate"
    )
    rows, node = read_csv(log), rig.node(Path("uwb.gains").resolve(), "--gate", 5)
    for k, row in enumerate(rows):
        node.send(k=k, mode=row["mode"], y=[float(row["range"]) if row["range"] else None])
    live = np.array(
        [est["x"] + est["x_next"] + est["sd"] for est in (node.receive() for _ in rows)]
    )
    np.testing.assert_array_equal(live, replayed)
    assert np.sqrt(np.mean((live[:, :1] - columns(rows, "true_range")) ** 2)) <= 0.21
