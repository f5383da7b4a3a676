"""The limits on a draw's length, and the checks on draw options that `extend`, `synth` and `sample` share.

A draw is the clip, image or sound that those commands generate. With `loop` its end leads into its start,
with `keep_ends` it begins and ends on the source's own first and last frames, and with `forever` it is
written without end to standard output, whose path is "-".

The command line imports this module for its help, so it imports nothing heavy.
"""

from collections.abc import Mapping
from pathlib import Path

from dtprob.core.checks import check_positive
from dtprob.core.errors import InputError
from dtprob.media.files.paths import STANDARD_STREAM

# The length of a draw in seconds, if none is given.
DEFAULT_SECONDS = 10
# The number of frames or samples that stands for a stream without an end.
ENDLESS = 2**60
# The limits on a file's length. A longer one would take weeks to write, and the index of its frames, which
# the writer keeps until the end, would fill the memory.
MOST_SECONDS = 10**6
MOST_FRAMES = 10**8
# The options that make no sense for each kind of signal.
INAPPLICABLE_OPTIONS = {
    "video": (),
    "sound": ("size", "fps"),
    "image": ("frames", "seconds", "loop", "forever", "fps"),
}


def check_one_length(frames: int | None, seconds: float | None) -> None:
    """Refuse a length that is given both in frames and in seconds."""
    if frames is not None and seconds is not None:
        raise InputError("`frames` and `seconds` both set the length; give one of them")


def check_ends(loop: bool, keep_ends: bool) -> None:
    """Refuse a loop that is also to begin and end as the clip does."""
    if loop and keep_ends:
        raise InputError("a loop cannot keep the clip's ends, which do not meet; give `loop` or `keep_ends`")


def check_applicable(kind: str, options: Mapping[str, object]) -> None:
    """Refuse any of these options that is set, but makes no sense for this kind of signal."""
    for name in INAPPLICABLE_OPTIONS[kind]:
        if options.get(name):
            raise InputError(f"`{name}` does not apply to {kind}s; leave it out")


def check_seconds(seconds: float) -> float:
    """Return `seconds` as a float, if it is above 0 and at most `MOST_SECONDS`."""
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
