"""Sweep the Henon map from period 1 to 100, and prove the best orbits, and write them and their plot to results/.

    .venv/bin/python scripts/henon_sweep.py FOLDER

FOLDER holds the sweep's checkpoints, so the script resumes.
"""

import argparse
from pathlib import Path

import matplotlib
from paper_parts.common import HENON, new_axes, save_figure, save_table

import upo_jax as upo

RESULTS = Path(__file__).resolve().parents[1] / "results"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    orbits = upo.prove(HENON, upo.sweep(HENON, range(1, 101), parser.parse_args().folder, count=1))
    assert all(orbit.proof for orbit in orbits)
    orbits.save(RESULTS / "henon_sweep.npz")
    assert max(orbit.lyapunov_error for orbit in orbits) <= 1e-9  # so that every printed digit holds
    rows = [
        {"period": o.period, "lowest_exponent_found": f"{o.lyapunov:.9f}", "multiplier": f"{o.multipliers[0].real:.6g}"}
        | {"replicas": report.replicas, "agreed": report.agreed, "ended": report.ended}
        for o in orbits
        for report in orbits.of_period(o.period).reports
    ]
    save_table(rows, RESULTS / "henon_sweep.csv")
    matplotlib.use("agg")
    ax = upo.plot.exponents(orbits, ax=new_axes())
    ax.set_title("Hénon map: the least unstable orbit found at each period")
    save_figure(ax, RESULTS / "henon_sweep.png")


if __name__ == "__main__":
    main()
