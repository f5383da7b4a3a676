"""Passes over a clip in blocks of pixels, so that it never has to be in floating point all at once."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from dtprob.buffers import aligned_empty
from dtprob.frames import full_scale
from dtprob.models.pytree import float_type

Tree = TypeVar("Tree")

# A few hundred frames of this many pixels stay in the processor's cache. One width for every
# frame size also means one compilation.
BLOCK_PIXELS = 2048


def pixel_blocks(clips: Sequence[np.ndarray]) -> Iterator[tuple[slice, Float[Array, "T P C"]]]:
    """All frames of all clips, a run of pixels at a time. The last block is padded with zeros."""
    _, height, width, channels = clips[0].shape
    pixels = height * width
    size = min(BLOCK_PIXELS, pixels)
    ends = np.cumsum([len(clip) for clip in clips])
    flat = [clip.reshape(len(clip), pixels, channels) for clip in clips]
    for start in range(0, pixels, size):
        span = slice(start, min(start + size, pixels))
        block = aligned_empty((ends[-1], size, channels), float_type())
        filled = span.stop - start
        block[:, filled:] = 0
        for clip, rows in zip(flat, np.split(block, ends[:-1]), strict=True):
            np.divide(clip[:, span], full_scale(clip.dtype), out=rows[:, :filled], dtype=block.dtype)
        yield span, jax.device_put(block)


def map_pixels(function: Callable[[Float[Array, "T P C"]], Tree], clips: Sequence[np.ndarray]) -> Tree:
    """Apply `function` to each block. Its results, (..., P, c), are joined into (..., H, W, c)."""
    height, width = clips[0].shape[1:3]

    def allocate(part: Array) -> np.ndarray:
        return aligned_empty((*part.shape[:-2], height * width, part.shape[-1]), part.dtype)

    joined: Any = None
    for span, parts in one_ahead((span, function(block)) for span, block in pixel_blocks(clips)):
        if joined is None:
            joined = jax.tree.map(allocate, parts)
        for whole, part in zip(jax.tree.leaves(joined), jax.tree.leaves(parts), strict=True):
            whole[..., span, :] = np.asarray(part)[..., : span.stop - span.start, :]
    return jax.tree.map(
        lambda whole: jax.device_put(whole.reshape(*whole.shape[:-2], height, width, -1)), joined
    )


def one_ahead(results: Iterator[Tree]) -> Iterator[Tree]:
    """Dispatch the next result before yielding this one, so that the device and the host overlap."""
    current = next(results)
    for following in results:
        yield current
        current = following
    yield current
