"""`jumpfilter sim`: play the plant, over ZeroMQ or into a log."""

import sys
import time
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections import Counter
from contextlib import ExitStack, suppress
from itertools import count
from math import inf
from typing import Any

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.model.file import load_model
from ...node.transport.sockets import Publisher, Subscriber
from ...sim.plant.faults import Faults, Link
from ...sim.plant.noise import noise_scale
from ...sim.plant.plant import Plant
from ...sim.plant.publisher import Controller, Message, Speaker, Timing, publish
from ...sim.plant.sensors import Breaker, Sender, SensorFaults, Spell
from ...sim.plant.simulation import LOG_STEPS, write_log
from .. import options
from ..options import bounded
from ..terminal import note, print_json

_DROWNED = 1e14  # times the noise's sd; the rounding of a larger state nears the noise
_MOST_STEPS_AWAY = 10**7  # between --start and now; steps that are past must all be simulated
_COUNTS = ("steps", "meas", "mode", "inputs_held", "bad_inputs")  # reported even if they are 0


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
    _add_closed_loop(parser)
    _add_link_faults(parser)
    _add_sensors(parser)
    options.add_security(parser)


def _add_closed_loop(parser: ArgumentParser) -> None:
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


def _add_link_faults(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("faults").add_argument
    add("--loss", type=float, default=0.0, metavar="P", help="lose a message")
    add("--duplicates", type=float, default=0.0, metavar="P", help="send it twice")
    add("--reorder", type=float, default=0.0, metavar="P", help="let up to 5 steps overtake it")
    add("--outliers", type=float, default=0.0, metavar="P", help="add 20 to 100 sigmas to y")
    add("--hide-modes", type=float, default=0.0, metavar="P", help="leave a step's mode unreported")
    add("--delay", type=int, default=0, metavar="STEPS", help="delay each by up to this, in order")


def _add_sensors(parser: ArgumentParser) -> None:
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
        add(
            flag,
            action="append",
            type=_spell,
            metavar="NAME=FROM:TO",
            help=f"make a sensor {what} between these seconds",
        )


def _spell(text: str) -> Spell:
    name, _, span = text.rpartition("=")
    start, colon, end = span.partition(":")
    with suppress(ValueError):
        spell = Spell(name, float(start), float(end) if end else inf)
        if name and colon and spell.start < spell.end:
            return spell
    raise ArgumentTypeError(f"must be such as gps=10:20, or gps=10: for no end; found {text!r}")


def run(arguments: Namespace) -> None:
    model = load_model(arguments.model, dt=arguments.dt)
    link_faults = Faults(
        loss=arguments.loss,
        duplicates=arguments.duplicates,
        reorder=arguments.reorder,
        outliers=arguments.outliers,
        delay=arguments.delay,
        hide_modes=arguments.hide_modes,
    )
    sensor_faults = SensorFaults(
        jitter=arguments.jitter,
        restarts=arguments.restarts,
        stuck=arguments.stick or (),
        silent=arguments.silence or (),
    )
    _check_combination(arguments, model)
    timing = _timing(arguments, model)

    plant = Plant(model, arguments.seed)
    breaker = Breaker(model, sensor_faults)
    link: Link[Any] = Link(model, link_faults, arguments.seed)
    counts = Counter(dict.fromkeys(_COUNTS, 0))
    if arguments.output:
        options.check_outputs([arguments.output], [arguments.model])
        counts["steps"] = arguments.steps or LOG_STEPS
        write_log(plant, link, breaker, arguments.output, range(counts["steps"]), arguments.seed)
    else:
        speaker = _speaker(arguments, model, sensor_faults)
        with suppress(KeyboardInterrupt):
            _publish(arguments, plant, link, breaker, speaker, timing, counts)

    noise_sd = noise_scale(model)
    if noise_sd > 0 and plant.largest > _DROWNED * noise_sd:
        note(f"the state reached {plant.largest:.2g}, where rounding is larger than the noise")
    if arguments.json:
        print_json(counts)
    else:
        _tell(f"{counts['steps']:,} steps")


def _check_combination(arguments: Namespace, model: Model) -> None:
    """Refuse options that have no meaning without another, or for this model."""
    if arguments.lockstep and not arguments.sub:
        raise InputError("--lockstep needs --sub, where the controller publishes")
    if arguments.sub and not (model.commands and arguments.pub):
        raise InputError("--sub needs --pub, and a model with inputs that no sensor gives")
    needs_live_sensors = (
        arguments.sensor or arguments.start is not None or arguments.jitter or arguments.restarts
    )
    if needs_live_sensors and not (arguments.pub and model.sensors):
        raise InputError(
            "--sensor, --start, --jitter and --restarts need --pub, and a model with [[sensor]]"
        )


def _timing(arguments: Namespace, model: Model) -> Timing:
    rate = arguments.rate
    if arguments.start is not None:
        if rate is None and model.dt:
            rate = 1 / model.dt
        seconds_away = abs(time.time() - arguments.start)
        if not (rate and seconds_away * rate < _MOST_STEPS_AWAY):
            raise InputError("--start needs a --rate or a dt, and a time within 10^7 steps of now")
    return Timing(rate, arguments.lockstep, arguments.input_timeout, arguments.start)


def _speaker(arguments: Namespace, model: Model, faults: SensorFaults) -> Speaker:
    # A controller answers by step, so a closed loop is numbered.
    numbered = arguments.sub or model.dt is None
    epoch = None
    if not numbered:
        epoch = arguments.start or 0.0
    names = arguments.sensor or [sensor.name for sensor in model.sensors]
    each_once = dict.fromkeys(names)
    senders = [Sender(model, name, faults, epoch, arguments.seed) for name in each_once]
    return Speaker(model, senders, epoch, arguments.mode_apart)


def _publish(
    arguments: Namespace,
    plant: Plant,
    link: Link[Message],
    breaker: Breaker,
    speaker: Speaker,
    timing: Timing,
    counts: Counter[str],
) -> None:
    """Open the sockets, wait for the peers, and run the plant."""
    security = options.security(arguments)
    with ExitStack() as closing:
        # A paced plant waits for nobody, as a real one would not.
        publisher = Publisher(arguments.pub, security, lossless=not timing.rate)
        closing.enter_context(publisher)
        inputs = None
        if arguments.sub:
            inputs = closing.enter_context(Subscriber([arguments.sub], [b"input"], security))

        _tell(f"waiting for a subscriber on {publisher.address}")
        publisher.wait_for(b"meas", arguments.subscribers)
        controller = None
        if inputs is not None:
            _tell(f"waiting for a controller on {inputs.addresses[0]}")
            inputs.wait_connected()
            controller = Controller(plant.model, inputs, counts)

        steps = range(arguments.steps) if arguments.steps else count()
        publish(plant, link, breaker, speaker, publisher, controller, steps, timing, counts)
        publisher.finish()


def _tell(text: str) -> None:
    print(f"jumpfilter sim: {text}", file=sys.stderr)
