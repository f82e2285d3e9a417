"""How close fitted tables come to the Kalman filter, and what compiling them costs."""

import json
import tempfile

import numpy as np
from jumpfilter.gains_store import Model, load_model, make_model, save_model
from jumpfilter.gains_store.search.clusterings import Question, rank_clusterings
from measure import COMMAND, example_path, random_model, table, usage

# The model, the budget, and the Kalman limit as computed apart from the product.
CASES = (
    ("paper_scaled", 64, 5447.0),
    ("burst", 64, 0.98331),
    ("gnss", 128, 1.542),
    ("gnss", 256, 1.542),
    ("gnss", 1024, 1.542),
)
MONTE_CARLO_STEPS = 10**8
RANDOM_MODELS = 10


def fitted(folder: str) -> None:
    rows = []
    for name, gains, limit in CASES:
        run = usage(
            *COMMAND,
            "compile",
            example_path(name),
            "-o",
            f"{folder}/t",
            "--max-gains",
            gains,
            "--json",
        )
        report = json.loads(run.output)
        options = ("--steps", MONTE_CARLO_STEPS, "--jobs", 2, "--json")
        check = json.loads(usage(*COMMAND, "verify", f"{folder}/t", *options).output)["steady"][
            "mse"
        ]
        error = (check["high"] - check["predicted"]) / 4
        rows.append(
            [
                name,
                f"{report['gains']:,}",
                f"{report['bytes']:,}",
                f"{report['steady_mse']:.6g}",
                f"{report['steady_mse'] / limit - 1:.2%}",
                f"{check['measured']:.5g} ± {error:.2g}",
                f"{run.seconds:.1f}",
            ]
        )
    header = [
        "model",
        "gains",
        "bytes",
        "steady MSE",
        "above the Kalman limit",
        "Monte Carlo",
        "seconds",
    ]
    table("Fitted tables", header, rows)


def six_axes() -> Model:
    """gnss.toml six times over: its modes are sticky, which makes every solve slow."""
    one, eye = load_model(example_path("gnss")), np.eye(6)
    return make_model(
        A=np.kron(eye, one.A[0]),
        C=np.kron(eye, one.C[0]),
        Q=np.kron(np.diag(np.arange(1, 7)), one.Q[0]),
        initial_covariance=np.eye(12),
        transition=one.transition,
        mode=[{"R": R.item() * eye} if R.any() else {"outputs": []} for R in one.R],
    )


def large(folder: str) -> None:
    models = {
        "random, 24 modes, 6 states": random_model(0, 24, 6, 3, radius=1.5),
        "random, 4 modes, 12 states": random_model(0, 4, 12, 6, radius=1.5),
        "sticky, 4 modes, 12 states": six_axes(),
    }
    rows = []
    for name, model in models.items():
        save_model(model, f"{folder}/m.toml")
        run = usage(
            *COMMAND,
            "compile",
            f"{folder}/m.toml",
            "-o",
            f"{folder}/t",
            "--max-gains",
            4096,
            "--json",
        )
        report = json.loads(run.output)
        rows.append(
            [
                name,
                f"{report['gains']:,}",
                f"{report['gap']:.3%}",
                f"{run.seconds:.0f}",
                f"{run.peak_mib:.0f}",
            ]
        )
    table(
        "Large models, with `--max-gains 4096`",
        ["model", "gains", "above the Kalman limit", "seconds", "peak MiB"],
        rows,
    )


def guided() -> None:
    rows = []
    for label, horizon, memory in (("`--horizon 4`", 4, None), ("`--memory 1`", None, 1)):
        worst, tried = 0.0, []
        for seed in range(RANDOM_MODELS):
            question = Question(
                random_model(seed, 7, 3, 1, radius=1.5), np.ones(3), horizon, memory
            )
            best, found = (rank_clusterings(question, guided).scores for guided in (False, True))
            tried.append(len(found))
            for count in range(7):
                ours, exact = (
                    min(s.cost for s in scores if max(s.labels) == count)
                    for scores in (found, best)
                )
                worst = max(worst, ours / exact - 1 if ours > exact else 0)
        rows.append([label, f"{np.mean(tried):.0f} of 877", f"{worst:.3%}"])
    header = ["ranking", "clusterings tried", "worst loss, at any count of clusters"]
    table(
        f"Guided against exhaustive search, on {RANDOM_MODELS} random 7-mode models", header, rows
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        fitted(folder)
        large(folder)
    guided()


if __name__ == "__main__":
    main()
