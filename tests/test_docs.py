"""Every example runs: the docstrings', and the Python blocks of the README and the manual.

A page's blocks run in order in one namespace. A line `<!-- not run -->` above a block leaves it out.
"""

import doctest
import importlib
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import upo_jax as upo
from upo_jax.orbits.records import REMEDIES

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"(?P<skip><!-- not run -->\s*)?^[ \t]*```py(?:thon)?[ \t]*\n(?P<code>.*?)^[ \t]*```", re.M | re.S)


def blocks(text):
    """Return the blocks to run, each padded so that a traceback gives the page's own line numbers."""
    return [
        "\n" * text.count("\n", 0, block.start("code")) + textwrap.dedent(block["code"])
        for block in BLOCK.finditer(text)
        if not block["skip"]
    ]


def read(path):
    return path.read_text(encoding="utf-8")


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(read(page))]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("upo_jax/**/*.py"))
    if ">>>" in read(path)
]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def test_examples_are_discovered():
    page = "```python\na\n```\n<!-- not run -->\n\n```python\nb\n```\n```sh\nc\n```\n- item\n  ```python\n  d\n  ```\n"
    assert blocks(page) == ["\na\n", "\n" * 13 + "d\n"]
    assert ROOT / "docs/files.md" in PAGES and "upo_jax.search.api" in MODULES


@pytest.mark.parametrize("module", MODULES)
def test_docstrings(module):
    failed, attempted = doctest.testmod(importlib.import_module(module), verbose=False)
    assert attempted and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page):
    namespace = {"__name__": "__main__"}
    for code in blocks(read(page)):
        exec(compile(code, str(page), "exec"), namespace)


def test_every_page_has_an_example():
    assert {page.name for page in ROOT.glob("docs/*.md") if page not in PAGES} == {"reference.md"}


def test_the_site_builds_with_no_broken_link_and_with_every_public_name(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], cwd=ROOT, check=True)
    names = [f"upo.{name}" for name in upo.__all__] + [f"upo.plot.{name}" for name in upo.plot.__all__]
    page = read(tmp_path / "reference.html")
    assert {name for name in names if f"<code>{name}</code>" not in page} == {"upo.__version__"}
    assert "orbits of lowest Lyapunov exponent" in page


def test_every_ending_is_explained():
    assert [ending for ending in REMEDIES if f'`"{ending}"`' not in read(ROOT / "docs/searching.md")] == []
