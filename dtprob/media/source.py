"""What every decoder hands to `read_video`."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from dtprob.frames import to_levels, to_unit


class Frame(NamedTuple):
    pixels: np.ndarray
    """(H, W, C), upright, with 1 or 3 channels."""
    time: float | None
    """When it is shown, in seconds, if the format says."""
    origin: str
    """Its name in a message."""


Frames = Generator[Frame, None, None]


class Source(NamedTuple):
    frames: Frames
    """Decoded on demand."""
    length: int
    """How many frames the header promises, or 0 if it does not say."""
    fps: float | None = None
    tick: float = 0.0
    """The resolution of the frames' times."""


def flatten_alpha(pixels: np.ndarray) -> np.ndarray:
    """Lay a picture whose last channel is alpha over black."""
    colour, alpha = pixels[..., :-1], to_unit(pixels[..., -1:])
    return colour if alpha.min() == 1 else to_levels(to_unit(colour) * alpha, pixels.dtype)
