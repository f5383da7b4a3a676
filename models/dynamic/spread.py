"""Uncertainty about the mean and the loadings, which a fit under their prior keeps.

With many states the loadings are far less certain than the states, and most of all for the times
at which a pixel was missing. Intervals that ignored this would be much too narrow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dtprob.inference.linalg import column_sum, precise


class LoadingSpread(NamedTuple):
    """A value's (mean, loadings) have covariance r F' F, with the F of its group."""

    group: Float[Array, "H W C"]
    """Whole numbers, held as floats so that `grad` accepts the model."""
    factor: Float[Array, "G n+1 n+1"]


def _reach(spread: LoadingSpread, state: Float[Array, "n"]) -> Float[Array, "G n+1"]:
    return spread.factor @ jnp.pad(state, (1, 0), constant_values=1)


@precise
def spread_variance(
    spread: LoadingSpread, mean: Float[Array, "n"], covariance: Float[Array, "n n"]
) -> Float[Array, "H W C"]:
    """What it adds to the variance of one frame, in units of r."""
    loadings = spread.factor[..., 1:]
    variance = (_reach(spread, mean) ** 2).sum(1) + ((loadings @ covariance) * loadings).sum((1, 2))
    return variance[spread.group.astype(jnp.int32)]


@precise
def spread_error(
    key: PRNGKeyArray, spread: LoadingSpread, loadings: Float[Array, "n H W C"], states: Float[Array, "T n"]
) -> Float[Array, "T H W C"]:
    """A draw of what it adds to the frames, in units of sqrt(r).

    The fit treats pixels as independent, and errors drawn that way would be coloured snow. Here each
    pixel keeps its own law, but the errors are correlated across the frame as the loadings are.
    """
    n = len(loadings)
    length = jnp.sqrt(column_sum(loadings**2) + jnp.finfo(loadings.dtype).tiny)
    pictures = jnp.tensordot(jax.random.normal(key, (n + 1, n)), loadings / length, 1)
    group = spread.group.astype(jnp.int32)
    return jax.lax.map(lambda state: column_sum(_reach(spread, state).T[:, group] * pictures), states)
