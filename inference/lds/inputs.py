"""How stationary dynamics of p lags answer to m known inputs, u_t (an ARX model).

    x_t = A_1 x_{t-1} + ... + A_p x_{t-p} + G_0 u_t + ... + G_p u_{t-p} + B v_t

With the earlier inputs, a state can follow its input at once while its own noise dies away slowly. With G_0
alone, both would have the same memory.

The inputs before step 0 are unknown. They are taken to be what u_0 predicts of them, which is rho^k u_0 for
an input whose correlation from one step to the next is rho. So a draw under a steady wind leans from its
first frame, while one under white noise starts from rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.inference.lds.dynamics import Dynamics, companion, simulate
from dtprob.inference.lds.process import StateProcess
from dtprob.inference.linalg import precise

Inputs = Float[Array, "T m"]
"""Standardised: each has mean 0 and variance 1 in the data that the model was fitted to."""
Gains = Float[Array, "n (p+1)m"]
"""[G_0 ... G_p], side by side."""


class Past(NamedTuple):
    """All that the response to later inputs depends on."""

    history: Float[Array, "pn"]
    inputs: Float[Array, "p m"]
    """The last p inputs, oldest first."""


def split_gains(joined: Float[Array, "n pn+(p+1)m"], num_inputs: int) -> tuple[Float[Array, "n pn"], Gains]:
    """The transition and the gains, from an estimate that has them side by side."""
    n, columns = joined.shape
    lags = columns // (n + num_inputs)
    return joined[:, : lags * n], joined[:, lags * n :]


def delayed(inputs: Inputs, earlier: Float[Array, "p m"]) -> Float[Array, "T (p+1)m"]:
    """The rows (u_t, ..., u_{t-p}), given the p inputs that came before these."""
    whole, lags = jnp.concatenate([earlier, inputs]), len(earlier)
    return jnp.concatenate([whole[lags - k : len(whole) - k] for k in range(lags + 1)], 1)


def likely_inputs_before(
    first: Float[Array, "m"], persistence: Float[Array, "m"], lags: int
) -> Float[Array, "p m"]:
    return jnp.stack([first * persistence**k for k in range(lags, 0, -1)])


@precise
def start_gains(
    transition: Float[Array, "n pn"], gains: Gains, persistence: Float[Array, "m"]
) -> Float[Array, "pn m"]:
    """K, such that the history at step 0 has the mean K u_0. It sums the response to all the likely past."""
    n, size = transition.shape
    step = companion(Dynamics(transition, transition[:, :1])).transition

    def of_one_input(own_gains: Float[Array, "n p+1"], rho: Array) -> Array:
        push = own_gains @ jnp.stack([rho**k for k in range(own_gains.shape[1])])
        return jnp.linalg.solve(jnp.eye(size, dtype=step.dtype) - rho * step, jnp.pad(push, (0, size - n)))

    return jax.vmap(of_one_input, (2, 0), 1)(gains.reshape(n, -1, len(persistence)), persistence)


@precise
def likely_past(
    transition: Float[Array, "n pn"], gains: Gains, persistence: Float[Array, "m"], first: Float[Array, "m"]
) -> Past:
    """What is expected to have come before the first input."""
    earlier = likely_inputs_before(first, persistence, transition.shape[1] // len(transition))
    return Past(start_gains(transition, gains, persistence) @ earlier[-1], earlier)


@precise
def respond(
    transition: Float[Array, "n pn"], gains: Gains, past: Past, inputs: Inputs
) -> tuple[Past, Float[Array, "T n"]]:
    """The states that the inputs alone would cause. A draw is their sum with a stationary path."""
    history, states = simulate(Dynamics(transition, gains), past.history, delayed(inputs, past.inputs))
    return Past(history, jnp.concatenate([past.inputs, inputs])[len(inputs) :]), states


@precise
def periodic_past(transition: Float[Array, "n pn"], gains: Gains, inputs: Inputs) -> Past:
    """The past of inputs that have always repeated. The response that follows from it is a loop."""
    n, size = transition.shape
    rest = Past(jnp.zeros(size, transition.dtype), inputs[jnp.arange(-size // n, 0) % len(inputs)])
    drift = respond(transition, gains, rest, inputs)[0].history
    cycle = jnp.linalg.matrix_power(companion(Dynamics(transition, gains)).transition, len(inputs))
    return rest._replace(history=jnp.linalg.solve(jnp.eye(size, dtype=cycle.dtype) - cycle, drift))


@precise
def driven_process(
    dynamics: Dynamics, gains: Gains, persistence: Float[Array, "m"], inputs: Inputs
) -> StateProcess:
    """The law of the states under these inputs."""
    n, size = dynamics.transition.shape
    rows = delayed(inputs, likely_inputs_before(inputs[0], persistence, size // n))
    first = start_gains(dynamics.transition, gains, persistence) @ inputs[0]
    return StateProcess(*dynamics, initial_mean=first, drive=rows @ gains.T)
