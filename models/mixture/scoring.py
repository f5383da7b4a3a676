"""The log density of patches under each component: quickly for a sliding window, or under any mask for tiles.

A patch is L steps (frames) of N values. Each of a mixture's K components is a linear dynamical system of n
states. Windows are the overlapping positions of a patch in a frame, and tiles are S patches that cover a clip
once. A patch is "complete" if none of its values is missing.

The log density of a complete patch is quadratic in its values. It depends on each step only through that
step's sum of squares and n + 1 linear projections. `quadratics_of` finds the quadratic once, by
differentiating `LinearDynamicalSystem.log_prob`. After that a frame costs two matrix products, and patches
that overlap in time share the first. A tile with missing values needs the Kalman filter instead.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dtprob.core.tracing import map_in_turn
from dtprob.distributions import LinearDynamicalSystem
from dtprob.inference import LinearSystem
from dtprob.models.mixture.patches import Patch, window_pixels

# Tiles that share a mask are scored this many at a time.
TILES_PER_BATCH = 256


class Quadratics(NamedTuple):
    """The log density of a complete patch y under each of K components.

        log p(y) = constant - |y|^2 / (2 noise_variance) + z[-1] + |z[:-1]|^2 / 2

    Here z = form @ concatenate([basis @ y_t for each step t]), and z[-1] is its last entry.
    """

    basis: Float[Array, "K n+1 N"]
    """Projects one step onto the span of the loadings (n rows), and onto the component's mean (the last)."""
    form: Float[Array, "K Ln+1 L(n+1)"]
    """The rest of the log density is g'u + u'R'R u / 2, where u stacks the projections of all L steps. This
    matrix is R, with the row g' below it."""
    constant: Float[Array, "K"]
    noise_variance: Float[Array, "K"]


@partial(jax.jit, static_argnames="steps")
def quadratics_of(systems: LinearSystem, steps: int) -> Quadratics:
    """Find the log density of patches of `steps` frames as a quadratic, for each of K stacked systems.

    Each system must have one noise variance for all its values.
    """
    with jax.default_matmul_precision("highest"):
        return jax.lax.map(partial(_quadratic_of, steps=steps), systems)


def _quadratic_of(system: LinearSystem, steps: int) -> Quadratics:
    """Find the quadratic of one system.

    In units of the noise's standard deviation, a step has n coordinates within the span of the loadings, and
    those follow a linear dynamical system of n values. The other N - n coordinates are white noise.
    """
    loadings, mean = cast(Array, system.loadings), cast(Array, system.mean)
    noise = cast(Array, system.noise_variance)[0]
    n, step_values = loadings.shape
    # `basis` is an orthonormal basis of the span, and `triangle` holds the loadings in that basis.
    basis, triangle = jnp.linalg.qr(loadings.T / jnp.sqrt(noise))
    reduced_system = system._replace(loadings=triangle.T, noise_variance=1.0, mean=0.0)
    reduced = LinearDynamicalSystem(**reduced_system._asdict(), num_steps=steps, observed=True)
    scaled_mean = mean / jnp.sqrt(noise)

    def projection_terms(projections: Float[Array, "L(n+1)"]) -> Float[Array, ""]:
        """Sum the terms of the log density that depend on the patch through its projections."""
        rows = projections.reshape(steps, n + 1)
        in_span = rows[:, :n] - scaled_mean @ basis
        # The white noise adds -(|y - scaled_mean|^2 - |in_span|^2) / 2 for a step y. Of that, |y|^2 and
        # |scaled_mean|^2 are counted elsewhere, and the cross term y . scaled_mean is rows[:, n].
        return reduced.log_prob(in_span) + (in_span**2).sum() / 2 + rows[:, n].sum()

    # That function is quadratic, so its value, gradient and Hessian at zero describe it exactly.
    zero = jnp.zeros(steps * (n + 1), noise.dtype)
    (at_zero, gradient), derivative_along = jax.linearize(jax.value_and_grad(projection_terms), zero)
    hessian = jax.vmap(derivative_along)(jnp.eye(len(zero), dtype=zero.dtype))[1]
    eigenvalues, eigenvectors = jnp.linalg.eigh(hessian)
    # It is linear in the L projections onto the mean, so the L smallest eigenvalues are zero and are dropped.
    # The others are not negative, because the states can only add variance to the unit noise.
    hessian_root = (eigenvectors * jnp.sqrt(eigenvalues.clip(0)))[:, steps:].T
    # Each step adds -1/2 times this: the white noise's normaliser, the change of units, and |scaled_mean|^2.
    step_constant = (
        (step_values - n) * jnp.log(2 * jnp.pi) + step_values * jnp.log(noise) + scaled_mean @ scaled_mean
    )
    projection = jnp.concatenate([basis.T, scaled_mean[None]]) / jnp.sqrt(noise)
    form = jnp.concatenate([hessian_root, gradient[None]])
    return Quadratics(projection, form, at_zero - steps * step_constant / 2, noise)


@partial(jax.jit, static_argnames=("patch", "stride"))
def sliding_log_densities(
    quadratics: Quadratics, deviations: Float[Array, "T H W C"], patch: Patch, stride: int
) -> Float[Array, "T-L+1 K windows"]:
    """Score the patch that starts at each frame and each window, under each component.

    `deviations` are the frames less the model's mean image, over its scale for each pixel. The windows are
    `stride` pixels apart. Each frame is
    projected once, and a ring buffer holds the results for the last L frames. A patch costs
    O(K n (N + L^2 n)). Sums over a leading axis are unrolled or written as a product with ones, because XLA's
    reduction along such an axis is slow on the CPU.
    """
    num_components, num_projections, step_values = quadratics.basis.shape
    steps = patch[0]

    def project(frame: Array) -> tuple[Float[Array, "K n+1 windows"], Float[Array, "windows"]]:
        """Return the projections and the power (the sum of squares) of each of a frame's windows."""
        values = window_pixels(frame, patch, stride)  # (N, windows)
        projections = jnp.matmul(quadratics.basis.reshape(-1, step_values), values, precision="highest")
        projections = projections.reshape(num_components, num_projections, -1)
        return projections, jnp.ones(step_values, frame.dtype) @ values**2

    # The ring buffer is never shifted. When the newest frame is in `slot`, the oldest is in the next one, so
    # forms[slot] has its columns rotated by slot + 1 steps.
    forms = jnp.stack([jnp.roll(quadratics.form, num_projections * (slot + 1), -1) for slot in range(steps)])

    def score_frame(
        ring: tuple[Array, Array], numbered_frame: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        """Put a frame into the ring buffer, and score the patches that end with it."""
        projections, powers = ring
        time, frame = numbered_frame
        slot = time % steps
        new_projections, new_power = project(frame)
        projections = jax.lax.dynamic_update_slice_in_dim(
            projections, new_projections, slot * num_projections, 1
        )
        powers = powers.at[slot].set(new_power)
        z = jnp.matmul(forms[slot], projections, precision="highest")
        # These are the last two and the first two terms of the formula in `Quadratics`.
        explained = z[:, -1] + sum(z[:, row] ** 2 for row in range(z.shape[1] - 1)) / 2
        as_noise = quadratics.constant[:, None] - sum(powers) / (2 * quadratics.noise_variance[:, None])
        return (projections, powers), as_noise + explained

    num_windows = jax.eval_shape(project, deviations[0])[1].size
    empty_ring = (
        jnp.zeros((num_components, steps * num_projections, num_windows), deviations.dtype),
        jnp.zeros((steps, num_windows), deviations.dtype),
    )
    _, scores = jax.lax.scan(score_frame, empty_ring, (jnp.arange(len(deviations)), deviations))
    return scores[steps - 1 :]  # the ring is not full before that


@jax.jit
def _score_batches(
    systems: LinearSystem, tiles: Float[Array, "B S L N"], known: Bool[Array, "B L N"]
) -> Float[Array, "B S K"]:
    """Score B batches of S tiles with the Kalman filter. The tiles of a batch share one mask."""

    def score_batch(series: Array, mask: Array) -> Array:
        def under_component(system: LinearSystem) -> Array:
            distribution = LinearDynamicalSystem(**system._asdict(), num_steps=len(mask), observed=mask)
            return distribution.log_prob(series)

        return jax.lax.map(under_component, systems).T

    return map_in_turn(score_batch, tiles, known)


def tile_log_densities(
    systems: LinearSystem, tiles: Float[Array, "S L N"], known: Bool[np.ndarray, "S L N"]
) -> Float[Array, "S K"]:
    """Compute the exact log density of each tile's known values under each component.

    Tiles with the same mask are scored in batches, so that they share the Kalman filter's covariances.
    """
    # Each mask is packed into one string of bytes, so that `unique` can number the distinct masks.
    packed = np.packbits(known.reshape(len(known), -1), axis=1)
    pattern = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
    order, size = np.argsort(pattern, kind="stable"), min(TILES_PER_BATCH, len(known))
    groups = np.split(order, np.cumsum(np.bincount(pattern))[:-1])  # the indices of the tiles with each mask
    batches = [group[first : first + size] for group in groups for first in range(0, len(group), size)]
    # A short batch is filled up with repeats of its own tiles.
    members = np.array([np.resize(batch, size) for batch in batches])
    scores = _score_batches(systems, tiles[members], known[members[:, 0]])
    # Drop those repeats, and put the tiles back in their first order.
    rows = np.concatenate([number * size + np.arange(len(batch)) for number, batch in enumerate(batches)])
    return scores.reshape(members.size, -1)[rows[np.argsort(order)]]
