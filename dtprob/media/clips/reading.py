"""Reading any supported input as one array of evenly spaced frames.

`read_video` takes two steps, which the tasks also use apart. `open_part` opens the input and selects frames
and pixels from it. `read_frames` resizes those frames, spaces them evenly in time and stacks them. (The tasks
are the library's whole jobs, such as `extend`.)

A `Source` is an open input, which yields a `Frame` for each decoded picture. A frame is deep if its file has
more than 8 bits. Straight colours are not multiplied by their alpha, and premultiplied ones are.
"""

import itertools
import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dtprob.core.buffers import aligned_empty
from dtprob.core.checks import check_count, check_memory
from dtprob.core.errors import FileError, InputError, notify
from dtprob.core.frames import DEFAULT_FPS, as_clip, full_scale, to_levels, to_unit
from dtprob.core.threads import WorkQueue
from dtprob.media.clips import timing
from dtprob.media.decoding.contents import Contents
from dtprob.media.decoding.opening import open_source
from dtprob.media.decoding.source import Frame, FrameStream, Source
from dtprob.media.encoding.writing import write_video
from dtprob.media.files.notebook import embed
from dtprob.media.files.paths import PathLike
from dtprob.media.pixels.alpha import has_alpha, over_black, unpremultiply, with_alpha
from dtprob.media.pixels.colour import Colours, to_standard
from dtprob.media.pixels.geometry import crop_frame, grey_frame, resize_frame
from dtprob.media.pixels.levels import Levels, levels_of

# The advice that ends the error when a clip does not fit in memory.
MEMORY_REMEDY = "use `resize`, `crop` or `max_frames`"
# Until their number is known, frames are gathered in pages: arrays of about this many bytes. An allocator
# hands so large an array back to the system when it is freed, but may keep the memory of single frames.
PAGE_BYTES = 2**26
# A notebook plays at most this many frames of a clip, at most this many pixels wide or high.
PREVIEW_FRAMES = 750
PREVIEW_SIDE = 640


@dataclass(frozen=True, eq=False)
class Video:
    """A clip as `read_video` returns it. A notebook shows it as a player."""

    frames: np.ndarray
    """(T, H, W, C) with 1 or 3 channels, in the file's own depth: uint8, uint16 or float32. If alpha was
    asked for, there may be 4."""
    fps: float = DEFAULT_FPS
    """The frames per second."""
    pixel_aspect: float = 1.0
    """The width over the height at which a pixel is shown. `write_video` takes it."""
    colours: Colours | None = None
    """The tags of frames that were left in HDR or in a wide gamut. `write_video` takes them."""

    def __repr__(self) -> str:
        return f"Video(frames={self.frames.dtype}{list(self.frames.shape)}, fps={self.fps:.4g})"

    def _repr_html_(self) -> str:
        """Return a player of the first frames, made small, and with the even sides that browsers need."""
        frames = self.frames[:PREVIEW_FRAMES]
        frames = as_clip(over_black(frames) if np.shape(frames)[3:] == (4,) else frames, allow_missing=True)
        scale = min(1, PREVIEW_SIDE / max(frames.shape[1:3]))
        height, width = (max(2, int(scale * side) // 2 * 2) for side in frames.shape[1:3])
        small = (np.nan_to_num(resize_frame(frame, (width, height)))[None] for frame in frames)
        return embed(
            "video",
            ".mp4",
            lambda path: write_video(path, small, self.fps, pixel_aspect=self.pixel_aspect),
            "autoplay loop muted",
        )


def read_video(
    path: PathLike,
    *,
    resize: tuple[int, int] | None = None,
    crop: tuple[int, int, int, int] | None = None,
    start: int = 0,
    max_frames: int | None = None,
    grey: bool = False,
    drop_duplicates: bool = False,
    channel: int | None = None,
    alpha: bool = False,
    hdr: bool = False,
) -> Video:
    """Read a video, an animated image, a `.npy`, or a folder, a glob or a `%04d` pattern of images.

    Args:
        path: always a local path, whatever it looks like.
        resize: (width, height), applied after `crop`. The new pixels are square.
        crop: (x, y, width, height), from the top left of the upright frame.
        start: how many frames to skip.
        max_frames: how many to read at most.
        grey: keep the luma alone.
        drop_duplicates: leave out frames that repeat the one before, and lower the rate to match.
        channel: which channel of a TIFF stack that has several, from 0.
        alpha: if anything is transparent, give straight RGBA. By default the picture is laid over black.
        hdr: leave HDR and wide gamuts in the file's own levels, and give their tags as `colours`.
    """
    selection = resize, crop, start, max_frames, grey, channel
    with open_part(Path(path), *selection, alpha=alpha, hdr=hdr) as source:
        video, _, contents = read_frames(str(Path(path)), source, resize, max_frames, drop_duplicates)
    frames = video.frames
    if has_alpha(frames):
        dtype = np.uint16 if contents.deep else np.uint8
        # `open_part` gave premultiplied colours, as resizing needs. The caller gets straight ones.
        frames = np.fromiter((unpremultiply(each, dtype) for each in frames), (dtype, frames.shape[1:]))
    return Video(frames, video.fps, video.pixel_aspect, contents.colours if hdr else None)


def read_frames(
    path: str, source: Source, resize: tuple[int, int] | None, max_frames: int | None, drop_duplicates: bool
) -> tuple[Video, Frame, Contents]:
    """Read all the frames of a source that `open_part` has opened.

    Return them as one evenly spaced `Video`, with the first `Frame`, and with the file's `Contents`, to which
    the frames' depth, alpha and colours are added. `path` is what messages call the source. The other
    arguments are as for `read_video`.
    """
    deep = transparent = False
    frames: list[np.ndarray] = []
    times = []
    # For each (shape, type) of frame, a supply of empty arrays to copy such frames into.
    slots: dict[tuple[tuple[int, ...], np.dtype], Iterator[np.ndarray]] = {}
    first = next(source.frames)
    # Resizing is slow, and so is the first write to new memory. Other threads do both while this one decodes.
    with WorkQueue() as storing:
        for frame in itertools.chain([first], source.frames):
            pixels = frame.pixels
            shape = resized_shape(pixels, resize)
            frame_bytes = math.prod(shape) * pixels.itemsize
            # Memory is checked once for the length that the header states, and again for each frame beyond
            # it.
            if not frames or len(frames) >= source.length:
                needed = _reading_bytes(max(source.length, len(frames) + 1), frame_bytes)
                check_memory(f"reading {path}", needed, MEMORY_REMEDY)
            frame_format = shape, pixels.dtype  # the images of a sequence may differ in channels and depth
            if frame_format not in slots:
                slots[frame_format] = _frame_slots(*frame_format)
            frames.append(next(slots[frame_format]))
            storing.add(_store_resized, frames[-1], pixels, resize)
            times.append(frame.time)
            deep, transparent = deep or frame.deep, transparent or frame.alpha is not None

    fps, shown = even_steps(path, source, times, frame.duration, max_frames, frame_bytes)
    frames = [frames[i] for i in shown]
    repeated = timing.repeated_frames(frames)
    if drop_duplicates:
        frames = list(itertools.compress(frames, ~repeated))
        fps *= len(frames) / len(repeated)
    elif repeated.mean() >= timing.MIN_REPEATED_SHARE:
        notify(
            f"{repeated.sum()} of the {len(frames)} frames of {path} repeat the one before, which a model "
            "learns as stutter; `drop_duplicates` leaves them out"
        )
    # `others` names what no output can keep. Data that come with frames, such as captions, are among that.
    contents = source.contents._replace(
        deep=deep, alpha=transparent, colours=first.colours, others=source.contents.others + first.side_data
    )
    return Video(_stack(frames), fps, 1.0 if resize else frame.pixel_aspect), first, contents


def _store_resized(slot: np.ndarray, pixels: np.ndarray, resize: tuple[int, int] | None) -> None:
    slot[...] = resize_frame(pixels, resize) if resize else pixels


def resized_shape(pixels: np.ndarray, resize: tuple[int, int] | None) -> tuple[int, ...]:
    """Return the (H, W, C) that a frame has after `resize`, which is (width, height) or None."""
    height, width = resize[::-1] if resize else pixels.shape[:2]
    return height, width, pixels.shape[2]


def even_steps(
    path: PathLike,
    source: Source,
    times: list[float | None],
    last_duration: float | None,
    max_frames: int | None,
    frame_bytes: int,
) -> tuple[float, Sequence[int]]:
    """Return the frame rate, and the index of the decoded frame that is shown at each of its steps.

    Frames whose `times` are missing or do not rise are taken as evenly spaced. Those at a variable rate are
    repeated or dropped, with a notice. `last_duration` is how long the last frame is shown, if the clip is an
    animation. `frame_bytes` is the memory that the caller needs for each step.
    """
    clock = np.array(times, float)  # None becomes NaN, which fails the test below
    if len(times) < 2 or not (np.diff(clock) > 0).all():
        return source.fps or DEFAULT_FPS, range(len(times))
    if last_duration is None:
        fps, even = timing.frame_rate(clock, source.fps, source.tick)
    else:
        fps, even = timing.animation_rate(np.r_[np.diff(clock), last_duration], source.tick)
    if even:
        return fps, range(len(times))
    seconds = clock[-1] - clock[0] + (last_duration or 1 / fps)
    count = min(round(seconds * fps), max_frames or np.inf)
    check_memory(f"spacing the frames of {path} evenly", _reading_bytes(count, frame_bytes), MEMORY_REMEDY)
    notify(f"{path} has a variable frame rate; it was resampled to {fps:.4g} frames a second")
    return fps, timing.even_indices(clock, fps, int(count)).tolist()


def _frame_slots(shape: tuple[int, ...], dtype: np.dtype) -> Iterator[np.ndarray]:
    """Yield empty frames without end, which are allocated a page of `PAGE_BYTES` at a time."""
    while True:
        yield from np.empty((1 + PAGE_BYTES // (math.prod(shape) * dtype.itemsize), *shape), dtype)


def _reading_bytes(count: float, frame_bytes: int) -> float:
    """Return the peak bytes of reading `count` frames: the clip, and the part that exists twice in `_stack`.

    That part is taken to be two pages, each of which may exceed `PAGE_BYTES` by a frame.
    """
    return count * frame_bytes + min(count * frame_bytes, 2 * (PAGE_BYTES + frame_bytes))


@contextmanager
def open_part(
    clip: Path | Video,
    resize: tuple[int, int] | None,
    crop: tuple[int, int, int, int] | None,
    start: int,
    max_frames: int | None,
    grey: bool,
    channel: int | None = None,
    with_sound: bool = False,
    alpha: bool = False,
    hdr: bool = False,
) -> Iterator[Source]:
    """Open a clip, and yield a `Source` of the selected frames, cropped and made grey but not resized.

    The arguments are as for `read_video`, but here `resize` only allows frames of unequal size. With
    `with_sound`, the source also gives the file's sound tracks. It gives at least one frame, or raises an
    error. The values of scientific images are scaled to run from black to white.

    With `alpha`, the pixels of a frame that is partly transparent are premultiplied RGBA in 16 bits. With
    `hdr`, they stay in the file's own colours.
    """
    path = clip if isinstance(clip, Path) else Path("the clip")  # a `Video` has a path only for messages
    _check_numbers("resize", resize, width=1, height=1)
    _check_numbers("crop", crop, x=0, y=0, width=1, height=1)
    channel = None if channel is None else check_count("channel", channel, 0)
    start = check_count("start", start, 0)
    stop = sys.maxsize  # the largest index that `islice` takes
    if max_frames is not None:
        stop = min(start + check_count("max_frames", max_frames), stop)

    def frames(source: Source) -> FrameStream:
        first, rescale = None, None
        for frame in itertools.islice(source.frames, min(start, sys.maxsize), stop):
            if source.raw and frame.pixels.dtype != np.uint8:  # the values may be a sensor's counts
                rescale = rescale or _levels_of_file(path, channel)
                scaled = rescale(frame.pixels)
                # A negative, such as an X-ray image, has white at its least value.
                frame = frame._replace(pixels=full_scale(scaled.dtype) - scaled if frame.negative else scaled)
            first = first or frame
            if frame.pixels.shape[:2] != first.pixels.shape[:2] and not resize:
                raise FileError(
                    f"{frame.origin} is {_size_text(frame.pixels)} "
                    f"but {first.origin} is {_size_text(first.pixels)}; "
                    "all frames must have one size, or be brought to one with `resize`"
                )
            pixels = frame.premultiplied() if alpha and frame.alpha is not None else frame.pixels
            pixels = crop_frame(pixels, crop) if crop else pixels
            if grey:
                luma = grey_frame(pixels[..., :3])
                pixels = with_alpha(luma, pixels[..., 3:]) if has_alpha(pixels) else luma
            # Floats count as deep only in a scientific image. In a `.npy` or a `Video` they are usually a
            # model's output, and do not show that the footage had more than 8 bits.
            deep = frame.pixels.itemsize == 2 or (frame.pixels.dtype.kind == "f" and source.raw)
            yield frame._replace(pixels=pixels, stored_shape=frame.pixels.shape, deep=deep)
        if first is None:
            raise FileError(
                f"{path} has no frames" + (f" from frame {start} on; lower `start`" if start else "")
            )

    opened = (
        open_source(path, channel, with_sound, hdr)
        if isinstance(clip, Path)
        else _source_of(clip, channel, hdr)
    )
    with opened as source:
        yield source._replace(frames=frames(source), length=max(0, min(source.length, stop) - start))


def name_of(clip: Path | Video) -> str:
    """Return what a message calls a clip: its path, or "the clip" if it is in memory."""
    return str(clip) if isinstance(clip, Path) else "the clip"


def _source_of(video: Video, channel: int | None, hdr: bool) -> AbstractContextManager[Source]:
    """Wrap a clip that is in memory as a `Source`, as `open_source` does for a file."""
    if channel:
        raise InputError("`channel` chooses among those of a TIFF stack, and the clip is none; leave it out")
    frames = (
        Frame(
            pixels if hdr or not video.colours else to_standard(to_levels(pixels, np.uint16), video.colours),
            time=None,
            origin=f"frame {number} of the clip",
            pixel_aspect=video.pixel_aspect,
            colours=video.colours,
        )
        for number, pixels in enumerate(video.frames)
    )
    frame_format = (*video.frames.shape[1:], video.frames.itemsize)
    return nullcontext(Source(frames, len(video.frames), lambda: frame_format, video.fps))


def _levels_of_file(path: Path, channel: int | None) -> Levels:
    """Return the function that scales a scientific file's values to run from black to white.

    It is chosen from all the file's frames, so that a frame has the same values whichever part is read.
    """
    with open_source(path, channel) as source:
        return levels_of((frame.pixels for frame in source.frames), path)


def _stack(frames: list[np.ndarray]) -> np.ndarray:
    """Stack the frames into one array, with the most channels and the greatest depth that any of them has.

    The list is emptied from its end as the array fills, so that its pages are freed on the way.
    """
    dtype = np.result_type(*{frame.dtype for frame in frames})
    clip = aligned_empty((len(frames), *max(frame.shape for frame in frames)), dtype)

    def store_converted(target: np.ndarray, frame: np.ndarray) -> None:
        frame = to_levels(frame, dtype) if dtype.kind == "u" else to_unit(frame)
        if has_alpha(clip) and not has_alpha(frame):
            frame = with_alpha(frame, np.full((*frame.shape[:2], 1), full_scale(dtype), dtype))
        target[...] = frame

    with WorkQueue() as storing:
        for target in clip[::-1]:
            storing.add(store_converted, target, frames.pop())
    return clip


def _size_text(pixels: np.ndarray) -> str:
    return f"{pixels.shape[1]}x{pixels.shape[0]}"


def _check_numbers(name: str, values: object, **least: int) -> None:
    """Refuse `values` unless it is None, or has one integer for each keyword, of at least that value."""
    if values is None:
        return
    if not isinstance(values, tuple | list) or len(values) != len(least):
        raise InputError(f"{name} must be ({', '.join(least)}), not {values!r}")
    for value, (part, lowest) in zip(values, least.items(), strict=True):
        check_count(f"the {part} of {name}", value, lowest)
