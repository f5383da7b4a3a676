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
DUAL_PACE = 3.0
# Each step goes this much further than it is told to. Below 2 that converges, and sooner.
RELAXATION = 1.8


@partial(jax.jit, static_argnames="margin")
def minimum_cut(
    cost: Volume, lean: Volume, sideways: ArrayLike, margin: int, steps: tuple[ArrayLike, ...]
) -> Volume:
    """The labels x in [0, 1] that minimise sum(cost |grad x|) + sum(lean x). O(steps T h w).

    They are 0 in the first `margin` frames and 1 in the last. Differences in space count `sideways` times
    as much as those in time; it is one number, or one for each axis. The labels above 1/2 are one side of the
    cut. `steps` has a count for each scale, from the finest. News travels one cell a step, so the coarse
    scales do most of the work.
    """
    cost, lean = jax.lax.stop_gradient((cost, lean))
    labels, flux = jnp.full((1, 1, 1), 0.5, cost.dtype), jnp.zeros((3, 1, 1, 1), cost.dtype)
    for level, count in reversed(list(enumerate(steps))):
        shape = tuple(max(min(side, 2), side >> level) for side in cost.shape)
        ends = jnp.arange(shape[0])[:, None, None]
        pinned = max(1, margin >> level)
        bounds = ends >= shape[0] - pinned, ends >= pinned
        # A cell twice as wide has twice the volume for its faces.
        problem = resample(cost, shape), 2**level * resample(lean, shape), sideways
        labels, flux = _descend(resample(labels, shape), resample(flux, shape), *problem, bounds, count)
    return labels


def _descend(
    labels: Volume,
    flux: Array,
    cost: Volume,
    lean: Volume,
    sideways: ArrayLike,
    bounds: tuple,
    count: ArrayLike,
) -> tuple[Volume, Array]:
    """Steps with Pock and Chambolle's diagonal preconditioner. The dual `flux` lies in the unit ball."""
    scales = (1.0, *jnp.broadcast_to(sideways, 2))
    edges = [scale * cost for scale in scales]
    pace = 1 / (DUAL_PACE * sum(edge + _previous(edge, axis) for axis, edge in enumerate(edges)))

    def step(_: int, state: tuple) -> tuple:
        labels, flux = state
        flows = [edge * part for edge, part in zip(edges, flux, strict=True)]
        divergence = sum(flow - _previous(flow, axis) for axis, flow in enumerate(flows))
        move = jnp.clip(labels + pace * (divergence - lean), *bounds) - labels
        pushed = [
            part + DUAL_PACE / 2 * _difference(labels + 2 * move, axis) for axis, part in enumerate(flux)
        ]
        shrink = jax.lax.rsqrt(jnp.maximum(sum(part**2 for part in pushed), 1))
        flux = [old + RELAXATION * (new * shrink - old) for old, new in zip(flux, pushed, strict=True)]
        return labels + RELAXATION * move, flux

    # No flux leaves through the far faces.
    flux = [part.at[(slice(None),) * axis + (-1,)].set(0) for axis, part in enumerate(flux)]  # type: ignore
    labels, flux = jax.lax.fori_loop(0, count, step, (labels, flux))
    return jnp.clip(labels, *bounds), jnp.stack(flux)


def _difference(volume: Volume, axis: int) -> Volume:
    """The next cell less this one, and zero at the far face."""
    return _padded(jnp.diff(volume, axis=axis), axis, 0, 1)


def _previous(volume: Volume, axis: int) -> Volume:
    return _padded(volume, axis, 1, -1)


def _padded(volume: Volume, axis: int, before: int, after: int) -> Volume:
    padding = [(before, after, 0) if other == axis else (0, 0, 0) for other in range(3)]
    return jax.lax.pad(volume, jnp.zeros((), volume.dtype), padding)
