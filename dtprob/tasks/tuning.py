"""Settings of the whole process that speed up streaming. Only the command line may apply them.

By default glibc maps each large chunk of frames afresh, and hands it back to the system when it is freed.
Faulting its pages in then takes longer than computing it. These settings make `malloc` reuse that memory.
Without glibc they are skipped.
"""

import ctypes
import platform

# The numbers of these options of `mallopt`, from malloc.h.
M_TRIM_THRESHOLD = -1
M_MMAP_MAX = -4
M_ARENA_MAX = -8


def _mallopt(option: int, value: int) -> None:
    """Set an option of glibc's allocator, if the process uses glibc."""
    if platform.system() == "Linux" and hasattr(library := ctypes.CDLL(None), "gnu_get_libc_version"):
        library.mallopt(option, value)


def share_one_heap() -> None:
    """Make all threads allocate from the main heap, since a thread's own heap cannot hold a large block.

    Call this before any thread starts.
    """
    _mallopt(M_ARENA_MAX, 1)


def tune_for_streaming() -> None:
    """Keep freed memory for reuse, and keep OpenCV to one thread.

    Keeping memory suits a stream, whose blocks are all alike. It would raise a fit's peak, so call this only
    after the fit.
    """
    import cv2

    _mallopt(M_MMAP_MAX, 0)  # large blocks come from the heap too
    _mallopt(M_TRIM_THRESHOLD, -1)  # the heap never shrinks
    cv2.setNumThreads(1)  # tiles are too small to share out, and the encoder has use for the other cores
