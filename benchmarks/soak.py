"""A million steps with every fault on, and a minute at 1 kHz. Exits 1 if anything goes wrong."""

import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import isfinite, sqrt
from typing import Any

import numpy as np
from jumpfilter.gains_store import compile_table, save_model, save_table
from jumpfilter.node.stream import MESSAGE_COUNTERS, wire
from jumpfilter.node.transport.sockets import Subscriber
from measure import COMMAND, example, is_flat, resident_mib, running, table

FAULTS = (
    "--loss",
    0.02,
    "--duplicates",
    0.02,
    "--reorder",
    0.02,
    "--outliers",
    0.01,
    "--delay",
    2,
    "--mode-apart",
)
SENSOR_FAULTS = ("--loss", 0.02, "--duplicates", 0.02, "--reorder", 0.02, "--outliers", 0.01)
SENSOR_FAULTS += ("--delay", 2, "--jitter", 0.002, "--restarts", 0.001)
STEPS = 10**6
LONGEST = 1800  # seconds that either part may take
KEPT_STEPS = 100_000  # of truths and estimates that wait for each other
NOTICE_SECONDS = 0.5  # that the contract allows for a fault to be noticed
# An outlier within the gate, or a mode that was held wrongly, goes unnoticed for longer than that
# if the next reports are coarse or lost. So this share of the estimates may be wrong for longer.
MOST_UNNOTICED = 2e-4
FIGURES = (
    "messages sent",
    "counted by the node",
    "estimates published, heard and finite",
    "rewinds; modes held; estimates with a rejection",
    "estimates held against the truth; doubtful",
    "the others' RMS error, in sd",
    "beyond 6 sd and not doubtful; of those, for over 0.5 s",
    "restarts of a sensor",
    "node's MiB after 100,000 steps; at the end",
    "seconds",
)

Process = subprocess.Popen[str]


class Errors:
    """Holds each estimate against the truth of its time, whichever of the two comes first."""

    def __init__(self, dt: float) -> None:
        self._dt = dt
        self._start: float | None = None
        self._waiting: dict[bytes, dict[int, dict[str, Any]]] = {b"est": {}, b"truth": {}}
        self.held = 0
        self.doubtful = 0
        self.beyond = 0  # the contract's 6 sd, and not doubtful
        self.unnoticed = 0  # those of them that came after the time for noticing
        self._wrong_since: float | None = None
        self._squares = 0.0

    def add(self, topic: bytes, fields: dict[str, Any]) -> None:
        if self._start is None:
            self._start = fields["t"]
        step = round((fields["t"] - self._start) / self._dt)
        if topic == b"est" and step in self._waiting[b"truth"]:
            self._hold(fields, self._waiting[b"truth"].pop(step))
        elif topic == b"truth" and step in self._waiting[b"est"]:
            self._hold(self._waiting[b"est"].pop(step), fields)
        else:
            self._waiting[topic][step] = fields
        self._waiting[topic].pop(step - KEPT_STEPS, None)

    @property
    def rms(self) -> float:
        return sqrt(self._squares / (self.held - self.doubtful))

    def _hold(self, est: dict[str, Any], truth: dict[str, Any]) -> None:
        self.held += 1
        if "doubtful" in est["flags"]:
            self.doubtful += 1
            self._wrong_since = None
            return
        states = zip(est["x"], truth["x"], est["sd"], strict=True)
        errors = [abs(x - real) / sd for x, real, sd in states]
        self._squares += sum(error**2 for error in errors) / len(errors)
        if max(errors) <= 6:
            self._wrong_since = None
            return
        if self._wrong_since is None:
            self._wrong_since = est["t"]
        self.beyond += 1
        if est["t"] - self._wrong_since > NOTICE_SECONDS + self._dt / 2:
            self.unnoticed += 1


@contextmanager
def loop(folder: str, name: str, *plant: object) -> Iterator[tuple[Process, Process, Subscriber]]:
    """A node, a reader of it and a simulator, started in that order so that nothing is missed."""
    source = f"ipc://{folder}/plant"
    with running(
        *COMMAND,
        "node",
        f"{folder}/{name}",
        "--sub",
        source,
        "--pub",
        "tcp://127.0.0.1:*",
        "--gate",
        5,
        "--state",
        f"{folder}/{name}-{time.monotonic_ns()}.state",  # each plant starts anew
        "--mode-timeout",
        0,  # waiting would absorb the reordering, and leave nothing to rewind
    ) as node:
        address = node.stderr.readline().split()[-1] if node.stderr else ""
        with Subscriber([address], [b"est", b"status", b"truth", b"meas"]) as reader:
            reader.receive(10_000)
            with running(
                *COMMAND, "sim", f"{folder}/{name}.toml", "--pub", source, "--json", *plant
            ) as sim:
                yield node, sim, reader


def messages(sim: Process, reader: Subscriber) -> Iterator[tuple[bytes, dict[str, Any]]]:
    """Until the simulator has ended and the node reports its input as stale."""
    end = time.monotonic() + LONGEST
    while time.monotonic() < end and (frames := reader.receive(10_000)):
        yield frames[0], (fields := wire.unpack(frames[1]))
        if frames[0] == b"status" and fields["stale"] and sim.poll() is not None:
            return
    raise SystemExit("the run did not finish")


def faulty(folder: str, name: str, faults: tuple[object, ...]) -> list[str]:
    errors = Errors(example(name).dt or 1)
    with loop(folder, name, "--steps", STEPS, "--subscribers", 2, *faults) as (node, sim, reader):
        reader.connect(f"ipc://{folder}/plant")
        published, last, memory = 0, -1, []
        for topic, fields in messages(sim, reader):
            if topic in (b"est", b"truth"):
                errors.add(topic, fields)
            if topic == b"est":
                if fields["k"] <= last or not all(
                    map(isfinite, fields["x"] + fields["x_next"] + fields["sd"])
                ):
                    raise SystemExit(f"a bad estimate: {fields}")
                published, last = published + 1, fields["k"]
            elif topic == b"status" and last > STEPS // 10:
                memory.append(resident_mib(node))
        sent, counters = json.loads(sim.communicate()[0]), fields["counters"]
    counted = {name: counters[name] for name in MESSAGE_COUNTERS if counters[name]}
    if sum(counted.values()) != sent["meas"] + sent["mode"] or published != fields["published"]:
        raise SystemExit(f"the counters do not add up: {sent}, {fields}, {published} heard")
    if not is_flat(memory[0], memory[-1]) or counters["reset"]:
        raise SystemExit(
            f"the memory grew from {memory[0]} to {memory[-1]} MiB, or the filter was reset"
        )
    is_honest = errors.unnoticed <= MOST_UNNOTICED * published and 1 / 1.5 < errors.rms < 1.5
    if errors.held != published or not is_honest:
        raise SystemExit(
            f"sd is not honest: of {errors.held} estimates, {errors.unnoticed} stayed over 6 sd "
            f"off, and the RMS error is {errors.rms:.2f} sd"
        )
    return [
        f"{sent['meas'] + sent['mode']:,}",
        " + ".join(f"{count:,} {name}" for name, count in counted.items()),
        f"{published:,}",
        "; ".join(f"{counters[name]:,}" for name in ("rewound", "mode_held", "rejected")),
        f"{errors.held:,}; {errors.doubtful:,}",
        f"{errors.rms:.2f}",
        f"{errors.beyond:,}; {errors.unnoticed:,}",
        f"{sum(sensor['restarts'] for sensor in fields['sensors'].values()):,}",
        f"{memory[0]:.1f}; {memory[-1]:.1f}",
        f"{fields['uptime']:.0f}",
    ]


def paced(folder: str) -> None:
    with loop(folder, "gnss", "--steps", 60_000, "--rate", 1000, "--subscribers", 2) as (
        _,
        sim,
        reader,
    ):
        reader.connect(f"ipc://{folder}/plant")
        heard, sent, inside = {}, {}, []
        for topic, fields in messages(sim, reader):
            if topic == b"est":
                heard[fields["k"]] = time.time()
            elif topic == b"truth":
                sent[fields["k"]] = fields["sent"]
            elif topic == b"status" and fields["latency_us"]:
                inside.append([fields["latency_us"][name] for name in ("p50", "p99")])
    if len(heard) != 60_000:
        raise SystemExit(f"{60_000 - len(heard)} steps were lost")
    delays = np.percentile([1e6 * (heard[k] - sent[k]) for k in sent], [50, 99, 99.9])
    rows = [
        ["from the plant to a reader", *(f"{us:,.0f}" for us in delays)],
        [
            "inside the node, in a typical second",
            *(f"{us:,.0f}" for us in np.median(inside, axis=0)),
            "",
        ],
    ]
    table(
        f"1 kHz for {sent[59_999] - sent[0]:.2f} s with none lost, in us",
        ["", "median", "p99", "p99.9"],
        rows,
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        drone = example("drone")
        imu, gps, baro = drone.sensors
        drone = replace(drone, sensors=(imu, replace(gps, delay=0.12), baro))
        for model, gains in ((example("gnss"), 256), (drone, None)):
            save_model(model, f"{folder}/{model.name}.toml")
            save_table(compile_table(model, max_gains=gains), f"{folder}/{model.name}")
        columns = faulty(folder, "gnss", FAULTS), faulty(folder, "drone", SENSOR_FAULTS)
        rows = list(zip(FIGURES, *columns, strict=True))
        table("A million steps with every fault", ["", "gnss", "drone"], rows)
        paced(folder)


if __name__ == "__main__":
    main()
