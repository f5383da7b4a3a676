"""EM for the approximate layered texture, in which every column has a state process of its own.

A *column* is the time series of one channel of one pixel. There are N columns of T frames, and each pixel has
a label that gives it to one of K *layers*. A *field* has a number for each layer at each pixel, as (K, H, W).
Given its label, a column is

    y_t = sqrt(r) (d . x_t + w_t)

where r is its noise variance, w is standard normal, and the n states x follow the layer's dynamics. So d is
the loadings divided by sqrt(r), and `loadings` always means d here. A series is *standardised* if it has been
divided by sqrt(r).

The Kalman covariances depend on d, and not on r or the data. So when a layer's columns share d, one smoother
serves them all. It is linear in y, so running it on the T unit impulses gives a (T, T) matrix, which is
applied to the data in O(T^2 N). With a d for each column, each needs its own smoother, in O(T n^3 N).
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
from dtprob.inference.linalg import at_full_precision, psd_sqrt, sum_first_axis

# Columns with their own smoothers go through in batches of this many.
BATCH = 256
# `first_process` fits an autoregression. This share of its prediction error's variance becomes pixel noise,
# and the rest process noise.
START_NOISE_SHARE = 0.1
# Each lagged state gets this share of that variance as process noise. The series' variance is also inflated
# by this share before the Yule-Walker equations are solved.
START_JITTER = 0.01

Series = Sequence[Float[Array, "_ N"]]
"""The columns of each of several clips, with the mean frame subtracted."""


class Output(NamedTuple):
    """How a layer's states show in its columns: y_t = sqrt(r) (d . x_t + w_t)."""

    scaled_loadings: Float[Array, "#N n"]
    """d: one row that all columns share, or one for each column."""
    noise_variance: Float[Array, "N"]
    """r."""


Layer = tuple[Dynamics, Output]
"""The parameters of one layer. In an argument named `layers`, every array has a leading axis of K layers."""


class _Moments(NamedTuple):
    """The expected sufficient statistics of one standardised series."""

    transitions: Transitions
    """The sums over successive states that the M step of the dynamics needs."""
    states: Float[Array, "n n"]
    """The sum of x x'."""
    cross: Float[Array, "n"]
    """The sum of x y."""


def _smooth(dynamics: Dynamics, loadings: Float[Array, "n"], series: Float[Array, "T"]) -> kalman.Smoothed:
    """Run the Kalman smoother on one standardised series, y_t = d . x_t + w_t.

    The smoother expects n observations with unit noise at each step. The series is the first of them. The
    others are padding, with zero loadings and zero values, and so say nothing about the state.
    """
    first_axis = jnp.eye(len(loadings), dtype=series.dtype)[0]
    log_normaliser = jnp.full_like(series, -jnp.log(2 * jnp.pi) / 2)
    evidence = Evidence(jnp.outer(first_axis, loadings)[None], jnp.outer(series, first_axis), log_normaliser)
    return kalman.smooth_states(dynamics, evidence)


def _moments(smoothed: kalman.Smoothed, series: Float[Array, "T"]) -> _Moments:
    """Collect the sufficient statistics of a series from its smoothed states."""
    means = smoothed.means
    states = means.T @ means + sum_first_axis(smoothed.covariances)
    return _Moments(expected_transitions(smoothed, means.shape[1]), states, series @ means)


def _sum_moments(terms: Sequence[_Moments]) -> _Moments:
    return jax.tree.map(lambda *leaves: sum(leaves), *terms)


def _likelihood_terms(layer: Layer, clip: Float[Array, "T N"]) -> tuple[Float[Array, "N"], Array]:
    """Compute the two terms of each column's Gaussian log likelihood in one clip.

    Let S be the (T, T) covariance of a series with r = 1. The terms are y' S^-1 y, and the log density of the
    series y = 0. S is never formed, since S^-1 y is the smoothed noise: y less the smoothed signal.
    """
    dynamics, output = layer
    if len(output.scaled_loadings) > 1:

        def column(loadings: Array, series: Array) -> tuple[Array, Array]:
            # The series and y = 0 are smoothed together, so that they share the Kalman covariances.
            pair = jax.vmap(partial(_smooth, dynamics, loadings))(jnp.stack([series, 0 * series]))
            return series @ (series - pair.means[0] @ loadings), pair.log_likelihood[1]

        return map_in_turn(column, output.scaled_loadings, clip.T, batch_size=BATCH)
    impulses = jnp.eye(len(clip), dtype=clip.dtype)
    responses = jax.vmap(partial(_smooth, dynamics, output.scaled_loadings[0]))(impulses)
    # This is S^-1. Its row t is the smoothed noise of the impulse at time t.
    precision = impulses - responses.means @ output.scaled_loadings[0]
    # The first impulse has the log density at y = 0, less S^-1[0, 0] / 2. That term is added back.
    return sum_first_axis(clip * (precision @ clip)), responses.log_likelihood[0] + precision[0, 0] / 2


def _log_likelihoods_and_best_noise(
    layer: Layer, clips: Series
) -> tuple[Float[Array, "N"], Float[Array, "N"]]:
    """Compute each column's log likelihood under one layer, and the r that would maximise it."""
    terms_by_clip = [_likelihood_terms(layer, clip) for clip in clips]
    quadratic_form, log_density_at_zero = (
        jnp.asarray(sum(terms)) for terms in zip(*terms_by_clip, strict=True)
    )
    num_frames = sum(map(len, clips))
    _, output = layer
    variance = output.noise_variance
    return log_density_at_zero - (
        quadratic_form / variance + num_frames * jnp.log(variance)
    ) / 2, quadratic_form / num_frames


@at_full_precision
def column_scores(layers: Layer, clips: Series) -> Float[Array, "K N"]:
    """Compute the log likelihood of each column under each layer, with its states integrated out."""
    return jax.lax.map(lambda layer: _log_likelihoods_and_best_noise(layer, clips)[0], layers)


def _improve_shared(layer: Layer, clips: Series, weights: Float[Array, "N"], floor: float) -> Layer:
    """Take the M step of a layer whose columns share d, and each have their own r.

    `weights` are the columns' probabilities of being in this layer. Each r is maximised exactly, but is at
    least `floor`. The dynamics and d then follow from the weighted mean of the standardised columns' moments,
    which takes T smoothers however many columns there are.
    """
    dynamics, (loadings, _) = layer
    variance = jnp.maximum(_log_likelihoods_and_best_noise(layer, clips)[1], floor)

    def mean_moments(clip: Array) -> _Moments:
        # The moments depend on the series only through the weighted mean of y y', a (T, T) matrix. The T rows
        # of the square root of T times that matrix have the same mean of y y', so they stand in for all N
        # columns.
        stand_ins = psd_sqrt(len(clip) * (clip * (weights / weights.sum() / variance)) @ clip.T)
        each = jax.vmap(lambda series: _moments(_smooth(dynamics, loadings[0], series), series))(stand_ins)
        return jax.tree.map(lambda moment: moment.mean(0), each)

    moments = _sum_moments([mean_moments(clip) for clip in clips])
    dynamics = update_dynamics(dynamics, moments.transitions)
    return dynamics, Output(jnp.linalg.solve(moments.states, moments.cross)[None], variance)


def _improve_separate(layer: Layer, clips: Series, weights: Float[Array, "N"], floor: float) -> Layer:
    """Take the M step of Chan and Vasconcelos (2005): loadings for each column, and one r for the layer.

    `weights` and `floor` are as in `_improve_shared`.
    """
    dynamics, (column_loadings, variance) = layer

    def column(old_loadings: Array, parts: list[Array]) -> tuple[Transitions, Array, Array]:
        """Regress one standardised column, given as its part in each clip, on its smoothed states.

        Return its sums for the dynamics, its new loadings, and its expected sum of squared residuals.
        """
        moments = _sum_moments(
            [_moments(_smooth(dynamics, old_loadings, series), series) for series in parts]
        )
        loadings = jnp.linalg.solve(moments.states, moments.cross)
        return (
            moments.transitions,
            loadings,
            sum(series @ series for series in parts) - loadings @ moments.cross,
        )

    standardised = [(clip / jnp.sqrt(variance)).T for clip in clips]
    transitions, column_loadings, residual_squares = map_in_turn(
        column, column_loadings, standardised, batch_size=BATCH
    )
    shares = weights / weights.sum()
    pooled_variance = jnp.maximum(shares @ (variance * residual_squares) / sum(map(len, clips)), floor)
    # The regression was in units of the old noise, so its loadings are converted to those of the new.
    output = Output(
        column_loadings * jnp.sqrt(variance / pooled_variance)[:, None],
        jnp.full_like(variance, pooled_variance),
    )
    mean_transitions = jax.tree.map(lambda moment: jnp.tensordot(shares, moment, 1), transitions)
    return update_dynamics(dynamics, mean_transitions), output


def _improve(layers: Layer, clips: Series, field: potts.Field, floor: float) -> Layer:
    """Take the M step of every layer. A layer that has no weight keeps its parameters."""
    _, outputs = layers
    has_loadings_per_column = outputs.scaled_loadings.shape[1] > 1
    improve = _improve_separate if has_loadings_per_column else _improve_shared

    def improve_if_used(layer: Layer, weights: Array) -> Layer:
        return jax.lax.cond(
            weights.sum() > MIN_TOTAL_WEIGHT, lambda: improve(layer, clips, weights, floor), lambda: layer
        )

    return map_in_turn(improve_if_used, layers, column_weights(field, clips[0].shape[1]))


def _label_scores(layers: Layer, clips: Series, prior: LabelPrior) -> potts.Field:
    """Compute each label's log potential at each pixel: its log prior plus the pixel's log likelihood."""
    return prior.scores + pixel_scores(column_scores(layers, clips), prior.scores.shape)


@partial(jax.jit, static_argnames=("floor", "learn"))
@at_full_precision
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
@at_full_precision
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
    # The variance is taken to be at least 1, so that the equations can be solved for a constant or empty
    # layer.
    autocovariances[0] = max(autocovariances[0], 1) * (1 + START_JITTER)
    coefficients = scipy.linalg.solve_toeplitz(autocovariances[:-1], autocovariances[1:])
    prediction_error = autocovariances[0] - coefficients @ autocovariances[1:]
    # EM cannot move dynamics whose noise is singular, so every state gets a little.
    factor = np.sqrt(prediction_error * np.diag([1 - START_NOISE_SHARE] + [START_JITTER] * (n - 1)))
    companion_matrix = np.vstack([coefficients, np.eye(n - 1, n)])
    dynamics: Any = (companion_matrix, factor)
    noise_variance = START_NOISE_SHARE * prediction_error
    # A column shows the first state, which is the autoregression's latest value.
    loadings = np.eye(n)[0] / np.sqrt(noise_variance)
    return Dynamics(*dynamics), loadings, noise_variance
