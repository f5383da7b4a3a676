"""How long a draw is. The command line imports this for its help, so it imports nothing heavy."""

from pathlib import Path

from dtprob.core.checks import check_positive
from dtprob.core.errors import InputError
from dtprob.media.files.paths import STANDARD_STREAM

# The length of a draw, if none is given.
DEFAULT_SECONDS = 10
# The number of frames or samples that stands for no end.
ENDLESS = 2**60
# A longer file would take weeks to write, and its index alone would fill the memory.
MOST_SECONDS = 10**6
MOST_FRAMES = 10**8


def check_seconds(seconds: float) -> float:
    if check_positive("`seconds`", seconds) > MOST_SECONDS:
        raise InputError(
            f"`seconds` can be at most {MOST_SECONDS:,}, not {seconds:g}; for no end, use `forever`"
        )
    return float(seconds)


def check_forever(output: Path | None, has_length: bool, loop: bool, keep_ends: bool) -> None:
    """Refuse the options that contradict a stream without an end."""
    if output != STANDARD_STREAM:
        raise InputError("`forever` would fill the disk; give - as the `output`, and pipe it to a player")
    if keep_ends:
        raise InputError("a stream that goes on `forever` has no end to keep; leave `keep_ends` out")
    if has_length and not loop:
        raise InputError(
            "with `forever`, a length is that of a loop to repeat; add `loop`, or give no length"
        )
