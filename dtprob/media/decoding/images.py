"""Decoding of still and animated images, through Pillow, and through FFmpeg where that keeps more."""

import io
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageCms

from dtprob.core.checks import check_memory
from dtprob.core.errors import DtprobError, FileError
from dtprob.media.decoding.display import decode_image
from dtprob.media.decoding.source import Frame, Frames, Source, frame_of, oriented
from dtprob.media.files.paths import reason

FFMPEG_CODECS = {".exr": "exr", ".dpx": "dpx"}
# Pillow's other readers include one that runs Ghostscript.
FORMATS = ("PNG", "JPEG", "GIF", "WEBP", "TIFF", "BMP", "PPM", "JPEG2000", "AVIF", "SGI", "TGA")
PNG_DEPTH_OFFSET = 24
GIF_TRAILER = b";"
# Browsers show a GIF frame that has no delay for this many milliseconds.
DEFAULT_DELAY = 100
# What decoding holds for each pixel.
DECODING_BYTES = 16


def open_image(path: Path) -> Source:
    by_ffmpeg, count, form = path.suffix.lower() in FFMPEG_CODECS, 1, None
    with suppress(Exception), _opened(path) as image:  # decoding will name any fault
        grey, deep = Image.getmodebase(image.mode) == "L" and image.mode != "P", image.mode[0] in "IF"
        count, form = len(_shown_pages(image)), (image.height, image.width, 1 if grey else 3, 1 + deep)

    def by_decoding() -> tuple[int, ...]:
        pixels = next(pillow_pages(path)).pixels
        return (*pixels.shape, pixels.itemsize)

    tick = 0.01 if path.suffix.lower() == ".gif" else 0.001
    return Source(pillow_pages(path), count, lambda: form or by_decoding(), tick=tick, raw=not by_ffmpeg)


def is_deep_animation(path: Path) -> bool:
    """An APNG of 16 bits, which Pillow would cut to 8."""
    with path.open("rb") as file:
        header = file.read(2**12)
    return (
        header.startswith(b"\x89PNG")
        and header[PNG_DEPTH_OFFSET:].startswith(b"\x10")
        and b"acTL" in header.partition(b"IDAT")[0]
    )


def check_picture(path: Path, width: int, height: int) -> None:
    check_memory(
        f"decoding {path}, of {width}x{height},", DECODING_BYTES * width * height, "give a smaller image"
    )


def _opened(path: Path) -> Image.Image:
    Image.init()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # `check_picture` knows the memory
        return Image.open(path, formats=[name for name in FORMATS if name in Image.OPEN])


def _shown_pages(image: Image.Image) -> range:
    """A camera's JPEG holds a preview or a depth map too, and an APNG may hold a still for old viewers."""
    return range(
        bool(image.info.get("default_image")), 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
    )


def pillow_pages(path: Path, first: int = 0) -> Frames:
    """The frames of an image or an animation. Of a TIFF it gives the page `first` alone."""
    try:
        if codec := FFMPEG_CODECS.get(path.suffix.lower()):
            yield decode_image(path.read_bytes(), codec, str(path))
            return
        with _opened(path) as image:
            if image.format == "GIF" and not path.read_bytes().rstrip(b"\0").endswith(GIF_TRAILER):
                raise EOFError("its end is missing")
            time = 0.0
            for index in [first] if image.format == "TIFF" else _shown_pages(image):
                image.seek(index)
                check_picture(path, *image.size)
                frame = _page(image, path, f"frame {index} of {path}")
                delay = image.info.get("duration")  # WebP gives it only once decoded
                duration = (delay or DEFAULT_DELAY) / 1000
                yield frame if delay is None else frame._replace(time=time, duration=duration)
                time += duration
    except (DtprobError, MemoryError):
        raise
    except Image.DecompressionBombError:
        raise FileError(f"{path} has more pixels than Pillow will decode; give a smaller image") from None
    except Exception as error:  # Pillow's decoders raise many types on damaged data.
        raise FileError(
            f"{path} is not an image, or is damaged or truncated ({reason(error)}); check that it opens"
        ) from None


def _page(image: Image.Image, path: Path, origin: str) -> Frame:
    with path.open("rb") as file:
        header = file.read(2**12)
    if image.mode == "F" or image.mode.startswith("I"):
        frame = frame_of(np.asarray(image), origin)
    elif image.format == "PNG" and header[PNG_DEPTH_OFFSET] == 16:
        frame = decode_image(path.read_bytes(), "png", origin)
    else:
        frame = frame_of(np.asarray(_in_srgb(image)), origin)
    lossy = image.format in ("JPEG", "MPO", "AVIF", "JPEG2000") or "jpeg" in str(
        image.info.get("compression")
    )
    lossy = lossy or (image.format == "WEBP" and b"VP8L" not in header)
    # This is asked last, because Pillow turns a TIFF upright as it decodes it, and then drops the tag.
    return oriented(frame._replace(lossy=lossy), image.getexif().get(ExifTags.Base.Orientation))


def _in_srgb(image: Image.Image) -> Image.Image:
    """The image converted to sRGB in 8 bits, as grey or colour, and with any alpha."""
    grey = image.mode in ("1", "L", "LA")
    mode = ("L" if grey else "RGB") + "A" * image.has_transparency_data
    if image.mode in ("RGB", "RGBA", "CMYK") and (data := image.info.get("icc_profile")):
        with suppress(OSError, ImageCms.PyCMSError):  # viewers ignore a broken profile too
            profile = ImageCms.ImageCmsProfile(io.BytesIO(data))
            if "sRGB" not in ImageCms.getProfileDescription(profile):
                source = image if image.mode == "CMYK" else image.convert(mode)
                return (
                    ImageCms.profileToProfile(
                        source, profile, ImageCms.createProfile("sRGB"), outputMode=mode
                    )
                    or image
                )
    return image.convert(mode)
