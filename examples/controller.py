"""A state-feedback controller for the gains that `jumpfilter loop -o` writes.

usage: python -m jumpfilter.examples.controller ESTIMATES INPUTS [GAINS]

Without GAINS, it finds the best for pendulum.toml. docs/loop.md shows its use.
"""

import json
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
import zmq
from jumpfilter.gains_store import load_model
from jumpfilter.node import Client
from jumpfilter.sim import loop

PENDULUM_COST = {"angle": 100, "rate": 1, "torque": 0.1}
MAX_AGE = 0.25  # seconds for which an estimate may be acted on
PATIENCE = 5.0  # seconds without any, after which the controller ends


def read_gains(path: str | None) -> dict[str, Any]:
    """The matrix F of each mode, by its name."""
    if path is None:
        model = load_model(Path(__file__).with_name("pendulum.toml"))
        feedback = loop(model, PENDULUM_COST).feedback
        assert feedback is not None
        return dict(zip(model.modes, feedback, strict=True))
    fields = json.loads(Path(path).read_text())
    return dict(zip(fields["modes"], np.array(fields["feedback"]), strict=True))


def main(estimates: str, inputs: str, gains_file: str | None = None) -> None:
    gains = read_gains(gains_file)
    motor_off = np.zeros(len(next(iter(gains.values()))))

    # The plant starts when it hears from us, so listen to the node before binding.
    with Client(estimates) as node, zmq.Context() as context, context.socket(zmq.XPUB) as plant:
        plant.set(zmq.LINGER, 1000)
        plant.bind(inputs)
        plant.recv()  # the plant's subscription; anything sent before it would be lost

        next_k = 0
        last_heard = time.monotonic()
        while time.monotonic() - last_heard < PATIENCE:
            # The next step's estimate may never come, so the newest one counts.
            with suppress(TimeoutError):
                node.wait(next_k, timeout=MAX_AGE)
            estimate = node.latest(max_age=MAX_AGE)
            k = next_k
            u = motor_off
            if estimate is not None:
                k = estimate["k"]
                next_k = k + 1
                last_heard = time.monotonic()
                if "doubtful" not in estimate["flags"]:
                    u = -gains[estimate["mode"]] @ estimate["x"]
            plant.send_multipart([b"input", msgpack.packb({"k": k, "u": u.tolist()})])
        print(f"no estimate for step {next_k}: the motor is off")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    main(*sys.argv[1:])
