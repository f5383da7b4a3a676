"""EM for approximate layers, in which every column has a state process of its own.

Given its label, a column is y_t = sqrt(r) (d . x_t + w_t), with w standard normal and x following the
layer's dynamics. The Kalman covariances depend on d alone. So when a layer's columns share d, and
differ in r, one smoother serves them all: run on the T unit series, it is a matrix that the data
multiplies, in O(T^2 N). With a d for each column, each needs its own, in O(T n^3 N).
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from dtprob.core.tracing import map_in_turn
from dtprob.inference.discrete import potts
from dtprob.inference.layers.layered import (
    DRAWS,
    SWEEPS,
    Chain,
    Fit,
    LabelPrior,
    column_weights,
    pixel_scores,
)
from dtprob.inference.lds import kalman
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.dynamics_em import Transitions, expected_transitions, update_dynamics
from dtprob.inference.lds.emission_em import NO_WEIGHT
from dtprob.inference.lds.evidence import Evidence
from dtprob.inference.linalg import column_sum, precise, psd_sqrt

# Columns with their own smoothers go through in batches of this many.
BATCH = 256
# The shares of the prediction error that a start gives to the pixel noise, and to each older state.
START_NOISE = 0.1
START_JITTER = 0.01

Series = Sequence[Float[Array, "_ N"]]


class Output(NamedTuple):
    direction: Float[Array, "#N n"]
    """d: one for the layer, or one for each column."""
    noise_variance: Float[Array, "N"]


Layer = tuple[Dynamics, Output]


class _Moments(NamedTuple):
    """The expected sufficient statistics of one standardised series."""

    transitions: Transitions
    states: Float[Array, "n n"]
    """The sum of x x'."""
    cross: Float[Array, "n"]
    """The sum of x y."""


def _smooth(dynamics: Dynamics, direction: Float[Array, "n"], series: Float[Array, "T"]) -> kalman.Smoothed:
    first = jnp.eye(len(direction), dtype=series.dtype)[0]
    constant = jnp.full_like(series, -jnp.log(2 * jnp.pi) / 2)
    evidence = Evidence(jnp.outer(first, direction)[None], jnp.outer(series, first), constant)
    return kalman.smooth_states(dynamics, evidence)


def _moments(smoothed: kalman.Smoothed, series: Float[Array, "T"]) -> _Moments:
    means = smoothed.means
    states = means.T @ means + column_sum(smoothed.covariances)
    return _Moments(expected_transitions(smoothed, means.shape[1]), states, series @ means)


def _add(terms: Sequence[_Moments]) -> _Moments:
    return jax.tree.map(lambda *leaves: sum(leaves), *terms)


def _quadratics(layer: Layer, clip: Float[Array, "T N"]) -> tuple[Float[Array, "N"], Array]:
    """y' K^-1 y, and the log density at zero of a series with r = 1 and so with covariance K."""
    dynamics, output = layer
    if len(output.direction) > 1:

        def column(direction: Array, series: Array) -> tuple[Array, Array]:
            pair = jax.vmap(partial(_smooth, dynamics, direction))(jnp.stack([series, 0 * series]))
            return series @ (series - pair.means[0] @ direction), pair.log_likelihood[1]

        return map_in_turn(column, output.direction, clip.T, batch_size=BATCH)
    eye = jnp.eye(len(clip), dtype=clip.dtype)
    unit = jax.vmap(partial(_smooth, dynamics, output.direction[0]))(eye)
    inverse = eye - unit.means @ output.direction[0]  # K^-1 y is the smoothed noise
    return column_sum(clip * (inverse @ clip)), unit.log_likelihood[0] + inverse[0, 0] / 2


def _scores(layer: Layer, clips: Series) -> tuple[Float[Array, "N"], Float[Array, "N"]]:
    """Each column's log likelihood, and the r that would maximise it."""
    squares, at_zero = (
        jnp.asarray(sum(terms)) for terms in zip(*(_quadratics(layer, clip) for clip in clips), strict=True)
    )
    count, variance = sum(map(len, clips)), layer[1].noise_variance
    return at_zero - (squares / variance + count * jnp.log(variance)) / 2, squares / count


@precise
def column_scores(layers: Layer, clips: Series) -> Float[Array, "K N"]:
    """The log likelihood of each column under each layer, with its states integrated out."""
    return jax.lax.map(lambda layer: _scores(layer, clips)[0], layers)


def _improve_shared(layer: Layer, clips: Series, weights: Float[Array, "N"], floor: float) -> Layer:
    dynamics, (direction, _) = layer
    variance = jnp.maximum(_scores(layer, clips)[1], floor)

    def mean_moments(clip: Array) -> _Moments:
        # Moments are quadratic in the series, so T series with the columns' scatter stand for them all.
        stand_ins = psd_sqrt(len(clip) * (clip * (weights / weights.sum() / variance)) @ clip.T)
        each = jax.vmap(lambda series: _moments(_smooth(dynamics, direction[0], series), series))(stand_ins)
        return jax.tree.map(lambda moment: moment.mean(0), each)

    found = _add([mean_moments(clip) for clip in clips])
    return update_dynamics(dynamics, found.transitions), Output(
        jnp.linalg.solve(found.states, found.cross)[None], variance
    )


def _improve_separate(layer: Layer, clips: Series, weights: Float[Array, "N"], floor: float) -> Layer:
    """The paper's M step: loadings for each column, and one noise variance for the layer."""
    dynamics, (directions, variance) = layer

    def column(current: Array, parts: list[Array]) -> tuple[Transitions, Array, Array]:
        found = _add([_moments(_smooth(dynamics, current, series), series) for series in parts])
        direction = jnp.linalg.solve(found.states, found.cross)
        return (
            found.transitions,
            direction,
            sum(series @ series for series in parts) - direction @ found.cross,
        )

    standardised = [(clip / jnp.sqrt(variance)).T for clip in clips]
    transitions, directions, squares = map_in_turn(column, directions, standardised, batch_size=BATCH)
    shares = weights / weights.sum()
    pooled = jnp.maximum(shares @ (variance * squares) / sum(map(len, clips)), floor)
    output = Output(directions * jnp.sqrt(variance / pooled)[:, None], jnp.full_like(variance, pooled))
    return update_dynamics(dynamics, jax.tree.map(lambda m: jnp.tensordot(shares, m, 1), transitions)), output


def _improve(layers: Layer, clips: Series, field: potts.Field, floor: float) -> Layer:
    improve = _improve_separate if layers[1].direction.shape[1] > 1 else _improve_shared

    def one(layer: Layer, weights: Array) -> Layer:
        return jax.lax.cond(
            weights.sum() > NO_WEIGHT, lambda: improve(layer, clips, weights, floor), lambda: layer
        )

    return map_in_turn(one, layers, column_weights(field, clips[0].shape[1]))


def _label_scores(layers: Layer, clips: Series, prior: LabelPrior) -> potts.Field:
    return prior.scores + pixel_scores(column_scores(layers, clips), prior.scores.shape)


@partial(jax.jit, static_argnames=("floor", "learn"))
@precise
def variational_step(
    clips: Series, prior: LabelPrior, fit: Fit, floor: float, learn: bool = True
) -> tuple[Float[Array, ""], Fit]:
    """The mean-field bound at `fit`, and a better fit. With independent labels it is exact EM."""
    scores = _label_scores(fit.parameters, clips, prior)
    field = potts.mean_field(fit.probabilities, scores, prior.coupling, SWEEPS)
    layers = _improve(fit.parameters, clips, field, floor) if learn else fit.parameters
    return potts.label_bound(fit.probabilities, scores, prior.coupling), Fit(layers, field)


@partial(jax.jit, static_argnames=("floor", "learn"))
@precise
def monte_carlo_step(
    clips: Series, prior: LabelPrior, chain: Chain, floor: float, learn: bool = True
) -> tuple[Float[Array, ""], Chain]:
    """The mean log joint density of a few draws of the labels, and the parameters that they give."""
    layers, (key, draw_key) = chain.fit.parameters, jax.random.split(chain.key)
    scores = _label_scores(layers, clips, prior)

    def draw(field: potts.Field, key: Array) -> tuple[potts.Field, Any]:
        field = potts.gibbs(key, field, scores, prior.coupling, SWEEPS)
        return field, [f(field, scores, prior.coupling) for f in (potts.label_bound, potts.conditional)]

    indicators, (joints, fields) = jax.lax.scan(draw, chain.indicators, jax.random.split(draw_key, DRAWS))
    layers = _improve(layers, clips, fields.mean(0), floor) if learn else layers
    return joints.mean(), Chain(Fit(layers, fields.mean(0)), indicators, key)


def first_process(
    clips: Sequence[np.ndarray], weights: np.ndarray, n: int
) -> tuple[Dynamics, np.ndarray, float]:
    """A start for one layer, on the host, from series of unit variance: its dynamics, d and r.

    It is the Yule-Walker autoregression of order n, with the last n values as the state.
    """
    weights = weights / max(weights.sum(), NO_WEIGHT) / sum(map(len, clips))
    lagged = np.array(
        [
            sum(np.einsum("ti,ti->i", y[k:], y[: max(len(y) - k, 0)]) @ weights for y in clips)
            for k in range(n + 1)
        ],
        float,
    )
    lagged[0] = max(lagged[0], 1) * (1 + START_JITTER)
    coefficients = scipy.linalg.solve_toeplitz(lagged[:-1], lagged[1:])
    error = lagged[0] - coefficients @ lagged[1:]
    # EM cannot move dynamics whose noise is singular, so every state gets a little.
    factor = np.sqrt(error * np.diag([1 - START_NOISE] + [START_JITTER] * (n - 1)))
    dynamics: Any = (np.vstack([coefficients, np.eye(n - 1, n)]), factor)
    return Dynamics(*dynamics), np.eye(n)[0] / np.sqrt(START_NOISE * error), START_NOISE * error
