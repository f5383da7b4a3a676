"""Cinemagraphs: footage in which only a marked region moves.

The rest of every frame is replaced by one typical frame, with a soft edge just inside the region.
"""

import cv2
import numpy as np
from jaxtyping import ArrayLike

from dtprob.core.errors import InputError
from dtprob.core.frames import as_mask

# The motion fades in over this share of the frame's longer side, inside the region's edge.
FEATHER_SHARE = 0.015
# The typical frame is chosen by comparing at most this many pixels.
JUDGED_PIXELS = 20_000


def hold_still(footage: np.ndarray, animate: ArrayLike, *alongside: np.ndarray) -> None:
    """Overwrite all that `animate` does not mark with one of the footage's own frames.

    `footage` is (T, H, W, C). `animate` is an (H, W) mask, or a mask image as a clip of one frame. The clips
    in `alongside`, such as the footage's alpha, have the same size, and are held still at the same frame.
    """
    size = footage.shape[1:3]
    shape = np.shape(animate)
    if shape not in (size, (1, *size, 1), (1, *size, 3)):
        raise InputError(f"animate has shape {shape}; give {size}, to mark the same region in every frame")
    mask = np.asarray(as_mask(animate, footage.shape, "animate"))[0].any(-1)
    if not mask.any():
        raise InputError("the mask marks nothing, so nothing would move; mark the region that is to move")
    if mask.all():
        return
    depth = cv2.distanceTransform(mask.astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    # A thin region gets a narrower feather, so that its middle still moves in full.
    feather_pixels = min(max(1, FEATHER_SHARE * max(mask.shape)), depth.max())
    ramp = (depth / feather_pixels).clip(max=1)
    rim = mask & (ramp < 1)
    motion_weights = (ramp[rim] ** 2 * (3 - 2 * ramp[rim]))[:, None]  # smoothstep
    still_time = _most_typical_frame(footage, ~mask | rim)
    for clip in (footage, *alongside):
        still = clip[still_time].copy()
        for frame in clip:
            mixed = still[rim] + motion_weights * np.subtract(frame[rim], still[rim], dtype=np.float32)
            np.copyto(frame, still, where=~mask[..., None])
            frame[rim] = np.rint(mixed) if clip.dtype.kind == "u" else mixed


def _most_typical_frame(footage: np.ndarray, region: np.ndarray) -> int:
    """Find the frame that is nearest the median in a region, and so has the fewest passers-by in it."""
    rows, columns = (axis[:: 1 + len(axis) // JUDGED_PIXELS] for axis in np.nonzero(region))
    values = footage[:, rows, columns].mean(-1, dtype=np.float32)
    return int(np.abs(values - np.median(values, 0)).mean(1).argmin())
