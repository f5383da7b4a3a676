"""The likelihood of each step's state, in the form that the Kalman kernels take.

As a function of the state x, the density of a step's values is that of m pseudo-observations with unit noise:

    log p(y_t | x) = log_constant_t - |target_t - factor_t x|^2 / 2

`whiten` keeps all m = N values. `collapse` reduces them to m = n, which loses no information about x. After
that, the cost of inference no longer depends on N. The cost of `collapse` itself is linear in N.

There are T steps of N values y_t = mean + C' x_t + noise, where the state has n entries, C is the `loadings`
and the noise has the variances r. In a shape, "#T" is T, or 1 if all steps share the entry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from dtprob.inference.lds.per_step import PerStep
from dtprob.inference.linalg import ROUNDINGS, at_full_precision

# The precision that is given to a state that nothing observes. It is far below any that could matter.
MIN_PRECISION = 1e-20


class Evidence(NamedTuple):
    """The pseudo-observations of all T steps."""

    factor: Float[Array, "#T m n"]
    """U, with U'U = C W C' for the diagonal precision W of the values. Of length 1 if all steps share it."""
    target: Float[Array, "T m"]
    """The pseudo-observations, whose mean is U x."""
    log_constant: Float[Array, "T"]
    """The part of each step's log density that does not depend on the state."""

    def factor_of_each_step(self) -> Float[Array, "m n"] | PerStep:
        """Return the factor as a parameter for `per_step.scan_steps`."""
        return PerStep(self.factor) if len(self.factor) > 1 else self.factor[0]


def _solve_lower(
    lower: Float[Array, "#T n n"], right: Float[Array, "T n"], trans: int = 0
) -> Float[Array, "T n"]:
    """Solve L x = right at each step for a lower triangular L, or L' x = right if `trans` is 1."""
    if len(lower) == 1:
        return solve_triangular(lower[0], right.T, trans, lower=True).T
    return solve_triangular(lower, right[..., None], trans, lower=True)[..., 0]


def from_information(
    precision: Float[Array, "#T n n"], information: Float[Array, "T n"], log_at_zero: Float[Array, "T"]
) -> Evidence:
    """Convert the log likelihood log_at_zero + information' x - x' precision x / 2 into `Evidence`."""
    # A precision matrix is singular where little is observed. A jitter on its diagonal, of about the rounding
    # error in forming it (ROUNDINGS machine epsilons), lets the Cholesky factorisation succeed.
    jitter = ROUNDINGS * jnp.finfo(precision.dtype).eps * jax.vmap(jnp.diag)(precision) + MIN_PRECISION
    lower = jnp.linalg.cholesky(precision + jax.vmap(jnp.diag)(jitter))
    # The jitter acts as a weak extra observation of the state. That observation is placed at the most likely
    # state and not at zero, so that it does not bias the estimate.
    mode = _solve_lower(lower, _solve_lower(lower, information), trans=1)
    target = _solve_lower(lower, information + jitter * mode)
    return Evidence(lower.mT, target, log_at_zero + (target**2 - jitter * mode**2).sum(1) / 2)


@at_full_precision
def collapse(
    deviations: Float[Array, "T N"],
    loadings: Float[Array, "n N"],
    noise_variance: Float[Array, "N"],
    weights: Float[Array, "#T N"] | Bool[Array, "#T N"] | None = None,
) -> Evidence:
    """Reduce the deviations y_t - mean = C' x_t + noise to n pseudo-observations a step.

    Each value's log density is multiplied by its weight. A value of weight 0 is ignored, and may be NaN. It
    costs O(T n N) if the steps share their weights, and O(n^2 N) more for each step that has its own.
    """
    weights = jnp.ones((1, len(noise_variance)), bool) if weights is None else weights
    deviations = jnp.where((weights == 0) & ~jnp.isfinite(deviations), 0, deviations)
    scaled_loadings = loadings / noise_variance
    precision = _precisions(loadings, scaled_loadings, weights)
    information = (weights * deviations) @ scaled_loadings.T
    factor, target, _ = from_information(precision, information, jnp.zeros(len(deviations)))
    # The constant is the log density at the most likely state. Its sum of squares equals y'Wy - |target|^2,
    # but that difference would cancel in float32, so it is computed from the residuals.
    mode = _solve_lower(factor.mT, target, trans=1)
    squares = (weights * (deviations - mode @ loadings) ** 2) @ (1 / noise_variance)
    return Evidence(factor, target, -(squares + weights @ jnp.log(2 * jnp.pi * noise_variance)) / 2)


def whiten(
    deviations: Float[Array, "T N"],
    loadings: Float[Array, "n N"],
    noise_variance: Float[Array, "N"],
    observed: Bool[Array, "#T N"],
) -> Evidence:
    """Scale each value to unit noise, which gives the likelihood of `collapse` with a row for each value.

    It forms no precision matrix, so it stays exact where the values leave some states undetermined.
    """
    scales = observed / jnp.sqrt(noise_variance)
    log_constant = -(observed * jnp.log(2 * jnp.pi * noise_variance)).sum(1) / 2
    return Evidence(
        scales[:, :, None] * loadings.T,
        scales * jnp.where(observed, deviations, 0),
        jnp.broadcast_to(log_constant, len(deviations)),
    )


def _precisions(
    loadings: Float[Array, "n N"],
    scaled_loadings: Float[Array, "n N"],
    weights: Float[Array, "#T N"] | Bool[Array, "#T N"],
) -> Float[Array, "#T n n"]:
    """Compute C diag(weights / r) C' for each row of weights, given C and C / r."""

    @jax.checkpoint  # a gradient would otherwise store an (n, N) product for each step
    def precision(row: Array) -> Array:
        return (scaled_loadings * row) @ loadings.T

    if len(weights) == 1:
        return precision(weights[0])[None]
    if weights.dtype != bool:
        return jax.lax.map(precision, weights)

    # A mask tends to stay the same for several steps, so the matrix is recomputed only when the mask changes.
    def step(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        mask, has_changed = inputs
        current = jax.lax.cond(has_changed, precision, lambda _: previous, mask)
        return current, current

    changed = jnp.pad((weights[1:] != weights[:-1]).any(1), (1, 0), constant_values=True)
    placeholder = jnp.zeros((len(loadings),) * 2, scaled_loadings.dtype)
    return jax.lax.scan(step, placeholder, (weights, changed))[1]
