"""The random choices of a merge, apart from who makes them: a key, or a probabilistic program."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray


class Law(NamedTuple):
    """A distribution over an array of whole numbers below `options`."""

    shape: tuple[int, ...]
    options: int
    draw: Callable[[PRNGKeyArray], Int[Array, "..."]]
    log_prob: Callable[[Int[Array, "..."]], Float[Array, ""]]


Choose = Callable[[int, Law], Int[Array, "..."]]
"""Given a level's number and the law of its choices, it makes them."""
Chooser = Callable[[int], Choose]
"""One for each of several trees that are drawn apart."""


def by_key(key: PRNGKeyArray) -> Choose:
    return lambda level, law: law.draw(jax.random.fold_in(key, level))


def pick(weights: Float[Array, "... K"], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    """By the inverse of the distribution function, so that a choice costs one random number."""
    running = jnp.cumsum(weights, -1)
    reached = (running >= uniform[..., None] * running[..., -1:] * (1 - 1e-6)) & (weights > 0)
    return jnp.argmax(reached, -1).astype(jnp.int32)


def log_share(weights: Float[Array, "... K"], choices: Int[Array, "..."]) -> Float[Array, ""]:
    chosen = jnp.take_along_axis(weights, choices[..., None], -1, mode="fill", fill_value=0)[..., 0]
    return jnp.log(chosen / weights.sum(-1)).sum()


def independent(weights: Float[Array, "... K"]) -> Law:
    """A choice for each row, in proportion to its weights."""
    shape = weights.shape[:-1]
    return Law(
        shape,
        weights.shape[-1],
        lambda key: pick(weights, jax.random.uniform(key, shape)),
        lambda choices: log_share(weights, choices),
    )
