from argparse import ArgumentParser, Namespace
from typing import Any

from ...gains_store.errors import InputError, located
from ...gains_store.model.file import load_model
from ...gains_store.recursion.assessment import stability
from ...gains_store.table.file import load_table
from ...sim.expectations import Expected, as_claimed, check_plant, expect_steady, expect_trie
from ...sim.monte_carlo import Check, simulate
from .. import options, plots, workers
from ..table_report import STABILITY
from ..terminal import aligned, print_json, progress

_MAX_NUMBERS = 4 * 10**9  # steps x (states + outputs)^2, which bounds the memory of one run


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("table", help="a gain table, from `jumpfilter compile`")
    add("--plant", metavar="MODEL", help="the true system, with other transitions or noise levels")
    add(
        "--steps",
        type=options.bounded(int, 10**4, 10**8),
        metavar="N",
        help="to simulate in all (default: about a million)",
    )
    options.add_seed(parser)
    add("--plot", metavar="FILE", help="draw how the measured values settle")
    options.add_json(parser)
    workers.add_workers(parser)


def run(arguments: Namespace) -> int:
    options.check_outputs([arguments.plot], [arguments.table])
    plots.check(arguments.plot)
    table = load_table(arguments.table)
    plant = table.model
    if arguments.plant:
        plant = load_model(arguments.plant)
        with located(arguments.plant):
            check_plant(table.model, plant)
    most = _MAX_NUMBERS // (len(plant.states) + len(plant.outputs)) ** 2
    if (steps := arguments.steps or min(2**20, most)) > most:
        raise InputError(f"for a model of this size, --steps is at most {most:,}")

    report: dict[str, Any] = {"design_steady_mse": table.steady_mse}
    parts: dict[str, Expected | None] = {}
    checks: dict[str, dict[str, Check]] = {}
    with workers.executor(arguments) as executor, progress() as shown:
        if table.trie_states:
            parts["trie"] = expect_trie(table, plant)
        if not table.finite:
            steady, radius = expect_steady(table, plant)
            parts["steady"] = steady
            report["steady_mse"], report["spectral_radius"] = steady and steady.mse, radius
            report["stability"] = stability(radius) if steady else "unstable"
        for part, expected in parts.items():
            if expected is not None:
                if not arguments.plant:
                    expected = as_claimed(table, expected, part == "trie")
                mapper = executor.map if executor else map
                checks[part] = simulate(
                    table, plant, expected, part == "trie", steps, arguments.seed, shown, mapper
                )
    every = [check for part in checks.values() for check in part.values()]
    report["agrees"] = len(checks) == len(parts) and all(check.agrees for check in every)
    for part, found in checks.items():
        report[part] = {name: _fields(check) for name, check in found.items()}
    if arguments.plot and checks:
        plots.load("verification").draw(arguments.plot, table.model.name, checks)
    if arguments.json:
        print_json(report)
    else:
        print(_describe(report, checks, len(table.mse) - 1, bool(arguments.plant)))
    return 0 if report["agrees"] else 1


def _fields(check: Check) -> dict[str, Any]:
    return {key: v for key, v in check._asdict().items() if key != "runs"} | {
        "agrees": check.agrees
    }


def _describe(
    report: dict[str, Any], checks: dict[str, dict[str, Check]], horizon: int, other: bool
) -> str:
    lines = []
    if "stability" in report:
        verdict = STABILITY[report["stability"]].removesuffix(": see below")
        rows = [("spectral radius", f"{report['spectral_radius']:.5g}, {verdict}")]
        if other and report["steady_mse"] is not None:
            exact = (
                f"{report['steady_mse']:.7g}, against {report['design_steady_mse']:.7g} by design"
            )
            rows.append(("steady MSE on this plant", exact))
        lines.append(aligned(rows))
    table = [
        (
            f"MSE at step {horizon}"
            if (part, name) == ("trie", "mse")
            else f"{part} {name.upper()}",
            f"{check.predicted:.6g}",
            f"{check.measured:.6g}",
            f"{check.low:.5g} to {check.high:.5g}",
            ("agrees" if check.agrees else "DISAGREES") + ", heavy-tailed" * check.heavy_tailed,
        )
        for part, found in checks.items()
        for name, check in found.items()
    ]
    if table:
        lines.append(aligned([("", "predicted", "measured", "band", ""), *table]))
    if report.get("stability") == "unstable":
        lines.append("The table is not stable on this plant.")
    else:
        lines.append(
            f"The simulation {'agrees' if report['agrees'] else 'disagrees'} with the prediction."
        )
    return "\n\n".join(lines)
