"""Thin-plate splines (Bookstein, 1989), and the warps that they define between two sets of landmarks."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dtprob.inference.linalg import at_full_precision
from dtprob.transforms.warps import extent, grid_shape, pull, rescale

# A warp holds this many anchor points along each side of the frame in place.
ANCHORS = 6
# A warp is evaluated on a grid of at most this many points on a side, and interpolated.
GRID = 128
# Between the anchors a little motion is left on the border. Along a side of n grid points, it is faded out
# over 1 + n // POINTS_PER_FADE_POINT of them.
POINTS_PER_FADE_POINT = 32
# The spline's regularisation, with the frame's longer side as 1. Landmarks within about 1/200 of that side,
# as those of closed lips are, then share a displacement instead of tearing the picture.
SMOOTHING = 1e-4


def _basis(points: Array, centres: Array) -> Array:
    """Evaluate the (P, L + 3) basis at the points: r^2 log r for each centre, and then 1, x and y."""
    squared = (points[:, :1] - centres[:, 0]) ** 2 + (points[:, 1:] - centres[:, 1]) ** 2
    # r^2 log r = r^2 log(r^2) / 2, which is 0 at r = 0.
    radial = squared * jnp.log(jnp.where(squared > 0, squared, 1)) / 2
    return jnp.concatenate([radial, jnp.ones_like(points[:, :1]), points], axis=1)


@at_full_precision
def thin_plate(
    centres: Float[Array, "L 2"],
    values: Float[Array, "L k"],
    points: Float[Array, "P 2"],
    smoothing: float = 0,
) -> Float[Array, "P k"]:
    """Evaluate at `points` the function of least bending that takes `values` at `centres`.

    With `smoothing`, it takes them only approximately. The last three rows of the linear system keep the
    radial weights orthogonal to the affine part. It costs O(L^3 + P L).
    """
    count = len(centres)
    fit_rows = _basis(centres, centres)
    fit_rows += smoothing * jnp.eye(count, count + 3)
    system = jnp.concatenate([fit_rows, jnp.pad(fit_rows[:, count:].T, ((0, 0), (0, 3)))])
    return _basis(points, centres) @ jnp.linalg.solve(system, jnp.pad(values, ((0, 3), (0, 0))))


def _lattice(rows: int, columns: int) -> np.ndarray:
    """Return the (x, y) of a regular grid on the unit square, with the shape (rows, columns, 2)."""
    return np.dstack(np.meshgrid(np.linspace(0, 1, columns), np.linspace(0, 1, rows))).astype(np.float32)


def warp(
    picture: Array, start: Float[ArrayLike, "L 2"], end: Float[ArrayLike, "L 2"]
) -> Float[Array, "H W C"]:
    """Move the picture's landmarks from `start` to `end`, as (x, y) in pixels. Its border stays put.

    The spline gives the displacement from each place in the result back to its place in the picture.
    """
    size = extent(picture.shape)
    shape = grid_shape(picture.shape, GRID)
    aspect = size / size.max()
    on_border = np.pad(np.zeros((ANCHORS - 2, ANCHORS - 2), bool), 1, constant_values=True)
    anchors = _lattice(ANCHORS, ANCHORS)[on_border]
    start = jnp.asarray(start) / size
    end = jnp.asarray(end) / size
    # Positions are now shares of the width and height. The spline gets them about the frame's centre, with
    # the longer side as 1 on both axes, so that it bends alike in all directions.
    field = thin_plate(
        (jnp.concatenate([end, anchors]) - 0.5) * aspect,
        jnp.concatenate([start - end, 0 * anchors]),
        jnp.asarray((_lattice(*shape).reshape(-1, 2) - 0.5) * aspect),
        SMOOTHING,
    ).reshape(*shape, 2)
    # The fade rises from 0 at the border to 1, with each row's and column's distance from the nearer end.
    row_fade, column_fade = (
        np.minimum(np.minimum(np.arange(n), np.arange(n)[::-1]) / (1 + n // POINTS_PER_FADE_POINT), 1)
        for n in shape
    )
    fade = np.outer(row_fade, column_fade).astype(np.float32)[..., None]
    return pull(picture, rescale(field * fade, picture.shape))
