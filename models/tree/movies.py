"""The default synthesis of `TreeTexture` for movies: large patches of a source that meet along minimum cuts.

The new movie is a grid of boxes in time and space, the *roots*. Each copies a patch of a source, and either
plays on from the root before it or jumps in time. Roots are chosen as in `patches`, but are not subdivided,
since small pieces of a flame look blocky. A *block*, the output that is made at once, is one new row of roots
in time.

- There are three resolutions. Frames are assembled in *pixels*, cuts are found on *thumbnails*, and the
  *search* for roots works at half the thumbnails' size. A *point* is a pixel of either of the last two.
- A root's box is its *cell*, and its *patch* adds a *margin* on each side. Its *place* is where the box
  starts in the source.
- A patch's *misfit* is its mean squared difference from the roots around it.
- The *library* is the sample of places to which a root can move from its own part of the picture.
- A root's *reach* biases the cuts around it. A seam moves away from whichever root has the larger reach.

This is one of three engines. `TreeTexture` calls `plan` and `prepare` once, and then `block` and `join` for
each block. See `texture.Engine`.
"""

import math
from collections.abc import Callable, Sequence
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
# Thumbnails have about this many points along the shorter side.
THUMBNAIL_SIDE = 72
# The points of the thumbnails in each point of the search, along a side.
SEARCH_STRIDE = 2
# About this many roots, one above another, span the length of the shorter side. Flames and falls tear less
# when roots are tall.
ROOTS_DOWN = 2.25
# About this many roots, side by side, span the same length.
ROOTS_ACROSS = 3
# The subject, which is what moves, fills the view if it is a square of this share of the shorter side.
FULL_VIEW_SHARE = 0.7
# Roots shrink with the subject, down to this share of their full size.
LEAST_SUBJECT = 0.45
# The subject is measured on a sample of the frames. It has at least this many, if the source does.
SUBJECT_FRAMES = 100
# The layout is each point's mean and deviation over time. The search multiplies it by this, so that a root
# moves only to a part of the picture that looks like its own.
LAYOUT_WEIGHT = 2
# Added to a root's log misfit for each recent root whose footage it would replay.
REPLAY_PENALTY = 4.0
# Added to the log misfit of a patch that holds a flare. It is below the penalty of a replay, which is worse.
FLARE_PENALTY = 3.0
# A flare is a point that lies over this many of its standard deviations in time from its mean in time. Its
# penalty rises from 0 there, and is full at 1.5 times as many.
FLARE_DEVIATIONS = 6.0
# Flares are avoided only if the patches that hold them have less than this share of the variance.
MOST_FLARE_SHARE = 0.5
# In finding flares, this share of the mean variance is added to each point's variance.
VARIANCE_FLOOR_SHARE = 0.01
# The size of the library, by whether roots move. If they do not, it only gives the scale of a misfit.
LIBRARY_SIZES = {False: 64, True: 2048}
# After its place, a root chooses one of these reaches, which the second threshold scales. It draws its seams
# in, leaves them alone, or pushes them out. The unit is the cost of a usual cut.
REACHES = (-0.5, 0.0, 0.5)
# This reach drives a seam to the end of its overlap, so that the root does not show.
SLIVER_REACH = -30.0
# A seam at the end of its overlap takes up this many points of the thumbnails.
SEAM_ROOM = 4
# The measured bytes of memory for each value of a source's thumbnails.
SOURCE_THUMBNAIL_BYTES = 30
# The measured bytes for each value of a block's frames.
BLOCK_FRAME_BYTES = 16
# The measured bytes for each value of a block's thumbnails, on which the cuts are found.
BLOCK_THUMBNAIL_BYTES = 100


class Plan(NamedTuple):
    """The sizes of the roots and the blocks for one draw. They are static under `jit`."""

    stride: int
    """Pixels in each point of the thumbnails, along a side."""
    cell: Shape
    """The (frames, height, width) of a root, in points of the search."""
    grid: Shape
    """The number of roots along each axis. In time there are two: the last row, and the new one."""
    size: Shape
    """The (height, width) of a new frame, in pixels."""
    overlap: int
    """The frames that one block shares with the next."""
    levels: int
    """The number of levels that choose: 1 for the roots' places, or 2 with their reaches."""


class Material(NamedTuple):
    """One source, prepared for drawing."""

    signal: Shaped[Array, "T H W C"]
    """The source at full size."""
    thumbnails: Array
    source: Source
    """The features and the library of the search."""
    flare_penalties: Float[Array, "..."]
    """The penalty for a root at each place of the source."""


Prepared = tuple[Sequence[Material], Float[Array, "k"]]
"""Each source's material, and its weight in a mixture."""


def subject_of(sources: Sequence[Array | np.ndarray]) -> float:
    """Measure the side of the region that moves, where 1 fills the view. The sources' largest counts.

    Roots shrink in proportion, since a subject that fitted in one root would simply be copied. A pixel's
    activity is its mean squared change between sampled frames. The moving area is the effective number of
    active pixels, (sum of activity)^2 / (sum of activity^2).
    """
    sizes = []
    for source in map(np.asarray, sources):
        pixel_step = max(1, min(source.shape[1:3]) // THUMBNAIL_SIDE)
        frame_step = max(1, len(source) // SUBJECT_FRAMES)
        thumbnails = source[::frame_step, ::pixel_step, ::pixel_step].astype(np.float32)
        activity = np.mean(np.diff(thumbnails, axis=0) ** 2, (0, 3), dtype=float) + 1e-20
        area = activity.sum() ** 2 / np.sum(activity**2)
        sizes.append(math.sqrt(area) / min(activity.shape) / FULL_VIEW_SHARE)
    return round(float(np.clip(max(sizes), LEAST_SUBJECT, 1)), 2)


def plan(sources: Sequence[SignalForm], shape: Shape, subject: float) -> Plan:
    """Choose the sizes of the thumbnails and the roots, for a draw of the shape (frames, height, width).

    `subject` is from `subject_of`. A root's length in time, and the number of levels, are those of `patches`.
    """
    side = min(min(source.shape[1:3]) for source in sources)
    stride = max(1, round(side / THUMBNAIL_SIDE))
    cells = patches.plan(sources, "neighbours", shape).cells
    subject_points = subject * side / (SEARCH_STRIDE * stride)
    # A root's sides are multiples of 4, since its margin is a quarter of it.
    root = [4 * max(1, round(subject_points / count / 4)) for count in (ROOTS_DOWN, ROOTS_ACROSS)]
    grid = [
        -(-length // (SEARCH_STRIDE * stride * step)) for length, step in zip(shape[1:], root, strict=True)
    ]
    frames = cells[0][0]
    return Plan(stride, (frames, *root), (2, *grid), shape[1:], overlap=frames // 2, levels=len(cells))


def peak_bytes(source: SignalForm, plan: Plan) -> float:
    """Estimate the memory for one source's material and one block of it. The factors were measured."""
    frames, channels = patch_shape(plan.cell)[0], source.shape[-1]
    thumbnail_values = math.prod(source.shape) / plan.stride**2
    block_points = SEARCH_STRIDE**2 * math.prod(plan.grid[1:]) * math.prod(plan.cell[1:])
    channel_bytes = BLOCK_FRAME_BYTES * math.prod(plan.size) + BLOCK_THUMBNAIL_BYTES * block_points
    return SOURCE_THUMBNAIL_BYTES * thumbnail_values + frames * channels * channel_bytes


def _roots_move(signal: Array, plan: Plan) -> bool:
    """Whether roots may come from elsewhere in the picture.

    At the source's own size a root keeps its position in the picture, so that what is still stays still.
    """
    return signal.shape[1:3] != plan.size


def prepare(sources: Sequence[Array], weights: Array, plan: Plan) -> tuple[Prepared, list[History]]:
    """Prepare each source for drawing, and give it an empty history of the parts that it has shown."""
    made = [
        _prepare(source, plan.stride, plan.cell, LIBRARY_SIZES[_roots_move(source, plan)])
        for source in sources
    ]
    materials = [Material(signal, *parts) for signal, parts in zip(sources, made, strict=True)]
    return (materials, weights), [no_history(source, plan.grid, plan.cell) for _, source, _ in made]


@partial(jax.jit, static_argnames=("stride", "cell", "library_size"))
def _prepare(signal: Array, stride: int, cell: Shape, library_size: int) -> tuple[Array, Source, Array]:
    """Compute one source's thumbnails, the features and library of its search, and its flare penalties."""
    thumbnails = quilting.thumbnails(signal, stride, multiple=SEARCH_STRIDE)
    shrunk = patches.features_of(thumbnails, (1, SEARCH_STRIDE, SEARCH_STRIDE))
    colours, layout = jnp.split(shrunk, [signal.shape[-1]], -1)
    features = jnp.concatenate([colours - colours.mean(0), LAYOUT_WEIGHT * layout], -1)
    sides = np.array(features.shape[:-1])
    # Mirrored padding lets a root at the edge, or just past the end, copy its own position in the source.
    first = margin(cell)
    features = jnp.pad(features, [*np.c_[first, first + 2 * np.array(cell)].tolist(), (0, 0)], "symmetric")
    library = make_library(features, first + patches.shifts(sides, cell, library_size), cell)
    # Only the shape of a source's features is read here, so the blurred ones stand in for them.
    source = Source(library.blurred, jnp.asarray(first), jnp.asarray(first + sides, jnp.int32), (library,))
    return thumbnails, source, _flare_penalties(colours, features.shape[:-1], cell)


def _flare_penalties(colours: Array, padded_shape: Shape, cell: Shape) -> Array:
    """Return the penalty for a root at each place, from the most outlying point of its patch.

    A flame that leaps once into a dark corner is recognised each time that it returns, and leaves its
    outline in the draw's variance. But if most of the motion is in such patches, as with passing cars, they
    are the movie's subject, and nothing is penalised.
    """
    squares = jnp.mean((colours - colours.mean(0)) ** 2, -1)
    deviations = jnp.sqrt(squares / (squares.mean(0) + VARIANCE_FLOOR_SHARE * squares.mean() + 1e-12))
    peaks = _over_patches(jax.lax.max, deviations, padded_shape, cell)
    energies = _over_patches(jax.lax.add, squares, padded_shape, cell)
    are_rare = jnp.sum(energies * (peaks > FLARE_DEVIATIONS)) < MOST_FLARE_SHARE * energies.sum()
    return are_rare * FLARE_PENALTY * jnp.clip(2 * (peaks / FLARE_DEVIATIONS - 1), 0, 1)


def _over_patches(
    combine: Callable[[Array, Array], Array], values: Array, padded_shape: Shape, cell: Shape
) -> Array:
    """Combine the non-negative (T, h, w) values of each patch, in an array that the patch's place indexes."""
    # Places count from one margin before the source, and a patch starts another margin before its place.
    window = patch_shape(cell)
    before = 2 * np.array(margin(cell))
    after = np.array(padded_shape) + window - 1 - before - values.shape
    for axis, edges in enumerate(zip(before.tolist(), after.tolist(), strict=True)):
        sizes, padding = [1] * 3, [(0, 0)] * 3
        sizes[axis], padding[axis] = window[axis], edges
        values = jax.lax.reduce_window(values, 0.0, combine, sizes, (1, 1, 1), padding)
    return values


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

    Also return the histories for the next block. `chooser(i)` makes the random choices for source i. The
    first threshold is the share by which a root's misfit may exceed the best, and the second scales the
    reaches. `fidelity` is the probability that a root copies its own position in the source.
    """
    materials, weights = prepared
    signals, next_histories = [], []
    lead = margin(plan.cell)[0]  # the frames of a patch that come before its cell
    reuse_penalty = jnp.asarray(patches.SCALES[3].reuse_penalty)
    search_size = tuple(-(-side // (SEARCH_STRIDE * plan.stride)) for side in plan.size)
    size = tuple(SEARCH_STRIDE * plan.stride * side for side in search_size)  # the caller crops it
    # Quilting takes a patch's frames, and a cell's height and width in points of the thumbnails.
    patch = patch_shape(plan.cell)[0], SEARCH_STRIDE * plan.cell[1], SEARCH_STRIDE * plan.cell[2]
    for index, ((signal, thumbnails, source, flare_penalties), history) in enumerate(
        zip(materials, histories, strict=True)
    ):
        # Of the two rows, the first is the block before's, and is only there for the second to fit. Each
        # root's own position is delayed by `lead`, so that an exact copy starts at the source's first frame.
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
        places = (roots[1] - source.first).at[..., 0].add(-lead).at[..., 1:].multiply(SEARCH_STRIDE)
        reaches = jnp.zeros(plan.grid[1:])
        if plan.levels > 1:
            uniform = independent(jnp.ones((*plan.grid[1:], len(REACHES))))
            choices = chooser(index)(1, uniform)  # these are the choices of level 1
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
        # These are in points of the thumbnails. A neighbour's patch covers the first half of a root.
        root_side = SEARCH_STRIDE * cell
        last_root_shown = pixels / plan.stride - root_side * (count - 1)
        if count > 1 and last_root_shown <= root_side // 2 - SEAM_ROOM:
            np.moveaxis(reaches, axis, 0)[-1] += SLIVER_REACH
    return reaches


def join(tail: Array, head: Array, plan: Plan) -> Array:
    """Splice the end of one block to the start of the next, along a minimum cut in time."""
    return quilting.splice(tail, head, plan.stride)
