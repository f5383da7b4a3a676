"""A sound (N, C), an image (H, W, C) or a movie (T, H, W, C) as the levels of a tree, and back.

A level is a grid of nodes with their values on the last axis. The first holds the low pass.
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
    levels: tuple[Array, ...]
    residual: Array | None
    """The high pass of the pictures, on the grid of the leaves."""


@partial(jax.jit, static_argnames=("depth", "temporal"))
def analyse(signal: Array, depth: int, temporal: int = 0) -> Pyramid:
    """`depth` levels below the low pass. O(N log N).

    In a movie the `temporal` coarsest are those of section 6.2: a wavelet in time, then the steerable
    filters on its scaling coefficients. The finer ones are of each frame alone, which is the second
    strategy for clips that are not cubes. A node's first C values are then its temporal details.
    """
    levels = []
    if signal.ndim == 2:
        for _ in range(depth):
            signal, detail = daubechies.split(signal)
            levels.append(detail)
        return Pyramid((signal, *levels[::-1]), None)
    low, residual = steerable.peel(jnp.moveaxis(signal, -1, -3))
    for level in range(depth, 0, -1):
        low, *details = daubechies.split(low) if level <= temporal else (low,)
        low, bands = steerable.split(low)
        levels.append(jnp.concatenate([*details, bands.reshape(*low.shape[:-3], -1, *bands.shape[-2:])], -3))
    return jax.tree.map(lambda a: jnp.moveaxis(a, -3, -1), Pyramid((low, *levels[::-1]), residual))


@partial(jax.jit, static_argnames="length")
def synthesise(pyramid: Pyramid, length: int) -> Array:
    """The signal, whose first axis had this length."""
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


def _digits(grids: Sequence[tuple[int, ...]]) -> tuple[list[int], list[int]]:
    """Each axis as digits, one for each level, and the order that groups them by level."""
    ratios = [
        [fine // coarse for fine, coarse in zip(*pair, strict=True)]
        for pair in zip(grids[1:], grids, strict=False)
    ]
    by_axis = [digit for axis in zip(grids[0], *ratios, strict=True) for digit in axis]
    return by_axis, [
        axis * len(grids) + level for level in range(len(grids)) for axis in range(len(grids[0]))
    ]


def to_nodes(values: Array, grids: Sequence[tuple[int, ...]]) -> Array:
    """(..., D) on the last of `grids` as (nodes, D), with each node's children side by side."""
    digits, order = _digits(grids)
    return values.reshape(*digits, -1).transpose(*order, -1).reshape(math.prod(grids[-1]), -1)


def to_grid(nodes: Array, grids: Sequence[tuple[int, ...]]) -> Array:
    digits, order = _digits(grids)
    back = sorted(range(len(order)), key=order.__getitem__)
    return nodes.reshape(*(digits[axis] for axis in order), -1).transpose(*back, -1).reshape(*grids[-1], -1)
