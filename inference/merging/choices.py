"""The random choices of a merge, kept apart from what makes them.

A merge describes each level's choices by a `Law`, and hands it to a `Choose` function. That draws them with
a key, or makes them a site of a probabilistic program, so one merge serves for both.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray


class Law(NamedTuple):
    """A distribution over integer arrays of this `shape`, whose entries run from 0 to `options` - 1."""

    shape: tuple[int, ...]
    options: int
    draw: Callable[[PRNGKeyArray], Int[Array, "..."]]
    log_prob: Callable[[Int[Array, "..."]], Float[Array, ""]]


Choose = Callable[[int, Law], Int[Array, "..."]]
"""Given a level's number and the law of its choices, it makes them."""
Chooser = Callable[[int], Choose]
"""Given the number of a source that is drawn by itself, it returns that source's `Choose`."""


def by_key(key: PRNGKeyArray) -> Choose:
    """Make choices at random, with a key for each level that is derived from `key`."""
    return lambda level, law: law.draw(jax.random.fold_in(key, level))


def pick(weights: Float[Array, "... K"], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    """Choose an index in each row, in proportion to its weights, and never one of weight zero.

    It inverts the distribution function, so that a choice costs one uniform number.
    """
    cumulative = jnp.cumsum(weights, -1)
    reached = (cumulative >= uniform[..., None] * cumulative[..., -1:] * (1 - 1e-6)) & (weights > 0)
    return jnp.argmax(reached, -1).astype(jnp.int32)


def log_share(weights: Float[Array, "... K"], choices: Int[Array, "..."]) -> Float[Array, ""]:
    """The total log probability of one choice in each row, under weights that need not sum to 1."""
    chosen = jnp.take_along_axis(weights, choices[..., None], -1, mode="fill", fill_value=0)[..., 0]
    return jnp.log(chosen / weights.sum(-1)).sum()


def independent(weights: Float[Array, "... K"]) -> Law:
    """The law of an independent choice in each row, in proportion to its weights."""
    shape = weights.shape[:-1]
    return Law(
        shape,
        weights.shape[-1],
        lambda key: pick(weights, jax.random.uniform(key, shape)),
        lambda choices: log_share(weights, choices),
    )
