"""An outline that was found in a smaller copy of a frame, placed to the pixel in the frame itself."""

import cv2
import numpy as np
from jaxtyping import Bool

from dtprob.core.frames import to_unit
from dtprob.models.foreground.pictures import Map, blur, disc, shrunk

# The colours on each side of the outline are averaged over this many of the copy's pixels.
RADIUS = 1.5
# Where the two sides differ by less than this, with white at 1, their colours decide nothing.
LEAST_CONTRAST = 0.04


def enlarged_outline(odds: Map, frame: np.ndarray) -> Bool[np.ndarray, "H W"]:
    """Where the odds are positive. A pixel near the outline joins the side that is nearer in colour."""
    size, inside = frame.shape[1::-1], (odds > 0).view(np.uint8)
    mask = cv2.resize(odds, size) > 0
    core, reach = cv2.erode(inside, disc(1)), cv2.dilate(inside, disc(1))
    rows, columns = np.nonzero(cv2.resize(reach - core, size, interpolation=cv2.INTER_NEAREST_EXACT))
    if not len(rows):
        return mask
    small = np.nan_to_num(to_unit(np.atleast_3d(shrunk(frame, odds.shape[::-1]))))
    places = rows * odds.shape[0] // size[1], columns * odds.shape[1] // size[0]
    # A thin thing has no core, so all of its pixels count a little.
    sides = ((core + 0.01 * inside).astype(np.float32), (1 - reach).astype(np.float32))
    within, beyond = (
        np.atleast_3d(blur(small * side[..., None], RADIUS))[places]
        / (blur(side, RADIUS)[places][:, None] + 1e-12)
        for side in sides
    )
    colours = to_unit(frame[rows, columns])
    nearer = np.square(colours - within).sum(1) < np.square(colours - beyond).sum(1)
    distinct = np.abs(within - beyond).max(1) > LEAST_CONTRAST
    mask[rows[distinct], columns[distinct]] = nearer[distinct]
    return mask
