"""Threads for work on the frames of a clip. NumPy, OpenCV and FFmpeg release the GIL, so they run at once."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from types import TracebackType
from typing import ParamSpec, Self

Arguments = ParamSpec("Arguments")

# The number of threads that share such work.
FRAME_THREADS = 2
# A queue holds at most this many unfinished jobs, since each keeps a frame in memory.
MOST_WAITING_JOBS = 4


class WorkQueue:
    """Runs jobs in other threads. All are finished when its `with` block ends, which raises their errors."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(FRAME_THREADS)
        self._waiting: deque[Future[None]] = deque()

    def add(self, job: Callable[Arguments, None], *args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        """Start `job(*args, **kwargs)`. If the queue is full, wait for its oldest job first."""
        if len(self._waiting) == MOST_WAITING_JOBS:
            self._waiting.popleft().result()
        self._waiting.append(self._pool.submit(job, *args, **kwargs))

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._pool.shutdown()
        while self._waiting and error is None:
            self._waiting.popleft().result()
