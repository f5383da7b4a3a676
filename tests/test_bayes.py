import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from test_em import POLES, system, with_gaps

import dtprob
from dtprob import DynamicTexture
from dtprob.inference.lds.stable import stable_dynamics, unconstrain
from dtprob.models.dynamic import bayes

KEY = jax.random.key(0)
VIDEO = system(200, (6, 8))[1]
there, back = jax.jit(stable_dynamics), jax.jit(unconstrain)


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 3]))
def test_every_free_matrix_is_one_stable_autoregression(seed, lags):
    rng = np.random.default_rng(seed)
    free, scale = rng.normal(0, 1.5, (lags, 2, 2)), np.linalg.cholesky(np.cov(rng.standard_normal((2, 9))))
    with jax.enable_x64():
        dynamics = there(free, scale)
        assert reference.radius(dynamics.transition) < 1
        assert_allclose(reference.autocovariances(*dynamics, 1)[0], scale @ scale.T, atol=1e-6)
        assert_allclose(back(dynamics)[0], free, atol=1e-5)


def test_the_collapsed_program_is_the_marginal_up_to_a_constant(float64):
    truth, video = system(12)
    video = with_gaps(video)
    data, rng, gaps = bayes.collapse_clips(truth, [video]), np.random.default_rng(0), []
    for _ in range(3):
        values = {
            "dynamics_memory": rng.normal(size=(1, 2, 2)),
            "dynamics_scale": rng.normal(size=3),
            "noise": rng.normal(0, 4),
        }
        sites = log_density(bayes.bayesian_program, (data, 2, 1), {}, jax.tree.map(jnp.asarray, values))[1]
        model = dataclasses.replace(
            truth,
            transition=sites["transition"]["value"],
            process_factor=sites["process_factor"]["value"],
            noise_variance=sites["noise_scale"]["value"] * truth.noise_variance,
        )
        gaps.append(float(sites["video"]["fn"].log_factor - model.log_prob(video)))
    assert np.ptp(gaps) < 1e-6


@pytest.fixture(scope="module")
def nuts():
    return DynamicTexture.fit(VIDEO, state_dim=2, method="nuts", fps=12)


@pytest.mark.optimised
def test_nuts_recovers_known_poles(nuts):
    pole = nuts.eigenvalues()[..., 0]
    for part in (np.abs, np.angle):
        low, high = np.quantile(part(pole), [0.005, 0.995])
        assert low < part(POLES[0]) < high
        assert high - low < 0.2
    for site in nuts.summary().values():
        assert site["r_hat"].max() < 1.05
        assert site["n_eff"].min() > 100


def test_svi_agrees_with_nuts(nuts):
    bounds = []
    svi = DynamicTexture.fit(VIDEO, state_dim=2, method="svi", callback=lambda _, bound: bounds.append(bound))
    assert bounds[-1] > bounds[0]
    found, expected = svi.summary()["transition"], nuts.summary()["transition"]
    assert (abs(found["mean"] - expected["mean"]) < 0.6 * expected["std"]).all()
    assert_allclose(found["std"], expected["std"], rtol=0.35)
    assert "r_hat" not in found


def test_posterior_predictive_video_and_its_file(nuts, cli):
    drawn = Predictive(nuts.program, num_samples=40)(KEY, 50)
    assert len(np.unique(drawn["draw"])) > 30
    assert_allclose(drawn["video"].std((0, 1)).mean(), VIDEO.std(0).mean(), rtol=0.15)
    assert_allclose(next(nuts.stream(KEY))[:9], nuts.sample(KEY, 9), atol=1e-5)
    dtprob.save("a.dtprob", nuts)
    assert_array_equal(dtprob.load("a.dtprob").sample(KEY, 9), nuts.sample(KEY, 9))
    facts = json.loads(cli("info", "a.dtprob", "--json").out)
    assert (facts["draws"], facts["fps"], facts["divergences"]) == (600, 12, 0)
    cli("sample", "a.dtprob", "-o", "a.npy", "--seconds", 2, "--loop", "--reverse")
    assert np.load("a.npy").shape == (24, 6, 8, 1)
