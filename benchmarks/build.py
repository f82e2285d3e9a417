"""The time to compile the kernel, against that of the first release, which had no exact steps."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from measure import ROOT, against, interleaved, table

YARDSTICK = "a9fc686"


def build(source: Path, out: Path) -> None:
    command = [sys.executable, "setup.py", "-q", "build_ext", "--force", "-b", out, "-t", out]
    subprocess.run(command, cwd=source, check=True, capture_output=True)
    if not any(out.rglob("*.so")):
        raise SystemExit(f"the kernel in {source} did not build")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", YARDSTICK], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        sources = {"ours": ROOT, "first": folder}
        seconds = interleaved({k: partial(build, v, folder / k) for k, v in sources.items()}, 7)
    ratio = against(seconds["ours"] / seconds["first"], 1, at_most=True)
    row = [f"{seconds['ours']:.1f}", f"{seconds['first']:.1f}", ratio]
    table("Building the kernel", ["seconds", "the first release's", "ratio"], [row])


if __name__ == "__main__":
    main()
