"""The default engine for sounds, images, and movies whose frames are too small for `movies`.

Each source is reduced to a small volume of features. The roots, and then the finer levels, choose their
places on that volume. The leaves' patches are then cut from the source at full size and faded together.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dtprob.core.errors import notify
from dtprob.core.frames import full_scale
from dtprob.inference.merging import surroundings
from dtprob.inference.merging.choices import Chooser
from dtprob.inference.merging.mixing import mix
from dtprob.inference.merging.mosaic import Shape, crossfade, indices, margin, paste, patch_shape, pool
from dtprob.inference.merging.roots import History, RootOptions, draw_roots, no_history
from dtprob.inference.merging.surroundings import Source
from dtprob.transforms.low_pass import limit_low_pass, low_pass
from dtprob.transforms.wavelet_trees import analyse

# Candidates within this share of the best misfit are similar.
TOLERANCE = 0.1
# A movie's root can also take its own place in the picture, at this many times.
ALIGNED_TIMES = 96
# A sound's features are its loudness in at most this many octaves, with a point every 2^octaves samples.
OCTAVES = 8

SignalForm = Array | np.ndarray | jax.ShapeDtypeStruct
"""A source of which only the shape and the type are read."""
BlockNumber = Array | np.int32
"""A block's position in time, from 0. It is traced, so that all blocks share one compilation."""


class Scale(NamedTuple):
    """The sizes of the tree for one kind of signal, in points of its features."""

    side: int
    """Features keep at least this many points along the shorter side, and under twice as many."""
    root: Shape
    """The largest cell of a root."""
    across: Shape
    """At least this many roots fit along a source."""
    leaf: Shape
    """Cells are halved down to this size."""
    width: float
    """The share of the leaves' overlap that they fade over."""
    shifts: tuple[int, ...]
    """How many shifts of the sources each level can choose from."""
    reuse_penalty: float
    """Added to the log misfit of a root's candidate for each earlier use."""


# By the number of axes. A sound's rare events must all come up, so it shuns reuse; a picture's lines must
# meet, so it has many shifts to choose from. A movie's patches are large, so it can afford fewer.
SCALES = {
    1: Scale(side=0, root=(64,), across=(3,), leaf=(32,), width=0.25, shifts=(4096, 2048), reuse_penalty=3.0),
    2: Scale(
        side=384,
        root=(32, 32),
        across=(3, 3),
        leaf=(8, 8),
        width=0.5,
        shifts=(8192, 2048, 2048),
        reuse_penalty=0.25,
    ),
    3: Scale(
        side=64,
        root=(16, 32, 32),
        across=(3, 2, 2),
        leaf=(16, 16, 16),
        width=1,
        shifts=(2048, 1024),
        reuse_penalty=0.25,
    ),
}
# A block of a sound or a movie holds about this many values.
BLOCK_VALUES = 2**24
# A block has at least this many rows of roots in time, since its first repeats the last of the block before.
MIN_BLOCK_ROWS = 2
# A block has at most this many rows of roots in time.
MAX_BLOCK_ROWS = 8


class Plan(NamedTuple):
    """The static sizes of a draw."""

    stride: Shape
    """Samples or pixels in each point of the features."""
    cells: tuple[Shape, ...]
    """The cell of each level from the roots down, in points of the features."""
    grid: Shape
    """The number of roots along each axis of one block."""
    shape: Shape
    """The shape of the draw, without its channels. A length in time is given as 1."""
    overlap: int
    """The samples or frames that one block shares with the next. It is 0 for an image."""
    wavelength: float
    """Half the shortest side of the sources. An image's longer waves are limited to the source's strength."""

    @property
    def levels(self) -> int:
        return len(self.cells)


class Material(NamedTuple):
    """One source, prepared for drawing."""

    signal: Array
    """The source at full size, with the same margins as its features."""
    source: Source
    low_pass: Array | None
    """The standard deviation of an image in wavelengths of over half its side."""


Prepared = tuple[Sequence[Material], Float[Array, "k"]]
"""Each source's material, and its weight in a mixture."""


def plan(sources: Sequence[SignalForm], method: str, shape: Shape) -> Plan:
    """Choose the sizes of the features, the cells and the blocks, to suit the smallest source."""
    sides = np.min([source.shape[:-1] for source in sources], 0)
    n = len(sides)
    scale = SCALES[n]
    if n == 1:
        stride = [2 ** min(OCTAVES, int(math.log2(sides[0] / 128)))]
    else:
        stride = [1] * (n - 2) + [max(1, int(sides[-2:].min()) // scale.side)] * 2
    root = np.clip(2 ** np.log2(sides // stride / scale.across).astype(int), 4, scale.root)
    cells = [root]
    while (cells[-1] > scale.leaf).any():
        cells.append(np.where(cells[-1] > scale.leaf, cells[-1] // 2, cells[-1]))
    grid = -(-np.array(shape) // (root * stride))
    overlap = 0
    if n != 2:  # a sound or a movie is made in blocks, which share one row of roots
        overlap = int(root[0] * stride[0])
        values_per_row = overlap * math.prod(shape[1:]) * sources[0].shape[-1]
        grid[0] = np.clip(BLOCK_VALUES // values_per_row, MIN_BLOCK_ROWS, MAX_BLOCK_ROWS)
    return Plan(
        tuple(stride),
        tuple(tuple(c.tolist()) for c in cells),
        tuple(grid.tolist()),
        shape,
        overlap,
        float(sides.min()) / 2,
    )


def check_mixture(sources: Sequence[SignalForm]) -> None:
    """Tell the user if a small source makes the roots of another under half their usual size."""

    def root_size(group: Sequence[SignalForm]) -> np.ndarray:
        sizes = plan(group, "neighbours", sources[0].shape[:-1])
        return np.multiply(sizes.cells[0], sizes.stride)

    shrunk = max((root_size([source]) / root_size(sources)).max() for source in sources)
    if shrunk > 2:
        notify(
            f"the smallest source makes the pieces of the largest {shrunk:.0f} times smaller; give more of it"
        )


def peak_bytes(source: SignalForm, plan: Plan) -> float:
    """Estimate the memory for one source's material and one block of it. The factors were measured."""
    *sides, channels = source.shape
    if len(sides) == 1:
        return 44 * math.prod(source.shape)
    is_movie = len(sides) == 3
    values_per_point = math.prod(plan.stride) * channels
    padded_points = math.prod((np.array(sides) // plan.stride + 9 * np.array(plan.cells[0]) // 4).tolist())
    feature_bytes = 4 * (2 * channels + 1 if is_movie else channels) * (len(plan.cells) + 2.5)
    signal_bytes = values_per_point * (source.dtype.itemsize if is_movie else 8)
    block_points = math.prod(plan.grid) * math.prod(plan.cells[0])
    block_bytes = block_points * (30 * values_per_point + (100 if is_movie else 240))
    return padded_points * (feature_bytes + signal_bytes) + block_bytes


def features_of(signal: Array, stride: Shape) -> Float[Array, "... F"]:
    """The features by which patches are compared, at one point for every `stride` samples or pixels.

    A sound's are its loudness in each wavelet band, and an image's are its mean colours. A movie's are its
    mean colours followed by its layout, which is each point's mean and standard deviation over time.
    """
    scale = full_scale(signal.dtype)
    if signal.ndim == 2:
        bands = analyse(signal.astype(float).mean(-1, keepdims=True), int(math.log2(stride[0]))).levels
        # The cube root of power is close to what is heard as loudness.
        return jnp.hstack([pool(band**2, (len(band) // len(bands[0]),)) for band in bands]) ** (1 / 3)
    if signal.ndim == 3:
        return pool(signal.astype(float), stride) / scale
    small = jax.lax.map(lambda frame: pool(frame.astype(float), stride[1:]) / scale, signal)
    layout = jnp.dstack([small.mean(0), small.std(0).mean(-1)])
    return jnp.concatenate([small, jnp.broadcast_to(layout, (len(small), *layout.shape))], -1)


def shifts(sides: np.ndarray, cell: Shape, count: int) -> np.ndarray:
    """Up to `count` places, (K, n), spread evenly over a source by Roberts's low-discrepancy sequence."""
    # This is the generalised golden ratio, the positive root of x^(n + 1) = x + 1.
    ratio = max(np.roots([1, *[0] * (len(cell) - 1), -1, -1]).real)
    spread = np.arange(count)[:, None] / ratio ** np.arange(1, len(cell) + 1) % 1
    return np.unique(
        (margin(cell) + spread * (sides - patch_shape(cell) + 1).clip(1)).astype(np.int32), axis=0
    )


def prepare(sources: Sequence[Array], weights: Array, plan: Plan) -> tuple[Prepared, list[History]]:
    """Prepare each source for drawing, and give it an empty history."""
    materials, histories = zip(*(_prepare(source, plan) for source in sources), strict=True)
    return (materials, weights), list(histories)


@partial(jax.jit, static_argnames="plan")
def _prepare(signal: Array, plan: Plan) -> tuple[Material, History]:
    """Pad one source, and compute its features and each level's library of patches."""
    root, stride = plan.cells[0], np.array(plan.stride)
    sides = -(-np.array(signal.shape[:-1]) // stride)
    first = margin(root)
    low_pass_std = low_pass(signal.astype(float), plan.wavelength).std() if signal.ndim == 3 else None
    # Mirrored margins let a root at the edge keep its place.
    margins = np.c_[first * stride, (sides + first + 2 * np.array(root)) * stride - signal.shape[:-1]]
    signal = jnp.pad(signal, [*margins.tolist(), (0, 0)], "symmetric")
    features = features_of(signal, plan.stride)
    libraries = tuple(
        surroundings.make_library(features, first + shifts(sides, cell, count), cell)
        for cell, count in zip(plan.cells, SCALES[len(root)].shifts, strict=False)
    )
    source = Source(features, jnp.asarray(first), jnp.asarray(first + sides, jnp.int32), libraries)
    return Material(signal, source, low_pass_std), no_history(source, plan.grid, root)


def aligned_places(
    source: Source, root: Shape, grid: Shape, drawn: Shape, number: BlockNumber, fidelity: Array
) -> Int[Array, "... M n"]:
    """Each root's aligned candidates, (*grid, M, n), of which the first is its own position in the source.

    A draw that is larger than the source repeats it, except that a movie's picture is stretched, so that it
    keeps its layout. A movie's root also has the same part of the picture at `ALIGNED_TIMES` evenly spaced
    times. `drawn` is the size of a new frame, in points of the features.
    """
    cell, source_sides = np.array(root, np.int32), source.last - source.first
    nodes = jnp.asarray(indices(grid)).at[..., 0].add(number * (grid[0] - 1))
    # A faithful copy runs on into the margin, so that starting again does not disturb its end.
    places = (nodes % (-(-source_sides // cell) + (fidelity == 1)) * cell)[..., None, :]
    if len(cell) == 3:
        drawn_span = (np.array(drawn, np.int32) - cell[1:]).clip(1)
        stretched = nodes[..., None, 1:] * cell[1:] * (source_sides[1:] - cell[1:]) // drawn_span
        places = (
            places.at[..., 1:].set(jnp.minimum(stretched, source_sides[1:] - 1)).repeat(1 + ALIGNED_TIMES, -2)
        )
        latest_start = (source_sides[0] - patch_shape(root)[0]).clip(0)
        places = places.at[..., 1:, 0].set(
            cell[0] // 4 + jnp.arange(ALIGNED_TIMES, dtype=jnp.int32) * latest_start // (ALIGNED_TIMES - 1)
        )
    return source.first + places


def block(
    chooser: Chooser,
    prepared: Prepared,
    plan: Plan,
    thresholds: Array,
    fidelity: Array,
    number: BlockNumber,
    histories: list[History],
) -> tuple[Array, list[History]]:
    """Draw one block from each source, and mix them. Also return the histories for the next block.

    In time, a block starts with the roots that the block before ended with.
    """
    materials, weights = prepared
    scale = SCALES[len(plan.grid)]
    leaf_cell = tuple(np.multiply(plan.cells[-1], plan.stride).tolist())  # in samples or pixels
    signals, next_histories = [], []
    drawn = tuple(-(-side // step) for side, step in zip(plan.shape[1:], plan.stride[1:], strict=True))
    for index, ((signal, source, low_pass_std), history) in enumerate(zip(materials, histories, strict=True)):
        num_layout_features = (source.features.shape[-1] - signal.shape[-1]) * (signal.ndim == 4)
        options = RootOptions(
            aligned_places(source, plan.cells[0], plan.grid, drawn, number, fidelity),
            jnp.asarray(scale.reuse_penalty),
            thresholds[0],
            fidelity,
        )
        roots, history = draw_roots(
            chooser(index), source, options, history, plan.cells[0], num_layout_features
        )
        leaves = surroundings.descend(chooser(index), source, roots, plan.cells, thresholds)
        pasted = paste(signal, leaves * np.array(plan.stride, np.int32), leaf_cell, scale.width)
        pasted = pasted[tuple(slice(side, -side) for side in margin(leaf_cell))]
        if low_pass_std is not None:
            pasted = limit_low_pass(pasted, plan.wavelength, low_pass_std, 1 - fidelity)
        signals.append(pasted / full_scale(signal.dtype))
        next_histories.append(history)
    return mix(signals, weights, plan.stride), next_histories


def join(tail: Array, head: Array, plan: object) -> Array:
    """Fade from one block to the next. The plan is not needed, so `wavelets` shares this function."""
    return crossfade(tail, head)
