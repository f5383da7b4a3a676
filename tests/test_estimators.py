"""The closed-form building blocks in inference/, against SciPy and known systems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from dtprob.inference.lds import subspace
from dtprob.inference.lds.autoregression import RIDGE, correlation_time, least_squares, yule_walker
from dtprob.inference.lds.dynamics import Dynamics, stationary_covariance
from dtprob.inference.linalg import psd_sqrt

seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("lags", [1, 3])
@pytest.mark.parametrize("radius", [0.0001, 0.9, 0.999])
def test_stationary_covariance_solves_the_lyapunov_equation(lags, radius):
    transition, factor = reference.random_dynamics(np.random.default_rng(0), 4, lags, radius, rank=1)
    expected = scipy.linalg.solve_discrete_lyapunov(*reference.companion(transition, factor))
    found = stationary_covariance(Dynamics(jnp.asarray(transition), jnp.asarray(factor)))
    assert_allclose(found, expected, atol=2e-3 * expected.max())


def test_square_root_of_a_singular_covariance():
    factor = np.random.default_rng(0).standard_normal((5, 2))
    root = psd_sqrt(jnp.asarray(factor @ factor.T))
    assert_allclose(root @ root.T, factor @ factor.T, atol=1e-4)


def test_square_root_has_a_derivative_where_eigenvalues_repeat(float64):
    check_grads(lambda m: psd_sqrt(m @ m.T), (jnp.eye(3),), order=1)


@pytest.mark.parametrize("estimate", [yule_walker, least_squares])
@pytest.mark.parametrize("lags", [1, 2])
def test_known_dynamics_are_recovered(estimate, lags):
    rng = np.random.default_rng(1)
    transition, _ = reference.random_dynamics(rng, 3, lags, 0.8)
    found, factor = estimate([reference.simulate(rng, transition, np.eye(3), 20_000)], lags)
    # Each coefficient has a standard error of at most 1 / sqrt(T) here.
    assert_allclose(found, transition, atol=5 / np.sqrt(20_000))
    assert_allclose(factor @ factor.T, np.eye(3), atol=5 * np.sqrt(2 / 20_000))


def test_yule_walker_matches_the_toeplitz_solution():
    series = np.random.default_rng(2).standard_normal(50).cumsum()
    lagged = np.correlate(series, series, "full")[49:53] / 50 + [RIDGE, 0, 0, 0]
    assert_allclose(
        yule_walker([series[:, None]], 3)[0][0], scipy.linalg.solve_toeplitz(lagged[:3], lagged[1:])
    )


@given(seeds, st.integers(1, 12), st.integers(1, 3), st.integers(5, 40))
def test_yule_walker_is_stable_and_keeps_the_covariance(seed, n, lags, count):
    states = np.random.default_rng(seed).standard_normal((count, n)).cumsum(0)
    states /= states.std()
    transition, factor = yule_walker([states], lags)
    assert reference.radius(transition) < 1
    covariance = reference.autocovariances(transition, factor, 1)[0]
    assert_allclose(covariance, states.T @ states / count, atol=10 * RIDGE)


@given(seeds, st.integers(1, 3))
def test_least_squares_is_stable_on_growing_states(seed, lags):
    states = 1.1 ** np.arange(30)[:, None] * (1 + 0.1 * np.random.default_rng(seed).standard_normal((30, 2)))
    assert reference.radius(least_squares([states / states.std()], lags)[0]) < 1


def test_fading_removes_the_flicker_of_slow_motion():
    angle = np.linspace(0, 9, 150)
    states = np.sqrt(2) * np.stack([np.cos(angle), np.sin(angle)], 1)

    def motion(fade):
        still, lagged = reference.autocovariances(*yule_walker([states], 1, fade), 2)
        return np.sqrt(2 * np.trace(still - lagged) / np.mean(np.diff(states, axis=0) ** 2) / 2)

    assert motion(0) > 2
    assert motion(correlation_time([states])) < 1.25


@pytest.mark.parametrize("estimate", [yule_walker, least_squares])
def test_no_transition_crosses_a_join(estimate):
    rng = np.random.default_rng(3)
    first, second = rng.standard_normal((20, 2)), rng.standard_normal((35, 2))
    # A term across the join would change with the order of the clips, and with the sign of one.
    assert_allclose(estimate([first, second], 2)[0], estimate([-second, first], 2)[0], atol=1e-12)


@given(seeds)
def test_components_match_the_svd(seed):
    rng = np.random.default_rng(seed)
    data = 5 + (rng.standard_normal((12, 6)) * 2.0 ** -np.arange(6)) @ rng.standard_normal((6, 40))
    left, values, right = np.linalg.svd(data - data.mean(0), full_matrices=False)
    states, variances = subspace.components_of_gram(
        np.asarray(subspace.centred_gram(jnp.asarray(data)), float)
    )
    assert_allclose(variances, values[:11] ** 2 / 12, atol=1e-5 * variances[0])
    assert_allclose(states.T @ states / 12, np.eye(11), atol=1e-6)
    assert_allclose(states.mean(0), 0, atol=1e-5)
    mean, loadings, residual = subspace.project(jnp.asarray(data), jnp.asarray(states[:, :3]))
    best = data.mean(0) + left[:, :3] * values[:3] @ right[:3]
    assert_allclose(mean + states[:, :3] @ loadings, best, atol=2e-3)
    assert_allclose(residual, ((data - best) ** 2).mean(0), atol=1e-3)


@pytest.mark.parametrize(("energy", "order"), [(0.1, 1), (0.49, 1), (0.51, 2), (0.9, 3), (1, 3)])
def test_order_for_energy(energy, order):
    assert subspace.order_for_energy(np.array([4.0, 3, 1, 1e-9]), energy) == order


def test_importing_changes_no_jax_setting():
    assert not jax.config.jax_enable_x64
    assert jax.config.jax_default_matmul_precision is None
