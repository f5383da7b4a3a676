"""Markov chains over S states, in logarithms: posteriors, draws and probabilities of paths.

A chain is given by log weights, which need not be normalised. A path's probability is the product of its
weights over the sum of all such products. Each step takes one of V matrices, which `kinds` names. A chain
"""

from typing import NamedTuple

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
    """A normalised Markov chain, whose transitions may differ from step to step.

    Step k goes from i to j with probability softmax(weights[kinds[k], i] + messages[k])[j].
    """

    initial: Float[Array, "S"]
    """The log probabilities of the first state."""
    weights: Weights
    """The log weights of going from i to j, for each of the V kinds of step."""
    kinds: Kinds
    """The index into `weights` of each step."""
    messages: Float[Array, "K S"]
    """The log weight of all that can follow each state that step k reaches."""


def given_evidence(
    initial: Float[Array, "S"], transition: Float[Array, "S S"], log_likelihoods: Float[Array, "T S"]
) -> tuple[Chain, Float[Array, ""]]:
    """Condition a hidden Markov chain on the evidence at each of T steps.

    This is the backward pass of the forward-backward algorithm, in O(T S^2). `initial` and `transition` are
    probabilities. Returns the posterior chain and the log likelihood of the evidence.
    """
    start, weights = (_log_or_impossible(initial), _log_or_impossible(transition))
    # Each step's best is taken out first, since a frame's log likelihood can dwarf the chain's own terms.
    peaks = jax.lax.stop_gradient(jnp.maximum(log_likelihoods.max(1), IMPOSSIBLE))
    evidence = jnp.maximum(log_likelihoods - peaks[:, None], IMPOSSIBLE)

    def step(future: Array, present: Array) -> tuple[Array, tuple[Array, Array]]:
        before = logsumexp(weights + present + future, axis=1)
        peak = jax.lax.stop_gradient(before.max())
        return before - peak, (present + future, peak)

    future, per_step = jax.lax.scan(step, jnp.zeros_like(start), evidence[1:], reverse=True)
    messages, scales = per_step
    first = start + evidence[0] + future
    chain = Chain(log_softmax(first), weights[None], np.zeros(len(messages), np.int32), messages)
    return chain, exact_zero(logsumexp(first) + scales.sum() + peaks.sum())


def _log_or_impossible(probabilities: Array) -> Array:
    """Take logarithms, with IMPOSSIBLE for zero. The inner `where` keeps the gradient finite there."""
    return jnp.where(probabilities > 0, jnp.log(jnp.where(probabilities > 0, probabilities, 1)), IMPOSSIBLE)


def exact_zero(log_probability: Array) -> Array:
    """Replace a log probability of the order of IMPOSSIBLE by -inf."""
    return jnp.where(log_probability < IMPOSSIBLE / 2, -jnp.inf, log_probability)


def marginals(chain: Chain) -> tuple[Float[Array, "K+1 S"], Float[Array, "S S"]]:
    """Compute the state probabilities at each time, and the expected transition counts, in O(K S^2)."""

    def step(
        carry: tuple[Array, Array], step_inputs: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        current, counts = carry
        kind, message = step_inputs
        pairs = current[:, None] * jax.nn.softmax(chain.weights[kind] + message, axis=1)
        successor = pairs.sum(0) / pairs.sum()
        return (successor, counts + pairs), successor

    first = jnp.exp(chain.initial)
    (_, counts), later = jax.lax.scan(
        step, (first, jnp.zeros_like(chain.weights[0])), (jnp.asarray(chain.kinds), chain.messages)
    )
    return jnp.concatenate([first[None], later]), counts


def draw_first(key: PRNGKeyArray, initial: Float[Array, "S"]) -> Int[Array, ""]:
    """Draw the first state from its log probabilities, as `draw_path` does with the same key."""
    return jax.random.categorical(jax.random.fold_in(key, 0), initial).astype(jnp.int32)


@jax.jit
def draw_step(key: PRNGKeyArray, chain: Chain, number: ArrayLike, state: ArrayLike) -> Int[Array, ""]:
    """Draw the state after step `number`. Beyond its last step, a chain repeats that step's law."""
    step = jnp.minimum(number, len(chain.kinds) - 1)
    logits = chain.weights[chain.kinds[step], state] + chain.messages[step]
    return jax.random.categorical(jax.random.fold_in(key, number + 1), logits).astype(jnp.int32)


@jax.jit
def draw_path(key: PRNGKeyArray, chain: Chain) -> Path:
    """Draw all K + 1 states by ancestral sampling, in O(K S)."""

    def step(state: Array, number: Array) -> tuple[Array, Array]:
        after = draw_step(key, chain, number, state)
        return after, after

    first = draw_first(key, chain.initial)
    if not len(chain.kinds):
        return first[None]
    return jnp.append(first, jax.lax.scan(step, first, jnp.arange(len(chain.kinds)))[1])


@jax.jit
def path_log_prob(chain: Chain, path: Path) -> Float[Array, ""]:
    """Compute the log probability of a path in O(K S). It is -inf if a state is out of range."""
    logits = chain.weights[chain.kinds, path[:-1]] + chain.messages
    chosen = jnp.take_along_axis(logits, path[1:, None], 1)[:, 0]
    normalisers = logsumexp(logits, axis=1)
    total = chain.initial[path[0]] + jnp.sum(chosen - jnp.where(jnp.isfinite(normalisers), normalisers, 0))
    return jnp.where(((path >= 0) & (path < len(chain.initial))).all(), total, -jnp.inf)
