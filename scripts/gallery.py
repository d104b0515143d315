"""Draw orbits of some built-in systems into results/: those named, or else all, which takes about ten minutes."""

import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from paper_parts.common import new_axes, save_figure

import upo_jax as upo

RESULTS = Path(__file__).resolve().parents[1] / "results"

# The first modes of points near two orbits of Cvitanovic, Davidchack and Siminos (2010).
_RING_GUESSES = """
-0.174541 -0.201954 0.332525 0.646906 -0.101273 0.168298 0.162068 0.301223 -0.025207 0.052303
0.049879 0.045458 -0.002517 0.016820 0.008576 0.005247 0.000433 0.003007 0.001254 0.000475
0.000188 0.000453 0.000157 0.000033 0.000043 0.000056 0.000018 0.000002

-0.000002 -0.431764 0.415434 -0.157077 -0.486597 -0.018148 -0.036626 0.078039 0.063332 0.074634
0.010510 -0.034675 -0.004489 -0.008387 -0.005389 0.003689 0.001198 0.001135 0.000636 -0.000126
-0.000109 -0.000262 -0.000068 0.000019 -0.000001 0.000031 0.000010 -0.000001
"""


def henon_heiles() -> None:
    flow = upo.builtin("henon_heiles")
    ax = upo.plot.orbits(upo.find_all(flow, max_time=8), flow, coordinates=(0, 1), ax=new_axes())
    ax.set_aspect("equal")
    save_figure(ax, RESULTS / "henon_heiles.png")


def three_body() -> None:
    flow, ax = upo.builtin("three_body", level=3.17753765840264), new_axes()
    (orbit,) = upo.refine(flow, [0.8249, 0, 0, 0, 0.1113, 0], period=1)
    branch = upo.follow(flow, orbit, "level", 3.0)
    for k in np.abs(branch.values - np.linspace(branch.values[0], 3.0, 6)[:, None]).argmin(axis=1):
        path = upo.curve(flow.with_params(level=branch.values[k]), branch.orbits[k])
        ax.plot(path[:, 0], path[:, 1], label=f"{branch.values[k]:.3f}")
    ax.plot(1 - flow.params["mu"], 0, "ko")
    ax.annotate("Moon", (1 - flow.params["mu"], 0), (6, 6), textcoords="offset points")
    ax.set(xlabel="x", ylabel="y", title="Earth and Moon: the Lyapunov orbits round L1", xlim=(0.65, 1.25), aspect=1)
    ax.legend(title="Jacobi constant", loc="upper right")
    save_figure(ax, RESULTS / "three_body.png")


def ring() -> None:
    flow, place = upo.builtin("kuramoto_sivashinsky_ring"), np.linspace(0, 2 * np.pi, 200)
    guesses = np.array(_RING_GUESSES.split(), float).reshape(2, -1)
    orbits = upo.refine(flow, np.pad(guesses, [(0, 0), (0, flow.dim - guesses.shape[1])]), period=1)
    figure, axes = plt.subplots(1, len(orbits), figsize=(7, 4), layout="constrained")
    for ax, orbit in zip(axes, orbits):
        modes = upo.curve(flow, orbit, 200).copy().view(complex)
        u = 2 * (modes @ np.exp(1j * np.outer(np.arange(1, modes.shape[1] + 1), place))).real
        image = ax.imshow(u, "RdBu_r", aspect="auto", vmin=-3, vmax=3, origin="lower", extent=(0, 22, 0, orbit.time))
        ending = "ends reflected" if orbit.symmetry else f"ends shifted by {abs(orbit.shift):.4f} rad"
        ax.set(xlabel="x", ylabel="t", title=f"T = {orbit.time:.4f}\n{ending}")
    figure.colorbar(image, label="u")
    save_figure(axes[0], RESULTS / "kuramoto_sivashinsky_ring.png")


def recurrent_flows() -> None:
    if not (orbits := upo.find_all(upo.builtin("kolmogorov"), max_time=8, time_limit=600)):
        sys.exit("Ten minutes gave no recurrent flow, so kolmogorov.npz is left as it was. Use two idle cores.")
    orbits.save(RESULTS / "kolmogorov.npz")


def kolmogorov() -> None:
    flow, orbits = upo.builtin("kolmogorov"), upo.load(RESULTS / "kolmogorov.npz")
    force = -4 * np.cos(8 * np.pi * np.arange(48) / 48)

    def dissipation(w: np.ndarray) -> float:
        return (w**2).mean() / 40

    def energy_input(w: np.ndarray) -> float:
        return (w * force).mean() / 16

    _, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained", width_ratios=[1.2, 1])
    upo.plot.field(orbits[0], flow, ax=left)
    upo.plot.observables(orbits, flow, energy_input, dissipation, ax=right)
    save_figure(right, RESULTS / "kolmogorov.png")


def mackey_glass() -> None:
    flow = upo.builtin("mackey_glass")
    save_figure(upo.plot.orbits(upo.find_all(flow, max_time=11), flow, ax=new_axes()), RESULTS / "mackey_glass.png")


PARTS = {f.__name__: f for f in (henon_heiles, three_body, ring, recurrent_flows, kolmogorov, mackey_glass)}

if __name__ == "__main__":
    matplotlib.use("agg")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
