"""Tree merging in which a node must resemble its surroundings, and may come from any shift of a source.

Figure 4 compares a node with its ancestors alone, so nothing ties it to the node beside it. Here the
roots are drawn in turn, each to fit those before. After every level the signal is put together and
analysed again, and each child chooses among what its parents hand down and the best match anywhere.
The source is a volume of features, (..., F).
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dtprob.inference.linalg import precise
from dtprob.inference.merging.choices import Choose, independent
from dtprob.inference.merging.mosaic import Places, Shape, indices, margin, paste, patch_shape

# A patch is described by at most this many points along each axis, for 1, 2 and 3 axes.
POINTS = {1: 48, 2: 12, 3: 6}
# A patch that does not go on from its own parent must fit this many times better, since it makes a join.
LOYALTY = 1.1


class Library(NamedTuple):
    """The source, as one level sees it."""

    blurred: Float[Array, "... F"]
    places: Int[Array, "K n"]
    """A fixed sample of all shifts."""
    described: Float[Array, "K points F"]


class Source(NamedTuple):
    features: Float[Array, "... F"]
    first: Int[Array, "n"]
    """Where the source starts, and ends. Around that is a margin."""
    last: Int[Array, "n"]
    libraries: tuple[Library, ...]


def step_of(cell: Shape) -> Shape:
    return tuple(max(1, side // POINTS[len(cell)]) for side in patch_shape(cell))


def lattice_shape(cell: Shape) -> Shape:
    return tuple(side // step for side, step in zip(patch_shape(cell), step_of(cell), strict=True))


def blur(volume: Array, cell: Shape) -> Array:
    """At each point, the mean of the lattice's step that starts there."""

    # Each roll makes a copy, so the features take turns.
    def one(index: Array, volume: Array) -> Array:
        feature = volume[..., index]
        for axis, step in enumerate(step_of(cell)):
            for half in 2 ** np.arange(step.bit_length() - 1):
                feature = (feature + jnp.roll(feature, -half, axis)) / 2
        return jax.lax.dynamic_update_index_in_dim(volume, feature, index, -1)

    return jax.lax.fori_loop(0, volume.shape[-1], one, volume)


def describe(blurred: Array, places: Places, cell: Shape) -> Float[Array, "... points F"]:
    strides = np.cumprod([1, *blurred.shape[-2:0:-1]], dtype=np.int32)[::-1]
    points = (indices(lattice_shape(cell)) * step_of(cell) - margin(cell)).reshape(-1, len(cell))
    flat = (places * strides).sum(-1)[..., None] + (points @ strides).astype(np.int32)
    return blurred.reshape(-1, blurred.shape[-1]).at[flat].get(mode="clip", wrap_negative_indices=False)


@partial(jax.jit, static_argnames="cell")
def make_library(features: Array, places: Int[Array, "K n"], cell: Shape) -> Library:
    blurred = blur(features, cell)
    return Library(blurred, places, describe(blurred, places, cell))


def inside(source: Source, places: Places, cell: Shape) -> Array:
    """Whether the whole patch is in the source, with nothing from the margin."""
    low, high = places - margin(cell), places + margin(cell) + np.array(cell, np.int32)
    return ((low >= source.first) & (high <= source.last)).all(-1)


def descend(
    choose: Choose, source: Source, roots: Places, cells: Sequence[Shape], tolerances: Array
) -> Places:
    """The places of the leaves. A level costs O(its size x the library's), whatever the source's size."""
    places = roots
    for level in range(1, len(cells)):
        options, weights = _options(source, places, tolerances[level], level, cells[level - 1], cells[level])
        choices = choose(level, independent(weights))
        places = jnp.take_along_axis(options, choices[..., None, None], -2)[..., 0, :]
    return places


@partial(jax.jit, static_argnames=("level", "above", "cell"))
@precise
def _options(
    source: Source, parents: Places, tolerance: Array, level: int, above: Shape, cell: Shape
) -> tuple[Int[Array, "... K n"], Float[Array, "... K"]]:
    library, n = source.libraries[level], len(cell)
    branching, cells = np.array(above, np.int32) // np.array(cell, np.int32), np.array(cell, np.int32)
    nodes = indices(tuple(parents.shape[:-1] * branching))
    wanted = describe(blur(paste(source.features, parents, above), cell), nodes * cells + margin(above), cell)

    # A child lies in one corner of its parent, and touches the parents around that corner.
    outwards = (2 * (nodes % branching) - 1) * (branching > 1)
    corners = np.array(list(itertools.product((0, 1), repeat=n)), np.int32)
    uncles = (nodes[..., None, :] // branching + corners * outwards[..., None, :]).clip(
        0, np.array(parents.shape[:-1]) - 1
    )
    inherited = parents[tuple(np.moveaxis(uncles, -1, 0))]
    inherited += (nodes[..., None, :] * cells - uncles * above).astype(np.int32)

    def misfit(places: Array) -> Array:
        gaps = describe(library.blurred, places, cell) - wanted[..., None, :, :]
        return jnp.mean(gaps**2, (-2, -1))

    def rival(places: Array) -> Array:
        return jnp.where(inside(source, places, cell), LOYALTY * misfit(places), jnp.inf)

    known = library.described.reshape(len(library.places), -1)
    known, flat = known - known.mean(), wanted.reshape(-1, known.shape[1]) - known.mean()
    nearest = jax.lax.map(lambda row: jnp.argmin((known**2).sum(1) - 2 * known @ row), flat, batch_size=512)
    found = library.places[nearest].reshape(*nodes.shape[:-1], 1, n)
    moves = np.r_[np.zeros((1, n)), np.eye(n), -np.eye(n)].astype(np.int32)

    def improve(found: Array, reach: Array) -> tuple[Array, None]:
        near = found + moves * reach
        return jnp.take_along_axis(near, rival(near).argmin(-1)[..., None, None], -2), None

    reaches = np.maximum(np.array(step_of(cell)) * [[2], [1], [1]] // 2, 1).astype(np.int32)
    options = jnp.concatenate([inherited, jax.lax.scan(improve, found, reaches)[0]], -2)
    costs = jnp.concatenate([misfit(options[..., :1, :]), rival(options[..., 1:, :])], -1)
    similar = costs <= (1 + tolerance) * costs.min(-1, keepdims=True)
    from_parent = jnp.arange(costs.shape[-1]) == 0
    return options, jnp.where(tolerance > 0, similar, from_parent) * 1.0
