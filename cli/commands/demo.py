"""`jumpfilter demo`: run an example as real processes, and report on it."""

from argparse import ArgumentParser, Namespace
from importlib.resources import files

from .. import options, plots
from ..demos import drone, loop, plant, rover
from ..options import bounded
from ..terminal import print_json

_EXAMPLES = ("burst", "drone", "gnss", "loop", "paper", "rover", "uwb")
_OF_THEIR_OWN = {"drone": drone, "loop": loop, "rover": rover}


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("example", nargs="?", choices=_EXAMPLES, default="burst", help="default %(default)s")
    add("--steps", type=bounded(int, 200, 200_000), metavar="N", help="of the plant")
    add("--rate", type=bounded(float, 1), metavar="HZ", help="steps a second")
    add("--plot", metavar="FILE", help="draw the errors, the rover's path or the loop's states")
    options.add_seed(parser)
    options.add_json(parser)


def run(arguments: Namespace) -> None:
    options.check_outputs([arguments.plot], [])
    plots.check(arguments.plot)
    demo = _OF_THEIR_OWN.get(arguments.example, plant)
    name = loop.MODEL if demo is loop else arguments.example
    model_path = files("jumpfilter.examples") / f"{name}.toml"
    report = demo.run(arguments, str(model_path))
    if arguments.json:
        print_json(report)
    else:
        print(demo.describe(report))
