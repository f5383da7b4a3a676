"""Both forms of the Kalman core, against a dense float64 Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from dtprob.inference.lds import kalman, kalman_parallel
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.evidence import collapse

FORMS = pytest.mark.parametrize("form", [kalman, kalman_parallel], ids=["sequential", "parallel"])


def problem(kind="full", seed=0, count=4, n=3, values=5, lags=1, rank=None, radius=0.9, noise=0.3):
    rng = np.random.default_rng(seed)
    transition, factor = reference.random_dynamics(rng, n, lags, radius, rank)
    loadings, variance = rng.standard_normal((n, values)), noise * rng.uniform(0.5, 2, values)
    data = reference.simulate(rng, transition, factor, count) @ loadings + rng.normal(
        0, np.sqrt(variance), (count, values)
    )
    weights = {
        "full": np.ones((1, values), bool),
        "layer": rng.random((1, values)),
        "mask": rng.random((count, values)) < 0.6,
        "weights": rng.random((count, values)),
    }[kind]
    if kind == "mask":
        weights[2], weights[1] = False, weights[0]
        data[~weights] = np.nan
    return transition, factor, loadings, variance, data, weights


@jax.jit
def prepare(transition, factor, loadings, variance, data, weights):
    return Dynamics(transition, factor), collapse(data, loadings, variance, weights)


def check_moments(form, case, tolerance):
    expected, means, joint = reference.dense_posterior(*case)
    smoothed, filtered = form.smooth_states(*prepare(*case)), form.filter_states(*prepare(*case))
    (count, n), t = means.shape, np.arange(len(means))
    assert_allclose(
        [smoothed.log_likelihood, filtered.log_likelihoods.sum()], expected, rtol=tolerance, atol=tolerance
    )
    assert_allclose(smoothed.means[:, :n], means, atol=tolerance * (1 + np.abs(means).max()))
    scale = tolerance * np.abs(joint).max()
    assert_allclose(smoothed.covariances[:, :n, :n], joint[t, :, t], atol=scale)
    assert_allclose(smoothed.cross_covariances[:, :n, :n], joint[t[1:], :, t[:-1]], atol=scale)
    half = count // 2 + 1
    expected, means, joint = reference.dense_posterior(*case[:4], case[4][:half], case[5][:half])
    assert_allclose(filtered.log_likelihoods[:half].sum(), expected, rtol=tolerance, atol=tolerance)
    assert_allclose(filtered.means[half - 1, :n], means[-1], atol=tolerance * (1 + np.abs(means).max()))
    root = filtered.factors[half - 1, :n]
    assert_allclose(root @ root.T, joint[-1, :, -1], atol=tolerance * np.abs(joint).max())


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (kalman, {"count": 1}),
        (kalman, {"count": 90}),  # long enough to settle
        (kalman, {"kind": "layer", "count": 60, "values": 2, "rank": 1}),
        (kalman, {"kind": "weights"}),
        (kalman, {"kind": "mask", "lags": 2, "rank": 1}),
        (kalman_parallel, {"count": 5}),
        (kalman_parallel, {"kind": "mask", "lags": 2, "rank": 1}),
    ],
)
def test_moments_in_float64(float64, form, options):
    check_moments(form, problem(**options), 1e-8)


@given(st.integers(0, 2**32 - 1), st.sampled_from(["full", "mask"]), st.floats(0.1, 0.98), st.floats(0.01, 3))
def test_moments_in_float32(seed, kind, radius, noise):
    check_moments(kalman, problem(kind, seed, count=30, values=8, radius=radius, noise=noise), 2e-3)


def test_a_state_that_noise_never_reaches(float64):
    _, _, *rest = problem("mask")
    case = (np.diag([0.9, 0.5, 0.2]), np.array([[1.0], [0], [0]]), *rest)
    check_moments(kalman, case, 1e-8)
    check_grads(
        lambda *free: kalman.log_likelihood(*prepare(*free, *case[4:])),
        case[:4],
        1,
        ["rev"],
        1e-4,
        1e-4,
        1e-6,
    )


@FORMS
def test_joint_draws(form):
    case = problem("mask", rank=1)
    _, means, joint = reference.dense_posterior(*case)
    draws = jax.vmap(form.sample_states, (0, None, None))(
        jax.random.split(jax.random.key(0), 20_000), *prepare(*case)
    )
    reference.assert_moments(draws, means, joint.reshape(means.size, -1))


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (kalman, {"count": 60}),
        (kalman, {"kind": "mask", "lags": 2, "rank": 1}),
        (kalman_parallel, {"kind": "mask", "count": 3}),
    ],
)
def test_gradients_match_finite_differences(float64, form, options):
    case = problem(**options)
    score = jax.jit(lambda *free: form.log_likelihood(*prepare(*free, *case[4:])))
    check_grads(score, case[:4], 1, ["rev"], 1e-5, 1e-5, 1e-6)


def test_the_smoother_and_the_gradient_are_differentiable(float64):
    transition, *rest = problem("weights", n=2)
    check_grads(jax.jit(lambda a: kalman.smooth_states(*prepare(a, *rest))[:3]), (transition,), 1, ["fwd"])
    check_grads(
        jax.jit(jax.jacfwd(lambda a: kalman.log_likelihood(*prepare(a, *rest)))), (transition,), 1, ["fwd"]
    )


@pytest.mark.parametrize(("form", "count"), [(kalman, 2000), (kalman_parallel, 8)])
@pytest.mark.parametrize("kind", ["full", "mask"])
def test_float32_survives_a_stiff_problem(form, count, kind):
    case = problem(kind, count=count, n=4, values=30, rank=1, radius=0.999, noise=1e-6)
    smoothed = form.smooth_states(*prepare(*case))
    assert np.isfinite(form.sample_states(jax.random.key(0), *prepare(*case))).all()
    assert (smoothed.covariances == smoothed.covariances.mT).all()
    values = np.linalg.eigvalsh(np.asarray(smoothed.covariances, float))
    assert (values[:, 0] >= -1e-6 * values[:, -1]).all()
    with jax.enable_x64():
        exact = jax.device_get(kalman.smooth_states(*prepare(*case)))
    assert_allclose(smoothed.means, exact.means, atol=0.02)
    assert_allclose(smoothed.log_likelihood, exact.log_likelihood, rtol=0.01)


def test_the_likelihood_matches_statsmodels(float64):
    statespace = pytest.importorskip("statsmodels.tsa.statespace.kalman_filter")
    transition, factor, loadings, variance, data, _ = case = problem("mask", count=40, values=9)
    peer = statespace.KalmanFilter(
        9,
        3,
        design=loadings.T,
        obs_cov=np.diag(variance),
        transition=transition,
        selection=factor,
        state_cov=np.eye(3),
    )
    peer.bind(data.copy())
    peer.initialize_stationary()
    assert_allclose(kalman.log_likelihood(*prepare(*case)), peer.loglike(), rtol=1e-9)


def test_nothing_of_size_pixels_by_pixels_is_formed():
    def memory(values):
        shapes = [(3, 3), (3, 3), (3, values), (values,), (20, values), (20, values)]
        smooth = jax.jit(lambda *case: kalman.smooth_states(*prepare(*case)))
        compiled = smooth.lower(*(jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(1_000_000) < 11 * memory(100_000)
