"""Corners of a reference frame, followed through a clip, and the camera's motion that they show.

Flowing water can win a vote between two frames. So a corner counts only while it still looks as it did
in the reference, and only if it stays rigid with others over the whole run of frames.
"""

from collections.abc import Iterable, Sequence

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from dtprob.transforms.thumbnails import WINDOW, Grey, looks, shrink

Homography = Float[np.ndarray, "3 3"]

# Frames are tracked at this many pixels on their longer side, at most. Distances below are in those pixels.
TRACKED_SIDE = 480
CORNERS = 300
PYRAMID_LEVELS = 3
# The correlation with its first look above which a corner is still the same thing.
SAME_LOOK = 0.8
# How far a rigid corner may lie from where the camera's motion puts it.
TOLERANCE = 1.0
# A rigid corner is within that in this share of the frames. In the others something may pass before it.
RIGID_SHARE = 0.7
FEWEST_CORNERS = 8
# Once too few corners have been found for this many frames, only one in as many frames is searched.
PATIENCE = 6
# Rigid groups are proposed from this many pairs of corners, and judged on this many frames.
PROPOSALS = 200
JUDGED_FRAMES = 16
# A group that travels less than the largest is preferred if it has these shares of its corners and area.
RIVAL_COUNT, RIVAL_AREA = 0.2, 0.5
# Corners that span less than this share of the frame are an object or a logo, and not the scene.
LEAST_SPREAD = 0.04
# With less than this, they fix a shift, a turn and a scale, but no perspective.
PERSPECTIVE_SPREAD = 0.3


def thumbnail(frame: np.ndarray) -> UInt8[np.ndarray, "h w C"]:
    """A frame at the size at which it is tracked."""
    return shrink(frame, TRACKED_SIDE)


def project(homography: Float[np.ndarray, "... 3 3"], points: Float[np.ndarray, "... n 2"]) -> np.ndarray:
    moved = points @ homography[..., :2].swapaxes(-1, -2) + homography[..., None, :, 2]
    return moved[..., :2] / moved[..., 2:]


def rescaling(old: Sequence[int], new: Sequence[int]) -> Homography:
    """From the pixels of a picture of one (width, height) to those of the same picture at another."""
    scale = np.divide(new, old)
    return np.vstack([np.column_stack([np.diag(scale), (scale - 1) / 2]), [0, 0, 1]])


class Tracker:
    """Finds the corners of one reference frame in each of a run of frames, which move a little at a time.

    Every frame is matched with the reference itself, so errors do not add up. It is first warped by the
    last estimate, so that a turn or a zoom does not change how the corners look.
    """

    def __init__(self, reference: Grey) -> None:
        self.reference, self.estimate = reference, np.eye(3)
        inner = np.zeros_like(reference)
        inner[WINDOW // 2 : -(WINDOW // 2), WINDOW // 2 : -(WINDOW // 2)] = 1
        # A low quality and a wide spacing, so that bright foam does not take every place from dim rock.
        spacing = max(3, np.sqrt(reference.size / CORNERS) / 1.6)
        found = cv2.goodFeaturesToTrack(reference, 2 * CORNERS, 0.002, spacing, mask=inner, blockSize=5)
        self.corners = np.zeros((0, 2), np.float32) if found is None else found.reshape(-1, 2)
        self._looks = looks(reference, self.corners)
        self._last = np.full_like(self.corners, np.nan)
        self._lost, self._lost_frames = False, 0

    def follow(self, frame: Grey) -> Float[np.ndarray, "n 2"]:
        """Where each corner is in the next frame. NaN if it is hidden or has changed."""
        self._lost_frames = (self._lost_frames + 1) * self._lost
        # On water or flame every corner is soon gone. Something may only have passed by, so they are sought
        # again now and then.
        if len(self.corners) < FEWEST_CORNERS or (
            self._lost_frames > PATIENCE and self._lost_frames % PATIENCE
        ):
            return np.full_like(self.corners, np.nan)
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        back = cv2.warpPerspective(frame, self.estimate, frame.shape[::-1], None, flags, cv2.BORDER_REPLICATE)
        back = _exposed_like(self.reference, back)
        guess = project(np.linalg.inv(self.estimate), self._last).astype(np.float32)
        found, status, _ = cv2.calcOpticalFlowPyrLK(
            self.reference,
            back,
            self.corners,
            np.where(np.isnan(guess), self.corners, guess),
            winSize=(WINDOW, WINDOW),
            maxLevel=PYRAMID_LEVELS,
            criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.02),
            flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        )
        places = project(self.estimate, found)
        inside = ((places >= 0) & (places <= np.array(frame.shape[::-1]) - 1)).all(-1)
        same = np.einsum("np,np->n", self._looks, looks(back, found)) > SAME_LOOK
        self._last = np.where((status[:, 0].astype(bool) & inside & same)[:, None], places, np.nan)
        if (estimate := fit_motion(self.corners, self._last, perspective=False)) is not None:
            self.estimate = estimate
        self._lost = int(np.count_nonzero(~np.isnan(self._last[:, 0]))) < FEWEST_CORNERS
        return self._last


def _exposed_like(reference: Grey, picture: Grey) -> Grey:
    """Lucas and Kanade's method takes a change of brightness for motion."""
    gain = (cv2.mean(reference)[0] + 1) / (cv2.mean(picture)[0] + 1)
    return cv2.convertScaleAbs(picture, alpha=gain)


def follow(reference: Grey, frames: Iterable[Grey]) -> tuple[np.ndarray, Float[np.ndarray, "T n 2"]]:
    """The reference's corners, and their places in each frame."""
    tracker = Tracker(reference)
    places = [tracker.follow(frame) for frame in frames]
    return tracker.corners, np.reshape(places, (len(places), *tracker.corners.shape))


def fit_motion(corners: np.ndarray, places: np.ndarray, perspective: bool) -> Homography | None:
    """The robust fit that takes the corners to those places that are known, if there are enough."""
    seen = ~np.isnan(places[:, 0])
    if seen.sum() < FEWEST_CORNERS // 2:
        return None
    pairs = corners[seen], places[seen].astype(np.float32)
    if perspective and seen.sum() >= 3 * FEWEST_CORNERS:
        # A wide threshold: one that split the corners would split them differently in each frame.
        return cv2.findHomography(*pairs, cv2.RANSAC, 3 * TOLERANCE)[0]
    similarity = cv2.estimateAffinePartial2D(*pairs, ransacReprojThreshold=2 * TOLERANCE)[0]
    return None if similarity is None else np.vstack([similarity, [0, 0, 1]])


def spread(corners: np.ndarray, shape: tuple[int, ...]) -> float:
    """The share of the frame that lies between the corners."""
    return cv2.contourArea(cv2.convexHull(corners)) / (shape[0] * shape[1]) if len(corners) > 2 else 0.0


def camera_motion(
    corners: np.ndarray, places: np.ndarray, shape: tuple[int, ...], perspective: bool = True
) -> Float[np.ndarray, "T 3 3"] | None:
    """The homography from the reference to each frame, by the corners that stay rigid.

    It is NaN where too few of them are in view. None if there are none, as on open water.
    """

    def fit(rigid: np.ndarray, frames: np.ndarray) -> np.ndarray | None:
        if rigid.sum() < FEWEST_CORNERS or (span := spread(corners[rigid], shape)) < LEAST_SPREAD:
            return None
        wide = perspective and span >= PERSPECTIVE_SPREAD
        fits = [fit_motion(corners[rigid], at[rigid], wide) for at in frames]
        return np.array([np.full((3, 3), np.nan) if one is None else one for one in fits])

    if (first := fit(_rigid_group(corners, places, shape), _judged(places))) is None:
        return None
    # Perspective takes in corners that a similarity could not.
    errors = np.linalg.norm(project(first, corners) - _judged(places), axis=-1)
    return fit((errors < TOLERANCE).mean(0) >= RIGID_SHARE, places)


def _judged(places: np.ndarray) -> np.ndarray:
    return places[np.linspace(len(places) - 1, 0, min(len(places), JUDGED_FRAMES)).round().astype(int)]


def _rigid_group(corners: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """RANSAC over whole tracks. Two of them fix a similarity in every frame, as a complex a z + b."""
    paths = _judged(places) @ [1, 1j]
    lasting = np.flatnonzero((~np.isnan(paths)).mean(0) >= RIGID_SHARE)
    rigid = np.zeros(len(corners), bool)
    if len(lasting) < FEWEST_CORNERS:
        return rigid
    origins, paths = corners[lasting] @ [1, 1j], paths[:, lasting]
    random = np.random.default_rng(0)
    first = random.integers(len(lasting), size=PROPOSALS)
    second = (first + random.integers(1, len(lasting), size=PROPOSALS)) % len(lasting)
    scale = (paths[:, second] - paths[:, first]) * (1 / (origins[second] - origins[first]))
    predicted = paths[:, first, None] + scale[..., None] * (origins - origins[first, None])
    groups = (np.abs(predicted - paths[:, None]) < TOLERANCE).mean(0) >= RIGID_SHARE
    counts = groups.sum(1)
    areas = np.array([spread(corners[lasting[group]], shape) for group in groups])
    best = np.argmax(counts * areas)
    # The steps of an escalator are rigid too, and may outnumber its frame. But they travel further.
    rivals = (counts >= max(FEWEST_CORNERS, RIVAL_COUNT * counts[best])) & (areas >= RIVAL_AREA * areas[best])
    travel = groups @ np.nanmean(np.abs(paths - origins), 0) / np.maximum(counts, 1)
    calmer = rivals & (travel < travel[best] / 2)
    rigid[lasting] = groups[np.argmax(counts * areas * calmer) if calmer.any() else best]
    return rigid
