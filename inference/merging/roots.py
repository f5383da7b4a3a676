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
from dtprob.inference.merging.mosaic import Places, Shape, indices
from dtprob.inference.merging.surroundings import Source, describe, lattice_shape, step_of

# Going on from a neighbour would fit best, and make the draw a copy. It multiplies the misfit by e to this.
REPEAT = 10.0
# A misfit counts as at least this share of the features' variance, so that wear tells even on a perfect fit.
LEAST_MISFIT = 0.03


class History(NamedTuple):
    """What one block of roots hands to the next."""

    row: Int[Array, "... n"]
    """The last along the first axis, which the next block starts with."""
    started: Bool[Array, ""]
    wear: Float[Array, "..."]
    """How much each half cell of the source has been used lately."""


class Setting(NamedTuple):
    homes: Int[Array, "... M n"]
    """Each root's own candidates, beside the library's. The first is its place in the source itself."""
    wear: Float[Array, ""]
    """Each earlier use of a part of a source multiplies its misfit by e to this. Without it a draw
    keeps to the blandest parts, which fit anything."""
    tolerance: Float[Array, ""]
    fidelity: Float[Array, ""]
    """The probability that a root stays at home."""


def no_history(source: Source, grid: Shape, cell: Shape) -> History:
    halves = [2 * side // size + 1 for side, size in zip(source.features.shape, cell, strict=False)]
    row = np.zeros((*grid[1:], len(grid)), np.int32)
    return History(jnp.asarray(row), jnp.asarray(False), jnp.zeros(halves))


def draw_roots(
    choose: Choose, source: Source, setting: Setting, history: History, cell: Shape, anchors: int
) -> tuple[Places, History]:
    """The last `anchors` features are a layout: they should be as they are at the root's home."""
    *grid, own, _ = setting.homes.shape
    sweep = partial(_sweep, source, setting, history, cell, anchors)
    law = Law(
        tuple(grid),
        own + len(source.libraries[0].places),
        lambda key: sweep(jax.random.uniform(key, grid))[0],
        lambda choices: sweep(choices)[1],
    )
    return sweep(choose(0, law))[2:]


@partial(jax.jit, static_argnames=("cell", "anchors"))
@precise
def _sweep(
    source: Source, setting: Setting, history: History, cell: Shape, anchors: int, inputs: Array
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
    layout = (describe(library.blurred, setting.homes[0, ..., 0, :], cell) - centre)[..., moving:]
    layout = layout.reshape(math.prod(grid[1:]), -1)
    displaced = (layouts**2).sum(1) - 2 * layout @ layouts.T + (layout**2).sum(1, keepdims=True)
    displaced = (
        jnp.pad(displaced, ((0, 0), (setting.homes.shape[-2], 0))).reshape(*grid[1:], -1) / squares.shape[1]
    )
    floor = LEAST_MISFIT * squares.mean() + 1e-12
    memory = 2 * jnp.prod((source.last - source.first) / np.array(cell))

    def view(places: Array) -> Array:
        return (describe(library.blurred, places, cell) - centre)[..., :moving].reshape(
            *places.shape[:-1], *lattice, -1
        )

    def place_root(state: tuple, node: tuple) -> tuple[tuple, tuple]:
        (canvas, filled, offsets, wear), (index, homes, before, given) = state, node
        corner = jnp.pad(index * stride, (0, 1))
        seen, known = (jax.lax.dynamic_slice(a, corner, (*lattice, a.shape[-1])) for a in (canvas, filled))
        own, trust = (view(homes) * known).reshape(len(homes), -1), known.ravel()
        misfits = (
            jnp.r_[
                ((own - seen.ravel()) ** 2).sum(1),
                squares @ trust - 2 * described @ seen.ravel() + jnp.sum(seen**2),
            ]
            / jnp.maximum(trust.sum(), 1)
            + displaced[tuple(index[1:])]
        )
        options = jnp.concatenate([homes, library.places])
        halves = (2 * options + np.array(cell, np.int32) // 2) // np.array(cell, np.int32)
        costs = jnp.log(misfits.clip(0) + floor) + setting.wear * wear[tuple(halves.T)]
        offset = jax.lax.dynamic_slice(offsets, jnp.pad(index, (0, 1)), (*[2] * n, n)).reshape(-1, n)[:-1]
        same = (jnp.abs(options[:, None] - index * np.array(cell) - offset) <= np.array(cell) // 8).all(-1)
        costs = (costs + REPEAT * same.any(-1)).at[0].set(jnp.inf)  # home may reach into the margin
        similar = costs <= costs.min() + jnp.log1p(setting.tolerance)
        weights = ((1 - setting.fidelity) * similar / similar.sum()).at[0].add(setting.fidelity)
        choice = pick(weights, given) if jnp.issubdtype(given.dtype, jnp.floating) else given

        handed_on = history.started & (index[0] == 0)
        place = jnp.where(handed_on, before, options[choice])
        canvas = jax.lax.dynamic_update_slice(canvas, view(place), corner)
        filled = jax.lax.dynamic_update_slice(filled, jnp.ones_like(known), corner)
        tents = [
            jnp.clip(1 - jnp.abs(jnp.arange(count) / 2 - at / side) / 1.5, 0)
            for count, at, side in zip(wear.shape, place, cell, strict=True)
        ]
        used = functools.reduce(jnp.multiply, jnp.meshgrid(*tents, indexing="ij", sparse=True))
        # A root that is handed on has been counted once already.
        wear = jnp.where(handed_on, wear, wear * memory / (memory + 1) + used)
        offsets = offsets.at[tuple(index + 1)].set(place - index * np.array(cell, np.int32))
        return (canvas, filled, offsets, wear), (choice, log_share(weights, choice), place)

    offsets = jnp.full((*np.add(grid, 1), n), -(2**30), jnp.int32)
    shape = tuple((np.array(grid) - 1) * stride + lattice)
    start = jnp.zeros((*shape, moving)), jnp.zeros((*shape, 1)), offsets, history.wear
    nodes = jnp.asarray(indices(grid)), setting.homes, jnp.broadcast_to(history.row, (*grid, n)), inputs
    (*_, wear), (choices, log_probs, places) = jax.lax.scan(
        place_root, start, jax.tree.map(lambda a: a.reshape(-1, *a.shape[n:]), nodes)
    )
    places = places.reshape(*grid, n)
    return choices.reshape(grid), log_probs.sum(), places, History(places[-1], jnp.asarray(True), wear)
