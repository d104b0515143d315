"""Tune both parameters of the Henon map with optax, until its two-cycle has a chosen Lyapunov exponent."""

from typing import Any

import jax
import optax

import upo_jax as upo

TARGET = 0.25
TOLERANCE = 1e-9
MOST_STEPS = 200


def main() -> None:
    henon = upo.builtin("henon")
    cycle = upo.differentiable(henon, upo.least_unstable(henon, period=2)[0])
    # Polyak's step size needs no tuning where the least loss is known, as it is here: zero.
    optimiser = optax.polyak_sgd(eps=1e-30)

    @jax.jit
    def improved(params: Any, state: Any) -> tuple[Any, Any, jax.Array]:
        loss, slope = jax.value_and_grad(lambda params: (cycle(params).lyapunov - TARGET) ** 2)(params)
        updates, state = optimiser.update(slope, state, params, value=loss)
        return optax.apply_updates(params, updates), state, loss

    params: Any = jax.tree.map(jax.numpy.float64, henon.params)
    state = optimiser.init(params)
    for _ in range(MOST_STEPS):
        params, state, loss = improved(params, state)
        if loss < TOLERANCE**2:
            break
    # A search at the new parameters confirms the result.
    print(upo.least_unstable(henon.with_params(**params), period=2))


if __name__ == "__main__":
    main()
