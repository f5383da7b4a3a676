"""Markov chains over S states, in logarithms: messages, bridges, cycles, and an even use of the states.

A chain is given by log weights, which need not be normalised. A path's probability is the product of its
weights over the sum of all such products. Each step takes one of V matrices, which `kinds` names.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, logsumexp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dtprob.inference.linalg import precise

Weights = Float[Array, "V S S"]
Kinds = Int[Array | np.ndarray, "K"]
Path = Int[Array, "K+1"]

BALANCING_STEPS = 150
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


@jax.jit
def backward_messages(weights: Weights, kinds: Kinds, final: Float[Array, "S"]) -> Float[Array, "K S"]:
    """The messages of a chain whose last state has the log weights `final`, up to constants. O(K S^2)."""

    def step(message: Array, kind: Array) -> tuple[Array, Array]:
        before = logsumexp(weights[kind] + message, axis=1)
        return before - _finite(before.max()), message

    return jax.lax.scan(step, final, jnp.asarray(kinds), reverse=True)[1]


@jax.jit
def bridge(weights: Weights, kinds: Kinds, first: ArrayLike, last: ArrayLike) -> Chain:
    """The chain, given its first and its last state."""
    start, end = (jnp.where(jnp.arange(weights.shape[-1]) == at, 0, -jnp.inf) for at in (first, last))
    return Chain(start, weights, kinds, backward_messages(weights, kinds, end.astype(weights.dtype)))


@jax.jit
@precise
def cycle_start(weights: Weights, counts: Int[Array, "V"]) -> Float[Array, "S"]:
    """The log probabilities of the first state, given that the last is the same. O(S^3 log K).

    The chain takes counts[0] steps of the first kind, then counts[1] of the second, and so on.
    """

    def times_power(product: Array, factor: tuple[Array, Array]) -> tuple[Array, None]:
        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            product, square, count = state
            product = jax.lax.cond(count % 2, _log_product, lambda a, _: a, product, square)
            return product, jax.lax.cond(count > 1, _log_product, lambda a, _: a, square, square), count // 2

        return jax.lax.while_loop(lambda state: state[2] > 0, step, (product, *factor))[0], None

    identity = jnp.log(jnp.eye(weights.shape[-1], dtype=weights.dtype))
    return log_softmax(jnp.diag(jax.lax.scan(times_power, identity, (weights, counts))[0]))


def _log_product(left: Array, right: Array) -> Array:
    """log(exp(left) @ exp(right)), less a constant. A possible path that underflows stays possible."""
    rows, columns = _finite(left.max(1, keepdims=True)), _finite(right.max(0, keepdims=True))
    floor = jnp.log(jnp.finfo(left.dtype).tiny) / 2.1
    scaled = [
        jnp.where(m > -jnp.inf, jnp.exp(jnp.maximum(m, floor)), 0) for m in (left - rows, right - columns)
    ]
    product = jnp.log(scaled[0] @ scaled[1]) + rows + columns
    return product - _finite(product.max())


def _finite(peak: Array) -> Array:
    return jnp.where(jnp.isfinite(peak), peak, 0)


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
    total = chain.initial[path[0]] + jnp.sum(chosen - _finite(logsumexp(logits, axis=1)))
    return jnp.where(((path >= 0) & (path < len(chain.initial))).all(), total, -jnp.inf)


@jax.jit
def balance(
    weights: Float[Array, "S S"], target: Float[Array, "S"], evenness: ArrayLike
) -> tuple[Float[Array, "S"], Float[Array, "S"]]:
    """Log scales u and v of the rows and columns, which make weights + u + v the law of a stationary step.

    This is Sinkhorn's scaling with soft marginals. Row and column sums come out equal, so the chain has no
    dead ends. With infinite `evenness` their logarithms are `target`, up to a constant. With 0, it is the
    chain of maximal entropy, which lingers where the weights are best. States without a way in or out get
    -inf. O(S^2) a step.
    """
    alive = (weights > -jnp.inf).any(0) & (weights > -jnp.inf).any(1)

    def step(_: int, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = scales
        out, into = (
            _finite(logsumexp(weights + scale, axis=axis))
            for scale, axis in ((columns, 1), (rows[:, None], 0))
        )
        share = log_softmax(jnp.where(alive, (out + into + evenness * target) / (1 + evenness), -jnp.inf))
        # Half steps, since whole ones on both sides at once would swing.
        return (rows + share - out) / 2, (columns + share - into) / 2

    start = jnp.where(alive, 0, -jnp.inf).astype(weights.dtype)
    return jax.lax.fori_loop(0, BALANCING_STEPS, step, (start, start))
