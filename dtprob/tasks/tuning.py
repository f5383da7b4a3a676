"""Settings of the whole process that speed up streaming. Only the command line may apply them.

Streaming is making a long video one chunk of frames at a time. A library must not change its caller's
process, so tasks reach these settings only through a hook that the command line installs; see `frontend`.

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
    # `CDLL(None)` gives the symbols of the running process, and only glibc has this one.
    if platform.system() == "Linux" and hasattr(library := ctypes.CDLL(None), "gnu_get_libc_version"):
        library.mallopt(option, value)


def share_one_heap() -> None:
    """Make all threads allocate from the main heap, so that their large blocks can be reused too.

    glibc would otherwise give each thread an arena of its own, which cannot hold a large block and so maps it
    afresh. Call this before any thread starts.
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
    # OpenCV is called on small parts of frames, which gain nothing from threads, and the encoder needs the
    # cores.
    cv2.setNumThreads(1)
