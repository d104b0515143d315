"""One map at many values of its parameters. Each lane takes its own from a row of a table."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from upo_jax.backend.executor import Route
from upo_jax.backend.lanes import Each, Table, at
from upo_jax.backend.pointwise import each
from upo_jax.systems.stepper import Args, Rule, Stepper

# JAX's own kernel takes this many points at a time.
_WIDTH = 4096


def _in_row(static: Any, lane: jax.Array, row: jax.Array, table: jax.Array, *arguments: Any) -> Any:
    own = (x._replace(params=at(table, row)) if isinstance(x, Args) else x for x in arguments)
    return static[0](static[1], lane, *own)


@dataclass
class RowRoute(Route):
    """A route on which the `Args` of any stage hold the parameters of each lane's row."""

    table: np.ndarray = field(kw_only=True)
    rows: np.ndarray = field(kw_only=True)  # one for each lane, or one for all

    def of(self, lanes: np.ndarray) -> Route:
        return replace(self, rows=self.rows[lanes]) if self.rows.ndim else self

    def mapped(
        self, function: Callable[..., Any], static: Hashable, count: int, *arguments: Any, **options: Any
    ) -> Any:
        own = Each(np.broadcast_to(self.rows, count).astype(np.int32)), Table(self.table, ("values",))
        return super().mapped(_in_row, (function, static), count, *own, *arguments, **options)


def _linearised(rule: Rule, args: Args, x: jax.Array, params: jax.Array) -> Any:
    image, time, jacobian = rule.linearised(x, args._replace(params=params))
    return image, time, jacobian * (args.extent / args.extent[:, None])


@dataclass(frozen=True, eq=False)
class Stack:
    """A stepper, and the vectors of parameters that stand in for its own."""

    stepper: Stepper
    table: np.ndarray  # (rows, size)

    def route(self, route: Route, rows: Any) -> Route:
        """Return a route for lanes of some rows. It shares the other's trials, and its record."""
        shared = route.trial, route.target, route.taken, route.obstacles, route.lock
        return RowRoute(*shared, table=self.table, rows=np.asarray(rows))

    def linearise(self, x: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        """Do what the stepper does, by JAX's own evaluation. The rows broadcast to the points (dim, ...)."""
        params = np.broadcast_to(self.table.T[:, rows], (self.table.shape[1], *x.shape[1:]))
        return each(_linearised, self.stepper.rule, self.stepper.args, x, params, most=_WIDTH)
