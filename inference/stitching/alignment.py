"""Optical flow between two streams, smooth in space and time: Lucas and Kanade's method on volumes.

A stream is a run of T frames of footage, with C channels, shrunk to a grid of h x w cells. The two are about
to be spliced, and the flow relates frame t of one to frame t of the other. Moving both halfway along it lines
up their features, so that the splice shows less. The flow is refined from coarse to fine, with the
least-squares step of `lucas_kanade`.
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
# The radii of Lucas and Kanade's window, within which the flow is taken to be constant: in frames, rows and
# columns.
WINDOW = (5, 4, 4)
# Where the gradients have less than this share of their mean power, the flow follows its window's mean.
STIFFNESS = 0.1
# A step changes the flow by at most this many cells, since the linearisation holds no further.
LONGEST_STEP = 1.0
# The flow levels off at this share of the frame. More would bend waves out of their shape.
LARGEST_FLOW = 0.06
# The flow of each size is finally smoothed over these radii, in frames, rows and columns.
SMOOTHING_RADII = (3, 2, 2)


@jax.jit
def align(first: Stream, second: Stream, mobility: Float[Array, "h w"]) -> Flow:
    """Find the flow d for which first(x - d / 2) is close to second(x + d / 2). It costs O(T h w).

    The flow is multiplied by `mobility`, which runs from 0, where the picture must not be warped, to 1.
    """
    grey_pair = jnp.stack([first, second]).mean(1)
    flow = jnp.zeros((2, first.shape[1], 1, 1), first.dtype)
    for shrink in SHRINK_FACTORS:
        shape = tuple(max(2, side // shrink) for side in first.shape[2:])
        flow = _refine(resample(grey_pair, shape), resample(flow, shape))
    # A soft limit: the length d becomes d / (1 + (d / LARGEST_FLOW)^4)^(1/4).
    flow /= (1 + ((flow**2).sum(0) / LARGEST_FLOW**2) ** 2) ** 0.25
    # Nothing may be fetched from beyond the frame, where the edge would repeat as streaks. So each component
    # of the flow is kept within half of the distance to the nearer edge.
    height, width = first.shape[2:]
    rows, columns = np.indices((height, width), np.float32)
    edge_distance = np.stack(
        [np.minimum(columns, width - 1 - columns) / width, np.minimum(rows, height - 1 - rows) / height]
    )
    limit = edge_distance[:, None] / 2
    return mobility * jnp.clip(resample(flow, (height, width)), -limit, limit)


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
    # The index, in a flattened channel, of the top left one of the four cells around each position.
    corner = (jnp.arange(count)[:, None, None] * height + top) * width + left

    def interpolate(values: Array) -> Array:
        """Interpolate one channel. The positions are already clipped, so the gather needs no checks."""
        top_left, top_right, bottom_left, bottom_right = (
            values.ravel().at[corner + offset].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for offset in (0, 1, width, width + 1)
        )
        upper = top_left + (x - left) * (top_right - top_left)
        lower = bottom_left + (x - left) * (bottom_right - bottom_left)
        return upper + (y - top) * (lower - upper)

    return jnp.stack([interpolate(values) for values in stream])


def _refine(pair: Float[Array, "2 T h w"], flow: Flow) -> Flow:
    """Improve the flow between two grey streams at one size, by Lucas-Kanade steps of limited length."""
    # Multiplying by (width, height) turns shares of the frame into cells.
    grid_size = jnp.array(pair.shape[:1:-1], pair.dtype)[:, None, None, None]

    def step(_: int, flow: Flow) -> Flow:
        (first,), (second,) = meet(pair[:1], pair[1:], flow)
        flow_in_cells = flow * grid_size
        terms = normal_equation_terms(first, second, flow_in_cells[0], flow_in_cells[1], axes=(1, 2))
        solved = solve_flow(blur(jnp.stack([*terms, *flow_in_cells]), *WINDOW), STIFFNESS, axis=0)
        return (flow_in_cells + jnp.clip(solved - flow_in_cells, -LONGEST_STEP, LONGEST_STEP)) / grid_size

    return blur(jax.lax.fori_loop(0, ITERATIONS, step, flow), *SMOOTHING_RADII)
