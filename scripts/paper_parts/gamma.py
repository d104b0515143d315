"""The prefactor gamma in Re(mu_1) = 1 - lambda gamma rho_1 / 2, which the paper says is of order 1 for C2.

The paper does not give its ensemble of random matrices. This one takes M = V diag(rho_1, rho_2) V^-1, with
rho_1 log-uniform from 10 to 1e4, rho_2 uniform from -1 to 1, and the two eigenvectors at independent uniform
angles. It keeps the matrices with m_11 > m_22, which are those that C2 stabilises.
"""

from pathlib import Path
from typing import Any

import numpy as np

import upo_jax as upo
from paper_parts.common import HENON, SHOWN_PERIOD, new_axes, save_figure, save_table

_SAMPLES = 200_000
_LEADING_DECADES = (1, 4)
_QUANTILES = (5, 25, 50, 75, 95)
# Within a factor of ten of 1.
_ORDER_ONE = (0.1, 10)


def write(orbits: upo.Orbits, folder: Path) -> None:
    """Write gamma.csv and gamma.png, for random matrices and for the Henon map's own."""
    samples = {
        "random matrices": _gamma(_random_matrices(np.random.default_rng(0))),
        f"Henon points of period {SHOWN_PERIOD}": _gamma(_monodromies(orbits.of_period(SHOWN_PERIOD))),
    }
    save_table([_summary(name, gamma) for name, gamma in samples.items()], folder / "gamma.csv")
    ax, edges = new_axes(), np.linspace(-2.5, 3.5, 49)
    for (name, gamma), filled in zip(samples.items(), (True, False)):
        density = np.histogram(np.log10(gamma), edges)[0] / len(gamma) / np.diff(edges)
        ax.stairs(density, 10**edges, fill=filled, color="0.75" if filled else "C3", lw=1.5, label=name)
    ax.set(xscale="log", xlabel=r"$\gamma$", ylabel="share per decade", title=r"The prefactor $\gamma$ for $C_2$")
    ax.legend()
    save_figure(ax, folder / "gamma.png")


def _random_matrices(rng: np.random.Generator) -> np.ndarray:
    rho = np.stack([10 ** rng.uniform(*_LEADING_DECADES, _SAMPLES), rng.uniform(-1, 1, _SAMPLES)], axis=1)
    angles = rng.uniform(0, np.pi, (_SAMPLES, 2))
    vectors = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return vectors * rho[:, None] @ np.linalg.inv(vectors)


def _monodromies(orbits: upo.Orbits) -> np.ndarray:
    """Return M at every point of orbits of one period, (n, 2, 2)."""
    x = np.array([orbit.points[:, 0] for orbit in orbits])
    product, jacobian = np.eye(2), np.tile([[0.0, HENON.params["b"]], [1.0, 0.0]], (x.size, 1, 1))
    for step in range(x.shape[1]):
        jacobian[:, 0, 0] = -2 * np.roll(x, -step, axis=1).ravel()
        product = jacobian @ product
    return product


def _gamma(m: np.ndarray) -> np.ndarray:
    """Return gamma from the paper's Eq. 4, for those of the matrices (n, 2, 2) that C2 stabilises."""
    rho2, rho1 = np.sort(np.linalg.eigvals(m).real, axis=1).T
    t = m[:, 0, 0] - m[:, 1, 1]
    root = np.sqrt(np.maximum(t**2 - 4 * (rho1 - 1) * (1 - rho2), 0))
    suited = (rho1 > 1) & (t > 0)
    return (t + root)[suited] / rho1[suited]


def _summary(name: str, gamma: np.ndarray) -> dict[str, Any]:
    low, high = _ORDER_ONE
    quantiles = {f"percentile_{q}": f"{np.percentile(gamma, q):.3g}" for q in _QUANTILES}
    share = f"{np.mean((low < gamma) & (gamma < high)):.3f}"
    return {"sample": name, "count": len(gamma), **quantiles, f"share_from_{low}_to_{high}": share}
