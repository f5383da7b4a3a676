"""How a task reports its progress to whoever runs it. Tasks print nothing themselves.

A task calls `progress` and `remark`, which go to the `Frontend` in the context variable `FRONTEND`. The
default one ignores them. The command line sets one that shows bars and messages, and `reporting_to` sets one
that calls a user's callback.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import NamedTuple

from dtprob.core.errors import InputError
from dtprob.media.files.paths import FALLBACK_PATHS

Advance = Callable[..., None]
"""A function that takes the number of further steps done, and optionally a new label for the progress bar."""
Callback = Callable[[str, int, int | None], object]
"""A user's function that gets the name of a stage, the number of its steps done, and their total or None."""


@contextmanager
def _callback_progress(callback: Callback, stage: str, total: int | None = None) -> Iterator[Advance]:
    """Report a stage to `callback`: once at its start, and then at each advance. Labels are ignored."""
    done = 0

    def advance(steps: int, label: str = "") -> None:
        nonlocal done
        done += steps
        callback(stage, done, total)

    advance(0)
    yield advance


def _ignore(*_: object) -> None:
    pass


class Frontend(NamedTuple):
    """The hooks through which a task reaches the command line. By default each of them does nothing."""

    progress: Callable[[str, int | None], AbstractContextManager[Advance]] = partial(
        _callback_progress, _ignore
    )
    """Opens a stage of the work, given its name and its number of steps if that is known."""
    remark: Callable[[str], None] = _ignore
    """Shows a line that says what was done, such as which file was written. News that the result may be worse
    than what was asked for is a `DtprobWarning` instead, so that a Python caller gets it too."""
    begin_stream: Callable[[], None] = _ignore
    """A task calls this after its fit, before it makes a long run of frames. The command line then tells
    `malloc` to keep freed memory, which saves page faults, and keeps OpenCV to one thread; see `tuning`."""


FRONTEND: ContextVar[Frontend] = ContextVar("frontend", default=Frontend())  # noqa: B039 (it is immutable)


def progress(stage: str, total: int | None = None) -> AbstractContextManager[Advance]:
    """Open a stage of the work as a context manager, which yields an `Advance` for its `total` steps."""
    return FRONTEND.get().progress(stage, total)


def remark(message: str) -> None:
    """Tell the user of the command line what was done. A Python caller sees nothing."""
    FRONTEND.get().remark(message)


def report_written(path: Path, details: str = "") -> None:
    """Say that a file is finished, and add any `details`.

    If `path` could not be replaced, as on Windows while a player has it open, the writer kept the result
    under another name and noted that in `FALLBACK_PATHS`. The message then gives that name.
    """
    remark(f"wrote {FALLBACK_PATHS.get(path, path)}" + (f": {details}" if details else ""))


@contextmanager
def reporting_to(callback: Callback | None) -> Iterator[None]:
    """Send the progress of the tasks inside the `with` block to a user's callback, if there is one."""
    if callback is not None and not callable(callback):
        raise InputError(f"`callback` must be a function, not {callback!r}")
    frontend = FRONTEND.get()
    if callback is not None:
        frontend = frontend._replace(progress=partial(_callback_progress, callback))
    token = FRONTEND.set(frontend)
    try:
        yield
    finally:
        FRONTEND.reset(token)
