"""Walking through a jaxpr, and looking into its equations: their bodies and their derivative rules."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

# Primitives that only call their body, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}

Item = TypeVar("Item")
Moving = tuple[bool, ...]  # which of an equation's operands have a tangent


def closed(body: ClosedJaxpr | Jaxpr) -> ClosedJaxpr:
    """Return a body with its constants, of which an open one has none."""
    return body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


def bodies(eqn: JaxprEqn) -> Iterator[ClosedJaxpr]:
    """Yield the jaxprs among an equation's parameters."""
    for value in eqn.params.values():
        yield from (
            closed(b) for b in (value if isinstance(value, tuple) else (value,)) if isinstance(b, Jaxpr | ClosedJaxpr)
        )


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield every equation of a jaxpr and of the bodies within it."""
    for eqn in jaxpr.eqns:
        yield eqn
        for body in bodies(eqn):
            yield from equations(body.jaxpr)


def walk(
    body: ClosedJaxpr | Jaxpr,
    operands: Sequence[Item],
    applied: Callable[[JaxprEqn, list[Item]], Sequence[Item]],
    constant: Callable[[Any, Any], Item] = lambda value, _: value,
) -> list[Item]:
    """Evaluate a jaxpr in values of any kind. `constant(array, aval)` makes one, and `applied` those of an equation."""
    body = closed(body)
    values: dict[Var, Item] = {var: constant(const, var.aval) for var, const in zip(body.jaxpr.constvars, body.consts)}
    values.update(zip(body.jaxpr.invars, operands, strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[Item]:
        return [constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in body.jaxpr.eqns:
        values.update(zip(eqn.outvars, applied(eqn, read(eqn.invars)), strict=True))
    return read(body.jaxpr.outvars)


def called(eqn: JaxprEqn, operands: Sequence[Item]) -> tuple[ClosedJaxpr, list[Item]] | None:
    """Return the body that gives an equation's value, and its operands; None unless the equation is only a call."""
    if eqn.primitive.name in CALLS:
        return closed(eqn.params[CALLS[eqn.primitive.name]]), list(operands)
    if eqn.primitive.name == "custom_linear_solve":
        _, _, solve, _, right = _split(operands, *eqn.params["const_lengths"])
        return eqn.params["jaxprs"].solve, solve + right
    return None


def of_while(eqn: JaxprEqn, operands: Sequence[Item]) -> list[list[Item]]:
    """Split the operands of a `while` into its test's constants, its body's constants and its first state."""
    return _split(operands, eqn.params["cond_nconsts"], eqn.params["body_nconsts"])


def of_scan(eqn: JaxprEqn, operands: Sequence[Item]) -> list[list[Item]]:
    """Split the operands of a `scan` into its constants, its first state and the arrays that it runs along."""
    return _split(operands, *scanned(eqn.params))


def _split(items: Sequence[Item], *counts: int) -> list[list[Item]]:
    return [list(items[start:end]) for start, end in itertools.pairwise([0, *itertools.accumulate(counts), len(items)])]


def scanned(params: dict[str, Any]) -> tuple[int, int]:
    """Return how many of a scan's operands are constants, and how many of the next it carries."""
    if "ft_in" in params:  # in newer releases of JAX
        constants, carried, _ = params["ft_in"].unpack()
        return len(constants), len(carried)
    return params["num_consts"], params["num_carry"]


def apply(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    """Evaluate one equation as it stands."""
    results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def avals(atoms: Sequence[Any]) -> list[Any]:
    """Return the shapes and types of variables or literals."""
    return [atom.aval for atom in atoms]


def shapes(atoms: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    """Return stand-ins for variables or literals, to trace with."""
    return [jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype, weak_type=a.aval.weak_type) for a in atoms]


def inexact(atoms: Sequence[Any]) -> Moving:
    """Return which atoms can have a tangent."""
    return tuple(bool(jnp.issubdtype(atom.aval.dtype, jnp.inexact)) for atom in atoms)


def rule_of(eqn: JaxprEqn, moving: Moving) -> tuple[ClosedJaxpr, Moving]:
    """Trace the derivative rule of an equation, and say which results it gives a tangent.

    The jaxpr takes the operands and the tangents of those that move. It returns the results and theirs.
    """
    live: list[bool] = []

    @jax.custom_jvp
    def watched(*results: Any) -> Any:
        return results

    @functools.partial(watched.defjvp, symbolic_zeros=True)
    def watch(results: Any, tangents: Any) -> Any:
        live[:] = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
        return results, tangents

    def rule(operands: list[Any], tangents: list[Any]) -> Any:
        def call(*moved: Any) -> Any:
            rest = iter(moved)
            return watched(*apply(eqn, *(next(rest) if m else x for x, m in zip(operands, moving))))

        results, changes = jax.jvp(call, _chosen(operands, moving), tangents)
        live[:] = [alive and change.dtype != jax.dtypes.float0 for alive, change in zip(live, changes)]
        return results, _chosen(changes, live)

    traced = jax.make_jaxpr(rule)(shapes(eqn.invars), _chosen(shapes(eqn.invars), moving))
    return traced, tuple(live) or (False,) * len(eqn.outvars)


def with_rule(
    eqn: JaxprEqn,
    body: Callable[..., Any],
    rules: Callable[[Moving], tuple[ClosedJaxpr, Moving]],
    run: Callable[[ClosedJaxpr], Callable[..., Any]],
) -> Callable[..., Any]:
    """Return an equation as a function with another body, and with rules like those of `rule_of`."""
    function, symbolic = jax.custom_jvp(lambda *operands: list(body(*operands))), eqn.params.get("symbolic_zeros", True)

    def rule(operands: Any, tangents: Any) -> Any:
        moving = tuple(m and not isinstance(t, SymbolicZero) for m, t in zip(inexact(eqn.invars), tangents))
        jaxpr, live = rules(moving)
        flat = run(jaxpr)(*operands, *_chosen(tangents, moving))
        results, changes = list(flat[: len(live)]), iter(flat[len(live) :])
        return results, [next(changes) if alive else _zero(result, symbolic) for result, alive in zip(results, live)]

    function.defjvp(rule, symbolic_zeros=symbolic)
    return function


def entered(eqn: JaxprEqn, run: Callable[[ClosedJaxpr], Callable[..., Any]]) -> Callable[..., Any] | None:
    """Return a call as a function whose body and derivative rule `run` evaluates; None for any other equation."""
    if eqn.primitive.name == "custom_jvp_call":
        return with_rule(eqn, run(eqn.params["call_jaxpr"]), functools.partial(rule_of, eqn), run)
    return run(closed(eqn.params[CALLS[eqn.primitive.name]])) if eqn.primitive.name in CALLS else None


def has_while(eqn: JaxprEqn) -> bool:
    """Return whether an equation is, or holds, a loop of no fixed length."""
    return eqn.primitive.name == "while" or any(has_while(inner) for body in bodies(eqn) for inner in body.eqns)


def _zero(value: Any, symbolic: bool) -> Any:
    tangent = jax.typeof(value).to_tangent_aval()
    return SymbolicZero(tangent) if symbolic else np.zeros(tangent.shape, tangent.dtype)


def _chosen(values: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [value for value, flag in zip(values, flags) if flag]


def is_search(eqn: JaxprEqn) -> bool:
    """Return whether an equation is `searchsorted`, which newer releases of JAX keep as one operation."""
    return eqn.primitive.name == "call_hi_primitive" and type(eqn.params["_prim"]).__name__ == "SearchSorted"
