"""Observations, collapsed to the size of the state.

With independent noise, all N values of a frame say no more about x than n pseudo-observations do:

    log p(y_t | x) = log_constant_t - |target_t - factor_t x|^2 / 2

This is the only step of inference whose cost depends on N, and it is linear in N.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from dtprob.inference.lds.per_step import PerStep
from dtprob.inference.linalg import ROUNDINGS, precise

# The precision of a state that nothing observes: far below any that could matter.
NO_PRECISION = 1e-20


class Evidence(NamedTuple):
    factor: Float[Array, "#T m n"]
    """U, with U'U = C' W C for the precisions W of the values. Of length 1 if all frames share it."""
    target: Float[Array, "T m"]
    log_constant: Float[Array, "T"]

    def factor_of_each_step(self) -> Float[Array, "m n"] | PerStep:
        """The factor as a parameter of `per_step.scan_steps`."""
        return PerStep(self.factor) if len(self.factor) > 1 else self.factor[0]


def _solve(lower: Float[Array, "#T n n"], right: Float[Array, "T n"], trans: int = 0) -> Float[Array, "T n"]:
    if len(lower) == 1:
        return solve_triangular(lower[0], right.T, trans, lower=True).T
    return solve_triangular(lower, right[..., None], trans, lower=True)[..., 0]


def from_information(
    precision: Float[Array, "#T n n"], information: Float[Array, "T n"], log_at_zero: Float[Array, "T"]
) -> Evidence:
    """The evidence whose logarithm is log_at_zero + information . x - x' precision x / 2."""
    # A precision matrix is singular where little is observed. Raising its diagonal by about the error in
    # forming it lets a Cholesky factorisation through.
    slack = ROUNDINGS * jnp.finfo(precision.dtype).eps * jax.vmap(jnp.diag)(precision) + NO_PRECISION
    lower = jnp.linalg.cholesky(precision + jax.vmap(jnp.diag)(slack))
    # The slack acts as a faint extra observation. Placed at the best state, it pulls nowhere.
    best = _solve(lower, _solve(lower, information), trans=1)
    target = _solve(lower, information + slack * best)
    return Evidence(lower.mT, target, log_at_zero + (target**2 - slack * best**2).sum(1) / 2)


@precise
def collapse(
    deviations: Float[Array, "T N"],
    loadings: Float[Array, "n N"],
    noise_variance: Float[Array, "N"],
    weights: Float[Array, "#T N"] | Bool[Array, "#T N"] | None = None,
) -> Evidence:
    """The evidence of y_t - mean = C x_t + noise, with each value's log density times its weight.

    A value of weight 0 is ignored, and may be NaN. O(T n N) if the frames share their weights, and
    O(n^2 N) more for each frame that has its own.
    """
    weights = jnp.ones((1, len(noise_variance)), bool) if weights is None else weights
    deviations = jnp.where((weights == 0) & ~jnp.isfinite(deviations), 0, deviations)
    scaled = loadings / noise_variance
    precision = _precisions(loadings, scaled, weights)
    information = (weights * deviations) @ scaled.T
    factor, target, _ = from_information(precision, information, jnp.zeros(len(deviations)))
    # The constant is the log density at the best state. As y'Wy - |target|^2 it would cancel in
    # float32, so the residual is formed.
    best = _solve(factor.mT, target, trans=1)
    squares = (weights * (deviations - best @ loadings) ** 2) @ (1 / noise_variance)
    return Evidence(factor, target, -(squares + weights @ jnp.log(2 * jnp.pi * noise_variance)) / 2)


def whiten(
    deviations: Float[Array, "T N"],
    loadings: Float[Array, "n N"],
    noise_variance: Float[Array, "N"],
    observed: Bool[Array, "#T N"],
) -> Evidence:
    """The same evidence as `collapse`, with a row for each value.

    It forms no precision matrix, so it stays exact where the values leave some states undetermined.
    """
    scales = observed / jnp.sqrt(noise_variance)
    log_constant = -(observed * jnp.log(2 * jnp.pi * noise_variance)).sum(1) / 2
    return Evidence(
        scales[:, :, None] * loadings.T,
        scales * jnp.where(observed, deviations, 0),
        jnp.broadcast_to(log_constant, len(deviations)),
    )


def _precisions(loadings: Float[Array, "n N"], scaled: Float[Array, "n N"], weights: Array) -> Array:
    @jax.checkpoint
    def precision(row: Array) -> Array:
        return (scaled * row) @ loadings.T

    if len(weights) == 1:
        return precision(weights[0])[None]
    if weights.dtype != bool:
        return jax.lax.map(precision, weights)

    def step(previous: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        # Masks tend to hold for several frames.
        current = jax.lax.cond(frame[1], precision, lambda _: previous, frame[0])
        return current, current

    changed = jnp.pad((weights[1:] != weights[:-1]).any(1), (1, 0), constant_values=True)
    return jax.lax.scan(step, jnp.zeros((len(loadings),) * 2, scaled.dtype), (weights, changed))[1]
