"""What `compile` and `inspect` say about a table."""

from collections.abc import Mapping
from dataclasses import asdict
from textwrap import fill
from typing import Any, NamedTuple

from ..gains_store.errors import size_text
from ..gains_store.model import Model, Sensor
from ..gains_store.model.named import HALVES
from ..gains_store.recursion.clustering import clusters_text
from ..gains_store.table import Table
from ..gains_store.table.file import checksum, file_size
from ..sim.checks.certificate import Certificate, Errors, ModeErrors
from ..sim.checks.live import Live
from .terminal import aligned, number

STABILITY = {
    "stable": "below 1, so the error is mean-square stable",
    "unstable": "above 1, so the mean square error grows without bound",
    "marginal": "marginal: see below",
}
_AXES = ("modes", "states", "outputs", "inputs")
_ROWS = 20  # of states or of modes; the worst are shown
NOTE_WIDTH = 100  # columns
_ROUGH = 0.02  # a figure whose standard error is a larger share of it is marked with ~
_NEGLIGIBLE = 1e-7  # a standard error below this share of the Kalman limit is left out
_NO_GAINS = (
    "The equations are not affine, so this file has no gains and no certificate. It holds the "
    "model, which runs on extended steps. They are approximate: `verify` tries them in simulation."
)

Row = tuple[str, ...]


def table_report(table: Table, certificate: Certificate) -> dict[str, Any]:
    model = table.model
    figures = asdict(certificate)
    if not certificate.weighted:
        del figures["weighted"]
    return {
        "model": model.name,
        **{key: list(getattr(model, key)) for key in _AXES},
        "options": dict(table.options),
        "waits": _waits(table),
        "gains": table.gains,
        "trie_gains": _trie_gains(table),
        "bytes": file_size(table),
        "checksum": checksum(table),
        "mse": table.mse.tolist(),
        **figures,
    }


def extended_report(table: Table) -> dict[str, Any]:
    """Of a table without gains. It has the usual keys, and each figure is empty."""
    report = table_report(table, Certificate(notes=(_NO_GAINS,)))
    return report | {"source": "extended", "instructions": _instructions(table.model)}


def _instructions(model: Model) -> dict[str, int]:
    """For each half that is not affine, those of the mode that has the most."""
    halves = {half: getattr(model.equations, half) for half in HALVES}
    return {
        half: max(len(program.code) for program in programs)
        for half, programs in halves.items()
        if programs
    }


def describe_extended(table: Table) -> str:
    rows = _about_model(table)
    instructions = _instructions(table.model)
    for half in HALVES:
        if half in instructions:
            rows.append((half, f"{instructions[half]:,} instructions, with the derivatives"))
        else:
            rows.append((half, "affine"))
    rows.append(("size", f"no gains, {size_text(file_size(table))}"))
    return f"{aligned(rows)}\n\n{fill(_NO_GAINS, NOTE_WIDTH)}"


def _waits(table: Table) -> dict[str, int]:
    """By sensor, for those that have any."""
    sensors = zip(table.model.output_sensors, table.waits, strict=False)
    return {sensor.name: wait for sensor, wait in sensors if wait}


def _trie_gains(table: Table) -> int:
    return table.trie_states * len(table.chain.modes)


def describe(table: Table, certificate: Certificate) -> str:
    paragraphs = [aligned(_about_model(table) + _about_table(table, certificate))]
    if certificate.by_mode:
        title = "The estimator, which takes exact steps where the table does not fit:"
        paragraphs.append(f"{title}\n{aligned(_estimator(certificate))}")
    if certificate.live:
        paragraphs.append(describe_live(certificate.live))
    if not table.finite:
        title = "The table alone, as with --table-only:"
        paragraphs.append(f"{title}\n{aligned(_alone(certificate, table.options))}")
        paragraphs.append(_by_state(certificate))
    if certificate.by_mode:
        paragraphs.append(_by_mode(certificate.by_mode))
    for note in certificate.notes:
        paragraphs.append(fill(note, NOTE_WIDTH, break_long_words=False, break_on_hyphens=False))
    return "\n\n".join(paragraphs)


def describe_live(live: Live, has_table: bool = True) -> str:
    share = f"{live.on_table:.1%} +/- {live.on_table_error:.1%}"
    rows = [("  on the table", f"{share} of the steps, after the start")] if has_table else []
    for state, rms in list(live.rms.items())[:_ROWS]:
        rows.append((f"  RMS error of {state}", f"{rms:.3g}, with an sd of {live.sd[state]:.3g}"))
    return f"A live node, which publishes while delayed reports are on their way:\n{aligned(rows)}"


def _about_model(table: Table) -> list[Row]:
    model = table.model
    rows: list[Row] = [("model", model.name)]
    for axis in _AXES:
        names = getattr(model, axis)
        if names:
            rows.append(("", f"{axis} {', '.join(names)}"))
    for i, sensor in enumerate(model.sensors):
        rows.append(("sensors" if i == 0 else "", _sensor(sensor)))
    if not (model.sensors or model.equations):
        rows.append(("clusters", clusters_text(table.options.get("clusters", []))))
    return rows


def _about_table(table: Table, certificate: Certificate) -> list[Row]:
    horizon = len(table.mse) - 1
    has_trie = horizon > 0 and not table.options.get("exact")
    rows: list[Row] = []
    if has_trie:
        rows.append(("trie", f"steps 0 to {horizon - 1}, {_trie_gains(table):,} gains"))
    rows.append(("steady part", _steady_kind(table.options)))
    if _waits(table):
        waits = ", ".join(f"{name} {steps}" for name, steps in _waits(table).items())
        rows.append(("overdue steps", waits))
    rows.append(("size", f"{table.gains:,} gains, {size_text(file_size(table))}"))
    if has_trie:
        rows.append((f"MSE at step {horizon}", f"{table.mse[-1]:.10g}"))
    if certificate.kalman_limit is not None:
        rows.append(("Kalman limit", _limit(vars(certificate))))
    return rows


def _sensor(sensor: Sensor) -> str:
    text = f"{sensor.name}, "
    text += f"at {sensor.rate:g} Hz" if sensor.rate else "at every step"
    if sensor.loss:
        text += f", losing {100 * sensor.loss:g}%"
        if sensor.burst:
            text += f" in bursts of {sensor.burst:g}"
    if sensor.delay:
        text += f", with a delay of {sensor.delay:g} s"
    return text


def _estimator(certificate: Certificate) -> list[Row]:
    mse = certificate.estimator_mse
    limit = certificate.kalman_limit
    gap = None
    if certificate.gap is not None and mse and limit:
        gap = mse / limit - 1

    worst_state = certificate.worst_state or ""
    worst_mode = certificate.worst_mode or ""
    modes = certificate.by_mode
    largest = max(modes, key=lambda name: modes[name].kalman)
    on_table = f"{certificate.on_table:.1%} +/- {certificate.on_table_error:.1%}"
    on_table += " of the steps"
    if certificate.live:
        on_table = f"{certificate.on_table_on_time:.1%} of the steps, if no report were delayed"
    first = certificate.first_on_table
    return [
        (_long_run_title(certificate), number(mse, 5) + _above(gap)),
        ("  worst state", worst_state + _above(certificate.by_state[worst_state].excess)),
        ("  worst mode", worst_mode + _excess_in_mode(modes[worst_mode])),
        ("  largest MSE", f"{_cells(modes[largest]).estimator}, in {largest}"),
        ("  on the table", on_table),
        ("  first reached", "not in the simulation" if first is None else f"at step {first:,}"),
    ]


def _excess_in_mode(mode: ModeErrors) -> str:
    text = _above(mode.excess)
    if len(mode.by_state) > 1:
        state = max(mode.by_state, key=lambda name: mode.by_state[name].excess)
        text += f"; its {state} by {mode.by_state[state].excess:.3%}"
    return text


def _alone(certificate: Certificate, options: Mapping[str, Any]) -> list[Row]:
    steady_mse = f"{certificate.steady_mse:.7g}{_above(certificate.gap)}"
    rows: list[Row] = [(_long_run_title(certificate), steady_mse)]
    weighted = certificate.weighted
    if weighted:
        weights = ", ".join(f"{weight:g}" for weight in options["weights"])
        mse = f"{weighted['steady_mse']:.7g}{_above(weighted['gap'])}"
        rows.append(("  weighted MSE", f"{mse}, with weights {weights}"))
        if weighted["kalman_limit"] is not None:
            rows.append(("  weighted limit", _limit(weighted)))
    radius = _radius(certificate.spectral_radius or 0)
    meaning = STABILITY[certificate.stability or ""]
    rows.append(("  spectral radius", f"{radius}, {meaning}"))
    return rows


def _radius(radius: float) -> str:
    """With enough digits to show on which side of 1 it is."""
    distance = abs(radius - 1)
    if distance > 1e-4:
        return f"{radius:.5g}"
    if distance > 1e-7:
        return f"{radius:.8g}"
    return f"{radius:.14g}"


def _long_run_title(certificate: Certificate) -> str:
    has_phases = any(mode.steps for mode in certificate.by_mode.values())
    return "  steady MSE after the phases" if has_phases else "  steady MSE"


def _above(gap: float | None) -> str:
    return "" if gap is None else f", {gap:.3%} above the Kalman filter's"


def _limit(figures: dict[str, Any]) -> str:
    value = figures["kalman_limit"]
    error = figures["kalman_limit_error"]
    if error > _NEGLIGIBLE * value:
        return f"{value:.6g} +/- {error:.1g}"
    return f"{value:.6g}"


def _by_state(certificate: Certificate) -> str:
    rows = {
        name: (name, *_cells(certificate.by_state.get(name)), f"{alone:.4g}")
        for name, alone in certificate.mse_by_state.items()
    }
    head = ("steady MSE of", "Kalman", "estimator", "above", "table alone")
    return _worst_rows(head, rows, certificate.by_state)


def _by_mode(modes: dict[str, ModeErrors]) -> str:
    rows = {}
    for name, mode in modes.items():
        on_table = "-" if mode.on_table is None else f"{mode.on_table:.0%}"
        rows[name] = (name, *_cells(mode), on_table, _extent(mode))
    head = ("MSE in mode", "Kalman", "estimator", "above", "on the table", "")
    return _worst_rows(head, rows, modes)


def _extent(mode: ModeErrors) -> str:
    """How much time is spent in the mode."""
    if mode.steps is None:
        return f"{100 * mode.share:.3g}% of the long run"
    decimals = 0 if mode.steps >= 10 else 2
    return f"a phase of {mode.steps:,.{decimals}f} steps"


class _Cells(NamedTuple):
    """The estimator's error beside the Kalman filter's, as three cells of a row."""

    kalman: str = "-"
    estimator: str = "-"
    above: str = "-"


def _cells(errors: Errors | None) -> _Cells:
    if errors is None:
        return _Cells()
    is_rough = errors.kalman > 0 and errors.kalman_error > _ROUGH * errors.kalman
    mark = "~" if is_rough else ""
    kalman = f"{mark}{errors.kalman:.4g}"
    if errors.estimator is None:
        return _Cells(kalman)
    return _Cells(kalman, f"{mark}{errors.estimator:.4g}", f"{errors.excess:.2%}")


def _worst_rows(head: Row, rows: Mapping[str, Row], errors: Mapping[str, Errors]) -> str:
    """The rows with the largest excess, in their own order. With no `errors`, the first ones."""
    ranked = list(rows)
    if errors:
        ranked.sort(key=lambda name: -errors[name].excess)
    kept = ranked[:_ROWS]
    text = aligned([head, *(row for name, row in rows.items() if name in kept)])
    if len(rows) > _ROWS:
        text += f"\nand {len(rows) - _ROWS} more, which --json has"
    return text


def _steady_kind(options: Mapping[str, Any]) -> str:
    if options.get("exact"):
        return "none: every step is exact"
    if options.get("finite"):
        return "none"
    if "memory" in options:
        return f"a window of the last {options['memory']} clusters"
    if options.get("interrupted"):
        return "the best fit found before an interrupt"
    if "within" in options:
        return f"the smallest fit found within {100 * options['within']:g}% of the Kalman limit"
    if "max_size" in options:
        return f"the best fit found for {options['max_size']:,} bytes"
    if "max_gains" in options:
        return f"the best fit found for {options['max_gains']:,} gains"
    return "the best fit found for the default budget"
