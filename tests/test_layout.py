"""Each folder uses only those before it, and no module uses another's private names."""

import ast

import pytest
from support import ROOT

pytestmark = pytest.mark.once

ORDER = [
    "gains_store",
    "gains_store/equations",
    *(f"gains_store/{name}" for name in ("model", "table", "recursion", "search", "compiler")),
    *(f"node/{name}" for name in ("estimator", "transport", "stream", "server")),
    *("node", "logs", "sim/plant", "sim/checks", "sim", "cli"),
]
SOURCES = [
    path.relative_to(ROOT) for top in ORDER if "/" not in top for path in (ROOT / top).rglob("*.py")
]


def rank(path):
    return ORDER.index(max((top for top in ORDER if f"{path}/".startswith(f"{top}/")), key=len))


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse((ROOT / path).read_text())) if type(node) is kind]


def test_imports_lead_only_backwards():
    for path in SOURCES:
        for node in nodes(path, ast.ImportFrom):
            if node.level and str(path) != "gains_store/__init__.py":
                target = path.parents[node.level - 1] / (node.module or "").replace(".", "/")
                assert rank(target) <= rank(path), f"{path} imports {target}"
            assert not [alias.name for alias in node.names if alias.name.startswith("_")], path


def test_private_names_stay_with_their_object():
    of_named_tuples = {"_replace", "_asdict", "_fields", "_make"}
    for path in SOURCES:
        for node in nodes(path, ast.Attribute):
            if node.attr.startswith("_") and not node.attr.endswith("__"):
                owner = ast.unparse(node.value)
                assert owner in ("self", "os") or node.attr in of_named_tuples, (path, node.attr)
