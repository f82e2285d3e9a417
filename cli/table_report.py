"""What `compile` and `inspect` say about a table."""

from collections.abc import Mapping
from dataclasses import asdict
from textwrap import fill
from typing import Any

from ..gains_store.errors import size_text
from ..gains_store.model import Sensor
from ..gains_store.recursion.clustering import clusters_text
from ..gains_store.table import Table
from ..gains_store.table.file import checksum, file_size
from ..sim.checks.certificate import Certificate, Errors, ModeErrors
from .terminal import aligned, number

STABILITY = {
    "stable": "below 1, so the error is mean-square stable",
    "unstable": "above 1, so the mean square error grows without bound",
    "marginal": "marginal: see below",
}
_AXES = ("modes", "states", "outputs", "inputs")
_ROWS = 20  # of states or of modes; the worst are shown


def table_report(table: Table, certificate: Certificate) -> dict[str, Any]:
    model, figures = table.model, asdict(certificate)
    if not certificate.weighted:
        del figures["weighted"]
    return {
        "model": model.name,
        **{key: list(getattr(model, key)) for key in _AXES},
        "options": dict(table.options),
        "gains": table.gains,
        "trie_gains": table.trie_states * len(table.chain.modes),
        "bytes": file_size(table),
        "checksum": checksum(table),
        "mse": table.mse.tolist(),
        **figures,
    }


def describe(table: Table, certificate: Certificate) -> str:
    model, options, horizon = table.model, dict(table.options), len(table.mse) - 1
    rows = [("model", model.name)]
    rows += [("", f"{key} {', '.join(names)}") for key in _AXES if (names := getattr(model, key))]
    rows += [("sensors" * (i == 0), _sensor(sensor)) for i, sensor in enumerate(model.sensors)]
    if not model.sensors:
        rows.append(("clusters", clusters_text(options.get("clusters", []))))
    if has_trie := horizon and not options.get("exact"):
        gains = table.trie_states * len(table.chain.modes)
        rows.append(("trie", f"steps 0 to {horizon - 1}, {gains:,} gains"))
    rows.append(("steady part", _steady_kind(options)))
    rows.append(("size", f"{table.gains:,} gains, {size_text(file_size(table))}"))
    if has_trie:
        rows.append((f"MSE at step {horizon}", f"{table.mse[-1]:.10g}"))
    if certificate.kalman_limit is not None:
        rows.append(("Kalman limit", _limit(vars(certificate))))
    parts = [aligned(rows)]
    if certificate.by_mode:
        parts.append("The estimator, which takes exact steps where the table does not fit:")
        parts[-1] += "\n" + aligned(_estimator(certificate))
    if not table.finite:
        parts.append(
            "The table alone, as with --table-only:\n" + aligned(_alone(certificate, options))
        )
        parts.append(_by_state(certificate))
    if certificate.by_mode:
        parts.append(_by_mode(certificate.by_mode))
    notes = (
        fill(text, 100, break_long_words=False, break_on_hyphens=False)
        for text in certificate.notes
    )
    return "\n\n".join([*parts, *notes])


def _sensor(sensor: Sensor) -> str:
    text = f"{sensor.name}, " + (f"at {sensor.rate:g} Hz" if sensor.rate else "at every step")
    bursts = f" in bursts of {sensor.burst:g}" if sensor.burst else ""
    return text + f", losing {100 * sensor.loss:g}%{bursts}" * bool(sensor.loss)


def _estimator(certificate: Certificate) -> list[tuple[str, str]]:
    mse = certificate.estimator_mse
    limit = certificate.kalman_limit
    first = certificate.first_on_table
    state, mode = certificate.worst_state or "", certificate.worst_mode or ""
    gap = None if certificate.gap is None or not (mse and limit) else mse / limit - 1
    modes, share = certificate.by_mode, f"{certificate.on_table:.1%}"
    inside, largest = modes[mode].by_state, max(modes, key=lambda name: modes[name].kalman)
    worst = max(inside, key=lambda name: inside[name].excess)
    where = f"; its {worst} by {inside[worst].excess:.3%}"
    return [
        (_long_run(certificate), number(mse, 5) + _above(gap)),
        ("  worst state", state + _above(certificate.by_state[state].excess)),
        ("  worst mode", mode + _above(modes[mode].excess) + where * (len(inside) > 1)),
        ("  largest MSE", f"{_beside(modes[largest])[1]}, in {largest}"),
        ("  on the table", f"{share} +/- {certificate.on_table_error:.1%} of the steps"),
        ("  first reached", "not in the simulation" if first is None else f"at step {first:,}"),
    ]


def _alone(certificate: Certificate, options: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [(_long_run(certificate), f"{certificate.steady_mse:.7g}{_above(certificate.gap)}")]
    if weighted := certificate.weighted:
        weights = ", ".join(f"{weight:g}" for weight in options["weights"])
        mse = f"{weighted['steady_mse']:.7g}{_above(weighted['gap'])}"
        rows.append(("  weighted MSE", f"{mse}, with weights {weights}"))
        if weighted["kalman_limit"] is not None:
            rows.append(("  weighted limit", _limit(weighted)))
    radius, verdict = certificate.spectral_radius or 0, STABILITY[certificate.stability or ""]
    digits = 5 if abs(radius - 1) > 1e-4 else 8 if abs(radius - 1) > 1e-7 else 14
    return [*rows, ("  spectral radius", f"{radius:.{digits}g}, {verdict}")]


def _long_run(certificate: Certificate) -> str:
    has_phases = any(mode.steps for mode in certificate.by_mode.values())
    return "  steady MSE" + " after the phases" * has_phases


def _above(gap: float | None) -> str:
    return "" if gap is None else f", {gap:.3%} above the Kalman filter's"


def _limit(figures: dict[str, Any]) -> str:
    value, error = figures["kalman_limit"], figures["kalman_limit_error"]
    return f"{value:.6g}" + (f" +/- {error:.1g}" if error > 1e-7 * value else "")


def _by_state(certificate: Certificate) -> str:
    rows = {
        name: (name, *_beside(certificate.by_state.get(name)), f"{alone:.4g}")
        for name, alone in certificate.mse_by_state.items()
    }
    head = ("steady MSE of", "Kalman", "estimator", "above", "table alone")
    return _worst_rows(head, rows, certificate.by_state)


def _by_mode(modes: dict[str, ModeErrors]) -> str:
    rows = {
        name: (
            name,
            *_beside(mode),
            "-" if mode.on_table is None else f"{mode.on_table:.0%}",
            f"{100 * mode.share:.3g}% of the long run"
            if mode.steps is None
            else f"a phase of {mode.steps:,.{0 if mode.steps >= 10 else 2}f} steps",
        )
        for name, mode in modes.items()
    }
    return _worst_rows(
        ("MSE in mode", "Kalman", "estimator", "above", "on the table", ""), rows, modes
    )


def _beside(errors: Errors | None) -> tuple[str, str, str]:
    if errors is None:
        return "-", "-", "-"
    rough = "~" * (errors.kalman_error > 0.02 * errors.kalman > 0)
    if errors.estimator is None:
        return f"{rough}{errors.kalman:.4g}", "-", "-"
    return f"{rough}{errors.kalman:.4g}", f"{rough}{errors.estimator:.4g}", f"{errors.excess:.2%}"


def _worst_rows(
    head: tuple[str, ...], rows: Mapping[str, tuple[str, ...]], errors: Mapping[str, Errors]
) -> str:
    worst = sorted(rows, key=lambda name: -errors[name].excess if errors else 0)[:_ROWS]
    text = aligned([head, *(row for name, row in rows.items() if name in worst)])
    return text + f"\nand {len(rows) - _ROWS} more, which --json has" * (len(rows) > _ROWS)


def _steady_kind(options: dict[str, Any]) -> str:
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
    return "the best fit found for the default budget of 1,024 gains"
