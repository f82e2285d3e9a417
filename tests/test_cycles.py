"""No source module imports itself by way of others, even from inside a function.

Two things are no cycle: an import that only the type checker sees, and a package's __init__
importing the package's own modules.
"""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest
from support import ROOT

pytestmark = pytest.mark.once

FOLDERS = ("gains_store", "node", "logs", "sim", "cli", "examples")


def package_of(path):
    return ".".join(["jumpfilter", *path.parent.parts])


def module_of(path):
    return package_of(path) if path.stem == "__init__" else f"{package_of(path)}.{path.stem}"


def running_nodes(node):
    """All that lies within this node, less what stands under `if TYPE_CHECKING`."""
    yield node
    for_types = isinstance(node, ast.If) and ast.unparse(node.test) in (
        "TYPE_CHECKING",
        "typing.TYPE_CHECKING",
    )
    for child in node.orelse if for_types else ast.iter_child_nodes(node):
        yield from running_nodes(child)


def imported_by(path, text, modules):
    imported = set()
    for node in running_nodes(ast.parse(text)):
        if isinstance(node, ast.Import):
            imported |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package_of(path))
            for alias in node.names:
                submodule = f"{origin}.{alias.name}"
                imported.add(submodule if submodule in modules else origin)
    return imported & modules


def is_within(module, package):
    return module.startswith(f"{package}.")


def find_cycle(texts):
    """The modules of one cycle among these files, each importing the next, or None."""
    modules = {module_of(path) for path in texts}
    imports = {module_of(path): imported_by(path, text, modules) for path, text in texts.items()}
    graph = TopologicalSorter()
    for module, targets in imports.items():
        for target in sorted(targets):
            if is_within(module, target):
                # From its own package, a module depends only on what that takes from outside.
                outside = [name for name in imports[target] if not is_within(name, target)]
                graph.add(module, *sorted(outside))
            else:
                graph.add(module, target)
    try:
        graph.prepare()
    except CycleError as error:
        _, cycle = error.args
        return cycle[::-1]
    return None


def test_the_source_has_no_import_cycle():
    paths = sorted(path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py"))
    cycle = find_cycle({path.relative_to(ROOT): path.read_text() for path in paths})
    assert cycle is None, " imports ".join(cycle)


@pytest.mark.parametrize(
    ("files", "is_cycle"),
    [
        ({"p/a.py": "from .b import x", "p/b.py": "from .a import y"}, True),
        ({"p/a.py": "from . import b", "p/b.py": "def f():\n from . import a"}, True),
        ({"p/a.py": "import jumpfilter.q.b", "q/b.py": "from jumpfilter.p import a"}, True),
        ({"p/a.py": "from . import b", "p/b.py": "if TYPE_CHECKING:\n from . import a"}, False),
        ({"p/__init__.py": "from .a import x", "p/a.py": "from . import y"}, False),
        (
            {
                "p/__init__.py": "from .a import x",
                "p/a.py": "from ..q.b import y",
                "q/b.py": "from ..p import x",
            },
            True,
        ),
        (
            {
                "p/__init__.py": "from ..q.b import x",
                "p/a.py": "from . import x",
                "q/b.py": "from ..p.a import y",
            },
            True,
        ),
    ],
)
def test_what_counts_as_a_cycle(files, is_cycle):
    cycle = find_cycle({Path(name): text for name, text in files.items()})
    assert (cycle is not None) == is_cycle
