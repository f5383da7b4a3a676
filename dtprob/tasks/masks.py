"""Bringing a user's mask from the input's own frames to the footage that was read.

A mask is drawn on the input as it is stored. So it is cut, cropped, resized and steadied as the frames were.
A `Reading` holds the options that did so, and `Footage` is their result. Its `whole_frame` is the (H, W, C)
of a stored frame, and its `read_shape` is the (T, H, W, C) after cropping and resizing. If it was steadied,
its `lock` holds a homography for each frame.
"""

from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike

from dtprob.core.errors import InputError
from dtprob.core.frames import as_mask
from dtprob.media.annotations.masks import read_mask
from dtprob.media.pixels.geometry import crop_frame, resize_frame
from dtprob.tasks.reading import Footage, Reading


def aligned_mask(
    given: Path | ArrayLike, reading: Reading, footage: Footage, *, fixed: bool = False
) -> np.ndarray:
    """Return a mask file or array as booleans that broadcast against the footage's (T, H, W, C) frames.

    A pixel is marked if any stored pixel that went into it is. A `fixed` mask is a single image. It marks a
    part of the scene as the first frame shows it, whatever the camera does next.
    """
    name, mask = (
        (str(given), read_mask(given)) if isinstance(given, Path) else ("the mask", np.asarray(given))
    )
    count, height, width = footage.read_shape[:3]
    has_several_frames = mask.ndim not in (0, 2) and len(mask) > 1  # with two axes it is one (H, W) image
    if has_several_frames:
        if fixed:
            raise InputError(f"{name} has {len(mask)} frames; mark the region in a single image")
        uncut, mask = mask, _frames_that_were_read(mask, name, reading, footage)
        # The frame size is checked on the uncut mask, so that an error gives the shape that the user has.
        as_mask(uncut, (len(uncut), *footage.whole_frame), name)
    mask = as_mask(mask, (count, *footage.whole_frame), name)  # four axes, of which any may have length 1
    mask = np.broadcast_to(mask, (len(mask), *footage.whole_frame[:2], mask.shape[-1]))
    if reading.grey:
        mask = mask.max(-1, keepdims=True)
    if reading.crop:
        mask = np.stack([crop_frame(frame, reading.crop) for frame in mask])
    mask = np.stack([resize_frame(frame.astype(np.float32), (width, height)) > 0 for frame in mask])
    if footage.lock is None or footage.lock.homographies is None:
        return mask
    # The lock warps mask t by frame t's homography. So a fixed mask gets the first frame's alone, and any
    # other is repeated for each frame and gets that frame's own.
    return footage.lock.mask(mask if fixed else np.broadcast_to(mask, (count, *mask.shape[1:])))


def _frames_that_were_read(mask: np.ndarray, name: str, reading: Reading, footage: Footage) -> np.ndarray:
    """Cut a mask of several frames down to those of the footage."""
    count = footage.read_shape[0]
    # The mask may already cover just the frames that were read, as one that the task `detect` has made with
    # the same options does.
    if len(mask) == count:
        return mask
    if reading.drop_duplicates:
        raise InputError("a mask that changes cannot follow `drop_duplicates`; leave that out")
    part = mask[reading.start :][: reading.max_frames]
    if len(part) != count:
        clip_shape = (reading.start + count, *footage.whole_frame)
        raise InputError(
            f"{name} has shape {mask.shape} but the clip has {clip_shape}; "
            "give one mask frame for each of the input's, or a single image"
        )
    return part
