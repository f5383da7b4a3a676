"""Corner features of a reference frame, followed through a clip, and the camera's motion that they show.

A track is one corner's (x, y) positions over time. A group of corners is rigid if one motion of the camera in
each frame explains all their tracks. A similarity is a shift, a rotation and a uniform scaling.

Between just two frames, flowing water can give RANSAC more inliers than the still background does. So a
corner counts only while it still looks as it did in the reference, and only if it stays rigid with others
over the whole run of frames.
"""

from collections.abc import Iterable, Sequence

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from dtprob.transforms.thumbnails import PATCH_SIDE, Grey, patch_descriptors, shrink

Homography = Float[np.ndarray, "3 3"]

# Frames are tracked at this many pixels on their longer side, at most. Distances below are in those pixels.
TRACKED_SIDE = 480
# Corners are spaced for about this many in a frame, and at most twice as many are detected.
CORNERS = 300
# The least distance between corners is the spacing of an even grid of `CORNERS` points, divided by this.
CROWDING = 1.6
# It is never under this many pixels.
LEAST_SPACING = 3
# A corner needs this share of the strongest one's response. With so low a bar and the wide spacing, bright
# foam does not take every place from dim rock.
CORNER_QUALITY = 0.002
# Lucas-Kanade tracking uses this many halvings of the frame.
PYRAMID_LEVELS = 3
# It stops after this many iterations, or at a step of under this many pixels.
MAX_ITERATIONS = 10
LEAST_STEP = 0.02
# A tracked corner is kept while its patch has more than this correlation with its patch in the reference.
MIN_PATCH_CORRELATION = 0.8
# How far a rigid corner may lie from where the camera's motion puts it.
TOLERANCE = 1.0
# A rigid corner is within the tolerance in this share of the frames. In the others it may be occluded.
RIGID_SHARE = 0.7
# A rigid group has at least this many corners, and with fewer in sight the camera's motion counts as lost.
FEWEST_CORNERS = 8
# The fewest corners to which one frame's similarity, and its full homography, are fitted.
FEWEST_FOR_SIMILARITY = FEWEST_CORNERS // 2
FEWEST_FOR_HOMOGRAPHY = 3 * FEWEST_CORNERS
# Once the camera's motion has been lost for this many frames, only one frame in this many is searched.
RETRY_FRAMES = 6
# RANSAC proposes rigid groups from this many pairs of corners.
PROPOSALS = 200
# Rigidity is judged on at most this many frames.
JUDGED_FRAMES = 16
# A rival is a rigid group that may be preferred to the largest one, if it moves less. It needs this share of
# the largest one's corners.
RIVAL_COUNT_SHARE = 0.2
# It must also span this share of the largest one's area.
RIVAL_AREA_SHARE = 0.5
# Corners that span less than this share of the frame are an object or a logo, and not the scene.
LEAST_SPREAD = 0.04
# Corners that span less than this share of the frame determine a similarity, but no perspective.
PERSPECTIVE_SPREAD = 0.3


def thumbnail(frame: np.ndarray) -> UInt8[np.ndarray, "h w C"]:
    """Shrink a frame to the size at which it is tracked."""
    return shrink(frame, TRACKED_SIDE)


def project(homography: Float[np.ndarray, "... 3 3"], points: Float[np.ndarray, "... n 2"]) -> np.ndarray:
    """Apply homographies to (x, y) points. The leading axes broadcast."""
    moved = points @ homography[..., :2].swapaxes(-1, -2) + homography[..., None, :, 2]
    return moved[..., :2] / moved[..., 2:]


def rescaling(old: Sequence[int], new: Sequence[int]) -> Homography:
    """Return the map from the pixels of a picture to those of a resized copy. Sizes are (width, height)."""
    scale = np.divide(new, old)
    # Pixels have their centres at whole numbers, so x maps to scale (x + 1/2) - 1/2.
    return np.vstack([np.column_stack([np.diag(scale), (scale - 1) / 2]), [0, 0, 1]])


class Tracker:
    """Finds the corners of one reference frame in each of a run of frames, which move a little at a time.

    Every frame is matched with the reference itself, so errors do not add up. It is first warped by the
    last estimate, so that a turn or a zoom does not change how the corners look.
    """

    def __init__(self, reference: Grey) -> None:
        self.reference = reference
        self.estimate = np.eye(3)  # the similarity from the reference to the latest frame
        # A corner's whole patch must lie inside the frame.
        inner = np.zeros_like(reference)
        inner[PATCH_SIDE // 2 : -(PATCH_SIDE // 2), PATCH_SIDE // 2 : -(PATCH_SIDE // 2)] = 1
        spacing = max(LEAST_SPACING, np.sqrt(reference.size / CORNERS) / CROWDING)
        found = cv2.goodFeaturesToTrack(
            reference, 2 * CORNERS, CORNER_QUALITY, spacing, mask=inner, blockSize=5
        )
        self.corners = np.zeros((0, 2), np.float32) if found is None else found.reshape(-1, 2)
        self._descriptors = patch_descriptors(reference, self.corners)
        self._last_positions = np.full_like(self.corners, np.nan)
        self._lost = False
        self._lost_frames = 0

    def follow(self, frame: Grey) -> Float[np.ndarray, "n 2"]:
        """Find each corner in the next frame. Its position is NaN if it is hidden or has changed."""
        self._lost_frames = self._lost_frames + 1 if self._lost else 0
        # On water or flame every corner is soon lost for good, and searching wastes time. But the corners may
        # only be hidden by something that passes, so they are still sought now and then.
        skip_search = self._lost_frames > RETRY_FRAMES and self._lost_frames % RETRY_FRAMES
        if len(self.corners) < FEWEST_CORNERS or skip_search:
            return np.full_like(self.corners, np.nan)
        self._last_positions = self._match_corners(frame)
        if (estimate := fit_motion(self.corners, self._last_positions, perspective=False)) is not None:
            self.estimate = estimate
        self._lost = int(np.count_nonzero(~np.isnan(self._last_positions[:, 0]))) < FEWEST_CORNERS
        return self._last_positions

    def _match_corners(self, frame: Grey) -> Float[np.ndarray, "n 2"]:
        """Align the frame with the reference, run Lucas-Kanade, and set the bad matches to NaN."""
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        aligned = cv2.warpPerspective(
            frame, self.estimate, frame.shape[::-1], None, flags, cv2.BORDER_REPLICATE
        )
        aligned = _match_exposure(self.reference, aligned)
        # Each corner's search starts from its last position, mapped into the aligned frame.
        guess = project(np.linalg.inv(self.estimate), self._last_positions).astype(np.float32)
        found, status, _ = cv2.calcOpticalFlowPyrLK(
            self.reference,
            aligned,
            self.corners,
            np.where(np.isnan(guess), self.corners, guess),
            winSize=(PATCH_SIDE, PATCH_SIDE),
            maxLevel=PYRAMID_LEVELS,
            criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, MAX_ITERATIONS, LEAST_STEP),
            flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        )
        positions = project(self.estimate, found)
        inside = ((positions >= 0) & (positions <= np.array(frame.shape[::-1]) - 1)).all(-1)
        correlations = np.einsum("np,np->n", self._descriptors, patch_descriptors(aligned, found))
        similar = correlations > MIN_PATCH_CORRELATION
        return np.where((status[:, 0].astype(bool) & inside & similar)[:, None], positions, np.nan)


def _match_exposure(reference: Grey, picture: Grey) -> Grey:
    """Scale a picture to the reference's mean, since Lucas-Kanade takes a change of brightness for motion."""
    gain = (cv2.mean(reference)[0] + 1) / (cv2.mean(picture)[0] + 1)  # the 1 allows for black frames
    return cv2.convertScaleAbs(picture, alpha=gain)


def follow(reference: Grey, frames: Iterable[Grey]) -> tuple[np.ndarray, Float[np.ndarray, "T n 2"]]:
    """Detect the reference's corners, and return them with their positions in each frame."""
    tracker = Tracker(reference)
    places = [tracker.follow(frame) for frame in frames]
    return tracker.corners, np.reshape(places, (len(places), *tracker.corners.shape))


def fit_motion(corners: np.ndarray, places: np.ndarray, perspective: bool) -> Homography | None:
    """Fit the map from the corners to their (n, 2) positions in one frame, by RANSAC.

    Positions that are NaN are left out. The map is a full homography if `perspective` is set and enough
    corners are seen, and otherwise a similarity. It is None if too few are seen or the fit fails.
    """
    seen = ~np.isnan(places[:, 0])
    if seen.sum() < FEWEST_FOR_SIMILARITY:
        return None
    pairs = corners[seen], places[seen].astype(np.float32)
    # The thresholds for inliers are wider than `TOLERANCE`. A tight one would keep different corners in
    # each frame, and the fit would jitter.
    if perspective and seen.sum() >= FEWEST_FOR_HOMOGRAPHY:
        return cv2.findHomography(*pairs, cv2.RANSAC, 3 * TOLERANCE)[0]
    similarity = cv2.estimateAffinePartial2D(*pairs, ransacReprojThreshold=2 * TOLERANCE)[0]
    return None if similarity is None else np.vstack([similarity, [0, 0, 1]])


def spread(corners: np.ndarray, shape: tuple[int, ...]) -> float:
    """Return the share of the frame that the corners' convex hull covers."""
    return cv2.contourArea(cv2.convexHull(corners)) / (shape[0] * shape[1]) if len(corners) > 2 else 0.0


def camera_motion(
    corners: np.ndarray, places: np.ndarray, shape: tuple[int, ...], perspective: bool = True
) -> Float[np.ndarray, "T 3 3"] | None:
    """Fit the homography from the reference to each frame, using the corners that stay rigid.

    `corners` is (n, 2), `places` holds their (T, n, 2) tracks, and `shape` is the frames' (H, W). Without
    `perspective`, only similarities are fitted. A frame's homography is NaN where too few rigid corners are
    in view. The result is None if there is no rigid group, as on open water.
    """

    def fit(rigid: np.ndarray, tracks: np.ndarray) -> np.ndarray | None:
        if rigid.sum() < FEWEST_CORNERS or (span := spread(corners[rigid], shape)) < LEAST_SPREAD:
            return None
        use_perspective = perspective and span >= PERSPECTIVE_SPREAD
        fits = [fit_motion(corners[rigid], positions[rigid], use_perspective) for positions in tracks]
        return np.array(
            [np.full((3, 3), np.nan) if homography is None else homography for homography in fits]
        )

    if (first_fit := fit(_rigid_group(corners, places, shape), _sampled_tracks(places))) is None:
        return None
    # Choose the rigid corners again, since a fit with perspective explains some that a similarity could not.
    errors = np.linalg.norm(project(first_fit, corners) - _sampled_tracks(places), axis=-1)
    return fit((errors < TOLERANCE).mean(0) >= RIGID_SHARE, places)


def _sampled_tracks(places: np.ndarray) -> np.ndarray:
    """Pick a few evenly spaced frames of the tracks, from the last to the first."""
    return places[np.linspace(len(places) - 1, 0, min(len(places), JUDGED_FRAMES)).round().astype(int)]


def _rigid_group(corners: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Mark the corners that move together as the scene does, by RANSAC over whole tracks.

    With points as complex numbers, two tracks fix a similarity a z + b in every frame. Each proposed pair
    gathers the tracks that its similarities predict. The group with the largest product of its count and its
    area wins, unless a rival's corners stay less than half as far from where they started.
    """
    tracks = _sampled_tracks(places) @ [1, 1j]
    persistent = np.flatnonzero((~np.isnan(tracks)).mean(0) >= RIGID_SHARE)
    rigid = np.zeros(len(corners), bool)
    if len(persistent) < FEWEST_CORNERS:
        return rigid
    origins = corners[persistent] @ [1, 1j]
    tracks = tracks[:, persistent]
    rng = np.random.default_rng(0)
    first = rng.integers(len(persistent), size=PROPOSALS)
    second = (first + rng.integers(1, len(persistent), size=PROPOSALS)) % len(persistent)  # never `first`
    # `scale` is each proposal's a, as (frames, proposals), and `predicted` is (frames, proposals, corners).
    scale = (tracks[:, second] - tracks[:, first]) * (1 / (origins[second] - origins[first]))
    predicted = tracks[:, first, None] + scale[..., None] * (origins - origins[first, None])
    groups = (np.abs(predicted - tracks[:, None]) < TOLERANCE).mean(0) >= RIGID_SHARE
    counts = groups.sum(1)
    areas = np.array([spread(corners[persistent[group]], shape) for group in groups])
    largest = np.argmax(counts * areas)
    # The steps of an escalator are rigid too, and may have more corners than the hall. But they move further.
    rivals = (counts >= max(FEWEST_CORNERS, RIVAL_COUNT_SHARE * counts[largest])) & (
        areas >= RIVAL_AREA_SHARE * areas[largest]
    )
    travel = groups @ np.nanmean(np.abs(tracks - origins), 0) / np.maximum(counts, 1)
    calmer_rivals = rivals & (travel < travel[largest] / 2)
    rigid[persistent] = groups[np.argmax(counts * areas * calmer_rivals) if calmer_rivals.any() else largest]
    return rigid
