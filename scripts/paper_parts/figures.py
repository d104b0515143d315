"""The paper's three figures, and the README's picture."""

from pathlib import Path

import numpy as np

import upo_jax as upo
from paper_parts.common import C1, C2, C3, HENON, SHOWN_PERIOD, new_axes, save_figure
from upo_jax.analysis.biham_wenzel import Cycles, rotated

_WORD_LENGTH = 20
# This leaves out only the fixed point that lies off the attractor.
_FIG2_RANGE = (0.25, 0.7)
_README_PERIODS = (7, 13, 16, 20)


def exponent_against_period(orbits: upo.Orbits, folder: Path) -> None:
    """Write Fig. 1."""
    ax = upo.plot.exponents(orbits, ax=new_axes())
    ax.set_title(f"Fig. 1: all {len(orbits):,} prime orbits to period {orbits[-1].period}")
    save_figure(ax, folder / "fig1.png")


def exponent_against_word(cycles: dict[int, Cycles], folder: Path) -> None:
    """Write Fig. 2. Every shift of a word is there, and so are shorter words, repeated."""
    words, exponents = [], []
    for period in (q for q in cycles if _WORD_LENGTH % q == 0):
        repeater = sum(1 << place for place in range(0, _WORD_LENGTH, period))
        words += [repeater * rotated(cycles[period].words, shift, period) for shift in range(period)]
        exponents += [cycles[period].lyapunov] * period
    position, ax = _from_gray(np.concatenate(words)), new_axes()
    ax.plot(position, np.concatenate(exponents), ".", ms=2.5, mew=0)
    ax.set_title(f"Fig. 2: the {len(position):,} admissible words of length {_WORD_LENGTH}")
    ax.set(xlabel="the word, read as a Gray code", ylabel="Lyapunov exponent")
    highest = cycles[1].lyapunov.max()
    ax.set_ylim(*_FIG2_RANGE)
    ax.text(0.01, 0.98, f"off the scale: word 0, at {highest:.2f}", transform=ax.transAxes, va="top", color="0.3")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    save_figure(ax, folder / "fig2.png")


def _from_gray(words: np.ndarray) -> np.ndarray:
    """Return each word's place in the order in which neighbours differ by one bit."""
    return np.bitwise_xor.reduce([words >> shift for shift in range(_WORD_LENGTH)])


def exponent_against_lambda(orbits: upo.Orbits, folder: Path) -> None:
    """Write Fig. 3. An orbit is stabilised once any one of its points is."""
    shown, ax = orbits.of_period(SHOWN_PERIOD), new_axes()
    lyapunov = np.array([orbit.lyapunov for orbit in shown])
    critical = np.array([upo.critical_lambda(HENON, orbit, [C1, C2, C3]).max(axis=1) for orbit in shown])
    step = np.geomspace(critical[critical > 0].min() / 1.3, critical.max() * 1.3)
    ax.plot(step, np.log(2 / step - 1) / SHOWN_PERIOD, color="0.7", lw=1, label=r"$|\rho| = 2/\lambda - 1$")
    for number, (column, marker) in enumerate(zip(critical.T, "oox"), 1):
        label, fill = f"$C_{number}$: {np.count_nonzero(column)} orbits", "full" if number == 1 else "none"
        ax.plot(column[column > 0], lyapunov[column > 0], marker, ms=5, fillstyle=fill, label=label)
    ax.set_title(f"Fig. 3: the {len(shown)} orbits of period {SHOWN_PERIOD}")
    ax.set(xscale="log", xlabel=r"critical $\lambda$", ylabel="Lyapunov exponent")
    ax.legend()
    save_figure(ax, folder / "fig3.png")


def readme_picture(orbits: upo.Orbits, folder: Path) -> None:
    """Write henon_orbits.png."""
    ax = upo.plot.orbits([orbits.of_period(period)[0] for period in _README_PERIODS], HENON, ax=new_axes())
    ax.set(title="Least unstable orbits on the Hénon attractor", xlabel="x", ylabel="y")
    save_figure(ax, folder / "henon_orbits.png")
