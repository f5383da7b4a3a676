"""The palette and the leveller."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm, truncnorm

import dtprob
from dtprob.transforms.leveller import apply_leveller, fit_leveller
from dtprob.transforms.palette import apply_palette, fit_palette


def test_gaussian_colours_pass_almost_unchanged():
    rng = np.random.default_rng(0)
    frames = jnp.asarray(0.5 + 0.05 * rng.standard_normal((4000, 5, 3)) @ rng.uniform(-0.3, 1, (3, 3)))
    assert np.std(apply_palette(fit_palette(frames), frames) - frames) < 0.12 * frames.std()


def test_a_rare_event_keeps_its_colour_and_its_frequency():
    rng = np.random.default_rng(0)
    wall, fire = np.array([0.3, 0.3, 0.3]), np.array([1.0, 0.6, 0.1])
    frames = np.where(rng.random((5000, 1, 1)) < 0.1, fire, wall)
    gaussian = rng.multivariate_normal(frames.mean(0)[0], np.cov(frames[:, 0].T), (5000, 1))
    drawn = np.asarray(apply_palette(fit_palette(jnp.asarray(frames)), jnp.asarray(gaussian)))[:, 0]
    share = (drawn - wall) / (fire - wall)
    assert np.ptp(share, axis=1).max() < 1e-3
    assert abs(share.mean() - 0.1) < 0.03
    assert np.mean(share < 0.01) > 0.8


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 3]))
def test_the_curve_is_monotone_and_stays_in_range(seed, channels):
    frames = jnp.asarray(np.random.default_rng(seed).beta(0.3, 0.8, (20, 6, channels)))
    palette = fit_palette(frames)
    drawn = apply_palette(
        palette, palette.centre + jnp.linspace(-9, 9, 99)[:, None, None] * palette.direction
    )
    assert np.diff(drawn.mean(-1), axis=0).min() > -1e-5
    assert (drawn >= frames.min(0)).all()
    assert (drawn <= frames.max(0)).all()


def test_the_leveller_matches_the_spread_of_the_source():
    rng = np.random.default_rng(0)
    gaussian = rng.standard_normal((20_000, 16))
    norm = np.linalg.norm(gaussian, axis=1, keepdims=True) / 4
    for steadiness in (0, 0.5, 1):
        source = gaussian / norm**steadiness
        drawn = apply_leveller(
            fit_leveller(source, np.ones(16)), jnp.asarray(rng.standard_normal((20_000, 16)))
        )
        assert abs(np.std((drawn**2).mean(1)) - np.std((source**2).mean(1))) < 0.02


def test_flames_have_no_stray_colours(flame, model):
    key = jax.random.key(0)
    linear = dtprob.DynamicTexture.fit(flame, linear=True)
    assert dtprob.compare(flame, linear.sample(key, 60))["stray_colours"] > 0.005
    assert dtprob.compare(flame, model.sample(key, 60))["stray_colours"] < 0.0005


def test_a_ramp_runs_between_the_mean_brightnesses_of_its_two_colours():
    """A pixel that is black for 30% of the time, dark grey for 30% and white for 40%."""
    palette = fit_palette(jnp.repeat(jnp.array([0, 0.2, 1]), np.array([30, 30, 40]))[:, None, None])
    low, high = norm.ppf([0.3, 0.6])
    grey = truncnorm(low, high).mean()
    starts, widths = palette.ramp_start[:, 0, 0], palette.ramp_width[:, 0, 0]
    # The mean of the black interval lies further than a half ramp may reach, which is 0.6.
    assert_allclose([starts[0], starts[0] + widths[0], starts[1]], [low - 0.6, grey, grey], atol=1e-4)
