"""Host arrays that JAX can take over without a copy, since a model's parameters can take gigabytes."""

import math

import numpy as np
from numpy.typing import DTypeLike

# The sizes of one number, for estimates of memory.
FLOAT32_BYTES = 4
FLOAT64_BYTES = 8
# On the CPU, `jax.device_put` shares the memory of an array that starts at a multiple of this many bytes.
ALIGNMENT = 64


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Allocate like `np.empty`, but at an address that is a multiple of `ALIGNMENT`."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % ALIGNMENT
    return memory[offset : offset + size].view(dtype).reshape(shape)
