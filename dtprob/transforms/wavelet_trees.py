"""A sound (N, C), an image (H, W, C) or a movie (T, H, W, C) as the levels of a tree, and back.

A level is a grid of nodes with their values on the last axis. The first holds the low pass.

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
    """The high pass of the pictures, on the grid of the leaves."""


@partial(jax.jit, static_argnames=("depth", "temporal"))
def analyse(signal: Array, depth: int, temporal: int = 0) -> Pyramid:
    """Decompose a signal into a low pass and `depth` levels below it. It costs O(N log N).

    In a movie the `temporal` coarsest levels are those of Bar-Joseph's section 6.2: a wavelet in time, then
    the steerable filters on its scaling coefficients. In these, a node's first C values are its temporal
    details. The finer levels are of each frame alone, which is the second strategy for clips that are not
    cubes (section 6.2.2).
    """
    levels = []
    if signal.ndim == 2:
        for _ in range(depth):
            signal, detail = daubechies.split(signal)
            levels.append(detail)
        return Pyramid((signal, *levels[::-1]), None)
    low, residual = steerable.peel(jnp.moveaxis(signal, -1, -3))
    for level in range(depth, 0, -1):
        # `details` holds the temporal details if this level has any, and is empty otherwise.
        low, *details = daubechies.split(low) if level <= temporal else (low,)
        low, bands = steerable.split(low)
        levels.append(jnp.concatenate([*details, bands.reshape(*low.shape[:-3], -1, *bands.shape[-2:])], -3))
    return jax.tree.map(lambda a: jnp.moveaxis(a, -3, -1), Pyramid((low, *levels[::-1]), residual))


@partial(jax.jit, static_argnames="length")
def synthesise(pyramid: Pyramid, length: int) -> Array:
    """Invert `analyse`. `length` is that of a sound, whose halvings may have been rounded up."""
    if pyramid.residual is None:
        low = pyramid.levels[0]
        for detail in pyramid.levels[1:]:
            low = daubechies.join(low[: len(detail)], detail)
        return low[:length]
    (low, *levels), residual = jax.tree.map(lambda a: jnp.moveaxis(a, -1, -3), pyramid)
    for values in levels:
        low = low[: len(values)] if low.ndim == 4 else low
        details, bands = jnp.split(values, [values.shape[-3] - steerable.ORIENTATIONS * low.shape[-3]], -3)
        low = steerable.join(low, bands.reshape(*low.shape[:-2], -1, *bands.shape[-2:]))
        low = daubechies.join(low, details) if details.size else low
    return jnp.moveaxis(steerable.unpeel(low[: len(residual)], residual), -3, -1)


def _mixed_radix(grids: Sequence[tuple[int, ...]]) -> tuple[list[int], list[int]]:
    """Factor each axis of the finest grid into digits, one for each level, from the coarsest.

    It returns the digits' sizes, axis by axis, and the permutation that groups them by level instead.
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
    """Flatten (..., D) values on the last of `grids` to (nodes, D), with siblings side by side."""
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
