"""`jumpfilter verify`: check a table, or a model, and the estimator's sd by Monte Carlo."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict, replace
from textwrap import fill
from typing import Any

from ...gains_store.errors import InputError
from ...gains_store.model import Model
from ...gains_store.table import Table
from ...gains_store.table.file import load_table_or_model
from ...sim.checks.cells import Honesty, Worst
from ...sim.checks.monte_carlo import Check
from ...sim.checks.runs import model_of
from ...sim.checks.trial import ASTRAY, Trial
from ...sim.checks.verification import MAX_STEPS, MIN_STEPS, Verification, verify
from ...sim.checks.what_if import Measured
from .. import options, plots, workers
from ..plants import load_plant
from ..table_report import NOTE_WIDTH, STABILITY, describe_live
from ..terminal import aligned, print_json, progress

Parts = dict[str, dict[str, Check]]  # the checks of the table alone, by its part and the quantity


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("table", help="a gain table from `jumpfilter compile`, or a model")
    add(
        "--plant",
        metavar="MODEL",
        help="the true system, with other transitions, noises, rates, losses or equations",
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
    table = load_table_or_model(arguments.table, dt=arguments.dt)
    model = model_of(table)
    plant = load_plant(arguments, model)
    if arguments.plot and (model.equations or (plant and plant.equations)):
        raise InputError("--plot draws the checks of a table, which need affine equations")
    if arguments.plot and not isinstance(table, Table):
        raise InputError("--plot draws the checks of a table, and this is a model")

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

    parts = _checked_parts(result)
    if arguments.plot and parts:
        plots.load("verification").draw(arguments.plot, model.name, parts)
    if arguments.json:
        print_json(_report(result))
    else:
        print(_describe(result, table, other_plant=plant is not None))
    return 0 if result.agrees else 1


def _checked_parts(result: Verification) -> Parts:
    parts = {"trie": result.trie, "steady": result.steady}
    return {part: checks for part, checks in parts.items() if checks}


def _report(result: Verification) -> dict[str, Any]:
    """The record as JSON. The parts of the table come last, and only if they were checked."""
    report = asdict(replace(result, trie=None, steady=None))
    del report["trie"], report["steady"]
    for part, checks in _checked_parts(result).items():
        report[part] = {quantity: _check_fields(check) for quantity, check in checks.items()}
    return report


def _check_fields(check: Check) -> dict[str, Any]:
    fields = check._asdict()
    del fields["runs"]
    fields["agrees"] = check.agrees
    return fields


def _describe(result: Verification, table: Table | Model, other_plant: bool) -> str:
    has_table = isinstance(table, Table) and not result.extended
    paragraphs = []
    if result.stability:
        paragraphs.append(_stability(result, result.stability, other_plant))
    parts = _checked_parts(result)
    if isinstance(table, Table) and parts:
        paragraphs.append(_table_alone(parts, horizon=len(table.mse) - 1))
    if result.extended:
        paragraphs.append(_trial(result.extended))
    if result.sd:
        is_trial = bool(result.extended)
        paragraphs.append(_honesty(result.sd, model_of(table), is_trial, has_table))
    if result.sensors:
        paragraphs.append(_sensors(result.sensors, result.design_steady_mse, has_table))
    if result.live:
        paragraphs.append(describe_live(result.live, has_table))
    if result.inferred:
        paragraphs.append(_inferred(result.inferred))
    paragraphs += [fill(note, NOTE_WIDTH) for note in result.notes]
    if has_table:
        paragraphs.append(_verdict(result, other_plant))
    else:
        paragraphs.append(_verdict_on_model(result, other_plant))
    return "\n\n".join(paragraphs)


def _stability(result: Verification, stability: str, other_plant: bool) -> str:
    meaning = STABILITY[stability].removesuffix(": see below")  # which only a certificate has
    rows = [("spectral radius", f"{result.spectral_radius:.8g}, {meaning}")]
    if other_plant and result.steady_mse is not None:
        exact = f"{result.steady_mse:.7g}, against {result.design_steady_mse:.7g} by design"
        rows.append(("steady MSE on this plant", exact))
    return aligned(rows)


def _table_alone(parts: Parts, horizon: int) -> str:
    rows = [("the table alone", "predicted", "measured", "band", "")]
    for part, checks in parts.items():
        for quantity, check in checks.items():
            title = f"{part} {quantity.upper()}"
            if part == "trie" and quantity == "mse":
                title = f"MSE at step {horizon}"
            band = f"{check.low:.5g} to {check.high:.5g}"
            verdict = "agrees" if check.agrees else "DISAGREES"
            if check.heavy_tailed:
                verdict += ", heavy-tailed"
            rows.append((title, f"{check.predicted:.6g}", f"{check.measured:.6g}", band, verdict))
    return aligned(rows)


def _verdict(result: Verification, other_plant: bool) -> str:
    if result.stability == "unstable":
        return "The table is not stable on this plant."
    if result.sd and not result.sd.honest and not other_plant:
        return "The estimator's sd cannot be trusted."
    if result.sensors and not _checked_parts(result):
        return "The table was not made for these rates and losses; exact steps make up for it."
    if result.agrees:
        return "The simulation agrees with the prediction."
    return "The simulation disagrees with the prediction."


def _verdict_on_model(result: Verification, other_plant: bool) -> str:
    if result.extended and result.extended.astray and not other_plant:
        return "The estimator can lose the state, or settle on a false solution."
    if result.sd and result.sd.honest:
        return "The estimator's sd agrees with its real error."
    if other_plant:
        return "On this plant, the estimator's sd is not its real error."
    return "The estimator's sd cannot be trusted."


def _sensors(measured: Measured, design: float | None, has_table: bool) -> str:
    designed = "" if design is None else f", against {design:.5g} by design"
    by_state = ", ".join(f"{name} {mse:.3g}" for name, mse in measured.mse_by_state.items())
    rows = [
        ("  MSE", f"{measured.mse:.5g} +/- {measured.mse_error:.2g}{designed}"),
        ("  Kalman filter's", f"{measured.kalman_mse:.5g}, on the same data"),
        ("  by state", by_state),
    ]
    if has_table:
        rows.append(("  on the table", f"{measured.on_table:.1%} of the steps"))
    title = "The estimator, with each sensor played at its rate and loss, and on time:"
    return f"{title}\n{aligned(rows)}"


def _inferred(measured: Measured) -> str:
    known = measured.kalman_mse
    rows = [
        ("  MSE with every mode known", f"{known:.5g}"),
        ("  inferring them", _beside(measured.mse, known)),
    ]
    for state, mse in measured.mse_by_state.items():
        rows.append((f"    {state}", _beside(mse, measured.kalman_by_state[state])))
    rows.append(("  holding the last instead", _beside(measured.held_mse or 0, known)))
    rows.append(("  the likeliest mode is right", f"in {measured.modes_right:.1%} of the steps"))
    title = "With modes hidden. This filter is approximate, so these are only measured:"
    return f"{title}\n{aligned(rows)}"


def _beside(mse: float, with_modes_known: float) -> str:
    if not with_modes_known:
        return f"{mse:.5g}"
    return f"{mse:.5g}, {mse / with_modes_known - 1:.1%} above"


def _trial(trial: Trial) -> str:
    rows = [("state", "RMS error", "RMS sd", "error / sd")]
    for state, rms in trial.rms.items():
        rows.append((state, f"{rms:.3g}", f"{trial.sd[state]:.3g}", f"{trial.ratio[state]:.3g}"))
    title = f"The plant was played {trial.runs} times from its prior, for {trial.steps:,} steps."
    astray = f"{trial.astray} of the runs ended over {ASTRAY} sd from the truth"
    if trial.astray:
        astray += f", {trial.unwarned} of them without the flag `doubtful`"
    doubt = f"{trial.doubtful:.2%} of all steps were doubtful."
    return f"{title}\n\n{aligned(rows)}\n{astray}. {doubt}"


def _honesty(sd: Honesty, model: Model, is_trial: bool, has_table: bool) -> str:
    # The sensors' phases count as modes, but not in a trial.
    names_modes = len(model.modes) > 1 or not is_trial
    rows = [
        ("the estimator", "worst", "limit", "", "where"),
        _worst_row("real error / sd", sd.overconfident, names_modes),
        _worst_row("sd / real error", sd.cautious, names_modes),
    ]
    if not names_modes:
        return aligned(rows)
    coverage = f"It made {sd.jumps:,} different jumps"
    if has_table:
        coverage += f", with {sd.on_table:.0%} of its steps on the table"
    return f"{aligned(rows)}\n{coverage}."


def _worst_row(title: str, worst: Worst, names_modes: bool) -> tuple[str, ...]:
    first, last = worst.steps
    steps = f"step {last}" if first == last else f"steps {first} to {last}"
    after = "at the start" if worst.after is None else f"after {worst.after}"
    verdict = "honest" if worst.ratio <= worst.limit else "DISHONEST"
    place = f"{worst.state}, in {steps}"
    if names_modes:
        place += f" of {worst.mode} {after}"
    return title, f"{worst.ratio:.3g}", f"{worst.limit:.3g}", verdict, place
