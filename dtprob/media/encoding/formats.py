"""The formats that video is written in: their codecs, what each can hold, and the limits of each."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtprob.core.checks import check_choice
from dtprob.core.errors import FileError, InputError
from dtprob.media.files.paths import STANDARD_STREAM

# `quality` runs from 0 to 100. This value gives each codec's default.
DEFAULT_QUALITY = 80
# Containers that count time in milliseconds hold at most this many frames a second.
MILLISECOND_CLOCK_MAX_FPS = 1000
# The range of frame rates that any output may have.
MIN_FPS, MAX_FPS = 0.01, 1_000_000


class PixelFormats(NamedTuple):
    """FFmpeg's names for the ways in which a codec stores frames. None where it has no such way."""

    plain: str
    """With 8 bits, or the fewest that the codec has, and no alpha."""
    deep: str | None = None
    """With more than 8 bits, and no alpha."""
    alpha: str | None = None
    """With alpha."""
    deep_alpha: str | None = None
    """With alpha, and more than 8 bits."""


class QualityScale(NamedTuple):
    """How `quality`, from 0 to 100, sets an encoder's own option. It is linear between the three values."""

    option: str
    """The option's name. For "crf", the constant rate factor, a lower value gives a better picture."""
    at_zero: int
    at_default: int
    """The option's value at `DEFAULT_QUALITY`."""
    at_hundred: int


class Codec(NamedTuple):
    """A video codec, and the settings with which it is used."""

    title: str
    """What a message calls it."""
    encoder: str
    """FFmpeg's name for its encoder."""
    pixel_formats: PixelFormats
    options: dict[str, str]
    """The options that the encoder always gets."""
    quality: QualityScale | None = None
    """None if the codec has no setting for quality."""
    side_limits: tuple[int, int] = (1, 16_384)
    """The least and the greatest width or height, in pixels."""


CODECS = {
    "h264": Codec(
        "H.264", "libx264", PixelFormats("yuv420p"), {"preset": "veryfast"}, QualityScale("crf", 45, 18, 8)
    ),
    "hevc": Codec(
        "HEVC",
        "libx265",
        PixelFormats("yuv420p", "yuv420p10le"),
        {"preset": "veryfast", "x265-params": "log-level=none"},
        QualityScale("crf", 45, 18, 8),
        side_limits=(16, 16_384),
    ),
    # Its profiles 0 to 3 are Proxy, LT, 422 and 422 HQ. The vendor code marks a file as Apple's encoder does.
    "prores": Codec(
        "ProRes",
        "prores_ks",
        PixelFormats("yuv422p10le", "yuv422p10le", "yuva444p10le", "yuva444p10le"),
        {"vendor": "apl0"},
        QualityScale("profile", 0, 3, 3),
    ),
    # A bit rate `b` of 0 lets "crf" alone set the quality. The other options trade size for speed.
    "vp9": Codec(
        "VP9",
        "libvpx-vp9",
        PixelFormats("yuv420p", alpha="yuva420p"),
        {"b": "0", "deadline": "realtime", "cpu-used": "5", "row-mt": "1"},
        QualityScale("crf", 63, 24, 8),
    ),
    "av1": Codec(
        "AV1",
        "libsvtav1",
        PixelFormats("yuv420p", "yuv420p10le"),
        {"preset": "10"},  # a higher preset is faster
        QualityScale("crf", 63, 24, 8),
        side_limits=(16, 8704),  # on smaller frames this encoder corrupts its memory
    ),
    "ffv1": Codec("FFV1", "ffv1", PixelFormats("bgr0", "gbrp16le", "bgra", "gbrap16le"), {}),
}
# Each of these belongs to one kind of animated image, so the user's argument `codec` cannot choose them.
ANIMATION_CODECS = {
    "gif": Codec("GIF", "gif", PixelFormats("pal8", alpha="pal8"), {}, side_limits=(1, 65_535)),
    "apng": Codec(
        "APNG", "apng", PixelFormats("rgb24", "rgb48be", "rgba", "rgba64be"), {}, side_limits=(1, 2**20)
    ),
    "webp": Codec(
        "WebP",
        "libwebp_anim",
        PixelFormats("bgra", alpha="bgra"),
        {},
        QualityScale("quality", 0, 90, 100),
        side_limits=(1, 16_383),
    ),
}


class Container(NamedTuple):
    """A file format that holds video."""

    muxer: str
    """FFmpeg's name for it."""
    codecs: tuple[str, ...]
    """The video codecs that it holds, with the default first."""
    options: dict[str, str]
    """The options that the muxer always gets."""
    sound_codec: str | None = None
    """FFmpeg's name for the encoder of its sound, or None if it holds no sound."""
    max_fps: int = MAX_FPS


# With the index first, a browser can play the file before all of it has arrived.
INDEX_FIRST = {"movflags": "+faststart"}
# The format for each suffix. In an animation, 0 for "loop" or "plays" means that it repeats without end.
CONTAINERS = {
    ".mp4": Container("mp4", ("h264", "hevc", "vp9", "av1"), INDEX_FIRST, "aac"),
    ".mov": Container("mov", ("h264", "hevc", "prores"), INDEX_FIRST, "aac"),
    ".mkv": Container("matroska", tuple(CODECS), {}, "flac", MILLISECOND_CLOCK_MAX_FPS),
    ".avi": Container("avi", ("h264", "ffv1"), {}, "pcm_s16le", MILLISECOND_CLOCK_MAX_FPS),
    ".webm": Container("webm", ("vp9", "av1"), {}, "libopus", MILLISECOND_CLOCK_MAX_FPS),
    ".gif": Container("gif", ("gif",), {"loop": "0"}),
    ".apng": Container("apng", ("apng",), {"plays": "0"}, None, MILLISECOND_CLOCK_MAX_FPS),
    ".webp": Container("webp", ("webp",), {"loop": "0"}, None, MILLISECOND_CLOCK_MAX_FPS),
}


class Output(NamedTuple):
    """Where a result goes, and how it is to be encoded if it is a video."""

    path: Path
    codec: str | None = None
    """A key of `CODECS`, or None for the default of the path's format."""
    quality: float | None = None
    """From 0 to 100, or None for `DEFAULT_QUALITY`."""

    def __str__(self) -> str:
        return "standard output" if self.is_stream else str(self.path)

    @property
    def is_stream(self) -> bool:
        """Whether it is standard output."""
        return self.path == STANDARD_STREAM

    @property
    def suffix(self) -> str:
        """The suffix that picks the format. It is empty for a folder of PNG frames."""
        return ".mkv" if self.is_stream else self.path.suffix.lower()

    @property
    def container(self) -> Container | None:
        """The video format. It is None for an array, a folder of frames, an image or a sound."""
        return CONTAINERS.get(self.suffix)

    @property
    def encoding(self) -> Codec | None:
        """The video codec that is used, or None if there is no `container`."""
        return self.container and (CODECS | ANIMATION_CODECS)[self.codec or self.container.codecs[0]]

    @property
    def sound_codec(self) -> str | None:
        """FFmpeg's name for the encoder of a video's sound, or None if the format holds no sound track."""
        if self.codec == "prores" and self.suffix == ".mov":
            return "pcm_s16le"  # a file for editing should not compress its sound
        return self.container and self.container.sound_codec

    @property
    def is_for_video_alone(self) -> bool:
        """Whether the format holds nothing but video. WebP and `.npy` may hold a still image too."""
        return not self.suffix or (self.container is not None and self.suffix != ".webp")

    @property
    def holds_depth(self) -> bool:
        """Whether it can hold more than 8 bits, as an array and a folder of PNG frames can."""
        return self.encoding is None or self.encoding.pixel_formats.deep is not None

    @property
    def holds_alpha(self) -> bool:
        if self.encoding is None:
            return not self.suffix  # PNG frames hold alpha, and an array does not
        # VP9's alpha is a second stream, for which MP4 has no place.
        return self.encoding.pixel_formats.alpha is not None and self.suffix != ".mp4"

    @property
    def holds_colours(self) -> bool:
        """Whether its frames can be tagged as HDR or wide-gamut. This needs a codec that was asked for."""
        return self.codec is not None and self.holds_depth and self.suffix != ".avi"

    @property
    def holds_pixel_aspect(self) -> bool:
        """Whether it can say that pixels are not square. If not, frames are stretched instead."""
        codec_stores_it = self.encoding in (CODECS["h264"], CODECS["hevc"])
        return codec_stores_it or self.suffix in (".mp4", ".mov")

    def codec_options(self) -> dict[str, str]:
        """Return the encoder's options for this output, with its quality."""
        assert self.encoding is not None
        options = dict(self.encoding.options)
        if self.encoding.quality is not None:
            name, *values = self.encoding.quality
            quality = DEFAULT_QUALITY if self.quality is None else self.quality
            options[name] = str(round(np.interp(quality, (0, DEFAULT_QUALITY, 100), values)))
        if self.suffix == ".avi" and self.encoding is CODECS["h264"]:
            options["bf"] = "0"  # no B-frames, since AVI cannot store frames out of order
        if self.is_stream and self.encoding in (CODECS["h264"], CODECS["hevc"]):
            options["preset"] = "ultrafast"  # in a pipe, speed matters more than size
        return options

    def check_encoding(self) -> None:
        """Refuse a codec or a quality that does not suit the format."""
        if self.codec is not None:
            check_choice("`codec`", self.codec, CODECS)
            if self.container is None or self.codec not in self.container.codecs:
                suffixes = [suffix for suffix, each in CONTAINERS.items() if self.codec in each.codecs]
                raise FileError(
                    f"{self} cannot hold {CODECS[self.codec].title}; write {' or '.join(suffixes)}, "
                    "or leave `codec` out"
                )
        if self.quality is not None:
            # Python counts booleans as integers, but `quality=True` is a mistake.
            is_number = isinstance(self.quality, int | float | np.number) and not isinstance(
                self.quality, bool
            )
            if not is_number or not 0 <= self.quality <= 100:
                raise InputError(f"`quality` runs from 0 to 100, and cannot be {self.quality!r}")
            if self.encoding is None or self.encoding.quality is None:
                raise InputError(f"`quality` applies to lossy video, which {self} is not; leave it out")

    def check_frames(self, width: int, height: int, fps: float, pixel_aspect: float = 1) -> None:
        """Refuse a size or a rate that the format cannot hold."""
        if self.container is None or self.encoding is None:
            return
        if not self.holds_pixel_aspect:
            width = square_pixel_width(width, pixel_aspect)
        least, greatest = self.encoding.side_limits
        if min(width, height) < least or max(width, height) > greatest:
            raise FileError(
                f"{self.encoding.title} holds frames of {least} to {greatest} pixels a side, and these are "
                f"{width}x{height}; use `resize`, or write a folder of frames"
            )
        if fps > self.container.max_fps:
            raise FileError(
                f"{self.suffix} holds at most {self.container.max_fps} frames a second, and the video "
                f"has {fps:.6g}; write .mp4 or .mov"
            )


def square_pixel_width(width: int, pixel_aspect: float) -> int:
    """Return a frame's width once its pixels are stretched to squares.

    A width that changes is made even, as most codecs need.
    """
    return width if pixel_aspect == 1 else 2 * max(1, round(pixel_aspect * width / 2))
