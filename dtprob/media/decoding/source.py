"""What every decoder returns: a `Source`, which is an open file, and the `Frame`s that it yields.

`open_part`, in `clips.reading`, wraps a decoder's source to select frames and pixels, and fills in a few more
fields. A scientific image is one whose values may be a sensor's counts. Straight colours are not multiplied
by their alpha, and premultiplied ones are, which is the same as laying them over black.
"""

from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

from dtprob.core.frames import to_levels, to_unit
from dtprob.media.decoding.contents import Contents, Stream
from dtprob.media.pixels.alpha import with_alpha
from dtprob.media.pixels.colour import Colours

# For each value of the orientation tag of EXIF and TIFF, the arguments of `Frame.turned` that set it upright.
ORIENTATIONS: dict[int | None, tuple[int, bool]] = {
    2: (0, True),
    3: (2, False),
    4: (2, True),
    5: (1, True),
    6: (3, False),
    7: (3, True),
    8: (1, False),
}


class Frame(NamedTuple):
    """One decoded picture, with what its file says about it."""

    pixels: np.ndarray
    """(H, W, C), upright, with 1 or 3 channels. A scientific image may be of any type and range."""
    time: float | None
    """When it is shown, in seconds, if the format says."""
    origin: str
    """What a message calls it, such as "frame 3 of fire.mp4"."""
    alpha: np.ndarray | None = None
    """(H, W, 1) from 0 to 1, if any of the picture is transparent. `pixels` is already laid over black."""
    pixel_aspect: float = 1.0
    """The width over the height at which a pixel is shown."""
    lossy: bool = False
    """Whether it was stored with lossy compression, so that its values are not exact."""
    negative: bool = False
    """Whether a scientific image is shown with its least value as white."""
    stored_shape: tuple[int, ...] = ()
    """The shape of `pixels` before `open_part` cropped them or made them grey."""
    deep: bool = False
    """Whether the file gives it more than 8 bits. `open_part` sets this too."""
    straight: np.ndarray | None = None
    """The straight colours, if there is alpha and they are known."""
    duration: float | None = None
    """How many seconds it is shown for, in an animation that says so."""
    colours: Colours | None = None
    """The file's colours, if they are HDR or of a wide gamut. `pixels` are in those colours if the file was
    opened with `hdr`, and have otherwise been converted to BT.709."""
    side_data: tuple[str, ...] = ()
    """The names of any further data that come with the frame, such as captions, which no output keeps."""

    def premultiplied(self) -> np.ndarray:
        """Return the premultiplied colours and the alpha as one (H, W, 4) array.

        It has 16 bits, so that 8-bit colours come back exactly when they are divided by the alpha again.
        """
        assert self.alpha is not None
        colours = self.pixels if self.straight is None else to_unit(self.straight) * self.alpha
        return with_alpha(to_levels(colours, np.uint16), to_levels(self.alpha, np.uint16))

    def turned(self, turns: int, mirrored: bool = False) -> "Frame":
        """Mirror the frame left to right if `mirrored`, then rotate it by quarter turns anticlockwise."""

        def turn(picture: np.ndarray) -> np.ndarray:
            return np.rot90(picture[:, ::-1] if mirrored else picture, turns)

        return self._replace(
            pixels=turn(self.pixels),
            alpha=None if self.alpha is None else turn(self.alpha),
            straight=None if self.straight is None else turn(self.straight),
            pixel_aspect=1 / self.pixel_aspect if turns % 2 else self.pixel_aspect,
        )


FrameStream = Generator[Frame, None, None]


class Soundtrack(NamedTuple):
    """A sound track of a video file that is open."""

    path: Path
    stream: av.AudioStream
    packets: Iterator[av.Packet]
    description: Stream
    """Its index in the file, its codec and its tags."""


class Source(NamedTuple):
    """An open video, image, stack or array, with what its header says about its frames."""

    frames: FrameStream
    """The frames in order. Each is decoded when it is asked for."""
    length: int
    """How many frames the header promises, or 0 if it does not say."""
    frame_format: Callable[[], tuple[int, ...]]
    """Returns a frame's (height, width, channels, bytes per value), from the header where possible."""
    fps: float | None = None
    """The frame rate that the file states, if any."""
    tick: float = 0.0
    """The unit, in seconds, to which the file rounds the times of its frames."""
    raw: bool = False
    """Whether it may be a scientific image, whose format does not say which value is white."""
    sounds: tuple[Soundtrack, ...] = ()
    """The sound tracks, if the file was opened `with_sound`."""
    contents: Contents = Contents()
    """What the file holds beside its frames."""


def frame_of(pixels: np.ndarray, origin: str, premultiplied: bool = False) -> Frame:
    """Make a `Frame` of grey or colour pixels. If they have 2 or 4 channels, the last is alpha.

    `origin` is what a message calls the frame. `premultiplied` says that the colours are already multiplied
    by the alpha. An alpha that is opaque everywhere is dropped.
    """
    pixels = np.atleast_3d(pixels)
    if pixels.shape[2] % 2:  # 1 or 3 channels, so no alpha
        return Frame(pixels, None, origin)
    colour, alpha = pixels[..., :-1], to_unit(pixels[..., -1:])
    if alpha.min() >= 1:
        return Frame(colour, None, origin)
    if premultiplied:
        return Frame(colour, None, origin, alpha)
    over_black = colour * alpha if colour.dtype.kind == "f" else np.rint(colour * alpha)
    return Frame(over_black.astype(colour.dtype), None, origin, alpha, straight=colour)


def oriented(frame: Frame, orientation: int | None) -> Frame:
    """Return the frame upright, given the value of the orientation tag that EXIF and TIFF share."""
    return frame.turned(*ORIENTATIONS.get(orientation, (0, False)))
