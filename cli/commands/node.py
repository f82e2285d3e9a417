"""`jumpfilter node`: serve estimates over ZeroMQ."""

import os
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack

from ...gains_store.errors import InputError
from ...gains_store.table.file import checksum, load_table_or_model
from ...node.estimator.gate import PATIENCE
from ...node.estimator.runner import Runner
from ...node.server import Server
from ...node.server.reloader import Reloader
from ...node.stream import Rules, Stream
from ...node.stream.wire import topics
from ...node.transport.endpoints import DEFAULT_INPUT, DEFAULT_OUTPUT
from ...node.transport.sockets import Publisher, Subscriber
from .. import options

_RULES = ("history", "mode_timeout", "hold_mode", "free_run", "wait")  # fields of `Rules`
_PARTING_SECONDS = 0.5  # for which a node that is stopping lets its last messages go out


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    options.add_table(parser)
    add(
        "--sub",
        action="append",
        metavar="ENDPOINT",
        help=f"where measurements and modes come from; may be repeated (default {DEFAULT_INPUT})",
    )
    add(
        "--pub",
        default=DEFAULT_OUTPUT,
        metavar="ENDPOINT",
        help="where estimates and status go (default %(default)s)",
    )
    add("--cov", action="store_true", help="put the whole covariance in each estimate")
    add(
        "--record",
        metavar="PATH",
        help="record inputs, timeouts and estimates, to a new .mcap file or into a folder",
    )
    add(
        "--record-limit",
        type=options.bounded(float, 0.01),
        metavar="MIB",
        help="in a folder, start a new file at this size (default 256)",
    )
    add(
        "--state",
        metavar="FILE",
        help="save the filter here each second, and go on from it at the next start",
    )
    options.add_estimator(parser)
    _add_rules(parser)
    options.add_security(parser)


def _add_rules(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("faulty streams").add_argument
    add(
        "--history",
        type=int,
        metavar="STEPS",
        help="how late a message may be and still count (default 256, or 2 s with sensors)",
    )
    add(
        "--mode-timeout",
        type=float,
        default=Rules.mode_timeout,
        metavar="SECONDS",
        help="how long a measurement waits for its mode (default %(default)s)",
    )
    add(
        "--wait",
        type=float,
        default=Rules.wait,
        metavar="SECONDS",
        help="how long a step waits for the sensors that are due (default: not at all)",
    )
    add("--hold-mode", action="store_true", help="modes are sent only when they change")
    add("--free-run", action="store_true", help="publish predictions every dt while nothing comes")


def run(arguments: Namespace) -> None:
    try:
        _serve(arguments)
    except KeyboardInterrupt:  # a signal during start-up is as clean an end as a later one
        return


def _serve(arguments: Namespace) -> None:
    reloader = Reloader(arguments.table, arguments.dt)  # first, or a SIGHUP would end the start
    table = load_table_or_model(arguments.table, apart=True, dt=arguments.dt)
    security = options.security(arguments)
    settings = options.estimator_settings(arguments)
    if settings["patience"] is None:
        settings["patience"] = PATIENCE
    if arguments.record_limit and not arguments.record:
        raise InputError("--record-limit needs --record")
    rules = {name: getattr(arguments, name) for name in _RULES}
    stream = Stream(Runner(table, **settings), Rules(**rules))
    table_checksum = checksum(table)

    with ExitStack() as closing:
        publisher = closing.enter_context(Publisher(arguments.pub, security))
        sources = arguments.sub or [DEFAULT_INPUT]
        subscriber = closing.enter_context(Subscriber(sources, topics(stream.model), security))
        keeper = None
        if arguments.state:
            from ...node.server.keeper import Keeper

            if os.path.realpath(arguments.state) == os.path.realpath(arguments.table):
                raise InputError("--state needs a file of its own, and not the table's")
            keeper = Keeper(arguments.state)
        recorder = None
        if arguments.record:
            # A node that does not record should not load what recording needs.
            from ...node.server.recorder import Recorder

            recorded = {"checksum": table_checksum} | settings | rules
            recorder = Recorder(arguments.record, recorded, arguments.record_limit)
            closing.callback(recorder.close)
        server = Server(
            stream, table_checksum, subscriber, publisher, reloader, recorder, keeper, arguments.cov
        )
        server.serve()
        publisher.finish(patience=_PARTING_SECONDS)
