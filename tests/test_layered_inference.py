"""Inference for layers on a tiny grid, against enumeration and the NumPyro joint."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose
from numpyro.infer import MCMC
from numpyro.infer.util import log_density

from dtprob import ApproximateLayeredTexture, DtprobError, LayeredTexture, Potts
from dtprob.inference.discrete import potts
from dtprob.inference.layers import layered, pixel_processes
from dtprob.models.layered import approximate, engine
from dtprob.models.layered.fitting import make_label_prior
from dtprob.models.layered.start import centre_clips

KEY, SHAPE, FRAMES = jax.random.key(0), (2, 3), 4
POTENTIALS = (0.6, 0.4)
LABELLINGS = np.array(list(itertools.product(range(2), repeat=6))).reshape(-1, *SHAPE)
SETTINGS = engine.as_settings((FRAMES,))


def tiny(family=LayeredTexture, **options):
    rng = np.random.default_rng(0)
    transition, factor = zip(
        *(reference.random_dynamics(rng, 2, 1, radius) for radius in (0.5, 0.8)), strict=True
    )
    loadings, noise = rng.normal(0, 0.03, (2, 2, *SHAPE, 1)), rng.uniform(0.001, 0.003, (2, *SHAPE, 1))
    arrays = (
        np.full((*SHAPE, 1), 0.5),
        loadings,
        np.stack(transition),
        np.stack(factor),
        noise,
        np.full((*SHAPE, 2), 0.5),
    )
    return family(*arrays, potentials=POTENTIALS, **options)


VIDEO = 0.5 + np.random.default_rng(1).normal(0, 0.06, (FRAMES, *SHAPE, 1))


def log_potts(labels):
    cells = list(np.ndindex(SHAPE))
    pairs = [(a, b) for a, b in itertools.combinations(cells, 2) if np.abs(np.subtract(a, b)).max() == 1]
    return sum(np.log(POTENTIALS[int(labels[a] != labels[b])]) for a, b in pairs) - 6 * np.log(2)


def dense(model, layer, pixels, video=VIDEO):
    """`reference.dense_posterior` for some pixels under one layer."""
    parts = model.loadings[layer].reshape(2, 6), model.noise_variance[layer].ravel()
    deviations = video.reshape(FRAMES, 6) - 0.5
    return reference.dense_posterior(
        model.transition[layer],
        model.process_factor[layer],
        *parts,
        deviations,
        np.ravel(pixels) * ~np.isnan(deviations),
    )


def log_likelihoods(model, video=VIDEO):
    if isinstance(model, LayeredTexture):
        return np.array([sum(dense(model, j, z == j, video)[0] for j in range(2)) for z in LABELLINGS])
    each = np.array([[dense(model, j, pixel, video)[0] for pixel in np.eye(6)] for j in range(2)])
    return each[LABELLINGS.reshape(-1, 6), np.arange(6)].sum(1)


def exact(model):
    """The log evidence on the scale of the bound, and each pixel's probability of layer 1."""
    joint = log_likelihoods(model) + [log_potts(z) for z in LABELLINGS]
    return scipy.special.logsumexp(joint) - 11 * np.log(POTENTIALS[1]), np.tensordot(
        scipy.special.softmax(joint), LABELLINGS, 1
    )


@pytest.mark.optimised
def test_the_potts_density_and_its_draws():
    prior, expected = Potts(SHAPE, 2, POTENTIALS), np.array([log_potts(z) for z in LABELLINGS])
    assert_allclose(prior.log_prob(LABELLINGS), expected, rtol=1e-5)
    codes = np.asarray(prior.sample(KEY, (4000,))).reshape(-1, 6) @ 2 ** np.arange(5, -1, -1)
    assert (
        scipy.stats.chisquare(np.bincount(codes, minlength=64), 4000 * scipy.special.softmax(expected)).pvalue
        > 1e-4
    )
    assert_allclose(np.exp(Potts(SHAPE, 2, (1, 1)).log_prob(LABELLINGS)).sum(), 1, rtol=1e-5)


def test_bonds_add_to_their_own_edges():
    rng = np.random.default_rng(0)
    bonds, z = rng.random((4, *SHAPE)) * [[[1]], [[0]], [[1]], [[0]]], LABELLINGS[13]
    vertical, horizontal = bonds[2, :-1], bonds[0, :, :-1]
    found = potts.agreement(potts.indicators(z, 2), potts.from_edges(bonds, SHAPE))
    assert_allclose(
        found, np.sum(vertical * (z[1:] == z[:-1])) + np.sum(horizontal * (z[:, 1:] == z[:, :-1])), rtol=1e-5
    )


@pytest.mark.parametrize("family", [LayeredTexture, ApproximateLayeredTexture])
@pytest.mark.optimised
def test_gibbs_under_numpyro_matches_enumeration(family):
    """With a fit's additions to the prior, and with a value that is missing."""
    rng, video = np.random.default_rng(2), VIDEO.copy()
    model = tiny(family, label_logits=rng.normal(size=(*SHAPE, 2)), bonds=rng.normal(0, 0.5, (4, *SHAPE)))
    video[1, 0, 2] = np.nan
    prior = reference.potts_energies(np.asarray(model.label_logits), np.log(1.5) + np.asarray(model.bonds))[1]
    likelihoods = log_likelihoods(model, video)
    assert_allclose(model.log_prob(video, labels=LABELLINGS[22]), likelihoods[22], rtol=1e-4)
    weights = scipy.special.softmax(prior + likelihoods)
    mcmc = MCMC(model.gibbs_kernel(), num_warmup=100, num_samples=20_000, progress_bar=False)
    mcmc.run(KEY, FRAMES, obs=video)
    labels, states = mcmc.get_samples()["labels"], mcmc.get_samples()["states"]
    assert np.abs(reference.chain_z_scores(labels, np.tensordot(weights, LABELLINGS, 1))).max() < 4.5
    if family is LayeredTexture:
        states, means = states[:, :, 1], [dense(model, 1, z == 1, video)[1] for z in LABELLINGS]
    else:
        states, means = (
            states[:, :, 0, 2, 0],
            [dense(model, z[0, 2], np.eye(6)[2], video)[1] for z in LABELLINGS],
        )
    assert np.abs(reference.chain_z_scores(states, np.tensordot(weights, means, 1))).max() < 4.5


@pytest.mark.parametrize("family", [LayeredTexture, ApproximateLayeredTexture])
def test_the_kernel_refuses_what_the_program_would(family):
    mcmc = MCMC(tiny(family).gibbs_kernel(), num_warmup=0, num_samples=1, progress_bar=False)
    for count, obs, message in [
        (3, VIDEO, "num_frames is 3"),
        (4, None, "needs frames"),
        (4, VIDEO * np.nan, "missing"),
    ]:
        with pytest.raises(DtprobError, match=message):
            mcmc.run(KEY, count, obs=obs)


def test_approximate_layers_fill_gaps_in_time():
    model, labels, known = tiny(ApproximateLayeredTexture), LABELLINGS[22], np.array([1, 0, 0, 1], bool)
    posterior = model.condition(VIDEO, labels=labels, observed=known)
    layer, video = labels[0, 1], np.where(known[:, None, None, None], VIDEO, np.nan)
    _, means, covariance = dense(model, layer, np.eye(6)[1], video)
    loadings = np.asarray(model.loadings[layer, :, 0, 1, 0])
    mean = 0.5 + means[1:3] @ loadings
    covariance = loadings @ covariance[1:3, :, 1:3].swapaxes(1, 2) @ loadings
    covariance += model.noise_variance[layer, 0, 1, 0].item() * np.eye(2)
    assert_allclose(posterior.mean()[1:3, 0, 1, 0], mean, atol=1e-5)
    assert_allclose(posterior.std()[:, 0, 1, 0], [0, *np.sqrt(np.diag(covariance)), 0], atol=1e-5)
    draws = jax.jit(jax.vmap(posterior.sample))(jax.random.split(KEY, 5000))
    reference.assert_moments(draws[:, 1:3, 0, 1, 0], mean, covariance)
    assert_allclose(draws[0, known], VIDEO[known], atol=1e-6)


def test_each_conditional_matches_the_numpyro_joint():
    model, labels = tiny(), LABELLINGS[22]
    joint = jax.jit(
        lambda z, x: log_density(model.program, (FRAMES, VIDEO), {}, {"labels": z, "states": x})[0]
    )
    data, parameters = (
        engine.as_data(jnp.asarray(VIDEO.reshape(FRAMES, 6) - 0.5)),
        engine.parameters_of(model),
    )
    field, prior = potts.indicators(labels, 2), make_label_prior((2, *SHAPE), POTENTIALS)

    draws = jax.jit(jax.vmap(lambda key: layered.sample_states(key, data, parameters, field, SETTINGS)))(
        jax.random.split(KEY, 20_000)
    ).swapaxes(1, 2)
    zero = jnp.zeros_like(draws[0])
    covariance = np.linalg.inv(
        -np.asarray(jax.jit(jax.hessian(joint, 1))(labels, zero), float).reshape(16, 16)
    )
    reference.assert_moments(
        draws, covariance @ np.ravel(jax.jit(jax.grad(joint, 1))(labels, zero)), covariance
    )

    scores = jax.jit(layered.label_scores, static_argnums=4)(
        data, prior, parameters, draws[0].swapaxes(0, 1), SETTINGS
    )
    found = potts.conditional(field, scores, prior.coupling)
    for cell in np.ndindex(SHAPE):
        joints = [joint(jnp.asarray(labels).at[cell].set(j), draws[0]) for j in range(2)]
        assert_allclose(found[:, *cell], scipy.special.softmax(joints), atol=1e-4)


@pytest.mark.parametrize("planted", [None, "coupling", "noise"])
@pytest.mark.optimised
def test_the_joint_distribution_is_kept(planted):
    """Geweke's test: redrawing the video between Gibbs rounds must leave the prior as it was."""
    model = tiny()
    believed = dataclasses.replace(
        model, noise_variance=model.noise_variance * (0.5 if planted == "noise" else 1)
    )
    prior = make_label_prior((2, *SHAPE), (0.66, 0.34) if planted == "coupling" else POTENTIALS)
    draws = geweke(model, engine.parameters_of(believed), prior)
    weights = scipy.special.softmax([log_potts(z) for z in LABELLINGS])
    powers = [np.trace(reference.autocovariances(a, b, 1)[0]) for a, b in zip(*model.dynamics, strict=True)]
    expected = [0.5, weights @ (LABELLINGS[:, 0, 0] == LABELLINGS[:, 1, 1]), *powers]
    assert (np.abs(reference.chain_z_scores(draws, expected)).max() < 4.5) == (planted is None)


@jax.jit
def geweke(model, parameters, prior):
    def step(carry, key):
        (field, states), (video_key, round_key) = carry, jax.random.split(key)
        labels = field.argmax(0)
        std = jnp.sqrt(jnp.where(labels[..., None], model.noise_variance[1], model.noise_variance[0]))
        video = model.render(labels, states.swapaxes(0, 1)) + std * jax.random.normal(video_key, VIDEO.shape)
        data = engine.as_data(video.reshape(FRAMES, 6) - 0.5)
        states, field, _ = layered.gibbs_round(round_key, data, prior, parameters, field, SETTINGS)
        return (field, states), jnp.array(
            [field[1].mean(), field[:, 0, 0] @ field[:, 1, 1], *(states**2).sum(2).mean(1)]
        )

    start = potts.indicators(LABELLINGS[0], 2), jnp.zeros((2, FRAMES, 2))
    return jax.lax.scan(step, start, jax.random.split(KEY, 40_000))[1]


def bounds(step, fit, count=25):
    values = []
    for _ in range(count):
        value, fit = step(fit)
        values.append(float(value))
    assert np.diff(values).min() > -1e-7
    assert values[-1] > values[0]
    return values


def test_the_bound_rises_and_stays_below_the_evidence(float64):
    model, prior = tiny(), make_label_prior((2, *SHAPE), POTENTIALS)
    data = engine.as_data(jnp.asarray(VIDEO.reshape(FRAMES, 6) - 0.5))
    fit = layered.Fit(engine.parameters_of(model), jnp.full((2, *SHAPE), 0.5))
    assert (
        bounds(lambda fit: layered.variational_step(data, prior, fit, SETTINGS, False), fit)[-1]
        < exact(model)[0]
    )
    # With certain labels, the bound is the joint density of the labels and the video.
    certain = fit._replace(probabilities=potts.indicators(LABELLINGS[22], 2))
    expected = log_likelihoods(model)[22] + log_potts(LABELLINGS[22]) - 11 * np.log(POTENTIALS[1])
    assert_allclose(layered.variational_step(data, prior, certain, SETTINGS, False)[0], expected, rtol=1e-8)
    assert_allclose(model.log_prob(VIDEO, labels=LABELLINGS[22]), log_likelihoods(model)[22], rtol=1e-8)


@pytest.mark.parametrize("kind", ["default", "paper", "approximate", "approximate-paper"])
def test_the_bound_never_falls_while_learning(float64, flame, kind):
    centred = centre_clips([flame[:14, 18:24, 20:26, :1], flame[30:44, 18:24, 20:26, :1]])
    field, prior = (
        potts.indicators(np.arange(36).reshape(6, 6) // 20, 2),
        make_label_prior((2, 6, 6), POTENTIALS),
    )
    if "approximate" in kind:
        bound, first = (
            approximate._make_engine(centred),
            approximate._first_parameters(centred, 2, "paper" not in kind, field),
        )
    else:
        data, settings = (
            engine.as_data(centred.deviations),
            engine.as_settings(centred.lengths, kind == "paper"),
        )
        bound, first = (
            engine.make_engine(data, settings),
            engine.first_parameters(centred, data, settings, 2, kind != "paper", field),
        )
    bounds(lambda fit: bound.variational_step(prior, fit), layered.Fit(first, field))


@pytest.mark.parametrize("tied", [False, True])
def test_approximate_layers_against_enumeration(tied):
    model = tiny(ApproximateLayeredTexture)
    if tied:
        directions = np.array([[1, 0.5], [-0.3, 0.8]]).reshape(2, 2, 1, 1, 1)
        model = dataclasses.replace(
            model, loadings=directions * np.sqrt(model.noise_variance[:, None]), tied=True
        )
    assert_allclose(model.log_prob(VIDEO, labels=LABELLINGS[22]), log_likelihoods(model)[22], rtol=1e-4)
    clips, prior = [jnp.asarray(VIDEO.reshape(FRAMES, 6) - 0.5)], make_label_prior((2, *SHAPE), POTENTIALS)
    fit, (evidence, marginals) = layered.Fit(model._parameters(), jnp.full((2, *SHAPE), 0.5)), exact(model)
    improved = pixel_processes.variational_step(clips, prior, fit, 0.0, False)[1]
    assert evidence - 1 < pixel_processes.variational_step(clips, prior, improved, 0.0, False)[0] < evidence

    def step(chain, _):
        chain = pixel_processes.monte_carlo_step(clips, prior, chain, 0.0, False)[1]
        return chain, chain.fit.probabilities[1]

    draws = jax.lax.scan(step, layered.Chain(fit, potts.indicators(LABELLINGS[0], 2), KEY), length=2000)[1]
    assert np.abs(reference.chain_z_scores(draws, marginals)).max() < 4.5
