"""EM for the layered dynamic texture: K linear dynamical systems, and a label that gives each pixel to one.

Each system is a *layer*, with n states. A *column* is the time series of one channel of one pixel. Given the
labels, or their probabilities, each layer is an ordinary system whose columns are weighted, so `lds_em` does
the work. That module groups columns into *tiles* by their missing frames. Nothing is missing here, so the
data is one tile, with the channels of the pixels in order.

A *field* has a number for each layer at each pixel, as (K, H, W); `indicators` are the one-hot field of a
labelling. Parameters have a leading axis of layers. Every step is O(K T n N), for T frames and N columns.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dtprob.core.tracing import map_in_turn
from dtprob.inference.discrete import potts
from dtprob.inference.discrete.potts import Field
from dtprob.inference.lds import kalman, lds_em
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.lds_em import Data, EMOptions, Expectations, Parameters
from dtprob.inference.lds.process import StateProcess, log_path_density
from dtprob.inference.linalg import at_full_precision

# The number of sweeps over all labels for each update of the states. They are cheap, and a border between
# layers moves about a pixel in each.
SWEEPS = 3
# The number of Gibbs rounds in one Monte Carlo E step. Thousands of pixels leave little doubt about the
# states, so a few suffice.
DRAWS = 4
# The layers' dynamics are fitted by maximum likelihood.
NO_DYNAMICS_PRIOR = None


class LabelPrior(NamedTuple):
    """The Potts prior on the labels."""

    scores: Field
    """The log potential of each label at each pixel; -inf rules one out."""
    coupling: potts.Coupling
    """What the log prior gains when two neighbours have the same label."""


class Fit(NamedTuple):
    """The state of variational EM: every layer's parameters, and each pixel's label probabilities."""

    parameters: Any
    """`lds_em.Parameters` for exact layers, or `pixel_processes.Layer` for approximate ones."""
    probabilities: Field


class Chain(NamedTuple):
    """The state of Monte Carlo EM: the fit so far, the last draw of the labels, and the next key."""

    fit: Fit
    indicators: Field
    key: PRNGKeyArray


def column_weights(field: Float[Array, "... H W"], columns: int) -> Float[Array, "... columns"]:
    """Flatten a field over the pixels, and repeat each pixel's weight for each of its channels.

    `columns` is N, the number of columns in all.
    """
    flat = field.reshape(*field.shape[:-2], -1)
    return jnp.repeat(flat, columns // flat.shape[-1], axis=-1)


def pixel_scores(column_scores: Float[Array, "K ..."], shape: tuple[int, ...]) -> Field:
    """Sum the columns' scores over the channels of each pixel, into a field of `shape` (K, H, W)."""
    return column_scores.reshape(*shape, -1).sum(-1)


def weighted(data: Data, probabilities: Float[Array, "H W"]) -> Data:
    """Weight each column of the data by its pixel's probability of belonging to one layer."""
    return data._replace(weights=column_weights(probabilities[None], data.weights.size))


def _column_scores(
    data: Data, parameters: Parameters, expectations: Expectations, settings: EMOptions
) -> Array:
    """Score each column under one layer, by its term of the variational bound.

    That is its expected log density. If the loadings have a prior, the KL divergence of their posterior from
    it is subtracted.
    """
    _, emission = parameters
    densities = lds_em.column_log_densities(data, emission, expectations.means, expectations.covariances)
    return densities - lds_em.kl_divergences(emission, settings)


@partial(jax.jit, static_argnames=("settings", "learn"))
def variational_step(
    data: Data, prior: LabelPrior, fit: Fit, settings: EMOptions, learn: bool = True
) -> tuple[Float[Array, ""], Fit]:
    """Take one step of variational EM. Return the mean-field bound at `fit`, and the improved fit.

    Each layer smooths its states under the current label probabilities and, with `learn`, updates its
    parameters. The labels then get mean-field sweeps under the layers' expected log densities.
    """

    def update_layer(parameters: Parameters, probabilities: Array) -> tuple[Array, Parameters, Array]:
        assigned = weighted(data, probabilities)
        bound, expectations = lds_em.e_step(assigned, parameters, settings)
        if learn:
            parameters = lds_em.m_step(assigned, NO_DYNAMICS_PRIOR, parameters, expectations, settings)
        return bound, parameters, _column_scores(data, parameters, expectations, settings)

    bounds, parameters, column_scores = map_in_turn(update_layer, fit.parameters, fit.probabilities)
    scores = prior.scores + pixel_scores(column_scores, prior.scores.shape)
    bound = bounds.sum() + potts.label_bound(fit.probabilities, prior.scores, prior.coupling)
    return bound, Fit(parameters, potts.mean_field(fit.probabilities, scores, prior.coupling, SWEEPS))


@at_full_precision
def sample_states(
    key: PRNGKeyArray, data: Data, parameters: Parameters, indicators: Field, settings: EMOptions
) -> Float[Array, "K T n"]:
    """Draw every layer's states given the labels, by forward filtering and backward sampling."""

    def sample_layer(key: PRNGKeyArray, parameters: Parameters, in_layer: Array) -> Array:
        dynamics, emission = parameters
        # Without the factor of their posterior covariance, the loadings count as known.
        known_emission = emission._replace(spread_factor=None)
        clip_evidence = lds_em.sequence_evidence(weighted(data, in_layer), known_emission, settings)
        keys = jax.random.split(key, len(clip_evidence))
        return jnp.concatenate(
            [
                kalman.sample_states(clip_key, dynamics, evidence)
                for clip_key, evidence in zip(keys, clip_evidence, strict=True)
            ]
        )

    return map_in_turn(sample_layer, jax.random.split(key, len(indicators)), parameters, indicators)


def _split_clips(states: Float[Array, "T n"], settings: EMOptions) -> list[Array]:
    """Split the states of several clips, which lie end to end in time, into one sequence for each clip."""
    return jnp.split(states, [sum(settings.lengths[:k]) for k in range(1, len(settings.lengths))])


def _as_expectations(states: Float[Array, "T n"], settings: EMOptions) -> Expectations:
    """Express a drawn path as the result of an E step: a posterior with zero covariance."""
    n = states.shape[1]
    zero = jnp.zeros((len(states), n, n), states.dtype)
    # Each has its means, covariances, cross-covariances of successive states, and an unused log likelihood.
    parts = [
        kalman.Smoothed(path, zero[: len(path)], zero[1 : len(path)], jnp.zeros(()))
        for path in _split_clips(states, settings)
    ]
    return lds_em.join_posteriors(parts, n)


def label_scores(
    data: Data, prior: LabelPrior, parameters: Parameters, states: Float[Array, "K T n"], settings: EMOptions
) -> Field:
    """Compute each label's log potential given the states: its prior plus the pixel's log density."""

    def score_layer(parameters: Parameters, path: Array) -> Array:
        return _column_scores(data, parameters, _as_expectations(path, settings), settings)

    return prior.scores + pixel_scores(map_in_turn(score_layer, parameters, states), prior.scores.shape)


def gibbs_round(
    key: PRNGKeyArray,
    data: Data,
    prior: LabelPrior,
    parameters: Parameters,
    indicators: Field,
    settings: EMOptions,
) -> tuple[Float[Array, "K T n"], Field, Field]:
    """Draw the states given the labels, and then the labels given the states.

    Returns the states, the new one-hot labels, and the `label_scores` that they were drawn under.
    """
    state_key, label_key = jax.random.split(key)
    states = sample_states(state_key, data, parameters, indicators, settings)
    scores = label_scores(data, prior, parameters, states, settings)
    return states, potts.gibbs(label_key, indicators, scores, prior.coupling, SWEEPS), scores


@partial(jax.jit, static_argnames=("settings", "learn"))
@at_full_precision
def monte_carlo_step(
    data: Data, prior: LabelPrior, chain: Chain, settings: EMOptions, learn: bool = True
) -> tuple[Float[Array, ""], Chain]:
    """Take one step of Monte Carlo EM. Return the draws' mean log joint density, and the new chain.

    The E step is DRAWS Gibbs rounds. With `learn`, the M step uses the sample moments of the drawn states,
    and weights each pixel by its conditional label probabilities, averaged over the rounds.
    """
    parameters = chain.fit.parameters
    layer_dynamics, _ = parameters
    key, draw_key = jax.random.split(chain.key)

    def log_state_prior(dynamics: Dynamics, states: Array) -> Array:
        return jnp.asarray(
            sum(log_path_density(StateProcess(*dynamics), part) for part in _split_clips(states, settings))
        )

    def draw(indicators: Field, key: PRNGKeyArray) -> tuple[Field, tuple[Array, Array, Field]]:
        states, indicators, scores = gibbs_round(key, data, prior, parameters, indicators, settings)
        # For one-hot labels, `label_bound` is log p(labels) + log p(frames | labels, states), up to a
        # constant.
        log_joint = (
            potts.label_bound(indicators, scores, prior.coupling)
            + jax.vmap(log_state_prior)(layer_dynamics, states).sum()
        )
        return indicators, (log_joint, states, potts.conditional(indicators, scores, prior.coupling))

    indicators, drawn = jax.lax.scan(draw, chain.indicators, jax.random.split(draw_key, DRAWS))
    log_joints, states, conditionals = drawn
    probabilities = conditionals.mean(0)

    def m_step(parameters: Parameters, draws: Array, layer_probabilities: Array) -> Parameters:
        """Update one layer from its (DRAWS, T, n) states. Their scatter is the posterior covariance."""
        per_draw = jax.vmap(partial(_as_expectations, settings=settings))(draws)
        expectations = jax.tree.map(lambda moment: moment.mean(0), per_draw)
        scatter = jnp.einsum("sti,stj->tij", draws - expectations.means, draws - expectations.means) / DRAWS
        return lds_em.m_step(
            weighted(data, layer_probabilities),
            NO_DYNAMICS_PRIOR,
            parameters,
            expectations._replace(covariances=scatter),
            settings,
        )

    improved = map_in_turn(m_step, parameters, states.swapaxes(0, 1), probabilities) if learn else parameters
    return log_joints.mean(), Chain(Fit(improved, probabilities), indicators, key)
