"""The entry point: it finds the command, and turns errors into one message and an exit status."""

import argparse
import os
import signal
import sys
import warnings
from contextlib import redirect_stdout
from importlib import import_module
from typing import NoReturn

from ..gains_store.errors import InputError, unknown
from ..gains_store.files import descriptor_of
from ..gains_store.version import VERSION

# Only the chosen command is imported, which keeps the node light and quick to start.
COMMANDS = {
    "demo": "run a simulator and a node, and compare their error with the prediction",
    "compile": "turn a model into a gain table",
    "inspect": "describe a gain table",
    "clusters": "rank the ways to cluster a model's modes",
    "verify": "check a table's predictions and the estimator's sd by Monte Carlo",
    "node": "serve estimates over ZeroMQ",
    "monitor": "show a node's health, live",
    "sim": "play the plant, over ZeroMQ or into a log",
    "replay": "filter a log, or play it into a live node",
    "fit": "estimate a model's transitions and noise levels from a log",
    "export": "write a table or a model as C, for a microcontroller",
    "keygen": "make a CURVE key pair",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def main(argv: list[str] | None = None) -> int:
    """Exit status: 0, 1 for a failed check, 2 for the user's input, 130 when interrupted."""
    words = sys.argv[1:] if argv is None else argv
    # Unwinding on SIGTERM too removes half-written files. A shell's & ignores SIGINT, so set both.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    warnings.showwarning = lambda message, *_: print(f"note: {message}", file=sys.stderr)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        status = _run(words)
        sys.stdout.flush()
    except InputError as error:
        text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(error))
        print(f"jumpfilter: {text}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # such as `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status


def _run(words: list[str]) -> int:
    if words[:1] == ["--version"]:
        from ..node.estimator.backend import KERNEL

        print(f"jumpfilter {VERSION} ({'C kernel' if KERNEL == 'c' else 'numpy path'})")
        return 0
    if not words or words[0] in ("-h", "--help", "help"):
        print("usage: jumpfilter COMMAND [--help] | --version\n")
        print("State estimation for systems that switch between known modes.\n")
        print("\n".join(f"  {name:<10}{summary}" for name, summary in COMMANDS.items()))
        return 0 if words else 2
    name = words[0]
    if name not in COMMANDS:
        raise unknown("command", name, COMMANDS)
    command = import_module(f".commands.{name}", __package__)
    # An abbreviation that works today could clash with an option added later.
    parser = _Parser(f"jumpfilter {name}", description=COMMANDS[name], allow_abbrev=False)
    command.configure(parser)
    arguments = parser.parse_args(words[1:])
    # A report must not end up inside the file. One in JSON is asked for, and stays where it is.
    output = None if getattr(arguments, "json", False) else getattr(arguments, "output", None)
    with redirect_stdout(sys.stderr if output and descriptor_of(output) == 1 else sys.stdout):
        return command.run(arguments) or 0
