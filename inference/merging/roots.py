"""Drawing the coarsest patches of a new signal that is put together from patches of a source.

Each patch is later divided into smaller ones, level by level, so it is the *root* of a tree, at level 0.

The roots lie on a grid of n axes and are drawn in raster order. Each copies a patch of the source that fits
what the earlier roots have put where they overlap it. Penalties keep the draw from copying long stretches
of the source, from reusing one part of it, and from repeating a movie's recent frames. Long signals are
drawn in *blocks*, stretches of time that are a few rows of roots long. A `History` links each to the next.

- A root owns a box of the shape `cell`, and its *patch* is that box with a margin of a quarter on each side.
  Its *place* is where the box starts in the source. All three are measured on the source's feature map, a
  shrunken copy with F channels.
- A *row* is all roots with one index along the first axis, which is time in a sound or a movie.
- A patch's *description* is the blurred features on a coarse lattice of points within it. Its *misfit* is the
  mean squared distance of that description from the one that is wanted.
- A root's *candidates* are M *aligned* places of its own, and then the *library*: K places from all over the
  source, which all roots share. (Each finer level has a library of its own.)
- A movie's last features are its *layout*, the still picture: each point's mean and deviation over time.
"""

import functools
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dtprob.inference.linalg import at_full_precision
from dtprob.inference.merging.choices import Choose, Law, log_share, pick
from dtprob.inference.merging.mosaic import Places, Shape, indices, patch_shape
from dtprob.inference.merging.surroundings import Source, describe, lattice_shape, step_of

# The patch that continues a neighbour in the source would always fit best, and make the draw a copy.
# This penalty is added to its log misfit.
COPY_PENALTY = 10.0
# A misfit counts as at least this share of the features' variance, so that reuse costs even a perfect fit.
LEAST_MISFIT = 0.03
# A candidate continues a neighbour if it lies within a cell divided by this of the exact continuation.
COPY_RADIUS_DIVISOR = 8
# The same, where replays are penalised too.
REPLAY_COPY_RADIUS_DIVISOR = 4
# A root's use of the source falls to zero at this many cells from its place.
USAGE_RADIUS_CELLS = 1.5
# Footage that is shown again within this many frames counts in full as a stutter.
FULL_STUTTER_FRAMES = 36
# Footage that is shown again after at least this many frames does not count as a stutter.
NO_STUTTER_FRAMES = 48
# How many earlier roots at each position in the picture are checked for a stutter.
RECENT = 4
# The place of a root that has not been shown yet. It is too far away to overlap any candidate.
NOWHERE = -(2**20)
# The offset of a root that has not been drawn yet. No candidate is close to it.
NO_OFFSET = -(2**30)


class History(NamedTuple):
    """What one block of roots hands to the next."""

    row: Int[Array, "... n"]
    """The places of the last row of roots, with which the next block starts."""
    started: Bool[Array, ""]
    """Whether there has been a block before, so that `row` is valid."""
    usage: Float[Array, "..."]
    """How much each part of the source has been used lately, on a grid with a point every half cell."""
    shown: Int[Array, "... RECENT n"]
    """The places of the last few roots at each position in the picture, the latest first."""


class RootOptions(NamedTuple):
    """The candidates and penalties with which one block of roots is drawn."""

    aligned: Int[Array, "... M n"]
    """Each root's own candidates. The first is the root's own position in the source. In a movie, the others
    are the same part of the picture at other times."""
    reuse_penalty: Float[Array, ""]
    """Added to a candidate's log misfit for each earlier use of that part of the source. Without it a draw
    keeps to the blandest parts, which fit anything."""
    tolerance: Float[Array, ""]
    """Candidates whose misfit exceeds the best by at most this share are equally likely."""
    fidelity: Float[Array, ""]
    """The probability that a root copies its own position in the source."""
    replay_penalty: Float[Array, ""] | None = None
    """Added for each recent root at this position that a candidate would repeat, which is a stutter. With it,
    a root may play on from the one before, in place of the second aligned candidate."""
    moves: bool = True
    """Whether a root may come from the library, and so from elsewhere in the picture."""
    place_penalties: Float[Array, "..."] | None = None
    """Added to the log misfit of the candidate at each place in the source."""


class _Search(NamedTuple):
    """The terms of the misfits and costs that depend on no choice.

    D is the number of features that are compared with the neighbours: all but those of the layout.
    """

    blurred: Float[Array, "... F"]
    """The source's blurred features, from which patches are described."""
    centre: Float[Array, "F"]
    """The library's mean, which is subtracted from every description."""
    num_compared: int
    """The number D."""
    descriptions: Float[Array, "K points*D"]
    """The centred description of each patch of the library."""
    squared_norms: Float[Array, "K points"]
    """The squared length of each point of those descriptions."""
    layout_misfits: Float[Array, "... M+K"]
    """How far each candidate's layout is from the source's, at each position in a row of roots."""
    misfit_floor: Float[Array, ""]
    """Added to every misfit before its logarithm is taken."""
    usage_memory: Float[Array, ""]
    """The number of roots over which usage is forgotten: twice as many as the source has cells."""


class _SweepState(NamedTuple):
    """What the roots that are drawn so far leave for the next one."""

    canvas: Float[Array, "... D"]
    """Their descriptions, each at its position in the new signal."""
    filled: Float[Array, "... 1"]
    """1 where the canvas has been written, and 0 elsewhere."""
    offsets: Int[Array, "... n"]
    """Each root's place minus its position in the new signal. Root i is at index i + 1."""
    usage: Float[Array, "..."]
    """As in `History`."""
    shown: Int[Array, "... RECENT n"]
    """As in `History`."""


def no_history(source: Source, grid: Shape, cell: Shape) -> History:
    """The history before the first block, in which nothing has been used or shown."""
    half_cells = [2 * side // size + 1 for side, size in zip(source.features.shape, cell, strict=False)]
    row = np.zeros((*grid[1:], len(grid)), np.int32)
    shown = jnp.full((*grid[1:], RECENT, len(grid)), NOWHERE, jnp.int32)
    return History(jnp.asarray(row), jnp.asarray(False), jnp.zeros(half_cells), shown)


def draw_roots(
    choose: Choose,
    source: Source,
    options: RootOptions,
    history: History,
    cell: Shape,
    num_layout_features: int,
) -> tuple[Places, History]:
    """Draw the places of one block of roots, and return them with the history for the next block.

    `choose(level, law)` samples from a law, directly or at a NumPyro site. All roots are one such choice. The
    last `num_layout_features` features are the layout: they should match the source at the root's own
    position, and are not compared with the root's neighbours.
    """
    *grid, num_aligned, _ = options.aligned.shape
    sweep = partial(_sweep, source, options, history, cell, num_layout_features)
    law = Law(
        shape=tuple(grid),
        options=num_aligned + len(source.libraries[0].places),
        draw=lambda key: sweep(jax.random.uniform(key, grid))[0],
        log_prob=lambda choices: sweep(choices)[1],
    )
    _, _, places, next_history = sweep(choose(0, law))
    return places, next_history


@partial(jax.jit, static_argnames=("cell", "num_layout_features"))
@at_full_precision
def _sweep(
    source: Source,
    options: RootOptions,
    history: History,
    cell: Shape,
    num_layout_features: int,
    inputs: Array,
) -> tuple[Int[Array, "..."], Float[Array, ""], Places, History]:
    """Visit the roots in raster order. Return their choices, log probability and places, and a new history.

    `inputs` has the shape of the grid. If it holds uniform numbers, the sweep makes the choices with them,
    and if it holds integers, it takes them as the choices. A root has M aligned candidates and the K of the
    library. It costs O((M + K) x the size of a description), and one pass over the map of usage.
    """
    grid, n = inputs.shape, len(cell)
    lattice = lattice_shape(cell)
    lattice_steps_per_cell = np.array(cell, np.int32) // np.array(step_of(cell), np.int32)
    search = _prepare_search(source, options, grid, cell, num_layout_features)

    def place_root(state: _SweepState, node: tuple[Array, ...]) -> tuple[_SweepState, tuple[Array, ...]]:
        index, aligned, previous_place, given = node
        position = tuple(index[1:])  # within its row, which for a movie is within the picture
        plays_on = None
        if options.replay_penalty is not None:
            aligned, plays_on = _offer_continuation(source, aligned, state.shown[position][0], cell)
        # This is where the patch starts on the canvas, with a 0 appended for the axis of the features.
        corner = jnp.pad(index * lattice_steps_per_cell, (0, 1))
        misfits = _overlap_misfits(search, state, aligned, corner, cell) + search.layout_misfits[position]
        candidates = jnp.concatenate([aligned, source.libraries[0].places])
        costs = _fit_costs(misfits, search.misfit_floor, candidates, state.usage, options, cell)
        costs = _penalise_copies(costs, candidates, state, index, position, plays_on, options, cell)
        weights = _choice_weights(costs, len(aligned), options)
        choice = pick(weights, given) if jnp.issubdtype(given.dtype, jnp.floating) else given

        # The first row of a later block is the last row of the block before, whatever is chosen.
        handed_on = history.started & (index[0] == 0)
        place = jnp.where(handed_on, previous_place, candidates[choice])
        state = _record_root(search, state, place, index, position, corner, handed_on, cell)
        return state, (choice, log_share(weights, choice), place)

    # There is a border before the first root on every axis, so that each root has all its neighbours.
    offsets = jnp.full((*np.add(grid, 1), n), NO_OFFSET, jnp.int32)
    canvas_shape = tuple((np.array(grid) - 1) * lattice_steps_per_cell + lattice)
    canvas = jnp.zeros((*canvas_shape, search.num_compared))
    start = _SweepState(canvas, jnp.zeros((*canvas_shape, 1)), offsets, history.usage, history.shown)
    nodes = jnp.asarray(indices(grid)), options.aligned, jnp.broadcast_to(history.row, (*grid, n)), inputs
    in_raster_order = jax.tree.map(lambda array: array.reshape(-1, *array.shape[n:]), nodes)
    end, per_root = jax.lax.scan(place_root, start, in_raster_order)
    choices, log_probs, places = per_root
    places = places.reshape(*grid, n)
    return (
        choices.reshape(grid),
        log_probs.sum(),
        places,
        History(places[-1], jnp.asarray(True), end.usage, end.shown),
    )


def _prepare_search(
    source: Source, options: RootOptions, grid: Shape, cell: Shape, num_layout_features: int
) -> _Search:
    """Compute once what all roots of a block share."""
    library = source.libraries[0]
    centre = library.described.mean((0, 1))
    num_compared = source.features.shape[-1] - num_layout_features
    descriptions, layouts = (
        part.reshape(len(part), -1) for part in jnp.split(library.described - centre, [num_compared], -1)
    )
    squared_norms = (descriptions**2).reshape(len(descriptions), -1, num_compared).sum(-1)

    # The layout does not change in time, so one row's misfits serve for all. The padding gives the aligned
    # candidates a misfit of zero, since they have the root's own layout.
    wanted = (describe(library.blurred, options.aligned[0, ..., 0, :], cell) - centre)[..., num_compared:]
    wanted = wanted.reshape(math.prod(grid[1:]), -1)
    distances = (layouts**2).sum(1) - 2 * wanted @ layouts.T + (wanted**2).sum(1, keepdims=True)
    distances = jnp.pad(distances, ((0, 0), (options.aligned.shape[-2], 0)))
    num_points = squared_norms.shape[1]
    layout_misfits = distances.reshape(*grid[1:], -1) / num_points

    misfit_floor = LEAST_MISFIT * squared_norms.mean() + 1e-12
    usage_memory = 2 * jnp.prod((source.last - source.first) / np.array(cell))
    return _Search(
        library.blurred,
        centre,
        num_compared,
        descriptions,
        squared_norms,
        layout_misfits,
        misfit_floor,
        usage_memory,
    )


def _centred_patches(search: _Search, places: Places, cell: Shape) -> Float[Array, "... D"]:
    """The descriptions of the patches at these places as the canvas holds them: (..., *lattice, D)."""
    centred = describe(search.blurred, places, cell) - search.centre
    return centred[..., : search.num_compared].reshape(*places.shape[:-1], *lattice_shape(cell), -1)


def _offer_continuation(
    source: Source, aligned: Int[Array, "M n"], last_shown: Int[Array, "n"], cell: Shape
) -> tuple[Int[Array, "M n"], Bool[Array, ""]]:
    """Make the second aligned candidate the patch that plays on from the last root at this position.

    Also return whether that was done, which needs a last root, and room for the patch in the source.
    """
    onward = last_shown.at[0].add(cell[0])
    has_last_root = onward[0] >= 0  # since NOWHERE is negative
    patch_end = onward[0] + cell[0] * 5 // 4  # the cell, and the margin after it
    has_room = has_last_root & (patch_end <= source.last[0])
    return aligned.at[1].set(jnp.where(has_room, onward, aligned[1])), has_room


def _overlap_misfits(
    search: _Search, state: _SweepState, aligned: Int[Array, "M n"], corner: Array, cell: Shape
) -> Float[Array, "M+K"]:
    """Each candidate's mean squared distance from the canvas, over the points that are already filled."""
    lattice = lattice_shape(cell)
    target, filled = (
        jax.lax.dynamic_slice(array, corner, (*lattice, array.shape[-1]))
        for array in (state.canvas, state.filled)
    )
    patches = (_centred_patches(search, aligned, cell) * filled).reshape(len(aligned), -1)
    mask = filled.ravel()
    of_aligned = ((patches - target.ravel()) ** 2).sum(1)
    # This is |patch|^2 - 2 patch . target + |target|^2. The canvas is zero where it is not filled, so only
    # the first term needs the mask.
    of_library = search.squared_norms @ mask - 2 * search.descriptions @ target.ravel() + jnp.sum(target**2)
    return jnp.r_[of_aligned, of_library] / jnp.maximum(mask.sum(), 1)


def _fit_costs(
    misfits: Array, floor: Array, candidates: Places, usage: Array, options: RootOptions, cell: Shape
) -> Float[Array, "M+K"]:
    """Each candidate's log misfit, plus the penalties on the part of the source that it comes from."""
    nearest_half_cell = (2 * candidates + np.array(cell, np.int32) // 2) // np.array(cell, np.int32)
    costs = jnp.log(misfits.clip(0) + floor) + options.reuse_penalty * usage[tuple(nearest_half_cell.T)]
    if options.place_penalties is not None:
        costs += options.place_penalties[tuple(candidates.T)]
    return costs


def _penalise_copies(
    costs: Array,
    candidates: Places,
    state: _SweepState,
    index: Int[Array, "n"],
    position: tuple[Array, ...],
    plays_on: Bool[Array, ""] | None,
    options: RootOptions,
    cell: Shape,
) -> Float[Array, "M+K"]:
    """Add the penalties for continuing a neighbour in the source, and for replaying recent frames.

    A candidate continues a neighbour if both have nearly the same offset from the source.
    """
    n = len(cell)
    # Take the 2 x ... x 2 roots whose last is this one. Without it, they are its earlier neighbours.
    around = jax.lax.dynamic_slice(state.offsets, jnp.pad(index, (0, 1)), (*[2] * n, n))
    neighbour_offsets = around.reshape(-1, n)[:-1]
    divisor = COPY_RADIUS_DIVISOR if options.replay_penalty is None else REPLAY_COPY_RADIUS_DIVISOR
    radius = np.array(cell) // divisor
    continues = (jnp.abs(candidates[:, None] - index * np.array(cell) - neighbour_offsets) <= radius).all(-1)
    if options.replay_penalty is not None:
        assert plays_on is not None
        # If candidate 1 plays on from the last root, it overlaps that root, but is not a replay.
        replays = _count_replays(candidates, state.shown[position], cell).at[1].multiply(1 - plays_on)
        costs = costs + options.replay_penalty * replays
        # Continuing in time is allowed here, so drop the 2^(n - 1) neighbours in the row before.
        continues = continues[:, 2 ** (n - 1) :]
    return costs + COPY_PENALTY * continues.any(-1)


def _count_replays(candidates: Places, shown: Places, cell: Shape) -> Float[Array, "K"]:
    """How many of the roots that were shown lately each candidate would repeat.

    A root counts by the share of its frames that the candidate has too, and less if they return late.
    """
    source_gaps = candidates[:, None, 0] - shown[:, 0]
    # A frame of the source that both have would return after this many frames of the draw.
    repeat_lags = cell[0] * np.arange(1, RECENT + 1) - source_gaps
    shared = (1 - jnp.abs(source_gaps) / patch_shape(cell)[0]).clip(0)
    stutter = ((NO_STUTTER_FRAMES - repeat_lags) / (NO_STUTTER_FRAMES - FULL_STUTTER_FRAMES)).clip(0, 1)
    return jnp.sum(shared * stutter, -1)


def _choice_weights(costs: Array, num_aligned: int, options: RootOptions) -> Float[Array, "M+K"]:
    """Each candidate's probability. The first has `fidelity`, and those near the best share the rest."""
    # The patch at the root's own position may reach into the source's mirrored padding, so it is taken only
    # through `fidelity`, and does not compete with the others.
    costs = costs.at[0].set(jnp.inf)
    costs = jnp.where(options.moves | (np.arange(len(costs)) < num_aligned), costs, jnp.inf)
    similar = costs <= costs.min() + jnp.log1p(options.tolerance)
    return ((1 - options.fidelity) * similar / similar.sum()).at[0].add(options.fidelity)


def _record_root(
    search: _Search,
    state: _SweepState,
    place: Int[Array, "n"],
    index: Int[Array, "n"],
    position: tuple[Array, ...],
    corner: Array,
    handed_on: Bool[Array, ""],
    cell: Shape,
) -> _SweepState:
    """Write a root onto the canvas, and note which part of the source it has used."""
    canvas = jax.lax.dynamic_update_slice(state.canvas, _centred_patches(search, place, cell), corner)
    ones = jnp.ones((*lattice_shape(cell), 1), state.filled.dtype)
    filled = jax.lax.dynamic_update_slice(state.filled, ones, corner)

    # Its use of the source is a tent around its place. Point i of the map of usage lies at i / 2 cells.
    tents = [
        jnp.clip(1 - jnp.abs(jnp.arange(count) / 2 - start / side) / USAGE_RADIUS_CELLS, 0)
        for count, start, side in zip(state.usage.shape, place, cell, strict=True)
    ]
    used = functools.reduce(jnp.multiply, jnp.meshgrid(*tents, indexing="ij", sparse=True))
    # A root that is handed on from the block before has been counted there already.
    memory = search.usage_memory
    usage = jnp.where(handed_on, state.usage, state.usage * memory / (memory + 1) + used)

    offsets = state.offsets.at[tuple(index + 1)].set(place - index * np.array(cell, np.int32))
    recent = jnp.where(handed_on, state.shown[position], jnp.vstack([place, state.shown[position][:-1]]))
    return _SweepState(canvas, filled, offsets, usage, state.shown.at[position].set(recent))
