"""Support for `-` as a command's input, which stands for standard input.

Tasks may open their input several times, which a pipe does not allow. So what is piped in is first copied to
a temporary file.
"""

import functools
from collections.abc import Callable
from typing import Any

from dtprob.core.errors import InputError
from dtprob.media.files.paths import STANDARD_STREAM

# The parameters that name what a command writes. Every other path is an input.
OUTPUT_PARAMETERS = ("output", "std", "scores", "events", "preview", "plot")
# The names of the temporary files that have held standard input. They are kept after the files are gone,
# because an error is printed only then, and `name_standard_input` has to find the name in it.
_TEMPORARY_FILES: set[str] = set()


def with_standard_input(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command so that it gets, in place of an input `-`, a file that holds what is piped in."""

    @functools.wraps(command)
    def wrapped(**values: Any) -> None:
        # Only a `Path` can equal `STANDARD_STREAM`, so flags of other types need not be left out.
        inputs = {name: _as_list(value) for name, value in values.items() if name not in OUTPUT_PARAMETERS}
        piped = [name for name, each in inputs.items() for value in each if value == STANDARD_STREAM]
        if not piped:
            return command(**values)
        if len(piped) > 1:
            raise InputError("standard input can be read only once; give the other files by name")
        from dtprob.media.files.pipes import standard_input_as_file

        with standard_input_as_file() as copy:
            _TEMPORARY_FILES.add(str(copy))
            (name,) = piped
            paths = [copy if path == STANDARD_STREAM else path for path in inputs[name]]
            values[name] = paths if isinstance(values[name], list) else copy
            return command(**values)

    return wrapped


def name_standard_input(message: str) -> str:
    """Make a message say "standard input" where it names the temporary file that held it."""
    for copy in _TEMPORARY_FILES:
        message = message.replace(copy, "standard input")
    return message


def _as_list(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]
