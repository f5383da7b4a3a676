"""Frames from patches that meet along minimum cuts in space and time (Kwatra et al., 2003).

A fade between two flames that differ leaves a grey band along the nodes' grid. A cut goes where the two
agree, or along an edge that one of them has anyway. Cuts are found on thumbnails, and enlarged.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from dtprob.core.frames import full_scale
from dtprob.inference.merging.mosaic import Shape, pool
from dtprob.inference.stitching.cut import minimum_cut
from dtprob.inference.stitching.join import FLOOR, GLARING
from dtprob.inference.stitching.volumes import blur, resample

Clip = Float[Array, "T H W C"]
Volume = Float[Array, "T H W"]

# The cut's steps at each scale, from the finest.
STEPS = (20, 100)
# A cut costs half as much along an edge of this height, where white is 1.
EDGE_HEIGHT = 0.04
# A cut between frames costs this share of one between pixels. At 1 it could not follow a flame.
TEMPORAL_COST_SHARE = 0.08
# The radius of the smallest piece that a cut leaves, in points of the thumbnails.
ISLAND_RADIUS = 3
# The radius of the blend along a cut, in the same points.
BLEND_RADIUS = 1.6
# A cut in time starts to turn into a fade where a frame has this correlation with the next.
FADE_FROM_CORRELATION = 0.4
# From this correlation on, it is wholly a fade.
FULL_FADE_CORRELATION = 0.6
# The limit on a `Seam`'s bend. A blend of black and white is tinted by up to a quarter of this.
MOST_BEND = 1.5
# A step in colour of up to this, where white is 1, is spread out, since it would show in a plain sky.
FAINT = 0.12
# It is spread over these radii, in frames, rows and columns. The step is smoothed as much first, so that no
# detail is blended away. Wider radii would cost contrast.
SPREAD_RADII = (2, 5, 5)


class Seam(NamedTuple):
    """An overlap shows first + share (second - first) + offset, in colours that follow `bend`."""

    share: Float[Array, "... h w"]
    offset: Float[Array, "... C h w"]
    bend: Float[Array, "... C"]


def find_seam(first: Clip, second: Clip, axis: int, delay: ArrayLike = 0.0) -> Seam:
    """Find the seam at which `first` gives way to `second` along `axis`, which is 0 for time.

    A positive `delay` pushes the seam later: a whole overlap earlier, it would pay that share of a usual
    cut's cost more.
    """
    difference = jnp.moveaxis(second - first, -1, 0)
    mismatch = jnp.sqrt(jnp.mean(difference**2, 0))
    share = _share_across_cut(_cut_cost(first, second, mismatch), axis, delay)
    progress = np.linspace(0, 1, first.shape[axis], dtype=np.float32).reshape(-1, *[1] * (2 - axis))
    if axis == 0:
        share += _temporal_smoothness(first, second) * (progress - share)
    faint_step = _faint_step(difference, mismatch)
    # The faint step follows a wider blend than the rest, except near the ends of the overlap.
    wide_share = blur(share, 1 if axis else SPREAD_RADII[0], *SPREAD_RADII[1:])
    spread = (wide_share - share) * np.minimum(1, 8 * progress * (1 - progress))
    bend = jnp.broadcast_to(_colour_curvature(jnp.stack([first, second])), (len(first), len(faint_step)))
    return Seam(share, jnp.moveaxis(spread * faint_step, 0, 1), bend)


def _cut_cost(first: Clip, second: Clip, mismatch: Volume) -> Volume:
    """Price a cut at each point. It grows with the RMS `mismatch`, and is less along either clip's edges."""
    edges = sum(jnp.hypot(*jnp.gradient(clip.mean(-1), axis=(1, 2))) for clip in (first, second))
    cost = blur(mismatch * (1 + mismatch / GLARING) / (1 + edges / EDGE_HEIGHT), 2, 2)
    return cost + FLOOR * cost.mean() + 1e-6


def _share_across_cut(cost: Volume, axis: int, delay: ArrayLike) -> Volume:
    """Find the minimum cut across `axis`, and return the second clip's share, softened along the cut."""
    cost = jnp.moveaxis(cost, axis, 0)
    scales = np.array([TEMPORAL_COST_SHARE, 1, 1], np.float32)
    margin = 2 if axis else 1  # in space, the blend needs room within the overlap
    lean = jnp.full_like(cost, delay * cost.mean() / len(cost))
    side = minimum_cut(cost, lean, np.delete(scales, axis) / scales[axis], margin, STEPS)
    # Smoothing removes the islands that a few steps leave where two cuts cost the same.
    side = blur(jnp.moveaxis(side, 0, axis), ISLAND_RADIUS, ISLAND_RADIUS) > 0.5
    return blur(side.astype(cost.dtype), BLEND_RADIUS, BLEND_RADIUS)


def _faint_step(difference: Float[Array, "C T H W"], mismatch: Volume) -> Float[Array, "C T H W"]:
    """Extract the broad part of the difference between two clips, where it is no more than about `FAINT`."""
    broad = blur(difference, *SPREAD_RADII)
    faint = broad / (1 + (jnp.mean(broad**2, 0) / FAINT**2) ** 2)
    return faint.clip(-mismatch, mismatch)  # what the two share stays as it is


def _colour_curvature(colours: Float[Array, "... C"]) -> Float[Array, "C"]:
    """Fit each channel as a quadratic in brightness, and return the coefficients of the square.

    Halfway from a white flame to black is orange, where a plain blend would be grey.
    """
    colours = colours.reshape(-1, colours.shape[-1])
    colours -= colours.mean(0)
    grey = colours.mean(-1, keepdims=True)
    # The squared brightness, made orthogonal to a constant and to the brightness itself.
    curve = grey**2 - jnp.mean(grey**2) - grey * jnp.mean(grey**3) / (jnp.mean(grey**2) + 1e-12)
    return jnp.clip(
        jnp.mean(curve * (colours - grey), 0) / (jnp.mean(curve**2) + 1e-8), -MOST_BEND, MOST_BEND
    )


def _temporal_smoothness(first: Clip, second: Clip) -> Float[Array, "H W"]:
    """Rate each place from 0 where frames flicker, which hides a cut in time, to 1 where it would pop."""
    steps = jnp.mean(jnp.diff(first, axis=0) ** 2 + jnp.diff(second, axis=0) ** 2, (0, 3))
    variance = first.var(0).mean(-1) + second.var(0).mean(-1)
    correlation = 1 - blur(steps, *SPREAD_RADII[1:]) / (2 * blur(variance, *SPREAD_RADII[1:]) + 1e-12)
    return jnp.clip(
        (correlation - FADE_FROM_CORRELATION) / (FULL_FADE_CORRELATION - FADE_FROM_CORRELATION), 0, 1
    )


def blend(first: Array, second: Array, seam: Seam) -> Array:
    """Blend two overlapping (..., H, W, C) pictures along a seam, which is enlarged to their size."""
    share, offset = (resample(field, first.shape[-3:-1]) for field in seam[:2])
    share = share[..., None]
    difference = second - first
    tint = share * (1 - share) * difference.mean(-1, keepdims=True) ** 2 * seam.bend[..., None, None, :]
    return first + share * difference - tint + jnp.moveaxis(offset, -3, -1)


def thumbnails(clip: Array, stride: int, multiple: int = 1) -> Clip:
    """Shrink a clip to means of `stride` x `stride` pixels, where white is 1.

    The thumbnails' sides are rounded up to a `multiple`, by mirroring.
    """
    extra = [(0, -side % (stride * multiple)) for side in clip.shape[1:3]]

    def shrink(frame: Array) -> Array:
        return pool(jnp.pad(frame, [*extra, (0, 0)], "symmetric").astype(float), (stride, stride))

    return jax.lax.map(shrink, clip) / full_scale(clip.dtype)


@partial(jax.jit, static_argnames="stride")
def splice(tail: Clip, head: Clip, stride: int) -> Clip:
    """Make frames that begin as `tail` and end as `head`, by a cut in time on thumbnails of this stride."""
    if len(tail) <= 2 or min(tail.shape[1:3]) <= stride:  # there is no room for a cut
        share = np.linspace(0, 1, len(tail) + 2, dtype=np.float32)[1:-1, None, None, None]
        return tail + share * (head - tail)
    return blend(tail, head, find_seam(thumbnails(tail, stride), thumbnails(head, stride), 0))


def _mirrored(index: Array, length: int) -> Array:
    """Reflect indices into the range from 0 to `length` - 1."""
    index = index % (2 * length)
    return jnp.minimum(index, 2 * length - 1 - index)


def _patches(source: Array, places: Array, time: Array, cell: Shape) -> Float[Array, "rows columns 2h 2w C"]:
    """Gather one frame of every node's patch, which is its cell and half a cell on each side."""
    frames = _mirrored(places[..., 0] + time, len(source))[..., None, None]
    rows, columns = (
        _mirrored(places[..., axis, None] + np.arange(2 * side) - side // 2, source.shape[axis])
        for axis, side in zip((1, 2), cell, strict=True)
    )
    picked = source.at[frames, rows[..., None], columns[..., None, :]].get(mode="promise_in_bounds")
    return picked.astype(float) / full_scale(source.dtype)


def _overlaps(pieces: Array, axis: int) -> tuple[Array, Array]:
    """Return the overlaps in a line of pieces, (..., n, H, W, C), which runs along the negative `axis`.

    They are the second half of each piece but the last, and the first half of the piece after it.
    """
    before, after = jnp.split(pieces, 2, axis)
    return after[..., :-1, :, :, :], before[..., 1:, :, :, :]


def _joined(pieces: Array, seams: Seam, axis: int) -> Array:
    """Blend a line of pieces into one along their seams, and crop its outer margins."""
    before, after = jnp.split(pieces, 2, axis)
    parts = before[..., :1, :, :, :], blend(*_overlaps(pieces, axis), seams), after[..., -1:, :, :, :]
    line = jnp.moveaxis(jnp.concatenate(parts, -4), -4, axis - 1)
    margin = before.shape[axis] // 2
    return jax.lax.slice_in_dim(jax.lax.collapse(line, axis - 1, axis + 1), margin, -margin, axis=axis)


def _find_seams(pieces: Array, reaches: Array, axis: int) -> Seam:
    """Find the seam in each overlap of lines of pieces, (T, ..., n, H, W, C). The seams keep time first."""
    delays = reaches[..., :-1] - reaches[..., 1:]
    pairs = [jax.lax.collapse(jnp.moveaxis(part, 0, -4), 0, -4) for part in _overlaps(pieces, axis)]
    seams = jax.lax.map(
        lambda overlap: find_seam(overlap[0], overlap[1], axis + 4, overlap[2]), (*pairs, delays.ravel())
    )
    return Seam(
        *(jnp.moveaxis(field.reshape(*delays.shape, *field.shape[1:]), delays.ndim, 0) for field in seams)
    )


@partial(jax.jit, static_argnames=("patch", "stride", "size"))
def quilt(
    source: Array,
    small: Clip,
    places: Int[Array, "rows columns 3"],
    reaches: Float[Array, "rows columns"],
    patch: Shape,
    stride: int,
    size: Shape,
) -> Clip:
    """Render the frames of a grid of nodes, cropped to `size`.

    Seams are found on the thumbnails: first between the patches of each row, and then between the rows.
    The frames are then blended along them at full size, one at a time.

    Args:
        small: the source's thumbnails, with a point for every `stride` pixels.
        places: each node's first frame in the source, and the corner of its cell, in points.
        reaches: a node with more than its neighbour pushes their seam away. See `find_seam`'s `delay`.
        patch: the number of frames, and a cell's height and width in points.
    """
    times = jnp.arange(patch[0])
    cell = patch[1:]
    pieces = jax.vmap(lambda time: _patches(small, places, time, cell))(times)
    across = _find_seams(pieces, reaches, -2)
    down = _find_seams(_joined(pieces, across, -2), reaches.mean(1), -3)
    corners = places * np.array([1, stride, stride], np.int32)
    cell_pixels = tuple(stride * side for side in cell)

    def frame(given: tuple[Array, Seam, Seam]) -> Array:
        time, across, down = given
        strips = _joined(_patches(source, corners, time, cell_pixels), across, -2)
        return _joined(strips, down, -3)[: size[0], : size[1]]

    return jax.lax.map(frame, (times, across, down))
