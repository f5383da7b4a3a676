"""Small 8-bit copies of frames, the optical flow between them, and patch descriptors for tracking.

Everything here runs in NumPy and OpenCV, not in JAX.
"""

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from dtprob.core.frames import to_levels

Grey = UInt8[np.ndarray, "h w"]

# The side of the patch that describes a tracked point, in pixels.
PATCH_SIDE = 15
# A thumbnail of a thin strip keeps this many pixels across, so that it still has gradients.
SHORTEST_SIDE = 4
# OpenCV's dense flow needs a picture of this many pixels a side.
LEAST_FLOW_SIDE = 32


def shrink(frame: np.ndarray, longest: int) -> UInt8[np.ndarray, "h w C"]:
    """Shrink a frame to at most `longest` pixels on a side, by area averages. NaN becomes black."""
    picture = to_levels(np.nan_to_num(frame) if frame.dtype.kind == "f" else frame)
    scale = min(1, longest / max(frame.shape[:2]))
    width, height = (max(min(side, SHORTEST_SIDE), round(scale * side)) for side in frame.shape[1::-1])
    # OpenCV halves several times faster than it shrinks by other factors.
    while max(picture.shape[:2]) >= 2 * longest and not (picture.shape[0] % 2 or picture.shape[1] % 2):
        picture = cv2.resize(picture, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return np.atleast_3d(cv2.resize(picture, (width, height), interpolation=cv2.INTER_AREA))


def to_grey(picture: UInt8[np.ndarray, "h w C"]) -> Grey:
    return cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY) if picture.shape[-1] == 3 else picture[..., 0]


def patch_descriptors(picture: Grey, places: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n pixels"]:
    """Describe the patch around each (x, y) place, so that inner products are normalised correlations.

    A patch has its best-fitting plane removed, since any two smooth gradients would correlate. It is then
    scaled to unit norm.
    """
    if not len(places):
        return np.zeros((0, PATCH_SIDE**2), np.float32)
    # `offsets` is the (x, y) of each pixel from the centre, so its two columns are also ramps along x and y.
    offsets = (np.indices((PATCH_SIDE, PATCH_SIDE))[::-1].reshape(2, -1).T - PATCH_SIDE // 2).astype(
        np.float32
    )
    sample_points = places[:, None] + offsets
    patches = cv2.remap(
        picture, sample_points, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
    ).astype("f4")
    unit_ramps = offsets / np.linalg.norm(offsets, axis=0)
    patches -= patches.mean(1, keepdims=True) + patches @ unit_ramps @ unit_ramps.T
    return patches / (np.linalg.norm(patches, axis=1, keepdims=True) + 1e-6)


class DenseFlow:
    """Optical flow by dense inverse search (Kroeger et al., 2016).

    It is estimated at half of the pictures' size, and returned at their full size.
    """

    def __init__(self) -> None:
        self._finder = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
        self._finder.setFinestScale(1)  # stop one halving short of the full size

    def __call__(self, before: Grey, after: Grey) -> Float[np.ndarray, "h w 2"]:
        """Find the (x, y), in pixels, by which each pixel of `before` has moved."""
        margins = [(0, max(0, LEAST_FLOW_SIDE - side)) for side in before.shape]
        padded = (np.pad(picture, margins, "edge") for picture in (before, after))
        return self._finder.calc(*padded, None)[: before.shape[0], : before.shape[1]]  # type: ignore


def pulled_back(picture: Grey, flow: Float[np.ndarray, "h w 2"]) -> Float[np.ndarray, "h w"]:
    """Warp a picture backwards: each pixel takes the value that lies one `flow` vector away."""
    rows, columns = (np.arange(side, dtype=np.float32) for side in picture.shape)
    places = flow[..., 0] + columns, flow[..., 1] + rows[:, None]
    return cv2.remap(picture.astype(np.float32), *places, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
