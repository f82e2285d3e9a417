"""`jumpfilter clusters`: rank the ways to cluster a model's modes."""

from argparse import ArgumentParser, Namespace
from math import isfinite
from typing import Any

import numpy as np

from ...gains_store.compiler.options import AUTO_MEMORY
from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.model.file import load_model
from ...gains_store.recursion.clustering import cluster_names, clusters_text
from ...gains_store.recursion.limits import MAX_HORIZON
from ...gains_store.search.budget import parse_weights
from ...gains_store.search.clusterings import Question, Ranking, rank_clusterings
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
    question = _question(arguments)
    with workers.executor(arguments) as executor, progress() as shown:
        ranking = rank_clusterings(question, arguments.guided, shown, workers.mapper(executor))

    report = {
        "search": "exhaustive" if ranking.exhaustive else "guided",
        "horizon": question.horizon,
        "memory": question.memory,
        "left_out": ranking.left_out,
        "clusterings": _clusterings(question.model, ranking),
    }
    measure = _measure(question, weighted=bool(arguments.weights))
    if arguments.plot:
        draw = plots.load("clusterings").draw
        draw(arguments.plot, question.model.name, measure, report["clusterings"])
    if arguments.json:
        print_json(report)
    else:
        print(_describe(report, measure))


def _question(arguments: Namespace) -> Question:
    model = load_model(arguments.model, dt=arguments.dt)
    model.require_linear("a table with gains")
    if model.sensors:
        raise InputError("a model with sensors has no clusterings to choose; just compile it")
    memory = arguments.memory
    if memory is None and arguments.horizon is None:
        memory = AUTO_MEMORY
    weights = parse_weights(model, arguments.weights)
    return Question(model, weights, arguments.horizon, memory, arguments.max_gains)


def _measure(question: Question, weighted: bool) -> str:
    """The name of what the clusterings are ranked by."""
    if question.horizon:
        measure = f"MSE at step {question.horizon}"
    else:
        measure = f"steady MSE with memory {question.memory}"
    return f"weighted {measure}" if weighted else measure


def _clusterings(model: Model, ranking: Ranking) -> list[dict[str, Any]]:
    front = ranking.front()
    return [
        {
            "clusters": clusters_text(cluster_names(model, np.array(score.labels))),
            "count": max(score.labels) + 1,
            "gains": score.gains,
            "mse": score.cost,
            "pareto": score in front,
        }
        for score in ranking.scores
    ]


def _describe(report: dict[str, Any], measure: str) -> str:
    rows = [("rank", "clusters", "gains", measure, "Pareto front")]
    for rank, clustering in enumerate(report["clusterings"], 1):
        if rank > _SHOWN and not clustering["pareto"]:
            continue
        mse = f"{clustering['mse']:.10g}" if isfinite(clustering["mse"]) else "diverges"
        mark = "*" if clustering["pareto"] else ""
        rows.append((str(rank), clustering["clusters"], f"{clustering['gains']:,}", mse, mark))

    tried = len(report["clusterings"])
    left_out = report["left_out"]
    text = f"{aligned(rows)}\n\nThe search was {report['search']}, and tried {tried:,} clusterings."
    if left_out:
        text += f"\nIt left out {left_out:,} that were past its limits on size or work."
    return text
