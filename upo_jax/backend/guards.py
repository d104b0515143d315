"""Make a user's function safe for lanes that escape: there it gives NaN, where it would raise an error or never end."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from upo_jax.backend import jaxprs

# One evaluation may take this many turns of all its while_loops together.
MOST_TURNS = 100_000
# Where it is known how many a function needs, it is granted so many times as many, within limits.
_MARGIN = 100
_FEWEST_TURNS = 1000

_Run = Callable[[ClosedJaxpr], Callable[..., list[Any]]]


def _within(eqn: JaxprEqn, operands: list[Any], run: _Run) -> list[Any]:
    """Evaluate an equation whose bodies and derivative rules are evaluated by `run`."""
    if (call := jaxprs.entered(eqn, run)) is not None:
        return list(call(*operands))

    def retraced(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return jax.make_jaxpr(run(value))(*jaxprs.shapes(value.jaxpr.invars))
        if isinstance(value, tuple) and any(isinstance(item, ClosedJaxpr) for item in value):
            return getattr(value, "_make", tuple)(map(retraced, value))
        return value

    return jaxprs.apply(eqn.replace(params={name: retraced(value) for name, value in eqn.params.items()}), *operands)


def _spoilt(value: Any, spoil: Any = True) -> Any:
    return jnp.where(spoil, np.nan, value) if jnp.issubdtype(jnp.result_type(value), jnp.inexact) else value


def _of_equinox(function: Any) -> bool:
    """Whether a function is of the libraries that are built on Equinox, which define primitives of their own."""
    module = getattr(getattr(function, "func", function), "__module__", None) or ""
    return module.partition(".")[0] in ("equinox", "lineax", "optimistix", "diffrax")


def _raises(eqn: JaxprEqn) -> bool:
    callback = getattr(eqn.params.get("callback"), "callback_func", None)
    return eqn.primitive.name == "pure_callback" and _of_equinox(callback)


def _is_checked(eqn: JaxprEqn, rules: bool = True) -> bool:
    if _of_equinox(eqn.primitive.impl) or _raises(eqn):
        return True
    if eqn.primitive.name == "custom_vjp_call":  # which would lose its rule, and is refused for having no other
        return False
    if any(_is_checked(inner, rules) for body in jaxprs.bodies(eqn) for inner in body.eqns):
        return True
    if rules and eqn.primitive.name == "custom_jvp_call":
        with suppress(Exception):  # a rule that fails will say so if it is ever needed
            return any(_is_checked(inner, False) for inner in jaxprs.rule_of(eqn, jaxprs.inexact(eqn.invars))[0].eqns)
    return False


def _unchecked(body: ClosedJaxpr) -> Callable[..., list[Any]]:
    def applied(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        if _raises(eqn):
            return [_spoilt(jnp.zeros(shape.shape, shape.dtype)) for shape in jaxprs.shapes(eqn.outvars)]
        if not _of_equinox(eqn.primitive.impl):
            return _within(eqn, operands, _unchecked) if _is_checked(eqn) else jaxprs.apply(eqn, *operands)

        def written_out(*operands: Any) -> list[Any]:
            return jax.tree.leaves(eqn.primitive.impl(*operands, **eqn.params))

        plain = _unchecked(traced := jax.make_jaxpr(written_out)(*jaxprs.shapes(eqn.invars)))
        if len(traced.eqns) <= 1 or not any(jaxprs.inexact(eqn.outvars)):  # which only steers a transformation
            return plain(*operands)
        return list(jaxprs.with_rule(eqn, plain, functools.partial(jaxprs.rule_of, eqn), _unchecked)(*operands))

    return lambda *operands: jaxprs.walk(body, operands, applied)


def without_checks(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Return a function with the primitives of lineax, optimistix and Equinox written out, and NaN for their errors."""
    if not any(map(_is_checked, closed.eqns)):
        return closed
    return jax.make_jaxpr(_unchecked(closed))(*jaxprs.shapes(closed.jaxpr.invars))


def _counted(body: ClosedJaxpr, left: Any, operands: Sequence[Any]) -> tuple[Any, list[Any]]:
    """Evaluate a jaxpr with some turns `left`. Return how many remain, which is negative if they ran out."""

    def applied(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        nonlocal left
        name, params = eqn.primitive.name, eqn.params
        if not jaxprs.has_while(eqn):
            return jaxprs.apply(eqn, *operands)
        if name == "while":
            tested, constants, start = jaxprs.of_while(eqn, operands)

            def going(state: Any) -> jax.Array:
                return _budgeted(params["cond_jaxpr"])(*tested, *state[1])[0]  # type: ignore[no-any-return]

            def turn(state: Any) -> Any:
                left, new = _counted(params["body_jaxpr"], state[0] - 1, [*constants, *state[1]])
                if not params["cond_jaxpr"].out_avals[0].shape:
                    return left, new
                on = going(state)  # of a vmap within the function, whose parts end one by one
                return left, [
                    jnp.where(jnp.expand_dims(on, range(on.ndim, jnp.ndim(a))), a, b) for a, b in zip(new, state[1])
                ]

            left, results = lax.while_loop(lambda state: (state[0] >= 0) & going(state).any(), turn, (left, start))
        elif name == "scan":
            constants, start, inputs = jaxprs.of_scan(eqn, operands)

            def step(state: Any, rows: Any) -> Any:
                left, found = _counted(params["jaxpr"], state[0], [*constants, *state[1], *rows])
                return (left, found[: len(start)]), found[len(start) :]

            (left, end), outputs = lax.scan(step, (left, start), inputs, params["length"], params["reverse"])
            results = [*end, *outputs]
        elif name == "cond":
            branches = [functools.partial(_counted, branch) for branch in params["branches"]]
            left, results = lax.switch(operands[0], branches, left, operands[1:])
        elif not name.startswith("custom") and (call := jaxprs.called(eqn, operands)) is not None:
            left, results = _counted(call[0], left, call[1])
        else:
            results = _within(eqn, operands, _budgeted)
        return list(results)

    results = jaxprs.walk(body, operands, applied)
    return left, results


def _budgeted(body: ClosedJaxpr, turns: Any = MOST_TURNS) -> Callable[..., list[Any]]:
    def run(*operands: Any) -> list[Any]:
        if not any(map(jaxprs.has_while, body.eqns)):
            return jaxprs.walk(body, operands, lambda eqn, operands: jaxprs.apply(eqn, *operands))
        left, results = _counted(body, jnp.asarray(turns, np.int32), operands)
        return [_spoilt(result, left < 0) for result in results]

    return run


def with_budget(closed: ClosedJaxpr, turns: int) -> ClosedJaxpr:
    """Return a function of a state that gives NaN once its loops pass the budget. A state that is lost has none."""

    def run(x: jax.Array, *rest: jax.Array) -> list[Any]:
        return _budgeted(closed, jnp.where(jnp.isfinite(x).all(), turns, 0))(x, *rest)

    return jax.make_jaxpr(run)(*jaxprs.shapes(closed.jaxpr.invars))


def budget_for(closed: ClosedJaxpr, points: np.ndarray, *rest: Any) -> int:
    """Return a budget that is ample for a function at points (n, dim). It is a power of ten, so it seldom changes."""
    left = jax.jit(jax.vmap(lambda x: _counted(closed, jnp.int32(MOST_TURNS), [x, *rest])[0]))(points)
    taken = MOST_TURNS - np.asarray(left)
    # Loops within a derivative rule's function are not counted, and have the full budget.
    needed = _MARGIN * taken[taken <= MOST_TURNS].max(initial=0) if (taken <= MOST_TURNS).any() else MOST_TURNS
    return int(np.clip(10 ** np.ceil(np.log10(max(needed, 1))), _FEWEST_TURNS, MOST_TURNS))
