"""Optical flow between two streams, smooth in space and time: Lucas and Kanade's method on volumes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.inference.stitching.volumes import blur, resample

Stream = Float[Array, "C T h w"]
Flow = Float[Array, "2 T h w"]
"""(x, y), as shares of the frame's width and height."""

# The flow is found at a quarter of the streams' size and then at half, in this many steps each.
SHRINKS = (4, 2)
ITERATIONS = 3
# It is taken to be constant within these radii: frames, rows, columns.
WINDOW = (5, 4, 4)
# Where gradients have less than this share of their mean power, the flow is that nearby.
STIFFNESS = 0.1
# A step moves at most this many cells, beyond which gradients say nothing.
LONGEST_STEP = 1.0
# The flow levels off at this share of the frame. More would bend waves out of their shape.
FARTHEST = 0.06
# The power of a gradient that is all rounding.
FLAT = 1e-7


@jax.jit
def align(first: Stream, second: Stream, mobility: Float[Array, "h w"]) -> Flow:
    """The flow d for which first(x - d / 2) is close to second(x + d / 2). O(T h w).

    It is scaled by `mobility`, which is 0 where the picture must stay as it is.
    """
    pair = jnp.stack([first, second]).mean(1)
    flow = jnp.zeros((2, first.shape[1], 1, 1), first.dtype)
    for shrink in SHRINKS:
        shape = tuple(max(2, side // shrink) for side in first.shape[2:])
        flow = _refine(resample(pair, shape), resample(flow, shape))
    flow /= (1 + ((flow**2).sum(0) / FARTHEST**2) ** 2) ** 0.25
    # Nothing may be fetched from beyond the frame, where the edge would repeat as streaks.
    height, width = first.shape[2:]
    down, across = np.indices((height, width), np.float32)
    room = np.stack(
        [np.minimum(across, width - 1 - across) / width, np.minimum(down, height - 1 - down) / height]
    )
    return mobility * jnp.clip(resample(flow, (height, width)), -room[:, None] / 2, room[:, None] / 2)


def meet(first: Stream, second: Stream, flow: Flow) -> tuple[Stream, Stream]:
    """Each stream, moved halfway towards the other."""
    return _displaced(first, -flow / 2), _displaced(second, flow / 2)


def _displaced(stream: Stream, flow: Flow) -> Stream:
    """At each cell, the value one displacement away, by linear interpolation."""
    _, count, height, width = stream.shape
    x = jnp.clip(jnp.arange(width) + width * flow[0], 0, width - 1)
    y = jnp.clip(jnp.arange(height)[:, None] + height * flow[1], 0, height - 1)
    left, top = jnp.minimum(x.astype(jnp.int32), width - 2), jnp.minimum(y.astype(jnp.int32), height - 2)
    corner = (jnp.arange(count)[:, None, None] * height + top) * width + left

    def channel(values: Array) -> Array:
        a, b, c, d = (
            values.ravel().at[corner + offset].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for offset in (0, 1, width, width + 1)
        )
        upper, lower = a + (x - left) * (b - a), c + (x - left) * (d - c)
        return upper + (y - top) * (lower - upper)

    return jnp.stack([channel(values) for values in stream])


def _refine(pair: Float[Array, "2 T h w"], flow: Flow) -> Flow:
    cells = jnp.array(pair.shape[:1:-1], pair.dtype)[:, None, None, None]

    def step(_: int, flow: Flow) -> Flow:
        (first,), (second,) = meet(pair[:1], pair[1:], flow)
        dy, dx = jnp.gradient((first + second) / 2, axis=(1, 2))
        shift = flow * cells
        change = dx * shift[0] + dy * shift[1] + first - second
        sums = blur(jnp.stack([dx * dx, dx * dy, dy * dy, dx * change, dy * change, *shift]), *WINDOW)
        xx, xy, yy, x, y, near_x, near_y = sums
        ridge = STIFFNESS * jnp.mean(xx + yy) + FLAT
        xx, yy, x, y = xx + ridge, yy + ridge, x + ridge * near_x, y + ridge * near_y
        solved = jnp.stack([yy * x - xy * y, xx * y - xy * x]) / (xx * yy - xy**2)
        return (shift + jnp.clip(solved - shift, -LONGEST_STEP, LONGEST_STEP)) / cells

    return blur(jax.lax.fori_loop(0, ITERATIONS, step, flow), 3, 2, 2)
