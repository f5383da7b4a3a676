"""The posterior uncertainty about the mean and the loadings, which EM keeps when it uses its prior.

A frame is mean + C x plus noise, for a state x of n dimensions and the loadings C. A "value" is one channel
of one pixel, and r is its noise variance. `sum_first_axis` is a fast sum over the first axis.

With many states, the loadings are far less certain than the states are. That matters most in the frames in
which a pixel was missing, where intervals that ignored it would be much too narrow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dtprob.inference.linalg import at_full_precision, sum_first_axis


class LoadingSpread(NamedTuple):
    """The posterior covariance of each value's n + 1 coefficients: its mean, and then its loadings.

    The values fall into G groups, each of which was observed in the same frames. A value with noise variance
    r has the covariance r F' F, where F is the `factor` of its group.
    """

    group: Float[Array, "H W C"]
    """The index of each value's group. It is stored as a float, so that `grad` accepts the model."""
    factor: Float[Array, "G n+1 n+1"]


def _error_weights(spread: LoadingSpread, state: Float[Array, "n"]) -> Float[Array, "G n+1"]:
    """Multiply the vector (1, x) by each group's F.

    The squared length of the product is the variance of mean + C x at a value of that group, in units of r.
    """
    return spread.factor @ jnp.pad(state, (1, 0), constant_values=1)


@at_full_precision
def spread_variance(
    spread: LoadingSpread, mean: Float[Array, "n"], covariance: Float[Array, "n n"]
) -> Float[Array, "H W C"]:
    """Return the variance that the uncertain coefficients add to one frame, in units of r.

    `mean` and `covariance` are the moments of that frame's state x. The result is E |F (1, x)|^2.
    """
    loading_factor = spread.factor[..., 1:]
    from_mean = (_error_weights(spread, mean) ** 2).sum(1)
    from_covariance = ((loading_factor @ covariance) * loading_factor).sum((1, 2))
    return (from_mean + from_covariance)[spread.group.astype(jnp.int32)]


@at_full_precision
def spread_error(
    key: PRNGKeyArray, spread: LoadingSpread, loadings: Float[Array, "n H W C"], states: Float[Array, "T n"]
) -> Float[Array, "T H W C"]:
    """Draw the error that the uncertain coefficients add to the frames, in units of sqrt(r).

    The fit treats the values as independent, but errors drawn that way would look like coloured speckle. Here
    each value keeps its marginal distribution, and the errors are correlated across the frame as the loadings
    are.
    """
    n = len(loadings)
    # Each of these n + 1 pictures is a random combination of the loadings. A value's loadings are scaled to
    # unit length first, so it is standard normal in every picture. `tiny` prevents a division by zero.
    length = jnp.sqrt(sum_first_axis(loadings**2) + jnp.finfo(loadings.dtype).tiny)
    pictures = jnp.tensordot(jax.random.normal(key, (n + 1, n)), loadings / length, 1)
    group = spread.group.astype(jnp.int32)
    # A value's error in a frame is the dot product of its n + 1 normal numbers with its group's F (1, x).
    return jax.lax.map(
        lambda state: sum_first_axis(_error_weights(spread, state).T[:, group] * pictures), states
    )
