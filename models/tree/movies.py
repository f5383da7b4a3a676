"""The default method for movies: large roots that play on or jump in time, and meet along minimum cuts.

Roots are chosen as in `patches`, and are not halved, since small pieces of a flame show as blocks. A block is
one new row of them. The search, the cuts and the frames each have their own size, from small to large.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dtprob.inference.merging.choices import Chooser, independent
from dtprob.inference.merging.mixing import mix
from dtprob.inference.merging.mosaic import Shape, margin, patch_shape
from dtprob.inference.merging.roots import History, RootOptions, draw_roots, no_history
from dtprob.inference.merging.surroundings import Source, make_library
from dtprob.models.tree import patches
from dtprob.transforms import quilting

# A frame under this many pixels on a side has no room for cuts.
SMALLEST_SIDE = 32
# Thumbnails have about this many points along the shorter side. The search has half as many.
SIDE = 72
# About this many roots fit into the shorter side, down and across. Flames and falls tear less when roots are
# tall.
ROOTS = (2.25, 3)
# What moves fills the view if it is a square of this share of the shorter side. Roots shrink with it, this
# far.
FILLING = 0.7
LEAST_SUBJECT = 0.45
# The search sees the still picture this many times stronger, so that a root moves only to a like part of it.
LAYOUT = 2
# Added to a root's log misfit for each recent root that it would repeat.
REPLAY_PENALTY = 4.0
# Added likewise if a point of a root's patch is over this many standard deviations from what is usual there,
# and in full from half as many again. It is below the penalty of a replay, which is worse. A point's
# variance counts as at least this share of the mean.
FLARE_PENALTY = 3.0
FLARE_DEVIATIONS = 6.0
QUIET_SHARE = 0.01
# The size of the library, by whether roots move. If they do not, it only gives the scale of a misfit.
SHIFTS = {False: 64, True: 2048}
# A root's cuts keep close to it, have no leaning, or keep away.
REACHES = (-0.5, 0.0, 0.5)
# This reach drives a seam to the end of its overlap, of which it then takes up this many points.
SLIVER_REACH = -30.0
SEAM_ROOM = 4


class Plan(NamedTuple):
    stride: int
    """Pixels in each point of the thumbnails, along a side."""
    cell: Shape
    """A root, in points of the search."""
    grid: Shape
    """The last row of roots, and the new one."""
    size: Shape
    overlap: int
    levels: int


class Material(NamedTuple):
    signal: Array
    small: Array
    source: Source
    flare_penalties: Array


def subject_of(sources: Any) -> float:
    """The size of what moves, where 1 fills the view. Within one root it would be a copy."""
    sizes = []
    for source in map(np.asarray, sources):
        every = max(1, min(source.shape[1:3]) // SIDE)
        small = source[:: max(1, len(source) // 100), ::every, ::every].astype(np.float32)
        activity = np.mean(np.diff(small, axis=0) ** 2, (0, 3), dtype=float) + 1e-20
        area = activity.sum() ** 2 / np.sum(activity**2)
        sizes.append(math.sqrt(area) / min(activity.shape) / FILLING)
    return round(float(np.clip(max(sizes), LEAST_SUBJECT, 1)), 2)


def plan(sources: Any, shape: Shape, subject: float) -> Plan:
    side = min(min(source.shape[1:3]) for source in sources)
    stride, cells = max(1, round(side / SIDE)), patches.plan(sources, "neighbours", shape).cells
    root = [4 * max(1, round(subject * side / (2 * stride) / count / 4)) for count in ROOTS]
    grid = [-(-length // (2 * stride * step)) for length, step in zip(shape[1:], root, strict=True)]
    return Plan(stride, (cells[0][0], *root), (2, *grid), shape[1:], cells[0][0] // 2, len(cells))


def peak_bytes(source: Any, plan: Plan) -> float:
    """What one source's material and one block of it take, by measurement. Only its shape and type count."""
    frames, channels = patch_shape(plan.cell)[0], source.shape[-1]
    points = math.prod(source.shape) / plan.stride**2
    nodes = 4 * math.prod(plan.grid[1:]) * math.prod(plan.cell[1:])
    return 30 * points + frames * channels * (16 * math.prod(plan.size) + 100 * nodes)


def _moves(signal: Array, plan: Plan) -> bool:
    """At the source's own size a root keeps its place in the view, so that what is still stays still."""
    return signal.shape[1:3] != plan.size


def prepare(sources: Any, weights: Array, plan: Plan) -> tuple[Any, list[History]]:
    made = [_prepare(source, plan.stride, plan.cell, SHIFTS[_moves(source, plan)]) for source in sources]
    materials = [Material(signal, *parts) for signal, parts in zip(sources, made, strict=True)]
    return (materials, weights), [no_history(source, plan.grid, plan.cell) for _, source, _ in made]


@partial(jax.jit, static_argnames=("stride", "cell", "shifts"))
def _prepare(signal: Array, stride: int, cell: Shape, shifts: int) -> tuple[Array, Source, Array]:
    small = quilting.thumbnails(signal, stride, multiple=2)
    moving, layout = jnp.split(patches.features_of(small, (1, 2, 2)), [signal.shape[-1]], -1)
    features = jnp.concatenate([moving - moving.mean(0), LAYOUT * layout], -1)
    sides, first = np.array(features.shape[:-1]), margin(cell)
    features = jnp.pad(features, [*np.c_[first, first + 2 * np.array(cell)].tolist(), (0, 0)], "symmetric")
    library = make_library(features, first + patches.shifts(sides, cell, shifts), cell)
    source = Source(library.blurred, jnp.asarray(first), jnp.asarray(first + sides, jnp.int32), (library,))
    return small, source, _flare_penalties(moving, features.shape[:-1], cell)


def _flare_penalties(moving: Array, padded_shape: Shape, cell: Shape) -> Array:
    """For a root at each place, by the point of its patch that is furthest from what is usual there.

    A flame that leaps once into a dark corner is known again each time that it returns, and leaves its
    outline in the draw's variance.
    """
    squares = jnp.mean((moving - moving.mean(0)) ** 2, -1)
    deviations = jnp.sqrt(squares / (squares.mean(0) + QUIET_SHARE * squares.mean() + 1e-12))
    before, window = 2 * np.array(margin(cell)), patch_shape(cell)
    after = np.array(padded_shape) + window - 1 - before - squares.shape
    for axis, edges in enumerate(zip(before.tolist(), after.tolist(), strict=True)):
        sizes, padding = [1] * 3, [(0, 0)] * 3
        sizes[axis], padding[axis] = window[axis], edges
        deviations = jax.lax.reduce_window(deviations, 0.0, jax.lax.max, sizes, (1, 1, 1), padding)
    return FLARE_PENALTY * jnp.clip(2 * (deviations / FLARE_DEVIATIONS - 1), 0, 1)


def block(
    chooser: Chooser,
    prepared: Any,
    plan: Plan,
    thresholds: Array,
    fidelity: Array,
    number: Any,
    histories: Any,
) -> tuple[Array, list[History]]:
    """The frames of a new row of roots from each source, mixed."""
    (materials, weights), signals, following = prepared, [], []
    lead, reuse_penalty = margin(plan.cell)[0], jnp.asarray(patches.SCALES[3].reuse_penalty)
    drawn = tuple(-(-side // (2 * plan.stride)) for side in plan.size)
    size = tuple(2 * plan.stride * side for side in drawn)
    patch = patch_shape(plan.cell)[0], 2 * plan.cell[1], 2 * plan.cell[2]
    for index, ((signal, small, source, flare_penalties), history) in enumerate(
        zip(materials, histories, strict=True)
    ):
        # The first row is never shown, and the second's patch starts at the draw's first frame.
        aligned = patches.aligned_places(source, plan.cell, plan.grid, drawn, number - 1, fidelity)
        options = RootOptions(
            aligned.at[..., 0, 0].add(lead),
            reuse_penalty,
            thresholds[0],
            fidelity,
            jnp.asarray(REPLAY_PENALTY),
            _moves(signal, plan),
            flare_penalties,
        )
        anchors = source.features.shape[-1] - signal.shape[-1]
        roots, history = draw_roots(chooser(index), source, options, history, plan.cell, anchors)
        places = (roots[1] - source.first).at[..., 0].add(-lead).at[..., 1:].multiply(2)
        reaches = jnp.zeros(plan.grid[1:])
        if plan.levels > 1:
            choices = chooser(index)(1, independent(jnp.ones((*plan.grid[1:], len(REACHES)))))
            reaches = thresholds[1] * jnp.asarray(REACHES)[choices]
        signals.append(
            quilting.quilt(signal, small, places, reaches + _sliver_reaches(plan), patch, plan.stride, size)
        )
        following.append(history)
    return mix(signals, weights, (1, plan.stride, plan.stride)), following


def _sliver_reaches(plan: Plan) -> np.ndarray:
    """A last row or column of roots that barely enters the picture gives way to its neighbour altogether.

    Their seam would have no room to wander, and would show as a line along the picture's edge.
    """
    reaches = np.zeros(plan.grid[1:], np.float32)
    for axis, (pixels, cell, count) in enumerate(zip(plan.size, plan.cell[1:], plan.grid[1:], strict=True)):
        # In points of the thumbnails a root is 2 cell wide, and its neighbour's patch covers half of it.
        shown = pixels / plan.stride - 2 * cell * (count - 1)
        if count > 1 and shown <= cell - SEAM_ROOM:
            np.moveaxis(reaches, axis, 0)[-1] += SLIVER_REACH
    return reaches


def join(tail: Array, head: Array, plan: Plan) -> Array:
    return quilting.splice(tail, head, plan.stride)
