"""`log_prob`, `marginal` and `condition`, against a dense Gaussian over all pixels."""

import dataclasses

import jax
import numpy as np
import numpyro
import pytest
import reference
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from test_dynamic_texture import KEY, small_model, video_covariance

from dtprob import DtprobError, DynamicTexture

MODEL = small_model(lags=2)
COVARIANCE = video_covariance(MODEL, 7) + 1e-4 * np.eye(21)
VIDEO = np.random.default_rng(0).multivariate_normal(np.full(21, 0.5), COVARIANCE).reshape(7, 1, 3, 1)
CLIP = VIDEO[:5]
OBSERVED = np.array([[1, 1, 0], [0, 0, 0], [1, 1, 1], [0, 1, 0], [1, 0, 1]], bool).reshape(5, 1, 3)


def dense(known):
    """The log density of the known values of VIDEO, and the mean and covariance of the others."""
    known = np.pad(np.ravel(known), (0, 21 - np.size(known)))
    inner, values = COVARIANCE[known][:, known], VIDEO.ravel()[known] - 0.5
    gain = np.linalg.solve(inner, COVARIANCE[known]).T
    log_prob = scipy.stats.multivariate_normal(cov=inner).logpdf(values)
    return log_prob, 0.5 + gain @ values, COVARIANCE - gain @ COVARIANCE[known]


def test_log_prob():
    expected, hidden = dense(OBSERVED)[0], np.where(OBSERVED[..., None], CLIP, np.nan)
    assert_allclose(MODEL.log_prob(CLIP, observed=OBSERVED), expected, rtol=1e-4)
    assert_allclose(MODEL.log_prob(hidden[..., 0]), expected, rtol=1e-4)
    assert_allclose(MODEL.log_prob(hidden, parallel=True), expected, rtol=1e-4)
    whole = dense(np.ones(15, bool))[0]
    assert_allclose(MODEL.log_prob([CLIP, hidden]), whole + expected, rtol=1e-4)
    assert_allclose(jax.jit(jax.vmap(MODEL.log_prob))(np.stack([CLIP, hidden])), [whole, expected], rtol=1e-4)
    steady = np.broadcast_to(OBSERVED[0], (5, 1, 3))
    assert_allclose(MODEL.log_prob(CLIP, observed=OBSERVED[0]), dense(steady)[0], rtol=1e-4)


def test_posterior_and_forecast_moments():
    _, mean, covariance = dense(OBSERVED)
    posterior = MODEL.condition(CLIP, observed=OBSERVED)
    assert_allclose(np.concatenate([posterior.mean(), posterior.forecast_mean(2)]).ravel(), mean, atol=1e-5)
    std = np.concatenate([posterior.std(), posterior.forecast_std(2)])
    assert_allclose(std.ravel(), np.sqrt(np.diag(covariance).clip(0)), atol=1e-5)
    assert_array_equal(posterior.mean(blend=True)[OBSERVED], CLIP[OBSERVED].astype(np.float32))
    keys = jax.random.split(KEY, 20_000)
    reference.assert_moments(jax.vmap(posterior.sample)(keys), mean[:15], covariance[:15, :15])
    futures = jax.vmap(lambda key: posterior.forecast(key, 2, noise=True))(keys)
    reference.assert_moments(futures, mean[15:], covariance[15:, 15:])


def test_surprise_is_that_of_leaving_one_value_out():
    surprise = MODEL.condition(CLIP).surprise()
    assert_allclose(surprise.frames[3], dense(np.ones(9, bool))[0] - dense(np.ones(12, bool))[0], rtol=1e-3)
    _, mean, covariance = dense(np.arange(12) != 10)
    assert_allclose(
        surprise.pixels[3, 0, 1], (VIDEO.flat[10] - mean[10]) ** 2 / covariance[10, 10] / 2, rtol=1e-2
    )


def test_surprise_finds_an_intruder(flame):
    model = DynamicTexture.fit(flame[:45], state_dim=6)
    later = flame[45:].copy()
    later[9, 4:8, 4:8] = 200
    surprise = model.condition(later).surprise()
    assert surprise.frames.argmax() == 9
    assert surprise.pixels[9, 4:8, 4:8].min() > 10 * np.quantile(surprise.pixels[8], 0.9)


def test_the_marginal_samples_scores_and_keeps_its_mask_under_jit():
    marginal = MODEL.marginal(5, observed=OBSERVED)
    reference.assert_moments(marginal.sample(KEY, (20_000,)), 0.5, COVARIANCE[:15, :15])
    assert_allclose(jax.jit(lambda d: d.log_prob(CLIP))(marginal), dense(OBSERVED)[0], rtol=1e-4)
    assert marginal.log_prob(marginal.sample(KEY, (2, 3))).shape == (2, 3)

    def program(obs=None):
        gain = numpyro.sample("gain", numpyro.distributions.Uniform())
        texture = dataclasses.replace(MODEL, loadings=2 * gain * MODEL.loadings)
        numpyro.sample("video", texture.marginal(5, observed=OBSERVED), obs=obs)

    assert Predictive(program, num_samples=3)(KEY)["video"].shape == (3, 5, 1, 3, 1)
    hidden = np.where(OBSERVED[..., None], CLIP, np.nan)
    value, slope = jax.value_and_grad(lambda gain: log_density(program, (hidden,), {}, {"gain": gain})[0])(
        0.5
    )
    assert_allclose(value, dense(OBSERVED)[0], rtol=1e-4)
    ends = [log_density(program, (hidden,), {}, {"gain": gain})[0] for gain in (0.49, 0.51)]
    assert_allclose(slope, (ends[1] - ends[0]) / 0.02, rtol=0.02)


def test_the_program_skips_missing_values():
    latent = {"start": np.zeros(4), "innovations": np.zeros((5, 2))}
    joint = log_density(MODEL.program, (5, np.where(OBSERVED[..., None], CLIP, np.nan)), {}, latent)[0]
    assert_allclose(
        joint,
        scipy.stats.norm.logpdf(CLIP[OBSERVED], 0.5, 0.01).sum() + 14 * scipy.stats.norm.logpdf(0),
        rtol=1e-4,
    )


@pytest.mark.parametrize(
    ("frames", "observed", "message"),
    [
        (CLIP, OBSERVED.transpose(0, 2, 1), r"\(5, 3, 1\) but the clip has \(5, 1, 3, 1\)"),
        (CLIP, ~np.ones_like(OBSERVED), "every value is missing"),
        (CLIP, OBSERVED * 0.5, "boolean"),
        (CLIP[:, :, :2], None, "the model's have"),
    ],
)
def test_bad_conditions(frames, observed, message):
    with pytest.raises(DtprobError, match=message):
        MODEL.condition(frames, observed=observed)


def test_the_martin_distance_matches_the_subspace_angles():
    rng = np.random.default_rng(0)

    def random_model(n, lags):
        return DynamicTexture(
            np.zeros((2, 3, 1)), rng.standard_normal((n, 2, 3, 1)), *reference.random_dynamics(rng, n, lags)
        )

    def observability(model):
        big = reference.companion(model.transition, model.process_factor)[0]
        emit = np.asarray(model.loadings, float).reshape(model.state_dim, -1).T
        return np.vstack([emit @ np.linalg.matrix_power(big, k)[: model.state_dim] for k in range(6)])

    one, two = random_model(3, 1), random_model(2, 2)
    angles = scipy.linalg.subspace_angles(observability(one), observability(two))
    assert_allclose(
        [one.distance(two, horizon=6), two.distance(one, horizon=6)],
        np.sqrt(-np.log(np.cos(angles) ** 2).sum()),
    )
    basis = rng.standard_normal((3, 3))
    changed = dataclasses.replace(
        one,
        loadings=np.tensordot(basis.T, one.loadings, 1),
        transition=np.linalg.solve(basis, one.transition @ basis),
    )
    assert one.distance(changed) < 1e-3
    with pytest.raises(DtprobError, match="of that size"):
        one.distance(MODEL)
