"""One EM iteration for a linear dynamical system with missing data.

Each value is regressed on z_t = (1, x_t), so its coefficients c are its mean and its loadings.
Under the optional prior c ~ N(0, r / precision) they are integrated out by variational Bayes, with
q(c) = N(coefficients, r spread), and the objective is a lower bound. Without the prior, `spread`
is zero and the objective is the log likelihood.

Data is in the tiles of `tiles`: G tiles of M columns. An iteration costs two products of
O(T n G M), O(G n^2 (M + T + n)) for the regressions, and a Kalman smoother.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from dtprob.inference import kalman
from dtprob.inference.autoregression import Shrinkage
from dtprob.inference.dynamics import Dynamics
from dtprob.inference.dynamics_em import expected_transitions, log_prior, update_dynamics
from dtprob.inference.evidence import Evidence, from_information
from dtprob.inference.linalg import column_sum, log_det_triangular, precise

# The prior precision of the mean, in observations: next to nothing, but enough for an unseen column.
MEAN_PRECISION = 1e-2


class Data(NamedTuple):
    values: Float[Array, "G T M"]
    """Roughly centred, and zero where missing."""
    observed: Float[Array, "G T"]
    used: Float[Array, "G M"]
    squares: Float[Array, "G M"]
    """Each column's sum of squares."""


class Emission(NamedTuple):
    coefficients: Float[Array, "G n+1 M"]
    noise_variance: Float[Array, "G M"]
    spread_factor: Float[Array, "G n+1 n+1"] | None = None
    """Lower triangular F, with spread = F' F. The rows of held coefficients are zero."""
    precision: Float[Array, "n+1"] | None = None


class Settings(NamedTuple):
    lengths: tuple[int, ...]
    """Of the sequences, which lie end to end in the data."""
    fixed: frozenset[str]
    """Any of mean, loadings, noise_variance, transition and process_factor."""
    shared_noise: bool
    noise_floor: float
    complete: bool
    """Whether nothing is missing, so that all frames share one precision."""


def _free(settings: Settings, size: int) -> Array:
    return jnp.array(["mean" not in settings.fixed] + ["loadings" not in settings.fixed] * (size - 1), float)


def _row_products(left: Float[Array, "G i M"], right: Float[Array, "G j M"]) -> Float[Array, "G i j"]:
    # Written as left @ right.mT, XLA would copy the transpose out first.
    return jnp.einsum("gim,gjm->gij", left, right)


def _evidence(data: Data, emission: Emission, complete: bool) -> Evidence:
    """The expected log density of the frames, as a function of the states, less the sum of y^2 / r."""
    coefficients, noise_variance, spread_factor, _ = emission
    scaled = coefficients * (data.used / noise_variance)[:, None]
    products = _row_products(scaled, coefficients)
    if spread_factor is not None:
        products += data.used.sum(1)[:, None, None] * (spread_factor.mT @ spread_factor)
    observed = data.observed[:, :1] if complete else data.observed
    quadratic, linear = jnp.tensordot(observed.T, products, 1), column_sum(_row_products(data.values, scaled))
    at_zero = linear[:, 0] - quadratic[:, 0, 0] / 2
    return from_information(quadratic[:, 1:, 1:], linear[:, 1:] - quadratic[:, 1:, 0], at_zero)


def _divergence(data: Data, emission: Emission, free: Array) -> Array:
    """KL(q(c) || p(c)), summed over the columns."""
    coefficients, noise_variance, spread_factor, precision = emission
    assert spread_factor is not None
    assert precision is not None
    power = _coefficient_power(data, coefficients, noise_variance, spread_factor)
    log_det = 2 * log_det_triangular(spread_factor + jnp.diag(1 - free))
    per_column = free @ (precision * power - 1 - jnp.log(precision))
    return (data.used.sum() * per_column - data.used.sum(1) @ log_det) / 2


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
    settings: Settings,
) -> Emission:
    """The M step for the coefficients, the noise and the prior's precision."""
    regressors = jnp.pad(means, ((0, 0), (1, 0)), constant_values=1)
    moments = jnp.pad(covariances, ((0, 0), (1, 0), (1, 0))) + regressors[:, :, None] * regressors[:, None]
    gram = jnp.tensordot(data.observed, moments, 1)
    (tiles, count, width), size = data.values.shape, regressors.shape[1]
    free, eye = _free(settings, size), jnp.eye(size)

    # Without a prior, the faintest ridge settles the columns that have fewer values than coefficients.
    ridge = emission.precision
    if ridge is None:
        ridge = size * jnp.finfo(gram.dtype).eps * (jax.vmap(jnp.diag)(gram)[:, None] + 1)
    lower = jnp.linalg.cholesky(jnp.outer(free, free) * (gram + ridge * eye) + jnp.diag(1 - free))
    factor = free * solve_triangular(lower, jnp.broadcast_to(eye, lower.shape), lower=True)

    cross = jnp.broadcast_to(regressors.T, (tiles, size, count)) @ data.values
    squares, held = data.squares, jnp.zeros(())
    if settings.fixed & {"mean", "loadings"}:
        held = (1 - free)[:, None] * emission.coefficients
        pull = gram @ held
        squares, cross = squares + _row_sum(held * (pull - 2 * cross)), cross - pull
    found = (factor.mT @ factor) @ cross
    squares -= _row_sum(found * cross)

    noise_variance, seen = emission.noise_variance, data.observed.sum(1, keepdims=True) * data.used
    if "noise_variance" not in settings.fixed:
        estimate = squares.sum() / seen.sum() if settings.shared_noise else squares / jnp.maximum(seen, 1)
        noise_variance = jnp.broadcast_to(jnp.maximum(estimate, settings.noise_floor), (tiles, width))
    if emission.precision is None:
        return Emission(found + held, noise_variance)
    power = _coefficient_power(data, found, noise_variance, factor)
    precision = jnp.where(free > 0, 1 / power, 1).at[0].set(MEAN_PRECISION)
    return Emission(found + held, noise_variance, factor, precision)


def _row_sum(tiles: Float[Array, "G rows M"]) -> Float[Array, "G M"]:
    return jnp.asarray(sum(tiles[:, row] for row in range(tiles.shape[1])))


@partial(jax.jit, static_argnames="settings")
@precise
def em_step(
    data: Data, prior: Shrinkage | None, parameters: tuple[Dynamics, Emission], settings: Settings
) -> tuple[Float[Array, ""], tuple[Dynamics, Emission]]:
    """The objective at `parameters`, and better ones."""
    dynamics, emission = parameters
    n = len(dynamics.transition)
    factor, target, constant = _evidence(data, emission, settings.complete)
    posteriors, start = [], 0
    for length in settings.lengths:
        span = slice(start, start := start + length)
        evidence = Evidence(factor if settings.complete else factor[span], target[span], constant[span])
        posteriors.append(kalman.smooth_states(dynamics, evidence))

    seen = data.observed.sum(1, keepdims=True) * data.used
    noise = emission.noise_variance
    objective = sum(p.log_likelihood for p in posteriors)
    objective -= (data.squares / noise + seen * jnp.log(2 * jnp.pi * noise)).sum() / 2
    if emission.precision is not None:
        objective -= _divergence(data, emission, _free(settings, n + 1))
    if prior is not None:
        objective += log_prior(dynamics, prior)

    moments = jax.tree.map(lambda *terms: sum(terms), *(expected_transitions(p, n) for p in posteriors))
    held = {
        "hold_transition": "transition" in settings.fixed,
        "hold_noise": "process_factor" in settings.fixed,
    }
    means = jnp.concatenate([p.means[:, :n] for p in posteriors])
    covariances = jnp.concatenate([p.covariances[:, :n, :n] for p in posteriors])
    emission = update_emission(data, emission, means, covariances, settings)
    return jnp.asarray(objective), (update_dynamics(dynamics, moments, prior, **held), emission)
