"""Real processes on real sockets, spoken to with plain pyzmq and msgpack."""

import signal
import subprocess
import sys
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import msgpack
import zmq

PATIENCE = 30_000  # milliseconds; only a failing test waits this long
COMMAND = [sys.executable, "-m", "jumpfilter.cli"]


class Rig(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self._numbers = folder, count()
        self.context = zmq.Context()
        self.context.setsockopt(zmq.LINGER, 0)
        self.context.setsockopt(zmq.RCVTIMEO, PATIENCE)
        self.callback(self.context.destroy)
        self._sockets = []

    def address(self):
        return f"ipc://{self.folder}/s{next(self._numbers)}"

    def start(self, *words, command=COMMAND, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = subprocess.Popen([*command, *map(str, words)], cwd=self.folder, **pipes | options)
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def socket(self, kind):
        self._sockets.append(self.context.socket(kind))
        return self._sockets[-1]

    def sender(self, address=None):
        """A bound XPUB socket that loses nothing, and its address."""
        socket = self.socket(zmq.XPUB)
        socket.set(zmq.XPUB_NODROP, 1)
        socket.set(zmq.XPUB_VERBOSE, 1)
        socket.set(zmq.SNDTIMEO, PATIENCE)
        socket.bind(address or self.address())
        return socket, socket.last_endpoint.decode()

    def reader(self, address, *topics):
        socket = self.socket(zmq.SUB)
        socket.set(zmq.RCVHWM, 0)
        for topic in topics:
            socket.subscribe(topic)
        socket.connect(address)
        return socket

    def node(self, table, *options, senders=1, tcp=False, sub=None, **popen):
        return Node(self, table, options, senders, tcp, sub, popen)


class Node:
    """A running node whose subscriptions are all in place."""

    def __init__(self, rig, table, options, senders, tcp, sub, popen):
        def address():
            return "tcp://127.0.0.1:*" if tcp else rig.address()

        self.rig = rig
        bound = [] if sub else [rig.sender(address()) for _ in range(senders)]
        self.senders, self.sources = [socket for socket, _ in bound], [a for _, a in bound]
        subs = [word for source in self.sources or [sub] for word in ("--sub", source)]
        self.process = rig.start("node", table, *subs, "--pub", address(), *options, **popen)
        ready = self.process.stderr.readline()
        assert "ready" in ready
        self.address = ready.split()[-1]
        self.reader = rig.reader(self.address, "est", "status")
        self.receive("status")
        for sender in self.senders:
            await_subscriptions(sender)

    def send(self, topic="meas", via=0, **fields):
        self.senders[via].send_multipart([topic.encode(), msgpack.packb(fields)])

    def receive(self, topic="est"):
        return receive(self.reader, topic)

    def status(self, until=lambda status: True):
        """The first status that satisfies `until`. A new subscription brings one at once."""
        for _ in range(500):
            with self.rig.reader(self.address, "status") as reader:
                if until(status := receive(reader, "status")):
                    return status
        raise AssertionError(f"the status never came: {status}")

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        _, err = self.process.communicate(timeout=PATIENCE / 1000)
        assert self.process.returncode == 0, err
        assert "Traceback" not in err
        return err


def await_subscriptions(sender):
    wanted = {b"\x01meas", b"\x01mode", b"\x01reset"}
    while wanted:
        wanted.discard(sender.recv())


def receive(reader, topic):
    for _ in range(PATIENCE // 1000):  # a status comes each second, and would hide a silence
        name, payload = reader.recv_multipart()
        while topic == "status" and name != b"status":
            name, payload = reader.recv_multipart()
        if name.decode() == topic:
            return msgpack.unpackb(payload)
    raise AssertionError(f"no {topic} came")


def resident_mib(process):
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmRSS")) / 1024
