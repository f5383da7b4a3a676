"""Host arrays that JAX can take over without a copy. A model's loadings can be gigabytes."""

import math
from typing import Any

import numpy as np

# On the CPU, `jax.device_put` shares the memory of an array that starts on such a boundary.
ALIGNMENT = 64


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % ALIGNMENT
    return memory[offset : offset + size].view(dtype).reshape(shape)
