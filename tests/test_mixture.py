"""`MixtureTexture` against dense Gaussians, and on components that were planted."""

import ast
import itertools
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer.util import log_density
from reference import dense_system
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import dtprob
from dtprob.inference import LinearSystem
from dtprob.models import mixture
from dtprob.models.mixture import em, patches

pytestmark = pytest.mark.optimised

PATCH, TURNS = (5, 4, 4), (0.1, 0.9, 2.2)


def rotation(angle):
    return 0.9 * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@pytest.fixture(scope="module")
def planted():
    """Three bands, whose patches have the same look and contrast, and turn at different rates."""
    loadings = 0.2 * np.linalg.qr(np.random.default_rng(0).standard_normal((16, 2)))[0].T
    systems = LinearSystem(
        np.array([rotation(turn) for turn in TURNS]), np.sqrt(0.19) * np.eye(2), loadings, 1e-4, 0.0
    )
    weights = np.tile(np.eye(3).repeat(4, 0), (4, 1, 1))
    return dtprob.MixtureTexture(
        np.full((16, 48, 1), 0.5), np.ones((16, 48, 1)), systems, weights, patch=PATCH
    )


@pytest.fixture(scope="module")
def fit(flame):
    objectives = []
    model = dtprob.MixtureTexture.fit(
        flame,
        components=3,
        state_dim=3,
        patch=PATCH,
        tolerance=0,
        callback=lambda _, value: objectives.append(value),
    )
    return model, objectives


def dense_log_densities(model, tile):
    """Of one tile of (frames - mean) / scale, under each component. NaN is left out."""
    known, scores = ~np.isnan(tile.ravel()), []
    for k in range(model.components):
        mean, covariance = dense_system(
            jax.tree.map(lambda a, k=k: np.asarray(a[k], float), model.systems), 5
        )[1]
        scores.append(
            multivariate_normal(mean[known], covariance[known][:, known]).logpdf(tile.ravel()[known])
        )
    return np.array(scores)


def test_the_density_is_that_of_dense_gaussians_with_gaps_too(fit, flame):
    rows, columns = np.s_[20:27], np.s_[20:28]
    whole = fit[0]
    model = replace(
        whole, mean=whole.mean[rows, columns], scale=np.full((7, 8, 1), 0.8), weights=whole.weights[5:7, 5:7]
    )
    clip = flame[:7, rows, columns] / np.float32(255)
    clip[2, 1:3, 2] = np.nan
    padded = np.pad((clip - model.mean) / 0.8, [(0, 3), (0, 1), (0, 0), (0, 0)], constant_values=np.nan)
    expected = -np.log(0.8) * np.sum(~np.isnan(clip))
    for t, y, x in itertools.product(range(2), repeat=3):
        scores = dense_log_densities(model, padded[5 * t : 5 * t + 5, 4 * y : 4 * y + 4, 4 * x : 4 * x + 4])
        expected += logsumexp(scores, b=np.asarray(model.weights[y, x]))
    assert_allclose(model.log_prob(clip), expected, rtol=2e-4)


def test_surprise_is_the_density_of_the_patch_around_a_pixel(fit, flame):
    model = fit[0]
    surprise, deviations = model.surprise(flame), np.asarray((flame / 255 - model.mean) / model.scale)
    assert surprise.shape == flame.shape[:3]
    for t, y, x in [
        (2, 0, 0),
        (31, 0, 44),
        (57, 32, 0),
        (40, 32, 44),
    ]:  # at the corners, nothing is interpolated
        scores = dense_log_densities(model, deviations[t - 2 : t + 3, y : y + 4, x : x + 4])
        expected = -logsumexp(scores, b=np.asarray(model.weights[y // 4, x // 4])) / 240
        assert_allclose(surprise[t, y + 3 * (y > 0), x + 3 * (x > 0)], expected, atol=2e-3)


def test_the_program_has_the_same_density(planted):
    clip, choices = planted.sample(jax.random.key(0), 5, noise=True), planted.weights.argmax(-1)[None]
    joint = log_density(planted.program, (5, clip), {}, {"components": choices})[0]
    assert_allclose(joint, planted.log_prob(clip), rtol=1e-4)


def test_every_iteration_of_em_gains(fit, flame):
    assert len(fit[1]) > 10
    # The callback is called only when the objective reaches a new best, so the steps are taken here.
    model, rng = fit[0], np.random.default_rng(0)
    sample = patches.sample_patches(
        rng, [flame], np.asarray(model.mean), np.asarray(model.scale), PATCH, 8000
    )
    series, sides = em.Series(sample.patches, sample.weights, 3, 1e-6), rng.integers(3, size=8000)
    components, objectives = (
        [em.closed_form_component(sample.weights * (sides == k), series) for k in range(3)],
        [],
    )
    for _ in range(15):
        objective, weighted = em.expect(components, series.weights)
        components = em.maximise(components, weighted, series)
        objectives.append(objective)
    assert np.diff(objectives).min() > -1e-3
    assert objectives[-1] > objectives[0] + 50


def test_planted_components_are_recovered(planted):
    clip = np.asarray(planted.sample(jax.random.key(0), 100, noise=True))
    tiles = list(patches.to_tiles(clip, PATCH).reshape(-1, *PATCH, 1))
    model = dtprob.MixtureTexture.fit(
        tiles, components=3, state_dim=2, patch=PATCH, max_iterations=30, tolerance=0, by_place=False
    )
    poles = np.linalg.eigvals(model.systems.transition)[:, 0]
    assert_allclose(np.sort(np.abs(np.angle(poles))), TURNS, atol=0.05)
    assert_allclose(np.abs(poles), 0.9, atol=0.04)
    assert_allclose(model.weights[0, 0], 1 / 3, atol=0.03)
    assert_allclose(model.systems.noise_variance, 1e-4, rtol=0.1)


def test_weights_and_segments_follow_the_place(fit, flame):
    model, calm = fit[0], flame.std(0).mean(-1) <= np.quantile(flame.std(0).mean(-1), 0.3)
    labels, lively = np.asarray(model.segment(flame)), flame.std(0).mean(-1) > 30
    quietest = model.systems.noise_variance[:, 0].argmin()
    assert np.mean(labels[:, calm] == quietest) > 0.8 > 0.1 > np.mean(labels[:, lively] == quietest)
    even = replace(model, weights=model.weights.mean((0, 1), keepdims=True))
    assert model.log_prob(flame) > even.log_prob(flame) + 100


@given(st.tuples(*[st.integers(1, 9)] * 3), st.tuples(*[st.integers(1, 4)] * 3), st.sampled_from([1, 3]))
def test_tiles_cover_a_clip_once(shape, patch, channels):
    clip = np.random.default_rng(0).random((*shape, channels))
    tiles = patches.to_tiles(clip, patch)
    assert_allclose(tiles.sum(), clip.sum())
    assert_array_equal(patches.from_tiles(tiles, patch, shape), clip)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patch": (5, 40, 4)}, "does not fit"),
        ({"patch": (4, 4)}, "frames, height, width"),
        ({"patch": (1, 4, 4)}, "a side of patch"),
        ({"components": 0}, "components"),
        ({"state_dim": 500}, "at most 108 states"),
        ({"callback": 3}, "callback"),
    ],
)
def test_bad_settings_are_named(flame, options, message):
    with pytest.raises(dtprob.DtprobError, match=message):
        dtprob.MixtureTexture.fit(flame, **options)


def test_a_clip_that_does_not_suit_is_named(fit, flame):
    for clip, message in [(flame[:3], "lasts 5 frames"), (flame[:, :20], "shape")]:
        with pytest.raises(dtprob.DtprobError, match=message):
            fit[0].surprise(clip)


def test_the_family_uses_public_parts_alone():
    public = {module.__name__: module.__all__ for module in (dtprob.inference, dtprob.distributions)}
    used = []
    for path in Path(mixture.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(tuple(public)):
                used += [(node.module, name.name) for name in node.names]
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "inference":
                used.append(("dtprob.inference", node.attr))
    assert len(used) > 8
    assert [pair for pair in used if pair[1] not in public.get(pair[0], ())] == []
