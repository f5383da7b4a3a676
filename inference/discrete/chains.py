"""Markov chains over S states, in logarithms: posteriors, draws and probabilities of paths.

A chain is given by log weights, which need not be normalised. A path's probability is the product of its
weights over the sum of all such products. Each step takes one of V matrices, which `kinds` names.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, logsumexp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

Weights = Float[Array, "V S S"]
Kinds = Int[Array | np.ndarray, "K"]
Path = Int[Array, "K+1"]

# The logarithm of a probability of zero, where gradients pass: those of -inf are NaN.
IMPOSSIBLE = -1e30


class Chain(NamedTuple):
    """Step k goes from i to j with probability softmax(weights[kinds[k], i] + messages[k])[j]."""

    initial: Float[Array, "S"]
    """The log probabilities of the first state."""
    weights: Weights
    kinds: Kinds
    messages: Float[Array, "K S"]
    """The log weight of all that can follow each state that step k reaches."""


def given_evidence(
    initial: Float[Array, "S"], transition: Float[Array, "S S"], log_likelihoods: Float[Array, "T S"]
) -> tuple[Chain, Float[Array, ""]]:
    """A chain with these probabilities, given each step's evidence, and its log likelihood. O(T S^2)."""
    start, weights = (
        jnp.where(p > 0, jnp.log(jnp.where(p > 0, p, 1)), IMPOSSIBLE) for p in (initial, transition)
    )
    # Each step's best is taken out first, since a frame's log likelihood can dwarf the chain's own terms.
    peaks = jax.lax.stop_gradient(jnp.maximum(log_likelihoods.max(1), IMPOSSIBLE))
    evidence = jnp.maximum(log_likelihoods - peaks[:, None], IMPOSSIBLE)

    def step(future: Array, present: Array) -> tuple[Array, tuple[Array, Array]]:
        before = logsumexp(weights + present + future, axis=1)
        peak = jax.lax.stop_gradient(before.max())
        return before - peak, (present + future, peak)

    future, found = jax.lax.scan(step, jnp.zeros_like(start), evidence[1:], reverse=True)
    messages, scales = found
    first = start + evidence[0] + future
    chain = Chain(log_softmax(first), weights[None], np.zeros(len(messages), np.int32), messages)
    return chain, exact_zero(logsumexp(first) + scales.sum() + peaks.sum())


def exact_zero(log_probability: Array) -> Array:
    """-inf in place of IMPOSSIBLE."""
    return jnp.where(log_probability < IMPOSSIBLE / 2, -jnp.inf, log_probability)


def marginals(chain: Chain) -> tuple[Float[Array, "K+1 S"], Float[Array, "S S"]]:
    """Each state's probabilities, and the expected number of steps from each state to each."""

    def step(carry: tuple[Array, Array], following: Any) -> tuple[tuple[Array, Array], Array]:
        (here, counts), (kind, message) = carry, following
        pairs = here[:, None] * jax.nn.softmax(chain.weights[kind] + message, axis=1)
        there = pairs.sum(0) / pairs.sum()
        return (there, counts + pairs), there

    first = jnp.exp(chain.initial)
    (_, counts), later = jax.lax.scan(
        step, (first, jnp.zeros_like(chain.weights[0])), (chain.kinds, chain.messages)
    )
    return jnp.concatenate([first[None], later]), counts


def draw_first(key: PRNGKeyArray, initial: Float[Array, "S"]) -> Int[Array, ""]:
    return jax.random.categorical(jax.random.fold_in(key, 0), initial).astype(jnp.int32)


@jax.jit
def draw_step(key: PRNGKeyArray, chain: Chain, number: ArrayLike, state: ArrayLike) -> Int[Array, ""]:
    """The state after step `number`. Past its last step, a chain goes on as in that one."""
    step = jnp.minimum(number, len(chain.kinds) - 1)
    logits = chain.weights[chain.kinds[step], state] + chain.messages[step]
    return jax.random.categorical(jax.random.fold_in(key, number + 1), logits).astype(jnp.int32)


@jax.jit
def draw_path(key: PRNGKeyArray, chain: Chain) -> Path:
    def step(state: Array, number: Array) -> tuple[Array, Array]:
        return (after := draw_step(key, chain, number, state)), after

    first = draw_first(key, chain.initial)
    if not len(chain.kinds):
        return first[None]
    return jnp.append(first, jax.lax.scan(step, first, jnp.arange(len(chain.kinds)))[1])


@jax.jit
def path_log_prob(chain: Chain, path: Path) -> Float[Array, ""]:
    logits = chain.weights[chain.kinds, path[:-1]] + chain.messages
    chosen = jnp.take_along_axis(logits, path[1:, None], 1)[:, 0]
    totals = logsumexp(logits, axis=1)
    total = chain.initial[path[0]] + jnp.sum(chosen - jnp.where(jnp.isfinite(totals), totals, 0))
    return jnp.where(((path >= 0) & (path < len(chain.initial))).all(), total, -jnp.inf)
