"""Passes over a clip in blocks of pixels, so that it never has to be in floating point all at once."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Array

from dtprob.core.buffers import aligned_empty
from dtprob.core.frames import full_scale
from dtprob.core.tracing import float_type, is_sharded
from dtprob.models.shared.limits import BLOCK_PIXELS, BLOCK_VOLUME
from dtprob.models.shared.sharding import spec_along

# While one block is computed, others are converted and copied.
NUM_THREADS = 3


def map_pixels(function: Partial, clips: Sequence[np.ndarray]) -> tuple[Any, Any]:
    """Apply `function` to all frames of all clips, one block of pixels at a time.

    `function` takes the (T, P, C) floats of P pixels, and returns two pytrees. The first holds results for
    each pixel: its arrays, (..., P, c), are joined into (..., H, W, c). The second holds sums over pixels:
    its arrays are added up on the host in float64. The last block is padded with black pixels, which must add
    nothing to those sums.
    """
    if is_sharded(clips[0]):
        pixel_parts, sums = _map_shards(function, clips, clips[0].sharding.mesh)  # type: ignore[attr-defined]
        return pixel_parts, jax.tree.map(lambda total: np.asarray(total, np.float64), sums)
    _, height, width, channels = clips[0].shape
    pixels = height * width
    ends = np.cumsum([len(clip) for clip in clips])
    block_pixels = min(BLOCK_PIXELS, pixels, max(1, BLOCK_VOLUME // int(ends[-1])))
    flat = [clip.reshape(len(clip), pixels, channels) for clip in clips]
    block_type = jax.ShapeDtypeStruct((int(ends[-1]), block_pixels, channels), float_type())
    pixel_types, total_types = jax.eval_shape(function, block_type)
    pixel_outputs = jax.tree.map(
        lambda t: aligned_empty((*t.shape[:-2], pixels, t.shape[-1]), t.dtype), pixel_types
    )
    totals = jax.tree.map(lambda t: np.zeros(t.shape), total_types)
    # JAX keeps these settings for each thread.
    x64_enabled = jax.enable_x64.value
    device = jax.default_device.value

    def run_block(start: int) -> Any:
        """Store the per-pixel results of the block that begins at pixel `start`, and return its sums."""
        filled = min(block_pixels, pixels - start)
        span = slice(start, start + filled)
        block = aligned_empty(block_type.shape, block_type.dtype)
        block[:, filled:] = 0
        for clip, rows in zip(flat, np.split(block, ends[:-1]), strict=True):
            np.divide(clip[:, span], full_scale(clip.dtype), out=rows[:, :filled], dtype=block.dtype)
        with jax.enable_x64(x64_enabled), jax.default_device(device):
            parts, terms = function(jax.device_put(block))
        for whole, part in zip(jax.tree.leaves(pixel_outputs), jax.tree.leaves(parts), strict=True):
            whole[..., span, :] = np.asarray(part)[..., :filled, :]
        return jax.device_get(terms)

    with ThreadPoolExecutor(NUM_THREADS) as pool:
        for terms in pool.map(run_block, range(0, pixels, block_pixels)):
            totals = jax.tree.map(np.add, totals, terms)
    pictures = jax.tree.map(lambda a: a.reshape(*a.shape[:-2], height, width, -1), pixel_outputs)
    return jax.device_put(pictures), totals


@partial(jax.jit, static_argnames="mesh")
def _map_shards(function: Partial, clips: Sequence[Array], mesh: Mesh) -> tuple[Any, Any]:
    """Do `map_pixels` for sharded clips. Each device's rows are one block, and only sums are exchanged."""
    _, _, width, channels = clips[0].shape

    def work(function: Partial, *clips: Array) -> tuple[Any, Any]:
        block = jnp.concatenate([clip.astype(float_type()) / full_scale(clip.dtype) for clip in clips])
        parts, terms = function(block.reshape(len(block), -1, channels))
        return jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1, width, a.shape[-1]), parts), terms

    def summed(*arguments: Any) -> tuple[Any, Any]:
        parts, terms = work(*arguments)
        return parts, jax.lax.psum(terms, mesh.axis_names)

    specs = jax.tree.map(lambda a: spec_along(mesh, a.ndim - 3), jax.eval_shape(work, function, *clips)[0])
    inputs = (PartitionSpec(), *[spec_along(mesh, 1)] * len(clips))
    mapped = jax.shard_map(
        summed, mesh=mesh, in_specs=inputs, out_specs=(specs, PartitionSpec()), check_vma=False
    )
    return mapped(function, *clips)
