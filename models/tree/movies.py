"""The default engine for movies: large roots that play on or jump in time, and meet along minimum cuts.

Roots are chosen as in `patches`, and are not halved, since small pieces of a flame show as blocks. A block
is one new row of roots in time. There are three resolutions: frames are assembled at full size, cuts are
found on thumbnails, and roots are searched for at half the thumbnails' size.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from dtprob.inference.merging.choices import Chooser, independent
from dtprob.inference.merging.mixing import mix
from dtprob.inference.merging.mosaic import Shape, margin, patch_shape
from dtprob.inference.merging.roots import History, RootOptions, draw_roots, no_history
from dtprob.inference.merging.surroundings import Source, make_library
from dtprob.models.tree import patches
from dtprob.models.tree.patches import BlockNumber, SignalForm
from dtprob.transforms import quilting

# A frame under this many pixels on a side has no room for cuts.
SMALLEST_SIDE = 32
# Thumbnails have about this many points along the shorter side. The search has half as many.
SIDE = 72
# About this many roots, one above another, span the length of the shorter side. Flames and falls tear less
# when roots are tall.
ROOTS_DOWN = 2.25
# About this many roots, side by side, span the same length.
ROOTS_ACROSS = 3
# The subject, which is what moves, fills the view if it is a square of this share of the shorter side.
FULL_VIEW_SHARE = 0.7
# Roots shrink with the subject, down to this share of their full size.
LEAST_SUBJECT = 0.45
# The search sees the still picture this many times stronger, so that a root moves only to a like part of it.
LAYOUT_WEIGHT = 2
# Added to a root's log misfit for each recent root that it would repeat.
REPLAY_PENALTY = 4.0
# Added to the log misfit of a patch that holds a flare. It is below the penalty of a replay, which is worse.
FLARE_PENALTY = 3.0
# A flare is a point over this many standard deviations from its mean. It counts in full from 1.5 times that.
FLARE_DEVIATIONS = 6.0
# In finding flares, this share of the mean variance is added to each point's variance.
VARIANCE_FLOOR_SHARE = 0.01
# The size of the library, by whether roots move. If they do not, it only gives the scale of a misfit.
LIBRARY_SIZES = {False: 64, True: 2048}
# The choices of the second level: a root draws its seams in, leaves them alone, or pushes them out.
REACHES = (-0.5, 0.0, 0.5)
# This reach drives a seam to the end of its overlap.
SLIVER_REACH = -30.0
# A seam at the end of its overlap takes up this many points of the thumbnails.
SEAM_ROOM = 4


class Plan(NamedTuple):
    """The static sizes of a draw."""

    stride: int
    """Pixels in each point of the thumbnails, along a side."""
    cell: Shape
    """A root, in points of the search."""
    grid: Shape
    """The number of roots along each axis. In time there are two: the last row, and the new one."""
    size: Shape
    """The (height, width) of a new frame, in pixels."""
    overlap: int
    """The frames that one block shares with the next."""
    levels: int
    """The number of levels that choose: the roots, and then perhaps their reaches."""


class Material(NamedTuple):
    """One source, prepared for drawing."""

    signal: Shaped[Array, "T H W C"]
    small: Array
    """The thumbnails, on which cuts are found."""
    source: Source
    flare_penalties: Float[Array, "..."]
    """The penalty for a root at each place of the source."""


Prepared = tuple[Sequence[Material], Float[Array, "k"]]
"""Each source's material, and its weight in a mixture."""


def subject_of(sources: Sequence[Array | np.ndarray]) -> float:
    """Measure the size of what moves, where 1 fills the view. If it fitted in one root, it would be copied.

    A pixel's activity is its mean squared change between sampled frames. The moving area is the effective
    number of active pixels, (sum of activity)^2 / (sum of activity^2). The largest subject counts.
    """
    sizes = []
    for source in map(np.asarray, sources):
        every = max(1, min(source.shape[1:3]) // SIDE)
        thumbnails = source[:: max(1, len(source) // 100), ::every, ::every].astype(np.float32)
        activity = np.mean(np.diff(thumbnails, axis=0) ** 2, (0, 3), dtype=float) + 1e-20
        area = activity.sum() ** 2 / np.sum(activity**2)
        sizes.append(math.sqrt(area) / min(activity.shape) / FULL_VIEW_SHARE)
    return round(float(np.clip(max(sizes), LEAST_SUBJECT, 1)), 2)


def plan(sources: Sequence[SignalForm], shape: Shape, subject: float) -> Plan:
    """Choose the sizes of the thumbnails and the roots. A root's length in time is that of `patches`."""
    side = min(min(source.shape[1:3]) for source in sources)
    stride = max(1, round(side / SIDE))
    cells = patches.plan(sources, "neighbours", shape).cells
    subject_points = subject * side / (2 * stride)
    # A root's sides are multiples of 4, since its margin is a quarter of it.
    root = [4 * max(1, round(subject_points / count / 4)) for count in (ROOTS_DOWN, ROOTS_ACROSS)]
    grid = [-(-length // (2 * stride * step)) for length, step in zip(shape[1:], root, strict=True)]
    return Plan(stride, (cells[0][0], *root), (2, *grid), shape[1:], cells[0][0] // 2, len(cells))


def peak_bytes(source: SignalForm, plan: Plan) -> float:
    """Estimate the memory for one source's material and one block of it. The factors were measured."""
    frames, channels = patch_shape(plan.cell)[0], source.shape[-1]
    points = math.prod(source.shape) / plan.stride**2
    nodes = 4 * math.prod(plan.grid[1:]) * math.prod(plan.cell[1:])
    return 30 * points + frames * channels * (16 * math.prod(plan.size) + 100 * nodes)


def _roots_move(signal: Array, plan: Plan) -> bool:
    """Whether roots may come from elsewhere in the picture.

    At the source's own size a root keeps its place in the view, so that what is still stays still.
    """
    return signal.shape[1:3] != plan.size


def prepare(sources: Sequence[Array], weights: Array, plan: Plan) -> tuple[Prepared, list[History]]:
    """Prepare each source for drawing, and give it an empty history."""
    made = [
        _prepare(source, plan.stride, plan.cell, LIBRARY_SIZES[_roots_move(source, plan)])
        for source in sources
    ]
    materials = [Material(signal, *parts) for signal, parts in zip(sources, made, strict=True)]
    return (materials, weights), [no_history(source, plan.grid, plan.cell) for _, source, _ in made]


@partial(jax.jit, static_argnames=("stride", "cell", "shifts"))
def _prepare(signal: Array, stride: int, cell: Shape, shifts: int) -> tuple[Array, Source, Array]:
    """Compute one source's thumbnails, the features and library of its search, and its flare penalties."""
    thumbnails = quilting.thumbnails(signal, stride, multiple=2)
    moving, layout = jnp.split(patches.features_of(thumbnails, (1, 2, 2)), [signal.shape[-1]], -1)
    features = jnp.concatenate([moving - moving.mean(0), LAYOUT_WEIGHT * layout], -1)
    sides = np.array(features.shape[:-1])
    first = margin(cell)
    features = jnp.pad(features, [*np.c_[first, first + 2 * np.array(cell)].tolist(), (0, 0)], "symmetric")
    library = make_library(features, first + patches.shifts(sides, cell, shifts), cell)
    source = Source(library.blurred, jnp.asarray(first), jnp.asarray(first + sides, jnp.int32), (library,))
    return thumbnails, source, _flare_penalties(moving, features.shape[:-1], cell)


def _flare_penalties(moving: Array, padded_shape: Shape, cell: Shape) -> Array:
    """The penalty for a root at each place, from the point of its patch that is furthest from its mean.

    A flame that leaps once into a dark corner is recognised each time that it returns, and leaves its
    outline in the draw's variance.
    """
    squares = jnp.mean((moving - moving.mean(0)) ** 2, -1)
    deviations = jnp.sqrt(squares / (squares.mean(0) + VARIANCE_FLOOR_SHARE * squares.mean() + 1e-12))
    # Take the maximum over each patch, one axis at a time, padded so that a place indexes the result.
    window = patch_shape(cell)
    before = 2 * np.array(margin(cell))
    after = np.array(padded_shape) + window - 1 - before - squares.shape
    for axis, edges in enumerate(zip(before.tolist(), after.tolist(), strict=True)):
        sizes, padding = [1] * 3, [(0, 0)] * 3
        sizes[axis], padding[axis] = window[axis], edges
        deviations = jax.lax.reduce_window(deviations, 0.0, jax.lax.max, sizes, (1, 1, 1), padding)
    return FLARE_PENALTY * jnp.clip(2 * (deviations / FLARE_DEVIATIONS - 1), 0, 1)


def block(
    chooser: Chooser,
    prepared: Prepared,
    plan: Plan,
    thresholds: Array,
    fidelity: Array,
    number: BlockNumber,
    histories: list[History],
) -> tuple[Array, list[History]]:
    """Draw a new row of roots from each source, cut their patches together, and mix the sources' frames.

    Also return the histories for the next block.
    """
    materials, weights = prepared
    signals, next_histories = [], []
    lead = margin(plan.cell)[0]  # the frames of a patch that come before its cell
    reuse_penalty = jnp.asarray(patches.SCALES[3].reuse_penalty)
    search_size = tuple(-(-side // (2 * plan.stride)) for side in plan.size)
    size = tuple(2 * plan.stride * side for side in search_size)
    patch = patch_shape(plan.cell)[0], 2 * plan.cell[1], 2 * plan.cell[2]
    for index, ((signal, thumbnails, source, flare_penalties), history) in enumerate(
        zip(materials, histories, strict=True)
    ):
        # The first row is never shown, and the second's patch starts at the draw's first frame.
        aligned = patches.aligned_places(source, plan.cell, plan.grid, search_size, number - 1, fidelity)
        options = RootOptions(
            aligned.at[..., 0, 0].add(lead),
            reuse_penalty,
            thresholds[0],
            fidelity,
            jnp.asarray(REPLAY_PENALTY),
            _roots_move(signal, plan),
            flare_penalties,
        )
        num_layout_features = source.features.shape[-1] - signal.shape[-1]
        roots, history = draw_roots(chooser(index), source, options, history, plan.cell, num_layout_features)
        # Quilting takes each patch's first frame, and its place in points of the thumbnails.
        places = (roots[1] - source.first).at[..., 0].add(-lead).at[..., 1:].multiply(2)
        reaches = jnp.zeros(plan.grid[1:])
        if plan.levels > 1:
            choices = chooser(index)(1, independent(jnp.ones((*plan.grid[1:], len(REACHES)))))
            reaches = thresholds[1] * jnp.asarray(REACHES)[choices]
        signals.append(
            quilting.quilt(
                signal, thumbnails, places, reaches + _sliver_reaches(plan), patch, plan.stride, size
            )
        )
        next_histories.append(history)
    return mix(signals, weights, (1, plan.stride, plan.stride)), next_histories


def _sliver_reaches(plan: Plan) -> np.ndarray:
    """The reaches by which a last row or column of roots that barely enters the picture is left out.

    Its seam would have no room to wander, and would show as a line along the picture's edge.
    """
    reaches = np.zeros(plan.grid[1:], np.float32)
    for axis, (pixels, cell, count) in enumerate(zip(plan.size, plan.cell[1:], plan.grid[1:], strict=True)):
        # In points of the thumbnails a root is 2 cell wide, and its neighbour's patch covers half of it.
        shown = pixels / plan.stride - 2 * cell * (count - 1)
        if count > 1 and shown <= cell - SEAM_ROOM:
            np.moveaxis(reaches, axis, 0)[-1] += SLIVER_REACH
    return reaches


def join(tail: Array, head: Array, plan: Plan) -> Array:
    """Splice the end of one block to the start of the next."""
    return quilting.splice(tail, head, plan.stride)
