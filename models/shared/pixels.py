"""Passes over a clip in blocks of pixels, so that it never has to be in floating point all at once.

A clip is (T, H, W, C). A *block* is all T frames of P consecutive pixels, as floats with white at 1. A
*sharded* clip is split over a mesh of devices, each of which holds a band of rows of every frame.
"""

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

# The number of blocks that are worked on at once. While JAX computes one, others are converted and copied.
NUM_THREADS = 3


def map_pixels(function: Partial, clips: Sequence[np.ndarray]) -> tuple[Any, Any]:
    """Apply `function` to all frames of all clips, one block of pixels at a time.

    `function` takes the (T, P, C) floats of P pixels, and returns two pytrees. The first holds results for
    each pixel: its arrays, (..., P, c), are joined into (..., H, W, c), for any c. The second holds sums over
    pixels: its arrays are added up on the host in float64. The last block is padded with black pixels, which
    must add nothing to those sums. `function` is a `Partial` so that it can be an argument of a jitted
    function.
    """
    if is_sharded(clips[0]):
        pixel_parts, sums = _map_shards(function, clips, clips[0].sharding.mesh)  # type: ignore[attr-defined]
        return pixel_parts, jax.tree.map(lambda total: np.asarray(total, np.float64), sums)
    _, height, width, channels = clips[0].shape
    num_pixels = height * width
    clip_ends = np.cumsum([len(clip) for clip in clips])
    num_frames = int(clip_ends[-1])
    block_pixels = min(BLOCK_PIXELS, num_pixels, max(1, BLOCK_VOLUME // num_frames))
    flat = [clip.reshape(len(clip), num_pixels, channels) for clip in clips]
    block_type = jax.ShapeDtypeStruct((num_frames, block_pixels, channels), float_type())
    pixel_types, total_types = jax.eval_shape(function, block_type)
    # JAX can take over an aligned array without copying it.
    pixel_outputs = jax.tree.map(
        lambda spec: aligned_empty((*spec.shape[:-2], num_pixels, spec.shape[-1]), spec.dtype), pixel_types
    )
    totals = jax.tree.map(lambda spec: np.zeros(spec.shape), total_types)
    # JAX keeps these settings for each thread, so the caller's are passed on to the workers.
    x64_enabled = jax.enable_x64.value
    device = jax.default_device.value

    def run_block(start: int) -> Any:
        """Store the per-pixel results of the block that begins at pixel `start`, and return its sums."""
        filled = min(block_pixels, num_pixels - start)
        span = slice(start, start + filled)
        block = aligned_empty(block_type.shape, block_type.dtype)
        block[:, filled:] = 0
        for clip, rows in zip(flat, np.split(block, clip_ends[:-1]), strict=True):
            np.divide(clip[:, span], full_scale(clip.dtype), out=rows[:, :filled], dtype=block.dtype)
        with jax.enable_x64(x64_enabled), jax.default_device(device):
            pixel_results, block_sums = function(jax.device_put(block))
        for whole, part in zip(jax.tree.leaves(pixel_outputs), jax.tree.leaves(pixel_results), strict=True):
            whole[..., span, :] = np.asarray(part)[..., :filled, :]
        return jax.device_get(block_sums)

    with ThreadPoolExecutor(NUM_THREADS) as pool:
        for block_sums in pool.map(run_block, range(0, num_pixels, block_pixels)):
            totals = jax.tree.map(np.add, totals, block_sums)
    pictures = jax.tree.map(lambda array: array.reshape(*array.shape[:-2], height, width, -1), pixel_outputs)
    return jax.device_put(pictures), totals


@partial(jax.jit, static_argnames="mesh")
def _map_shards(function: Partial, clips: Sequence[Array], mesh: Mesh) -> tuple[Any, Any]:
    """Do `map_pixels` for sharded clips. Each device's rows are one block, and only sums are exchanged."""
    _, _, width, channels = clips[0].shape

    def on_band(function: Partial, *clips: Array) -> tuple[Any, Any]:
        block = jnp.concatenate([clip.astype(float_type()) / full_scale(clip.dtype) for clip in clips])
        pixel_results, block_sums = function(block.reshape(len(block), -1, channels))
        return jax.tree.map(
            lambda array: array.reshape(*array.shape[:-2], -1, width, array.shape[-1]), pixel_results
        ), block_sums

    def on_band_with_totals(*arguments: Any) -> tuple[Any, Any]:
        pixel_results, block_sums = on_band(*arguments)
        return pixel_results, jax.lax.psum(block_sums, mesh.axis_names)

    # Results, (..., H, W, c), and clips, (T, H, W, C), are split along H. An empty `PartitionSpec` gives
    # every device the whole of `function`, and of the sums.
    pixel_specs = jax.tree.map(
        lambda array: spec_along(mesh, array.ndim - 3), jax.eval_shape(on_band, function, *clips)[0]
    )
    input_specs = (PartitionSpec(), *[spec_along(mesh, 1)] * len(clips))
    # `check_vma=False` spares `function` from having to declare which of its values vary between devices.
    mapped = jax.shard_map(
        on_band_with_totals,
        mesh=mesh,
        in_specs=input_specs,
        out_specs=(pixel_specs, PartitionSpec()),
        check_vma=False,
    )
    return mapped(function, *clips)
