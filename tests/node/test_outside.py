"""The node beside other people's software: senders in other languages, resolvers and systemd."""

import enum
import re
import shlex
import shutil
import socket
import subprocess
import time
from pathlib import Path

import msgpack
import numpy as np
import pandas as pd
import pytest
import reference
import zmq
from jumpfilter.gains_store import InputError, save_model
from jumpfilter.node import Client, Estimator, Security
from jumpfilter.node.stream import wire
from jumpfilter.node.transport.endpoints import needs_ipv6, parse_endpoint
from jumpfilter.node.transport.sockets import MAX_FRAME_BYTES, Publisher, Subscriber
from rig import await_subscriptions
from support import EXAMPLES, example, random_model, rover

pytestmark = pytest.mark.once

BURST = example("burst")
UNIT = (EXAMPLES / "jumpfilter.service").read_text()


def by_name(address):
    return address.replace("127.0.0.1", "Localhost")  # in lower case it would be replaced


def test_a_backlog_from_a_named_host_outlives_the_sender(rig):
    with (
        Publisher("tcp://127.0.0.1:*", lossless=True) as sender,
        Subscriber([by_name(sender.address)], [b""]) as reader,
    ):
        assert sender.wait_for(b"meas", timeout=30)
        for k in range(900):
            sender.send(b"meas", b"%d" % k)
        sender.finish(patience=30)
        got, severed = [], 0
        while len(got) < 900 and (frames := reader.receive(1000)):
            got.append(int(frames[1]))
            if len(got) % 100 == 1:  # a slow reader, which is what this is about
                time.sleep(0.03)
                severed += reader.mend()
    assert (got, severed) == (list(range(900)), 0)


def test_a_named_host_is_mended_after_it_has_come_and_gone(rig, table_file):
    with zmq.Context() as context, context.socket(zmq.XPUB) as first:
        first.set(zmq.RCVTIMEO, 30_000)
        first.bind("tcp://127.0.0.1:*")
        address = first.last_endpoint.decode()
        node = rig.node(table_file("burst"), sub=by_name(address))
        await_subscriptions(first)
    second, _ = rig.sender(address)
    await_subscriptions(second)
    assert node.status(lambda status: status["uptime"] > 0.3)["counters"]["bad"] == 0
    second.send_multipart([b"meas", bytes(MAX_FRAME_BYTES + 1)])
    await_subscriptions(second)
    node.senders = [second]
    node.send(k=0, mode="received", y=[1])
    assert node.receive()["flags"] == ["bad"]


@pytest.mark.parametrize(
    ("families", "wanted"),
    [([socket.AF_INET6], True), ([socket.AF_INET6, socket.AF_INET], False), (None, False)],
)
def test_ipv6_is_used_for_a_name_that_has_nothing_else(monkeypatch, families, wanted):
    def resolve(*_, **__):
        if families is None:
            raise socket.gaierror
        return [(family,) for family in families]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    assert needs_ipv6(parse_endpoint("tcp://robot:1", bind=False)) == wanted
    assert needs_ipv6(parse_endpoint("tcp://[::1]:1", bind=True))


def decoded(model, payload):
    return wire.decode(model, [b"meas", payload])


@pytest.mark.parametrize(
    ("sent", "meant"),
    [
        ({"run": 1766259000123.0}, {"run": 1766259000123}),
        ({"run": b"a"}, {"run": "a"}),
        ({"y": 2}, {"y": [2.0]}),
        ({"y": 2.5, "sd": 0.5}, {"y": [2.5], "sd": [0.5]}),
        ({"mode": b"lost"}, {"mode": "lost"}),
        ({"t": msgpack.Timestamp(1766259000, 250_000_000)}, {"t": 1766259000.25}),
        ({"extra": {1: 2, (3, 4): None}, 7: 8}, {}),
        ({"extra": "\udcff\udcfe", "\udcff": 1}, {}),
    ],
)
def test_what_other_libraries_send(sent, meant):
    usual = {"k": 3, "mode": "received", "y": [1.0]}
    got = decoded(BURST, msgpack.packb(usual | sent, unicode_errors="surrogateescape"))
    assert isinstance(got, wire.Measurement)
    assert repr(got) == repr(decoded(BURST, msgpack.packb(usual | meant)))


def test_a_bare_number_is_one_output_and_never_two():
    report = decoded(rover(), msgpack.packb({"sensor": b"gps", "y": 4, "sd": 2, "t": 0}))
    assert (report.message.y, report.message.sd) == ([None, 4], [None, 2])
    assert "length 2" in decoded(random_model(0), msgpack.packb({"k": 0, "y": 4})).reason
    assert "run must" in decoded(BURST, msgpack.packb({"k": 0, "y": 4, "run": 1e30})).reason


def test_the_client_takes_the_modes_and_masks_that_step_takes(rig):
    model, Kind = random_model(0, q=1), enum.Enum("Kind", {"GOOD": 1, "POOR": 3})
    save_model(model, rig.folder / "m.toml")
    steps = [
        (Kind.POOR, np.ma.array([1.0, 99], mask=[0, 1]), None),
        (2.0, [np.ma.masked, 2], {"u1": 3}),
        (np.int8(1), {"y2": 1}, 2),
        (np.nan, pd.Series({"y2": 5, "y1": 1}), None),
        (Kind.GOOD, [pd.NA, None], None),
        ("2", None, None),
    ]
    node, local = rig.node("m.toml", sub=(source := rig.address())), Estimator(model)
    with Client(node.address, source) as client:
        for k, step in enumerate(steps):
            client.send(k, *step)
            np.testing.assert_allclose(client.wait(k, 30)["x"], local.step(*step).x)
        with pytest.raises(InputError, match="unknown name in y"):
            client.send(6, 1, {"y3": 1})


def built(rig, language):
    """The command of an example sender."""
    if language == "C":
        if (
            not shutil.which("cc")
            or subprocess.run(
                ["cc", "-E", "-"], input=b"#include <zmq.h>", capture_output=True
            ).returncode
        ):
            pytest.skip("needs a C compiler and libzmq's header")
        strict = ("-std=c99", "-Wall", "-Wextra", "-Werror")
        program = rig.folder / "sender"
        subprocess.run(["cc", *strict, EXAMPLES / "sender.c", "-o", program, "-lzmq"], check=True)
        return [program]
    probe = ["node", "-e", "require('zeromq'); require('@msgpack/msgpack')"]
    if (
        not shutil.which("node")
        or subprocess.run(probe, cwd=EXAMPLES, capture_output=True).returncode
    ):
        pytest.skip("needs Node.js, with zeromq and @msgpack/msgpack installed or on NODE_PATH")
    return ["node", EXAMPLES / "sender.js"]


@pytest.mark.parametrize("language", ["C", "JavaScript"])
def test_the_example_senders(rig, table_file, language):
    command, source = built(rig, language), rig.address()
    node = rig.node(table_file("burst"), "--online", sub=source)
    assert rig.start(source, command=command).wait(30) == 0
    got = [node.receive() for _ in range(10)]
    x, *_ = reference.kalman(BURST, ["received"] * 10, 0.5 * np.arange(10)[:, None])
    np.testing.assert_allclose([est["x"] for est in got], x, atol=1e-12)
    assert got[0]["run"] > 10**9


@pytest.mark.long
def test_the_units_command_serves_with_keys_and_records_again_after_a_crash(rig, table_file, cli):
    for folder in ("allowed", "state"):
        (rig.folder / folder).mkdir()
    shutil.copy(table_file("burst"), rig.folder / "model.gains")
    cli("keygen", rig.folder / "node")
    cli("keygen", friend := rig.folder / "allowed" / "friend")
    line = re.search(r"ExecStart=\S+(.*)", UNIT.replace("\\\n", ""))[1]
    line = re.sub(r"/etc/jumpfilter|\${CREDENTIALS_DIRECTORY}", ".", line)
    line = re.sub(r"tcp://127.0.0.1:", f"ipc://{rig.folder}/", line)
    keys = Security(f"{friend}.key_secret", server_key=rig.folder / "node.key")
    for _ in range(2):
        process = rig.start(*shlex.split(line.replace("${STATE_DIRECTORY}", "state")))
        assert "ready" in process.stderr.readline()
        with Client(f"ipc://{rig.folder}/5556", f">ipc://{rig.folder}/5555", security=keys) as node:
            node.send(0, "received", 1.25)
            assert node.wait(0, 30)["x"] == pytest.approx([1, 0])
        process.kill()
        process.wait()
    assert sorted(path.name[:6] for path in (rig.folder / "state").glob("*.mcap")) == [
        "000001",
        "000002",
    ]
    assert (rig.folder / "state" / "filter.state.lock").exists()
    assert "RestartPreventExitStatus" not in UNIT


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_systemd_accepts_the_unit(tmp_path):
    unit = Path(tmp_path, "jumpfilter.service")
    unit.write_text(UNIT.replace("/opt/jumpfilter/bin/jumpfilter", shutil.which("true")))
    said = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert "jumpfilter" not in said.stdout + said.stderr
    assert said.returncode == 0
