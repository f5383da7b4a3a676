"""The cheapest surface in space and time at which one video can give way to another (Kwatra et al., 2003).

The videos overlap in a volume of T frames of h x w cells. Each cell gets the label 0 if it shows the first,
and 1 if it shows the second. With the labels relaxed to [0, 1], the problem is one of weighted total
variation, which is convex, and a level set of its minimiser is a minimum cut. Chambolle and Pock's
primal-dual method finds that with nothing but differences of arrays.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dtprob.inference.stitching.volumes import resample

Volume = Float[Array, "T h w"]

# The preconditioner's dual step is multiplied by this, and its primal step is divided by it.
DUAL_STEP_RATIO = 3.0
# Each step is over-relaxed by this factor, which speeds convergence. It has to be below 2.
RELAXATION = 1.8


@partial(jax.jit, static_argnames="margin")
def minimum_cut(
    cost: Volume, unary_cost: Volume, spatial_weight: ArrayLike, margin: int, steps: tuple[ArrayLike, ...]
) -> Volume:
    """Find the labels x in [0, 1] that minimise sum(cost |grad x|) + sum(unary_cost x), in O(steps T h w).

    The cells with labels above 1/2 show the second video. The problem is solved from coarse to fine.
    Information travels one cell a step, so the coarse scales do most of the work.

    Args:
        cost: the positive cost of cutting at each cell.
        unary_cost: what each cell pays for the label 1, which may be negative.
        spatial_weight: the factor on differences in space, where those in time have 1. It is one number, or
            one for each spatial axis.
        margin: the labels are fixed at 0 in this many frames at the start, and at 1 in as many at the end.
        steps: the number of steps at each scale, from the finest. Each scale halves all three axes.
    """
    cost, unary_cost = jax.lax.stop_gradient((cost, unary_cost))
    labels = jnp.full((1, 1, 1), 0.5, cost.dtype)
    flux = jnp.zeros((3, 1, 1, 1), cost.dtype)
    for level, count in reversed(list(enumerate(steps))):
        shape = tuple(max(min(side, 2), side >> level) for side in cost.shape)
        times = jnp.arange(shape[0])[:, None, None]
        fixed_frames = max(1, margin >> level)
        # The bounds are booleans that act as 0 and 1. They are equal in the margins, which fixes the labels.
        lower_bound = times >= shape[0] - fixed_frames
        upper_bound = times >= fixed_frames
        # The unary cost grows with a cell's volume, and the cut's cost with its faces' area. Each halving of
        # the resolution doubles the ratio of the two.
        problem = resample(cost, shape), 2**level * resample(unary_cost, shape), spatial_weight
        labels, flux = _primal_dual_steps(
            resample(labels, shape), resample(flux, shape), *problem, (lower_bound, upper_bound), count
        )
    return labels


def _primal_dual_steps(
    labels: Volume,
    flux: Float[Array, "3 T h w"],
    cost: Volume,
    unary_cost: Volume,
    spatial_weight: ArrayLike,
    bounds: tuple[Array, Array],
    count: ArrayLike,
) -> tuple[Volume, Array]:
    """Take `count` primal-dual steps at one scale, with Pock and Chambolle's diagonal preconditioner.

    The saddle-point form is min over x, max over |p| <= 1, of sum(cost p . grad x) + sum(unary_cost x). The
    primal x is `labels`, which stay between the lower and upper `bounds`. The dual p is `flux`, with a
    component for each axis. An edge links a cell to the next along one axis.
    """
    axis_weights = (1.0, *jnp.broadcast_to(spatial_weight, 2))
    edge_costs = [weight * cost for weight in axis_weights]
    # The preconditioner's primal step is 1 over the total cost of a cell's six edges.
    primal_step = 1 / (
        DUAL_STEP_RATIO * sum(edge + _previous(edge, axis) for axis, edge in enumerate(edge_costs))
    )

    def step(_: int, state: tuple) -> tuple:
        labels, flux = state
        flows = [edge * component for edge, component in zip(edge_costs, flux, strict=True)]
        divergence = sum(flow - _previous(flow, axis) for axis, flow in enumerate(flows))
        move = jnp.clip(labels + primal_step * (divergence - unary_cost), *bounds) - labels
        # The dual step is taken at the extrapolated labels. The preconditioner makes it 1 / (2 edge cost), so
        # the edge's cost cancels.
        ascended = [
            component + DUAL_STEP_RATIO / 2 * _forward_difference(labels + 2 * move, axis)
            for axis, component in enumerate(flux)
        ]
        # This factor projects each cell's flux onto the unit ball.
        projection = jax.lax.rsqrt(jnp.maximum(sum(component**2 for component in ascended), 1))
        flux = [old + RELAXATION * (new * projection - old) for old, new in zip(flux, ascended, strict=True)]
        return labels + RELAXATION * move, flux

    # The last cell along each axis has no edge to a next one, so that component of its flux is 0.
    flux = [component.at[(slice(None),) * axis + (-1,)].set(0) for axis, component in enumerate(flux)]  # type: ignore
    labels, flux = jax.lax.fori_loop(0, count, step, (labels, flux))
    return jnp.clip(labels, *bounds), jnp.stack(flux)


def _forward_difference(volume: Volume, axis: int) -> Volume:
    """Subtract each cell from the next along `axis`. The result is zero at the last cell."""
    return _padded(jnp.diff(volume, axis=axis), axis, 0, 1)


def _previous(volume: Volume, axis: int) -> Volume:
    """Give each cell the value of the one before it along `axis`, or zero if it is the first."""
    return _padded(volume, axis, 1, -1)


def _padded(volume: Volume, axis: int, before: int, after: int) -> Volume:
    """Pad one axis with zeros. A negative width crops it."""
    padding = [(before, after, 0) if other == axis else (0, 0, 0) for other in range(3)]
    return jax.lax.pad(volume, jnp.zeros((), volume.dtype), padding)
