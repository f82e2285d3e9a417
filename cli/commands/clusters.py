from argparse import ArgumentParser, Namespace
from math import isfinite

import numpy as np

from ...gains_store.compiler.options import AUTO_MEMORY
from ...gains_store.errors import InputError
from ...gains_store.model.file import load_model
from ...gains_store.recursion.clustering import cluster_names, clusters_text
from ...gains_store.recursion.limits import MAX_HORIZON
from ...gains_store.search.budget import parse_weights
from ...gains_store.search.clusterings import Question, rank_clusterings
from .. import options, plots, workers
from ..options import bounded
from ..terminal import aligned, print_json, progress

_SHOWN = 20  # rows, besides the Pareto front


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", help="a model file")
    options.add_dt(parser)
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--horizon",
        type=bounded(int, 1, MAX_HORIZON),
        metavar="S",
        help="rank tries by their MSE at step S",
    )
    add(
        "--memory",
        type=bounded(int, 0, 62),
        metavar="D",
        help=f"rank windows by their steady MSE (the default, with D = {AUTO_MEMORY})",
    )
    add = parser.add_argument
    add("--max-gains", type=bounded(int, 1), metavar="G", help="leave out larger tables")
    add("--guided", action="store_true", help="search, even where all could be tried")
    options.add_weights(parser)
    add("--plot", metavar="FILE", help="draw the MSE against the number of clusters")
    options.add_json(parser)
    workers.add_workers(parser)


def run(arguments: Namespace) -> None:
    options.check_outputs([arguments.plot], [arguments.model])
    plots.check(arguments.plot)
    model, horizon = load_model(arguments.model, dt=arguments.dt), arguments.horizon
    if model.sensors:
        raise InputError("a model with sensors has no clusterings to choose; just compile it")
    memory = AUTO_MEMORY if horizon is None and arguments.memory is None else arguments.memory
    weights = parse_weights(model, arguments.weights)
    question = Question(model, weights, horizon, memory, arguments.max_gains)
    with workers.executor(arguments) as executor, progress() as shown:
        ranking = rank_clusterings(
            question, arguments.guided, shown, executor.map if executor else map
        )
    front = ranking.front()
    rows = [
        {
            "clusters": clusters_text(cluster_names(model, np.array(score.labels))),
            "count": max(score.labels) + 1,
            "gains": score.gains,
            "mse": score.cost,
            "pareto": score in front,
        }
        for score in ranking.scores
    ]
    measure = f"MSE at step {horizon}" if horizon else f"steady MSE with memory {memory}"
    measure = f"weighted {measure}" if arguments.weights else measure
    if arguments.plot:
        plots.load("clusterings").draw(arguments.plot, model.name, measure, rows)
    search = "exhaustive" if ranking.exhaustive else "guided"
    if arguments.json:
        print_json(
            {
                "search": search,
                "horizon": horizon,
                "memory": memory,
                "left_out": ranking.left_out,
                "clusterings": rows,
            }
        )
        return
    table = [
        (
            str(rank),
            str(row["clusters"]),
            f"{score.gains:,}",
            f"{score.cost:.10g}" if isfinite(score.cost) else "diverges",
            "*" * (score in front),
        )
        for rank, (row, score) in enumerate(zip(rows, ranking.scores, strict=True), 1)
        if rank <= _SHOWN or score in front
    ]
    print(aligned([("rank", "clusters", "gains", measure, "Pareto front"), *table]))
    print(f"\nThe search was {search}, and tried {len(rows):,} clusterings.")
    if ranking.left_out:
        print(f"It left out {ranking.left_out:,} that were past its limits on size or work.")
