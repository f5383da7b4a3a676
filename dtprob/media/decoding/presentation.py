"""What an output takes over from its source, beside the values and the rate."""

from typing import NamedTuple

# From the least precise to the most.
SAMPLE_FORMATS = ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")


class Presentation(NamedTuple):
    pixel_aspect: float = 1.0
    """The width over the height at which a pixel is shown."""
    deep: bool = False
    """Whether the source has more than 8 bits, which lossless formats then keep."""
    sample_format: str = "PCM_16"
    """A sound's, by libsndfile's name. It is one of `SAMPLE_FORMATS`."""


PLAIN = Presentation()
