"""The entry point: it finds the command, and turns errors into one message and an exit status."""

import argparse
import os
import signal
import sys
import warnings
from contextlib import redirect_stdout
from importlib import import_module
from typing import NoReturn, TextIO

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
    "loop": "find a controller's gains, and tell whether the closed loop will hold",
    "node": "serve estimates over ZeroMQ",
    "monitor": "show a node's health, live",
    "sim": "play the plant, over ZeroMQ or into a log",
    "replay": "filter a log, or play it into a live node",
    "fit": "estimate a model's transitions and noise levels from a log",
    "export": "write a table or a model as C, for a microcontroller",
    "keygen": "make a CURVE key pair",
}

_BAD_INPUT = 2
# As a shell reports a process that the signal ended: 128 plus its number.
_INTERRUPTED = 130
_BROKEN_PIPE = 141


class _Parser(argparse.ArgumentParser):
    """Reports a wrong argument as any other bad input, in one line without the usage."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def main(argv: list[str] | None = None) -> int:
    """Exit status: 0, 1 for a failed check, 2 for the user's input, 130 when interrupted."""
    words = sys.argv[1:] if argv is None else argv
    _set_up_process()
    try:
        status = _run(words)
        sys.stdout.flush()
    except InputError as error:
        print(f"jumpfilter: {_escaped(str(error))}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:  # such as `| head`
        # Python flushes the output once more as it exits, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    return status


def _set_up_process() -> None:
    # Unwinding on SIGTERM too removes half-written files. A shell's & ignores SIGINT, so set both.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    warnings.showwarning = lambda message, *_: print(f"note: {message}", file=sys.stderr)
    # A user's name may have letters that the terminal's encoding lacks.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def _escaped(text: str) -> str:
    """One line, with each unprintable character as Python writes it between quotes."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _run(words: list[str]) -> int:
    if not words:
        _print_help()
        return _BAD_INPUT
    name, *rest = words
    if name == "--version":
        _print_version()
        return 0
    if name in ("-h", "--help", "help"):
        _print_help()
        return 0
    if name not in COMMANDS:
        raise unknown("command", name, COMMANDS)

    command = import_module(f".commands.{name}", __package__)
    # An abbreviation that works today could clash with an option added later.
    parser = _Parser(f"jumpfilter {name}", description=COMMANDS[name], allow_abbrev=False)
    command.configure(parser)
    arguments = parser.parse_args(rest)
    with redirect_stdout(_report_stream(arguments)):
        status: int | None = command.run(arguments)
    return 0 if status is None else status


def _report_stream(arguments: argparse.Namespace) -> TextIO:
    """A report must not end up inside the file. One in JSON is asked for, and stays where it is."""
    if getattr(arguments, "json", False):
        return sys.stdout
    output = getattr(arguments, "output", None)
    file_is_stdout = output and descriptor_of(output) == 1
    return sys.stderr if file_is_stdout else sys.stdout


def _print_version() -> None:
    from ..node.estimator.backend import KERNEL

    kernel = "C kernel" if KERNEL == "c" else "numpy path"
    print(f"jumpfilter {VERSION} ({kernel})")


def _print_help() -> None:
    print("usage: jumpfilter COMMAND [--help] | --version\n")
    print("State estimation for systems that switch between known modes.\n")
    for name, summary in COMMANDS.items():
        print(f"  {name:<10}{summary}")
