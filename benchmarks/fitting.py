"""`fit` on random models and logs: is the result ever worse, and are its errors honest?

python benchmarks/fitting.py [FIRST_SEED [COUNT]]
"""

import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from misjudged import MOST_WORSE, tried

LEAST_COVERED = 0.85


def main(first: int = 0, count: int = 200) -> None:
    outcomes = {seed: tried(seed) for seed in range(first, first + count)}
    ratios = np.array([outcome.error_ratio for outcome in outcomes.values()])
    misses = np.concatenate([outcome.misses for outcome in outcomes.values()])
    worse = [seed for seed, outcome in outcomes.items() if outcome.error_ratio > MOST_WORSE]
    kept = sum(outcome.kept_given for outcome in outcomes.values())
    print(f"## `fit` on {count} random models and logs\n")
    print(f"RMS error with gate 5, fitted over given: median {np.median(ratios):.2f}, ", end="")
    print(f"worst {ratios.max():.2f}; above {MOST_WORSE} at the seeds {worse}")
    print(f"The given levels were kept {kept} times.")
    print(f"True values within two standard errors: {np.mean(misses < 2):.1%} of ", end="")
    print(f"{len(misses)}, against a target of {LEAST_COVERED:.0%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
