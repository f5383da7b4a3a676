"""Inference for layers: K linear dynamical systems, and a label that gives each pixel to one of them.

Given the labels, or their probabilities, each layer is an ordinary system whose columns are weighted,
so `lds_em` does the work. Data is one tile, whose columns are the channels of the pixels in order.
Parameters have a leading axis of layers. Every step is O(K T n N).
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
from dtprob.inference.linalg import precise

# Label sweeps for each update of the states. They are cheap, and a border moves about a pixel in each.
SWEEPS = 3
# Gibbs rounds in one Monte Carlo E step. Thousands of pixels pin the states, so a few suffice.
DRAWS = 4


class LabelPrior(NamedTuple):
    scores: Field
    """The log potential of each label at each pixel; -inf rules one out."""
    coupling: potts.Coupling


class Fit(NamedTuple):
    parameters: Any
    """The dynamics and the output of each layer."""
    probabilities: Field


class Chain(NamedTuple):
    """The state of Monte Carlo EM: the fit so far, the last draw of the labels, and the next key."""

    fit: Fit
    indicators: Field
    key: PRNGKeyArray


def column_weights(field: Float[Array, "... H W"], columns: int) -> Float[Array, "... columns"]:
    flat = field.reshape(*field.shape[:-2], -1)
    return jnp.repeat(flat, columns // flat.shape[-1], axis=-1)


def pixel_scores(columns: Float[Array, "K ..."], shape: tuple[int, ...]) -> Field:
    return columns.reshape(*shape, -1).sum(-1)


def weighted(data: Data, field: Float[Array, "H W"]) -> Data:
    return data._replace(used=column_weights(field[None], data.used.size))


def _column_scores(data: Data, parameters: Parameters, found: Expectations, settings: EMOptions) -> Array:
    densities = lds_em.column_log_densities(data, parameters[1], found.means, found.covariances)
    return densities - lds_em.divergences(parameters[1], settings)


@partial(jax.jit, static_argnames=("settings", "learn"))
def variational_step(
    data: Data, prior: LabelPrior, fit: Fit, settings: EMOptions, learn: bool = True
) -> tuple[Float[Array, ""], Fit]:
    """The mean-field bound at `fit`, and a better fit. Without `learn` the parameters stay."""

    def layer(parameters: Parameters, field: Array) -> tuple[Array, Parameters, Array]:
        assigned = weighted(data, field)
        bound, found = lds_em.expect(assigned, parameters, settings)
        if learn:
            parameters = lds_em.improve(assigned, None, parameters, found, settings)
        return bound, parameters, _column_scores(data, parameters, found, settings)

    bounds, parameters, columns = map_in_turn(layer, *fit)
    scores = prior.scores + pixel_scores(columns, prior.scores.shape)
    bound = bounds.sum() + potts.label_bound(fit.probabilities, *prior)
    return bound, Fit(parameters, potts.mean_field(fit.probabilities, scores, prior.coupling, SWEEPS))


@precise
def sample_states(
    key: PRNGKeyArray, data: Data, parameters: Parameters, indicators: Field, settings: EMOptions
) -> Float[Array, "K T n"]:
    """A draw of every layer's states given the labels, by backward sampling."""

    def layer(key: PRNGKeyArray, parameters: Parameters, field: Array) -> Array:
        dynamics, emission = parameters
        parts = lds_em.sequence_evidence(
            weighted(data, field), emission._replace(spread_factor=None), settings
        )
        keys = jax.random.split(key, len(parts))
        return jnp.concatenate(
            [kalman.sample_states(k, dynamics, e) for k, e in zip(keys, parts, strict=True)]
        )

    return map_in_turn(layer, jax.random.split(key, len(indicators)), parameters, indicators)


def _split(states: Float[Array, "T n"], settings: EMOptions) -> list[Array]:
    return jnp.split(states, [sum(settings.lengths[:k]) for k in range(1, len(settings.lengths))])


def _as_expectations(states: Float[Array, "T n"], settings: EMOptions) -> Expectations:
    n = states.shape[1]
    zero = jnp.zeros((len(states), n, n), states.dtype)
    parts = [
        kalman.Smoothed(x, zero[: len(x)], zero[1 : len(x)], jnp.zeros(())) for x in _split(states, settings)
    ]
    return lds_em.join_posteriors(parts, n)


def label_scores(
    data: Data, prior: LabelPrior, parameters: Parameters, states: Float[Array, "K T n"], settings: EMOptions
) -> Field:
    """The log potential of each label, given the states."""

    def layer(parameters: Parameters, path: Array) -> Array:
        return _column_scores(data, parameters, _as_expectations(path, settings), settings)

    return prior.scores + pixel_scores(map_in_turn(layer, parameters, states), prior.scores.shape)


def gibbs_round(
    key: PRNGKeyArray,
    data: Data,
    prior: LabelPrior,
    parameters: Parameters,
    indicators: Field,
    settings: EMOptions,
) -> tuple[Float[Array, "K T n"], Field, Field]:
    """States given labels, then labels given states. Returns both, and the labels' scores."""
    state_key, label_key = jax.random.split(key)
    states = sample_states(state_key, data, parameters, indicators, settings)
    scores = label_scores(data, prior, parameters, states, settings)
    return states, potts.gibbs(label_key, indicators, scores, prior.coupling, SWEEPS), scores


@partial(jax.jit, static_argnames=("settings", "learn"))
@precise
def monte_carlo_step(
    data: Data, prior: LabelPrior, chain: Chain, settings: EMOptions, learn: bool = True
) -> tuple[Float[Array, ""], Chain]:
    """The mean log joint density of a few Gibbs draws, and the parameters that their moments give."""
    parameters, (key, draw_key) = chain.fit.parameters, jax.random.split(chain.key)

    def log_states(dynamics: Dynamics, states: Array) -> Array:
        return jnp.asarray(
            sum(log_path_density(StateProcess(*dynamics), part) for part in _split(states, settings))
        )

    def draw(indicators: Field, key: PRNGKeyArray) -> tuple[Field, Any]:
        states, indicators, scores = gibbs_round(key, data, prior, parameters, indicators, settings)
        joint = (
            potts.label_bound(indicators, scores, prior.coupling)
            + jax.vmap(log_states)(parameters[0], states).sum()
        )
        return indicators, (joint, states, potts.conditional(indicators, scores, prior.coupling))

    indicators, (joints, states, fields) = jax.lax.scan(
        draw, chain.indicators, jax.random.split(draw_key, DRAWS)
    )
    probabilities = fields.mean(0)

    def layer(parameters: Parameters, draws: Array, field: Array) -> Parameters:
        each = jax.vmap(partial(_as_expectations, settings=settings))(draws)
        found = jax.tree.map(lambda moment: moment.mean(0), each)
        scatter = jnp.einsum("sti,stj->tij", draws - found.means, draws - found.means) / DRAWS
        return lds_em.improve(
            weighted(data, field), None, parameters, found._replace(covariances=scatter), settings
        )

    improved = map_in_turn(layer, parameters, states.swapaxes(0, 1), probabilities) if learn else parameters
    return joints.mean(), Chain(Fit(improved, probabilities), indicators, key)
