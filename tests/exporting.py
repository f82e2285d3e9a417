"""Exporting a filter, compiling it strictly, and calling it."""

import ctypes
import subprocess
from pathlib import Path

import numpy as np
from jumpfilter.gains_store import Model, save_model, save_table

STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic"]
LANGUAGES = {"c": ["cc", "-std=c99", *STRICT], "c++": ["c++", "-x", "c++", "-std=c++11", *STRICT]}
FLAGS = {"missing": 1, "rejected": 2, "impossible": 4, "outage": 8, "diffuse": 32}
FLAGS |= {"reacquired": 128, "doubtful": 1024, "undefined": 2048, "input_held": 32768}
NO_STEP = 64


def export(cli, table, *options):
    (save_model if isinstance(table, Model) else save_table)(table, "table")
    return cli("export", "table", "-o", "out", "--json", *options).json


def run_example(language, *libraries):
    subprocess.run(
        [*LANGUAGES[language], *Path("out").glob("*.c"), "-o", "example", *libraries], check=True
    )
    return subprocess.run(["./example"], capture_output=True, text=True, check=False)


class Exported:
    """The filter named f, called through ctypes."""

    def __init__(self, n, dtype, gate, language="c", level="-O0"):
        subprocess.run(
            [
                *LANGUAGES[language],
                level,
                "-shared",
                "-fPIC",
                "out/f_filter.c",
                "-o",
                "f.so",
                "-lm",
            ],
            check=True,
        )
        self.library, self.n, self.dtype = ctypes.CDLL(str(Path("f.so").resolve())), n, dtype
        self.filter = ctypes.create_string_buffer(2**16)
        self.reset(gate)

    def reset(self, gate):
        self.library.f_reset(self.filter, np.ctypeslib.as_ctypes_type(self.dtype)(gate))

    def call(self, name, *arguments):
        """Integers go as they are, and all else as an array or a null pointer."""
        kept = [v if v is None or type(v) is int else np.asarray(v, self.dtype) for v in arguments]
        passed = [v.ctypes if isinstance(v, np.ndarray) else v for v in kept]
        return getattr(self.library, name)(self.filter, *passed)

    def step(self, mode, y, u_prev=None, u=None):
        whole = np.zeros(3 * self.n + 64, self.dtype)  # with room for sensors and modes
        out = whole[: 3 * self.n + 1]
        if u is None:
            return self.call("f_step", mode, y, u_prev, out), out
        return self.call("f_step_u", mode, y, u_prev, u, out), out


def as_exported(estimate):
    numbers = [estimate.x, estimate.x_next, estimate.sd, np.nan_to_num(estimate.nis)]
    return sum(FLAGS[flag] for flag in estimate.flags), np.hstack(numbers)
