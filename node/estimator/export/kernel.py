"""What an export reads from the kernel's own source."""

import re
from functools import cache
from importlib.resources import files
from typing import NamedTuple

_FOLDER = files("jumpfilter.node.estimator") / "kernel"


class DesignField(NamedTuple):
    """One field of jf_design."""

    name: str
    type: str  # of the number, or of the array's elements
    is_array: bool


def whole_kernel() -> str:
    """kernel.h, with the text of each part in place of its #include."""

    def part(include: re.Match[str]) -> str:
        name = include[1]
        return f"\n/* ---- {name} ---- */\n{_read(name)}"

    return re.sub(r'^#include "(.+)"\n', part, _read("kernel.h"), flags=re.M)


@cache
def design_fields() -> list[DesignField]:
    """In their order, since C++ initialises a struct only by position."""
    body = _read("design.h").partition("typedef struct {")[2].partition("} jf_design;")[0]
    declarations = re.findall(r"^ +(?:const )?(\w+) (\*?)(\w+);", body, flags=re.M)
    return [
        DesignField(name, type, is_array=bool(star) and type != "void")
        for type, star, name in declarations
    ]


def _read(name: str) -> str:
    return (_FOLDER / name).read_text()
