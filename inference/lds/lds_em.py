"""EM on pixels: the E step, and the sums that the M steps of `emission_em` and `dynamics_em` take.

A *column* is the time series of one channel of one pixel, over T frames: y_t = c' z_t + noise of variance r.
Here z_t = (1, x_t), where x_t is the hidden state of n entries, so the coefficients c are the column's mean
and its loadings. The columns are arranged in G *tiles* of M columns each. A tile is not a region of the
picture, but a group of columns that are observed in the same frames.

Optionally, coefficient i has the prior N(0, r / precision_i). Then c has the variational posterior
q(c) = N(coefficients, r F'F), where the triangular F is the `spread_factor` that a tile's columns share, and
the objective is a lower bound on the log likelihood. Without the prior, `spread_factor` and `precision` are
None, and the objective is the log likelihood itself.

*Evidence* is the likelihood of each frame's state, in the form that the Kalman smoother takes. An iteration
costs two matrix products of O(T n G M), O(G n^2 (M + T + n)) for the regressions, and that smoother.
"""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.inference.lds import kalman
from dtprob.inference.lds.autoregression import DynamicsPrior
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.dynamics_em import Transitions, expected_transitions, log_prior, update_dynamics
from dtprob.inference.lds.emission_em import (
    Emission,
    Regression,
    dot_columns,
    fit_emission,
    free_coefficients,
)
from dtprob.inference.lds.evidence import Evidence, from_information
from dtprob.inference.lds.inputs import delayed, driven_process, likely_inputs_before, split_gains
from dtprob.inference.lds.process import start_of
from dtprob.inference.linalg import at_full_precision, log_det_triangular, sum_first_axis

# The names of the parameters that EM learns, each of which can also be held fixed.
PARAMETERS = ("mean", "loadings", "transition", "process_factor", "noise_variance")


class Data(NamedTuple):
    """The sequences to be fitted. They lie end to end along the axis T, with their columns in tiles."""

    values: Float[Array, "G T M"]
    """Roughly centred, and zero where missing."""
    observed: Float[Array, "G T"]
    """1 at the steps at which a tile is observed, and 0 at the others."""
    weights: Float[Array, "G M"]
    """A real weight on each column's log density. It is 1, or 0 for the columns that only pad a tile. When
    one layer of a layered texture is fitted, it is the probability that the pixel belongs to that layer."""
    squares: Float[Array, "G M"]
    """Each column's sum of squares."""
    inputs: Float[Array, "T m"] | None = None
    """m known, standardised inputs that drive the state. Their coefficients, the *gains*, are learnt as
    further columns of the transition."""
    persistence: Float[Array, "m"] | None = None
    """Each input's correlation from one step to the next. It predicts the inputs before the first frame."""


Parameters = tuple[Dynamics, Emission]


class EMOptions(NamedTuple):
    """The settings of a fit. They are static under `jit`."""

    lengths: tuple[int, ...]
    """The length of each sequence. They lie end to end in the data."""
    fixed: frozenset[str]
    """Those of PARAMETERS that stay as they are."""
    shared_noise: bool
    """Whether all columns have one noise variance."""
    noise_floor: float
    """The least noise variance."""
    complete: bool
    """Whether every frame has the same values observed, so that all frames share one precision matrix."""


def _row_products(left: Float[Array, "G i M"], right: Float[Array, "G j M"]) -> Float[Array, "G i j"]:
    """Compute left @ right.mT. If it were written that way, XLA would first copy the transpose."""
    return jnp.einsum("gim,gjm->gij", left, right)


def _evidence(data: Data, emission: Emission, complete: bool) -> Evidence:
    """Return each frame's log density as a function of its state, with the expectation over q(c).

    That is linear' z - z' quadratic z / 2, where `linear` sums y c / r over the observed columns and
    `quadratic` sums E[c c'] / r. The remaining terms, those of `_log_density_at_zero`, are left out.
    """
    coefficients, noise_variance, spread_factor, _ = emission
    # The barrier is for speed alone. It keeps XLA from merging this scaling into the two products below.
    scaled = jax.lax.optimization_barrier(coefficients * (data.weights / noise_variance)[:, None])
    products = _row_products(scaled, coefficients)
    if spread_factor is not None:
        products += data.weights.sum(1)[:, None, None] * (spread_factor.mT @ spread_factor)
    observed = data.observed[:, :1] if complete else data.observed
    quadratic = jnp.tensordot(observed.T, products, 1)
    linear = sum_first_axis(
        _row_products(data.values, scaled)
    )  # a sum over the first axis, that of the tiles
    # The first entry of z is 1, so its terms move into the constant and into the part that is linear in x.
    at_zero = linear[:, 0] - quadratic[:, 0, 0] / 2
    return from_information(quadratic[:, 1:, 1:], linear[:, 1:] - quadratic[:, 1:, 0], at_zero)


def kl_divergences(emission: Emission, settings: EMOptions) -> Float[Array, "G M"]:
    """Return each column's KL divergence of q(c) from the prior, or 0 if there is no prior."""
    coefficients, noise_variance, spread_factor, precision = emission
    if spread_factor is None or precision is None:
        return jnp.zeros_like(noise_variance)
    free = free_coefficients(settings.fixed, len(precision))
    # This is log det F'F among the free coefficients. A fixed one has a zero row in F, so a 1 is put on its
    # diagonal, which drops it from the determinant.
    log_det = 2 * log_det_triangular(spread_factor + jnp.diag(1 - free))
    spread_diagonals = (spread_factor**2).sum(1)  # the diagonal of F'F
    # The terms of the covariances are the same for all columns of a tile, since r cancels from them.
    of_covariances = (spread_diagonals * precision - 1 - jnp.log(precision)) @ free - log_det
    of_means = dot_columns((free * precision)[:, None] * coefficients, coefficients) / noise_variance
    return (of_means + of_covariances[:, None]) / 2


def log_occam_factors(emission: Emission, settings: EMOptions) -> Float[Array, "G M"]:
    """Return each column's log Occam factor, the price that it pays for having free coefficients.

    That is log p(column | states) with c integrated out, minus the same with c at its posterior mean.
    """
    _, _, spread_factor, precision = emission
    assert spread_factor is not None
    assert precision is not None
    free = free_coefficients(settings.fixed, len(precision))
    # This is the effective number of coefficients, those that the data determine and not the prior. Each
    # counts as 1 - its posterior variance / its prior variance.
    num_determined = (1 - (spread_factor**2).sum(1) * precision) @ free
    return -kl_divergences(emission, settings) - num_determined[:, None] / 2


def _regression_sums(
    data: Data, means: Float[Array, "T n"], covariances: Float[Array, "T n n"]
) -> tuple[Float[Array, "G n+1 n+1"], Float[Array, "G n+1 M"]]:
    """Return the expected sums of z z' and of z y over each tile's observed steps."""
    regressors = jnp.pad(means, ((0, 0), (1, 0)), constant_values=1)
    moments = jnp.pad(covariances, ((0, 0), (1, 0), (1, 0))) + regressors[:, :, None] * regressors[:, None]
    # Without the barrier, XLA would fold the transpose into the product, and use a kernel of half the speed.
    rows = jax.lax.optimization_barrier(regressors.T)
    cross = jnp.broadcast_to(rows, (len(data.values), *rows.shape)) @ data.values
    return jnp.tensordot(data.observed, moments, 1), cross


def _log_density_at_zero(data: Data, emission: Emission) -> Float[Array, "G M"]:
    """Return each column's log density if all its coefficients were 0, so that it was pure noise."""
    num_observed = data.observed.sum(1, keepdims=True)
    variance = emission.noise_variance
    return -(data.squares / variance + num_observed * jnp.log(2 * jnp.pi * variance)) / 2


@at_full_precision
def column_log_densities(
    data: Data, emission: Emission, means: Float[Array, "T n"], covariances: Float[Array, "T n n"]
) -> Float[Array, "G M"]:
    """Return E[log p(column | states, c)] under q(c) and these moments of the states.

    The columns' weights in `data` are not applied.
    """
    coefficients, noise_variance, spread_factor, _ = emission
    gram, cross = _regression_sums(data, means, covariances)
    explained = dot_columns(coefficients, cross - gram @ coefficients / 2) / noise_variance
    if spread_factor is not None:
        # The uncertainty about c costs trace(gram F'F) / 2.
        explained -= jnp.einsum("gij,gij->g", spread_factor @ gram, spread_factor)[:, None] / 2
    return _log_density_at_zero(data, emission) + explained


@partial(jax.jit, static_argnames="settings")
@at_full_precision
def update_emission(
    data: Data,
    emission: Emission,
    means: Float[Array, "T n"],
    covariances: Float[Array, "T n n"],
    settings: EMOptions,
) -> Emission:
    """Run the M step for the coefficients, the noise and the prior's precision."""
    gram, cross = _regression_sums(data, means, covariances)
    sums = Regression(gram, cross, data.squares, data.observed.sum(1), data.weights)
    return fit_emission(sums, emission, settings.fixed, settings.shared_noise, settings.noise_floor)


class Expectations(NamedTuple):
    """The result of an E step: the posterior moments of the states, and their sums for the dynamics."""

    means: Float[Array, "T n"]
    covariances: Float[Array, "T n n"]
    transitions: Transitions


def _sequence_slices(settings: EMOptions) -> list[slice]:
    """Return the slice of the data's steps that each sequence takes up."""
    return [
        slice(end - length, end)
        for end, length in zip(accumulate(settings.lengths), settings.lengths, strict=True)
    ]


def sequence_evidence(data: Data, emission: Emission, settings: EMOptions) -> list[Evidence]:
    """Return the evidence of each sequence, in which each column's log density counts by its weight."""
    factor, target, constant = _evidence(data, emission, settings.complete)
    return [
        Evidence(factor if settings.complete else factor[steps], target[steps], constant[steps])
        for steps in _sequence_slices(settings)
    ]


def join_posteriors(
    posteriors: Sequence[kalman.Smoothed], n: int, delayed_inputs: Sequence[Array | None] | None = None
) -> Expectations:
    """Combine the sequences' posteriors: lay the moments of their states end to end, and add their sums."""
    pairs = zip(posteriors, delayed_inputs or [None] * len(posteriors), strict=True)
    transitions = (expected_transitions(posterior, n, delayed_inputs=rows) for posterior, rows in pairs)
    return Expectations(
        jnp.concatenate([p.means[:, :n] for p in posteriors]),
        jnp.concatenate([p.covariances[:, :n, :n] for p in posteriors]),
        jax.tree.map(lambda *terms: sum(terms), *transitions),
    )


def _smooth_sequence(
    data: Data, dynamics: Dynamics, evidence: Evidence, steps: slice
) -> tuple[kalman.Smoothed, Array | None]:
    """Return the posterior of one sequence. With inputs u, also return each step's (u_t, ..., u_{t-lags})."""
    if data.inputs is None or data.persistence is None:
        return kalman.smooth_states(dynamics, evidence), None
    inputs = data.inputs[steps]
    transition, gains = split_gains(dynamics.transition, inputs.shape[1])
    lags = transition.shape[1] // len(transition)
    process = driven_process(dynamics._replace(transition=transition), gains, data.persistence, inputs)
    posterior = kalman.smooth_states(process.dynamics, evidence, start_of(process), process.drive)
    return posterior, delayed(inputs, likely_inputs_before(inputs[0], data.persistence, lags))


@at_full_precision
def e_step(data: Data, parameters: Parameters, settings: EMOptions) -> tuple[Float[Array, ""], Expectations]:
    """Run the E step. Return the log likelihood, or its bound, and the moments of the states."""
    dynamics, emission = parameters
    sequences = zip(sequence_evidence(data, emission, settings), _sequence_slices(settings), strict=True)
    results = [_smooth_sequence(data, dynamics, evidence, steps) for evidence, steps in sequences]
    posteriors, delayed_inputs = zip(*results, strict=True)
    # These terms do not depend on the states, and are not part of the evidence.
    column_terms = _log_density_at_zero(data, emission) - kl_divergences(emission, settings)
    objective = jnp.sum(data.weights * column_terms) + sum(p.log_likelihood for p in posteriors)
    return objective, join_posteriors(posteriors, len(dynamics.transition), delayed_inputs)


def m_step(
    data: Data,
    prior: DynamicsPrior | None,
    parameters: Parameters,
    expectations: Expectations,
    settings: EMOptions,
) -> Parameters:
    """Run the M step, with an optional `prior` on the dynamics."""
    dynamics, emission = parameters
    emission = update_emission(data, emission, expectations.means, expectations.covariances, settings)
    dynamics = update_dynamics(dynamics, expectations.transitions, prior, settings.fixed, data.persistence)
    return dynamics, emission


@partial(jax.jit, static_argnames="settings")
def em_step(
    data: Data, prior: DynamicsPrior | None, parameters: Parameters, settings: EMOptions
) -> tuple[Float[Array, ""], Parameters]:
    """Run one iteration of EM. Return the objective at `parameters`, and parameters that are no worse."""
    objective, expectations = e_step(data, parameters, settings)
    if prior is not None:
        dynamics, _ = parameters
        objective += log_prior(dynamics, prior)
    return objective, m_step(data, prior, parameters, expectations, settings)
