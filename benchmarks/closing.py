"""`loop` on a compiled table, against `inspect` on the same."""

import tempfile
from functools import partial

from jumpfilter.gains_store import compile_table, save_table
from measure import COMMAND, against, example, interleaved, table, usage

COST = "angle=100,rate=1,torque=0.1"


def measure(folder: str, gains: int) -> list[str]:
    path = f"{folder}/table"
    save_table(compile_table(example("two_links"), max_gains=gains), path)
    runs = {
        "loop": partial(usage, *COMMAND, "loop", path, "--cost", COST),
        "inspect": partial(usage, *COMMAND, "inspect", path),
    }
    seconds = interleaved(runs, 5)
    ratio = against(seconds["loop"] / seconds["inspect"], 1, at_most=True)
    return [str(gains), f"{seconds['loop']:.2f}", f"{seconds['inspect']:.2f}", ratio]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = [measure(folder, gains) for gains in (32, 1024)]
    table("The closed loop", ["gains", "`loop`, s", "`inspect`, s", "ratio"], rows)


if __name__ == "__main__":
    main()
