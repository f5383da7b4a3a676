"""Where each part of one picture lies in another: Lucas and Kanade's method, from coarse to fine."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.transforms.warps import Field, extent, grid_shape, pull, rescale

# The coarsest grid has at most this many points on a side. A motion of about one of them is found.
COARSEST = 12
ITERATIONS = 4
# Half the width, in grid points, of the window within which the flow is taken to be constant.
WINDOW = 5
# Where gradients have less than this share of the picture's mean power, the flow is that nearby.
STIFFNESS = 0.05
# The power of a gradient that is all rounding.
FLAT = 1e-7
# A flow counts for nothing if it explains the first share of the difference, and in full from the second.
EXPLAINED = (0.3, 0.6)


def optical_flow(first: Float[Array, "h w C"], second: Float[Array, "h w C"]) -> Field:
    """The field d for which second(x + d(x)) is close to first(x). O(h w)."""
    shapes = [first.shape[:2]]
    while max(shapes[-1]) > COARSEST:
        shapes.append(grid_shape(first.shape, max(shapes[-1]) // 2))
    field = jnp.zeros((*shapes[-1], 2), first.dtype)
    for shape in reversed(shapes):
        field = _refine(rescale(first, shape, 1.5), rescale(second, shape, 1.5), rescale(field, shape))
    return field * _credit(first, second, field)


def _credit(first: Array, second: Array, field: Field) -> Float[Array, "h w 1"]:
    """0 where motion explains little of the difference, as between two unrelated patterns of stripes."""
    errors = [jnp.sum((other - first) ** 2, -1) for other in (second, pull(second, field))]
    before, after = jnp.moveaxis(rescale(jnp.dstack(errors), first.shape, 3 * WINDOW), -1, 0)
    # Where nothing differs, there is no evidence against the flow that reaches there from nearby.
    explained = 1 - after / (before + STIFFNESS * before.mean() + FLAT)
    return jnp.interp(explained, jnp.array(EXPLAINED), jnp.arange(2.0))[..., None]


def _refine(first: Array, second: Array, field: Field) -> Field:
    pixels = extent(first.shape)

    def step(_: int, field: Field) -> Field:
        moved, shift = pull(second, field, cubic=False), field * pixels
        dy, dx = jnp.gradient((first + moved) / 2, axis=(0, 1))
        change = dx * shift[..., :1] + dy * shift[..., 1:] + first - moved
        products = [(a * b).sum(-1) for a, b in ((dx, dx), (dx, dy), (dy, dy), (dx, change), (dy, change))]
        sums = rescale(jnp.dstack([*products, shift]), first.shape, WINDOW)
        xx, xy, yy, x, y, near_x, near_y = jnp.moveaxis(sums, -1, 0)
        ridge = STIFFNESS * jnp.mean(xx + yy) + FLAT
        xx, yy, x, y = xx + ridge, yy + ridge, x + ridge * near_x, y + ridge * near_y
        return jnp.dstack([yy * x - xy * y, xx * y - xy * x]) / (xx * yy - xy**2)[..., None] / pixels

    return jax.lax.fori_loop(0, ITERATIONS, step, field)
