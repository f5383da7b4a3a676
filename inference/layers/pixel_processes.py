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
from dtprob.inference.lds.emission_em import MIN_TOTAL_WEIGHT
from dtprob.inference.lds.evidence import Evidence
from dtprob.inference.linalg import column_sum, precise, psd_sqrt

# Columns with their own smoothers go through in batches of this many.
BATCH = 256
# The share of the autoregression's prediction error that a start gives to the pixel noise.
START_NOISE_SHARE = 0.1
# The share of that error that each lagged state gets as process noise. The series' variance is also
# inflated by this share before the Yule-Walker equations are solved.
START_JITTER = 0.01

Series = Sequence[Float[Array, "_ N"]]


class Output(NamedTuple):
    """How a layer's states show in its columns: y_t = sqrt(r) (d . x_t + w_t)."""

    direction: Float[Array, "#N n"]
    """The loadings d, in units of the noise: one row for the layer, or one for each column."""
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
    """Run the Kalman smoother on one standardised series, y_t = d . x_t + w_t.

    The smoother takes n pseudo-observations a step. The series is the first, and the rest are zero.
    """
    first_axis = jnp.eye(len(direction), dtype=series.dtype)[0]
    constant = jnp.full_like(series, -jnp.log(2 * jnp.pi) / 2)
    evidence = Evidence(jnp.outer(first_axis, direction)[None], jnp.outer(series, first_axis), constant)
    return kalman.smooth_states(dynamics, evidence)


def _moments(smoothed: kalman.Smoothed, series: Float[Array, "T"]) -> _Moments:
    """Collect the sufficient statistics of a series from its smoothed states."""
    means = smoothed.means
    states = means.T @ means + column_sum(smoothed.covariances)
    return _Moments(expected_transitions(smoothed, means.shape[1]), states, series @ means)


def _sum_moments(terms: Sequence[_Moments]) -> _Moments:
    return jax.tree.map(lambda *leaves: sum(leaves), *terms)


def _likelihood_terms(layer: Layer, clip: Float[Array, "T N"]) -> tuple[Float[Array, "N"], Array]:
    """Compute the two terms of each column's Gaussian log likelihood in one clip.

    Let S be the (T, T) covariance of a series with r = 1. The terms are y' S^-1 y, and the log density of the
    series y = 0. S is never formed, since S^-1 y is the smoothed noise: y less the smoothed signal.
    """
    dynamics, output = layer
    if len(output.direction) > 1:

        def column(direction: Array, series: Array) -> tuple[Array, Array]:
            pair = jax.vmap(partial(_smooth, dynamics, direction))(jnp.stack([series, 0 * series]))
            return series @ (series - pair.means[0] @ direction), pair.log_likelihood[1]

        return map_in_turn(column, output.direction, clip.T, batch_size=BATCH)
    eye = jnp.eye(len(clip), dtype=clip.dtype)
    unit = jax.vmap(partial(_smooth, dynamics, output.direction[0]))(eye)
    precision = eye - unit.means @ output.direction[0]
    # Adding back the quadratic term of the first unit series leaves the log density at zero.
    return column_sum(clip * (precision @ clip)), unit.log_likelihood[0] + precision[0, 0] / 2


def _log_likelihoods_and_best_noise(
    layer: Layer, clips: Series
) -> tuple[Float[Array, "N"], Float[Array, "N"]]:
    """Compute each column's log likelihood under one layer, and the r that would maximise it."""
    terms_by_clip = [_likelihood_terms(layer, clip) for clip in clips]
    squares, at_zero = (jnp.asarray(sum(terms)) for terms in zip(*terms_by_clip, strict=True))
    num_frames = sum(map(len, clips))
    variance = layer[1].noise_variance
    return at_zero - (squares / variance + num_frames * jnp.log(variance)) / 2, squares / num_frames


@precise
def column_scores(layers: Layer, clips: Series) -> Float[Array, "K N"]:
    """Compute the log likelihood of each column under each layer, with its states integrated out."""
    return jax.lax.map(lambda layer: _log_likelihoods_and_best_noise(layer, clips)[0], layers)


def _improve_shared(layer: Layer, clips: Series, weights: Float[Array, "N"], floor: float) -> Layer:
    """Take the M step of a layer whose columns share d, and each have their own r.

    Each r is maximised exactly, down to `floor`. The dynamics and d then follow from the weighted mean of the
    standardised columns' moments, which takes T smoothers however many columns there are.
    """
    dynamics, (direction, _) = layer
    variance = jnp.maximum(_log_likelihoods_and_best_noise(layer, clips)[1], floor)

    def mean_moments(clip: Array) -> _Moments:
        # Moments are quadratic in the series, so T series with the columns' scatter stand for them all.
        stand_ins = psd_sqrt(len(clip) * (clip * (weights / weights.sum() / variance)) @ clip.T)
        each = jax.vmap(lambda series: _moments(_smooth(dynamics, direction[0], series), series))(stand_ins)
        return jax.tree.map(lambda moment: moment.mean(0), each)

    moments = _sum_moments([mean_moments(clip) for clip in clips])
    dynamics = update_dynamics(dynamics, moments.transitions)
    return dynamics, Output(jnp.linalg.solve(moments.states, moments.cross)[None], variance)


def _improve_separate(layer: Layer, clips: Series, weights: Float[Array, "N"], floor: float) -> Layer:
    """Take the paper's M step: loadings for each column, and one noise variance for the layer."""
    dynamics, (directions, variance) = layer

    def column(old_direction: Array, parts: list[Array]) -> tuple[Transitions, Array, Array]:
        moments = _sum_moments(
            [_moments(_smooth(dynamics, old_direction, series), series) for series in parts]
        )
        direction = jnp.linalg.solve(moments.states, moments.cross)
        return (
            moments.transitions,
            direction,
            sum(series @ series for series in parts) - direction @ moments.cross,
        )

    standardised = [(clip / jnp.sqrt(variance)).T for clip in clips]
    transitions, directions, residual_squares = map_in_turn(
        column, directions, standardised, batch_size=BATCH
    )
    shares = weights / weights.sum()
    pooled_variance = jnp.maximum(shares @ (variance * residual_squares) / sum(map(len, clips)), floor)
    output = Output(
        directions * jnp.sqrt(variance / pooled_variance)[:, None], jnp.full_like(variance, pooled_variance)
    )
    mean_transitions = jax.tree.map(lambda moment: jnp.tensordot(shares, moment, 1), transitions)
    return update_dynamics(dynamics, mean_transitions), output


def _improve(layers: Layer, clips: Series, field: potts.Field, floor: float) -> Layer:
    """Take the M step of every layer. A layer that has no weight keeps its parameters."""
    improve = _improve_separate if layers[1].direction.shape[1] > 1 else _improve_shared

    def improve_if_used(layer: Layer, weights: Array) -> Layer:
        return jax.lax.cond(
            weights.sum() > MIN_TOTAL_WEIGHT, lambda: improve(layer, clips, weights, floor), lambda: layer
        )

    return map_in_turn(improve_if_used, layers, column_weights(field, clips[0].shape[1]))


def _label_scores(layers: Layer, clips: Series, prior: LabelPrior) -> potts.Field:
    return prior.scores + pixel_scores(column_scores(layers, clips), prior.scores.shape)


@partial(jax.jit, static_argnames=("floor", "learn"))
@precise
def variational_step(
    clips: Series, prior: LabelPrior, fit: Fit, floor: float, learn: bool = True
) -> tuple[Float[Array, ""], Fit]:
    """Take one step of variational EM. Return the mean-field bound at `fit`, and the improved fit.

    The states are integrated out, so with independent labels this is exact EM. Without `learn`, only the
    labels change. `floor` is the least noise variance.
    """
    scores = _label_scores(fit.parameters, clips, prior)
    field = potts.mean_field(fit.probabilities, scores, prior.coupling, SWEEPS)
    layers = _improve(fit.parameters, clips, field, floor) if learn else fit.parameters
    return potts.label_bound(fit.probabilities, scores, prior.coupling), Fit(layers, field)


@partial(jax.jit, static_argnames=("floor", "learn"))
@precise
def monte_carlo_step(
    clips: Series, prior: LabelPrior, chain: Chain, floor: float, learn: bool = True
) -> tuple[Float[Array, ""], Chain]:
    """Take one step of Monte Carlo EM. Return the draws' mean log joint density, and the new chain.

    Only the labels are drawn, since the states are integrated out. With `learn`, the M step weights each
    pixel by its conditional label probabilities, averaged over the draws.
    """
    layers = chain.fit.parameters
    key, draw_key = jax.random.split(chain.key)
    scores = _label_scores(layers, clips, prior)

    def draw(field: potts.Field, key: Array) -> tuple[potts.Field, tuple[Array, potts.Field]]:
        field = potts.gibbs(key, field, scores, prior.coupling, SWEEPS)
        log_joint = potts.label_bound(field, scores, prior.coupling)
        return field, (log_joint, potts.conditional(field, scores, prior.coupling))

    indicators, drawn = jax.lax.scan(draw, chain.indicators, jax.random.split(draw_key, DRAWS))
    log_joints, conditionals = drawn
    layers = _improve(layers, clips, conditionals.mean(0), floor) if learn else layers
    return log_joints.mean(), Chain(Fit(layers, conditionals.mean(0)), indicators, key)


def first_process(
    clips: Sequence[np.ndarray], weights: np.ndarray, n: int
) -> tuple[Dynamics, np.ndarray, float]:
    """Estimate one layer's starting dynamics, d and r on the host, from series of unit variance.

    It is the Yule-Walker autoregression of order n, with the last n values as the state. `clips` are (T, N),
    and `weights` (N,) says how much each column counts in the autocovariances.
    """
    weights = weights / max(weights.sum(), MIN_TOTAL_WEIGHT) / sum(map(len, clips))
    autocovariances = np.array(
        [
            sum(np.einsum("ti,ti->i", y[lag:], y[: max(len(y) - lag, 0)]) @ weights for y in clips)
            for lag in range(n + 1)
        ],
        float,
    )
    autocovariances[0] = max(autocovariances[0], 1) * (1 + START_JITTER)
    coefficients = scipy.linalg.solve_toeplitz(autocovariances[:-1], autocovariances[1:])
    prediction_error = autocovariances[0] - coefficients @ autocovariances[1:]
    # EM cannot move dynamics whose noise is singular, so every state gets a little.
    factor = np.sqrt(prediction_error * np.diag([1 - START_NOISE_SHARE] + [START_JITTER] * (n - 1)))
    dynamics: Any = (np.vstack([coefficients, np.eye(n - 1, n)]), factor)
    return (
        Dynamics(*dynamics),
        np.eye(n)[0] / np.sqrt(START_NOISE_SHARE * prediction_error),
        START_NOISE_SHARE * prediction_error,
    )
