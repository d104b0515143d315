"""Run the pages of the manual that draw their own pictures, and write those that they show to results/."""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib

ROOT = Path(__file__).resolve().parents[1]
PAGES = ["README.md", "docs/examples.md", "docs/impacts.md", "docs/fitting.md"]

if __name__ == "__main__":
    matplotlib.use("agg")
    for name in sys.argv[1:] or PAGES:
        page = (ROOT / name).read_text(encoding="utf-8")
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
            for picture in Path().glob("*.png"):
                if f"results/{picture}" in page:
                    shutil.copy(picture, ROOT / "results")
