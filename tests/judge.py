"""A judge of maps' orbits in 150 digits. It uses mpmath alone, and shares no code with the package."""

import mpmath

mp = mpmath.mp.clone()
mp.dps = 150


def henon(a, b):
    """Return the step of Henon's map, as a function from a point to its image and its Jacobian."""
    a, b = mp.mpf(a), mp.mpf(b)
    return lambda r: (mp.matrix([a - r[0] ** 2 + b * r[1], r[0]]), mp.matrix([[-2 * r[0], b], [1, 0]]))


def quadratic(a):
    return lambda r: (mp.matrix([mp.mpf(a) - r[0] ** 2]), mp.matrix([[-2 * r[0]]]))


def orbit_near(step, points):
    """Return the exponent of the orbit that Newton's method finds, and its distance; None if it finds none."""
    start = [mp.matrix([mp.mpf(float(x)) for x in point]) for point in points]
    loop, period, unit = list(start), len(start), mp.eye(len(start[0]))
    for _ in range(30):
        steps = [step(point) for point in loop]
        defects = [image - loop[(i + 1) % period] for i, (image, _) in enumerate(steps)]
        monodromy, drift = unit, 0 * loop[0]
        for (_, jacobian), defect in zip(steps, defects):
            monodromy, drift = jacobian * monodromy, jacobian * drift + defect
        if max(mp.norm(defect) for defect in defects) < 1e-100:
            values = mp.eig(monodromy, right=False) if len(unit) > 1 else [monodromy[0]]
            distance = max(mp.norm(a - b, mp.inf) for a, b in zip(loop, start))
            return float(mp.log(max(map(abs, values))) / period), float(distance)
        shift = mp.lu_solve(unit - monodromy, drift)
        if mp.norm(shift) > 1:
            return None
        for i, ((_, jacobian), defect) in enumerate(zip(steps, defects)):
            loop[i], shift = loop[i] + shift, jacobian * shift + defect
    return None
