"""Keys, the allow-list, and the refusal to bind beyond this machine without them."""

import stat
from contextlib import suppress
from pathlib import Path

import msgpack
import pytest
import zmq
import zmq.auth
from jumpfilter.gains_store import InputError
from jumpfilter.node import Client, Security
from jumpfilter.node.transport.endpoints import parse_endpoint
from jumpfilter.node.transport.security import secure
from jumpfilter.node.transport.sockets import Subscriber
from zmq.utils.monitor import recv_monitor_message


@pytest.mark.parametrize(
    "address", ["tcp://*:5556", "tcp://0.0.0.0:5556", "tcp://eth0:1", "tcp://[::]:1"]
)
def test_a_network_address_needs_keys_or_insecure(rig, address):
    """Only the guard is called, so nothing is bound."""
    socket, endpoint = rig.socket(zmq.XPUB), parse_endpoint(address, bind=True)
    with pytest.raises(InputError, match="--insecure"):
        secure(socket, endpoint, Security())
    secure(socket, endpoint, Security(insecure=True))


@pytest.mark.parametrize(
    "address", ["5556", ":5556", "tcp://localhost:1", "tcp://[::1]:1", "ipc://a"]
)
def test_addresses_default_to_this_machine(address):
    assert parse_endpoint(address, bind=True).local


def test_a_keyed_socket_has_a_domain_and_enforces_it(rig, cli):
    cli("keygen", "a")
    socket = rig.socket(zmq.XPUB)
    secure(socket, parse_endpoint("5556", bind=True), Security("a.key_secret", ("a.key",)))
    assert socket.get(zmq.ZAP_DOMAIN)
    with suppress(zmq.ZMQError):  # a draft option, which a libzmq may lack
        assert socket.get(zmq.ZAP_ENFORCE_DOMAIN)


def test_keygen_keeps_the_secret_private_and_overwrites_nothing(cli, table_file):
    assert cli("keygen", "a").status == 0
    public, secret = zmq.auth.load_certificate("a.key_secret")
    assert zmq.auth.load_certificate("a.key") == (zmq.curve_public(secret), None)
    assert stat.S_IMODE(Path("a.key_secret").stat().st_mode) == 0o600
    Path("a.key_secret").unlink()
    cli("keygen", "a").refused("exists")
    assert zmq.auth.load_certificate("a.key")[0] == public
    assert not Path("a.key_secret").exists()
    cli("node", table_file("burst"), "--key", "a.key").refused("--allow")


def test_a_keyed_bind_leaves_a_plain_connection_working(rig, cli):
    cli("keygen", "a")
    sender, address = rig.sender()
    keys = Security("a.key_secret", ("a.key",))
    with Subscriber([f"@{rig.address()}", address], [b"meas"], keys) as reader:
        reader.wait_connected()
        assert sender.recv() == b"\x01meas"


@pytest.mark.long_in_numpy
def test_a_client_with_the_wrong_key_receives_nothing_and_changes_nothing(rig, table_file, cli):
    for name in ("node", "friend", "stranger"):
        cli("keygen", rig.folder / name)
    process = rig.start(
        *("node", table_file("burst"), "--sub", "@tcp://127.0.0.1:*", "--pub", "tcp://127.0.0.1:*"),
        *("--key", "node.key_secret", "--allow", "friend.key"),
    )
    words = process.stderr.readline().split()
    source, sink = words[4].rstrip(","), words[-1]

    turned_away = []
    for kind, address in ((zmq.SUB, sink), (zmq.PUB, source)):
        socket = rig.socket(kind)
        keys = zmq.auth.load_certificate(rig.folder / "stranger.key_secret")
        socket.curve_publickey, socket.curve_secretkey = keys
        socket.curve_serverkey = zmq.auth.load_certificate(rig.folder / "node.key")[0]
        events = socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_SUCCEEDED
        )
        if kind == zmq.SUB:
            socket.subscribe("")
        socket.connect(address)
        assert recv_monitor_message(events)["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH
        socket.disable_monitor()
        events.close()
        turned_away.append(socket)
    keyless = rig.reader(sink, "")
    turned_away[1].send_multipart([b"meas", msgpack.packb({"k": 0, "mode": "received", "y": [99]})])

    friend = Security(rig.folder / "friend.key_secret", server_key=rig.folder / "node.key")
    with Client(sink, f">{source}", security=friend) as client:
        client.send(0, "received", [1.25])
        assert client.wait(0, 30)["x"] == pytest.approx([1, 0])
    status = cli(
        "monitor",
        sink,
        "--count",
        1,
        "--json",
        "--key",
        friend.key,
        "--server-key",
        friend.server_key,
    )
    assert '"received": 1,' in status.out
    assert not turned_away[0].poll(0)
    assert not keyless.poll(0)
    process.terminate()
    assert process.wait() == 0
