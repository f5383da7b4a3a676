"""Decoding of still and animated images, by Pillow, or by FFmpeg if Pillow lacks the format or its 16 bits.

A page is one of the pictures in a file. The decoder's result is a `Source`: an iterator of frames, with what
the header says about them.
"""

import io
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageCms

from dtprob.core.checks import check_memory
from dtprob.core.errors import DtprobError, FileError
from dtprob.media.decoding.display import decode_image
from dtprob.media.decoding.source import Frame, FrameStream, Source, frame_of, oriented
from dtprob.media.files.paths import cause_of

# The images that Pillow cannot read, and FFmpeg's decoder for each.
FFMPEG_CODECS = {".exr": "exr", ".dpx": "dpx"}
# Pillow may open only these formats, because its other readers include one that runs Ghostscript.
PILLOW_FORMATS = ("PNG", "JPEG", "GIF", "WEBP", "TIFF", "BMP", "PPM", "JPEG2000", "AVIF", "SGI", "TGA")
# This many bytes at the start of a file are searched for what Pillow does not report.
HEADER_BYTES = 2**12
# The position of the byte in which a PNG states its bits per value.
PNG_DEPTH_OFFSET = 24
# The last byte of a complete GIF.
GIF_TRAILER = b";"
# Browsers show a GIF frame that has no delay for this many milliseconds.
DEFAULT_DELAY_MS = 100
# An estimate of the peak memory of decoding an image, with its converted copies.
DECODING_BYTES_PER_PIXEL = 16


def open_image(path: Path) -> Source:
    """Open a still or animated image. Only its header is read, and a fault is reported when it is decoded."""
    by_ffmpeg = path.suffix.lower() in FFMPEG_CODECS
    count, stated_format = 1, None
    with suppress(Exception), _open_with_pillow(path) as image:
        grey = Image.getmodebase(image.mode) == "L" and image.mode != "P"
        deep = image.mode[0] in "IF"  # Pillow's modes for wide integers and for floats
        count = len(_shown_pages(image))
        channels, bytes_per_value = 1 if grey else 3, 1 + deep
        stated_format = (image.height, image.width, channels, bytes_per_value)

    def frame_format() -> tuple[int, ...]:
        if stated_format:
            return stated_format
        pixels = next(pillow_pages(path)).pixels
        return (*pixels.shape, pixels.itemsize)

    tick = 0.01 if path.suffix.lower() == ".gif" else 0.001  # the unit of an animation's delays, in seconds
    # `raw` says that the values may be a sensor's counts, which need scaling. Those of EXR and DPX never are.
    return Source(pillow_pages(path), count, frame_format, tick=tick, raw=not by_ffmpeg)


def is_deep_animation(path: Path) -> bool:
    """Return whether the file is an animated PNG of 16 bits, which Pillow would cut to 8."""
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
    return (
        header.startswith(b"\x89PNG")
        and header[PNG_DEPTH_OFFSET:].startswith(b"\x10")  # 16 bits
        and b"acTL" in header.partition(b"IDAT")[0]  # an animation has this chunk before its first pixels
    )


def check_decoding_memory(path: Path, width: int, height: int) -> None:
    """Refuse an image that is too large to be decoded in the available memory."""
    needed = DECODING_BYTES_PER_PIXEL * width * height
    check_memory(f"decoding {path}, of {width}x{height},", needed, "give a smaller image")


def _open_with_pillow(path: Path) -> Image.Image:
    Image.init()
    with warnings.catch_warnings():
        # Pillow warns at a fixed size, whereas `check_decoding_memory` knows how much memory there is.
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        return Image.open(path, formats=[name for name in PILLOW_FORMATS if name in Image.OPEN])


def _shown_pages(image: Image.Image) -> range:
    """Return the indices of the pictures in a file that a viewer shows.

    An APNG may begin with a still for viewers that cannot animate. A camera's JPEG, which Pillow calls MPO,
    has a preview or a depth map after its picture.
    """
    first = 1 if image.info.get("default_image") else 0
    stop = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
    return range(first, stop)


def pillow_pages(path: Path, tiff_page: int = 0) -> FrameStream:
    """Yield the frames of an image or an animation.

    Of a TIFF, only the page `tiff_page` is yielded. `stacks` reads TIFFs, and asks here for single pages.
    """
    try:
        if codec := FFMPEG_CODECS.get(path.suffix.lower()):
            yield decode_image(path.read_bytes(), codec, str(path))
            return
        with _open_with_pillow(path) as image:
            if image.format == "GIF" and not path.read_bytes().rstrip(b"\0").endswith(GIF_TRAILER):
                raise EOFError("its end is missing")  # this becomes a `FileError` below
            time = 0.0
            for index in [tiff_page] if image.format == "TIFF" else _shown_pages(image):
                image.seek(index)
                check_decoding_memory(path, *image.size)
                frame = _current_frame(image, path, f"frame {index} of {path}")
                delay = image.info.get("duration")  # WebP gives it only once decoded
                duration = (delay or DEFAULT_DELAY_MS) / 1000
                yield frame if delay is None else frame._replace(time=time, duration=duration)
                time += duration
    except (DtprobError, MemoryError):
        raise
    except Image.DecompressionBombError:
        raise FileError(f"{path} has more pixels than Pillow will decode; give a smaller image") from None
    except Exception as error:  # Pillow's decoders raise many types on damaged data.
        raise FileError(
            f"{path} is not an image, or is damaged or truncated ({cause_of(error)}); check that it opens"
        ) from None


def _current_frame(image: Image.Image, path: Path, origin: str) -> Frame:
    """Decode the picture that `image` is positioned at, upright and in its full depth."""
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
    if image.mode == "F" or image.mode.startswith("I"):  # grey in floats, or in integers of over 8 bits
        frame = frame_of(np.asarray(image), origin)
    elif image.format == "PNG" and header[PNG_DEPTH_OFFSET] == 16:
        frame = decode_image(path.read_bytes(), "png", origin)
    else:
        frame = frame_of(np.asarray(_in_srgb(image)), origin)
    lossy = (
        image.format in ("JPEG", "MPO", "AVIF", "JPEG2000")
        or "jpeg" in str(image.info.get("compression"))
        or (image.format == "WEBP" and b"VP8L" not in header)  # VP8L is lossless WebP
    )
    # The orientation is read last, because Pillow turns a TIFF upright as it decodes it, and drops the tag.
    return oriented(frame._replace(lossy=lossy), image.getexif().get(ExifTags.Base.Orientation))


def _in_srgb(image: Image.Image) -> Image.Image:
    """Convert an image to 8-bit grey or sRGB, by its ICC profile if it has one, and keep any alpha."""
    grey = image.mode in ("1", "L", "LA")
    mode = ("L" if grey else "RGB") + "A" * image.has_transparency_data
    if image.mode in ("RGB", "RGBA", "CMYK") and (data := image.info.get("icc_profile")):
        with suppress(OSError, ImageCms.PyCMSError):  # viewers ignore a broken profile too
            profile = ImageCms.ImageCmsProfile(io.BytesIO(data))
            if "sRGB" not in ImageCms.getProfileDescription(profile):
                source = image if image.mode == "CMYK" else image.convert(mode)
                srgb = ImageCms.createProfile("sRGB")
                return ImageCms.profileToProfile(source, profile, srgb, outputMode=mode) or image
    return image.convert(mode)
