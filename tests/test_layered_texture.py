"""Layered textures as users meet them."""

import itertools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
import reference
import scipy.linalg
import scipy.ndimage
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.infer import Predictive
from PIL import Image
from test_layered_inference import LABELLINGS, tiny
from test_modelfile import assert_same

import dtprob
from dtprob import ApproximateLayeredTexture, DtprobError, DtprobWarning, DynamicTexture, LayeredTexture
from dtprob.media.annotations.labels import read_labels

KEY = jax.random.key(0)
ROWS, COLUMNS = np.mgrid[:40, :40] - 19.5
RADIUS = np.hypot(ROWS, COLUMNS)
RINGS = 2 - np.digitize(RADIUS, [9, 16])  # numbered from the largest down


def turning(seed=0, count=40):
    """Concentric rings of one pattern, at three angular speeds."""
    pattern = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(80, 80)), 1.2)
    angles = np.arctan2(ROWS, COLUMNS) + np.arange(count)[:, None, None] * np.array([0.1, -0.04, 0.3])[RINGS]
    places = [40 + RADIUS * np.sin(angles), 40 + RADIUS * np.cos(angles)]
    return (0.5 + 0.5 * scipy.ndimage.map_coordinates(pattern, places, order=1)).astype(np.float32)[..., None]


CLIP = turning()


def steps(frames):
    """Each ring's RMS step."""
    return np.array([np.diff(frames, axis=0)[:, ring == RINGS].std() for ring in range(3)])


@pytest.fixture(scope="module")
def rings():
    return LayeredTexture.fit(CLIP, layers=3, fps=20)


def test_rings_are_separated(rings):
    assert np.mean(rings.labels == RINGS) > 0.97
    assert_allclose(rings.probabilities.sum(-1), 1, atol=1e-5)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        (LayeredTexture, {"method": "gibbs"}),
        (LayeredTexture, {"potentials": None}),
        (ApproximateLayeredTexture, {"max_iterations": 4}),
        (ApproximateLayeredTexture, {"max_iterations": 4, "method": "gibbs"}),
    ],
)
def test_every_variant_finds_the_rings(family, options):
    model = family.fit(CLIP, layers=3, state_dim=10, **options)
    assert np.mean(model.labels == RINGS) > (0.8 if "potentials" in options else 0.93)


def test_the_model_mends_a_rough_start_and_keeps_its_numbers():
    rough = np.roll(2 - RINGS, 2, axis=1)
    assert np.mean(rough == 2 - RINGS) < 0.9
    assert np.mean(LayeredTexture.fit(CLIP, init=rough, state_dim=10, linear=True).labels == 2 - RINGS) > 0.95


def test_scribbles_are_kept_and_spread():
    scribbles = np.full((40, 40), -1)
    scribbles[0, :9], scribbles[19, 5:9], scribbles[18:22, 19] = 1, 2, 0
    labels = LayeredTexture.fit(CLIP, init=scribbles, state_dim=10).labels
    assert_array_equal(labels[scribbles >= 0], scribbles[scribbles >= 0])
    assert np.mean(labels == np.array([1, 2, 0])[RINGS]) > 0.97


def test_an_empty_layer_gets_another_chance():
    labels = LayeredTexture.fit(CLIP, layers=3, init=np.minimum(RINGS, 1), state_dim=10).labels
    assert np.bincount(labels.ravel(), minlength=3).min() > 50


def test_a_constant_clip_leaves_layers_empty_and_stays_constant():
    with pytest.warns(DtprobWarning, match="of the 3 layers"):
        model = LayeredTexture.fit(np.full_like(CLIP, 0.25), layers=3, potentials=None, state_dim=10)
    assert_allclose(model.sample(KEY, 40), 0.25)


def test_the_number_of_layers_is_chosen():
    def field(seed, smoothing):
        noise = scipy.ndimage.gaussian_filter(
            np.random.default_rng(seed).normal(size=(40, 40, 40)), smoothing
        )
        return 0.5 + 0.1 * noise / noise.std()

    slow, fast, fine = field(0, (2, 2, 2)), field(1, (0.4, 2, 2)), field(2, (1, 0.7, 0.7))
    for clip, expected in [(fast, 1), (np.choose(RINGS, [slow, fast, fine]), 3)]:
        assert LayeredTexture.fit(clip, state_dim=10, max_iterations=0).layers == expected


def test_layers_are_recognised_in_another_clip(rings):
    assert np.mean(rings.segment(turning(seed=1)).argmax(-1) == RINGS) > 0.95
    moved = turning(seed=2)[:, 3:]
    assert np.mean(rings.segment(moved, method="gibbs").argmax(-1) == RINGS[3:]) > 0.9
    approximate = ApproximateLayeredTexture.fit(CLIP, layers=3, max_iterations=4)
    assert np.mean(approximate.segment(turning(seed=1)).argmax(-1) == RINGS) > 0.8


def test_layers_keep_their_speeds_and_are_independent(rings):
    def coupling(frames):
        """The largest canonical correlation between the leading components of two rings."""
        parts = [frames[:, ring == RINGS, 0] - frames[:, ring == RINGS, 0].mean(0) for ring in (0, 2)]
        return np.cos(
            scipy.linalg.subspace_angles(*(np.linalg.svd(p, full_matrices=False)[0][:, :10] for p in parts))
        ).max()

    frames = np.asarray(rings.sample(KEY, 1500))
    assert_allclose(steps(frames), steps(CLIP), rtol=0.25)
    assert coupling(frames) < 0.6 < 0.9 < coupling(np.asarray(DynamicTexture.fit(CLIP).sample(KEY, 1500)))


def test_one_layer_can_be_frozen_or_slowed(rings):
    usual, changed = (
        np.asarray(rings.sample(KEY, 64, labels=RINGS, speed=speed)) for speed in (1, (1, 0, 0.5))
    )
    assert_allclose(changed[:, RINGS == 0], usual[:, RINGS == 0], atol=1e-5)
    assert_allclose(steps(changed) / steps(usual), [1, 0, 0.5], atol=0.13)
    streamed = itertools.islice(rings.stream(KEY, labels=RINGS, speed=(1, 0, 0.5)), 2)
    assert_allclose(np.concatenate(list(streamed)), changed, atol=1e-3)
    assert 0.6 < dtprob.compare(CLIP, rings.reversed().sample(KEY, 64, loop=True))["loop"] < 1.5


def test_conditioning_given_the_labels(rings):
    observed = np.random.default_rng(0).random(CLIP.shape[1:3]) < 0.7
    error = rings.condition(CLIP[:8], observed=observed).mean() - CLIP[:8]
    assert error[:, ~observed].std() < 0.3 * CLIP.std(0).mean()


@pytest.mark.parametrize("family", [LayeredTexture, ApproximateLayeredTexture])
def test_sample_and_program_have_the_stated_law(family, tmp_path):
    model, labels = tiny(family), LABELLINGS[22]
    covariance = np.diag(
        np.tile(np.choose(labels[..., None], np.asarray(model.noise_variance, float)).ravel(), 3)
    )
    for layer in range(2):
        inside = labels.ravel() == layer
        for pixels in [inside] if family is LayeredTexture else np.diag(inside):
            emit = np.kron(np.eye(3), (np.reshape(model.loadings[layer], (2, 6)) * pixels).T)
            covariance += (
                emit
                @ reference.path_covariance(model.transition[layer], model.process_factor[layer], 3)
                @ emit.T
            )
    drawn = jax.jit(jax.vmap(lambda key: model.sample(key, 3, labels=labels, noise=True)))(
        jax.random.split(KEY, 20_000)
    )
    reference.assert_moments(drawn, 0.5, covariance)
    program = handlers.condition(model.program, {"labels": labels})
    reference.assert_moments(Predictive(program, num_samples=20_000)(KEY, 3)["video"], 0.5, covariance)
    assert_allclose(
        np.concatenate(list(itertools.islice(model.stream(KEY, chunk_size=2), 2))),
        model.sample(KEY, 4),
        atol=1e-6,
    )
    dtprob.save(tmp_path / "a.dtprob", model)
    assert_same(dtprob.load(tmp_path / "a.dtprob"), model)


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        (CLIP[:5], {}, "8 frames"),
        (CLIP * np.nan, {}, "NaN"),
        (CLIP, {"layers": 99}, "from 1 to 32"),
        (CLIP, {"layers": 2, "init": RINGS}, "from 3 to"),
        (CLIP, {"init": RINGS[1:]}, r"shape \(40, 40\)"),
        (CLIP, {"state_dim": 39}, "at most 38"),
        (CLIP, {"method": "em"}, "variational, gibbs"),
        (CLIP, {"potentials": (1, 0)}, "above 0"),
    ],
)
def test_bad_fits_are_refused(frames, options, message):
    with pytest.raises(DtprobError, match=message):
        LayeredTexture.fit(frames, **options)


def test_the_commands(cli, rings):
    np.save("in.npy", CLIP)
    for name in ("a.npy", "a.png", "a.mp4"):
        cli("segment", "in.npy", "-o", name, "--layers", 3)
    assert_array_equal(np.load("a.npy"), rings.labels, strict=True)
    assert_array_equal(read_labels(Path("a.png")), rings.labels)
    assert dtprob.read_video("a.mp4").frames.shape == (40, 40, 40, 3)
    picture = np.zeros((40, 40, 3), np.uint8)
    picture[0, :9], picture[19, 5:9], picture[18:22, 19] = (0, 0, 9), (0, 9, 0), (9, 0, 0)
    Image.fromarray(picture).save("scribbles.png")
    cli("segment", "in.npy", "-o", "b.npy", "--init", "scribbles.png")
    assert np.mean(np.load("b.npy") == RINGS) > 0.97

    cli("fit", "in.npy", "-o", "a.dtprob", "--model", "layered", "--layers", 3)
    facts = json.loads(cli("info", "a.dtprob", "--json").out)
    assert (facts["model"], facts["layers"]) == ("layered", 3)
    cli("sample", "a.dtprob", "-o", "c.npy", "--frames", 64, "--speed", "1,0,0.5")
    assert_allclose(np.load("c.npy"), rings.sample(KEY, 64, speed=(1, 0, 0.5)), atol=1e-3)
    for words, message in [
        ("sample a.dtprob -o d.npy --speed 1,2", "3 layers but 2 speeds"),
        ("synth in.npy -o d.npy --speed 0,5", "point for decimals"),
        ("synth in.npy -o d.npy --layers 2", "--model layered"),
        ("synth in.npy -o d.npy --model approx-layered --loop", "--loop does not apply"),
        ("segment in.npy -o d.txt", "cannot write"),
        ("segment in.npy -o a.png --init a.png", "would replace"),
    ]:
        assert message in cli(*words.split(), status=2).err
