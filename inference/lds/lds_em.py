"""One EM iteration for a linear dynamical system with missing data.

Each value is regressed on z_t = (1, x_t), so its coefficients c are its mean and its loadings.
Under the optional prior c ~ N(0, r / precision) they are integrated out by variational Bayes, with
q(c) = N(coefficients, r spread), and the objective is a lower bound. Without the prior, `spread`
is zero and the objective is the log likelihood.

Data is in the tiles of `tiles`: G tiles of M columns. An iteration costs two products of
O(T n G M), O(G n^2 (M + T + n)) for the regressions, and a Kalman smoother.
"""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from dtprob.inference.lds import kalman
from dtprob.inference.lds.autoregression import Shrinkage
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.dynamics_em import Transitions, expected_transitions, log_prior, update_dynamics
from dtprob.inference.lds.evidence import Evidence, from_information
from dtprob.inference.linalg import column_sum, log_det_triangular, precise

PARAMETERS = ("mean", "loadings", "transition", "process_factor", "noise_variance")
# The prior precision of the mean, in observations: next to nothing, but enough for an unseen column.
MEAN_PRECISION = 1e-2
# Columns whose weights add up to less than this say nothing that float32 can use.
NO_WEIGHT = 1e-3


class Data(NamedTuple):
    values: Float[Array, "G T M"]
    """Roughly centred, and zero where missing."""
    observed: Float[Array, "G T"]
    used: Float[Array, "G M"]
    """The weight of each column's log density: 0 for padding, or the probability of a label."""
    squares: Float[Array, "G M"]
    """Each column's sum of squares."""


class Emission(NamedTuple):
    coefficients: Float[Array, "G n+1 M"]
    noise_variance: Float[Array, "G M"]
    spread_factor: Float[Array, "G n+1 n+1"] | None = None
    """Lower triangular F, with spread = F' F. The rows of held coefficients are zero."""
    precision: Float[Array, "n+1"] | None = None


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


def _free(settings: EMOptions, size: int) -> Array:
    return jnp.array(["mean" not in settings.fixed] + ["loadings" not in settings.fixed] * (size - 1), float)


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
    free = _free(settings, len(precision))
    log_det = 2 * log_det_triangular(spread_factor + jnp.diag(1 - free))
    shared = ((spread_factor**2).sum(1) * precision - 1 - jnp.log(precision)) @ free - log_det
    return (
        _row_sum((free * precision)[:, None] * coefficients, coefficients) / noise_variance + shared[:, None]
    ) / 2


def log_occam_factors(emission: Emission, settings: EMOptions) -> Float[Array, "G M"]:
    """For each column, log p(column | states) with c integrated out, less that at c's posterior mean."""
    _, _, spread_factor, precision = emission
    assert spread_factor is not None
    assert precision is not None
    free = _free(settings, len(precision))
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
    explained = _row_sum(coefficients, cross - gram @ coefficients / 2) / noise_variance
    if spread_factor is not None:
        explained -= jnp.einsum("gij,gij->g", spread_factor @ gram, spread_factor)[:, None] / 2
    return _log_density_at_zero(data, emission) + explained


def _coefficient_power(data: Data, coefficients: Array, noise_variance: Array, spread_factor: Array) -> Array:
    """The mean over the columns of E[c^2] / r."""
    total = column_sum((coefficients**2 * (data.used / noise_variance)[:, None]).sum(-1))
    return (total + data.used.sum(1) @ (spread_factor**2).sum(1)) / data.used.sum()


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
    size = gram.shape[1]
    free, eye = _free(settings, size), jnp.eye(size)

    # Without a prior, the faintest ridge settles the columns that have fewer values than coefficients.
    ridge = emission.precision
    if ridge is None:
        ridge = size * jnp.finfo(gram.dtype).eps * (jax.vmap(jnp.diag)(gram)[:, None] + 1)
    lower = jnp.linalg.cholesky(jnp.outer(free, free) * (gram + ridge * eye) + jnp.diag(1 - free))
    factor = free * solve_triangular(lower, jnp.broadcast_to(eye, lower.shape), lower=True)

    squares, held = data.squares, jnp.zeros(())
    if settings.fixed & {"mean", "loadings"}:
        held = (1 - free)[:, None] * emission.coefficients
        pull = gram @ held
        squares, cross = squares + _row_sum(held, pull - 2 * cross), cross - pull
    found = (factor.mT @ factor) @ cross
    squares -= _row_sum(found, cross)

    # What is pooled over the columns stays as it is if they have no weight.
    noise_variance, seen, weighted = (
        emission.noise_variance,
        data.observed.sum(1),
        data.used.sum() > NO_WEIGHT,
    )
    if "noise_variance" not in settings.fixed:
        estimate = jnp.where(seen[:, None] > 0, squares / jnp.maximum(seen, 1)[:, None], noise_variance)
        if settings.shared_noise:
            pooled = jnp.vdot(squares, data.used) / (seen @ data.used.sum(1))
            estimate = jnp.where(weighted, pooled, noise_variance)
        noise_variance = jnp.maximum(estimate, settings.noise_floor)
    if emission.precision is None:
        return Emission(found + held, noise_variance)
    power = _coefficient_power(data, found, noise_variance, factor)
    precision = jnp.where(weighted & (free > 0), 1 / power, emission.precision).at[0].set(MEAN_PRECISION)
    return Emission(found + held, noise_variance, factor, precision)


def _row_sum(left: Float[Array, "G rows M"], right: Float[Array, "G rows M"]) -> Float[Array, "G M"]:
    """(left * right).sum(1), written row by row so that XLA fuses it into one pass."""
    return jnp.asarray(sum(left[:, row] * right[:, row] for row in range(left.shape[1])))


class Expectations(NamedTuple):
    """What an E step finds."""

    means: Float[Array, "T n"]
    covariances: Float[Array, "T n n"]
    transitions: Transitions


def sequence_evidence(data: Data, emission: Emission, settings: EMOptions) -> list[Evidence]:
    """The evidence of each sequence, with each column's log density times its weight."""
    factor, target, constant = _evidence(data, emission, settings.complete)
    ends = list(accumulate(settings.lengths))
    spans = [slice(end - length, end) for end, length in zip(ends, settings.lengths, strict=True)]
    return [Evidence(factor if settings.complete else factor[s], target[s], constant[s]) for s in spans]


def join_posteriors(posteriors: Sequence[kalman.Smoothed], n: int) -> Expectations:
    return Expectations(
        jnp.concatenate([p.means[:, :n] for p in posteriors]),
        jnp.concatenate([p.covariances[:, :n, :n] for p in posteriors]),
        jax.tree.map(lambda *terms: sum(terms), *(expected_transitions(p, n) for p in posteriors)),
    )


@precise
def expect(data: Data, parameters: Parameters, settings: EMOptions) -> tuple[Float[Array, ""], Expectations]:
    """The log likelihood, or its bound, and the moments of the states."""
    dynamics, emission = parameters
    posteriors = [
        kalman.smooth_states(dynamics, part) for part in sequence_evidence(data, emission, settings)
    ]
    columns = _log_density_at_zero(data, emission) - divergences(emission, settings)
    objective = jnp.sum(data.used * columns) + sum(p.log_likelihood for p in posteriors)
    return objective, join_posteriors(posteriors, len(dynamics.transition))


def improve(
    data: Data, prior: Shrinkage | None, parameters: Parameters, found: Expectations, settings: EMOptions
) -> Parameters:
    """The M step."""
    held = {
        "hold_transition": "transition" in settings.fixed,
        "hold_noise": "process_factor" in settings.fixed,
    }
    emission = update_emission(data, parameters[1], found.means, found.covariances, settings)
    return update_dynamics(parameters[0], found.transitions, prior, **held), emission


@partial(jax.jit, static_argnames="settings")
def em_step(
    data: Data, prior: Shrinkage | None, parameters: Parameters, settings: EMOptions
) -> tuple[Float[Array, ""], Parameters]:
    """The objective at `parameters`, and better ones."""
    objective, found = expect(data, parameters, settings)
    if prior is not None:
        objective += log_prior(parameters[0], prior)
    return objective, improve(data, prior, parameters, found, settings)
