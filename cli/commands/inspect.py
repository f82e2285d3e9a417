from argparse import ArgumentParser, Namespace

from ...gains_store.table.file import load_table
from .. import options
from ..table_report import describe, table_report
from ..terminal import print_json


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("table", help="a gain table, from `jumpfilter compile`")
    options.add_json(parser)


def run(arguments: Namespace) -> None:
    report = table_report(load_table(arguments.table))
    if arguments.json:
        print_json(report)
    else:
        print(describe(report))
