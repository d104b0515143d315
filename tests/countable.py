"""Random maps of the unit interval whose periodic points are known exactly, and the test of a claim against those."""

import functools
import itertools
import warnings
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from flint import fmpq, fmpq_poly

import upo_jax as upo

PERIODS = (1, 2, 3)
KNOTS, DEGREE = 7, 4


@functools.cache
def family(kind):
    """The members of one differ in their parameters alone, and so share their kernels."""
    if kind == "polynomial":
        return upo.Map(lambda x, terms: jnp.polyval(terms, x), bounds=[(0, 1)], params={"terms": np.ones(DEGREE + 1)})
    knots = np.linspace(0, 1, KNOTS)
    return upo.Map(lambda x, xs, ys: jnp.interp(x, xs, ys), bounds=[(0, 1)], params={"xs": knots, "ys": knots / 2})


def polynomial(rng):
    """Return a map, and the fixed points of its powers that stay in the interval."""
    terms = np.polyfit(np.linspace(0, 1, DEGREE + 1), rng.uniform(-0.2, 1.2, DEGREE + 1), DEGREE)
    f = power = fmpq_poly([fmpq(*term.as_integer_ratio()) for term in terms[::-1].tolist()])
    fixed = {}
    for period in PERIODS:
        roots = [float(z.real) for z, _ in (power - fmpq_poly([0, 1])).numer().complex_roots() if z.imag == 0]
        paths = [itertools.accumulate(range(period), lambda x, _: np.polyval(terms, x), initial=x) for x in roots]
        fixed[period], power = [x for x, path in zip(roots, paths) if all(0 <= y <= 1 for y in path)], f(power)
    return family("polynomial").with_params(terms=terms), fixed


def spiked(rng):
    """Likewise, for a piecewise-linear map with a spike far too narrow for a search."""
    xs, ys = np.array([0, *np.sort(rng.random(2)), 1]), rng.uniform(-0.2, 1.2, 4)
    spike = rng.uniform(0.1, 0.9) + 10 ** rng.uniform(-6, -4) * np.array([-1, 0, 1])
    heights = np.interp(spike, xs, ys)
    heights[1] = rng.uniform(-0.2, 1.2)
    xs, ys = np.array(sorted(zip([*xs, *spike], [*ys, *heights]))).T
    knots = [(Fraction(x), Fraction(y)) for x, y in zip(xs.tolist(), ys.tolist())]
    lines = [(a, b, (d - c) / (b - a), c - a * (d - c) / (b - a)) for (a, c), (b, d) in itertools.pairwise(knots)]
    fixed = {period: [] for period in PERIODS}
    for word in (word for period in PERIODS for word in itertools.product(lines, repeat=period)):
        slope, offset = functools.reduce(lambda f, g: (g[2] * f[0], g[2] * f[1] + g[3]), word, (1, 0))
        path = list(itertools.accumulate(word, lambda x, line: line[2] * x + line[3], initial=offset / (1 - slope)))
        fixed[len(word)] += [float(path[0])] * all(line[0] <= x <= line[1] for line, x in zip(word, path))
    return family("spiked").with_params(xs=xs, ys=ys), fixed


def claimed(make, seed):
    """Assert that each period which is proven has exactly the true points, and return how many periods are."""
    system, fixed = make(np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore", category=upo.UpoWarning):
        orbits = upo.find_all(system, PERIODS, prove=True)
    proven = [period for period in PERIODS if orbits.of_period(1, period).proven]
    for period in proven:
        found = sorted(x for orbit in orbits.of_period(1, period) for x in orbit.points[:, 0])
        assert len(found) == len(fixed[period]), f"{make.__name__} {seed}, period {period}"
        assert np.allclose(found, sorted(fixed[period]), rtol=0, atol=1e-9), f"{make.__name__} {seed}, period {period}"
    return len(proven)
