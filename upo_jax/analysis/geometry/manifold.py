"""The one-dimensional manifolds of an orbit."""

import warnings

import numpy as np

from upo_jax.analysis.geometry import stable, unstable
from upo_jax.analysis.geometry.cycle import Cycle, Mesh
from upo_jax.analysis.geometry.tangents import floquet_vectors
from upo_jax.backend import devices
from upo_jax.errors import InputError, UpoWarning
from upo_jax.orbits.membership import check_orbit, held, on_section
from upo_jax.orbits.orbit import Orbit
from upo_jax.systems import checks
from upo_jax.systems.base import System, model_of
from upo_jax.systems.flows.sections import AFTER_IMPACTS

MAX_POINTS = 1_000_000

KINDS = {"unstable": unstable.side, "stable": stable.side}
# By default a chord is at most this share of the extents' diagonal, and of the length.
_SPACING = 0.005
# A multiplier whose log modulus is below this lies on the unit circle.
_NEUTRAL = 1e-7


def directions(orbit: Orbit, kind: str) -> np.ndarray:
    """Return the indices of the multipliers that span a kind of manifold."""
    return np.flatnonzero((1 if kind == "unstable" else -1) * np.asarray(orbit.exponents) * orbit.time > _NEUTRAL)


def manifold(
    system: System, orbit: Orbit, kind: str, length: float, *, point: int = 0, spacing: float | None = None
) -> np.ndarray:
    """Return states (n, ...) in order along a one-dimensional manifold, in the map or the Poincare section.

    The curve passes through one of the orbit's points, with half of its length on each side. Points lie closer where
    it bends. A side that ends sooner, as on an attractor or at a jump of the map, gives a warning.

    Args:
        system: The `Map` or `Flow` that the orbit belongs to. A map need have no inverse.
        orbit: One orbit of a result.
        kind: "stable" or "unstable".
        length: The arc length, in the units of the coordinates.
        point: The index of the orbit's point.
        spacing: The most that two points may lie apart. By default 0.5% of the attractor's size or of the length.

    Examples:
        >>> import numpy as np, upo_jax as upo
        >>> henon = upo.builtin("henon")
        >>> curve = upo.manifold(henon, upo.refine(henon, [[0.9, 0.9]])[0], "unstable", 10)
        >>> print(f"{np.linalg.norm(np.diff(curve, axis=0), axis=1).sum():.1f}")
        10.0
    """
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f'kind must be "stable" or "unstable", but is {kind!r:.60}.')
    length = checks.positive_number(length, "length")
    spacing = None if spacing is None else checks.positive_number(spacing, "spacing")
    with devices.on_host(), np.errstate(all="ignore"):
        system, orbit = held(system, orbit)
        model_of(system).refuse_matrix_free("manifold")
        check_orbit(system, orbit)
        point, dynamics = checks.whole_number(point, "point", orbit.period - 1, least=0), model_of(system).dynamics
        spacing = spacing or _SPACING * min(length, float(np.linalg.norm(dynamics.space.extent)))
        if length / spacing > MAX_POINTS:
            raise InputError(
                f"A length of {length:g} takes {length / spacing:.3g} points, past the limit of {MAX_POINTS:,}. Ask "
                "for less, or give a longer spacing."
            )
        if kind == "stable" and dynamics.section == AFTER_IMPACTS:
            raise InputError(
                f"A stable manifold needs a surface, and {system.name} returns at impacts. Give a section."
            )
        if len(columns := directions(orbit, kind)) != 1:
            raise InputError(
                f"This orbit's {kind} manifold has {len(columns)} dimensions, and only one of 1 can be drawn. "
                "floquet_vectors gives its directions."
            )
        if not on_section(system, orbit):
            raise InputError(
                f"The returns of {system.name} do not lead from each of this orbit's points to the next: those lie on "
                "another section, or it is too unstable. Give the flow a section, and refine the orbit with a period."
            )
        cycle = Cycle(dynamics, orbit, floquet_vectors(system, orbit)[..., columns[0]].real, point)
        sides = [KINDS[kind](cycle, sign, Mesh(length / 2, spacing)) for sign in (-1, 1)]
    points = dynamics.space.reduced(np.vstack([sides[0].points[::-1], cycle.points[:1], sides[1].points]))
    if endings := dict.fromkeys(side.ending for side in sides if side.ending):
        reached = np.linalg.norm(cycle.chords(points), axis=1).sum()
        message = f"The {kind} manifold has a length of only {reached:.4g}: it {'; and it '.join(endings)}."
        warnings.warn(message, UpoWarning, stacklevel=2)
    return model_of(system).layout.shaped(points)  # type: ignore[no-any-return]
