"""The roots of a merge by surroundings. They are drawn in turn, each to fit those that it overlaps."""

import functools
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dtprob.inference.linalg import precise
from dtprob.inference.merging.choices import Choose, Law, log_share, pick
from dtprob.inference.merging.mosaic import Places, Shape, indices, patch_shape
from dtprob.inference.merging.surroundings import Source, describe, lattice_shape, step_of

# The patch that continues a neighbour in the source would always fit best, and make the draw a copy.
# This penalty is added to its log misfit.
COPY_PENALTY = 10.0
# A misfit counts as at least this share of the features' variance, so that reuse costs even a perfect fit.
LEAST_MISFIT = 0.03
# A replay is seen as a stutter up to the first number of frames later, and not from the second. That spans
# this many roots.
STUTTER = (36, 48)
RECENT = 4
NOWHERE = -(2**20)


class History(NamedTuple):
    """What one block of roots hands to the next."""

    row: Int[Array, "... n"]
    """The places of the last row of roots, with which the next block starts."""
    started: Bool[Array, ""]
    usage: Float[Array, "..."]
    """How much each half cell of the source has been used lately."""
    shown: Int[Array, "... RECENT n"]
    """The places of the last few roots at each position in the picture, the latest first."""


class RootOptions(NamedTuple):
    aligned: Int[Array, "... M n"]
    """Candidates that lie where the root does, beside those of the library. The first is the root's own
    position in the source."""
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


def no_history(source: Source, grid: Shape, cell: Shape) -> History:
    halves = [2 * side // size + 1 for side, size in zip(source.features.shape, cell, strict=False)]
    row = np.zeros((*grid[1:], len(grid)), np.int32)
    shown = jnp.full((*grid[1:], RECENT, len(grid)), NOWHERE, jnp.int32)
    return History(jnp.asarray(row), jnp.asarray(False), jnp.zeros(halves), shown)


def draw_roots(
    choose: Choose, source: Source, options: RootOptions, history: History, cell: Shape, anchors: int
) -> tuple[Places, History]:
    """The last `anchors` features are a layout: they should match the source at the root's own position."""
    *grid, num_aligned, _ = options.aligned.shape
    sweep = partial(_sweep, source, options, history, cell, anchors)
    law = Law(
        tuple(grid),
        num_aligned + len(source.libraries[0].places),
        lambda key: sweep(jax.random.uniform(key, grid))[0],
        lambda choices: sweep(choices)[1],
    )
    return sweep(choose(0, law))[2:]


def _replays(candidates: Places, shown: Places, cell: Shape) -> Float[Array, "K"]:
    """How many of the roots that were shown lately each candidate would repeat."""
    gaps = candidates[:, None, 0] - shown[:, 0]
    lags = cell[0] * np.arange(1, RECENT + 1) - gaps
    shared = (1 - jnp.abs(gaps) / patch_shape(cell)[0]).clip(0)
    return jnp.sum(shared * ((STUTTER[1] - lags) / (STUTTER[1] - STUTTER[0])).clip(0, 1), -1)


@partial(jax.jit, static_argnames=("cell", "anchors"))
@precise
def _sweep(
    source: Source, options: RootOptions, history: History, cell: Shape, anchors: int, inputs: Array
) -> tuple[Array, Array, Places, History]:
    """Given uniform numbers it makes the choices, and given choices it follows them."""
    library, grid, n = source.libraries[0], inputs.shape, len(cell)
    lattice, stride = lattice_shape(cell), np.array(cell, np.int32) // np.array(step_of(cell), np.int32)
    centre, moving = library.described.mean((0, 1)), source.features.shape[-1] - anchors
    described, layouts = (
        part.reshape(len(part), -1) for part in jnp.split(library.described - centre, [moving], -1)
    )
    squares = (described**2).reshape(len(described), -1, moving).sum(-1)
    # The misfit of the layout depends on no choice, and is the same all along the first axis.
    layout = (describe(library.blurred, options.aligned[0, ..., 0, :], cell) - centre)[..., moving:]
    layout = layout.reshape(math.prod(grid[1:]), -1)
    displaced = (layouts**2).sum(1) - 2 * layout @ layouts.T + (layout**2).sum(1, keepdims=True)
    displaced = (
        jnp.pad(displaced, ((0, 0), (options.aligned.shape[-2], 0))).reshape(*grid[1:], -1) / squares.shape[1]
    )
    floor = LEAST_MISFIT * squares.mean() + 1e-12
    memory = 2 * jnp.prod((source.last - source.first) / np.array(cell))

    def view(places: Array) -> Array:
        return (describe(library.blurred, places, cell) - centre)[..., :moving].reshape(
            *places.shape[:-1], *lattice, -1
        )

    def place_root(state: tuple, node: tuple) -> tuple[tuple, tuple]:
        (canvas, filled, offsets, usage, shown), (index, aligned, before, given) = state, node
        here = tuple(index[1:])
        if options.replay_penalty is not None:
            onward = shown[here][0].at[0].add(cell[0])
            has_room = (onward[0] >= 0) & (onward[0] + cell[0] * 5 // 4 <= source.last[0])
            aligned = aligned.at[1].set(jnp.where(has_room, onward, aligned[1]))
        corner = jnp.pad(index * stride, (0, 1))
        seen, known = (jax.lax.dynamic_slice(a, corner, (*lattice, a.shape[-1])) for a in (canvas, filled))
        patches, trust = (view(aligned) * known).reshape(len(aligned), -1), known.ravel()
        misfits = (
            jnp.r_[
                ((patches - seen.ravel()) ** 2).sum(1),
                squares @ trust - 2 * described @ seen.ravel() + jnp.sum(seen**2),
            ]
            / jnp.maximum(trust.sum(), 1)
            + displaced[here]
        )
        candidates = jnp.concatenate([aligned, library.places])
        halves = (2 * candidates + np.array(cell, np.int32) // 2) // np.array(cell, np.int32)
        costs = jnp.log(misfits.clip(0) + floor) + options.reuse_penalty * usage[tuple(halves.T)]
        if options.place_penalties is not None:
            costs += options.place_penalties[tuple(candidates.T)]
        offset = jax.lax.dynamic_slice(offsets, jnp.pad(index, (0, 1)), (*[2] * n, n)).reshape(-1, n)[:-1]
        near = np.array(cell) // (8 if options.replay_penalty is None else 4)
        same = (jnp.abs(candidates[:, None] - index * np.array(cell) - offset) <= near).all(-1)
        if options.replay_penalty is not None:
            replays = _replays(candidates, shown[here], cell).at[1].multiply(1 - has_room)
            # Only the neighbours in its own row can make it a copy.
            costs, same = costs + options.replay_penalty * replays, same[:, 2 ** (n - 1) :]
        costs = (costs + COPY_PENALTY * same.any(-1)).at[0].set(jnp.inf)  # it may reach into the margin
        costs = jnp.where(options.moves | (np.arange(len(costs)) < len(aligned)), costs, jnp.inf)
        similar = costs <= costs.min() + jnp.log1p(options.tolerance)
        weights = ((1 - options.fidelity) * similar / similar.sum()).at[0].add(options.fidelity)
        choice = pick(weights, given) if jnp.issubdtype(given.dtype, jnp.floating) else given

        handed_on = history.started & (index[0] == 0)
        place = jnp.where(handed_on, before, candidates[choice])
        canvas = jax.lax.dynamic_update_slice(canvas, view(place), corner)
        filled = jax.lax.dynamic_update_slice(filled, jnp.ones_like(known), corner)
        tents = [
            jnp.clip(1 - jnp.abs(jnp.arange(count) / 2 - at / side) / 1.5, 0)
            for count, at, side in zip(usage.shape, place, cell, strict=True)
        ]
        used = functools.reduce(jnp.multiply, jnp.meshgrid(*tents, indexing="ij", sparse=True))
        # A root that is handed on has been counted once already.
        usage = jnp.where(handed_on, usage, usage * memory / (memory + 1) + used)
        offsets = offsets.at[tuple(index + 1)].set(place - index * np.array(cell, np.int32))
        shown = shown.at[here].set(jnp.where(handed_on, shown[here], jnp.vstack([place, shown[here][:-1]])))
        return (canvas, filled, offsets, usage, shown), (choice, log_share(weights, choice), place)

    offsets = jnp.full((*np.add(grid, 1), n), -(2**30), jnp.int32)
    shape = tuple((np.array(grid) - 1) * stride + lattice)
    start = jnp.zeros((*shape, moving)), jnp.zeros((*shape, 1)), offsets, history.usage, history.shown
    nodes = jnp.asarray(indices(grid)), options.aligned, jnp.broadcast_to(history.row, (*grid, n)), inputs
    (*_, usage, shown), (choices, log_probs, places) = jax.lax.scan(
        place_root, start, jax.tree.map(lambda a: a.reshape(-1, *a.shape[n:]), nodes)
    )
    places = places.reshape(*grid, n)
    return (
        choices.reshape(grid),
        log_probs.sum(),
        places,
        History(places[-1], jnp.asarray(True), usage, shown),
    )
