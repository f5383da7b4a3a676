"""The default method: choices are made on a small volume of features, and carried out on the source.

It draws sounds, images, and movies whose frames are too small for `movies`.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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
TIMES = 96
# A sound's features are its loudness in each octave, every 2 to this many samples.
OCTAVES = 8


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
    wavelength: float

    @property
    def levels(self) -> int:
        return len(self.cells)


class Material(NamedTuple):
    signal: Array
    """At full size, with the same margins as its features."""
    source: Source
    low_pass: Array | None
    """The standard deviation of an image in wavelengths of over half its side."""


def plan(sources: Any, method: str, shape: Shape) -> Plan:
    sides = np.min([source.shape[:-1] for source in sources], 0)
    n, scale = len(sides), SCALES[len(sides)]
    if n == 1:
        stride = [2 ** min(OCTAVES, int(math.log2(sides[0] / 128)))]
    else:
        stride = [1] * (n - 2) + [max(1, int(sides[-2:].min()) // scale.side)] * 2
    root = np.clip(2 ** np.log2(sides // stride / scale.across).astype(int), 4, scale.root)
    cells = [root]
    while (cells[-1] > scale.leaf).any():
        cells.append(np.where(cells[-1] > scale.leaf, cells[-1] // 2, cells[-1]))
    grid, overlap = -(-np.array(shape) // (root * stride)), 0
    if n != 2:
        overlap = int(root[0] * stride[0])
        grid[0] = np.clip(BLOCK_VALUES // (overlap * math.prod(shape[1:]) * sources[0].shape[-1]), *ROWS)
    return Plan(
        tuple(stride),
        tuple(tuple(c.tolist()) for c in cells),
        tuple(grid.tolist()),
        shape,
        overlap,
        float(sides.min()) / 2,
    )


def check_mixture(sources: Any) -> None:
    def root(group: Any) -> np.ndarray:
        sizes = plan(group, "neighbours", sources[0].shape[:-1])
        return np.multiply(sizes.cells[0], sizes.stride)

    if (shrunk := max((root([source]) / root(sources)).max() for source in sources)) > 2:
        notify(
            f"the smallest source makes the pieces of the largest {shrunk:.0f} times smaller; give more of it"
        )


def peak_bytes(source: Any, plan: Plan) -> float:
    """What one source's material and one block of it take, by measurement. Only its shape and type count."""
    *sides, channels = source.shape
    samples, root = math.prod(plan.stride) * channels, np.array(plan.cells[0])
    if len(sides) == 1:
        return 44 * math.prod(source.shape)
    points = math.prod((np.array(sides) // plan.stride + 9 * root // 4).tolist())
    features = 4 * (2 * channels + 1 if len(sides) == 3 else channels) * (len(plan.cells) + 2.5)
    material = points * (features + samples * (source.dtype.itemsize if len(sides) == 3 else 8))
    return material + math.prod(plan.grid) * math.prod(plan.cells[0]) * (
        30 * samples + (100 if len(sides) == 3 else 240)
    )


def features_of(signal: Array, stride: Shape) -> Float[Array, "... F"]:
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
    """Places spread evenly over a source, by Roberts's sequence of low discrepancy."""
    ratio = max(np.roots([1, *[0] * (len(cell) - 1), -1, -1]).real)
    spread = np.arange(count)[:, None] / ratio ** np.arange(1, len(cell) + 1) % 1
    return np.unique(
        (margin(cell) + spread * (sides - patch_shape(cell) + 1).clip(1)).astype(np.int32), axis=0
    )


def prepare(sources: Any, weights: Array, plan: Plan) -> tuple[Any, list[History]]:
    materials, histories = zip(*(_prepare(source, plan) for source in sources), strict=True)
    return (materials, weights), list(histories)


@partial(jax.jit, static_argnames="plan")
def _prepare(signal: Array, plan: Plan) -> tuple[Material, History]:
    root, stride = plan.cells[0], np.array(plan.stride)
    sides, first = -(-np.array(signal.shape[:-1]) // stride), margin(root)
    broad = low_pass(signal.astype(float), plan.wavelength).std() if signal.ndim == 3 else None
    # Mirrored margins let a root at the edge keep its place.
    margins = np.c_[first * stride, (sides + first + 2 * np.array(root)) * stride - signal.shape[:-1]]
    signal = jnp.pad(signal, [*margins.tolist(), (0, 0)], "symmetric")
    features = features_of(signal, plan.stride)
    libraries = tuple(
        surroundings.make_library(features, first + shifts(sides, cell, count), cell)
        for cell, count in zip(plan.cells, SCALES[len(root)].shifts, strict=False)
    )
    source = Source(features, jnp.asarray(first), jnp.asarray(first + sides, jnp.int32), libraries)
    return Material(signal, source, broad), no_history(source, plan.grid, root)


def aligned_places(
    source: Source, root: Shape, grid: Shape, drawn: Shape, number: Any, fidelity: Array
) -> Array:
    """Where each root lies in the source. A larger movie keeps its layout, and the others repeat.

    `drawn` is the size of a new frame, in points of the features.
    """
    cell, side = np.array(root, np.int32), source.last - source.first
    nodes = jnp.asarray(indices(grid)).at[..., 0].add(number * (grid[0] - 1))
    # A faithful copy runs on into the margin, so that starting again does not disturb its end.
    places = (nodes % (-(-side // cell) + (fidelity == 1)) * cell)[..., None, :]
    if len(cell) == 3:
        spare = (np.array(drawn, np.int32) - cell[1:]).clip(1)
        stretched = nodes[..., None, 1:] * cell[1:] * (side[1:] - cell[1:]) // spare
        places = places.at[..., 1:].set(jnp.minimum(stretched, side[1:] - 1)).repeat(1 + TIMES, -2)
        room = (side[0] - patch_shape(root)[0]).clip(0)
        places = places.at[..., 1:, 0].set(
            cell[0] // 4 + jnp.arange(TIMES, dtype=jnp.int32) * room // (TIMES - 1)
        )
    return source.first + places


def block(
    chooser: Chooser,
    prepared: Any,
    plan: Plan,
    thresholds: Array,
    fidelity: Array,
    number: Any,
    histories: Any,
) -> tuple[Array, list[History]]:
    """A draw from each source, mixed. In time, it starts with the roots that the block before ended with."""
    (materials, weights), scale = prepared, SCALES[len(plan.grid)]
    cell, signals, following = tuple(np.multiply(plan.cells[-1], plan.stride).tolist()), [], []
    drawn = tuple(-(-side // step) for side, step in zip(plan.shape[1:], plan.stride[1:], strict=True))
    for index, ((signal, source, broad), history) in enumerate(zip(materials, histories, strict=True)):
        anchors = (source.features.shape[-1] - signal.shape[-1]) * (signal.ndim == 4)
        options = RootOptions(
            aligned_places(source, plan.cells[0], plan.grid, drawn, number, fidelity),
            jnp.asarray(scale.reuse_penalty),
            thresholds[0],
            fidelity,
        )
        roots, history = draw_roots(chooser(index), source, options, history, plan.cells[0], anchors)
        leaves = surroundings.descend(chooser(index), source, roots, plan.cells, thresholds)
        pasted = paste(signal, leaves * np.array(plan.stride, np.int32), cell, scale.width)
        pasted = pasted[tuple(slice(side, -side) for side in margin(cell))]
        if broad is not None:
            pasted = limit_low_pass(pasted, plan.wavelength, broad, 1 - fidelity)
        signals.append(pasted / full_scale(signal.dtype))
        following.append(history)
    return mix(signals, weights, plan.stride), following


def join(tail: Array, head: Array, plan: Any) -> Array:
    return crossfade(tail, head)
