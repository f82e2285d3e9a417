"""A scenario through the node's core on a virtual clock, and its recording through replay."""

import io
import tempfile
from contextlib import redirect_stderr
from dataclasses import asdict, dataclass, field
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import numpy as np
from jumpfilter.gains_store.table.file import checksum
from jumpfilter.logs import replay
from jumpfilter.node.estimator.gate import PATIENCE
from jumpfilter.node.estimator.runner import Runner
from jumpfilter.node.server import recording
from jumpfilter.node.stream import Rules, Stream, wire
from jumpfilter.node.stream.health import Health
from jumpfilter.node.stream.snapshot import (
    Pause,
    Resumption,
    read_snapshot,
    resumption_fields,
    snapshot_fields,
)

from .faults import NodeRestart, restart_among
from .scenario import Scenario
from .sending import Message

_UPTIME = 4000 * 10**9  # of the node's steady clock at time 0, in nanoseconds
_EPOCH = 18 * 10**17  # which a recording adds to that clock
_STATUS_SECONDS = 0.5  # or a step, if that is longer
_SAVE_SECONDS = 1.0
_TIME_OF_DAY_ERROR = 2.0  # seconds, which the node allows for after a reboot
_LEAST_WAIT = 10**6  # nanoseconds; the node waits in whole milliseconds


class Published(NamedTuple):
    """An `est` message."""

    time: float
    fields: dict[str, Any]
    alarms: list[str]  # of the latest status


class Status(NamedTuple):
    """What the campaign reads of a `status` message."""

    time: float
    alarms: list[str]


class Difference(NamedTuple):
    """Where a replay parts from the node."""

    time: float
    field: str


@dataclass
class Played:
    """What came out of the node, over all its lives."""

    estimates: list[Published] = field(default_factory=list)
    statuses: list[Status] = field(default_factory=list)
    replay_differences: list[Difference] = field(default_factory=list)


class _Saved(NamedTuple):
    """What a node's state file holds."""

    time: float
    payload: bytes


def play(scenario: Scenario, with_replay: bool = True) -> Played:
    nodes = [_Node(scenario, start=0.0)]
    restart = restart_among(scenario.faults)
    if restart is not None:
        nodes[0].serve(until=restart.start, saves=not restart.leaves_a_guess)
        nodes.append(_Node(scenario, restart.end))
        if nodes[0].saved is not None:
            nodes[1].resume(_resumption(nodes[0].saved, restart))
    nodes[-1].serve(until=scenario.end, saves=False)

    played = Played()
    for node in nodes:
        played.estimates += node.estimates
        played.statuses += node.statuses
        if with_replay and node.estimates:
            played.replay_differences += node.replay_differences()
    return played


def _resumption(saved: _Saved, restart: NodeRestart) -> Resumption:
    seconds = max(restart.end - saved.time + restart.misjudged, 0.0)
    error = _TIME_OF_DAY_ERROR if restart.has_rebooted else 0.0
    return Resumption(read_snapshot(msgpack.unpackb(saved.payload)), Pause(seconds, error))


def _nanoseconds(time: float) -> int:
    return _UPTIME + round(time * 1e9)


def _seconds(now: int) -> float:
    return (now - _UPTIME) / 1e9


class _Node:
    """One life of a node: it makes the calls that the server's loop makes, and records them."""

    def __init__(self, scenario: Scenario, start: float) -> None:
        self._messages = [each for each in scenario.messages if each.arrival >= start]
        self._table = scenario.machine.table_or_model
        rules = Rules(**scenario.rules)
        self._stream = Stream(Runner(self._table, scenario.gate), rules)
        self._health = Health(self._stream.flow)
        self._now = _nanoseconds(start)
        self._next_status = self._now
        self._status_interval = round(1e9 * max(_STATUS_SECONDS, scenario.machine.dt))
        self.estimates: list[Published] = []
        self.statuses: list[Status] = []
        self.saved: _Saved | None = None

        settings = {"checksum": checksum(self._table), "gate": scenario.gate, "patience": PATIENCE}
        settings |= {"table_only": False, "online": False, "infer_mode": False}
        self._pack = msgpack.Packer().pack
        self._records = bytearray(self._pack(settings | asdict(rules)))

    def resume(self, resumption: Resumption) -> None:
        self._stream.resume(resumption, self._now)
        self._record(b"resume", self._pack(resumption_fields(resumption)))

    def serve(self, until: float, saves: bool) -> None:
        """Take the messages that arrive before it is killed."""
        next_save = _SAVE_SECONDS if saves else inf
        for message in self._messages:
            if message.arrival >= until:
                break
            self._wait_until(message.arrival)
            self._receive(message)
            if message.arrival >= next_save:
                next_save = message.arrival + _SAVE_SECONDS
                self._save()
        self._wait_until(until)

    def _save(self) -> None:
        snapshot = self._stream.snapshot(self._now)
        self.saved = None
        if snapshot is not None:
            self.saved = _Saved(_seconds(self._now), self._pack(snapshot_fields(snapshot)))

    def _receive(self, message: Message) -> None:
        fields = message.fields
        if message.clock_error and "t" in fields:
            fields = fields | {"t": fields["t"] + message.clock_error}
        payload = self._pack(fields)
        decoded = wire.decode(self._stream.model, [message.topic, payload])
        if isinstance(decoded, wire.Malformed):
            raise ValueError(f"the node refused {fields}: {decoded.reason}")
        self._record(message.topic, payload)
        self._publish(self._stream.receive(decoded, self._now))

    def _wait_until(self, time: float) -> None:
        """Act on each deadline and send each status that comes before this time."""
        until = _nanoseconds(time)
        while True:
            deadline = self._stream.deadline
            tick_at = inf if deadline is None else max(deadline, self._now + _LEAST_WAIT)
            if min(tick_at, self._next_status) > until:
                break
            if self._next_status < tick_at:
                self._send_status()
            else:
                self._now = int(tick_at)
                self._record(b"timeout", self._pack({"final": False}))
                self._publish(self._stream.tick(self._now))
        self._now = until

    def _send_status(self) -> None:
        self._now = self._next_status
        self._next_status += self._status_interval
        alarms = self._health.fields(self._now)["alarms"]
        self.statuses.append(Status(_seconds(self._now), alarms))

    def _publish(self, results: list[wire.Result]) -> None:
        for result in results:
            fields = wire.estimate_fields(result, with_cov=False)
            self._health.observe(result, 0, self._now)
            self.estimates.append(Published(_seconds(self._now), fields, self.statuses[-1].alarms))

    def _record(self, topic: bytes, payload: bytes) -> None:
        """Replay passes over the estimates of a recording, so they are left out."""
        self._records += self._pack((topic, _EPOCH + self._now, payload))

    def replay_differences(self) -> list[Difference]:
        """The first estimate that a replay of the recording does not give bit for bit, if any."""
        with tempfile.TemporaryDirectory() as folder:
            replayed = replay(self._table, self._write_recording(Path(folder)))
        # Replay ends by letting out what still waits, which a node that is killed does not.
        count = len(self.estimates)
        if len(replayed) < count:
            return [Difference(self.estimates[len(replayed)].time, "count")]
        differences = []
        for name in ("k", "t", "x", "x_next", "sd", "flags"):
            again = getattr(replayed, name)[:count]
            if isinstance(again, np.ndarray):
                again = again.tolist()
            for estimate, value in zip(self.estimates, again, strict=True):
                if estimate.fields[name] != value:
                    differences.append(Difference(estimate.time, name))
                    break
        return sorted(differences)[:1]

    def _write_recording(self, folder: Path) -> Path:
        """By the node's own writer, which reads from a file here in place of its pipe."""
        (folder / "records").write_bytes(self._records)
        path = folder / "run.mcap"
        with (
            open(folder / "records", "rb") as records,
            open(path, "xb") as file,
            redirect_stderr(io.StringIO()),
        ):
            recording.write(records.fileno(), iter([file]), limit=inf)
        return path
