"""The paper's system and matrices, and how results are written."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

import upo_jax as upo

HENON = upo.builtin("henon", a=1.4, b=0.3)
LAST_PERIOD = 23
# The period on which the paper shows the stabilisation at work.
SHOWN_PERIOD = 16
C1, C2, C3 = np.eye(2), np.diag([-1.0, 1.0]), np.diag([1.0, -1.0])

_SIZE = (7.0, 4.4)
_DPI = 130


def new_axes() -> Axes:
    """Return the axes of a new figure."""
    return plt.subplots(figsize=_SIZE, layout="constrained")[1]


def save_figure(ax: Axes, path: Path) -> None:
    """Write the figure of `ax`, and close it."""
    plt.sca(ax)
    plt.savefig(path, dpi=_DPI, metadata={"Software": None})
    plt.close()
    print(f"Wrote {path}")


def save_table(rows: Sequence[dict[str, Any]], path: Path) -> None:
    """Write rows as CSV, under the first one's keys."""
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    print(f"Wrote {path}")
