"""Prove the Henon map's catalogue on [-2, 2]^2, period by period, and write the counts to results/henon_proof.csv.

    .venv/bin/python scripts/henon_proof.py [LAST_PERIOD]

The default, 31, takes about an hour on two cores. Each period takes 1.8 times as long as the one before. Periods that
the file holds are skipped; delete it to begin again.
"""

import csv
import sys
from pathlib import Path

from paper_parts.common import save_table

import upo_jax as upo
from upo_jax.systems.gallery import henon

RESULTS = Path(__file__).resolve().parents[1] / "results"


def main() -> None:
    system, path = upo.Map(henon, bounds=[(-2, 2)] * 2), RESULTS / "henon_proof.csv"
    rows = list[dict[str, object]](map(dict, csv.DictReader(path.read_text().splitlines() if path.exists() else [])))
    for period in range(1 + len(rows), 1 + int(sys.argv[1] if sys.argv[1:] else 31)):
        orbits = upo.find_all(system, [q for q in range(1, period + 1) if period % q == 0], prove=True)
        assert orbits.proven, orbits
        best = next(iter(orbits.of_period(period)), None)
        low, high = ("", "") if best is None or best.proof is None else best.proof.lyapunov
        rows.append({"period": period, "orbits": len(orbits.of_period(period))})
        rows[-1] |= {"least_unstable_exponent_from": low, "to": high}
        save_table(rows, path)


if __name__ == "__main__":
    main()
