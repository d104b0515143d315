"""Run docs/examples.md, and write its pictures to results/."""

import os
import re
from pathlib import Path

import matplotlib

ROOT = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    matplotlib.use("agg")
    os.chdir(ROOT / "results")
    page = (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
