"""The random choices of a tree merge, kept apart from what makes them.

A merge builds a new signal as a tree, level by level, and each node chooses which part of a source signal to
copy. It describes each level's choices by a `Law`, and hands that to a `Choose` function. The function draws
them with a key, or makes them a site of a probabilistic program, so one merge serves for both.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

# `pick` lowers its target by this share, so that rounding cannot put it beyond the last positive weight.
ROUNDING_SLACK = 1e-6


class Law(NamedTuple):
    """A distribution over integer arrays of this `shape`, whose entries run from 0 to `options` - 1."""

    shape: tuple[int, ...]
    options: int
    draw: Callable[[PRNGKeyArray], Int[Array, "..."]]
    log_prob: Callable[[Int[Array, "..."]], Float[Array, ""]]


Choose = Callable[[int, Law], Int[Array, "..."]]
"""Given a level's number and the law of its choices, it makes them."""
Chooser = Callable[[int], Choose]
"""Given a source's number, it returns the `Choose` for that source. A mixture draws from each separately."""


def by_key(key: PRNGKeyArray) -> Choose:
    """Make choices at random, with a key for each level that is derived from `key`."""
    return lambda level, law: law.draw(jax.random.fold_in(key, level))


def pick(weights: Float[Array, "... K"], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    """Choose an index in each row, in proportion to its weights, and never one of weight zero.

    It inverts the distribution function, so that a choice costs one uniform number.
    """
    cumulative = jnp.cumsum(weights, -1)
    target = uniform[..., None] * cumulative[..., -1:] * (1 - ROUNDING_SLACK)
    reached = (cumulative >= target) & (weights > 0)
    return jnp.argmax(reached, -1).astype(jnp.int32)


def log_share(weights: Float[Array, "... K"], choices: Int[Array, "..."]) -> Float[Array, ""]:
    """The total log probability of one choice in each row, under weights that need not sum to 1."""
    # A choice beyond the last option has probability zero.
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
