"""The default synthesis of `TreeTexture`, for sounds, images, and movies too small for the module `movies`.

The new signal is a tree whose nodes each copy a patch of a source. Each source is reduced to a small volume
of features. The *roots*, which are the coarsest nodes, and then the finer levels, choose their patches on
that volume. The patches of the *leaves*, the finest nodes, are then cut from the source at full size and
faded together.

- A *point* is one position in the volume of features, which has n axes: 1 for a sound, 2 for an image, and 3
  for a movie. An array's `ndim` is n + 1, since its channels come last.
- A node owns a box, its *cell*, and its *patch* is that box with a *margin* of a quarter on each side. Its
  *place* is where the box starts in the source.
- A patch's *misfit* is its mean squared difference from the surroundings that it has to fit.
- A level's *library* is the sample of places from which its nodes can choose.
- A *block* is the output that is made at once: a whole image, or a few rows of roots in time.

This is one of three engines. `TreeTexture` calls `plan` and `prepare` once, and then `block` and `join` for
each block. See `texture.Engine`.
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

# The default threshold of every level: a node chooses among the patches within this share of the best misfit.
TOLERANCE = 0.1
# Beside the library, a movie's root can copy its own part of the picture at this many moments of the source.
ALIGNED_TIMES = 96
# A sound's features are its loudness in at most this many octaves, with a point every 2^octaves samples.
OCTAVES = 8
# A short sound gets fewer octaves, so that its features keep at least this many points.
MIN_SOUND_POINTS = 128
# A root's cell has at least this many points on a side, so that its margin has one.
MIN_CELL_POINTS = 4
# The measured bytes of memory for each value of a sound.
SOUND_BYTES = 44
# The measured bytes for each value of a block of an image or a movie.
BLOCK_VALUE_BYTES = 30
# The measured bytes for each point of a block of a movie, on top of that.
MOVIE_POINT_BYTES = 100
# The same for an image.
IMAGE_POINT_BYTES = 240
# The measured number of copies of the features, beside the blurred one of each level.
FEATURE_COPIES = 2.5

SignalForm = Array | np.ndarray | jax.ShapeDtypeStruct
"""A source of which only the shape and the type are read."""
BlockNumber = Array | np.int32
"""A block's position in time, from 0. It is traced, so that all blocks share one compilation."""


class Scale(NamedTuple):
    """The sizes of the tree for one kind of signal, in points of its features."""

    side: int
    """Features keep at least this many points along the shorter side, and under twice as many.

    Sounds do not use it.
    """
    root: Shape
    """The largest cell of a root."""
    across: Shape
    """A root is made smaller until at least this many fit along each axis of a source."""
    leaf: Shape
    """Cells are halved down to this size."""
    fade_share: float
    """The share of the leaves' overlap that they fade over."""
    library_sizes: tuple[int, ...]
    """The number of places in the library of each level, from the roots down."""
    reuse_penalty: float
    """Added to the log misfit of a root's candidate for each earlier use of that part of the source."""


# The keys are the number of axes. A sound's rare events must all come up, so reuse costs it most. An image's
# lines must meet, so its libraries are large. A movie's patches hold more values, so its libraries are small.
SCALES = {
    1: Scale(
        side=0,
        root=(64,),
        across=(3,),
        leaf=(32,),
        fade_share=0.25,
        library_sizes=(4096, 2048),
        reuse_penalty=3.0,
    ),
    2: Scale(
        side=384,
        root=(32, 32),
        across=(3, 3),
        leaf=(8, 8),
        fade_share=0.5,
        library_sizes=(8192, 2048, 2048),
        reuse_penalty=0.25,
    ),
    3: Scale(
        side=64,
        root=(16, 32, 32),
        across=(3, 2, 2),
        leaf=(16, 16, 16),
        fade_share=1,
        library_sizes=(2048, 1024),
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
    """The sizes of the tree and the blocks for one draw. They are static under `jit`."""

    stride: Shape
    """Samples or pixels in each point of the features."""
    cells: tuple[Shape, ...]
    """The cell of each level from the roots down, in points of the features."""
    grid: Shape
    """The number of roots along each axis of one block."""
    shape: Shape
    """The shape of the draw, without its channels. Its length in time is given as 1, whatever it is."""
    overlap: int
    """The samples or frames that one block shares with the next. It is 0 for an image."""
    wavelength: float
    """Half the shortest side of the sources, in pixels. In waves longer than this, a new image may have no
    more contrast than its source."""

    @property
    def levels(self) -> int:
        """The number of levels that choose, and so need a threshold. Every engine's plan has this."""
        return len(self.cells)


class Material(NamedTuple):
    """One source, prepared for drawing."""

    signal: Array
    """The source at full size, with the same mirrored padding as its features."""
    source: Source
    """Its features, and the library of each level."""
    low_pass_std: Array | None
    """The standard deviation of an image's waves that are longer than the plan's `wavelength`."""


Prepared = tuple[Sequence[Material], Float[Array, "k"]]
"""Each source's material, and its weight in a mixture."""


def plan(sources: Sequence[SignalForm], method: str, shape: Shape) -> Plan:
    """Choose the sizes of the features, the cells and the blocks, to suit the smallest source.

    `shape` is that of the draw, without its channels. `method` is not used.
    """
    sides = np.min([source.shape[:-1] for source in sources], 0)
    n = len(sides)
    scale = SCALES[n]
    if n == 1:
        stride = [2 ** min(OCTAVES, int(math.log2(sides[0] / MIN_SOUND_POINTS)))]
    else:  # a picture is shrunk, but a movie keeps all its frames
        stride = [1] * (n - 2) + [max(1, int(sides[-2:].min()) // scale.side)] * 2
    largest_power_of_two = 2 ** np.log2(sides // stride / scale.across).astype(int)
    root = np.clip(largest_power_of_two, MIN_CELL_POINTS, scale.root)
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
        return SOUND_BYTES * math.prod(source.shape)
    is_movie = len(sides) == 3
    values_per_point = math.prod(plan.stride) * channels
    padding = 9 * np.array(plan.cells[0]) // 4  # about what `_prepare` adds: two cells and a margin
    padded_points = math.prod((np.array(sides) // plan.stride + padding).tolist())
    num_features = 2 * channels + 1 if is_movie else channels
    feature_bytes = 4 * num_features * (len(plan.cells) + FEATURE_COPIES)
    # A movie stays in its own type. An image is counted as two float32 copies.
    signal_bytes = values_per_point * (source.dtype.itemsize if is_movie else 8)
    block_points = math.prod(plan.grid) * math.prod(plan.cells[0])
    point_bytes = MOVIE_POINT_BYTES if is_movie else IMAGE_POINT_BYTES
    block_bytes = block_points * (BLOCK_VALUE_BYTES * values_per_point + point_bytes)
    return padded_points * (feature_bytes + signal_bytes) + block_bytes


def features_of(signal: Array, stride: Shape) -> Float[Array, "... F"]:
    """The features by which patches are compared, at one point for every `stride` samples or pixels.

    A sound's are its loudness in each wavelet band, and an image's are its mean colours. A movie's are its
    mean colours followed by its layout, which is each point's mean and standard deviation over time.
    """
    white = full_scale(signal.dtype)
    if signal.ndim == 2:  # a sound
        bands = analyse(signal.astype(float).mean(-1, keepdims=True), int(math.log2(stride[0]))).levels
        # Each band's power is pooled to the length of the coarsest. Its cube root is close to what is heard
        # as loudness.
        return jnp.hstack([pool(band**2, (len(band) // len(bands[0]),)) for band in bands]) ** (1 / 3)
    if signal.ndim == 3:  # an image
        return pool(signal.astype(float), stride) / white
    thumbnails = jax.lax.map(lambda frame: pool(frame.astype(float), stride[1:]) / white, signal)
    layout = jnp.dstack([thumbnails.mean(0), thumbnails.std(0).mean(-1)])
    return jnp.concatenate([thumbnails, jnp.broadcast_to(layout, (len(thumbnails), *layout.shape))], -1)


def shifts(sides: np.ndarray, cell: Shape, count: int) -> np.ndarray:
    """Return up to `count` places, (K, n), whose patches lie within a source with these `sides`.

    They are spread evenly, by Roberts's low-discrepancy sequence.
    """
    # This is the generalised golden ratio, the positive root of x^(n + 1) = x + 1.
    ratio = max(np.roots([1, *[0] * (len(cell) - 1), -1, -1]).real)
    fractions = np.arange(count)[:, None] / ratio ** np.arange(1, len(cell) + 1) % 1
    return np.unique(
        (margin(cell) + fractions * (sides - patch_shape(cell) + 1).clip(1)).astype(np.int32), axis=0
    )


def prepare(sources: Sequence[Array], weights: Array, plan: Plan) -> tuple[Prepared, list[History]]:
    """Prepare each source for drawing, and give it an empty history of the parts that it has used."""
    materials, histories = zip(*(_prepare(source, plan) for source in sources), strict=True)
    return (materials, weights), list(histories)


@partial(jax.jit, static_argnames="plan")
def _prepare(signal: Array, plan: Plan) -> tuple[Material, History]:
    """Pad one source, and compute its features and each level's library of patches."""
    root, stride = plan.cells[0], np.array(plan.stride)
    sides = -(-np.array(signal.shape[:-1]) // stride)
    first = margin(root)  # where the source starts within its padding
    low_pass_std = low_pass(signal.astype(float), plan.wavelength).std() if signal.ndim == 3 else None
    # Mirrored padding lets a root at the edge, or just past the end, copy its own position in the source.
    padding = np.c_[first * stride, (sides + first + 2 * np.array(root)) * stride - signal.shape[:-1]]
    signal = jnp.pad(signal, [*padding.tolist(), (0, 0)], "symmetric")
    features = features_of(signal, plan.stride)
    libraries = tuple(
        surroundings.make_library(features, first + shifts(sides, cell, count), cell)
        for cell, count in zip(plan.cells, SCALES[len(root)].library_sizes, strict=False)
    )
    source = Source(features, jnp.asarray(first), jnp.asarray(first + sides, jnp.int32), libraries)
    return Material(signal, source, low_pass_std), no_history(source, plan.grid, root)


def aligned_places(
    source: Source, root: Shape, grid: Shape, frame_points: Shape, number: BlockNumber, fidelity: Array
) -> Int[Array, "... M n"]:
    """Return the M places that each root can copy beside those of the library, as (*grid, M, n).

    The first is the root's own position in the source. A draw that is larger than the source repeats it,
    except that a movie's picture is stretched, so that it keeps its layout. A movie's root also has the same
    part of the picture at `ALIGNED_TIMES` evenly spaced times.

    `root` is a root's cell, and `frame_points` the size of a new frame, both in points. `number` is the
    block's, and `fidelity` is the probability that a root copies its own position.
    """
    cell, source_sides = np.array(root, np.int32), source.last - source.first
    # Blocks share one row, so each starts grid[0] - 1 rows after the one before.
    nodes = jnp.asarray(indices(grid)).at[..., 0].add(number * (grid[0] - 1))
    # An exact copy runs on into the padding for one more cell before it repeats. Otherwise the source's start
    # would fade into its end.
    period_in_cells = -(-source_sides // cell) + (fidelity == 1)
    places = (nodes % period_in_cells * cell)[..., None, :]
    if len(cell) == 3:  # a movie
        drawn_span = (np.array(frame_points, np.int32) - cell[1:]).clip(1)
        stretched = nodes[..., None, 1:] * cell[1:] * (source_sides[1:] - cell[1:]) // drawn_span
        places = (
            places.at[..., 1:].set(jnp.minimum(stretched, source_sides[1:] - 1)).repeat(1 + ALIGNED_TIMES, -2)
        )
        latest_start = (source_sides[0] - patch_shape(root)[0]).clip(0)
        # A cell starts one margin, a quarter of its length, after its patch does.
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

    In time, a block starts with the roots that the block before ended with. `chooser(i)` makes the random
    choices for source i. Each level's threshold is the share by which a misfit may exceed the best, and
    `fidelity` is the probability that a root copies its own position in the source.
    """
    materials, weights = prepared
    scale = SCALES[len(plan.grid)]
    leaf_cell = tuple(np.multiply(plan.cells[-1], plan.stride).tolist())  # in samples or pixels
    signals, next_histories = [], []
    frame_points = tuple(-(-side // step) for side, step in zip(plan.shape[1:], plan.stride[1:], strict=True))
    for index, ((signal, source, low_pass_std), history) in enumerate(zip(materials, histories, strict=True)):
        # Only a movie has a layout, which is its features beyond the colours.
        num_layout_features = (source.features.shape[-1] - signal.shape[-1]) * (signal.ndim == 4)
        options = RootOptions(
            aligned_places(source, plan.cells[0], plan.grid, frame_points, number, fidelity),
            jnp.asarray(scale.reuse_penalty),
            thresholds[0],
            fidelity,
        )
        roots, history = draw_roots(
            chooser(index), source, options, history, plan.cells[0], num_layout_features
        )
        leaves = surroundings.descend(chooser(index), source, roots, plan.cells, thresholds)
        pasted = paste(signal, leaves * np.array(plan.stride, np.int32), leaf_cell, scale.fade_share)
        pasted = pasted[tuple(slice(side, -side) for side in margin(leaf_cell))]  # drop the outer margin
        if low_pass_std is not None:  # an image, whose broad contrast is limited unless it is a copy
            pasted = limit_low_pass(pasted, plan.wavelength, low_pass_std, 1 - fidelity)
        signals.append(pasted / full_scale(signal.dtype))
        next_histories.append(history)
    return mix(signals, weights, plan.stride), next_histories


def join(tail: Array, head: Array, plan: object) -> Array:
    """Fade from one block to the next. The plan is not needed, so `wavelets` shares this function."""
    return crossfade(tail, head)
