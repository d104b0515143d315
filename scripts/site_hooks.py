"""MkDocs hooks that put the README and results/ beside the pages of docs/, and list the public names."""

import ast
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
_MARK = "<!-- public names -->"


def on_files(files: Files, config: Any) -> Files:
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for path in [*ROOT.glob("results/**/*.*"), *ROOT.glob("scripts/*.*")]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def _entries(package: str) -> list[str]:
    """Return an entry for each public function and class of a package, which is read and not imported."""
    tree = ast.parse(ROOT.joinpath(*package.split("."), "__init__.py").read_text(encoding="utf-8"))
    imports = [node for node in tree.body if isinstance(node, ast.ImportFrom) and node.module != package]
    homes = {alias.name: node.module for node in imports for alias in node.names if not alias.name.startswith("_")}
    title = package.replace("upo_jax", "upo")
    return [f"## `{title}.{name}`\n\n::: {homes[name]}.{name}\n" for name in sorted(homes, key=str.lower)]


def on_page_markdown(markdown: str, **_: Any) -> str:
    if _MARK in markdown:
        return markdown.partition(_MARK)[0] + "\n".join(_entries("upo_jax") + _entries("upo_jax.plot"))
    return re.sub(r"\]\((docs|\.\.)/", "](", markdown)
