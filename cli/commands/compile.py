"""`jumpfilter compile`: turn a model into a gain table, and print its certificate."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace

from ...gains_store.compiler import compile_table
from ...gains_store.errors import CompileInterrupt, InputError
from ...gains_store.model.file import load_model
from ...gains_store.search.size_curves import size_curves
from ...gains_store.table import Table
from ...gains_store.table.file import save_table
from ...sim.checks.certificate import certify
from .. import options, plots, workers
from ..table_report import describe, describe_extended, extended_report, table_report
from ..terminal import note, print_json, progress

# The options that `compile_table` takes under the same names.
_PASSED_ON = (
    "clusters",
    "horizon",
    "finite",
    "memory",
    "max_gains",
    "max_size",
    "within",
    "weights",
    "effort",
)


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a model file")
    options.add_dt(parser)
    add("-o", "--output", required=True, metavar="TABLE", help="the table file to write")
    add(
        "--clusters",
        default="all",
        help='what it may tell apart in its past: one, all (default), auto or such as "1,2,3|4"',
    )
    add("--horizon", type=int, metavar="S", help="begin with the paper's trie, for S steps")
    options.add_weights(parser)
    add("--effort", type=float, metavar="E", help="let a fit do E times the usual work")
    add("--plot", metavar="FILE", help="draw the error against the table's size")
    options.add_json(parser)
    workers.add_workers(parser)

    group = parser.add_argument_group("the steady part; by default, a fit of 1,024 gains")
    add = group.add_mutually_exclusive_group().add_argument
    add("--max-gains", type=int, metavar="G", help="the best fit with at most G gains")
    add("--max-size", metavar="SIZE", help="the best fit in a file of this size, such as 64KB")
    add("--within", type=_percentage, metavar="P%", help="the smallest fit this close to Kalman")
    add("--memory", type=int, metavar="D", help="the window of the last D clusters")
    add("--finite", action="store_true", help="none: end with the trie")


def _percentage(text: str) -> float:
    """The sign is required: 1 could mean 1% or 100%."""
    try:
        if text.endswith("%"):
            return float(text[:-1]) / 100
    except ValueError:
        pass
    raise ArgumentTypeError(f"must be a percentage such as 1%, found {text!r}")


def run(arguments: Namespace) -> None:
    options.check_outputs([arguments.output, arguments.plot], [arguments.model])
    plots.check(arguments.plot)
    if arguments.plot and arguments.finite:
        raise InputError("--plot draws steady errors, so it does not go with --finite")
    model = load_model(arguments.model, dt=arguments.dt)
    asked = {name: getattr(arguments, name) for name in _PASSED_ON}
    with workers.executor(arguments) as executor, progress() as shown:
        try:
            table = compile_table(model, **asked, executor=executor, progress=shown)
        except CompileInterrupt as interrupt:
            _save_interrupted(interrupt.table, arguments.output)
            raise
        save_table(table, arguments.output)
        if model.equations:
            _report_no_gains(table, arguments)
            return
        curves = None
        if arguments.plot and not table.finite:
            curves = size_curves(table, shown, workers.mapper(executor))
        certificate = certify(table, shown)

    if curves is not None:
        plots.load("sizes").draw(arguments.plot, curves, table_report(table, certificate))
    elif arguments.plot:
        note("there is no steady error to draw, so --plot wrote nothing")
    if arguments.json:
        print_json(table_report(table, certificate))
    else:
        print(describe(table, certificate))


def _report_no_gains(table: Table, arguments: Namespace) -> None:
    if arguments.plot:
        note("there are no gains to draw, so --plot wrote nothing")
    if arguments.json:
        print_json(extended_report(table))
    else:
        print(describe_extended(table))


def _save_interrupted(table: Table, path: str) -> None:
    save_table(table, path)
    note(
        f"interrupted; {path} has the best table so far, with {table.gains:,} "
        f"gains and a steady MSE of {table.steady_mse:.7g}. To certify it, use `inspect`"
    )
