import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import dtprob
from dtprob import DtprobError, DynamicTexture

KEY = jax.random.key(0)


def small_model(lags=1, rank=None, radius=0.9):
    rng = np.random.default_rng(0)
    transition, factor = reference.random_dynamics(rng, 2, lags, radius, rank)
    loadings = rng.standard_normal((2, 1, 3, 1))
    loadings *= 0.02 / np.sqrt(np.trace(reference.autocovariances(transition, factor, 1)[0]))
    return DynamicTexture(np.full((1, 3, 1), 0.5), loadings, transition, factor, 1e-4)


def video_covariance(model, count):
    emit = np.kron(np.eye(count), np.asarray(model.loadings, float).reshape(model.state_dim, -1).T)
    return emit @ reference.path_covariance(model.transition, model.process_factor, count) @ emit.T


@pytest.mark.parametrize(("lags", "rank"), [(1, None), (2, 1)])
@pytest.mark.optimised
def test_sample_and_program_have_the_stationary_law_from_the_first_frame(lags, rank):
    model = small_model(lags, rank)
    keys = jax.random.split(KEY, 20_000)
    clean = video_covariance(model, 4)
    noisy = clean + 1e-4 * np.eye(12)
    reference.assert_moments(jax.vmap(lambda key: model.sample(key, 4))(keys), 0.5, clean)
    reference.assert_moments(jax.vmap(lambda key: model.sample(key, 4, noise=True))(keys), 0.5, noisy)
    reference.assert_moments(Predictive(model.program, num_samples=20_000)(KEY, 4)["video"], 0.5, noisy)


def test_the_programs_density_is_the_stated_one():
    model = small_model()
    sites = handlers.trace(handlers.seed(model.program, 0)).get_trace(5)
    start, innovations, states, video = (np.asarray(site["value"], float) for site in sites.values())
    assert_allclose(
        states[1:], states[:-1] @ model.transition.T + innovations[1:] @ model.process_factor.T, atol=1e-5
    )
    expected = scipy.stats.norm.logpdf(video, 0.5 + np.tensordot(states, model.loadings, 1), 0.01).sum()
    expected += scipy.stats.norm.logpdf(start).sum() + scipy.stats.norm.logpdf(innovations).sum()
    latent = {"start": start, "innovations": innovations}
    assert_allclose(log_density(model.program, (5, video), {}, latent)[0], expected, rtol=1e-4)
    conditioned = handlers.condition(model.program, {"video": video})
    assert_allclose(log_density(conditioned, (5,), {}, latent)[0], expected, rtol=1e-4)


def test_a_fitted_program_draws_like_sample(model, flame):
    drawn = Predictive(model.program, num_samples=1)(KEY, 600)["video"][0]
    assert_allclose(drawn.std(0).mean(), model.sample(KEY, 600, noise=True).std(0).mean(), rtol=0.1)
    assert_allclose(handlers.seed(model.program, 0)(60, obs=flame), flame / 255, atol=1e-6)


def test_the_program_refuses_values_of_the_wrong_length(model, flame):
    with pytest.raises(DtprobError, match="60 frames"):
        handlers.seed(model.program, 0)(10, obs=flame)
    with pytest.raises(DtprobError, match="innovations"):
        Predictive(model.program, {"innovations": jnp.zeros((1, 5, model.state_dim))})(KEY, 10)


@pytest.mark.parametrize("chunk_size", [None, 7])
def test_the_stream_continues_the_sample(model, chunk_size):
    streamed = np.concatenate(
        list(itertools.islice(model.stream(KEY, chunk_size=chunk_size, noise=True), 10))
    )
    assert_allclose(streamed[:70], model.sample(KEY, 70, noise=True), atol=2e-4)


@pytest.mark.optimised
def test_a_long_stream_neither_drifts_nor_grows(flame):
    model = DynamicTexture.fit(flame[:, ::4, ::4])
    contrasts, arrays = [], []
    for chunk in itertools.islice(model.stream(KEY, chunk_size=5000), 20):
        contrasts.append(float(np.asarray(chunk).std(0).mean()))
        arrays.append(len(jax.live_arrays()))
    assert_allclose(contrasts, contrasts[0], rtol=0.05)
    assert arrays[-1] <= arrays[1]


def test_draws_are_repeatable_floats_in_range(flame):
    model = DynamicTexture.fit(flame)  # the shared fixture may have been compiled with other rounding
    frames = model.sample(KEY, 9)
    assert (frames.shape, frames.dtype) == ((9, 36, 48, 3), np.float32)
    assert 0 <= frames.min() < frames.max() <= 1
    assert_array_equal(frames, DynamicTexture.fit(flame).sample(KEY, 9))
    assert np.abs(frames - model.sample(jax.random.key(1), 9)).max() > 0.1


def test_jit_vmap_and_grad_pass_through(model):
    assert_allclose(jax.jit(lambda m: m.sample(KEY, 5))(model), model.sample(KEY, 5), atol=1e-4)
    one = small_model()
    other = dataclasses.replace(one, transition=one.transition / 2)
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), one, other)
    assert_allclose(jax.vmap(lambda m: m.sample(KEY, 5))(both)[1], other.sample(KEY, 5), atol=1e-6)
    gradient = jax.grad(lambda m: m.sample(KEY, 5).var())(model)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    assert np.abs(gradient.transition).max() > 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.mean = None


def test_float64(float64, flame):
    assert DynamicTexture.fit(flame, state_dim=3).sample(KEY, 2).dtype == np.float64


@pytest.mark.parametrize("method", ["yule-walker", "least-squares"])
@pytest.mark.parametrize("pixels", [(3, 4), (30, 80)], ids=["few-pixels", "two-blocks"])
def test_a_known_system_is_recovered(method, pixels):
    rng = np.random.default_rng(0)
    transition = 0.9 * np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
    clean = reference.simulate(rng, transition, np.eye(2), 1000) @ rng.normal(0, 0.02, (2, np.prod(pixels)))
    video = (0.5 + clean + rng.normal(0, 0.002, clean.shape)).reshape(-1, *pixels)
    model = DynamicTexture.fit(video, method=method)
    assert model.state_dim == 2
    # The standard error of a pole is sqrt((1 - 0.9^2) / T) = 0.014.
    assert_allclose(
        np.sort(np.linalg.eigvals(model.transition)), np.sort(np.linalg.eigvals(transition)), atol=0.05
    )
    assert_allclose(model.mean[..., 0], video.mean(0), atol=1e-5)
    assert_allclose(model.noise_variance.mean(), 0.002**2, rtol=0.25)


@pytest.mark.parametrize("lags", [1, 2, 3])
def test_default_draws_look_like_the_source(flame, lags):
    scores = dtprob.compare(flame, DynamicTexture.fit(flame, lags=lags).sample(KEY, 1000))
    assert all(0.8 < scores[name] < 1.25 for name in ("contrast", "motion", "detail"))
    assert scores["novelty"] > 0.5


def test_nearest_shows_the_closest_source_frame(flame):
    model = DynamicTexture.fit(flame, lags=2, nearest=True)
    assert model.state_dim == 9
    states = handlers.trace(handlers.seed(model.program, 0)).get_trace(40)["states"]["value"]
    basis = np.linalg.qr(np.asarray(model.loadings).reshape(9, -1).T)[0]
    smooth, source = (model.mean + np.tensordot(states, model.loadings, 1)), flame / 255
    distances = np.linalg.norm((smooth.reshape(40, 1, -1) - source.reshape(60, -1)) @ basis, axis=-1)
    assert_allclose(model.render(states), source[distances.argmin(1)], atol=1e-6)


def test_every_input_type_reads_alike(flame):
    grey = flame[..., 0]
    expected = DynamicTexture.fit(grey, state_dim=4).sample(KEY, 3)
    assert expected.shape == (3, 36, 48, 1)
    for frames in (
        grey[..., None],
        grey.astype(np.uint16) * 257,
        grey / 255,
        jnp.asarray(grey),
        list(grey),
        [grey],
    ):
        assert_allclose(DynamicTexture.fit(frames, state_dim=4).sample(KEY, 3), expected, atol=0.02)


def test_several_clips_share_a_fit_in_any_order(flame):
    first, second = flame[:20], flame[25:]
    fits = [DynamicTexture.fit(clips, state_dim=5) for clips in ([first, second], [second, first / 255])]
    assert_allclose(fits[0].transition, fits[1].transition, atol=1e-3)
    assert (
        np.abs(
            fits[0].transition - DynamicTexture.fit(np.concatenate([first, second]), state_dim=5).transition
        ).max()
        > 5e-3
    )


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("method", ["yule-walker", "least-squares"])
def test_what_was_constant_stays_constant(flame, method, linear):
    barred = flame.copy()
    barred[:, :5], barred[:, 20:24, 20:24] = 0, 255
    frames = DynamicTexture.fit(barred, method=method, linear=linear).sample(KEY, 30)
    assert (frames[:, :5] == 0).all()
    assert (frames[:, 20:24, 20:24] == 1).all()
    still = np.repeat(flame[:1], 10, 0)
    assert_allclose(
        DynamicTexture.fit(still, method=method, linear=linear).sample(KEY, 10), still / 255, atol=1e-6
    )


@pytest.mark.parametrize("shape", [(3, 4, 4), (12, 4, 3), (12, 3, 4, 1), (40, 1, 1), (9, 33, 47, 3)])
def test_awkward_shapes(shape):
    frames = DynamicTexture.fit(np.random.default_rng(0).random(shape)).sample(KEY, 20)
    assert frames.shape == (20, *shape[1:], 1)[:4]
    assert frames.std(0).mean() > 0.1


def test_nearly_unstable_singular_dynamics_draw_finite_frames():
    frames = small_model(rank=1, radius=0.999).sample(KEY, 2000)
    assert 0.002 < frames.std() < 0.1


CLIP = np.random.default_rng(0).random((10, 4, 5, 3))


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        (CLIP * 255, {}, "divide 0..255"),
        (CLIP.transpose(0, 3, 1, 2), {}, "channels-first"),
        (CLIP[0, :, :, 0], {}, r"\(T, H, W\)"),
        (CLIP.astype(int), {}, "give uint8"),
        (CLIP + np.inf, {}, "inf"),
        (CLIP[:0], {}, "empty"),
        (CLIP[:2], {}, "at least 3 frames"),
        ("clip.mp4", {}, "read_video"),
        ([CLIP, CLIP[:, :3]], {}, "5x3 colour but clip 1 is 5x4"),
        (CLIP, {"state_dim": 10}, "at most 9 states"),
        (CLIP, {"state_dim": 9, "method": "least-squares"}, "at most 4 states"),
        (CLIP, {"state_dim": 2.5}, "whole number"),
        (CLIP, {"state_dim": 2, "energy": 0.9}, "one of them"),
        (CLIP, {"energy": 99}, "at most 1"),
        (CLIP, {"lags": 0}, "lags"),
        (CLIP, {"fps": -1}, "fps"),
        (CLIP, {"method": "magic"}, "yule-walker"),
    ],
)
def test_bad_fits_are_refused(frames, options, message):
    with pytest.raises(DtprobError, match=message):
        DynamicTexture.fit(frames, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": np.eye(2)}, "spectral radius 1"),
        ({"transition": np.zeros((2, 3))}, "transition has shape"),
        ({"loadings": np.zeros((3, 2))}, "loadings has shape"),
        ({"process_factor": np.ones(2)}, "process_factor has shape"),
        ({"noise_variance": 0}, "above 0"),
        ({"mean": np.full((1, 3, 1), np.nan)}, "finite"),
    ],
)
def test_bad_parameters_are_refused(change, message):
    with pytest.raises(DtprobError, match=message):
        dataclasses.replace(small_model(), **change)


def test_bad_draws_are_refused(model):
    for call, message in [
        (lambda: model.sample(300, KEY), "random key"),
        (lambda: model.stream(0), "random key"),
        (lambda: model.sample(KEY, 0), "num_frames"),
        (lambda: model.sample(KEY, 10**12), "stream"),
    ]:
        with pytest.raises(DtprobError, match=message):
            call()
