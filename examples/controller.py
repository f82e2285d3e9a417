"""A state-feedback controller for pendulum.toml. docs/hardware-in-the-loop.md shows its use.

usage: python -m jumpfilter.examples.controller ESTIMATES INPUTS
"""

import sys
from itertools import count

import msgpack
import zmq
from jumpfilter.node import Client

GAIN = (53.59, 10.71)  # the LQR gain for Q = diag(100, 1), R = 0.1


def main(estimates: str, inputs: str) -> None:
    # The plant starts when it hears from us, so listen to the node before binding.
    with Client(estimates) as node, zmq.Context() as context, context.socket(zmq.XPUB) as plant:
        plant.set(zmq.LINGER, 1000)
        plant.bind(inputs)
        plant.recv()  # the plant's subscription; anything sent before it would be lost

        def send(k: int, torque: float) -> None:
            plant.send_multipart([b"input", msgpack.packb({"k": k, "u": [torque]})])

        for k in count():
            try:
                angle, rate = node.wait(k, timeout=2.0)["x"]
            except TimeoutError:
                send(k, 0.0)
                print(f"no estimate for step {k}: the motor is off")
                return
            send(k, -GAIN[0] * angle - GAIN[1] * rate)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
