"""Which part of an input a task reads, and the footage that results.

The command line imports this for its help, so heavy libraries are imported only when they are used.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dtprob.core.checks import check_memory, check_size
from dtprob.core.errors import InputError
from dtprob.media.decoding.presentation import Presentation
from dtprob.tasks.frontend import progress

if TYPE_CHECKING:
    from dtprob.camera.locking import Lock
    from dtprob.media.clips.reading import Video
    from dtprob.media.decoding.contents import Contents
    from dtprob.media.decoding.source import Source
    from dtprob.media.pixels.colour import Colours


class Keeping(NamedTuple):
    """What is read beyond the picture that a player shows on an ordinary screen."""

    alpha: bool = False
    hdr: bool = False


PICTURE_ALONE = Keeping()


class Footage(NamedTuple):
    """A clip as it was read, with what its sound, masks and landmarks need to follow it."""

    frames: Any
    fps: float
    begins: float
    """The time of its first frame on the file's clock, in seconds."""
    read_shape: tuple[int, ...]
    """Its shape before it was stabilized."""
    whole_frame: tuple[int, ...]
    """The shape of a frame before it was cropped, resized or made grey."""
    presentation: Presentation
    contents: "Contents"
    """All that its file holds."""
    alpha: Any = None
    """(T, H, W, 1), if it was kept. It and the frames are then in 16 bits, and those are premultiplied."""
    colours: "Colours | None" = None
    """Those that the frames are in, if HDR or a wide gamut was kept."""
    lock: "Lock | None" = None

    def locked(self, lock: "Lock") -> "Footage":
        alpha = None if self.alpha is None else lock._replace(gains=None).apply(self.alpha, overwrite=True)
        return self._replace(frames=lock.apply(self.frames, overwrite=True), alpha=alpha, lock=lock)


@dataclass(frozen=True)
class Reading:
    """The arguments of `read_video`, and whether to lock the clip to one view."""

    resize: tuple[int, int] | None = None
    crop: tuple[int, int, int, int] | None = None
    start: int = 0
    max_frames: int | None = None
    grey: bool = False
    channel: int | None = None
    drop_duplicates: bool = False
    stabilize: bool = False

    def selection(self) -> dict[str, Any]:
        """The arguments of `open_part`, which pick frames and pixels."""
        names = "resize", "crop", "start", "max_frames", "grey", "channel"
        return {name: getattr(self, name) for name in names}

    def read(self, path: "Path | Video", keeping: Keeping = PICTURE_ALONE) -> Footage:
        from dtprob.media.clips.reading import name_of, open_part

        with open_part(path, **self.selection(), **keeping._asdict()) as source:
            footage = self.read_open(path, source, keeping)
        if not self.stabilize:
            return footage
        from dtprob.camera.locking import lock_whole

        with progress(f"stabilizing {name_of(path)}"):
            try:
                return footage.locked(lock_whole(footage.frames, footage.fps, self.start))
            except InputError as error:
                raise InputError(f"in {name_of(path)} {error} (`start`, `max_frames`)") from None

    def read_open(self, clip: "Path | Video", source: "Source", keeping: Keeping) -> Footage:
        """The frames of a clip that `open_part` has opened. They are not stabilized."""
        from dtprob.media.clips.reading import name_of, read_frames
        from dtprob.media.pixels.alpha import split_alpha

        with progress(f"reading {name_of(clip)}"):
            video, first, contents = read_frames(
                name_of(clip), source, self.resize, self.max_frames, self.drop_duplicates
            )
        frames, alpha = split_alpha(video.frames)
        presentation = Presentation(video.pixel_aspect, contents.deep)
        shapes, colours = (frames.shape, first.stored_shape), contents.colours if keeping.hdr else None
        return Footage(frames, video.fps, first.time or 0.0, *shapes, presentation, contents, alpha, colours)

    def reframe(self, image: Any) -> Any:
        """One image, as `read` would give it."""
        from dtprob.media.pixels.geometry import crop_frame, grey_frame, resize_frame

        image = crop_frame(image, self.crop) if self.crop else image
        image = grey_frame(image) if self.grey else image
        if self.resize:
            width, height = check_size(self.resize)
            check_memory("the resized image", 32 * width * height, "lower `resize`")
            return resize_frame(image, (width, height))
        return image
