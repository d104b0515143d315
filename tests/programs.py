"""Random programs over every operation that a proof takes, each written in JAX and in mpmath, and their comparison."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from flint import arb
from jax import lax

from upo_jax.backend import digits, function, jaxprs
from upo_jax.backend.expansions import expansion
from upo_jax.proofs.enclosure import Enclosure
from upo_jax.proofs.intervals import Intervals

DIM, BOXES = 3, 16
SHAPES = [(), (1,), (3,), (2, 2), (1, 3), (2, 1, 2)]
EDGES = [0.0, 1.0, -1.0, 0.5, 2.0, -2.5, 1e-200, 2.0**30, -(2.0**60)]


class OutOfRange(Exception):
    """A number is so large that mpmath's digits may not do."""


class Exact:
    """Arrays of mpmath's numbers, with NaN where there is no real value. Each has its own precision, for threads."""

    def __init__(self):
        self.mp = mpmath.mp.clone()
        self.mp.prec = 1500

    def array(self, x):
        return self.each(self.mp.mpf, np.asarray(x, float))

    def each(self, f, *arrays):
        def guarded(*x):
            if any(abs(value) > 1e80 for value in x):
                raise OutOfRange
            try:
                y = self.mp.nan if any(value != value for value in x) else f(*x)
            except ZeroDivisionError:
                return self.mp.nan
            return self.mp.nan if self.mp.im(y) or self.mp.isinf(y) else self.mp.mpf(self.mp.re(y))

        return np.asarray(np.frompyfunc(guarded, len(arrays), 1)(*arrays), object)


def bounded(x):
    if abs(x) > 1e4:
        raise OutOfRange
    return x


def truncated(mp, x):
    return mp.floor(x) if x > 0 else mp.ceil(x)


UNARY = {
    **{name: lambda mp, x, name=name: getattr(mp, name)(x) for name in ("log", "log1p", "sqrt", "floor", "ceil")},
    **{
        name: lambda mp, x, name=name: getattr(mp, name)(x)
        for name in ("sin", "cos", "tan", "asin", "acos", "atan", "asinh", "acosh", "atanh", "sign", "sinpi", "cospi")
    },
    **{
        name: lambda mp, x, name=name: getattr(mp, name)(bounded(x))
        for name in ("exp", "expm1", "sinh", "cosh", "tanh", "erf", "erfc")
    },
    "neg": lambda mp, x: -x,
    "abs": lambda mp, x: abs(x),
    "square": lambda mp, x: x * x,
    "rsqrt": lambda mp, x: 1 / mp.sqrt(x),
    "cbrt": lambda mp, x: mp.sign(x) * mp.cbrt(abs(x)),
    "exp2": lambda mp, x: 2 ** bounded(x),
    "log2": lambda mp, x: mp.log(x) / mp.log(2),
    "logistic": lambda mp, x: 1 / (1 + mp.exp(-bounded(x))),
    "tanpi": lambda mp, x: mp.sinpi(x) / mp.cospi(x),
    "stop_gradient": lambda mp, x: x,
    "optimization_barrier": lambda mp, x: x,
}
BINARY = {
    "add": lambda mp, x, y: x + y,
    "sub": lambda mp, x, y: x - y,
    "mul": lambda mp, x, y: x * y,
    "div": lambda mp, x, y: x / y,
    "rem": lambda mp, x, y: x - y * truncated(mp, x / y),
    "max": lambda mp, x, y: max(x, y),
    "min": lambda mp, x, y: min(x, y),
    "pow": lambda mp, x, y: x ** bounded(y),
    "atan2": lambda mp, x, y: mp.atan2(x, y),
}
# Each takes a generator and a shape, and returns a function of two such arrays by JAX, and one with an `Exact` first.
OPERATIONS = {
    **{
        name: lambda rng, shape, name=name: (
            lambda x, y: getattr(lax, name)(x),
            lambda m, x, y: m.each(functools.partial(UNARY[name], m.mp), x),
        )
        for name in UNARY
        if hasattr(lax, name)
    },
    **{
        name: lambda rng, shape, name=name: (
            getattr(lax, name),
            lambda m, x, y: m.each(functools.partial(BINARY[name], m.mp), x, y),
        )
        for name in BINARY
    },
}


def operation(make):
    OPERATIONS[make.__name__] = make
    return make


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def in_turn(rng, *choices):
    """Pick so that consecutive seeds meet every choice."""
    return choices[rng.bit_generator.seed_seq.entropy[0] % len(choices)]


# How many seeds that takes.
SPELLINGS = {"comparisons": 6, "scatters": 7, "reductions": 4, "extremes": 6, "running_extremes": 2, "tables": 2}
SPELLINGS |= {"complex_numbers": 3, "products": 3, "solves": 2}


def in_both(f):
    """An operation that NumPy and JAX spell alike."""
    return functools.partial(f, jnp), lambda m, x, y: f(np, x, y)


@operation
def powers(rng, shape):
    n = pick(rng, -3, -1, 0, 2, 5, 2.0, -2.0, 1.5, -0.3, np.int8(3))
    return (
        lambda x, y: x**n,
        lambda m, x, y: m.each(lambda x: x ** m.mp.mpf(float(n)), x) if n else m.array(np.ones(shape)),
    )


@operation
def rounding(rng, shape):
    even = pick(rng, 0, 1)
    return lambda x, y: lax.round(x / 2, lax.RoundingMethod(even)), lambda m, x, y: m.each(
        lambda x: m.mp.nint(x / 2) if even else m.mp.sign(x) * m.mp.floor(abs(x / 2) + 0.5), x
    )


@operation
def whole_numbers(rng, shape):
    dtype = pick(rng, np.int8, np.uint8, np.int32, np.int64)
    scale, (least, most) = pick(rng, 1.0, 100.0), (np.iinfo(dtype).min, np.iinfo(dtype).max)

    def exact(m, x, y):
        whole = m.each(lambda x: min(max(truncated(m.mp, scale * x), least), most), x)
        return y + np.where(whole == whole, whole, 0)

    return lambda x, y: y + (scale * x).astype(dtype), exact


@operation
def comparisons(rng, shape):
    name = in_turn(rng, "equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
    return in_both(lambda xp, x, y: xp.where(getattr(xp, name)(x, y) | ~(x < 2), x + 1, y * y))


@operation
def truth_values(rng, shape):
    return (
        lambda x, y: y + x.astype(bool) + 2 * jnp.isnan(x) + jnp.any(x > y) + jnp.all(x > 0),
        lambda m, x, y: (
            y + (np.asarray(x != 0, int) + 2 * np.asarray(x != x, int) + int(np.any(x > y)) + int(np.all(x > 0)))
        ),
    )


@operation
def signs(rng, shape):
    def exact(m, x, y):
        if np.any(y != y) or np.any(y == 0):  # whose sign only their bits have
            raise OutOfRange
        return m.each(lambda x, y: abs(x) * m.mp.sign(y), x, y) + 1

    return lambda x, y: jnp.copysign(x, y) + jnp.isfinite(lax.clamp(-1.0, y, 1.0)), exact


@operation
def rearrangements(rng, shape):
    order, shift, repeats = rng.permutation(len(shape) + 1).tolist(), int(rng.integers(-2, 3)), pick(rng, 1, 2)

    def rearranged(xp, x, y):
        both = xp.roll(xp.flip(xp.stack([x, y], -1).transpose(order), 0), shift).reshape(2, -1)
        first, second = xp.split(xp.tile(xp.array(both), (1, repeats)), 2)
        return xp.concatenate(
            [xp.squeeze(first, 0)[::2], xp.broadcast_to(getattr(xp, "unstack", list)(second)[0][-1:], (2,))]
        )

    return in_both(rearranged)


@operation
def padding(rng, shape):
    low, between = int(rng.integers(3)), int(rng.integers(2))

    def exact(m, x, y):
        padded = np.full(low + (x.size - 1) * (between + 1) + 2, y.flat[0], object)
        padded[low : -1 : between + 1] = x.ravel()
        return padded

    return lambda x, y: lax.pad(x.ravel(), y.ravel()[0], [(low, 1, between)]), exact


@operation
def gathers(rng, shape):
    size, mode, dtype = math.prod(shape), pick(rng, "clip", "fill"), pick(rng, np.int32, np.int64, np.uint8)
    places = rng.integers(size + 2, size=3).astype(dtype)

    def exact(m, x, y):
        return np.where((places < size) | (mode == "clip"), x.ravel()[np.minimum(places, size - 1)], m.mp.mpf(0.25))

    return lambda x, y: x.ravel().at[places].get(mode=mode, fill_value=0.25), exact


@operation
def scatters(rng, shape):
    size, how = math.prod(shape), in_turn(rng, "set", "add", "subtract", "multiply", "min", "max", "apply")
    mode = "drop" if how == "set" else pick(rng, "clip", "drop")
    places = rng.choice(size + 2, min(size, 3), replace=how != "set")
    combined = {"set": None, "subtract": BINARY["sub"], "multiply": BINARY["mul"], "apply": lambda mp, x, _: x * x}

    def exact(m, x, y):
        x = x.flatten()
        for place, update in zip(np.minimum(places, size - 1) if mode == "clip" else places, y.flat):
            if place < size:
                rule = functools.partial(combined.get(how) or BINARY.get(how, max), m.mp)
                x[place] = update if how == "set" else m.each(rule, x[place], 0 if how == "apply" else update).item()
        return x

    def traced(x, y):
        update = jnp.square if how == "apply" else y.ravel()[: len(places)]
        return getattr(x.ravel().at[places], how)(update, mode=mode)

    return traced, exact


@operation
def moving_slices(rng, shape):
    def traced(x, y):
        both, start = jnp.append(x, y), 9 * (x.ravel()[0] > 0)
        return lax.dynamic_update_slice(
            jnp.empty(len(both)).at[:].set(both), lax.dynamic_slice(both, (start,), (1,)), (1,)
        )

    def exact(m, x, y):
        both = np.append(x, y)
        both[1] = both[-1 if x.flat[0] > 0 else 0]
        return both

    return traced, exact


def without_nan(*arrays):
    if any(np.any(x != x) for x in arrays):  # which NumPy's order of objects does not treat as JAX does
        raise OutOfRange


@operation
def reductions(rng, shape):
    name = in_turn(rng, "sum", "prod", "cumsum", "cumprod")
    axis = int(rng.integers(len(shape) + 1))
    return in_both(lambda xp, x, y: getattr(xp, name)(xp.stack([x, y]), axis) + xp.sum(xp.ravel(x)[:0]))


@operation
def extremes(rng, shape):
    name, axis = in_turn(rng, "max", "min", "argmax", "argmin", "sort", "argsort"), int(rng.integers(len(shape) + 1))
    options = {"stable": True} if "sort" in name else {}

    def exact(m, x, y):
        without_nan(x, y)
        return np.asarray(getattr(np, name)(np.stack([x, y]), axis, **options)).astype(object) * m.mp.mpf(1)

    return lambda x, y: 1.0 * getattr(jnp, name)(jnp.stack([x, y]), axis), exact


@operation
def running_extremes(rng, shape):
    name, way = in_turn(rng, "max", "min"), pick(rng, 1, -1)

    def exact(m, x, y):
        without_nan(x)
        return np.array(list(itertools.accumulate(x.ravel()[::way], {"max": max, "min": min}[name]))[::way], object)

    return lambda x, y: getattr(lax, f"cum{name}")(x.ravel(), reverse=way < 0), exact


@operation
def tables(rng, shape):
    table, side = np.array([-1.0, 0.0, 0.5, 2.0]), in_turn(rng, "left", "right")

    def exact(m, x, y):
        without_nan(x)
        return y + m.each(lambda x: sum(t < x or (side == "right" and t == x) for t in table.tolist()), x)

    return lambda x, y: y + jnp.searchsorted(table, x, side), exact


@operation
def products(rng, shape):
    """The sum is in the type of the result, whatever those of the factors."""
    kinds = in_turn(rng, (bool, bool), (np.int8, np.int8), (pick(rng, bool, np.int8, float), float))
    spelling = pick(rng, "ij,ij,->", "ij,kj,->ik", "ij,ik,->jk", "ij,ij,->i")

    def factors(xp, x, y):
        pairs = zip(kinds, (xp.stack([x.ravel(), y.ravel()]), xp.stack([y.ravel(), -x.ravel()])))
        return [a if kind is float else xp.asarray(a > 0, kind) * xp.asarray(100, kind) for kind, a in pairs]

    def exact(m, x, y):
        a, b = (a if a.dtype == object else m.array(a) for a in factors(np, x, y))
        return np.asarray(np.einsum(spelling, a, b, np.array(y.flat[0], object)), object)

    return lambda x, y: jnp.einsum(spelling, *factors(jnp, x, y), y.ravel()[0], optimize=[(0, 1), (0, 1)]), exact


@operation
def solves(rng, shape):
    shift, triangular, (lower, transposed) = rng.normal(size=(2, 2)), in_turn(rng, 0, 1), (rng.random(2) < 0.5).tolist()

    def traced(x, y):
        a, b = shift + x.ravel()[0] * np.array([[1.0, 2], [0, -1]]), jnp.array([y.ravel()[0], 1])
        if triangular:
            return jax.scipy.linalg.solve_triangular(a, b, int(transposed), lower)
        return jnp.linalg.solve(a, b)

    def exact(m, x, y):
        a = m.array(shift) + x.flat[0] * np.array([[1, 2], [0, -1]])
        if triangular:
            a[(0, 1) if lower else (1, 0)] = 0
        (p, q), (r, s) = a.T if triangular and transposed else a
        without_nan(x, y)
        return m.each(lambda top: top / (p * s - q * r), np.array([s * y.flat[0] - q, p - r * y.flat[0]]))

    return traced, exact


@operation
def polynomials(rng, shape):
    terms = rng.normal(size=rng.integers(1, 5))
    fused = getattr(lax, "fma", lambda a, b, c: a * b + c)
    return lambda x, y: fused(
        jnp.polyval(terms, x), y, x + jnp.arange(2.0).sum()
    ), lambda m, x, y: functools.reduce(lambda high, low: high * x + low, terms.tolist(), 0) * y + x + 1


@operation
def complex_numbers(rng, shape):
    part, n = in_turn(rng, "real", "imag", "abs"), pick(rng, -1, 2, 3)

    def exact(mp, x, y):
        z = mp.mpc(bounded(x), y)
        w = (mp.exp(z) / (z.conjugate() - 2j) - z) ** n
        return abs(w) if part == "abs" else getattr(w, part)

    def traced(x, y):
        z = lax.complex(x, y)
        return getattr(jnp, part)((jnp.exp(z) / (jnp.conj(z) - 2j) - (x + 1j * y)) ** n)

    return traced, lambda m, x, y: m.each(functools.partial(exact, m.mp), x, y)


@operation
def loops(rng, shape):
    length, way = int(rng.integers(4)), pick(rng, 1, -1)

    def traced(x, y):
        x, rows = lax.scan(lambda c, k: (c * y + k, c), x, np.arange(float(length)), reverse=way < 0)
        turns = 1 + (y.ravel()[0] > 0)
        x = lax.while_loop(lambda s: s[0] < turns, lambda s: (s[0] + 1, s[1] - y), (0, x))[1]
        return jnp.append(x, rows)

    def exact(m, x, y):
        rows = {}
        for k in range(length)[::way]:
            rows[k], x = np.ravel(x), x * y + k
        return np.append(x - y * (1 + (y.flat[0] > 0)), np.array([rows[k] for k in sorted(rows)], object))

    return traced, exact


@operation
def calls(rng, shape):
    lying = jax.custom_jvp(lambda x: 3 * x)
    lying.defjvps(lambda slope, *_: 2 * slope)
    wrapped = pick(rng, jax.jit, jax.checkpoint)(lambda x: lying(jax.device_put(x)))
    return lambda x, y: lax.cond(
        y.ravel()[0] > 0, wrapped, jnp.negative, x
    ), lambda m, x, y: x * (3 if y.flat[0] > 0 else -1)


def program(rng, name):
    """Return a map in both spellings. Its first coordinate shows the operation `name`, among some others."""
    names = [*rng.choice(list(OPERATIONS), rng.integers(3)), name, rng.choice(list(OPERATIONS))]
    steps, size = [], DIM + 2
    constants = np.array([rng.normal(), pick(rng, *EDGES)])
    for each in names:
        shape = pick(rng, *SHAPES)
        ours, theirs = OPERATIONS[each](rng, shape)
        count = jax.eval_shape(ours, *[np.zeros(shape)] * 2).size
        # The first operand is mostly made of the latest numbers.
        places = [np.asarray(rng.integers(first, size, size=shape)) for first in (pick(rng, 0, max(size - 3, 0)), 0)]
        steps.append((ours, theirs, places, rng.normal(size=count)))
        size += count

    def traced(x):
        pool, sums = jnp.append(constants, x), []
        for ours, _, places, weights in steps:
            result = ours(*(pool[p] for p in places)).ravel()
            pool, sums = jnp.append(pool, result), [*sums, result @ weights]
        return jnp.stack([*sums[-2:], x[0]])

    def exact(m, x):
        pool, sums = np.append(m.array(constants), x), []
        for _, theirs, places, weights in steps:
            result = m.each(lambda x: x, np.ravel(theirs(m, *(np.asarray(pool[p], object) for p in places))))
            pool, sums = np.append(pool, result), [*sums, result @ m.array(weights)]
        return [*sums[-2:], x[0]]

    return traced, exact


def exactly(mp, x):
    mantissa, exponent = x.man_exp()
    return mp.ldexp(int(mantissa), int(exponent))


def holds(low, high, value):
    """What is unknown holds everything, and nothing else holds NaN."""
    slack = 1e-40 * (1 + abs(value))
    return bool(np.isnan(low) or (value == value and low - value <= slack and value - high <= slack))


def in_ball(mp, ball, value):
    if not ball.is_finite():
        return True
    return value == value and abs(exactly(mp, ball.mid()) - value) <= exactly(mp, ball.rad()) + 1e-40 * (1 + abs(value))


def checked(seed, name):
    """Assert that a program's enclosures hold its values and slopes. Return its primitives, and the tight checks."""
    rng, m, tight = np.random.default_rng([seed, *name.encode()]), Exact(), 0
    traced, exact = program(rng, name)
    f = function.built(lambda x, t, _: traced(x), function.Frozen(None, f"{seed} {name}", (), False), (), DIM, 0)
    enclosure, shape = Enclosure(f, np.zeros(0)), (DIM, BOXES)
    points = np.where(
        rng.random(shape) < 0.2, rng.choice(EDGES, shape), rng.normal(size=shape) * 10 ** rng.uniform(-1, 0.7, shape)
    )
    widths = 10 ** rng.uniform(-16, 0, (2, 1, BOXES)) * (rng.random((2, *shape)) < 0.7)  # often a corner, or one point
    boxes = Intervals(points - widths[0], points + widths[1])
    pieces = enclosure.pieces(boxes)
    assert not enclosure.disagrees(points).any(), f"{name} {seed}: JAX disagrees"
    with digits.precision(200), np.errstate(all="ignore"):
        images, jacobians, branching = enclosure.over_balls(
            np.frompyfunc(arb, 2, 1)(points, 1e-30 * (1 + np.abs(points)))
        )
    step = m.mp.ldexp(1, -1000)
    for k, point in enumerate(points.T):
        where, ways = f"{name} {seed} at {point.tolist()}", np.where(boxes.high[:, k] > point, 1, -1).tolist()
        try:
            values = exact(m, x := m.array(point))
            moved = [exact(m, x + way * step * (np.arange(DIM) == j)) for j, way in enumerate(ways)]
        except OutOfRange:
            continue
        slopes = [[(moved[j][r] - values[r]) / (ways[j] * step) for j in range(DIM)] for r in range(DIM)]
        mine, wide = np.flatnonzero(pieces.box == k), np.flatnonzero(boxes.high[:, k] > boxes.low[:, k])
        ends = pieces.images.low[:, mine].T.tolist(), pieces.images.high[:, mine].T.tolist()
        assert any(all(map(holds, low, high, values)) for low, high in zip(*ends)), where
        for r, j in itertools.product(range(DIM), wide):
            bounds = pieces.jacobians[r, j, mine[0]]
            assert holds(float(bounds.low), float(bounds.high), slopes[r][j]), where
        if branching[k]:
            continue
        for r in range(DIM):
            assert in_ball(m.mp, images[r, k], values[r]), where
            assert not images[r, k].is_finite() or all(map(in_ball, [m.mp] * DIM, jacobians[r, :, k], slopes[r])), where
        if all(ball.is_finite() for ball in images[:, k]):
            with digits.precision(400), np.errstate(all="ignore"):
                (many,) = digits.evaluate(f.jaxpr, [point, 0.0, np.zeros(0)])
            assert all(ball.overlaps(other) and ball.is_finite() for ball, other in zip(many, images[:, k])), where
        tight += bool(
            images[0, k].rad() < 1e-9 * (1 + abs(float(values[0]))) and ends[1][0][0] - ends[0][0][0] < np.inf
        )
    bodies = [f.jaxpr, *filter(None, map(expansion, jaxprs.equations(f.jaxpr.jaxpr)))]
    return {eqn.primitive.name for body in bodies for eqn in jaxprs.equations(body.jaxpr)}, tight
