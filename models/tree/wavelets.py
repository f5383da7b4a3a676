"""Synthesis by the published methods (Bar-Joseph, 1999): wavelet trees, merged by the module `paths`.

Each source, which is a sound, an image or a movie, becomes one tree of wavelet coefficients. For the thesis's
main algorithm, the rule "figure-4", a single source instead gives one tree for each of a few shifted regions.
New trees are merged from those, laid side by side, and transformed back into a signal.

A *tile* is the part of a signal that one tree holds. A *block* is the output that is made at once: a whole
image, or one tile's duration of a sound or a movie. This module is one of the three engines of `TreeTexture`,
which calls `plan` and `prepare` once, and then `block` and `join` for each block. See `texture.Engine`.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dtprob.core.frames import full_scale
from dtprob.inference.merging import paths
from dtprob.inference.merging.choices import Chooser
from dtprob.inference.merging.mosaic import Shape
from dtprob.models.tree import patches
from dtprob.models.tree.patches import BlockNumber, SignalForm
from dtprob.transforms.wavelet_trees import Pyramid, analyse, synthesise, to_grid, to_nodes

# A single source gives this many trees, from shifted regions. The thesis finds two or three enough.
REGIONS = 3
# A new node keeps this many similar nodes of each source tree, among whose children its own children search.
# Section 6.3.2 of the thesis reports sets of 4 to 16 such candidates.
MAX_CANDIDATES = 4
# The first level has at least this many nodes along each axis.
MIN_TOP_NODES = 4
# The percentiles that set the default thresholds of sounds, images and movies, by their number of axes.
# The thesis gives the first and last, and leaves images to the user.
PERCENTILES = {1: 65.0, 2: 10.0, 3: 75.0}
# Percentiles are taken from fewer nodes of a level than this. Sorting more would add time and no precision.
MAX_PERCENTILE_NODES = 2**16
# Blocks of a sound fade into each other over the span of a first-level node, divided by this.
SOUND_OVERLAP_DIVISOR = 4
# Blocks of a movie fade into each other over the span of a first-level node, but at least this many frames.
MIN_OVERLAP_FRAMES = 4
# The memory estimate allows this many float32 numbers for each value of a source tree's tile.
SOURCE_TREE_FLOATS = 8
# It allows this many for each value of a new tile, to merge its tree and transform it back.
NEW_TREE_FLOATS = 40
# It also allows this many copies of the source itself.
SOURCE_COPIES = 3

# `TreeTexture` calls this to cross-fade the end of one block into the start of the next.
join = patches.join


class Plan(NamedTuple):
    """The sizes of the trees and blocks for one draw. They are static under `jit`."""

    depth: int
    """The number of times that the wavelet transform halves the signal."""
    temporal: int
    """How many of those halve a movie in time too."""
    top_span: Shape
    """The samples, pixels or frames that one node of the first level spans, along each axis."""
    tile: Shape
    """The shape of the signal that one tree holds."""
    tiles: Shape
    """The number of new trees along each axis of one block."""
    overlap: int
    """The samples or frames that one block shares with the next. It is 0 for an image."""
    rule: str
    """How nodes choose: "figure-4", "unlocked" or "de-bonet", which the module `paths` describes."""

    @property
    def levels(self) -> int:
        """The number of levels that choose, and so need a threshold. Every engine's plan has this."""
        return self.depth


class Forest(NamedTuple):
    """The k source trees, with their nodes in the order that `paths` takes."""

    levels: list[Float[Array, "k nodes D"]]
    """The D coefficients of each node. The first level is the low pass, and `depth` levels lie below it."""
    residual: Float[Array, "k nodes C"] | None
    """The steerable pyramid's high-pass band, which is copied along with the finest level. Sounds lack it."""
    priors: Float[Array, "k"]
    """Each tree's weight in the merge, which is that of its source."""
    shifted: Bool[Array, "k"]
    """Whether a tree comes from a shifted region. An exact copy of the source must use none of those."""


def plan(sources: Sequence[SignalForm], method: str, shape: Shape) -> Plan:
    """Choose the depth and the extent of the trees to suit the smallest source, and the rule of the merge.

    `shape` is that of the draw, without its channels.
    """
    sides = np.min([source.shape[:-1] for source in sources], 0)
    num_axes = len(sides)
    is_movie = num_axes == 3
    # The last two axes are a picture's. A sound has only its length.
    depth = int(math.log2(sides[-2:].min() / MIN_TOP_NODES))
    temporal = min(depth - 1, int(math.log2(sides[0] / MIN_TOP_NODES))) if is_movie else 0
    top_span = np.array([2**temporal] * is_movie + [2**depth] * min(num_axes, 2))
    duration = int(top_span[0])
    overlap = {1: duration // SOUND_OVERLAP_DIVISOR, 2: 0, 3: max(duration, MIN_OVERLAP_FRAMES)}[num_axes]
    # A block's end is faded into the next block, so a tile is that much longer than the source.
    sides[0] += overlap
    tile = -(-sides // top_span) * top_span  # rounded up to whole nodes
    tiles = -(-np.array(shape) // tile)
    # Only sounds and movies have an overlap. Their blocks are one tile long in time.
    tiles[0] = 1 if overlap else tiles[0]
    if method == "de-bonet":
        rule = "de-bonet"
    elif len(sources) > 1:
        rule = "unlocked"  # which keeps a mixture from locking onto one source
    else:
        rule = "figure-4"
    return Plan(
        depth, temporal, tuple(top_span.tolist()), tuple(tile.tolist()), tuple(tiles.tolist()), overlap, rule
    )


def peak_bytes(source: SignalForm, plan: Plan) -> float:
    """Estimate the memory for one source's trees and one block of it."""
    tile_values = source.shape[-1] * math.prod(plan.tile)
    floats = tile_values * (SOURCE_TREE_FLOATS * REGIONS + NEW_TREE_FLOATS * math.prod(plan.tiles))
    return 4 * floats + SOURCE_COPIES * math.prod(source.shape) * source.dtype.itemsize


def _analyse(source: Array, plan: Plan, region: int) -> Pyramid:
    """The wavelet pyramid of one region of a source, which is mirrored where it is too short.

    Region 0 is not shifted. Each later one moves on by 1 / REGIONS of the room to spare, and by as much of a
    first-level node. Such a shift is not dyadic, so it changes the coefficients, and does not just move them.
    """
    spare = np.maximum(np.array(source.shape[:-1]) - plan.tile, 0)
    start = region * (spare // REGIONS + np.array(plan.top_span) // REGIONS)
    margins = [(0, int(extra)) for extra in np.maximum(start + plan.tile - source.shape[:-1], 0)]
    cut = tuple(slice(first, first + side) for first, side in zip(start, plan.tile, strict=True))
    signal = jnp.pad(source, [*margins, (0, 0)], "symmetric")[cut].astype(float) / full_scale(source.dtype)
    return analyse(signal, plan.depth, plan.temporal)


def _level_grids(plan: Plan) -> list[Shape]:
    """The number of nodes along each axis, for each level of one tree. Only shapes are computed."""
    blank = jax.ShapeDtypeStruct((*plan.tile, 1), np.float32)
    pyramid = jax.eval_shape(partial(analyse, depth=plan.depth, temporal=plan.temporal), blank)
    return [level.shape[:-1] for level in pyramid.levels]


@partial(jax.jit, static_argnames="plan")
def percentile_thresholds(sources: Sequence[Array], plan: Plan, percentile: float) -> Float[Array, "levels"]:
    """Each level's threshold by section 6.3.1: (2a)^2, where [-a, a] holds `percentile` % of its values."""
    pyramids = [_analyse(source, plan, 0).levels for source in sources]
    channels = sources[0].shape[-1]
    thresholds = []
    for level in range(plan.depth):
        values = jnp.stack([levels[level] for levels in pyramids])
        if 0 < level <= plan.temporal:
            # The thesis takes the percentile of the details in time, which are a node's first values.
            values = values[..., :channels]
        values = values.reshape(-1, values.shape[-1])
        odd_step = 1 + 2 * (len(values) // MAX_PERCENTILE_NODES)  # an even one could keep to a few columns
        values = values[::odd_step]
        thresholds.append((2 * jnp.percentile(jnp.abs(values - values.mean(0)), percentile)) ** 2)
    return jnp.stack(thresholds)


@partial(jax.jit, static_argnames="plan")
def prepare(sources: Sequence[Array], weights: Array, plan: Plan) -> tuple[Forest, None]:
    """Turn the sources, which have these weights in a mixture, into a forest.

    The None stands for the history that the other engines hand from block to block. Here blocks are
    independent.
    """
    regions = REGIONS if plan.rule == "figure-4" else 1
    grids = _level_grids(plan)

    def nodes(pyramid: Pyramid) -> tuple[list[Array], Array | None]:
        levels = [to_nodes(level, grids[: i + 1]) for i, level in enumerate(pyramid.levels)]
        return levels, None if pyramid.residual is None else to_nodes(pyramid.residual, grids)

    trees = [nodes(_analyse(source, plan, region)) for source in sources for region in range(regions)]
    levels, residual = jax.tree.map(lambda *parts: jnp.stack(parts), *trees)
    return Forest(levels, residual, weights.repeat(regions), jnp.arange(len(trees)) % regions > 0), None


def block(
    chooser: Chooser,
    forest: Forest,
    plan: Plan,
    thresholds: Array,
    fidelity: Array,
    number: BlockNumber,
    history: None,
) -> tuple[Array, None]:
    """Merge new trees, lay them side by side, and transform them back as one signal.

    `thresholds` says for each level how far two similar nodes may differ. `fidelity`, from 0 to 1, is how
    closely the draw should copy the source: it lowers the priors of the shifted trees, to zero at 1. The
    block's `number` and the `history` are not needed.
    """
    grids = _level_grids(plan)
    priors = forest.priors * (1 - fidelity * forest.shifted)
    # A chooser gives each source its own maker of random choices. One merge takes all sources, so one serves.
    choose = chooser(0)
    copies = paths.descend(
        choose, forest.levels, priors, thresholds, math.prod(plan.tiles), MAX_CANDIDATES, plan.rule
    )
    # The grid of the new trees acts as one more level, above their first.
    block_grids = [plan.tiles, *(tuple(np.multiply(grid, plan.tiles).tolist()) for grid in grids)]

    def gather(values: Array, level: int) -> Array:
        """Fetch the source nodes that this level copies, and arrange them on the block's grid."""
        return to_grid(values.reshape(-1, values.shape[-1])[copies[level]], block_grids[: level + 2])

    levels = tuple(gather(values, level) for level, values in enumerate(forest.levels))
    residual = None if forest.residual is None else gather(forest.residual, plan.depth)
    return synthesise(Pyramid(levels, residual), plan.tile[0] * plan.tiles[0]), None
