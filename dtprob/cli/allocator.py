"""Settings for glibc's allocator, which a command may change and a library may not.

By default each large chunk of frames is mapped afresh and handed back when freed. Faulting its pages
in then takes longer than computing it.
"""

import ctypes
import platform

# From malloc.h.
TRIM_THRESHOLD, MMAP_MAX, ARENA_MAX = -1, -4, -8


def _set(option: int, value: int) -> None:
    if platform.system() == "Linux" and hasattr(library := ctypes.CDLL(None), "gnu_get_libc_version"):
        library.mallopt(option, value)


def share_one_heap() -> None:
    """Before any thread starts: a thread's own heap cannot hold a large block."""
    _set(ARENA_MAX, 1)


def reuse_large_blocks() -> None:
    """For a stream, whose blocks are all alike. In a fit it would raise the peak of memory."""
    _set(MMAP_MAX, 0)
    _set(TRIM_THRESHOLD, -1)
