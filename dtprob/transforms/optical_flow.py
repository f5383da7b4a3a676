"""Dense optical flow between two pictures, by Lucas and Kanade's method from coarse to fine.

The least-squares step is that of `inference.lucas_kanade`, summed over the colour channels. The flow is faded
out wherever it explains little of the difference between the pictures.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.inference.lucas_kanade import FLAT, normal_equation_terms, solve_flow
from dtprob.transforms.warps import Field, extent, grid_shape, pull, rescale

# The coarsest grid has at most this many points on a side. A motion of about one of them is found.
COARSEST_SIDE = 12
# The number of Lucas-Kanade steps on each grid.
ITERATIONS = 4
# Half the width, in grid points, of the window within which the flow is taken to be constant.
WINDOW = 5
# Where gradients have less than this share of the picture's mean power, the flow is that nearby.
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
        field = _refine(rescale(first, shape, 1.5), rescale(second, shape, 1.5), rescale(field, shape))
    return field * _confidence(first, second, field)


def _confidence(first: Array, second: Array, field: Field) -> Float[Array, "h w 1"]:
    """Weigh the flow from 0 to 1, by the share of the local squared difference that it explains.

    The weight is 0 between two unrelated patterns of stripes, for example.
    """
    errors = [jnp.sum((other - first) ** 2, -1) for other in (second, pull(second, field))]
    before, after = jnp.moveaxis(rescale(jnp.dstack(errors), first.shape, 3 * WINDOW), -1, 0)
    # Where nothing differs, there is no evidence against the flow that reaches there from nearby.
    explained = 1 - after / (before + STIFFNESS * before.mean() + FLAT)
    return jnp.interp(explained, jnp.array((LEAST_EXPLAINED, FULLY_EXPLAINED)), jnp.arange(2.0))[..., None]


def _refine(first: Array, second: Array, field: Field) -> Field:
    """Improve the flow between two (h, w, C) pictures on one grid, by Lucas-Kanade steps."""
    pixels = extent(first.shape)

    def step(_: int, field: Field) -> Field:
        moved = pull(second, field, cubic=False)
        shift = field * pixels
        terms = normal_equation_terms(first, moved, shift[..., :1], shift[..., 1:], axes=(0, 1))
        summed_over_channels = [term.sum(-1) for term in terms]
        window_means = rescale(jnp.dstack([*summed_over_channels, shift]), first.shape, WINDOW)
        return solve_flow(jnp.moveaxis(window_means, -1, 0), STIFFNESS, axis=-1) / pixels

    return jax.lax.fori_loop(0, ITERATIONS, step, field)
