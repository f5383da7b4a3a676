"""Markov chains, against the enumeration of their paths."""

import itertools

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from dtprob.inference.discrete import bridges, chains

STATES, KINDS = 4, np.array([0, 0, 0, 1], np.int32)
PATHS = np.array(list(itertools.product(range(STATES), repeat=len(KINDS) + 1)), np.int32)
seeds = st.integers(0, 2**32 - 1)
log_probs = jax.jit(jax.vmap(chains.path_log_prob, (None, 0)))


def weights_of(seed, scale=2):
    """Two matrices, in which one step is impossible."""
    weights = np.random.default_rng(seed).normal(0, scale, (2, STATES, STATES)).astype(np.float32)
    weights[:, 1, 2] = -np.inf
    return weights


def enumerated(weights, allowed):
    totals = np.where(allowed, weights[KINDS, PATHS[:, :-1], PATHS[:, 1:]].astype(float).sum(1), -np.inf)
    return totals - logsumexp(totals)


@given(seeds, st.integers(0, STATES - 1), st.integers(0, STATES - 1), st.sampled_from([1, 300]))
def test_a_bridge_is_the_chain_given_its_ends(seed, first, last, scale):
    weights = weights_of(seed, scale)
    expected = enumerated(weights, (PATHS[:, 0] == first) & (PATHS[:, -1] == last))
    assert_allclose(log_probs(bridges.bridge(weights, KINDS, first, last), PATHS), expected, 1e-5, 1e-3)


@given(seeds)
def test_a_cycle_starts_where_the_closed_paths_do(seed):
    weights = weights_of(seed)
    closed = np.exp(enumerated(weights, PATHS[:, 0] == PATHS[:, -1]))
    assert_allclose(np.exp(bridges.cycle_start(weights, (3, 1))), np.bincount(PATHS[:, 0], closed), atol=1e-5)


def test_a_long_cycle_starts_by_the_leading_eigenvectors():
    weights = weights_of(0)
    values, right = np.linalg.eig(np.exp(weights[0].astype(float)))
    top = values.real.argmax()
    expected = (right[:, top] * np.linalg.inv(right)[top]).real
    assert_allclose(np.exp(bridges.cycle_start(weights, (100_001, 0))), expected, atol=1e-4)


def test_draws_have_the_stated_probabilities():
    chain, count = bridges.bridge(weights_of(1, 0.7), KINDS, 1, 3), 20_000
    drawn = jax.vmap(chains.draw_path, (0, None))(jax.random.split(jax.random.key(0), count), chain)
    shares = np.bincount(np.ravel_multi_index(drawn.T, [STATES] * 5), minlength=len(PATHS)) / count
    expected = np.exp(log_probs(chain, PATHS))
    assert (np.abs(shares - expected) <= 4.5 * np.sqrt(expected / count)).all()
    assert chains.path_log_prob(chain, np.array([1, 0, STATES, 0, 3])) == -np.inf


@given(seeds)
def test_balancing_gives_a_stationary_law_between_the_target_and_the_best_states(seed):
    weights = weights_of(seed, 1)[0]
    target = np.log(np.random.default_rng(seed).dirichlet([5] * STATES)).astype(np.float32)
    values, right = np.linalg.eig(np.exp(weights.astype(float)))
    top = values.real.argmax()
    for evenness, expected in (1e6, np.exp(target)), (0.0, (right[:, top] * np.linalg.inv(right)[top]).real):
        rows, columns = bridges.balance(weights, target, evenness)
        pairs = np.exp(weights + rows[:, None] + columns)
        assert_allclose([pairs.sum(0), pairs.sum(1)], [expected] * 2, atol=2e-3)


def test_balancing_leaves_dead_ends_out():
    weights = weights_of(0)[0]
    weights[3] = -np.inf
    rows, columns = bridges.balance(weights, np.zeros(STATES, np.float32), 3.0)
    assert np.isfinite([rows[:3], columns[:3]]).all()
    assert columns[3] == -np.inf


def test_traced_chains_agree_with_those_on_the_host():
    def results(weights, target):
        messages = bridges.bridge(weights, KINDS, 1, 3).messages
        return messages, bridges.cycle_start(weights, (3, 1)), *bridges.balance(weights[0], target, 2.0)

    arguments = weights_of(0), np.arange(STATES, dtype=np.float32)
    for traced, hosted in zip(jax.jit(results)(*arguments), results(*arguments), strict=True):
        assert isinstance(hosted, np.ndarray)
        assert_allclose(traced, hosted, atol=1e-4)
