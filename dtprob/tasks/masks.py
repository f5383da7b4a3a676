"""Masks, which mark places in the input's own frames, and follow whatever is done to those."""

from pathlib import Path
from typing import Any

from dtprob.core.errors import InputError
from dtprob.tasks.reading import Footage, Reading


def mask_of(given: Any, reading: Reading, footage: Footage, *, fixed: bool = False) -> Any:
    """A mask file or array, cut, resized and steadied as the clip was.

    A pixel is marked if any that went into it is. A `fixed` mask marks a part of the scene as the first frame
    shows it, whatever the camera does next.
    """
    import numpy as np

    from dtprob.core.frames import as_mask
    from dtprob.media.annotations.masks import read_mask
    from dtprob.media.pixels.geometry import crop_frame, resize_frame

    shape = footage.read_shape
    path, mask = (given, read_mask(given)) if isinstance(given, Path) else ("the mask", np.asarray(given))
    whole = (1, *footage.whole_frame)
    if mask.ndim != 2 and mask.shape[:1] > (1,):
        if fixed:
            raise InputError(f"{path} has {len(mask)} frames; mark the region in a single image")
        # `detect` under the same reading makes a mask for just the frames that were read.
        read_alone = len(mask) == shape[0]
        if reading.drop_duplicates and not read_alone:
            raise InputError("a mask that changes cannot follow `drop_duplicates`; leave that out")
        stored, mask = mask.shape, mask if read_alone else mask[reading.start :][: reading.max_frames]
        if len(mask) != shape[0]:
            raise InputError(
                f"{path} has shape {stored} but the clip has {(reading.start + shape[0], *whole[1:])}; "
                "give one mask frame for each of the input's, or a single image"
            )
    mask = as_mask(mask, (shape[0], *whole[1:]), str(path))
    mask = np.broadcast_to(mask, (len(mask), *whole[1:3], mask.shape[-1]))
    if reading.grey:
        mask = mask.max(-1, keepdims=True)
    if reading.crop:
        mask = np.stack([crop_frame(frame, reading.crop) for frame in mask])
    mask = np.stack([resize_frame(frame.astype(np.float32), (shape[2], shape[1])) > 0 for frame in mask])
    if footage.lock is None or footage.lock.homographies is None:
        return mask
    return footage.lock.mask(mask if fixed else np.broadcast_to(mask, (shape[0], *mask.shape[1:])))
