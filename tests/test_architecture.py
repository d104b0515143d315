"""Imports point one way, and the package imports lightly."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import upo_jax as upo

ROOT = Path(upo.__file__).parent
# A part may import itself and those before it.
LAYERS = ["version", "errors", "backend", "systems", "solve", "orbits", "files", "proofs", "search", "analysis"]
LAYERS += ["sweep", "scan", "loading", "plot", "cli"]
PARTS = {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")}


def imports(path):
    """Yield the dotted name of all that a file imports, inside functions too."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def parts_imported_by(part):
    paths = [*(ROOT / part).rglob("*.py"), *ROOT.glob(f"{part}.py")]
    names = [name.split(".") for path in paths for name in imports(path)]
    return {".".join(name[1:2]) for name in names if name[0] == "upo_jax"}


def test_every_part_has_its_layer():
    assert {*LAYERS, "__init__", "__main__"} == PARTS


@pytest.mark.parametrize("part", LAYERS)
def test_imports_point_one_way(part):
    assert parts_imported_by(part) <= set(LAYERS[: LAYERS.index(part) + 1])


def test_no_files_import_each_other_in_a_circle():
    paths = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in ROOT.rglob("*.py")}
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)} & paths.keys()
        for module, path in paths.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(paths)


def test_no_file_reaches_into_anothers_private_names():
    def foreign(path):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_replace", "_asdict", "_fields"}
        used = {node.attr for node in attributes} | {name.rpartition(".")[2] for name in imports(path)}
        return {f"{path.name}: {name}" for name in used - own if name.startswith("_") and not name.endswith("__")}

    # Neither is ours: os._exit is public, and the use of JAX's internals has a test of its own.
    assert set().union(*map(foreign, ROOT.rglob("*.py"))) == {"link.py: _exit", "link.py: _jax"}


def test_only_the_entry_point_imports_the_command():
    assert {part for part in PARTS - {"cli"} if "cli" in parts_imported_by(part)} == {"__main__"}


def test_no_other_packages_internals_are_used():
    """But for the key-value store of jax.distributed, which has no public name."""
    names = {(path.name, name) for path in ROOT.rglob("*.py") for name in imports(path) if "upo_jax" not in name}
    assert {pair for pair in names if "._" in pair[1]} == {
        ("link.py", "jax._src.distributed"),
        ("link.py", "jax._src.lib._jax"),
    }


def test_importing_and_making_a_map_loads_no_heavy_library():
    script = "import sys, upo_jax; upo_jax.builtin('henon'); print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "jax" in modules and not modules & {"diffrax", "optimistix", "optax", "matplotlib", "click", "upo_jax.cli"}


def test_the_package_is_marked_as_typed():
    assert (ROOT / "py.typed").is_file()


def test_every_export_is_documented():
    assert "least_unstable" in upo.__all__
    assert [name for name in upo.__all__ if not getattr(upo, name).__doc__] == []
