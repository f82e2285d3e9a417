from argparse import ArgumentParser, Namespace
from pathlib import Path

from ...gains_store.errors import InputError
from ...gains_store.model.file import load_model, save_model
from ...logs.reading.reader import open_log
from ...logs.replaying import replay
from ...logs.track import all_steps, make_track
from ...logs.tuning import Scale, Tuning, tune
from ...node.estimator import Estimator
from ...node.stream import Rules, Stream
from .. import options
from ..terminal import aligned, note, print_json, progress


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", help="the model to start from")
    options.add_dt(parser)
    options.add_log(parser)
    parser.add_argument(
        "-o", "--output", required=True, metavar="MODEL2", help="the fitted model, as TOML or JSON"
    )
    options.add_json(parser)


def run(arguments: Namespace) -> None:
    options.check_outputs([arguments.output], [arguments.model, arguments.log])
    if Path(arguments.output).suffix.lower() in (".mat", ".npz"):
        raise InputError("the fitted model is written as text; name it .toml or .json")
    model, columns = load_model(arguments.model, dt=arguments.dt), options.columns(arguments)
    # The stream core puts the log's rows in order. Its estimates are not used.
    estimator = Estimator(model)
    stream = Stream(estimator, Rules(mode_timeout=0, list_lost=True))
    with progress() as shown:
        with open_log(model, arguments.log, columns, arguments.decimal, shown) as log:
            if log.settings:
                rules = {name: log.settings[name] for name in options.STREAM_SETTINGS}
                stream = Stream(estimator, Rules(**rules, list_lost=True))
            steps = all_steps(model, replay(stream, log.events), "fit")
        if not steps:
            raise InputError(f"{arguments.log}: the log holds no measurement")
        tuning = tune(model, make_track(model, steps), shown)
    save_model(tuning.model, arguments.output)
    for text in log.notes:
        note(text)
    if not arguments.json:
        print(_describe(tuning))
        return
    print_json(
        {
            "steps": len(steps),
            "modes": model.modes,
            "counts": tuning.counts.astype(int).tolist(),
            "transition": tuning.model.transition.tolist(),
            "transition_error": tuning.transition_error.tolist(),
            "Q_scale": tuning.q and tuning.q._asdict(),
            "R_scale": {
                mode: r and r._asdict() for mode, r in zip(model.modes, tuning.r, strict=True)
            },
            "outlier_share": tuning.outliers,
            "held_out": {
                "steps": tuning.held_out_steps,
                "before": tuning.before,
                "after": tuning.after,
            },
        }
    )


def _describe(tuning: Tuning) -> str:
    model = tuning.model
    rows = zip(model.modes, tuning.counts, model.transition, tuning.transition_error, strict=True)
    jumps = [
        [mode, *(f"{p:.4f} +/- {e:.4f} ({c:,.0f})" for c, p, e in zip(*cells, strict=True))]
        for mode, *cells in rows
    ]
    scales = [("Q", _scale(tuning.q))]
    scales += [
        (f"R in {mode}", _scale(r))
        for mode, r, measured in zip(model.modes, tuning.r, model.measured, strict=True)
        if measured.any()
    ]
    scales.append(("outliers", f"{tuning.outliers:.2%} of the measurements"))
    verdict = (
        f"Log-likelihood of the last {tuning.held_out_steps:,} steps, held out: "
        f"{tuning.before:,.1f} before, {tuning.after:,.1f} after."
    )
    return "\n\n".join(
        [aligned([["transition (count)", *model.modes], *jumps]), aligned(scales), verdict]
    )


def _scale(scale: Scale | None) -> str:
    if scale is None:
        return "unchanged: it is 0, or the log has too few measurements"
    if scale.relative_error > 1:
        return f"times {scale.value:.3g}, but the log hardly determines it"
    return f"times {scale.value:.4g} +/- {scale.relative_error:.1%}"
