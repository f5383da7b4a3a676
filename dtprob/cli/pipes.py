"""`-` as a command's input, which stands for standard input."""

import functools
from collections.abc import Callable
from typing import Any

from dtprob.core.errors import InputError
from dtprob.media.files.paths import STANDARD_STREAM

# The parameters that name what a command writes. Every other path is an input.
OUTPUTS = ("output", "std", "scores", "events", "preview", "plot")
# The temporary file that holds standard input, while there is one.
_COPIES: set[str] = set()


def with_standard_input(command: Callable[..., None]) -> Callable[..., None]:
    """Give the command, in place of an input `-`, a file that holds what is piped in."""

    @functools.wraps(command)
    def wrapped(**values: Any) -> None:
        inputs = {name: _as_list(value) for name, value in values.items() if name not in OUTPUTS}
        piped = [name for name, each in inputs.items() for value in each if value == STANDARD_STREAM]
        if not piped:
            return command(**values)
        if len(piped) > 1:
            raise InputError("standard input can be read only once; give the other files by name")
        from dtprob.media.files.pipes import standard_input_as_file

        with standard_input_as_file() as copy:
            _COPIES.add(str(copy))
            paths = [copy if path == STANDARD_STREAM else path for path in inputs[piped[0]]]
            return command(**values | {piped[0]: paths if isinstance(values[piped[0]], list) else copy})

    return wrapped


def without_copies(message: str) -> str:
    """The message, with standard input named as such, and not by the file that held it."""
    for copy in _COPIES:
        message = message.replace(copy, "standard input")
    return message


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
