"""The published sd against the real error, and the share of steps that the table serves."""

import sys

from jumpfilter.gains_store import compile_table
from measure import ROOT, table

sys.path.append(str(ROOT / "tests"))  # for the reference, which shares no code with the product

from support import case, example, share_on_table, worst_ratios

TABLES = [
    *((example(name), 1024) for name in ("uwb", "burst", "gnss")),
    *((example(name), 64) for name in ("gnss", "paper_scaled", "pendulum")),
    *((case(name), 64) for name in ("two_blind_modes", "clock", "parked", "rocket", "dcmotor")),
]


def main() -> None:
    rows = []
    for model, budget in TABLES:
        gains = compile_table(model, max_gains=budget)
        ratios = worst_ratios(gains, 8000, 1)
        share = f"{share_on_table(gains, 100_000):.1%}"
        rows.append([model.name, f"{budget:,}", share, *(f"{ratio:.2f}" for ratio in ratios)])
    names = ["real / published", "published / real", "real / Kalman"]
    header = ["model", "budget", "on the table", *names]
    table("Honest sd", header, rows)


if __name__ == "__main__":
    main()
