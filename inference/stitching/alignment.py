"""Optical flow between two streams, smooth in space and time: Lucas and Kanade's method on volumes.

Moving both streams halfway along the flow lines up their features, so that a cut between them shows less. The
flow is refined from coarse to fine, with the least-squares step of `lucas_kanade`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.inference.lucas_kanade import normal_equation_terms, solve_flow
from dtprob.inference.stitching.volumes import blur, resample

Stream = Float[Array, "C T h w"]
Flow = Float[Array, "2 T h w"]
"""Displacements (x, y), as shares of the frame's width and height."""

# The flow is found at a quarter of the streams' size, and then at half.
SHRINK_FACTORS = (4, 2)
# The number of Lucas-Kanade steps at each size.
ITERATIONS = 3
# The flow is taken to be constant within these radii, in frames, rows and columns.
WINDOW = (5, 4, 4)
# Where gradients have less than this share of their mean power, the flow is that nearby.
STIFFNESS = 0.1
# A step moves at most this many cells, beyond which gradients say nothing.
LONGEST_STEP = 1.0
# The flow levels off at this share of the frame. More would bend waves out of their shape.
LARGEST_FLOW = 0.06
# The flow of each size is finally smoothed over these radii, in frames, rows and columns.
SMOOTHING_RADII = (3, 2, 2)


@jax.jit
def align(first: Stream, second: Stream, mobility: Float[Array, "h w"]) -> Flow:
    """Find the flow d for which first(x - d / 2) is close to second(x + d / 2). It costs O(T h w).

    It is scaled by `mobility`, which is 0 where the picture must stay as it is.
    """
    grey_pair = jnp.stack([first, second]).mean(1)
    flow = jnp.zeros((2, first.shape[1], 1, 1), first.dtype)
    for shrink in SHRINK_FACTORS:
        shape = tuple(max(2, side // shrink) for side in first.shape[2:])
        flow = _refine(resample(grey_pair, shape), resample(flow, shape))
    flow /= (1 + ((flow**2).sum(0) / LARGEST_FLOW**2) ** 2) ** 0.25
    # Nothing may be fetched from beyond the frame, where the edge would repeat as streaks.
    height, width = first.shape[2:]
    rows, columns = np.indices((height, width), np.float32)
    edge_distance = np.stack(
        [np.minimum(columns, width - 1 - columns) / width, np.minimum(rows, height - 1 - rows) / height]
    )
    return mobility * jnp.clip(
        resample(flow, (height, width)), -edge_distance[:, None] / 2, edge_distance[:, None] / 2
    )


def meet(first: Stream, second: Stream, flow: Flow) -> tuple[Stream, Stream]:
    """Move each stream halfway along the flow, towards the other."""
    return _displaced(first, -flow / 2), _displaced(second, flow / 2)


def _displaced(stream: Stream, flow: Flow) -> Stream:
    """Warp a stream: each cell takes the value one displacement away, by bilinear interpolation."""
    _, count, height, width = stream.shape
    x = jnp.clip(jnp.arange(width) + width * flow[0], 0, width - 1)
    y = jnp.clip(jnp.arange(height)[:, None] + height * flow[1], 0, height - 1)
    left = jnp.minimum(x.astype(jnp.int32), width - 2)
    top = jnp.minimum(y.astype(jnp.int32), height - 2)
    corner = (jnp.arange(count)[:, None, None] * height + top) * width + left

    def channel(values: Array) -> Array:
        top_left, top_right, bottom_left, bottom_right = (
            values.ravel().at[corner + offset].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for offset in (0, 1, width, width + 1)
        )
        upper = top_left + (x - left) * (top_right - top_left)
        lower = bottom_left + (x - left) * (bottom_right - bottom_left)
        return upper + (y - top) * (lower - upper)

    return jnp.stack([channel(values) for values in stream])


def _refine(pair: Float[Array, "2 T h w"], flow: Flow) -> Flow:
    """Improve the flow between two grey streams at one size, by Lucas-Kanade steps of limited length."""
    grid_size = jnp.array(pair.shape[:1:-1], pair.dtype)[:, None, None, None]

    def step(_: int, flow: Flow) -> Flow:
        (first,), (second,) = meet(pair[:1], pair[1:], flow)
        shift = flow * grid_size
        terms = normal_equation_terms(first, second, shift[0], shift[1], axes=(1, 2))
        solved = solve_flow(blur(jnp.stack([*terms, *shift]), *WINDOW), STIFFNESS, axis=0)
        return (shift + jnp.clip(solved - shift, -LONGEST_STEP, LONGEST_STEP)) / grid_size

    return blur(jax.lax.fori_loop(0, ITERATIONS, step, flow), *SMOOTHING_RADII)
