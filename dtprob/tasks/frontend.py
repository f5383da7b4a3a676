"""How a task tells whoever runs it about its progress. Tasks print nothing themselves."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import NamedTuple

from dtprob.core.errors import InputError
from dtprob.media.files.paths import DIVERTED

Advance = Callable[..., None]
"""It takes the number of further steps that are done, and may take a new label for the progress bar."""
Callback = Callable[[str, int, int | None], object]
"""It gets the name of a stage of the work, how many of its steps are done, and their total if known."""


@contextmanager
def _reported(callback: Callback, stage: str, total: int | None = None) -> Iterator[Advance]:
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
    """What the command line does for a task. For a Python caller, each of them does nothing."""

    progress: Callable[[str, int | None], AbstractContextManager[Advance]] = partial(_reported, _ignore)
    remark: Callable[[str], None] = _ignore
    """Takes a line that says what was done. What may disappoint is a `DtprobWarning` instead."""
    begin_stream: Callable[[], None] = _ignore
    """Called before frames are written, when a process that runs nothing else can tune itself for that."""


FRONTEND: ContextVar[Frontend] = ContextVar("frontend", default=Frontend())  # noqa: B039 (it is immutable)


def progress(stage: str, total: int | None = None) -> AbstractContextManager[Advance]:
    """Around a stage of the work. It yields a function that takes the number of further steps done."""
    return FRONTEND.get().progress(stage, total)


def remark(message: str) -> None:
    FRONTEND.get().remark(message)


def report_written(path: Path, details: str = "") -> None:
    """Say that a file is finished, under the name that it really got."""
    remark(f"wrote {DIVERTED.get(path, path)}" + f": {details}" * bool(details))


@contextmanager
def reporting_to(callback: Callback | None) -> Iterator[None]:
    """Send the progress of the tasks within to a user's callback, if there is one."""
    if callback is not None and not callable(callback):
        raise InputError(f"`callback` must be a function, not {callback!r}")
    frontend = FRONTEND.get()
    token = FRONTEND.set(
        frontend if callback is None else frontend._replace(progress=partial(_reported, callback))
    )
    try:
        yield
    finally:
        FRONTEND.reset(token)
