"""The default method: choices are made on a small volume of features, and carried out on the source."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.frames import full_scale
from dtprob.inference.merging import surroundings
from dtprob.inference.merging.choices import Choose
from dtprob.inference.merging.mosaic import Shape, indices, margin, paste, patch_shape, pool
from dtprob.inference.merging.roots import History, Setting, draw_roots, no_history
from dtprob.inference.merging.surroundings import Sources
from dtprob.transforms.wavelet_trees import analyse

# Candidates within this share of the best misfit are similar.
TOLERANCE = 0.1
# A movie's root can also take its own place in the picture, at this many times.
TIMES = 32
# Smaller cells in a movie, in pixels, would fade over so few that their grid shows.
FINEST_MOVING = 16
# A sound's features are its loudness in each octave, every 2 to this many samples.
OCTAVES = 8


class Scale(NamedTuple):
    side: int
    """Features are kept at about this many points along the shorter side."""
    root: Shape
    """The largest cell of a root."""
    leaf: Shape
    width: float
    """The share of the leaves' overlap that they fade over."""
    shifts: tuple[int, ...]
    """How many shifts of the sources each level can choose from."""
    wear: float


# A sound's rare events must all come up, whereas a picture's lines must meet.
SCALES = {
    1: Scale(0, (64,), (32,), 0.25, (4096, 2048), 1.0),
    2: Scale(256, (32, 32), (8, 8), 0.5, (8192, 2048, 2048), 0.25),
    3: Scale(64, (16, 16, 16), (16, 8, 8), 1, (2048, 1024), 0.25),
}
# A block in time holds about this many values, within these numbers of roots.
BLOCK_VALUES = 2**24
ROWS = (2, 8)


class Plan(NamedTuple):
    stride: Shape
    """Samples or pixels in each point of the features."""
    cells: tuple[Shape, ...]
    grid: Shape
    """The roots of one block."""
    shape: Shape
    overlap: int


class Material(NamedTuple):
    signal: Array
    """The sources at full size, laid out as their features are."""
    sources: Sources


def plan(sources: Any, method: str, shape: Shape) -> Plan:
    sides = np.min([source.shape[:-1] for source in sources], 0)
    n, scale = len(sides), SCALES[len(sides)]
    if n == 1:
        stride = [2 ** min(OCTAVES, int(math.log2(sides[0] / 128)))]
    else:
        stride = [1] * (n - 2) + [max(1, int(sides[-2:].min()) // scale.side)] * 2
    # Three roots fit along a source. A mixture has more, so that its sources are well mingled.
    fitting = 2 ** np.log2(sides // stride / 3).astype(int)
    root = np.clip(np.minimum(fitting, scale.root) // (2 if len(sources) > 1 and n == 2 else 1), 4, None)
    cells, leaf = [root], np.maximum(scale.leaf, FINEST_MOVING // np.array(stride) * (n == 3))
    while (cells[-1] > leaf).any():
        cells.append(np.where(cells[-1] > leaf, cells[-1] // 2, cells[-1]))
    grid, overlap = -(-np.array(shape) // (root * stride)), 0
    if n != 2:
        overlap = int(root[0] * stride[0])
        grid[0] = np.clip(BLOCK_VALUES // (overlap * math.prod(shape[1:]) * sources[0].shape[-1]), *ROWS)
    return Plan(tuple(stride), tuple(tuple(c.tolist()) for c in cells), tuple(grid.tolist()), shape, overlap)


def peak_values(plan: Plan) -> int:
    """About how many floats a block keeps for each channel."""
    return 6 * math.prod(plan.grid) * math.prod(plan.cells[0]) * (math.prod(plan.stride) + 40)


def _features(signal: Array, stride: Shape, anchored: bool) -> Float[Array, "... F"]:
    scale = full_scale(signal.dtype)
    if signal.ndim == 2:
        bands = analyse(signal.mean(-1, keepdims=True), int(math.log2(stride[0]))).levels
        # The cube root of power is close to what is heard as loudness.
        return jnp.hstack([pool(band**2, (len(band) // len(bands[0]),)) for band in bands]) ** (1 / 3)
    if signal.ndim == 3:
        return pool(signal.astype(float), stride) / scale
    small = jax.lax.map(lambda frame: pool(frame.astype(float), stride[1:]) / scale, signal)
    layout = jnp.dstack([small.mean(0), small.std(0).mean(-1)])
    return (
        jnp.concatenate([small, jnp.broadcast_to(layout, (len(small), *layout.shape))], -1)
        if anchored
        else small
    )


def _shifts(first: np.ndarray, last: np.ndarray, cell: Shape, count: int) -> np.ndarray:
    """Places spread evenly over each source, by Roberts's sequence of low discrepancy."""
    n = len(cell)
    ratio = max(np.roots([1, *[0] * (n - 1), -1, -1]).real)
    spread = np.arange(count)[:, None] // len(first) / ratio ** np.arange(1, n + 1) % 1
    which = np.arange(count) % len(first)
    room = (last - first - patch_shape(cell) + 1).clip(1)
    return (first[which] + margin(cell) + spread * room[which]).astype(np.int32)


@partial(jax.jit, static_argnames="plan")
def prepare(sources: Any, weights: Array, plan: Plan) -> tuple[Material, History]:
    root, stride = np.array(plan.cells[0]), np.array(plan.stride)
    sides = -(-np.array([source.shape[:-1] for source in sources]) // stride)
    # Mirrored margins let a root at the edge keep its place.
    before, slots = margin(plan.cells[0]), np.c_[sides[:, 0], np.tile(sides.max(0)[1:], (len(sides), 1))]
    slots += 2 * before + root
    same_type = len({source.dtype for source in sources}) == 1
    padded = []
    for source, slot in zip(sources, slots, strict=True):
        source = source if same_type else source.astype(float) / full_scale(source.dtype)
        margins = np.c_[before * stride, (slot - before) * stride - source.shape[:-1]]
        padded.append(jnp.pad(source, [*margins.tolist(), (0, 0)], "symmetric"))
    features = jnp.concatenate([_features(part, plan.stride, len(sources) == 1) for part in padded])
    first = np.tile(before, (len(sides), 1))
    first[1:, 0] += np.cumsum(slots[:-1, 0])
    libraries = tuple(
        surroundings.make_library(features, _shifts(first, first + sides, cell, count), cell)
        for cell, count in zip(plan.cells, SCALES[len(root)].shifts, strict=False)
    )
    known = Sources(features, jnp.asarray(first), jnp.asarray(first + sides, jnp.int32), weights, libraries)
    return Material(jnp.concatenate(padded), known), no_history(known, plan.grid, plan.cells[0])


def _homes(sources: Sources, plan: Plan, number: Any) -> Array:
    """Where each root lies in the first source. A larger movie keeps its layout, and the others repeat."""
    cell, side = np.array(plan.cells[0], np.int32), sources.last[0] - sources.first[0]
    nodes = jnp.asarray(indices(plan.grid)).at[..., 0].add(number * (plan.grid[0] - 1))
    places = (nodes % -(-side // cell) * cell)[..., None, :]
    if len(cell) == 3:
        drawn = -(-np.array(plan.shape[1:], np.int32) // np.array(plan.stride[1:], np.int32))
        stretched = nodes[..., None, 1:] * cell[1:] * (side[1:] - cell[1:]) // (drawn - cell[1:]).clip(1)
        places = places.at[..., 1:].set(jnp.minimum(stretched, side[1:] - 1)).repeat(1 + TIMES, -2)
        room = (side[0] - patch_shape(plan.cells[0])[0]).clip(0)
        places = places.at[..., 1:, 0].set(
            cell[0] // 4 + jnp.arange(TIMES, dtype=jnp.int32) * room // (TIMES - 1)
        )
    return sources.first[0] + places


def block(
    choose: Choose,
    material: Material,
    plan: Plan,
    thresholds: Array,
    fidelity: Array,
    number: Any,
    history: History,
) -> tuple[Array, History]:
    """In time, a block starts with the roots that the one before ended with."""
    signal, sources = material
    anchors = (sources.features.shape[-1] - signal.shape[-1]) * (signal.ndim == 4)
    scale = SCALES[len(plan.grid)]
    setting = Setting(_homes(sources, plan, number), jnp.asarray(scale.wear), thresholds[0], fidelity)
    roots, history = draw_roots(choose, sources, setting, history, plan.cells[0], anchors)
    leaves = surroundings.descend(choose, sources, roots, plan.cells, thresholds)
    cell = tuple(np.multiply(plan.cells[-1], plan.stride).tolist())
    pasted = paste(signal, leaves * np.array(plan.stride, np.int32), cell, scale.width)
    return pasted[tuple(slice(side, -side) for side in margin(cell))] / full_scale(signal.dtype), history
