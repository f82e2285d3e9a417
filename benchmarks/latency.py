"""The node's round trip and start-up, against bare pyzmq."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import islice

import msgpack
import numpy as np
import zmq
from jumpfilter.gains_store import compile_table, save_table
from measure import COMMAND, against, example, interleaved, is_flat, resident_mib, running, table

ROUNDS, TRIPS = 40, 500
ECHO = """import sys, zmq
context = zmq.Context()
source, sink = context.socket(zmq.SUB), context.socket(zmq.XPUB)
sink.bind(sys.argv[2])
sink.recv()
source.subscribe(b"meas")
source.connect(sys.argv[1])
reply = bytes(int(sys.argv[3]))
while True:
    source.recv_multipart()
    sink.send_multipart([b"est", reply])"""

Steps = Iterator[list[dict[str, object]]]  # the messages of each; the first releases its estimate


def simulated(name: str) -> Iterator[list[float]]:
    """Each step's outputs, all present. Made-up values would look like a sensor that has failed."""
    model = example(name)
    random = np.random.default_rng(0)
    A, C, Q, R = model.A[0], model.C[0], model.Q[0], model.R[0]
    x = model.initial_state
    while True:
        ws = random.multivariate_normal(np.zeros(len(Q)), Q, TRIPS)
        vs = random.multivariate_normal(np.zeros(len(R)), R, TRIPS)
        for w, v in zip(ws, vs, strict=True):
            yield (C @ x + v).tolist()
            x = A @ x + w


def numbered() -> Steps:
    return ([{"k": k, "mode": "received", "y": y}] for k, y in enumerate(simulated("burst")))


def stamped() -> Steps:
    """The drone's sensors. The slow ones follow the IMU's report, so their steps are rewound."""
    for k, y in enumerate(simulated("drone")):
        due = [("imu", y[:3], True), ("gps", y[3:6], k % 20 == 0), ("baro", y[6:], k % 4 == 1)]
        yield [
            {"sensor": name, "t": k / 100, "y": values} for name, values, is_due in due if is_due
        ]


class Caller:
    """One end of a round trip, the same for the node and for the echo."""

    def __init__(
        self, context: zmq.Context[zmq.Socket[bytes]], stem: str, steps: Steps, rest: float
    ) -> None:
        self.addresses = (f"ipc://{stem}-in", f"ipc://{stem}-out")
        self._out, self._in = context.socket(zmq.XPUB), context.socket(zmq.SUB)
        self._out.bind(self.addresses[0])
        self._in.subscribe(b"est")
        self._in.connect(self.addresses[1])
        self._steps = ([[b"meas", msgpack.packb(fields)] for fields in step] for step in steps)
        self._rest = rest  # seconds after each step, in which the others can be worked in
        self.microseconds: list[float] = []

    def connect(self) -> None:
        self._out.recv()
        while not self._in.poll(200):  # until the answer's path is open too
            self._out.send_multipart(next(self._steps)[0])
        self._in.recv_multipart()

    def trips(self) -> None:
        for first, *others in list(islice(self._steps, TRIPS)):
            start = time.perf_counter()
            self._out.send_multipart(first)
            self.reply = self._in.recv_multipart()[1]
            self.microseconds.append(1e6 * (time.perf_counter() - start))
            for message in others:
                self._out.send_multipart(message)
            if self._rest:
                time.sleep(self._rest)


def round_trip(folder: str, name: str, steps: Callable[[], Steps]) -> list[str]:
    with ExitStack() as closing:
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        closing.callback(context.destroy, 0)
        context.setsockopt(zmq.RCVTIMEO, 10_000)
        rest = 0 if steps is numbered else 0.0005
        node = Caller(context, f"{folder}/node", steps(), rest)
        echo = Caller(context, f"{folder}/echo", (step[:1] for step in steps()), rest)
        endpoints = ("--sub", node.addresses[0], "--pub", node.addresses[1])
        command = (*COMMAND, "node", f"{folder}/{name}", "--state", f"{folder}/{name}.state")
        process = closing.enter_context(running(*command, *endpoints))
        node.connect()
        node.trips()
        size = len(node.reply)
        closing.enter_context(running(sys.executable, "-c", ECHO, *echo.addresses, size))
        echo.connect()
        turns = {"node": node.trips, "echo": echo.trips}
        interleaved(turns, ROUNDS // 4)
        early_mib = resident_mib(process)
        interleaved(turns, ROUNDS - ROUNDS // 4)
        last_mib = resident_mib(process)
    ours, bare = (np.percentile(c.microseconds[2 * TRIPS :], [50, 99]) for c in (node, echo))
    median = against(ours[0] / bare[0], 1.25, at_most=True)
    times = [f"{us:.0f}" for us in (ours[0], bare[0])]
    size_text = f"{early_mib:.1f}; {last_mib:.1f}"
    if not is_flat(early_mib, last_mib):
        size_text += " (misses: too large, or it grows)"
    return [name, str(size), *times, median, f"{ours[1] / bare[1]:.3g}x", size_text]


def start_up(folder: str) -> None:
    def node() -> None:
        endpoints = ["--sub", f"ipc://{folder}/a", "--pub", f"ipc://{folder}/b"]
        with running(*COMMAND, "node", f"{folder}/burst", *endpoints) as process:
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
        save_table(compile_table(example("burst"), max_gains=256), f"{folder}/burst")
        save_table(compile_table(example("drone")), f"{folder}/drone")
        rows = [round_trip(folder, "burst", numbered), round_trip(folder, "drone", stamped)]
        header = ["model", "reply, bytes", "node, us", "echo, us", "ratio", "at p99"]
        header += ["node's MiB after 5,500 steps; after 20,500"]
        table("Round trip", header, rows)
        start_up(folder)


if __name__ == "__main__":
    main()
