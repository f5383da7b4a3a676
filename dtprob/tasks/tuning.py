"""Settings of the whole process, which a command may change and a library may not.

By default glibc maps each large chunk of frames afresh, and hands it back when it is freed. Faulting its
pages in then takes longer than computing it.
"""

import ctypes
import platform

# From malloc.h.
TRIM_THRESHOLD, MMAP_MAX, ARENA_MAX = -1, -4, -8


def _set(option: int, value: int) -> None:
    if platform.system() == "Linux" and hasattr(library := ctypes.CDLL(None), "gnu_get_libc_version"):
        library.mallopt(option, value)


def share_one_heap() -> None:
    """Call this before any thread starts, since a thread's own heap cannot hold a large block."""
    _set(ARENA_MAX, 1)


def reuse_large_blocks() -> None:
    """Keep freed memory. That suits a stream, whose blocks are all alike, but would raise a fit's peak."""
    _set(MMAP_MAX, 0)
    _set(TRIM_THRESHOLD, -1)


def tune_for_streaming() -> None:
    import cv2

    reuse_large_blocks()
    cv2.setNumThreads(1)  # tiles are too small to share out, and the encoder has use for the other cores
