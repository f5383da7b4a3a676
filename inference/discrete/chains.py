"""Markov chains over S states, in logarithms: posteriors, draws and probabilities of paths.

A *path* is a sequence of K + 1 states, joined by K steps. A chain is given by log weights, which need not be
normalised. A path's probability is the product of its weights over the sum of all such products. There are V
*kinds* of step, each with its own (S, S) matrix of log weights, and `kinds` gives the kind of each step. A
hidden Markov model has only one kind.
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

# This finite number stands for log(0) in code that is differentiated, since -inf would give NaN gradients.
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
    """The backward messages. Entry (k, j) is the log of the total weight of all ways to go on from state j
    after step k, including any evidence for j itself, up to a constant for each k."""


def given_evidence(
    initial: Float[Array, "S"], transition: Float[Array, "S S"], log_likelihoods: Float[Array, "T S"]
) -> tuple[Chain, Float[Array, ""]]:
    """Condition a hidden Markov chain on the evidence at each of T steps.

    This is the backward pass of the forward-backward algorithm, in O(T S^2). `initial` and `transition` are
    probabilities. Returns the posterior chain and the log likelihood of the evidence.
    """
    log_initial, weights = (_log_or_impossible(initial), _log_or_impossible(transition))
    # Each step's largest log likelihood is subtracted here and added back at the end, since it can be so
    # large that the chain's own terms would be lost to rounding. Such shifts cancel, so they need no
    # gradient.
    peaks = jax.lax.stop_gradient(jnp.maximum(log_likelihoods.max(1), IMPOSSIBLE))
    evidence = jnp.maximum(log_likelihoods - peaks[:, None], IMPOSSIBLE)

    def step(backward: Array, step_evidence: Array) -> tuple[Array, tuple[Array, Array]]:
        """Pass the backward message one step earlier, and shift it so that its maximum is 0."""
        earlier = logsumexp(weights + step_evidence + backward, axis=1)
        log_scale = jax.lax.stop_gradient(earlier.max())
        return earlier - log_scale, (step_evidence + backward, log_scale)

    backward, per_step = jax.lax.scan(step, jnp.zeros_like(log_initial), evidence[1:], reverse=True)
    messages, log_scales = per_step
    first = log_initial + evidence[0] + backward
    chain = Chain(log_softmax(first), weights[None], np.zeros(len(messages), np.int32), messages)
    return chain, exact_zero(logsumexp(first) + log_scales.sum() + peaks.sum())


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
        joint = current[:, None] * jax.nn.softmax(chain.weights[kind] + message, axis=1)
        # The sum is 1 but for rounding, which would otherwise build up over the steps.
        successor = joint.sum(0) / joint.sum()
        return (successor, counts + joint), successor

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
    """Draw the state that follows `state` at step `number`, counted from 0.

    Beyond its last step, a chain repeats that step's law. The state at time t is drawn with the key folded
    with t, so a path is the same whether it is drawn whole or step by step.
    """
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
    # A state with no way on has the normaliser -inf. Subtracting that would give NaN in place of -inf.
    total = chain.initial[path[0]] + jnp.sum(chosen - jnp.where(jnp.isfinite(normalisers), normalisers, 0))
    return jnp.where(((path >= 0) & (path < len(chain.initial))).all(), total, -jnp.inf)
