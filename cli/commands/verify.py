from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from typing import Any

from ...gains_store.errors import located
from ...gains_store.model.file import load_model
from ...gains_store.table.file import load_table
from ...sim.checks.expectations import check_plant
from ...sim.checks.honesty import Honesty, Worst
from ...sim.checks.monte_carlo import Check
from ...sim.checks.verification import MAX_STEPS, MIN_STEPS, Verification, verify
from ...sim.checks.what_if import Measured
from .. import options, plots, workers
from ..table_report import STABILITY
from ..terminal import aligned, print_json, progress


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("table", help="a gain table, from `jumpfilter compile`")
    add(
        "--plant",
        metavar="MODEL",
        help="the true system, with other transitions, noises, rates or losses",
    )
    add(
        "--steps",
        type=options.bounded(int, MIN_STEPS, MAX_STEPS),
        metavar="N",
        help="to simulate for each check (default: about a million)",
    )
    options.add_infer(add, "also measure what it costs to infer the modes")
    add("--hide-modes", type=float, metavar="P", help="the share that is not reported (default 1)")
    options.add_dt(parser)
    options.add_seed(parser)
    add("--plot", metavar="FILE", help="draw how the measured values settle")
    options.add_json(parser)
    workers.add_workers(parser)


def run(arguments: Namespace) -> int:
    options.check_outputs([arguments.plot], [arguments.table])
    plots.check(arguments.plot)
    table = load_table(arguments.table)
    plant = load_model(arguments.plant, dt=arguments.dt) if arguments.plant else None
    if plant:
        with located(arguments.plant):
            check_plant(table.model, plant)
    hidden = 1 if arguments.hide_modes is None else arguments.hide_modes
    with workers.executor(arguments) as executor, progress() as shown:
        result = verify(
            table,
            plant,
            steps=arguments.steps,
            seed=arguments.seed,
            infer_mode=arguments.infer_mode or arguments.hide_modes is not None,
            hide_modes=hidden,
            executor=executor,
            progress=shown,
        )
    checks = {part: found for part in ("trie", "steady") if (found := getattr(result, part))}
    if arguments.plot and checks:
        plots.load("verification").draw(arguments.plot, table.model.name, checks)
    if arguments.json:
        report = {
            key: value for key, value in vars(result).items() if key not in ("trie", "steady")
        }
        for part, found in checks.items():
            report[part] = {name: _fields(check) for name, check in found.items()}
        records = {"sd": result.sd, "sensors": result.sensors, "inferred": result.inferred}
        print_json(report | {key: record and asdict(record) for key, record in records.items()})
    else:
        print(_describe(result, checks, len(table.mse) - 1, plant is not None))
    return 0 if result.agrees else 1


def _fields(check: Check) -> dict[str, Any]:
    return {key: v for key, v in check._asdict().items() if key != "runs"} | {
        "agrees": check.agrees
    }


def _describe(
    result: Verification, checks: dict[str, dict[str, Check]], horizon: int, other: bool
) -> str:
    lines = []
    if result.stability:
        verdict = STABILITY[result.stability].removesuffix(": see below")
        rows = [("spectral radius", f"{result.spectral_radius:.8g}, {verdict}")]
        if other and result.steady_mse is not None:
            exact = f"{result.steady_mse:.7g}, against {result.design_steady_mse:.7g} by design"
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
        lines.append(aligned([("the table alone", "predicted", "measured", "band", ""), *table]))
    if result.sd:
        lines.append(_honesty(result.sd))
    if result.sensors:
        lines.append(_sensors(result.sensors, result.design_steady_mse))
    if result.inferred:
        lines.append(_inferred(result.inferred))
    if result.stability == "unstable":
        lines.append("The table is not stable on this plant.")
    elif result.sd and not result.sd.honest and not other:
        lines.append("The estimator's sd cannot be trusted.")
    elif not checks and result.sensors:
        lines.append(
            "The table was not made for these rates and losses; exact steps make up for it."
        )
    else:
        lines.append(
            f"The simulation {'agrees' if result.agrees else 'disagrees'} with the prediction."
        )
    return "\n\n".join(lines)


def _sensors(measured: Measured, design: float | None) -> str:
    designed = "" if design is None else f", against {design:.5g} by design"
    by_state = ", ".join(f"{name} {mse:.3g}" for name, mse in measured.mse_by_state.items())
    rows = [
        ("  MSE", f"{measured.mse:.5g} +/- {measured.mse_error:.2g}{designed}"),
        ("  Kalman filter's", f"{measured.kalman_mse:.5g}, on the same data"),
        ("  by state", by_state),
        ("  on the table", f"{measured.on_table:.1%} of the steps"),
    ]
    return "The estimator, with each sensor played at its rate and loss:\n" + aligned(rows)


def _inferred(measured: Measured) -> str:
    def beside(mse: float, known: float) -> str:
        return f"{mse:.5g}, {mse / known - 1:.1%} above" if known else f"{mse:.5g}"

    known = measured.kalman_mse
    rows = [
        ("  MSE with every mode known", f"{known:.5g}"),
        ("  inferring them", beside(measured.mse, known)),
        *(
            (f"    {s}", beside(v, measured.kalman_by_state[s]))
            for s, v in measured.mse_by_state.items()
        ),
        ("  holding the last instead", beside(measured.held_mse or 0, known)),
        ("  the likeliest mode is right", f"in {measured.modes_right:.1%} of the steps"),
    ]
    title = "With modes hidden. This filter is approximate, so these are only measured:"
    return f"{title}\n{aligned(rows)}"


def _honesty(sd: Honesty) -> str:
    def row(title: str, worst: Worst) -> tuple[str, ...]:
        first, last = worst.steps
        steps = f"step {last}" if first == last else f"steps {first} to {last}"
        after = "at the start" if worst.after is None else f"after {worst.after}"
        verdict = "honest" if worst.ratio <= worst.limit else "DISHONEST"
        place = f"{worst.state}, in {steps} of {worst.mode} {after}"
        return title, f"{worst.ratio:.3g}", f"{worst.limit:.3g}", verdict, place

    rows = [row("real error / sd", sd.overconfident), row("sd / real error", sd.cautious)]
    made = (
        f"It made {sd.jumps:,} different jumps, with {sd.on_table:.0%} of its steps on the table."
    )
    return aligned([("the estimator", "worst", "limit", "", "where"), *rows]) + "\n" + made
