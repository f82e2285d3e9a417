"""The notes of a certificate and of `verify`, which say why a figure is missing or needs care."""

from ...gains_store.compiler.options import is_too_large, why_too_large
from ...gains_store.compiler.overdue import needed_waits
from ...gains_store.model import Model
from ...gains_store.model.cycle import phase_count
from ...gains_store.model.schedule import MAX_CHAIN, chain_size
from ...gains_store.table import Table

_UNOBSERVABLE = (
    "No output reveals the error in {}, and it never decays. So there is no steady error, and the "
    "published sd will say how large it has become."
)
_NOT_FOUND = "No stable table was found; more --effort or a larger --max-gains may find one. "
_EXACT = "This file runs on exact Kalman steps. It holds the gains of step 0 alone."
_OUTGROWN = "Its chain was too large for the release that made it; compile the model again."
_CONSTANT = (
    "There is no process noise on {}, and no decay, as with a constant bias. In the long run a "
    "filter stops correcting that, so the table is only marginally stable, and the long-run "
    "figures take it as known. The estimator keeps to exact steps for as long as it is still "
    "learning, and --table-only would never learn. A little noise in Q would mend both."
)
_SHORT_WAITS = (
    "The table lacks some steps at which a report of {} may still be on its way, so a node takes "
    "exact steps there."
)
_KNOWN_INPUTS = (
    "These figures take every sample of {} to arrive on time. Its losses and silences add to the "
    "error, and take exact steps; `sim` and `replay` show by how much."
)
_NO_CERTIFICATE = (
    "Equations that are not affine have no certificate. These figures hold for the runs that were "
    "played, and another manoeuvre or a wider prior may give others."
)
_NO_MANOEUVRE = (
    "The plant has no [manoeuvre] for {}, so that was noise with an sd of 1. Give one that is like "
    "the machine's work."
)
_CUT_SHORT = (
    "The runs were cut short, because the motion is slow to simulate, or a state ran away. More "
    "--steps help with the first, and a [manoeuvre] that holds the plant with the second."
)
_UNMET_MODES = (
    "No run was ever in {}, so nothing was checked there. Try more --steps, or a --plant that "
    "jumps there more often."
)
_NO_DELAYS = "Every report was played on time. `sim` and a node show what the delays add."
_INTERRUPTED = "The search was interrupted, and this is the best table that it had found."
_OUT_OF_EFFORT = "The search ended at its bound on work. More --effort may find a better table."

NO_LIMIT = "The Kalman filter's error was not estimated: the model is too large, or it has none."
NO_GAP = (
    "The Kalman limit could not be estimated to 1%, so no gap is given. Rare paths carry much of "
    "the error, or the filter forgets too slowly."
)
UNREACHED = "From the prior, the estimator had not reached the table after {:,} steps."
SHORT = (
    "The filter remembers about {:,.0f} steps, and each simulated run had {:,}. So the estimator's "
    "excess may be larger than shown, and its share on the table smaller."
)


def before_running(
    table: Table, unobservable: tuple[str, ...], constants: tuple[str, ...]
) -> tuple[str, ...]:
    """The notes that follow from the model and the search, with no simulation."""
    notes = []
    if unobservable:
        notes.append(_UNOBSERVABLE.format(_listed(unobservable)))
    if is_too_large(table.model):
        why = why_too_large(table.model)
        notes.append(f"{why[0].upper()}{why[1:]}. {_EXACT} `verify` measures its error.")
    elif table.model.sensors and table.schedule.too_large:
        notes.append(f"{_EXACT} {_OUTGROWN}")
    elif table.options.get("exact"):
        notes.append(_EXACT if unobservable else _NOT_FOUND + _EXACT)
    if constants and not table.finite:
        notes.append(_CONSTANT.format(_listed(constants)))
    if not table.finite:
        notes += _about_waits(table)
    notes += about_inputs(table.model)
    if table.options.get("interrupted"):
        notes.append(_INTERRUPTED)
    if table.options.get("out_of_effort"):
        notes.append(_OUT_OF_EFFORT)
    return tuple(notes)


def about_inputs(model: Model) -> tuple[str, ...]:
    """A note, if sensors give inputs. No check lets those go missing."""
    names = tuple(sensor.name for sensor in model.input_sensors)
    return (_KNOWN_INPUTS.format(_listed(names)),) if names else ()


def about_trial(plant: Model, unmet_modes: tuple[str, ...], is_cut: bool) -> tuple[str, ...]:
    """On what a trial of equations that are not affine leaves open."""
    notes = [_NO_CERTIFICATE]
    if is_cut:
        notes.append(_CUT_SHORT)
    if unmet_modes:
        notes.append(_UNMET_MODES.format(_listed(unmet_modes)))
    planned = plant.manoeuvre or {}
    if unplanned := tuple(name for name in plant.inputs if name not in planned):
        notes.append(_NO_MANOEUVRE.format(_listed(unplanned)))
    if any(sensor.delay for sensor in plant.sensors):
        notes.append(_NO_DELAYS)
    if names := tuple(sensor.name for sensor in plant.input_sensors if sensor.loss):
        notes.append(_KNOWN_INPUTS.format(_listed(names)))
    return tuple(notes)


def _about_waits(table: Table) -> list[str]:
    """A note, if the table waits less long for some sensor than a node may have to."""
    model = table.model
    needed = needed_waits(model)
    waits = table.waits or (0,) * len(needed)
    short = tuple(
        sensor.name
        for sensor, has, needs in zip(model.output_sensors, waits, needed, strict=True)
        if phase_count(sensor, model.dt, has) < phase_count(sensor, model.dt, needs)
    )
    if not short:
        return []
    modes = chain_size(model, needed)
    if modes > MAX_CHAIN:
        remedy = f"They would make a chain of {modes:,} modes, past the limit of {MAX_CHAIN:,}."
    else:
        remedy = f"Compiling with --max-gains {modes * len(table.next)} would make room for them."
    return [f"{_SHORT_WAITS.format(_listed(short))} {remedy}"]


def _listed(names: tuple[str, ...]) -> str:
    return ", ".join(map(repr, names))
