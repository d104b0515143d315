"""Run the pages of the manual that draw their own pictures, and write those to results/."""

import os
import re
import sys
from pathlib import Path

import matplotlib

ROOT = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    matplotlib.use("agg")
    os.chdir(ROOT / "results")
    for name in sys.argv[1:] or ["examples", "impacts"]:
        page = (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
