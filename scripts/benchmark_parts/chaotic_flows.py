"""Chaotic flows from the literature, each as a field of (xp, coordinates...) and a start. `xp` is NumPy or JAX's."""

from collections.abc import Callable
from typing import Any

Fields = dict[str, tuple[Callable[..., list[Any]], list[float]]]

# fmt: off
# The defaults were tuned on these.
TUNING: Fields = {
    "Chen": (lambda xp, x, y, z: [35 * (y - x), -7 * x - x * z + 28 * y, x * y - 3 * z], [-10, 0, 37]),
    "Thomas": (lambda xp, x, y, z: [xp.sin(y) - 0.18 * x, xp.sin(z) - 0.18 * y, xp.sin(x) - 0.18 * z], [0.1, 0, 0]),
    "Sprott B": (lambda xp, x, y, z: [y * z, x - y, 1 - x * y], [0.05, 0.05, 0.05]),
    "Sprott G": (lambda xp, x, y, z: [0.4 * x + z, x * z - y, y - x], [0.05, 0.05, 0.05]),
    "Rucklidge": (lambda xp, x, y, z: [-2 * x + 6.7 * y - y * z, x, y * y - z], [1, 0, 4.5]),
    "Chua": (lambda xp, x, y, z: [15.6 * (y - 2 / 7 * x + 3 / 14 * (xp.abs(x + 1) - xp.abs(x - 1))),
                                  x - y + z, -28 * y], [0.7, 0, 0]),
    "Hindmarsh-Rose": (lambda xp, x, y, z: [y - x**3 + 3 * x * x - z + 3.25, 1 - 5 * x * x - y,
                                            0.006 * (4 * (x + 1.6) - z)], [-1, 0, 3]),
    "Rikitake": (lambda xp, x, y, z: [-2 * x + z * y, -2 * y + (z - 5) * x, 1 - x * y], [1, 0, 1]),
    "Hyperchaotic Rossler": (lambda xp, x, y, z, w: [-y - z, x + 0.25 * y + w, 3 + x * z, 0.05 * w - 0.5 * z],
                             [-10, -6, 0, 10]),
    "Lorenz-84": (lambda xp, x, y, z: [-y * y - z * z - 0.25 * x + 2, x * y - 4 * x * z - y + 1,
                                       4 * x * y + x * z - z], [1, 1, 1]),
}

# These are reported.
REPORTED: Fields = {
    "Lu": (lambda xp, x, y, z: [36 * (y - x), 20 * y - x * z, x * y - 3 * z], [1, 1, 20]),
    "Halvorsen": (lambda xp, x, y, z: [-1.27 * x - 4 * y - 4 * z - y * y, -1.27 * y - 4 * z - 4 * x - z * z,
                                       -1.27 * z - 4 * x - 4 * y - x * x], [-5, 0, 0]),
    "Shimizu-Morioka": (lambda xp, x, y, z: [y, x - 0.75 * y - x * z, x * x - 0.45 * z], [0.1, 0.1, 0.1]),
    "Arneodo": (lambda xp, x, y, z: [y, z, 5.5 * x - 3.5 * y - z - x**3], [0.1, 0, 0]),
    "Genesio-Tesi": (lambda xp, x, y, z: [y, z, -6 * x - 2.92 * y - 1.2 * z + x * x], [0.2, -0.3, 0.1]),
    "Burke-Shaw": (lambda xp, x, y, z: [-10 * (x + y), -y - 10 * x * z, 10 * x * y + 4.272], [0.6, 0, 0]),
    "Dadras": (lambda xp, x, y, z: [y - 3 * x + 2.7 * y * z, 1.7 * y - x * z + z, 2 * x * y - 9 * z], [1.1, 2.1, -2]),
    "Aizawa": (lambda xp, x, y, z: [(z - 0.7) * x - 3.5 * y, 3.5 * x + (z - 0.7) * y, 0.6 + 0.95 * z - z**3 / 3
                                    - (x * x + y * y) * (1 + 0.25 * z) + 0.1 * z * x**3], [0.1, 0, 0]),
    "Moore-Spiegel": (lambda xp, x, y, z: [y, z, -z - (6 - 20 + 20 * x * x) * y - 6 * x], [0.1, 0, 0]),
    "Hastings-Powell": (lambda xp, x, y, z: [x * (1 - x) - 5 * x * y / (1 + 3 * x),
                                             5 * x * y / (1 + 3 * x) - 0.1 * y * z / (1 + 2 * y) - 0.4 * y,
                                             0.1 * y * z / (1 + 2 * y) - 0.01 * z], [0.8, 0.2, 8]),
    "Sprott C": (lambda xp, x, y, z: [y * z, x - y, 1 - x * x], [0.05, 0.05, 0.05]),
    "Sprott F": (lambda xp, x, y, z: [y + z, 0.5 * y - x, x * x - z], [0.05, 0.05, 0.05]),
    "Sprott J": (lambda xp, x, y, z: [2 * z, z - 2 * y, y + y * y - x], [0.05, 0.05, 0.05]),
    "Sprott M": (lambda xp, x, y, z: [-z, -x * x - y, 1.7 + 1.7 * x + y], [0.05, 0.05, 0.05]),
    "Sprott S": (lambda xp, x, y, z: [-x - 4 * y, x + z * z, 1 + x], [0.05, 0.05, 0.05]),
    "Linz-Sprott": (lambda xp, x, y, z: [y, z, -0.6 * z - y + xp.abs(x) - 1], [0, 0, 0]),
    "Lorenz-Stenflo": (lambda xp, x, y, z, w: [2 * (y - x) + 1.5 * w, x * (26 - z) - y, x * y - 0.7 * z, -x - 2 * w],
                       [1, 1, 1, 1]),
    "Hyperchaotic Lorenz": (lambda xp, x, y, z, w: [10 * (y - x) + w, x * (28 - z) - y, x * y - 8 / 3 * z, -y * z - w],
                            [1, 1, 1, 1]),
    "Hyperchaotic Lu": (lambda xp, x, y, z, w: [36 * (y - x) + w, 20 * y - x * z, x * y - 3 * z, x * z + 1.3 * w],
                        [5, 8, 12, 21]),
    "Lotka-Volterra": (lambda xp, x, y, z, w: [x * (1 - x - 1.09 * y - 1.52 * z),
                                               0.72 * y * (1 - y - 0.44 * z - 1.36 * w),
                                               1.53 * z * (1 - 2.33 * x - z - 0.47 * w),
                                               1.27 * w * (1 - 1.21 * x - 0.51 * y - 0.35 * z - w)],
                       [0.3013, 0.4586, 0.1307, 0.3557]),
}
# fmt: on
