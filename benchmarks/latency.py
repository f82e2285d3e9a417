"""The node's round trip and start-up, against bare pyzmq."""

import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from itertools import count

import msgpack
import numpy as np
import zmq
from jumpfilter.gains_store import compile_table, save_table
from measure import COMMAND, against, example, interleaved, resident_mib, running, table

ROUNDS, TRIPS = 40, 500
ECHO = """import sys, zmq
context = zmq.Context()
source, sink = context.socket(zmq.SUB), context.socket(zmq.XPUB)
sink.bind(sys.argv[2])
sink.recv()
source.subscribe(b"meas")
source.connect(sys.argv[1])
while True:
    sink.send_multipart([b"est", source.recv_multipart()[1]])"""


class Caller:
    """One end of a round trip, the same for the node and for the echo."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], stem: str) -> None:
        self.addresses = (f"ipc://{stem}-in", f"ipc://{stem}-out")
        self._out, self._in = context.socket(zmq.XPUB), context.socket(zmq.SUB)
        self._out.bind(self.addresses[0])
        self._in.subscribe(b"est")
        self._in.connect(self.addresses[1])
        self._steps = count()
        self.microseconds: list[float] = []

    def connect(self) -> None:
        self._out.recv()
        while not self._in.poll(200):  # until the answer's path is open too
            self._out.send_multipart(self._message())
        self._in.recv_multipart()

    def _message(self) -> list[bytes]:
        return [b"meas", msgpack.packb({"k": next(self._steps), "mode": "received", "y": [0.5]})]

    def trips(self) -> None:
        for _ in range(TRIPS):
            message, start = self._message(), time.perf_counter()
            self._out.send_multipart(message)
            self._in.recv_multipart()
            self.microseconds.append(1e6 * (time.perf_counter() - start))


def round_trips(folder: str) -> None:
    with ExitStack() as closing:
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        closing.callback(context.destroy, 0)
        context.setsockopt(zmq.RCVTIMEO, 10_000)
        node, echo = Caller(context, f"{folder}/node"), Caller(context, f"{folder}/echo")
        endpoints = ("--sub", node.addresses[0], "--pub", node.addresses[1])
        process = closing.enter_context(running(*COMMAND, "node", f"{folder}/table", *endpoints))
        closing.enter_context(running(sys.executable, "-c", ECHO, *echo.addresses))
        node.connect()
        echo.connect()
        interleaved({"node": node.trips, "echo": echo.trips}, ROUNDS)
        memory = resident_mib(process)
    ours, bare = (np.percentile(c.microseconds[TRIPS:], [50, 99, 99.9]) for c in (node, echo))
    rows = [
        ["node, us", *(f"{value:.0f}" for value in ours)],
        ["bare echo, us", *(f"{value:.0f}" for value in bare)],
        [
            "ratio",
            against(ours[0] / bare[0], 1.3, at_most=True),
            *(f"{r:.3g}x" for r in (ours / bare)[1:]),
        ],
    ]
    table(f"Round trip (the node holds {memory:.0f} MiB)", ["", "median", "p99", "p99.9"], rows)


def start_up(folder: str) -> None:
    def node() -> None:
        endpoints = ["--sub", f"ipc://{folder}/a", "--pub", f"ipc://{folder}/b"]
        with running(*COMMAND, "node", f"{folder}/table", *endpoints) as process:
            if process.stderr is None or "ready" not in process.stderr.readline():
                raise SystemExit("the node did not start")
            process.kill()

    def imports() -> None:
        subprocess.run([sys.executable, "-c", "import numpy, zmq, msgpack"], check=True)

    times = interleaved({"node": node, "imports": imports}, 21)
    ratio = against(times["node"] / times["imports"], 1.5, at_most=True)
    row = [f"{times['node'] * 1e3:.0f}", f"{times['imports'] * 1e3:.0f}", ratio]
    table("Start-up", ["until ready, ms", "`import numpy, zmq, msgpack`, ms", "ratio"], [row])


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        save_table(compile_table(example("burst"), max_gains=256), f"{folder}/table")
        round_trips(folder)
        start_up(folder)


if __name__ == "__main__":
    main()
