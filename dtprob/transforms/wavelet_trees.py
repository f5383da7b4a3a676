"""A sound (N, C), an image (H, W, C) or a movie (T, H, W, C) as the levels of a tree, and back.

The tree is a multiresolution transform. A level is a grid of nodes, with each node's coefficients on the last
axis. The first level holds the low pass, and the others the details from coarse to fine. A node's children
are the nodes of the next level that cover the same part of the signal, and the leaves are the last level's.

Sounds use the Daubechies wavelet, images the steerable pyramid, and movies both (Bar-Joseph, 1999).
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dtprob.transforms import daubechies, steerable


class Pyramid(NamedTuple):
    """The levels of a signal's tree, from the coarsest."""

    levels: tuple[Array, ...]
    residual: Array | None
    """The steerable pyramid's high-pass residual, on the grid of the leaves. It is None for a sound."""


@partial(jax.jit, static_argnames=("depth", "temporal"))
def analyse(signal: Array, depth: int, temporal: int = 0) -> Pyramid:
    """Decompose a signal into a low pass and `depth` levels of detail. It costs O(N log N).

    A node of a picture has C x 4 values, one for each channel and orientation. In a movie, the `temporal`
    coarsest levels of detail also halve time (Bar-Joseph's section 6.2): they apply a wavelet in time, and
    then the steerable filters to its scaling coefficients. Their nodes have C temporal details before the
    oriented values. The finer levels filter each frame alone, as section 6.2.2 prefers for clips with fewer
    frames than pixels on a side.
    """
    levels = []
    if signal.ndim == 2:
        for _ in range(depth):
            signal, detail = daubechies.split(signal)
            levels.append(detail)
        return Pyramid((signal, *levels[::-1]), None)
    # The steerable filters act on the last two axes, so the channels move before those, and back at the end.
    low, residual = steerable.split_residual(jnp.moveaxis(signal, -1, -3))
    for level in range(depth, 0, -1):
        # `details` holds the temporal details if this level has any, and is empty otherwise.
        low, *details = daubechies.split(low) if level <= temporal else (low,)
        low, bands = steerable.split(low)
        levels.append(jnp.concatenate([*details, bands.reshape(*low.shape[:-3], -1, *bands.shape[-2:])], -3))
    return jax.tree.map(lambda a: jnp.moveaxis(a, -3, -1), Pyramid((low, *levels[::-1]), residual))


@partial(jax.jit, static_argnames="length")
def synthesise(pyramid: Pyramid, length: int) -> Array:
    """Invert `analyse`. A sound is cropped to `length` samples, and other signals ignore `length`.

    Halving rounds an odd length up, so each low pass is first cropped to the length of the next level.
    """
    if pyramid.residual is None:
        low = pyramid.levels[0]
        for detail in pyramid.levels[1:]:
            low = daubechies.join(low[: len(detail)], detail)
        return low[:length]
    (low, *levels), residual = jax.tree.map(lambda a: jnp.moveaxis(a, -1, -3), pyramid)
    for values in levels:
        low = low[: len(values)] if low.ndim == 4 else low  # only a movie has a time axis to crop
        num_temporal_details = values.shape[-3] - steerable.ORIENTATIONS * low.shape[-3]  # C or 0
        details, bands = jnp.split(values, [num_temporal_details], -3)
        low = steerable.join(low, bands.reshape(*low.shape[:-2], -1, *bands.shape[-2:]))
        low = daubechies.join(low, details) if details.size else low
    return jnp.moveaxis(steerable.join_residual(low[: len(residual)], residual), -3, -1)


def _mixed_radix(grids: Sequence[tuple[int, ...]]) -> tuple[list[int], list[int]]:
    """Write a position on the finest of the `grids` as digits, one for each axis and level.

    `grids` holds the levels' shapes, from the coarsest. A first digit is a position on the coarsest grid, and
    each later one picks a child. Return the number of values that each digit takes, axis by axis, and the
    permutation that groups the digits by level instead. For the grids (3, 5) and (6, 10), those are
    [3, 2, 5, 2] and [0, 2, 1, 3].
    """
    ratios = [
        [fine // coarse for fine, coarse in zip(*pair, strict=True)]
        for pair in zip(grids[1:], grids, strict=False)
    ]
    by_axis = [digit for axis in zip(grids[0], *ratios, strict=True) for digit in axis]
    num_levels, num_axes = len(grids), len(grids[0])
    by_level = [axis * num_levels + level for level in range(num_levels) for axis in range(num_axes)]
    return by_axis, by_level


def to_nodes(values: Array, grids: Sequence[tuple[int, ...]]) -> Array:
    """Flatten (..., D) values on the last of `grids` to (nodes, D), with each node's children adjacent.

    `grids` holds the shapes of the levels, from the coarsest to that of `values`.
    """
    digits, order = _mixed_radix(grids)
    return values.reshape(*digits, -1).transpose(*order, -1).reshape(math.prod(grids[-1]), -1)


def to_grid(nodes: Array, grids: Sequence[tuple[int, ...]]) -> Array:
    """Invert `to_nodes`."""
    digits, order = _mixed_radix(grids)
    inverse_order = sorted(range(len(order)), key=order.__getitem__)
    return (
        nodes.reshape(*(digits[axis] for axis in order), -1)
        .transpose(*inverse_order, -1)
        .reshape(*grids[-1], -1)
    )
