"""The compiler against plain numpy, and how time and memory grow with tables."""

import contextlib
import io
import json
import os
import tempfile

import plain_trie
from jumpfilter.gains_store import compile_table, save_table
from measure import COMMAND, against, example, example_path, interleaved, table, usage


def full_trie(folder: str) -> None:
    path, model = example_path("paper_scaled"), example("paper_scaled")
    run = usage(
        *COMMAND, "compile", path, "-o", f"{folder}/t", "--horizon", 10, "--finite", "--json"
    )
    runs = {
        "ours": lambda: save_table(compile_table(model, horizon=10, finite=True), f"{folder}/t"),
        "plain": lambda: plain_trie.main(path, "10", f"{folder}/plain"),
    }
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        times = interleaved(runs, 7)
    if abs(float(printed.getvalue().split()[0]) / json.loads(run.output)["mse"][10] - 1) > 1e-9:
        raise SystemExit("the plain recursion does not compute the right answer")
    size = os.path.getsize(f"{folder}/t") / 2**20
    rows = [
        [
            "seconds, against plain numpy's",
            f"{times['ours']:.2f}",
            f"{times['plain']:.2f}",
            against(times["ours"] / times["plain"], 1, True),
        ],
        [
            "the command's peak MiB, against the file's",
            f"{run.peak_mib:.0f}",
            f"{size:.0f}",
            against(run.peak_mib / size, 3, True),
        ],
    ]
    table("The paper's full trie of 1,398,100 gains", ["", "ours", "yardstick", "ratio"], rows)


def growth(folder: str) -> None:
    model, rows = example("paper_scaled"), []
    # 3 clusters for 10 steps and 4 clusters for 10 steps differ 11.8 times in gains.
    pairs = {
        "trie of 118,096 and of 1,398,100 gains, per 10x": (
            {"clusters": "1,2|3|4", "horizon": 10, "finite": True},
            {"horizon": 10, "finite": True},
        ),
        "fit of 100 and of 1,000 gains, per 10x": ({"max_gains": 100}, {"max_gains": 1000}),
    }
    for name, options in pairs.items():
        gains = [compile_table(model, **chosen).gains for chosen in options]  # type: ignore[arg-type]
        runs = {
            str(i): lambda chosen=chosen: compile_table(model, **chosen)
            for i, chosen in enumerate(options)
        }  # type: ignore[misc]
        small, large = interleaved(runs, 5).values()
        rows.append(
            [
                name,
                f"{small:.2f}",
                f"{large:.2f}",
                against(large / small * 10 * gains[0] / gains[1], 12, True),
            ]
        )
    table("Ten times the work, in seconds", ["", "small", "large", "ratio"], rows)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        full_trie(folder)
        growth(folder)


if __name__ == "__main__":
    main()
