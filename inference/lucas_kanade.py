"""The least-squares step of Lucas and Kanade's optical flow, for pictures and for space-time volumes.

Brightness constancy, linearised about the present flow, gives each point one equation in the new flow (u, v):
dx u + dy v = target, where (dx, dy) is the picture's gradient. The flow is taken to be constant within a
window, which leaves a 2 x 2 system per point. A caller warps its pictures, averages `normal_equation_terms`
and the present flow over its own kind of window, and hands the averages to `solve_flow`. A flow is measured
in pixels of the arrays that are given here.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

# A squared gradient below this counts as none. It is added to the ridge, so that the system can be solved
# even in a flat picture.
FLAT = 1e-7

Values = Float[Array, "..."]


def normal_equation_terms(
    first: Values, second: Values, flow_x: Values, flow_y: Values, axes: tuple[int, int]
) -> list[Values]:
    """Return each point's dx dx, dx dy, dy dy, dx target and dy target, in the shape of the pictures.

    `first` and `second` have already been aligned by the present flow, and the gradient is that of their
    mean. `axes` are the axes of their rows and columns.
    """
    dy, dx = jnp.gradient((first + second) / 2, axis=axes)
    target = dx * flow_x + dy * flow_y + first - second
    return [dx * dx, dx * dy, dy * dy, dx * target, dy * target]


def solve_flow(window_means: Float[Array, "7 ..."], stiffness: float, axis: int) -> Array:
    """Solve each point's 2 x 2 system by Cramer's rule, and stack the new flow's (x, y) along `axis`.

    `window_means` holds the local means of the five `normal_equation_terms`, and then of the present flow's x
    and y. A ridge pulls the solution towards that local mean flow. It is `stiffness` times the mean squared
    gradient of the whole array, so the local mean flow prevails wherever the gradients are weaker than that.
    """
    xx, xy, yy, target_x, target_y, mean_flow_x, mean_flow_y = window_means
    ridge = stiffness * jnp.mean(xx + yy) + FLAT
    xx = xx + ridge
    yy = yy + ridge
    target_x = target_x + ridge * mean_flow_x
    target_y = target_y + ridge * mean_flow_y
    numerators = jnp.stack([yy * target_x - xy * target_y, xx * target_y - xy * target_x], axis)
    return numerators / jnp.expand_dims(xx * yy - xy**2, axis)
