"""Which part of an input a task reads, and the footage that results.

To stabilize a clip is to lock it to one view. A `Lock` holds a warp for each frame, which undoes the camera's
shake, and a gain for each frame, which undoes a drift in exposure.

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
    import numpy as np

    from dtprob.camera.locking import Lock
    from dtprob.media.clips.reading import Video
    from dtprob.media.decoding.contents import Contents
    from dtprob.media.decoding.source import Source
    from dtprob.media.pixels.colour import Colours

# The bytes that resizing an image takes for each pixel of the result.
RESIZING_BYTES = 32


class Keeping(NamedTuple):
    """Whether to keep alpha and HDR on reading. Without them, frames are as an ordinary screen shows them."""

    alpha: bool = False
    hdr: bool = False


# Keep neither alpha nor HDR.
PICTURE_ALONE = Keeping()


class Footage(NamedTuple):
    """A clip as it was read, with all that is needed to align its sound, masks and landmarks with it."""

    frames: "np.ndarray"
    """(T, H, W, C), after any cropping, resizing and stabilizing."""
    fps: float
    begins: float
    """The timestamp of its first frame in the file, in seconds."""
    read_shape: tuple[int, ...]
    """Its (T, H, W, C) after any cropping and resizing, but before stabilizing, which crops it further."""
    whole_frame: tuple[int, ...]
    """The shape of a frame before it was cropped, resized or made grey."""
    presentation: Presentation
    """The aspect ratio of its pixels, and whether it is `deep`, with over 8 bits a channel."""
    contents: "Contents"
    """A description of all that its file holds, such as sound tracks and tags."""
    alpha: "np.ndarray | None" = None
    """(T, H, W, 1), if it was kept. It then has 16 bits, as do the frames, which are premultiplied by it."""
    colours: "Colours | None" = None
    """The colour space of the frames, if HDR or a wide gamut was kept."""
    lock: "Lock | None" = None
    """The warps and gains that were applied to the frames, if they were stabilized."""

    def locked(self, lock: "Lock") -> "Footage":
        """Return the stabilized footage, which overwrites these frames. Alpha is warped, but not rescaled."""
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
        """Return the options that pick frames and pixels, as keywords of `open_part`, which opens a clip."""
        names = "resize", "crop", "start", "max_frames", "grey", "channel"
        return {name: getattr(self, name) for name in names}

    def read(self, path: "Path | Video", keeping: Keeping = PICTURE_ALONE) -> Footage:
        """Read the chosen part of a clip, and lock it to one view if `stabilize` is set."""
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
                # The error advises using a steadier stretch of frames, so the options that choose one are
                # added.
                raise InputError(f"in {name_of(path)} {error} (`start`, `max_frames`)") from None

    def read_open(self, clip: "Path | Video", source: "Source", keeping: Keeping) -> Footage:
        """Read the frames of a clip that `open_part` has opened as `source`. They are not stabilized."""
        from dtprob.media.clips.reading import name_of, read_frames
        from dtprob.media.pixels.alpha import split_alpha

        with progress(f"reading {name_of(clip)}"):
            video, first_frame, contents = read_frames(
                name_of(clip), source, self.resize, self.max_frames, self.drop_duplicates
            )
        frames, alpha = split_alpha(video.frames)
        return Footage(
            frames=frames,
            fps=video.fps,
            begins=first_frame.time or 0.0,
            read_shape=frames.shape,
            whole_frame=first_frame.stored_shape,
            presentation=Presentation(video.pixel_aspect, contents.deep),
            contents=contents,
            alpha=alpha,
            colours=contents.colours if keeping.hdr else None,
        )

    def reframe(self, image: "np.ndarray") -> "np.ndarray":
        """Crop one image, make it grey and resize it, as `read` does to each frame."""
        from dtprob.media.pixels.geometry import crop_frame, grey_frame, resize_frame

        image = crop_frame(image, self.crop) if self.crop else image
        image = grey_frame(image) if self.grey else image
        if self.resize:
            width, height = check_size(self.resize)
            check_memory("the resized image", RESIZING_BYTES * width * height, "lower `resize`")
            return resize_frame(image, (width, height))
        return image
