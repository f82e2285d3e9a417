from argparse import ArgumentParser, Namespace

from ...gains_store.table_file import load_table
from .. import options
from ..table_report import print_table_report


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("table", help="a gain table, from `jumpfilter compile`")
    options.add_json(parser)


def run(arguments: Namespace) -> None:
    print_table_report(load_table(arguments.table), arguments.json)
