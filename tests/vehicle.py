"""A vehicle at 10 m/s with an IMU, a barometer and a delayed GNSS receiver, and their messages."""

from dataclasses import dataclass, replace

import numpy as np
from feeding import Feed
from jumpfilter.gains_store import make_model

EPOCH = 1.8e9
DT = 0.01
DELAY = 0.1
PERIODS = {"imu": DT, "baro": 4 * DT, "gnss": 20 * DT}
SOURCES = tuple(PERIODS)
_DENSITY = 4e-4  # of the IMU's noise
_SD = {"gnss": 0.02, "baro": 0.3}

KEYS = {
    "continuous": True,
    "dt": DT,
    "states": ["p", "v", "h", "w"],
    "outputs": ["fix", "height"],
    "inputs": ["ax", "az"],
    "A": np.kron(np.eye(2), [[0, 1], [0, 0]]),
    "B": np.kron(np.eye(2), [[0], [1]]),
    "C": np.kron(np.eye(2), [[1, 0]]),
    "Q": np.diag([0, _DENSITY, 0, _DENSITY]),
    "R": np.diag([_SD["gnss"] ** 2, _SD["baro"] ** 2]),
    "initial_state": [0, 10, 0, 0],
    "initial_covariance": np.diag([1, 1, 1, 1.0]),
    "sensor": [
        {"name": "gnss", "outputs": ["fix"], "rate": 5, "delay": DELAY},
        {"name": "baro", "outputs": ["height"], "rate": 25},
        {"name": "imu", "inputs": ["ax", "az"], "rate": 100, "silent_sd": [3, 3]},
    ],
}
MODEL = make_model(**KEYS)


def with_imu(**keys):
    """The model with these keys of its IMU changed. None leaves one out."""
    *others, imu = KEYS["sensor"]
    imu = {key: value for key, value in (imu | keys).items() if value is not None}
    return make_model(**KEYS | {"sensor": [*others, imu]})


def truth(t):
    along = [10 * t + 1.2 * (1 - np.cos(1.3 * t)), 10 + 1.56 * np.sin(1.3 * t)]
    return np.array([*along, 1 - np.cos(t), np.sin(t)])


@dataclass(frozen=True)
class Sent:
    """One message. Its times are true seconds."""

    source: str
    values: list
    sent: float
    arrival: float
    clock: float = 0.0  # by which its stamp is ahead
    run: int = 0
    named: bool = True  # or else an input comes as a command does, without its sensor

    @property
    def gives_inputs(self):
        return self.source == "imu"

    @property
    def topic(self):
        return "input" if self.gives_inputs else "meas"

    @property
    def fields(self):
        values = {"u" if self.gives_inputs else "y": self.values}
        if self.named or not self.gives_inputs:
            values["sensor"] = self.source
        return values | {"t": EPOCH + self.sent + self.clock, "run": self.run}


def messages(seconds, sources=SOURCES, jitter=0.001, seed=0, truth=truth, imu_period=DT):
    """Each sample of the IMU is the mean over its period."""
    periods = PERIODS | {"imu": imu_period}
    random = np.random.default_rng(seed)
    sent = []
    for source in sources:
        arrival = 0.0
        for t in np.arange(0, seconds, periods[source]).tolist():
            if source == "imu":
                push = (truth(t + imu_period) - truth(t))[[1, 3]] / imu_period
                values = push + np.sqrt(_DENSITY / imu_period) * random.normal(size=2)
            else:
                values = truth(t)[[2 * (source == "baro")]] + _SD[source] * random.normal()
            stamp = t + DELAY * (source == "gnss")
            arrival = max(arrival, stamp + jitter * random.random())
            sent.append(Sent(source, values.tolist(), stamp, arrival))
    return sent


def changed(sent, change, sources=SOURCES, start=0.0, end=np.inf):
    """With the fields that `change` gives for each message in the span. None loses it."""
    kept = []
    for each in sent:
        fields = change(each) if each.source in sources and start <= each.sent < end else {}
        if fields is not None:
            kept.append(replace(each, **fields))
    return kept


def stepped(sent, seconds, start, sources=SOURCES, end=np.inf):
    return changed(sent, lambda each: {"clock": each.clock + seconds}, sources, start, end)


def silenced(sent, start, end, sources=SOURCES):
    return changed(sent, lambda each: None, sources, start, end)


def stalled(sent, start, end, sources=SOURCES, speed=1000):
    """The link delivers nothing until `end`, and then catches up at this many times real time."""

    def queued(each):
        return {"arrival": max(each.arrival, end + (each.sent - start) / speed)}

    return changed(sent, queued, sources, start)


def in_order(sent):
    return sorted(sent, key=lambda each: each.arrival)


class Drive:
    """What a node publishes for these messages. Each estimate has its true time as `at`."""

    def __init__(self, sent, model=MODEL, **rules):
        self.feed = feed = Feed(model, gate=5, **rules)
        self.counters = feed.counters
        self.estimates = []
        self.alarms = set()  # that any status has had
        next_status = 0.0
        for each in in_order(sent):
            now = round(each.arrival * 1e9)
            while (deadline := feed.stream.deadline) is not None and deadline <= now:
                self._keep(feed.wait(max(deadline - feed.now, 1) / 1e9))
            feed.now = now
            self._keep(feed.send(each.topic, **each.fields))
            if each.arrival >= next_status:
                next_status = each.arrival + 0.5
                self.alarms |= set(feed.status()["alarms"])
        self._keep(feed.wait(0.1) if not rules.get("free_run") else [])
        self.last_alarms = feed.status()["alarms"]

    def _keep(self, estimates):
        self.estimates += [each | {"at": self.feed.now / 1e9} for each in estimates]

    def column(self, name):
        return np.array([each[name] for each in self.estimates])

    def flagged(self, flag):
        return np.array([flag in each["flags"] for each in self.estimates])

    @property
    def longest_silence(self):
        return np.diff(self.column("at")).max()

    def errors(self, times=None, truth=truth):
        """Of each estimate, in its sd. By default step k is at the true time k dt."""
        times = self.column("k") * DT if times is None else times
        return (abs(self.column("x") - truth(times).T) / self.column("sd")).max(axis=1)

    def is_honest(self, times=None, truth=truth):
        return (self.errors(times, truth)[~self.flagged("doubtful")] < 6).all()
