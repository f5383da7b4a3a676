"""The cheapest surface in space and time at which one stream can give way to another (Kwatra et al., 2003).

A minimum cut is the level set of a minimiser of weighted total variation, which is convex. Chambolle and
Pock's primal-dual method finds that with nothing but differences of arrays.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dtprob.inference.stitching.volumes import resample

Volume = Float[Array, "T h w"]

# The dual step is this much longer than the preconditioner's, and the primal this much shorter.
DUAL_STEP_RATIO = 3.0
# Each step is over-relaxed by this factor, which speeds convergence. It has to be below 2.
RELAXATION = 1.8


@partial(jax.jit, static_argnames="margin")
def minimum_cut(
    cost: Volume, lean: Volume, sideways: ArrayLike, margin: int, steps: tuple[ArrayLike, ...]
) -> Volume:
    """Find the labels x in [0, 1] that minimise sum(cost |grad x|) + sum(lean x). It costs O(steps T h w).

    The cells with labels above 1/2 are one side of the cut. The labels are fixed at 0 in the first `margin`
    frames, and at 1 in the last. `lean` is what a cell pays for the label 1. Differences in space count
    `sideways` times as much as those in time; it is one number, or one for each spatial axis.

    The problem is solved from coarse to fine, and `steps` has a count for each scale, from the finest.
    Information travels one cell a step, so the coarse scales do most of the work.
    """
    cost, lean = jax.lax.stop_gradient((cost, lean))
    labels = jnp.full((1, 1, 1), 0.5, cost.dtype)
    flux = jnp.zeros((3, 1, 1, 1), cost.dtype)
    for level, count in reversed(list(enumerate(steps))):
        shape = tuple(max(min(side, 2), side >> level) for side in cost.shape)
        times = jnp.arange(shape[0])[:, None, None]
        pinned = max(1, margin >> level)
        lower_bound = times >= shape[0] - pinned
        upper_bound = times >= pinned
        # A cell twice as wide has twice the volume for its faces.
        problem = resample(cost, shape), 2**level * resample(lean, shape), sideways
        labels, flux = _primal_dual_steps(
            resample(labels, shape), resample(flux, shape), *problem, (lower_bound, upper_bound), count
        )
    return labels


def _primal_dual_steps(
    labels: Volume,
    flux: Float[Array, "3 T h w"],
    cost: Volume,
    lean: Volume,
    sideways: ArrayLike,
    bounds: tuple[Array, Array],
    count: ArrayLike,
) -> tuple[Volume, Array]:
    """Take `count` primal-dual steps at one scale, with Pock and Chambolle's diagonal preconditioner.

    The primal `labels` stay between the lower and upper `bounds`. The dual `flux` has a component for each
    axis, and is projected onto the unit ball.
    """
    scales = (1.0, *jnp.broadcast_to(sideways, 2))
    edge_costs = [scale * cost for scale in scales]
    primal_step = 1 / (
        DUAL_STEP_RATIO * sum(edge + _previous(edge, axis) for axis, edge in enumerate(edge_costs))
    )

    def step(_: int, state: tuple) -> tuple:
        labels, flux = state
        flows = [edge * component for edge, component in zip(edge_costs, flux, strict=True)]
        divergence = sum(flow - _previous(flow, axis) for axis, flow in enumerate(flows))
        move = jnp.clip(labels + primal_step * (divergence - lean), *bounds) - labels
        ascended = [
            component + DUAL_STEP_RATIO / 2 * _forward_difference(labels + 2 * move, axis)
            for axis, component in enumerate(flux)
        ]
        projection = jax.lax.rsqrt(jnp.maximum(sum(component**2 for component in ascended), 1))
        flux = [old + RELAXATION * (new * projection - old) for old, new in zip(flux, ascended, strict=True)]
        return labels + RELAXATION * move, flux

    # No flux leaves through the far faces.
    flux = [component.at[(slice(None),) * axis + (-1,)].set(0) for axis, component in enumerate(flux)]  # type: ignore
    labels, flux = jax.lax.fori_loop(0, count, step, (labels, flux))
    return jnp.clip(labels, *bounds), jnp.stack(flux)


def _forward_difference(volume: Volume, axis: int) -> Volume:
    """Subtract each cell from the next along `axis`. The result is zero at the far face."""
    return _padded(jnp.diff(volume, axis=axis), axis, 0, 1)


def _previous(volume: Volume, axis: int) -> Volume:
    """Give each cell the value of the one before it along `axis`, or zero at the near face."""
    return _padded(volume, axis, 1, -1)


def _padded(volume: Volume, axis: int, before: int, after: int) -> Volume:
    """Pad one axis with zeros. A negative width crops it."""
    padding = [(before, after, 0) if other == axis else (0, 0, 0) for other in range(3)]
    return jax.lax.pad(volume, jnp.zeros((), volume.dtype), padding)
