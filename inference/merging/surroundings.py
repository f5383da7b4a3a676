"""Tree merging in which a node must resemble its surroundings, and may copy any position of a source.

Tree merging makes a new signal by copying parts of its sources. The tree divides the new signal into ever
smaller boxes, its nodes.

The published algorithm (Bar-Joseph, 1999, figure 4) compares a node with its ancestors alone, so nothing ties
it to the node beside it. Here the coarsest nodes, the *roots*, are drawn in turn by the module `roots`, each
to fit those before. This module refines them. After every level the signal is put together and described
again, and each child either continues its parent or one of the parent's neighbours, or takes the best match
anywhere.

- The source is a volume of F features on n axes, (..., F). Lengths are in points of that volume.
- A node owns a box of the shape `cell`, and its *patch* is that box with a margin on each side. Its *place*
  is where the box starts in the source.
- A patch's *description* is the blurred features on a coarse *lattice* of points within it. Its *misfit* is
  the mean squared difference of that description from the one that is wanted.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dtprob.inference.linalg import at_full_precision
from dtprob.inference.merging.choices import Choose, independent
from dtprob.inference.merging.mosaic import Places, Shape, indices, margin, paste, patch_shape

# A patch is described by about this many points along each axis, for 1, 2 and 3 axes.
POINTS = {1: 48, 2: 12, 3: 6}
# The misfit of a patch that does not continue its own parent is multiplied by this, since it makes a join.
JOIN_MISFIT_FACTOR = 1.1
# This many nodes search a library at once, which bounds the memory for their distances.
SEARCH_BATCH = 512


class Library(NamedTuple):
    """The patches from all over the source that the nodes of one level can choose from."""

    blurred: Float[Array, "... F"]
    """The features, averaged over one step of this level's lattice."""
    places: Int[Array, "K n"]
    """A fixed sample of K places."""
    described: Float[Array, "K points F"]
    """The description of the patch at each of those places."""


class Source(NamedTuple):
    """A source's features, with padding around them, and what each level can choose from."""

    features: Float[Array, "... F"]
    first: Int[Array, "n"]
    """Where the source starts within `features`."""
    last: Int[Array, "n"]
    """One past where it ends."""
    libraries: tuple[Library, ...]
    """One for each level, from the roots down."""


def step_of(cell: Shape) -> Shape:
    """The spacing of the lattice of points by which a patch of this cell is described."""
    return tuple(max(1, side // POINTS[len(cell)]) for side in patch_shape(cell))


def lattice_shape(cell: Shape) -> Shape:
    """The number of points of that lattice along each axis."""
    return tuple(side // step for side, step in zip(patch_shape(cell), step_of(cell), strict=True))


def blur(volume: Array, cell: Shape) -> Array:
    """Replace each point by the mean of the box that starts there and spans one step of the lattice.

    The box is built by doubling, so its sides are rounded down to powers of 2.
    """

    # Each roll makes a copy, so one feature is blurred at a time to save memory.
    def blur_feature(index: Array, volume: Array) -> Array:
        feature = volume[..., index]
        for axis, step in enumerate(step_of(cell)):
            for shift in 2 ** np.arange(step.bit_length() - 1):
                feature = (feature + jnp.roll(feature, -shift, axis)) / 2
        return jax.lax.dynamic_update_index_in_dim(volume, feature, index, -1)

    return jax.lax.fori_loop(0, volume.shape[-1], blur_feature, volume)


def describe(blurred: Array, places: Places, cell: Shape) -> Float[Array, "... points F"]:
    """The description of the patch at each place: the blurred features at the points of its lattice."""
    # Gather from the flattened volume, in which one step along each axis moves by these strides.
    strides = np.cumprod([1, *blurred.shape[-2:0:-1]], dtype=np.int32)[::-1]
    lattice_offsets = (indices(lattice_shape(cell)) * step_of(cell) - margin(cell)).reshape(-1, len(cell))
    flat_indices = (places * strides).sum(-1)[..., None] + (lattice_offsets @ strides).astype(np.int32)
    return (
        blurred.reshape(-1, blurred.shape[-1]).at[flat_indices].get(mode="clip", wrap_negative_indices=False)
    )


@partial(jax.jit, static_argnames="cell")
def make_library(features: Array, places: Int[Array, "K n"], cell: Shape) -> Library:
    """Blur the features for one level, and describe the patches at `places`."""
    blurred = blur(features, cell)
    return Library(blurred, places, describe(blurred, places, cell))


def inside(source: Source, places: Places, cell: Shape) -> Array:
    """Whether the whole patch at each place is in the source, with nothing from its padding."""
    low, high = places - margin(cell), places + margin(cell) + np.array(cell, np.int32)
    return ((low >= source.first) & (high <= source.last)).all(-1)


def descend(
    choose: Choose, source: Source, roots: Places, cells: Sequence[Shape], tolerances: Array
) -> Places:
    """Refine the roots level by level, and return the places of the finest nodes.

    `roots` holds the roots' places, and `cells` and `tolerances` have an entry for each level, the roots'
    first. `choose(level, law)` samples each node's choice, directly or at a NumPyro site. A level costs O(its
    size x the library's size), whatever the size of the source.
    """
    places = roots
    for level in range(1, len(cells)):
        options, weights = _options(source, places, tolerances[level], level, cells[level - 1], cells[level])
        choices = choose(level, independent(weights))
        places = jnp.take_along_axis(options, choices[..., None, None], -2)[..., 0, :]
    return places


@partial(jax.jit, static_argnames=("level", "parent_cell", "cell"))
@at_full_precision
def _options(
    source: Source, parents: Places, tolerance: Array, level: int, parent_cell: Shape, cell: Shape
) -> tuple[Int[Array, "... candidates n"], Float[Array, "... candidates"]]:
    """The candidate places of each node of a level, and their weights, which are 0 or 1.

    The parents, whose places are `parents`, are pasted together, and each node seeks a patch that resembles
    its part of the result. Its candidates are the 2^n places that it inherits, its parent's first, and the
    best match anywhere. Those within the share `tolerance` of the least cost have weight 1. At a tolerance of
    0, only the parent's does.
    """
    library = source.libraries[level]
    branching = np.array(parent_cell, np.int32) // np.array(cell, np.int32)
    nodes = indices(tuple(parents.shape[:-1] * branching))
    pasted = blur(paste(source.features, parents, parent_cell), cell)
    # The pasted signal starts one margin before the first parent's cell.
    wanted = describe(pasted, nodes * np.array(cell, np.int32) + margin(parent_cell), cell)
    inherited = _inherited_places(parents, nodes, branching, parent_cell, cell)

    def misfit(places: Places) -> Array:
        differences = describe(library.blurred, places, cell) - wanted[..., None, :, :]
        return jnp.mean(differences**2, (-2, -1))

    def cost_with_join(places: Places) -> Array:
        return jnp.where(inside(source, places, cell), JOIN_MISFIT_FACTOR * misfit(places), jnp.inf)

    nearest = _nearest_in_library(library, wanted)
    options = jnp.concatenate([inherited, _search_nearby(nearest, cost_with_join, cell)], -2)
    costs = jnp.concatenate([misfit(options[..., :1, :]), cost_with_join(options[..., 1:, :])], -1)
    similar = costs <= (1 + tolerance) * costs.min(-1, keepdims=True)
    from_parent = jnp.arange(costs.shape[-1]) == 0
    return options, jnp.where(tolerance > 0, similar, from_parent) * 1.0


def _inherited_places(
    parents: Places, nodes: np.ndarray, branching: np.ndarray, parent_cell: Shape, cell: Shape
) -> Int[Array, "... K n"]:
    """The places at which each node would continue its parent, or one of the parent's neighbours.

    A child lies in one corner of its parent, and touches the K = 2^n parents around that corner.
    """
    # A parent has 1 or 2 children along an axis. This is -1 for the first of two, 1 for the second, and 0
    # for an only child.
    outwards = (2 * (nodes % branching) - 1) * (branching > 1)
    moves = np.array(list(itertools.product((0, 1), repeat=len(cell))), np.int32)
    touched = nodes[..., None, :] // branching + moves * outwards[..., None, :]
    touched = touched.clip(0, np.array(parents.shape[:-1]) - 1)
    offsets = nodes[..., None, :] * np.array(cell, np.int32) - touched * parent_cell
    return parents[tuple(np.moveaxis(touched, -1, 0))] + offsets.astype(np.int32)


def _nearest_in_library(library: Library, wanted: Float[Array, "... points F"]) -> Int[Array, "... 1 n"]:
    """The place of the library's patch that is closest to each wanted description, by exhaustive search."""
    described = library.described.reshape(len(library.places), -1)
    centred = described - described.mean()
    queries = wanted.reshape(-1, described.shape[1]) - described.mean()
    # This is the squared distance without |query|^2, which is the same for every patch.
    nearest = jax.lax.map(
        lambda query: jnp.argmin((centred**2).sum(1) - 2 * centred @ query), queries, batch_size=SEARCH_BATCH
    )
    return library.places[nearest].reshape(*wanted.shape[:-2], 1, library.places.shape[-1])


def _search_nearby(
    start: Int[Array, "... 1 n"], cost: Callable[[Places], Array], cell: Shape
) -> Int[Array, "... 1 n"]:
    """Improve each place by three greedy moves along an axis: one lattice step, then twice half of one."""
    n = len(cell)
    moves = np.r_[np.zeros((1, n)), np.eye(n), -np.eye(n)].astype(np.int32)

    def improve(found: Array, distance: Array) -> tuple[Array, None]:
        near = found + moves * distance
        return jnp.take_along_axis(near, cost(near).argmin(-1)[..., None, None], -2), None

    half_steps = [[2], [1], [1]]
    distances = np.maximum(np.array(step_of(cell)) * half_steps // 2, 1).astype(np.int32)
    return jax.lax.scan(improve, start, distances)[0]
