"""`jumpfilter inspect`: print a table's certificate."""

from argparse import ArgumentParser, Namespace

from ...gains_store.table.file import load_table
from ...sim.checks.certificate import certify
from .. import options
from ..table_report import describe, describe_extended, extended_report, table_report
from ..terminal import print_json, progress


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("table", help="a gain table, from `jumpfilter compile`")
    options.add_json(parser)


def run(arguments: Namespace) -> None:
    table = load_table(arguments.table)
    if table.model.equations:
        if arguments.json:
            print_json(extended_report(table))
        else:
            print(describe_extended(table))
        return
    with progress() as shown:
        certificate = certify(table, shown)
    if arguments.json:
        print_json(table_report(table, certificate))
    else:
        print(describe(table, certificate))
