"""A smooth one-to-one map from unconstrained numbers to all stable autoregressions.

Any matrix W gives a contraction K = R^-1 W, where R R' = I + W W'. With p contractions as its
partial autocorrelations, Whittle's recursion builds a stable autoregression that has a chosen
stationary covariance. So a sampler or an optimiser can move freely and never leave the stable set.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.inference.lds.dynamics import Dynamics, stationary_covariance
from dtprob.inference.linalg import precise

# The coefficients of the best predictor from the states before (or after), and its error's factor.
_Predictor = tuple[list[Array], Array]


def _add_lag(forward: _Predictor, backward: _Predictor, free: Array) -> tuple[_Predictor, _Predictor]:
    eye = jnp.eye(len(free), dtype=free.dtype)
    left, right = (jnp.linalg.inv(jnp.linalg.cholesky(eye + w @ w.T)) for w in (free, free.T))

    def extend(predictor: _Predictor, other: _Predictor, partial: Array, shrink: Array) -> _Predictor:
        last = predictor[1] @ partial @ jnp.linalg.inv(other[1])
        return [a - last @ b for a, b in zip(predictor[0], other[0][::-1], strict=True)] + [last], predictor[
            1
        ] @ shrink

    # I - K K' = left left', and I - K'K = (I + W'W)^-1 = right' right.
    return extend(forward, backward, left @ free, left), extend(backward, forward, (left @ free).T, right.T)


@precise
def stable_dynamics(free: Float[Array, "p n n"], scale: Float[Array, "n n"]) -> Dynamics:
    """The dynamics with these W, whose states have the stationary covariance `scale scale'`."""
    forward: _Predictor = ([], scale)
    backward = forward
    for matrix in free:
        forward, backward = _add_lag(forward, backward, matrix)
    return Dynamics(jnp.concatenate(forward[0], 1), forward[1])


@precise
def unconstrain(dynamics: Dynamics) -> tuple[Float[Array, "p n n"], Float[Array, "n n"]]:
    """The inverse of `stable_dynamics`, with a lower triangular scale. The noise must have full rank."""
    n, size = dynamics.transition.shape
    history = stationary_covariance(dynamics)
    lagged = [history[:n, :n], *jnp.split(dynamics.transition @ history, size // n, axis=1)]
    scale = jnp.linalg.cholesky(lagged[0])
    forward: _Predictor = ([], scale)
    backward, free = forward, []
    for lag in range(1, len(lagged)):
        unexplained = lagged[lag] - sum(a @ lagged[lag - k] for k, a in enumerate(forward[0], 1))
        partial = jnp.linalg.solve(forward[1], unexplained) @ jnp.linalg.inv(backward[1]).T
        free.append(jnp.linalg.solve(jnp.linalg.cholesky(jnp.eye(n) - partial @ partial.T), partial))
        forward, backward = _add_lag(forward, backward, free[-1])
    return jnp.stack(free), scale
