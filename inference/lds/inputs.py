"""The response of a stable autoregression to m known inputs u_t, which makes it an ARX model.

    x_t = A_1 x_{t-1} + ... + A_p x_{t-p} + G_0 u_t + ... + G_p u_{t-p} + B v_t

The state x_t has n entries, v_t is standard normal, and there are T steps. The *history* stacks the last p
states, newest first. The *response* is the part of the states that the inputs cause.

The matrices G are the *gains*. The terms for earlier inputs let a state follow its input at once, although
its own noise dies away slowly. With G_0 alone, the response and the noise would have the same memory.

The inputs before step 0 are unknown, and are replaced by what u_0 predicts of them: u_{-j} = rho^j u_0. Here
rho is an input's *persistence*, its correlation from one step to the next. So a flame that is drawn under a
steady wind leans from its first frame, while one that is driven by white noise starts from rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.inference.lds.dynamics import Dynamics, companion_matrix, simulate
from dtprob.inference.lds.process import StateProcess
from dtprob.inference.linalg import at_full_precision

Inputs = Float[Array, "T m"]
"""Standardised: each has mean 0 and variance 1 in the data that the model was fitted to."""
Gains = Float[Array, "n (p+1)m"]
"""[G_0 ... G_p], side by side."""


class Past(NamedTuple):
    """Everything about the earlier steps on which the response to later inputs depends."""

    history: Float[Array, "pn"]
    """The last p states of the response, newest first."""
    inputs: Float[Array, "p m"]
    """The last p inputs, oldest first."""


def split_gains(joined: Float[Array, "n pn+(p+1)m"], num_inputs: int) -> tuple[Float[Array, "n pn"], Gains]:
    """Separate the transition from the gains, in an estimate that has them side by side."""
    n, columns = joined.shape
    lags = columns // (n + num_inputs)  # columns = p (n + m) + m, and the division drops the last m
    return joined[:, : lags * n], joined[:, lags * n :]


def delayed(inputs: Inputs, earlier: Float[Array, "p m"]) -> Float[Array, "T (p+1)m"]:
    """Return the row (u_t, ..., u_{t-p}) of each step t, given the p inputs that came before these."""
    whole, lags = jnp.concatenate([earlier, inputs]), len(earlier)
    return jnp.concatenate([whole[lags - lag : len(whole) - lag] for lag in range(lags + 1)], 1)


def likely_inputs_before(
    first: Float[Array, "m"], persistence: Float[Array, "m"], lags: int
) -> Float[Array, "p m"]:
    """Predict the p inputs before the `first` one from it, oldest first."""
    return jnp.stack([first * persistence**lag for lag in range(lags, 0, -1)])


@at_full_precision
def start_gains(
    transition: Float[Array, "n pn"], gains: Gains, persistence: Float[Array, "m"]
) -> Float[Array, "pn m"]:
    """Return the matrix K for which the history at step 0 has the mean K u_0.

    That mean is the response to all the predicted earlier inputs. For one input, step -j adds rho^j g u_0 to
    the state, where g = sum_i rho^i G_i. With the companion matrix F, the sum over j is the geometric series
    (I - rho F)^-1 g u_0.
    """
    n, size = transition.shape
    companion = companion_matrix(transition)

    def of_one_input(own_gains: Float[Array, "n p+1"], rho: Array) -> Array:
        total_gain = own_gains @ jnp.stack([rho**lag for lag in range(own_gains.shape[1])])
        eye = jnp.eye(size, dtype=companion.dtype)
        return jnp.linalg.solve(eye - rho * companion, jnp.pad(total_gain, (0, size - n)))

    by_lag_and_input = gains.reshape(n, -1, len(persistence))  # (n, p + 1, m)
    return jax.vmap(of_one_input, in_axes=(2, 0), out_axes=1)(by_lag_and_input, persistence)


@at_full_precision
def likely_past(
    transition: Float[Array, "n pn"], gains: Gains, persistence: Float[Array, "m"], first: Float[Array, "m"]
) -> Past:
    """Predict the response and the inputs before step 0 from the `first` input."""
    earlier = likely_inputs_before(first, persistence, transition.shape[1] // len(transition))
    # The history at step -1 follows from u_{-1} as that at step 0 does from u_0.
    return Past(start_gains(transition, gains, persistence) @ earlier[-1], earlier)


@at_full_precision
def respond(
    transition: Float[Array, "n pn"], gains: Gains, past: Past, inputs: Inputs
) -> tuple[Past, Float[Array, "T n"]]:
    """Return the past after these inputs, and the states that they would cause without process noise.

    The model is linear, so a draw is the sum of this response and a stationary path.
    """
    # The gains take the place of B, and the delayed inputs that of the noise.
    history, states = simulate(Dynamics(transition, gains), past.history, delayed(inputs, past.inputs))
    return Past(history, jnp.concatenate([past.inputs, inputs])[len(inputs) :]), states


@at_full_precision
def periodic_past(transition: Float[Array, "n pn"], gains: Gains, inputs: Inputs) -> Past:
    """Return the past of inputs that have always repeated. The response that follows from it is a loop.

    One period of T steps takes a history h to F^T h + drift, where F^T is the T-th power of the companion
    matrix and the drift is the response from rest. The result is the fixed point of that map.
    """
    n, size = transition.shape
    lags = size // n
    last_inputs = inputs[jnp.arange(-lags, 0) % len(inputs)]  # these wrap around if the period is below p
    rest = Past(jnp.zeros(size, transition.dtype), last_inputs)
    drift = respond(transition, gains, rest, inputs)[0].history
    cycle = jnp.linalg.matrix_power(companion_matrix(transition), len(inputs))
    return rest._replace(history=jnp.linalg.solve(jnp.eye(size, dtype=cycle.dtype) - cycle, drift))


@at_full_precision
def driven_process(
    dynamics: Dynamics, gains: Gains, persistence: Float[Array, "m"], inputs: Inputs
) -> StateProcess:
    """Return the prior on the states under these inputs.

    They enter as its initial mean, and as its drive, the known term G_0 u_t + ... + G_p u_{t-p} of each step.
    """
    n, size = dynamics.transition.shape
    delayed_inputs = delayed(inputs, likely_inputs_before(inputs[0], persistence, size // n))
    initial_mean = start_gains(dynamics.transition, gains, persistence) @ inputs[0]
    return StateProcess(*dynamics, initial_mean=initial_mean, drive=delayed_inputs @ gains.T)
