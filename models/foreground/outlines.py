"""Upsampling of a foreground mask from a small copy of a frame, guided by the colours of the full frame."""

import cv2
import numpy as np
from jaxtyping import Bool, Float

from dtprob.core.frames import to_unit
from dtprob.models.foreground.pictures import Map, blur, disc, shrunk

# The standard deviation, in the small copy's pixels, of the blur that averages each side's colours.
COLOUR_RADIUS = 1.5
# Where the two sides differ by less than this, with white at 1, their colours decide nothing.
LEAST_CONTRAST = 0.04
# The weight of an object's edge pixels in its mean colour, where its interior has 1. It is above 0 because a
# thin object has no interior.
EDGE_WEIGHT = 0.01


def enlarged_outline(odds: Map, frame: np.ndarray) -> Bool[np.ndarray, "H W"]:
    """Return the mask of the objects at the size of the full (H, W, C) `frame`.

    `odds` is a smaller map, which is positive inside the objects. A pixel in the band around the outline
    joins the side whose local mean colour is nearer to its own.
    """
    size = frame.shape[1::-1]  # (width, height)
    inside = (odds > 0).view(np.uint8)
    mask = cv2.resize(odds, size) > 0
    eroded = cv2.erode(inside, disc(1))
    dilated = cv2.dilate(inside, disc(1))
    # The band reaches one pixel of the small copy to either side of the outline.
    rows, columns = np.nonzero(cv2.resize(dilated - eroded, size, interpolation=cv2.INTER_NEAREST_EXACT))
    if not len(rows):
        return mask
    small_frame = np.nan_to_num(to_unit(np.atleast_3d(shrunk(frame, odds.shape[::-1]))))
    band_in_small = rows * odds.shape[0] // size[1], columns * odds.shape[1] // size[0]

    def local_mean_colour(weights: Map) -> Float[np.ndarray, "band C"]:
        """Return the weighted mean colour around each pixel of the band."""
        weighted = np.atleast_3d(blur(small_frame * weights[..., None], COLOUR_RADIUS))[band_in_small]
        return weighted / (blur(weights, COLOUR_RADIUS)[band_in_small][:, None] + 1e-12)

    inner_colour = local_mean_colour((eroded + EDGE_WEIGHT * inside).astype(np.float32))
    outer_colour = local_mean_colour((1 - dilated).astype(np.float32))
    colours = to_unit(frame[rows, columns])
    is_inner = np.square(colours - inner_colour).sum(1) < np.square(colours - outer_colour).sum(1)
    distinct = np.abs(inner_colour - outer_colour).max(1) > LEAST_CONTRAST
    mask[rows[distinct], columns[distinct]] = is_inner[distinct]
    return mask
