"""A wheeled robot that drives in bends, with wheels, a gyro and delayed GNSS, and its messages."""

from dataclasses import dataclass

import numpy as np
import vehicle
from curved import wrap
from jumpfilter.gains_store import make_model

DT = 0.02
DELAY = 0.1
PERIODS = {"wheels": DT, "gyro": DT, "gnss": 10 * DT}
_SD = {"wheels": 0.02 / DT**0.5, "gyro": 0.003 / DT**0.5, "gnss": 0.3}
_BIAS = 0.005

KEYS = {
    "continuous": True,
    "dt": DT,
    "states": ["x", "y", "heading", "bias"],
    "inputs": ["speed", "turn"],
    "angle_states": ["heading"],
    "initial_state": {"heading": 2.4},
    "initial_sd": {"x": 2, "y": 2, "heading": 0.3, "bias": 0.01},
    "input_sd": {"speed": 0.02, "turn": 0.003},
    "process_sd": {"x": 0.02, "y": 0.02, "bias": 1e-4},
    "measurement_sd": {"east": 0.3, "north": 0.3},
    "motion": {"x": "speed * cos(heading)", "y": "speed * sin(heading)", "heading": "turn - bias"},
    "measurement": {"east": "x", "north": "y"},
    "sensor": [
        {"name": "gnss", "outputs": ["east", "north"], "rate": 5, "delay": DELAY},
        {"name": "wheels", "inputs": ["speed"], "rate": 50, "silent_sd": 1},
        {"name": "gyro", "inputs": ["turn"], "rate": 50, "silent_sd": 0.5},
    ],
}
MODEL = make_model(**KEYS)


def _path(seconds=200, fine=0.001):
    """The times, the distance and the states. The heading soon passes pi."""
    t = np.arange(0, seconds, fine)
    distance = 3 * t + 2 * (1 - np.cos(0.5 * t))
    heading = 2.5 + 0.2 * t + 0.7 * np.sin(0.7 * t)
    moves = np.diff(distance) * np.exp(0.5j * (heading[1:] + heading[:-1]))
    place = np.r_[0, np.cumsum(moves)]
    return t, distance, np.array([place.real, place.imag, heading, _BIAS + 0 * t])


_TIMES, _DISTANCE, _STATES = _path()


def truth(t):
    """The heading is not wrapped."""
    return np.array([np.interp(t, _TIMES, state) for state in _STATES])


@dataclass(frozen=True)
class Sent(vehicle.Sent):
    @property
    def gives_inputs(self):
        return self.source != "gnss"


def messages(seconds, seed=0, jitter=0.001):
    """Each sample of an input is the mean over its period."""
    random = np.random.default_rng(seed)
    sent = []
    for source, period in PERIODS.items():
        t = np.arange(round(seconds / period)) * period
        real = {
            "wheels": [np.diff(np.interp([t, t + DT], _TIMES, _DISTANCE), axis=0)[0] / DT],
            "gyro": [(truth(t + DT) - truth(t))[2] / DT + _BIAS],
            "gnss": truth(t)[:2],
        }
        values = np.transpose(real[source])
        values = values + _SD[source] * random.normal(size=values.shape)
        stamps = t + DELAY * (source == "gnss")
        arrivals = stamps + jitter * random.random(len(t))
        sent += map(Sent, [source] * len(t), values.tolist(), stamps.tolist(), arrivals.tolist())
    return sent


def errors(estimates):
    """Of each estimate, the largest in its sd, with the heading's taken on the circle."""
    t, x, sd = (np.array([each[name] for each in estimates]) for name in ("t", "x", "sd"))
    error = x - truth(t - vehicle.EPOCH).T
    error[:, 2] = wrap(error[:, 2])
    return (abs(error) / sd).max(axis=1)


def worst_trusted(estimates):
    return errors([each for each in estimates if "doubtful" not in each["flags"]]).max()
