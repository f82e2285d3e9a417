from argparse import ArgumentParser, Namespace

from ...gains_store.compiler import compile_table
from ...gains_store.model_file import load_model
from ...gains_store.table_file import save_table
from .. import options
from ..table_report import print_table_report
from ..terminal import progress


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a model file")
    add("-o", "--output", required=True, metavar="TABLE", help="the table file to write")
    add(
        "--clusters",
        default="all",
        help='what the table may tell apart in its past: one, all (the default) or such as "1,2,3|4"',
    )
    add("--horizon", type=int, metavar="S", help="begin with the paper's trie, for S steps")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--finite", action="store_true", help="end with the trie")
    add("--memory", type=int, metavar="D", help="run for ever on the last D clusters")
    options.add_json(parser)


def run(arguments: Namespace) -> None:
    options.check_outputs([arguments.output], [arguments.model])
    model = load_model(arguments.model)
    with progress() as shown:
        table = compile_table(
            model,
            clusters=arguments.clusters,
            horizon=arguments.horizon,
            finite=arguments.finite,
            memory=arguments.memory,
            progress=shown,
        )
    save_table(table, arguments.output)
    print_table_report(table, arguments.json)
