"""Frames from patches that meet along minimum cuts in space and time (Kwatra et al., 2003).

The new picture is a grid of equal cells. Each cell is filled from some place and time in a source clip, by a
patch that reaches half a cell further on every side, so that neighbouring patches overlap. A seam says how
one gives way to the other within their overlap.

A plain fade between two flames that differ would leave grey bands along the grid. So a seam follows a cut,
which goes where the two agree, or along an edge that one of them has anyway. Cuts are found on thumbnails,
whose pixels are called points here, and are then enlarged. Colours run from 0 to 1. `blur` smooths the last
axes with a triangular kernel, given a radius for each, and a radius of 1 changes nothing.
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
from dtprob.inference.stitching.join import COST_FLOOR_SHARE, GLARING_DIFFERENCE
from dtprob.inference.stitching.volumes import blur, resample

Clip = Float[Array, "T H W C"]
Volume = Float[Array, "T H W"]

# The iterations of `minimum_cut` at each of its scales, from the finest.
STEPS = (20, 100)
# A cut costs half as much where the two clips' gradients of brightness sum to this, per point.
EDGE_HEIGHT = 0.04
# The cost of a cut is smoothed over this radius, in points.
COST_RADIUS = 2
# Cutting between two frames costs this share of cutting between two points. At 1, a seam could not move fast
# enough to follow a flame.
TEMPORAL_COST_SHARE = 0.08
# The radius of the smallest island of one clip that a cut leaves within the other, in points.
ISLAND_RADIUS = 3
# The radius of the blend along a cut, in points.
BLEND_RADIUS = 1.6
# A cut in time starts to turn into a fade where a frame has this correlation with the next.
FADE_FROM_CORRELATION = 0.4
# From this correlation on, it is wholly a fade.
FULL_FADE_CORRELATION = 0.6
# The limit on `Seam.bend`. An even blend of black and white changes a channel by a quarter of its bend.
MOST_BEND = 1.5
# Even a slight difference in colour between two patches would show as a step in a plain sky. So one of up to
# this size is blended more widely than the rest.
FAINT_STEP = 0.12
# The radii of that wide blend, in frames, rows and columns. The difference is smoothed as much first, so that
# no detail is blended away. Wider radii would cost contrast.
SPREAD_RADII = (2, 5, 5)


class Seam(NamedTuple):
    """How one clip gives way to another: their overlap shows first + share (second - first) + offset - tint.

    The tint is share (1 - share) d^2 bend, where d is the clips' difference in brightness. It keeps the blend
    on the curve that the clips' own colours follow from dark to bright.
    """

    share: Float[Array, "... h w"]
    """The weight of the second clip."""
    offset: Float[Array, "... C h w"]
    """What the wide blend of a faint step in colour adds."""
    bend: Float[Array, "... C"]
    """Each channel's curvature as a function of brightness, from `_colour_curvature`."""


def find_seam(first: Clip, second: Clip, axis: int, delay: ArrayLike = 0.0) -> Seam:
    """Find the seam at which `first` gives way to `second` along `axis`, which is 0 for time.

    Both are thumbnails of the overlap. A positive `delay` pushes the seam towards the overlap's end: a cut at
    its start then costs `delay` times the cost of an average cut more than one at its end.
    """
    difference = jnp.moveaxis(second - first, -1, 0)
    mismatch = jnp.sqrt(jnp.mean(difference**2, 0))
    share = _share_across_cut(_cut_cost(first, second, mismatch), axis, delay)
    # `progress` runs from 0 to 1 along `axis`, and broadcasts against (T, H, W).
    progress = np.linspace(0, 1, first.shape[axis], dtype=np.float32).reshape(-1, *[1] * (2 - axis))
    if axis == 0:  # where frames change smoothly, a cut in time would show, so it becomes a linear fade
        share += _temporal_smoothness(first, second) * (progress - share)
    faint_step = _faint_step(difference, mismatch)
    # The faint step follows a wider blend than the rest, which is widened in time only for a seam in time.
    wide_share = blur(share, 1 if axis else SPREAD_RADII[0], *SPREAD_RADII[1:])
    # The overlap's ends must show each clip as it is. This is 0 there, and 1 in the middle 70%.
    taper = np.minimum(1, 8 * progress * (1 - progress))
    extra_share = (wide_share - share) * taper
    frames_and_channels = (len(first), len(faint_step))
    bend = jnp.broadcast_to(_colour_curvature(jnp.stack([first, second])), frames_and_channels)
    return Seam(share, jnp.moveaxis(extra_share * faint_step, 0, 1), bend)


def _cut_cost(first: Clip, second: Clip, mismatch: Volume) -> Volume:
    """Price a cut at each point. It grows with the RMS `mismatch`, and is less along either clip's edges.

    Above `GLARING_DIFFERENCE` it grows with the square, since so large a mismatch shows as a grey patch. The
    share `COST_FLOOR_SHARE` of the mean cost is added everywhere, which keeps the cut smooth.
    """
    edges = sum(jnp.hypot(*jnp.gradient(clip.mean(-1), axis=(1, 2))) for clip in (first, second))
    cost = blur(
        mismatch * (1 + mismatch / GLARING_DIFFERENCE) / (1 + edges / EDGE_HEIGHT), COST_RADIUS, COST_RADIUS
    )
    return cost + COST_FLOOR_SHARE * cost.mean() + 1e-6


def _share_across_cut(cost: Volume, axis: int, delay: ArrayLike) -> Volume:
    """Find the minimum cut across `axis`, and return the second clip's share, softened along the cut."""
    cost = jnp.moveaxis(cost, axis, 0)  # `minimum_cut` cuts across the first axis
    axis_costs = np.array([TEMPORAL_COST_SHARE, 1, 1], np.float32)
    other_axes_costs = np.delete(axis_costs, axis) / axis_costs[axis]
    # The cut keeps this many points from either end. In space, the blend along it needs the room.
    margin = 2 if axis else 1
    cost_of_showing_second = jnp.full_like(cost, delay * cost.mean() / len(cost))
    shows_second = minimum_cut(cost, cost_of_showing_second, other_axes_costs, margin, STEPS)
    # Smoothing removes the islands that so few iterations leave where two cuts cost the same.
    shows_second = blur(jnp.moveaxis(shows_second, 0, axis), ISLAND_RADIUS, ISLAND_RADIUS) > 0.5
    return blur(shows_second.astype(cost.dtype), BLEND_RADIUS, BLEND_RADIUS)


def _faint_step(difference: Float[Array, "C T H W"], mismatch: Volume) -> Float[Array, "C T H W"]:
    """Smooth the difference between two clips, and fade it out where its RMS exceeds `FAINT_STEP`."""
    broad = blur(difference, *SPREAD_RADII)
    faint = broad / (1 + (jnp.mean(broad**2, 0) / FAINT_STEP**2) ** 2)
    return faint.clip(-mismatch, mismatch)  # so that points at which the two clips agree are not changed


def _colour_curvature(colours: Float[Array, "... C"]) -> Float[Array, "C"]:
    """Fit each channel as a quadratic in brightness, and return the coefficients of the square.

    In a fire, the colour halfway from white to black is orange, whereas a linear blend would give grey.
    """
    colours = colours.reshape(-1, colours.shape[-1])
    colours -= colours.mean(0)
    brightness = colours.mean(-1, keepdims=True)
    # The squared brightness, made orthogonal to a constant and to the brightness itself.
    regressor = (
        brightness**2
        - jnp.mean(brightness**2)
        - brightness * jnp.mean(brightness**3) / (jnp.mean(brightness**2) + 1e-12)
    )
    return jnp.clip(
        jnp.mean(regressor * (colours - brightness), 0) / (jnp.mean(regressor**2) + 1e-8),
        -MOST_BEND,
        MOST_BEND,
    )


def _temporal_smoothness(first: Clip, second: Clip) -> Float[Array, "H W"]:
    """Rate each point from 0 where frames flicker, which hides a cut in time, to 1 where a cut would show."""
    mean_squared_step = jnp.mean(jnp.diff(first, axis=0) ** 2 + jnp.diff(second, axis=0) ** 2, (0, 3))
    variance = first.var(0).mean(-1) + second.var(0).mean(-1)
    # A series whose successive values have the correlation r has a mean squared step of 2 (1 - r) variance.
    correlation = 1 - blur(mean_squared_step, *SPREAD_RADII[1:]) / (
        2 * blur(variance, *SPREAD_RADII[1:]) + 1e-12
    )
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
    """Make frames that begin as `tail` and end as `head`, by a cut in time.

    The two are equally long: the end of one clip, and the start of the next. The cut is found on thumbnails
    with a point for every `stride` pixels.
    """
    if len(tail) <= 2 or min(tail.shape[1:3]) <= stride:  # there is no room for a cut, so fade linearly
        share = np.linspace(0, 1, len(tail) + 2, dtype=np.float32)[1:-1, None, None, None]
        return tail + share * (head - tail)
    return blend(tail, head, find_seam(thumbnails(tail, stride), thumbnails(head, stride), 0))


def _mirrored(index: Array, length: int) -> Array:
    """Reflect indices into the range from 0 to `length` - 1."""
    index = index % (2 * length)
    return jnp.minimum(index, 2 * length - 1 - index)


def _gather_patches(
    source: Array, places: Array, time: Array, cell: Shape
) -> Float[Array, "rows columns 2h 2w C"]:
    """Gather frame `time` of every cell's patch, which is the cell and half a cell on each side.

    `places` holds each cell's (first frame, top, left) in the source, and `cell` is its (h, w). Beyond its
    ends, the source is mirrored.
    """
    frames = _mirrored(places[..., 0] + time, len(source))[..., None, None]
    rows, columns = (
        _mirrored(places[..., axis, None] + np.arange(2 * side) - side // 2, source.shape[axis])
        for axis, side in zip((1, 2), cell, strict=True)
    )
    picked = source.at[frames, rows[..., None], columns[..., None, :]].get(mode="promise_in_bounds")
    return picked.astype(float) / full_scale(source.dtype)


def _overlaps(pieces: Array, axis: int) -> tuple[Array, Array]:
    """Return the overlaps in a line of n pieces, (..., n, H, W, C), which are patches or whole rows of them.

    The line runs across the picture if `axis` is -2, and down it if -3. The overlaps are the second half of
    each piece but the last, and the first half of the piece after it.
    """
    first_halves, second_halves = jnp.split(pieces, 2, axis)
    return second_halves[..., :-1, :, :, :], first_halves[..., 1:, :, :, :]


def _join_line(pieces: Array, seams: Seam, axis: int) -> Array:
    """Blend a line of pieces, as for `_overlaps`, into one picture that covers just their cells."""
    first_halves, second_halves = jnp.split(pieces, 2, axis)
    parts = (
        first_halves[..., :1, :, :, :],
        blend(*_overlaps(pieces, axis), seams),
        second_halves[..., -1:, :, :, :],
    )
    # Axis -4 counts the n + 1 parts. It is moved next to `axis` and merged with it, to lay them end to end.
    line = jnp.moveaxis(jnp.concatenate(parts, -4), -4, axis - 1)
    margin = first_halves.shape[axis] // 2  # half a cell
    return jax.lax.slice_in_dim(jax.lax.collapse(line, axis - 1, axis + 1), margin, -margin, axis=axis)


def _find_seams(pieces: Array, reaches: Array, axis: int) -> Seam:
    """Find the seam in each overlap of lines of pieces, (T, ..., n, H, W, C), along `axis`, -2 or -3.

    `reaches` is (..., n), as for `quilt`. The fields of the result are (T, ..., n - 1, ...).
    """
    delays = reaches[..., :-1] - reaches[..., 1:]
    # Both sides become (overlaps, T, H, W, C), so that each overlap is a clip, whose axes count from 0.
    clip_axis = axis + 4
    pairs = [jax.lax.collapse(jnp.moveaxis(part, 0, -4), 0, -4) for part in _overlaps(pieces, axis)]
    seams = jax.lax.map(
        lambda overlap: find_seam(overlap[0], overlap[1], clip_axis, overlap[2]), (*pairs, delays.ravel())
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
    """Render the frames of a grid of cells, cropped to `size`, a (height, width) in pixels.

    Seams are found on the thumbnails: first between the patches of each row, and then between the rows. The
    frames are then blended along them at full size, one at a time.

    Args:
        small: the source's `thumbnails`, with a point for every `stride` pixels.
        places: where each cell is copied from: its first frame, and its top and left in points.
        reaches: how hard each patch pushes its seams outwards. The difference between two neighbours is
            the `delay` of `find_seam`.
        patch: the number of frames, and a cell's height and width in points.
    """
    times = jnp.arange(patch[0])
    cell = patch[1:]
    pieces = jax.vmap(lambda time: _gather_patches(small, places, time, cell))(times)
    seams_in_rows = _find_seams(pieces, reaches, -2)
    seams_between_rows = _find_seams(_join_line(pieces, seams_in_rows, -2), reaches.mean(1), -3)
    pixel_places = places * np.array([1, stride, stride], np.int32)
    cell_pixels = tuple(stride * side for side in cell)

    def render_frame(given: tuple[Array, Seam, Seam]) -> Array:
        time, seams_in_rows, seams_between_rows = given
        rows = _join_line(_gather_patches(source, pixel_places, time, cell_pixels), seams_in_rows, -2)
        return _join_line(rows, seams_between_rows, -3)[: size[0], : size[1]]

    return jax.lax.map(render_frame, (times, seams_in_rows, seams_between_rows))
