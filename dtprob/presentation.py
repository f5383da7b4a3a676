"""What an output takes over from its source, beside the values and the rate."""

from typing import NamedTuple


class Presentation(NamedTuple):
    pixel_aspect: float = 1.0
    """The width over the height at which a pixel is shown."""
    deep: bool = False
    """Whether the source has more than 8 bits, which lossless formats then keep."""


PLAIN = Presentation()
