"""What `compile` and `inspect` say about a table."""

from typing import Any

from ..gains_store.compiler.certificate import certify
from ..gains_store.errors import size_text
from ..gains_store.recursion.clustering import clusters_text
from ..gains_store.table import Table
from ..gains_store.table.file import checksum, file_size
from .terminal import aligned, progress

STABILITY = {
    "stable": "below 1, so the error is mean-square stable",
    "unstable": "above 1, so the mean square error grows without bound",
    "marginal": "marginal: see below",
}
_MARGINAL = """\
Part of the state has no process noise and does not decay, such as a constant bias. In the long run
the filter stops correcting it, so an error there neither grows nor fades. The estimator keeps to
exact Kalman steps for as long as it is still learning that part, and --table-only would never learn
it. Give it a little process noise in Q to make the table stable."""


def table_report(table: Table) -> dict[str, Any]:
    model = table.model
    with progress() as shown:
        certificate = {} if table.finite else certify(table, shown)
    return {
        "model": model.name,
        **{key: list(getattr(model, key)) for key in ("modes", "states", "outputs", "inputs")},
        "options": dict(table.options),
        "gains": table.gains,
        "trie_gains": table.trie_states * len(model.modes),
        "bytes": file_size(table),
        "checksum": checksum(table),
        "mse": table.mse.tolist(),
        "steady_mse": table.steady_mse,
        **certificate,
    }


def describe(report: dict[str, Any]) -> str:
    options, horizon = report["options"], len(report["mse"]) - 1
    axes = (
        f"{key} {', '.join(report[key])}"
        for key in ("modes", "states", "outputs", "inputs")
        if report[key]
    )
    rows = [("model", report["model"]), *(("", text) for text in axes)]
    rows.append(("clusters", clusters_text(options.get("clusters", []))))
    if horizon:
        rows.append(("trie", f"steps 0 to {horizon - 1}, {report['trie_gains']:,} gains"))
    rows.append(("steady part", _steady_kind(options)))
    rows.append(("size", f"{report['gains']:,} gains, {size_text(report['bytes'])}"))
    if horizon:
        rows.append((f"MSE at step {horizon}", f"{report['mse'][-1]:.10g}"))
    if report["steady_mse"] is None:
        return aligned(rows)
    rows.append(("steady MSE", f"{report['steady_mse']:.7g}"))
    rows += [(f"  {state}", f"{mse:.4g}") for state, mse in report["mse_by_state"].items()]
    rows.append(("Kalman limit", _limit(report)))
    if weighted := report.get("weighted"):
        weights = ", ".join(f"{weight:g}" for weight in options["weights"])
        rows.append(("weighted MSE", f"{weighted['steady_mse']:.7g}, with weights {weights}"))
        rows.append(("weighted limit", _limit(weighted)))
    verdict = report["stability"]
    rows.append(("spectral radius", f"{report['spectral_radius']:.5g}, {STABILITY[verdict]}"))
    return aligned(rows) + (f"\n\n{_MARGINAL}" if verdict == "marginal" else "")


def _limit(figures: dict[str, Any]) -> str:
    return (
        f"{figures['kalman_limit']:.6g} +/- {figures['kalman_limit_error']:.1g}; "
        f"the table is {figures['gap']:.3%} above it"
    )


def _steady_kind(options: dict[str, Any]) -> str:
    if options.get("finite"):
        return "none"
    if "memory" in options:
        return f"a window of the last {options['memory']} clusters"
    if "within" in options:
        return f"the smallest fit found within {100 * options['within']:g}% of the Kalman limit"
    if "max_size" in options:
        return f"the best fit found for {options['max_size']:,} bytes"
    if "max_gains" in options:
        return f"the best fit found for {options['max_gains']:,} gains"
    return "the best fit found for the default budget of 1,024 gains"
