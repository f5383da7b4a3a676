"""Dense optical flow between two pictures, by Lucas and Kanade's method from coarse to fine.

The flow is a `Field`: (x, y) displacements as shares of the picture's width and height. The least-squares
step is that of `inference.lucas_kanade`, summed over the colour channels. The flow is faded out wherever it
explains little of the difference between the pictures.

`rescale(picture, shape, radius)` resizes with a triangular kernel of that radius, so at the picture's own
shape it takes local means.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.inference.lucas_kanade import FLAT, normal_equation_terms, solve_flow
from dtprob.transforms.warps import Field, extent, grid_shape, pull, rescale

# The coarsest grid has at most this many points on a side. Motions of up to about its spacing are found.
COARSEST_SIDE = 12
# On each grid the pictures are smoothed over this radius, in grid points.
SMOOTHING_RADIUS = 1.5
# The number of Lucas-Kanade steps on each grid.
ITERATIONS = 4
# Half the width, in grid points, of the window within which the flow is taken to be constant.
WINDOW = 5
# The same for the window within which the flow is judged.
CONFIDENCE_WINDOW = 3 * WINDOW
# Where the squared gradient is under this share of its mean over the picture, a point mostly takes the mean
# flow around it.
STIFFNESS = 0.05
# The flow is dropped where it explains less than this share of the squared difference.
LEAST_EXPLAINED = 0.3
# The flow is kept in full where it explains at least this share.
FULLY_EXPLAINED = 0.6


def optical_flow(first: Float[Array, "h w C"], second: Float[Array, "h w C"]) -> Field:
    """Find the field d for which second(x + d(x)) is close to first(x). It costs O(h w)."""
    shapes = [first.shape[:2]]
    while max(shapes[-1]) > COARSEST_SIDE:
        shapes.append(grid_shape(first.shape, max(shapes[-1]) // 2))
    field = jnp.zeros((*shapes[-1], 2), first.dtype)
    for shape in reversed(shapes):
        small_first = rescale(first, shape, SMOOTHING_RADIUS)
        small_second = rescale(second, shape, SMOOTHING_RADIUS)
        field = _refine(small_first, small_second, rescale(field, shape))
    return field * _confidence(first, second, field)


def _confidence(first: Array, second: Array, field: Field) -> Float[Array, "h w 1"]:
    """Weigh the flow from 0 to 1, by the share of the local squared difference that it explains.

    The weight is 0 between two unrelated patterns of stripes, for example.
    """
    # These are the squared differences before and after the flow is applied.
    errors = [jnp.sum((other - first) ** 2, -1) for other in (second, pull(second, field))]
    before, after = jnp.moveaxis(rescale(jnp.dstack(errors), first.shape, CONFIDENCE_WINDOW), -1, 0)
    # The terms that are added to `before` bring this near 1 where the pictures hardly differ, since nothing
    # there speaks against the flow. `FLAT` is the power of rounding errors.
    explained = 1 - after / (before + STIFFNESS * before.mean() + FLAT)
    return jnp.interp(explained, jnp.array((LEAST_EXPLAINED, FULLY_EXPLAINED)), jnp.arange(2.0))[..., None]


def _refine(first: Array, second: Array, field: Field) -> Field:
    """Improve the flow between two (h, w, C) pictures on one grid, by Lucas-Kanade steps."""
    size_in_points = extent(first.shape)

    def step(_: int, field: Field) -> Field:
        moved = pull(second, field, cubic=False)
        flow_in_points = field * size_in_points
        terms = normal_equation_terms(
            first, moved, flow_in_points[..., :1], flow_in_points[..., 1:], axes=(0, 1)
        )
        summed_over_channels = [term.sum(-1) for term in terms]
        window_means = rescale(jnp.dstack([*summed_over_channels, flow_in_points]), first.shape, WINDOW)
        return solve_flow(jnp.moveaxis(window_means, -1, 0), STIFFNESS, axis=-1) / size_in_points

    return jax.lax.fori_loop(0, ITERATIONS, step, field)
