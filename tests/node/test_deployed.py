"""The vehicle and a real node, in real time, with each estimate held against the truth."""

import signal
import time

import msgpack
import numpy as np
import pytest
import zmq
from jumpfilter.gains_store import make_model, save_model
from jumpfilter.node.server.state_file import decode
from rig import await_subscriptions
from vehicle import EPOCH, KEYS, in_order, messages, truth

pytestmark = [pytest.mark.once, pytest.mark.long]

# The prior is far from where the vehicle is by the time of a restart.
MODEL = make_model(**KEYS | {"initial_covariance": np.diag([4, 1, 1, 1.0])})
HEALTHY_SD = 0.025  # of the position, at its largest between two fixes


class Ride:
    """The sensors go on in real time, whatever becomes of the node."""

    def __init__(self, rig, *options):
        save_model(MODEL, rig.folder / "model.toml")
        self._rig = rig
        self._options = options
        self._sender, self._address = rig.sender()
        self._sent = in_order(messages(120))
        self.start_node()
        self._began = time.monotonic()

    def start_node(self):
        options = ("--gate", 5, *self._options)
        self.node = self._rig.node("model.toml", *options, sub=self._address)
        await_subscriptions(self._sender)

    def play(self, seconds):
        """What the node publishes in this time. What was due before it is lost."""
        start = time.monotonic() - self._began
        estimates = []
        for each in self._sent:
            if start <= each.arrival < start + seconds:
                time.sleep(max(self._began + each.arrival - time.monotonic(), 0))
                self._sender.send_multipart([each.topic.encode(), msgpack.packb(each.fields)])
                estimates += self._published()
        return estimates

    def _published(self):
        while self.node.reader.poll(0, zmq.POLLIN):
            topic, payload = self.node.reader.recv_multipart()
            if topic == b"est":
                yield msgpack.unpackb(payload)


def errors(estimates):
    """Of each, in its sd."""
    t, x, sd = (np.array([est[key] for est in estimates]) for key in ("t", "x", "sd"))
    return (abs(x - truth(t - EPOCH).T) / sd).max(axis=1)


def is_well(estimates):
    last = estimates[-50:]
    is_sure = all(est["sd"][0] < HEALTHY_SD and "doubtful" not in est["flags"] for est in last)
    return is_sure and errors(last).max() < 6


def test_after_a_kill_the_receiver_is_believed_against_the_prior(rig):
    ride = Ride(rig)
    assert is_well(ride.play(4))
    ride.node.process.kill()
    ride.start_node()
    after = ride.play(5)
    assert errors(after).max() > 6
    for est, error in zip(after, errors(after), strict=True):
        is_noticed = est["t"] > after[0]["t"] + 0.8  # half a second after the first fix
        assert error < 6 or "doubtful" in est["flags"] or not is_noticed
    assert is_well(after)


def test_after_a_kill_with_a_state_even_the_first_estimates_are_within_6_sd(rig):
    ride = Ride(rig, "--state", "s")
    assert is_well(ride.play(4))
    ride.node.process.kill()
    ride.node.process.wait()
    assert decode((rig.folder / "s").read_bytes()).snapshot.k > 0
    ride.start_node()
    after = ride.play(4)
    assert "resumed" in after[0]["flags"]
    assert errors(after).max() < 6
    assert is_well(after)


def test_a_reload_on_the_move_keeps_the_estimate(rig):
    ride = Ride(rig)
    estimates = ride.play(3)
    save_model(make_model(**KEYS | {"Q": 1.1 * KEYS["Q"]}), rig.folder / "model.toml")
    ride.node.process.send_signal(signal.SIGHUP)
    for _ in range(30):
        estimates += ride.play(1)
        if any("resumed" in est["flags"] for est in estimates):
            break
    else:
        raise AssertionError("it never reloaded")
    estimates += ride.play(2)
    assert errors(estimates).max() < 6
    assert is_well(estimates)
