"""What the benchmarks share: interleaved timing, models, processes and printing."""

import gc
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from jumpfilter.gains_store import Model, load_model, make_model

ROOT = Path(__file__).parent.parent
COMMAND = [str(Path(sys.executable).with_name("jumpfilter"))]
_MOST_MIB = 50  # of a running node
_MOST_GROWTH_MIB = 2


def example_path(name: str) -> str:
    return str(files("jumpfilter.examples") / f"{name}.toml")


def example(name: str) -> Model:
    return load_model(example_path(name))


def random_model(seed: int, modes: int, n: int, m: int, radius: float = 0.95) -> Model:
    """All four matrices switch. A mode lasts two to three steps on average."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(modes, n, n))
    A *= radius / np.linalg.norm(A, 2, axis=(1, 2), keepdims=True)
    G, H = random.normal(size=(modes, n, n)), random.normal(size=(modes, m, m))
    return make_model(
        A=A,
        C=random.normal(size=(modes, m, n)),
        Q=G @ G.mT / n,
        R=(H @ H.mT / m + 0.1 * np.eye(m)) * 10 ** random.uniform(-1, 1, (modes, 1, 1)),
        transition=(np.eye(modes) + random.dirichlet(np.ones(modes), modes)) / 2,
        initial_covariance=np.eye(n),
    )


def interleaved(runs: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The median seconds of each run. They take turns, so that all meet the same machine."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            gc.collect()
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
    return {name: median(seconds) for name, seconds in times.items()}


class Usage(NamedTuple):
    seconds: float
    peak_mib: float
    output: str


# A child's peak memory starts at its parent's, so a small parent stands between.
_MEASURE = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def usage(*words: object) -> Usage:
    """Run a command to its end."""
    start = time.perf_counter()
    text = subprocess.check_output(
        [sys.executable, "-S", "-c", _MEASURE, *map(str, words)], text=True
    )
    output, _, peak = text.rstrip().rpartition("\n")
    return Usage(time.perf_counter() - start, int(peak) / 1024, output)


@contextmanager
def running(*words: object) -> Iterator[subprocess.Popen[str]]:
    pipes = subprocess.PIPE
    with subprocess.Popen(list(map(str, words)), stdout=pipes, stderr=pipes, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


def resident_mib(process: subprocess.Popen[str]) -> float:
    pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20


def is_flat(early_mib: float, last_mib: float) -> bool:
    """Whether a node's memory meets its targets, from when its history was full to the end."""
    return last_mib < min(early_mib + _MOST_GROWTH_MIB, _MOST_MIB)


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print Markdown, which docs/benchmarks.md takes as it is."""
    lines = [header, ["---"] * len(header), *rows]
    print(
        f"\n### {title}\n",
        *(f"| {' | '.join(map(str, line))} |" for line in lines),
        sep="\n",
        flush=True,
    )


def against(ratio: float, target: float, at_most: bool = False) -> str:
    met = ratio <= target if at_most else ratio >= target
    return f"{ratio:.3g}x" + ("" if met else f" (misses {target:g}x)")
