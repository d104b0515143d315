"""Compute the table, figures and counts of Diakonos, Schmelcher and Biham's paper, and the README's picture.

Usage: python scripts/paper.py [--out FOLDER]. docs/paper.md explains what is written.
"""

import argparse
from pathlib import Path

import matplotlib
from paper_parts import catalogue, figures, gamma, period16, table1
from paper_parts.common import HENON, LAST_PERIOD

import upo_jax as upo
from upo_jax.analysis import biham_wenzel


def main() -> None:
    parser = argparse.ArgumentParser(description=str(__doc__).partition("\n")[0])
    parser.add_argument("--out", type=Path, default=Path(__file__).resolve().parents[1] / "results", metavar="FOLDER")
    results = parser.parse_args().out
    folder = results / "paper"
    folder.mkdir(parents=True, exist_ok=True)
    matplotlib.use("agg")

    periods = range(1, LAST_PERIOD + 1)
    orbits = upo.find_all(HENON, periods)
    cycles = {period: biham_wenzel.cycles(period) for period in periods}

    table1.write(folder)
    catalogue.write(orbits, cycles, folder)
    figures.exponent_against_period(orbits, folder)
    figures.exponent_against_word(cycles, folder)
    figures.exponent_against_lambda(orbits, folder)
    period16.write(orbits, folder)
    gamma.write(orbits, folder)
    figures.readme_picture(orbits, results)


if __name__ == "__main__":
    main()
