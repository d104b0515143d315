"""Adaptive integration with diffrax: all that is reported about a flow comes from here.

States are measured in extents and from the starting point, and times in durations, so that tolerances
mean the same in any units. A failed solve gives NaN in its own lane and raises nothing.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from upo_jax.errors import InputError, InputTypeError
from upo_jax.systems.checks import positive_number
from upo_jax.systems.flows.rules import FlowRule
from upo_jax.systems.stepper import SMALL_DIM, Args, Stepper

MOST_STEPS = 2**17
SURVEY_STEPS = 2048
# Tolerances: of the default solver, of one that the user chose, and of all that only searches.
_TIGHT = 1e-13
_MODEST = 1e-10
LOOSE = 1e-7
# Tangents need only this share of the state's digits.
_TANGENT_DIGITS = 2 / 3
# How far, in extents, a cheap step may carry an exact trajectory onto the section, by whether the flow is stiff.
_LAST_WAY = {False: 1e-4, True: 1e-7}
_MOST_LANDINGS = 6


@dataclass(frozen=True)
class Integrator:
    """A diffrax solver and its tolerances."""

    solver: Any
    rtol: float
    atol: float

    @classmethod
    def of(cls, solver: Any, rtol: Any, atol: Any) -> "Integrator":
        """Check a user's choice, and fill in the defaults."""
        if solver is not None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise InputTypeError(
                f"solver must be an adaptive diffrax solver, such as diffrax.Kvaerno5(), but is {solver!r:.60}."
            )
        default = next((t for t in (rtol, atol) if t is not None), _TIGHT if solver is None else _MODEST)
        rtol, atol = (positive_number(default if t is None else t, "rtol and atol") for t in (rtol, atol))
        if not 1e-15 <= max(rtol, atol) <= 1e-5:
            raise InputError(f"The tolerance {max(rtol, atol):g} cannot close an orbit. Give 1e-15 to 1e-5.")
        return cls(diffrax.Dopri8() if solver is None else solver, rtol, atol)

    @property
    def stiff(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    def loose(self) -> "Integrator":
        """Return an integrator of the same kind for searching."""
        return Integrator(self.solver if self.stiff else diffrax.Tsit5(), LOOSE, LOOSE)

    def solve(
        self, field: Any, start: Any, stop: Any, max_steps: int = MOST_STEPS, slack: Any = 1, **options: Any
    ) -> Any:
        """Solve y' = field(t, y) from t = 0. The solution can be differentiated in forward mode."""
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: field(t, y)),
            self.solver,
            0.0,
            stop,
            None,
            start,
            stepsize_controller=diffrax.PIDController(slack * self.rtol, slack * self.atol, norm=optimistix.max_norm),
            adjoint=diffrax.ForwardMode(),
            max_steps=max_steps,
            throw=False,
            **options,
        )


def scaled_field(rule: FlowRule, args: Args, x: jax.Array, t0: Any, unit: Any) -> Any:
    """Return the field of u = (state - x) / extent in the time (t - t0) / unit."""
    return lambda s, u: unit * rule.velocity(x + u * args.extent, t0 + unit * s, args) / args.extent


def propagate(
    rule: FlowRule, integrator: Integrator, args: Args, x: jax.Array, t0: Any, duration: Any, slack: Any = 1
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return where x (dim,) is after a duration, the tangent map in extents, and its log determinant."""
    sound = jnp.isfinite(duration) & jnp.isfinite(x).all()
    field = scaled_field(rule, args, x, t0, duration)

    def variational(s: Any, state: jax.Array) -> jax.Array:
        u, tangents = state[: rule.dim], state[rule.dim : -1].reshape(rule.dim, rule.dim)
        jacobian = jax.jacfwd(field, argnums=1)(s, u)
        moved = jacobian @ tangents if rule.dim > SMALL_DIM else sum(map(jnp.outer, jacobian.T, tangents))
        rates = [field(s, u), jnp.ravel(moved), jnp.trace(jacobian)[None]]
        return jnp.where(sound, jnp.concatenate(rates), 0)

    weight = 2 ** np.round((1 - _TANGENT_DIGITS) * np.log2(integrator.atol))  # in the error norm
    start = np.concatenate([np.zeros(rule.dim), weight * np.eye(rule.dim).ravel(), [0.0]])
    solution = integrator.solve(variational, start, 1.0, slack=slack)
    end = jnp.where(sound & (solution.result == diffrax.RESULTS.successful), solution.ys[0], jnp.nan)
    tangents = end[rule.dim : -1].reshape(rule.dim, rule.dim) / weight
    return x + end[: rule.dim] * args.extent, tangents, end[-1]


def wander(static: tuple[FlowRule, Integrator], args: Args, x: jax.Array, t0: jax.Array) -> Any:
    """Take SURVEY_STEPS adaptive steps from points (lanes, dim). Return times and states, padded with inf."""
    rule, integrator = static

    def lane(x: jax.Array, t0: jax.Array) -> tuple[jax.Array, jax.Array]:
        field = scaled_field(rule, args, x, t0, 1.0)
        solution = integrator.solve(field, jnp.zeros_like(x), 1e30, SURVEY_STEPS, saveat=diffrax.SaveAt(steps=True))
        return t0 + solution.ts, x + solution.ys * args.extent

    return jax.vmap(lane)(x, t0)


def _propagate_lanes(static: tuple[FlowRule, Integrator], args: Args, *lanes: jax.Array) -> Any:
    def lane(x: jax.Array, t0: jax.Array, duration: jax.Array, slack: jax.Array) -> Any:
        return *propagate(*static, args, x, t0, duration, slack), static[0].velocity(x, t0, args) / args.extent

    return jax.vmap(lane, in_axes=-1, out_axes=-1)(*lanes)


def _land_lanes(rule: FlowRule, args: Args, x: jax.Array, time: jax.Array, tangents: jax.Array) -> Any:
    def lane(x: jax.Array, time: jax.Array, tangents: jax.Array) -> Any:
        (image, time), landing = jax.linearize(lambda x: rule.landed(x, time, args), x)
        speed = jnp.abs(rule.velocity(image, 0, args) / args.extent).max()
        return image, time, jax.vmap(lambda v: landing(v * args.extent)[0] / args.extent, 1, 1)(tangents), speed

    return jax.vmap(lane, in_axes=-1, out_axes=-1)(x, time, tangents)


@dataclass(frozen=True, eq=False)
class ExactStepper(Stepper):
    """The return map at tight tolerance. The cheap rule guesses each return time, and Newton corrects it."""

    rule: FlowRule
    _: KW_ONLY
    integrator: Integrator
    margin: float  # a stiff flow stops this much time short of the section, as it cannot go back; else 0
    slack: float = 1.0  # a factor on the tolerances, which compiles nothing again

    @property
    def width(self) -> int:
        return 8 if self.rule.dim <= SMALL_DIM else 1  # XLA loses more on large steps than batching gains

    def propagate(self, x: np.ndarray, t0: np.ndarray, duration: np.ndarray) -> list[np.ndarray]:
        """Return `propagate`'s results for points (dim, n), lanes last, and the starts' velocities in extents."""
        slack = np.full(len(t0), self.slack)
        return self.call(_propagate_lanes, (self.rule, self.integrator), self.width, x, t0, duration, slack)

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        dim, flat = len(x), x.reshape(len(x), -1)
        forced = self.rule.section is None
        time = np.full(flat.shape[1], self.args.timing.horizon) if forced else self.advance(flat)[1] - self.margin
        # Lanes of a call wait for the slowest, so those of like duration go together.
        order = np.argsort(time)
        parts = self.propagate(flat[:, order], np.zeros_like(time), time[order])
        image, jacobian = (part[..., np.argsort(order)] for part in parts[:2])
        if not forced:
            image, time, jacobian = self._onto_section(image, time, jacobian)
        return image.reshape(x.shape), time.reshape(x.shape[1:]), jacobian.reshape(dim, *x.shape)

    def _onto_section(self, x: np.ndarray, time: np.ndarray, tangents: np.ndarray) -> list[np.ndarray]:
        """Land on the section. A cheap step does only the last tiny way, where it is as good as exact."""
        for _ in range(_MOST_LANDINGS):
            image, arrival, jacobian, speed = self.call(_land_lanes, self.rule, self.rule.width, x, time, tangents)
            far = np.abs(arrival - time) * speed > _LAST_WAY[self.margin > 0]
            if not far.any():
                break
            x[:, far], rest, *_ = self.propagate(x[:, far], time[far], (arrival - time)[far])
            time[far], tangents[..., far] = arrival[far], np.einsum("ijn,jkn->ikn", rest, tangents[..., far])
        return [np.where(far, np.nan, part) for part in (image, arrival, jacobian)]
