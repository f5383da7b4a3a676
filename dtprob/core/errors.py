"""The library's exceptions and warnings. Each message is one line, with the cause and the remedy.

A message that suggests an option quotes its Python spelling in backticks: `state_dim`, `method="paper"`,
`sound=False` or `TreeTexture`. The command line replaces those by the names of its flags.
"""

import inspect
import warnings


class DtprobError(Exception):
    """The base of every error that dtprob raises on purpose."""


class InputError(DtprobError, ValueError):
    """An array or a setting that cannot be used."""


class FileError(DtprobError):
    """A file that cannot be read or written."""


class NoVideoError(FileError):
    """A file that holds a sound, where a video is needed."""


class LimitError(DtprobError):
    """Work that would not fit in this machine's memory."""


class DtprobWarning(UserWarning):
    """The work goes on, but the input was adjusted, or the result may be worse than what was asked for."""


def notify(message: str) -> None:
    """Issue a `DtprobWarning` that points at the user's own line of code.

    That is the line which called the outermost of the library's functions on the stack.
    """
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("dtprob."):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DtprobWarning, stacklevel=outermost + 1)
