"""The properties of an input clip or sound that an output keeps, beside its values and its rate."""

from typing import NamedTuple

# libsndfile's names for the ways to store a sound's samples, from the least precise to the most.
SAMPLE_FORMATS = ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")
# No real pixel is shown over this many times as wide as it is high.
MAX_PIXEL_ASPECT = 100


class Presentation(NamedTuple):
    """How an input is stored and shown. A saved model keeps this, so that its output is written likewise."""

    pixel_aspect: float = 1.0
    """The width over the height at which a pixel is shown."""
    deep: bool = False
    """Whether its pictures have more than 8 bits, which an output then keeps if its format can."""
    sample_format: str = "PCM_16"
    """How a sound's samples are stored. It is one of `SAMPLE_FORMATS`."""


# Square pixels, 8-bit pictures and 16-bit sound.
PLAIN = Presentation()
