"""The engine of the published methods (Bar-Joseph, 1999): wavelet trees, merged by their paths.

Each source becomes one tree of wavelet coefficients, or for figure 4 one tree for each of a few shifted
regions. New trees are merged from those, laid side by side, and transformed back into a signal.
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

# A single source gives this many trees, from shifted regions. The paper finds two or three enough.
REGIONS = 3
# Each node hands on this many candidates in each tree. The paper sees 4 to 16 in all.
MAX_CANDIDATES = 4
# The first level has at least this many nodes along each axis.
MIN_TOP_NODES = 4
# The percentiles that set the default thresholds of sounds, images and movies, by their number of axes.
# The paper gives the first and last, and leaves images to the user.
PERCENTILES = {1: 65.0, 2: 10.0, 3: 75.0}

# Blocks fade into each other.
join = patches.join


class Plan(NamedTuple):
    """The static sizes of a draw."""

    depth: int
    """The number of times that the wavelet transform halves the signal."""
    temporal: int
    """How many of those halve a movie in time too."""
    root: Shape
    """What one node of the first level spans."""
    tile: Shape
    """The shape of the signal that one tree holds."""
    tiles: Shape
    """The number of new trees along each axis of one block."""
    overlap: int
    """How far one block overlaps the next in time."""
    rule: str
    """The rule of `paths.merge`."""

    @property
    def levels(self) -> int:
        return self.depth


class Forest(NamedTuple):
    """The k source trees, with their nodes in the order that `paths` takes."""

    levels: list[Float[Array, "k nodes D"]]
    residual: Float[Array, "k nodes C"] | None
    priors: Float[Array, "k"]
    shifted: Bool[Array, "k"]
    """Whether a tree comes from a shifted region, which a faithful copy does not use."""


def plan(sources: Sequence[SignalForm], method: str, shape: Shape) -> Plan:
    """Choose the depth and the extent of the trees to suit the smallest source, and the rule of the merge."""
    sides = np.min([source.shape[:-1] for source in sources], 0)
    depth = int(math.log2(sides[-2:].min() / MIN_TOP_NODES))
    temporal = min(depth - 1, int(math.log2(sides[0] / MIN_TOP_NODES))) if len(sides) == 3 else 0
    root = np.array([2**temporal] * (len(sides) == 3) + [2**depth] * min(len(sides), 2))
    overlap = {1: int(root[0]) // 4, 2: 0, 3: max(int(root[0]), 4)}[len(sides)]
    sides[0] += overlap
    tile = -(-sides // root) * root
    tiles = -(-np.array(shape) // tile)
    tiles[0] = 1 if overlap else tiles[0]
    if method == "de-bonet":
        rule = "de-bonet"
    elif len(sources) > 1:
        rule = "unlocked"
    else:
        rule = "figure-4"
    return Plan(
        depth, temporal, tuple(root.tolist()), tuple(tile.tolist()), tuple(tiles.tolist()), overlap, rule
    )


def peak_bytes(source: SignalForm, plan: Plan) -> float:
    """Estimate the memory for one source's trees and one block of it."""
    floats = source.shape[-1] * math.prod(plan.tile) * (8 * REGIONS + 40 * math.prod(plan.tiles))
    return 4 * floats + 3 * math.prod(source.shape) * source.dtype.itemsize


def _analyse(source: Array, plan: Plan, region: int) -> Pyramid:
    """The wavelet pyramid of one region of a source, which is mirrored where it is too short.

    Regions start at odd shares of a top node, so that no two meet the wavelets alike.
    """
    spare = np.maximum(np.array(source.shape[:-1]) - plan.tile, 0)
    start = region * (spare // REGIONS + np.array(plan.root) // REGIONS)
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
        values = values[..., :channels] if 0 < level <= plan.temporal else values
        values = values.reshape(-1, values.shape[-1])
        values = values[:: 1 + 2 * (len(values) // 2**16)]  # sorting more would add time and no precision
        thresholds.append((2 * jnp.percentile(jnp.abs(values - values.mean(0)), percentile)) ** 2)
    return jnp.stack(thresholds)


@partial(jax.jit, static_argnames="plan")
def prepare(sources: Sequence[Array], weights: Array, plan: Plan) -> tuple[Forest, None]:
    """Turn the sources into a forest. Blocks are independent, so there is no history."""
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
    """Merge new trees, lay them side by side, and transform them back as one signal."""
    grids = _level_grids(plan)
    priors = forest.priors * (1 - fidelity * forest.shifted)
    copies = paths.descend(
        chooser(0), forest.levels, priors, thresholds, math.prod(plan.tiles), MAX_CANDIDATES, plan.rule
    )
    block_grids = [plan.tiles, *(tuple(np.multiply(grid, plan.tiles).tolist()) for grid in grids)]

    def gather(values: Array, level: int) -> Array:
        return to_grid(values.reshape(-1, values.shape[-1])[copies[level]], block_grids[: level + 2])

    levels = tuple(gather(values, level) for level, values in enumerate(forest.levels))
    residual = None if forest.residual is None else gather(forest.residual, plan.depth)
    return synthesise(Pyramid(levels, residual), plan.tile[0] * plan.tiles[0]), None
