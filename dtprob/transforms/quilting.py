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

# The cut's steps at each scale, from the finest.
STEPS = (20, 100)
# A cut costs half as much along an edge of this height, where white is 1.
EDGE = 0.04
# A cut between frames costs this share of one between pixels. At 1 it could not follow a flame.
IN_TIME = 0.08
# Radii in points of the thumbnails: of the least piece that a cut leaves, and of the blend along it.
ISLAND = 3
BLEND = 1.6
# As the correlation of a frame with the next rises over this range, a cut in time turns into a fade.
SMOOTH = (0.4, 0.6)
# A blend of black and white is tinted by up to a quarter of this.
MOST_BEND = 1.5
# A step in colour of up to this is spread over these radii, since it would show in a plain sky. The step is
# smoothed as much first, so that no detail is blended away. Wider radii would cost contrast.
FAINT = 0.12
FAINT_RADII = (2, 5, 5)


class Seam(NamedTuple):
    """An overlap shows first + share (second - first) + offset, in colours that follow `bend`."""

    share: Float[Array, "... h w"]
    offset: Float[Array, "... C h w"]
    bend: Float[Array, "... C"]


def find_seam(first: Clip, second: Clip, axis: int, delay: ArrayLike = 0.0) -> Seam:
    """The seam at which `first` gives way to `second` along `axis`.

    To lie a whole overlap later, it would pay the share `delay` of a usual cut's cost.
    """
    length, difference = first.shape[axis], jnp.moveaxis(second - first, -1, 0)
    mismatch = jnp.sqrt(jnp.mean(difference**2, 0))
    edges = sum(jnp.hypot(*jnp.gradient(clip.mean(-1), axis=(1, 2))) for clip in (first, second))
    cost = blur(mismatch * (1 + mismatch / GLARING) / (1 + edges / EDGE), 2, 2)
    cost = jnp.moveaxis(cost + FLOOR * cost.mean() + 1e-6, axis, 0)
    scales = np.array([IN_TIME, 1, 1], np.float32)
    margin = 2 if axis else 1  # in space, the blend needs room within the overlap
    lean = jnp.full_like(cost, delay * cost.mean() / length)
    side = minimum_cut(cost, lean, np.delete(scales, axis) / scales[axis], margin, STEPS)
    # Smoothing sinks the islands that a few steps leave where two cuts cost the same.
    side = blur(jnp.moveaxis(side, 0, axis), ISLAND, ISLAND) > 0.5
    share = blur(side.astype(cost.dtype), BLEND, BLEND)
    even = np.linspace(0, 1, length, dtype=np.float32).reshape(-1, *[1] * (2 - axis))
    if axis == 0:
        share += _smoothness(first, second) * (even - share)
    broad = blur(difference, *FAINT_RADII)
    faint = broad / (1 + (jnp.mean(broad**2, 0) / FAINT**2) ** 2)
    faint = faint.clip(-mismatch, mismatch)  # what the two share stays as it is
    spread = (blur(share, 1 if axis else FAINT_RADII[0], *FAINT_RADII[1:]) - share) * np.minimum(
        1, 8 * even * (1 - even)
    )
    bend = jnp.broadcast_to(_bend(jnp.stack([first, second])), (len(first), len(faint)))
    return Seam(share, jnp.moveaxis(spread * faint, 0, 1), bend)


def _bend(colours: Float[Array, "... C"]) -> Float[Array, "C"]:
    """Each channel's coefficient of squared brightness, in a quadratic fit.

    Halfway from a white flame to black is orange, where a plain blend would be grey.
    """
    colours = colours.reshape(-1, colours.shape[-1])
    colours -= colours.mean(0)
    grey = colours.mean(-1, keepdims=True)
    curve = grey**2 - jnp.mean(grey**2) - grey * jnp.mean(grey**3) / (jnp.mean(grey**2) + 1e-12)
    return jnp.clip(
        jnp.mean(curve * (colours - grey), 0) / (jnp.mean(curve**2) + 1e-8), -MOST_BEND, MOST_BEND
    )


def _smoothness(first: Clip, second: Clip) -> Float[Array, "H W"]:
    """From 0 where frames flicker, which hides a cut in time, to 1 where a cut would pop."""
    steps = jnp.mean(jnp.diff(first, axis=0) ** 2 + jnp.diff(second, axis=0) ** 2, (0, 3))
    variance = first.var(0).mean(-1) + second.var(0).mean(-1)
    correlation = 1 - blur(steps, *FAINT_RADII[1:]) / (2 * blur(variance, *FAINT_RADII[1:]) + 1e-12)
    return jnp.clip((correlation - SMOOTH[0]) / (SMOOTH[1] - SMOOTH[0]), 0, 1)


def blend(first: Array, second: Array, seam: Seam) -> Array:
    share, offset = (resample(field, first.shape[-3:-1]) for field in seam[:2])
    share, difference = share[..., None], second - first
    tint = share * (1 - share) * difference.mean(-1, keepdims=True) ** 2 * seam.bend[..., None, None, :]
    return first + share * difference - tint + jnp.moveaxis(offset, -3, -1)


def thumbnails(clip: Array, stride: int, multiple: int = 1) -> Clip:
    """Means of `stride` x `stride` pixels. Their sides are rounded up to a `multiple`, by mirroring."""
    extra = [(0, -side % (stride * multiple)) for side in clip.shape[1:3]]

    def shrink(frame: Array) -> Array:
        return pool(jnp.pad(frame, [*extra, (0, 0)], "symmetric").astype(float), (stride, stride))

    return jax.lax.map(shrink, clip) / full_scale(clip.dtype)


@partial(jax.jit, static_argnames="stride")
def splice(tail: Clip, head: Clip, stride: int) -> Clip:
    """Frames that begin as `tail` and end as `head`."""
    if len(tail) <= 2 or min(tail.shape[1:3]) <= stride:  # there is no room for a cut
        share = np.linspace(0, 1, len(tail) + 2, dtype=np.float32)[1:-1, None, None, None]
        return tail + share * (head - tail)
    return blend(tail, head, find_seam(thumbnails(tail, stride), thumbnails(head, stride), 0))


def _mirrored(index: Array, length: int) -> Array:
    index = index % (2 * length)
    return jnp.minimum(index, 2 * length - 1 - index)


def _patches(source: Array, places: Array, time: Array, cell: Shape) -> Float[Array, "rows columns 2h 2w C"]:
    """One frame of every node's patch: its cell, and half a cell on each side."""
    frames = _mirrored(places[..., 0] + time, len(source))[..., None, None]
    rows, columns = (
        _mirrored(places[..., axis, None] + np.arange(2 * side) - side // 2, source.shape[axis])
        for axis, side in zip((1, 2), cell, strict=True)
    )
    picked = source.at[frames, rows[..., None], columns[..., None, :]].get(mode="promise_in_bounds")
    return picked.astype(float) / full_scale(source.dtype)


def _overlaps(pieces: Array, axis: int) -> tuple[Array, Array]:
    """Of a line of pieces, (..., n, H, W, C): the second half of each along `axis`, and the next's first."""
    before, after = jnp.split(pieces, 2, axis)
    return after[..., :-1, :, :, :], before[..., 1:, :, :, :]


def _joined(pieces: Array, seams: Seam, axis: int) -> Array:
    """A line of pieces as one, without its outer margins."""
    before, after = jnp.split(pieces, 2, axis)
    parts = before[..., :1, :, :, :], blend(*_overlaps(pieces, axis), seams), after[..., -1:, :, :, :]
    line, margin = jnp.moveaxis(jnp.concatenate(parts, -4), -4, axis - 1), before.shape[axis] // 2
    return jax.lax.slice_in_dim(jax.lax.collapse(line, axis - 1, axis + 1), margin, -margin, axis=axis)


def _seams(pieces: Array, reaches: Array, axis: int) -> Seam:
    """Of lines of pieces, (T, ..., n, H, W, C). Both keep time first."""
    delays = reaches[..., :-1] - reaches[..., 1:]
    pairs = [jax.lax.collapse(jnp.moveaxis(part, 0, -4), 0, -4) for part in _overlaps(pieces, axis)]
    seams = jax.lax.map(lambda job: find_seam(job[0], job[1], axis + 4, job[2]), (*pairs, delays.ravel()))
    return Seam(*(jnp.moveaxis(f.reshape(*delays.shape, *f.shape[1:]), delays.ndim, 0) for f in seams))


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
    """The frames of a grid of nodes, cropped to `size`, and made one at a time.

    Args:
        small: the source's thumbnails, with a point for every `stride` pixels.
        places: each node's first frame in the source, and the corner of its cell, in points.
        reaches: a node with more than its neighbour pushes their seam away. See `find_seam`'s `delay`.
        patch: the number of frames, and a cell's height and width in points.
    """
    times, cell = jnp.arange(patch[0]), patch[1:]
    pieces = jax.vmap(lambda time: _patches(small, places, time, cell))(times)
    across = _seams(pieces, reaches, -2)
    down = _seams(_joined(pieces, across, -2), reaches.mean(1), -3)
    corners, pixels = places * np.array([1, stride, stride], np.int32), tuple(stride * side for side in cell)

    def frame(given: tuple[Array, Seam, Seam]) -> Array:
        time, across, down = given
        strips = _joined(_patches(source, corners, time, pixels), across, -2)
        return _joined(strips, down, -3)[: size[0], : size[1]]

    return jax.lax.map(frame, (times, across, down))
