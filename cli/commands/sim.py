import sys
import time
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections import Counter
from contextlib import ExitStack, suppress
from itertools import count
from typing import Any

import numpy as np

from ...gains_store.errors import InputError
from ...gains_store.model.file import load_model
from ...node.transport.sockets import Publisher, Subscriber
from ...sim.plant.faults import Faults, Link
from ...sim.plant.plant import Plant
from ...sim.plant.publisher import Controller, Speaker, Timing, publish
from ...sim.plant.sensors import Breaker, Sender, SensorFaults, Spell
from ...sim.plant.simulation import LOG_STEPS, write_log
from .. import options
from ..options import bounded
from ..terminal import note, print_json

_DROWNED = 1e14


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", help="a model file")
    options.add_dt(parser)
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--pub", metavar="ENDPOINT", help="publish mode, meas and truth here")
    add("-o", "--output", metavar="LOG", help="write a CSV log")
    add = parser.add_argument
    add(
        "--steps",
        type=bounded(int, 1),
        metavar="N",
        help=f"default: {LOG_STEPS} for a log, and no end with --pub",
    )
    options.add_seed(parser)
    add(
        "--rate",
        type=bounded(float, 1e-6),
        metavar="HZ",
        help="steps a second (default: as fast as the subscribers read)",
    )
    add(
        "--subscribers",
        type=bounded(int, 0),
        default=1,
        metavar="N",
        help="wait for this many subscribers to meas (default 1)",
    )
    add("--mode-apart", action="store_true", help="send the mode only on its own topic")
    options.add_json(parser)
    add = parser.add_argument_group("closed loop").add_argument
    add("--sub", metavar="ENDPOINT", help="where a controller's input messages come from")
    add("--lockstep", action="store_true", help="wait for each step's input")
    add(
        "--input-timeout",
        type=bounded(float, 0, 3600),
        default=Timing.input_timeout,
        metavar="SECONDS",
        help="in lockstep, hold the last input after this long (default %(default)s)",
    )
    add = parser.add_argument_group("faults").add_argument
    add("--loss", type=float, default=0.0, metavar="P", help="lose a message")
    add("--duplicates", type=float, default=0.0, metavar="P", help="send it twice")
    add("--reorder", type=float, default=0.0, metavar="P", help="let up to 5 steps overtake it")
    add("--outliers", type=float, default=0.0, metavar="P", help="add 20 to 100 sigmas to y")
    add("--hide-modes", type=float, default=0.0, metavar="P", help="leave a step's mode unreported")
    add("--delay", type=int, default=0, metavar="STEPS", help="delay each by up to this, in order")
    add = parser.add_argument_group("sensors").add_argument
    add("--sensor", action="append", metavar="NAME", help="publish only this one; may be repeated")
    add(
        "--start",
        type=bounded(float, 0),
        metavar="UNIX_TIME",
        help="the time of step 0, so that processes with one seed play one plant",
    )
    add("--jitter", type=bounded(float, 0), default=0.0, metavar="SECONDS", help="of the stamps")
    add("--restarts", type=bounded(float, 0, 1), default=0.0, metavar="P", help="at each report")
    for flag, what in (("--stick", "repeat its last value"), ("--silence", "send nothing")):
        spells: dict[str, Any] = {"action": "append", "type": _spell, "metavar": "NAME=FROM:TO"}
        add(flag, **spells, help=f"make a sensor {what} between these seconds")
    options.add_security(parser)


def _spell(text: str) -> Spell:
    name, _, span = text.rpartition("=")
    start, colon, end = span.partition(":")
    with suppress(ValueError):
        if (
            name
            and colon
            and (spell := Spell(name, float(start), float(end or "inf")))[1] < spell[2]
        ):
            return spell
    raise ArgumentTypeError(f"must be such as gps=10:20, or gps=10: for no end; found {text!r}")


def run(arguments: Namespace) -> None:
    model, seed = load_model(arguments.model, dt=arguments.dt), arguments.seed
    faults = Faults(
        arguments.loss,
        arguments.duplicates,
        arguments.reorder,
        arguments.outliers,
        arguments.delay,
        arguments.hide_modes,
    )
    if arguments.lockstep and not arguments.sub:
        raise InputError("--lockstep needs --sub, where the controller publishes")
    if arguments.sub and not (model.inputs and arguments.pub):
        raise InputError("--sub needs --pub, and a model with inputs")
    broken = SensorFaults(
        arguments.jitter, arguments.restarts, arguments.stick or (), arguments.silence or ()
    )
    live = arguments.sensor or arguments.start is not None or broken.jitter or broken.restarts
    if live and not (arguments.pub and model.sensors):
        raise InputError(
            "--sensor, --start, --jitter and --restarts need --pub, and a model with [[sensor]]"
        )
    if arguments.start is not None:
        arguments.rate = arguments.rate or (model.dt and 1 / model.dt)
        if not (arguments.rate and abs(time.time() - arguments.start) * arguments.rate < 10**7):
            raise InputError("--start needs a --rate or a dt, and a time within 10^7 steps of now")
    plant, breaker = Plant(model, seed), Breaker(model, broken)
    counts = Counter(dict.fromkeys(("steps", "meas", "mode", "inputs_held", "bad_inputs"), 0))
    if arguments.output:
        options.check_outputs([arguments.output], [arguments.model])
        counts["steps"] = arguments.steps or LOG_STEPS
        steps = range(counts["steps"])
        write_log(plant, Link(model, faults, seed), breaker, arguments.output, steps, seed)
    else:
        # A controller answers by step, so a closed loop is numbered.
        epoch = None if arguments.sub or model.dt is None else arguments.start or 0.0
        names = dict.fromkeys(arguments.sensor or [sensor.name for sensor in model.sensors])
        senders = [Sender(model, name, broken, epoch, seed) for name in names]
        speaker = Speaker(model, senders, epoch, arguments.mode_apart)
        with suppress(KeyboardInterrupt):
            _publish(arguments, plant, Link(model, faults, seed), breaker, speaker, counts)
    if plant.largest > _DROWNED * np.sqrt(model.Q.max() + model.R.max()) > 0:
        note(f"the state reached {plant.largest:.2g}, where rounding is larger than the noise")
    if arguments.json:
        print_json(counts)
    else:
        print(f"jumpfilter sim: {counts['steps']:,} steps", file=sys.stderr)


def _publish(
    arguments: Namespace,
    plant: Plant,
    link: Link[tuple[bytes, bytes]],
    breaker: Breaker,
    speaker: Speaker,
    counts: Counter[str],
) -> None:
    security = options.security(arguments)
    timing = Timing(arguments.rate, arguments.lockstep, arguments.input_timeout, arguments.start)
    with ExitStack() as closing:
        # A paced plant waits for nobody, as a real one would not.
        publisher = closing.enter_context(Publisher(arguments.pub, security, not arguments.rate))
        inputs = None
        if arguments.sub:
            inputs = closing.enter_context(Subscriber([arguments.sub], [b"input"], security))
        print(f"jumpfilter sim: waiting for a subscriber on {publisher.address}", file=sys.stderr)
        publisher.wait_for(b"meas", arguments.subscribers)
        controller = None
        if inputs is not None:
            print(
                f"jumpfilter sim: waiting for a controller on {inputs.addresses[0]}",
                file=sys.stderr,
            )
            inputs.wait_connected()
            controller = Controller(plant.model, inputs, counts)
        steps = range(arguments.steps) if arguments.steps else count()
        publish(plant, link, breaker, speaker, publisher, controller, steps, timing, counts)
        publisher.finish()
