"""`linear()` on fitted models: its draws, density, program and kernels are one law."""

import dataclasses
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import reference
import safetensors
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.infer import MCMC, Predictive
from numpyro.infer.util import log_density
from test_dynamic_texture import small_model
from test_modelfile import assert_same

import dtprob
from dtprob import DtprobError
from dtprob.models.shared.conditioning import derived_site

KEY, FRAMES, DRAWS = jax.random.key(0), 12, 4


@functools.cache
def collage():
    return dtprob.render_scene("collage", 40, size=(64, 36)).frames


@functools.cache
def fitted(name):
    """The manual's layered example, and the other families on the same clip."""
    if name == "em":
        return dtprob.DynamicTexture.fit(
            collage(), method="em", state_dim=4, lags=2, prior=True, max_iterations=3
        )
    if name == "lds":
        return dtprob.DynamicTexture.fit(collage())
    return {"layered": dtprob.LayeredTexture, "approximate": dtprob.ApproximateLayeredTexture}[name].fit(
        collage(), layers=3
    )


def log_det(transition, factor, precision):
    """Of I + (the path's covariance) (its precision given the frames), densely in float64."""
    prior = reference.path_covariance(transition, factor, FRAMES)
    return np.linalg.slogdet(np.eye(len(prior)) + prior @ np.kron(np.eye(FRAMES), precision))[1]


def entropy(core):
    if isinstance(core, dtprob.ApproximateLayeredTexture):
        total = 0
        for j, (transition, factor) in enumerate(zip(*core.dynamics, strict=True)):
            noise = np.asarray(core.noise_variance[j], float)[core.labels == j]
            direction = core.loadings[j, :, 0, 0, 0] / np.sqrt(core.noise_variance[j, 0, 0, 0])
            total += FRAMES * np.log(2 * np.pi * np.e * noise).sum()
            total += noise.size * log_det(transition, factor, np.outer(direction, direction))
        return total / 2
    core = core.given_labels() if hasattr(core, "labels") else core
    noise, loadings = (
        np.ravel(core.noise_variance).astype(float),
        np.reshape(core.loadings, (core.state_dim, -1)),
    )
    total = log_det(
        core.transition, core.process_factor, (np.asarray(loadings) / noise) @ np.asarray(loadings).T
    )
    return (total + FRAMES * np.log(2 * np.pi * np.e * noise).sum()) / 2


@pytest.mark.parametrize("name", ["lds", "em", "layered", "approximate"])
def test_a_core_gives_its_draws_the_density_that_its_entropy_predicts(name, tmp_path):
    core = fitted(name).linear()
    program = handlers.condition(core.program, {"labels": core.labels} if hasattr(core, "labels") else {})
    draws = [core.sample(key, FRAMES) for key in jax.random.split(KEY, DRAWS)]
    assert_array_equal(core.sample(jax.random.split(KEY, DRAWS)[0], FRAMES, noise=True), draws[0])
    for videos in (draws, Predictive(program, num_samples=DRAWS)(KEY, FRAMES)["video"]):
        scores = np.array([core.log_prob(video) for video in videos], float)
        # A Gaussian's log density at its own draw has a variance of a half for each value.
        assert abs(scores.mean() + entropy(core)) < 4 * np.sqrt(draws[0].size / 2 / DRAWS)
    for scale in (0.97, 1.03):
        scaled = core.mean + scale * (draws[0] - core.mean)
        assert core.log_prob(scaled) + scaled.size * np.log(scale) < core.log_prob(draws[0])
    assert_allclose(fitted(name).log_prob(collage()), core.log_prob(collage()), rtol=1e-6)

    dtprob.save(tmp_path / "core.dtprob", core)
    assert_same(dtprob.load(tmp_path / "core.dtprob"), core.linear())
    with safetensors.safe_open(tmp_path / "core.dtprob", "numpy") as file:
        assert file.metadata()["format_version"] == "2"


def test_the_rendered_model_would_fail_that_test():
    model = fitted("lds")
    draw = model.sample(KEY, FRAMES, noise=True)
    assert model.log_prob(draw) + entropy(model.linear()) < -100 * np.sqrt(draw.size / 2)
    with pytest.raises(DtprobError, match="has no palette"):
        dataclasses.replace(model.linear(), palette=model.palette)


def test_a_core_is_not_held_to_the_unit_range():
    core = dataclasses.replace(small_model(), mean=np.full((1, 3, 1), 50)).linear()
    draw = core.sample(KEY, 5)
    assert draw.min() > 40
    posterior = core.condition(draw, observed=np.arange(5) != 2)
    assert min(posterior.mean().min(), posterior.sample(KEY).min(), posterior.forecast(KEY, 2).min()) > 40
    assert_array_equal(handlers.seed(core.program, 0)(5, obs=draw), draw)
    with pytest.raises(DtprobError, match="floats from"):
        core.log_prob(draw * np.inf)


@pytest.mark.parametrize(("name", "states"), [("layered", True), ("approximate", False)])
def test_gibbs_keeps_the_fitted_labels_and_finds_them_again(name, states):
    model = fitted(name)
    for other in (0 * model.labels, np.roll(model.labels, 3, 1)):
        assert model.log_prob(collage()) > model.log_prob(collage(), labels=other)
    rough = np.where(np.random.default_rng(0).random((36, 64)) < 0.2, (model.labels + 1) % 3, model.labels)
    for start, sweeps in (None, 99), ({"labels": rough}, 19):
        mcmc = MCMC(model.gibbs_kernel(states=states), num_warmup=sweeps, num_samples=1, progress_bar=False)
        mcmc.run(KEY, 40, obs=collage(), init_params=start)
        assert np.mean(mcmc.get_samples()["labels"][0] == model.labels) > 0.97
    if states:
        sites = {site: values[0] for site, values in mcmc.get_samples().items()}
        assert np.std(model.render(**sites) - collage() / 255) < 0.5 * np.std(collage() / 255 - model.mean)


def test_the_program_has_the_prior_of_the_fit():
    model = fitted("layered")
    site = handlers.trace(handlers.seed(model.linear().program, 0)).get_trace(2)["labels"]["fn"]
    assert_allclose(site.coupling, np.log(99) + model.bonds, rtol=1e-6)
    assert_array_equal(site.logits, model.label_logits)
    assert model.bonds.min() > 0
    assert model.reversed().log_prob(collage()[::-1]) == pytest.approx(
        float(model.log_prob(collage())), rel=1e-4
    )


@pytest.mark.parametrize("count", [1, 4])
def test_conditioned_states_drive_the_video_and_have_their_density(count):
    model, states = small_model(lags=2), np.random.default_rng(0).normal(size=(count, 2)).astype(np.float32)
    video = model.render(states) + 0.01
    program = handlers.condition(handlers.scope(model.program, "a"), {"a/states": states})
    assert np.abs(handlers.seed(program, 0)(count) - model.render(states)).max() < 0.05
    covariance = reference.path_covariance(model.transition, model.process_factor, count)
    expected = scipy.stats.multivariate_normal(cov=covariance).logpdf(states.ravel())
    expected += video.size * scipy.stats.norm.logpdf(0.01, 0, 0.01)
    assert_allclose(jax.jit(lambda: log_density(program, (count, video), {}, {})[0])(), expected, rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_a_derived_site_may_be_conditioned_on_its_own_value_up_to_rounding_in_any_units(scale):
    value = scale * np.array([0, 1], np.float32)

    def given(error):
        site = handlers.condition(derived_site, {"derived": value + scale * error})
        return site("derived", value, ["source"])

    assert_array_equal(given(1e-6), value)
    with pytest.raises(DtprobError, match="follows from"):
        given(0.1)


def test_conditioning_that_cannot_work_is_an_error():
    model, states = small_model(), np.ones((4, 2))
    singular = dataclasses.replace(model, process_factor=np.ones((2, 2)))
    for subject, sites, message in [
        (singular, {"states": states}, "rank 1"),
        (model, {"states": states[:3]}, "has shape"),
        (model, {"states": states * np.nan}, "finite"),
        (model, {"states": states, "start": np.zeros(2)}, "follows from"),
        (
            dtprob.load(Path(__file__).parent / "released/1/periodic.dtprob"),
            {"phases": np.zeros(4)},
            "follows from",
        ),
    ]:
        with pytest.raises(DtprobError, match=message):
            log_density(handlers.seed(handlers.condition(subject.program, sites), 0), (4,), {}, {})
    # A whole trace agrees with itself, and keeps the density of its white noise.
    sites = {
        name: s["value"] for name, s in handlers.trace(handlers.seed(model.program, 0)).get_trace(4).items()
    }
    whole = jax.jit(lambda sites: log_density(handlers.condition(model.program, sites), (4,), {}, {})[0])(
        sites
    )
    assert_allclose(whole, log_density(model.program, (4,), {}, sites)[0], rtol=1e-4)


def test_a_reparameteriser_is_not_disturbed_by_the_question_about_states():
    program = functools.partial(small_model().program, 3, np.full((3, 1, 3, 1), 0.5))
    guide = numpyro.infer.autoguide.AutoDiagonalNormal(program)
    svi = numpyro.infer.SVI(program, guide, numpyro.optim.Adam(0.1), numpyro.infer.Trace_ELBO())
    neutra = numpyro.infer.reparam.NeuTraReparam(guide, svi.get_params(svi.init(KEY)))
    latent = {"auto_shared_latent": jnp.zeros(guide.latent_dim)}
    assert np.isfinite(log_density(neutra.reparam(program), (), {}, latent)[0])


def test_batched_parameters_in_a_plate_and_in_a_stack(model):
    def prior():
        with numpyro.plate("clips", 3):
            dynamics = dtprob.dynamics_prior("motion", 2)
            textures = dataclasses.replace(small_model(), **dynamics._asdict())
            return textures, textures.program(4)

    textures, videos = handlers.seed(prior, 0)()
    assert (textures.batch_shape, textures.marginal(4).batch_shape, videos.shape) == (
        (3,),
        (3,),
        (3, 4, 1, 3, 1),
    )
    one = dataclasses.replace(
        textures, transition=textures.transition[1], process_factor=textures.process_factor[1]
    )
    assert_allclose(textures.marginal(4).log_prob(videos)[1], one.marginal(4).log_prob(videos[1]), rtol=1e-4)
    for call in (
        lambda: textures.sample(KEY, 2),
        lambda: textures.condition(videos[0]),
        lambda: dtprob.save("x", textures),
    ):
        with pytest.raises(DtprobError, match="batch"):
            call()

    stacked = jax.tree.map(
        lambda *leaves: jnp.stack(leaves), model, dataclasses.replace(model, mean=model.mean / 2)
    )
    sites = handlers.trace(handlers.seed(stacked.program, 0)).get_trace(3)
    assert_allclose(sites["video"]["fn"].frames[0], model.render(sites["states"]["value"][0]), atol=1e-3)
