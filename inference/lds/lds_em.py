"""EM on pixels: the E step, and the sums that the M steps of `emission_em` and `dynamics_em` take.

Under the optional prior on the mean and the loadings, the objective is a lower bound. Without the prior it is
the log likelihood.

Data is in the tiles of `tiles`: G tiles of M columns. An iteration costs two products of
O(T n G M), O(G n^2 (M + T + n)) for the regressions, and a Kalman smoother.
"""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.inference.lds import kalman
from dtprob.inference.lds.autoregression import Shrinkage
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.dynamics_em import Transitions, expected_transitions, log_prior, update_dynamics
from dtprob.inference.lds.emission_em import Emission, Regression, fit_emission, free_coefficients, row_sum
from dtprob.inference.lds.evidence import Evidence, from_information
from dtprob.inference.lds.inputs import delayed, driven_process, likely_inputs_before, split_gains
from dtprob.inference.lds.process import start_of
from dtprob.inference.linalg import column_sum, log_det_triangular, precise

PARAMETERS = ("mean", "loadings", "transition", "process_factor", "noise_variance")


class Data(NamedTuple):
    values: Float[Array, "G T M"]
    """Roughly centred, and zero where missing."""
    observed: Float[Array, "G T"]
    used: Float[Array, "G M"]
    """The weight of each column's log density: 0 for padding, or the probability of a label."""
    squares: Float[Array, "G M"]
    """Each column's sum of squares."""
    inputs: Float[Array, "T m"] | None = None
    """Known, standardised inputs. With them, the transition has their gains as further columns."""
    persistence: Float[Array, "m"] | None = None
    """Of the inputs; see `inputs`."""


Parameters = tuple[Dynamics, Emission]


class EMOptions(NamedTuple):
    lengths: tuple[int, ...]
    """The length of each sequence. They lie end to end in the data."""
    fixed: frozenset[str]
    """Those of PARAMETERS that stay as they are."""
    shared_noise: bool
    noise_floor: float
    complete: bool
    """Whether nothing is missing, so that all frames share one precision."""


def _row_products(left: Float[Array, "G i M"], right: Float[Array, "G j M"]) -> Float[Array, "G i j"]:
    # Written as left @ right.mT, XLA would copy the transpose out first.
    return jnp.einsum("gim,gjm->gij", left, right)


def _evidence(data: Data, emission: Emission, complete: bool) -> Evidence:
    """The expected log density of the frames, as a function of the states, less the sum of y^2 / r."""
    coefficients, noise_variance, spread_factor, _ = emission
    scaled = jax.lax.optimization_barrier(coefficients * (data.used / noise_variance)[:, None])
    products = _row_products(scaled, coefficients)
    if spread_factor is not None:
        products += data.used.sum(1)[:, None, None] * (spread_factor.mT @ spread_factor)
    observed = data.observed[:, :1] if complete else data.observed
    quadratic, linear = jnp.tensordot(observed.T, products, 1), column_sum(_row_products(data.values, scaled))
    at_zero = linear[:, 0] - quadratic[:, 0, 0] / 2
    return from_information(quadratic[:, 1:, 1:], linear[:, 1:] - quadratic[:, 1:, 0], at_zero)


def divergences(emission: Emission, settings: EMOptions) -> Float[Array, "G M"]:
    """KL(q(c) || p(c)) for each column, or 0 without the prior."""
    coefficients, noise_variance, spread_factor, precision = emission
    if spread_factor is None or precision is None:
        return jnp.zeros_like(noise_variance)
    free = free_coefficients(settings.fixed, len(precision))
    log_det = 2 * log_det_triangular(spread_factor + jnp.diag(1 - free))
    shared = ((spread_factor**2).sum(1) * precision - 1 - jnp.log(precision)) @ free - log_det
    return (
        row_sum((free * precision)[:, None] * coefficients, coefficients) / noise_variance + shared[:, None]
    ) / 2


def log_occam_factors(emission: Emission, settings: EMOptions) -> Float[Array, "G M"]:
    """For each column, log p(column | states) with c integrated out, less that at c's posterior mean."""
    _, _, spread_factor, precision = emission
    assert spread_factor is not None
    assert precision is not None
    free = free_coefficients(settings.fixed, len(precision))
    slack = (1 - (spread_factor**2).sum(1) * precision) @ free
    return -divergences(emission, settings) - slack[:, None] / 2


def _regressions(data: Data, means: Array, covariances: Array) -> tuple[Array, Array]:
    """The expected sums of z z', (G, n+1, n+1), and of z y, (G, n+1, M)."""
    regressors = jnp.pad(means, ((0, 0), (1, 0)), constant_values=1)
    moments = jnp.pad(covariances, ((0, 0), (1, 0), (1, 0))) + regressors[:, :, None] * regressors[:, None]
    # XLA would fold the transpose into the product, and then use a kernel that takes twice as long.
    rows = jax.lax.optimization_barrier(regressors.T)
    cross = jnp.broadcast_to(rows, (len(data.values), *rows.shape)) @ data.values
    return jnp.tensordot(data.observed, moments, 1), cross


def _log_density_at_zero(data: Data, emission: Emission) -> Float[Array, "G M"]:
    seen = data.observed.sum(1, keepdims=True)
    return (
        -(data.squares / emission.noise_variance + seen * jnp.log(2 * jnp.pi * emission.noise_variance)) / 2
    )


@precise
def column_log_densities(
    data: Data, emission: Emission, means: Float[Array, "T n"], covariances: Float[Array, "T n n"]
) -> Float[Array, "G M"]:
    """E[log p(column | states, c)], whatever the column's weight."""
    coefficients, noise_variance, spread_factor, _ = emission
    gram, cross = _regressions(data, means, covariances)
    explained = row_sum(coefficients, cross - gram @ coefficients / 2) / noise_variance
    if spread_factor is not None:
        explained -= jnp.einsum("gij,gij->g", spread_factor @ gram, spread_factor)[:, None] / 2
    return _log_density_at_zero(data, emission) + explained


@partial(jax.jit, static_argnames="settings")
@precise
def update_emission(
    data: Data,
    emission: Emission,
    means: Float[Array, "T n"],
    covariances: Float[Array, "T n n"],
    settings: EMOptions,
) -> Emission:
    """The M step for the coefficients, the noise and the prior's precision."""
    gram, cross = _regressions(data, means, covariances)
    sums = Regression(gram, cross, data.squares, data.observed.sum(1), data.used)
    return fit_emission(sums, emission, settings.fixed, settings.shared_noise, settings.noise_floor)


class Expectations(NamedTuple):
    """What an E step finds."""

    means: Float[Array, "T n"]
    covariances: Float[Array, "T n n"]
    transitions: Transitions


def _spans(settings: EMOptions) -> list[slice]:
    """Where each sequence lies in the data."""
    return [
        slice(end - length, end)
        for end, length in zip(accumulate(settings.lengths), settings.lengths, strict=True)
    ]


def sequence_evidence(data: Data, emission: Emission, settings: EMOptions) -> list[Evidence]:
    """The evidence of each sequence, with each column's log density times its weight."""
    factor, target, constant = _evidence(data, emission, settings.complete)
    return [
        Evidence(factor if settings.complete else factor[s], target[s], constant[s]) for s in _spans(settings)
    ]


def join_posteriors(
    posteriors: Sequence[kalman.Smoothed], n: int, delayed_inputs: Sequence[Array | None] | None = None
) -> Expectations:
    pairs = zip(posteriors, delayed_inputs or [None] * len(posteriors), strict=True)
    transitions = (expected_transitions(posterior, n, delayed_inputs=rows) for posterior, rows in pairs)
    return Expectations(
        jnp.concatenate([p.means[:, :n] for p in posteriors]),
        jnp.concatenate([p.covariances[:, :n, :n] for p in posteriors]),
        jax.tree.map(lambda *terms: sum(terms), *transitions),
    )


def _smooth(
    data: Data, dynamics: Dynamics, evidence: Evidence, span: slice
) -> tuple[kalman.Smoothed, Array | None]:
    """The posterior of one sequence, and its delayed inputs if there are any."""
    if data.inputs is None or data.persistence is None:
        return kalman.smooth_states(dynamics, evidence), None
    inputs = data.inputs[span]
    transition, gains = split_gains(dynamics.transition, inputs.shape[1])
    lags = transition.shape[1] // len(transition)
    process = driven_process(dynamics._replace(transition=transition), gains, data.persistence, inputs)
    posterior = kalman.smooth_states(process.dynamics, evidence, start_of(process), process.drive)
    return posterior, delayed(inputs, likely_inputs_before(inputs[0], data.persistence, lags))


@precise
def expect(data: Data, parameters: Parameters, settings: EMOptions) -> tuple[Float[Array, ""], Expectations]:
    """The log likelihood, or its bound, and the moments of the states."""
    dynamics, emission = parameters
    each = map(
        partial(_smooth, data, dynamics), sequence_evidence(data, emission, settings), _spans(settings)
    )
    posteriors, delayed_inputs = zip(*each, strict=True)
    columns = _log_density_at_zero(data, emission) - divergences(emission, settings)
    objective = jnp.sum(data.used * columns) + sum(p.log_likelihood for p in posteriors)
    return objective, join_posteriors(posteriors, len(dynamics.transition), delayed_inputs)


def improve(
    data: Data, prior: Shrinkage | None, parameters: Parameters, found: Expectations, settings: EMOptions
) -> Parameters:
    """The M step."""
    emission = update_emission(data, parameters[1], found.means, found.covariances, settings)
    return update_dynamics(
        parameters[0], found.transitions, prior, settings.fixed, data.persistence
    ), emission


@partial(jax.jit, static_argnames="settings")
def em_step(
    data: Data, prior: Shrinkage | None, parameters: Parameters, settings: EMOptions
) -> tuple[Float[Array, ""], Parameters]:
    """The objective at `parameters`, and better ones."""
    objective, found = expect(data, parameters, settings)
    if prior is not None:
        objective += log_prior(parameters[0], prior)
    return objective, improve(data, prior, parameters, found, settings)
