"""What a clip's joins depend on: what stands still in it, and how long things last and stay in view."""

import itertools

import cv2
import numpy as np
from jaxtyping import Float, UInt8
from scipy.ndimage import maximum_filter, uniform_filter

from dtprob.transforms.thumbnails import looks, to_grey

Thumbnails = UInt8[np.ndarray, "T h w C"]

# The scene is judged at this many pixels on its longer side, and what stands still by this many frames.
SIDE = 256
JUDGED_FRAMES = 48
# A place may not be warped if the moving part has under the first share of its edges' power, and may be
# fully from the second. The power of a faint edge, in 8-bit levels, counts as still.
MOVING_SHARE = (0.3, 0.7)
FAINT = 0.05
# Nor may it be warped where a still edge has this many times the power of what mostly moves there, plus
# that of an edge that is only just clear.
EXPOSED = (1.5, 4.0)
CLEAR = 0.2
# A pixel shows something in front of the background if it is this many times its usual distance from its
# median, and this many levels more.
UNUSUAL = (5, 10)
# A scene has objects if such pixels hold this share of its variance, and this share of their corners can be
# followed for this many frames, over this many pixels. Flames and spray stand out too, but do not last.
FOREGROUND_SHARE = 0.2
LASTING_SHARE = 0.25
LASTING_FRAMES = 16
LEAST_TRAVEL = 6
# Corners are followed both ways from this many frames, while they correlate this well with their look of
# this many frames before.
SEED_FRAMES = 8
SEED_CORNERS = 40
SAME_LOOK = 0.7
LOOK_BACK = 4
# A track that moves less than this many pixels in LASTING_FRAMES has slipped onto the background.
STUCK = 1.0
LONGEST_HALF_LIFE = 100


def _judged(pictures: Thumbnails) -> np.ndarray:
    return pictures[np.linspace(0, len(pictures) - 1, min(len(pictures), JUDGED_FRAMES)).round().astype(int)]


def mobility(pictures: Thumbnails, grid: tuple[int, int]) -> Float[np.ndarray, "h w"]:
    """How freely each cell may be warped: 1 on open water, and 0 on a rock, or a log in front of flames."""

    def pooled(values: np.ndarray) -> np.ndarray:
        return cv2.resize(values.astype(np.float32), grid[::-1], interpolation=cv2.INTER_AREA)

    frames = _judged(pictures).mean(-1, dtype=np.float32)
    slopes = np.array(np.gradient(frames, axis=(1, 2)))
    still = np.median(slopes, 1, keepdims=True)
    changes = ((slopes - still) ** 2).sum(0)
    fixed, moving, mostly = (
        cv2.GaussianBlur(pooled(power), (3, 3), 0)
        for power in ((still**2).sum((0, 1)), changes.mean(0), np.median(changes, 0))
    )
    free = np.interp(moving / (moving + fixed + FAINT), MOVING_SHARE, (0, 1))
    # An edge that flames hide only now and then would be seen to bend in between.
    free *= np.interp(fixed / (mostly + CLEAR), EXPOSED, (1, 0))
    # Interpolation carries a warp into the next cell, so the neighbours of what is constant are held too.
    constant = (pictures.max(0) == pictures.min(0)).all(-1) & (pictures[0] < 255).any(-1)
    free[maximum_filter(pooled(constant) > 0, 3)] = 0
    return np.minimum(free, uniform_filter(free, 3)).clip(0).astype(np.float32)


def half_life(previews: Float[np.ndarray, "T h w C"]) -> int:
    """After how many frames the moving part has lost half of its correlation."""
    moving = (previews - previews.mean(0)).reshape(len(previews), -1)
    usual = np.vdot(moving, moving) / len(moving)
    lags = range(1, min(len(moving), LONGEST_HALF_LIFE))
    lost = (lag for lag in lags if np.vdot(moving[lag:], moving[:-lag]) <= usual * (len(moving) - lag) / 2)
    return next(lost, lags.stop)


def lifetime(pictures: Thumbnails) -> int | None:
    """For how many frames the longer-lived of the things that stand out from the background stay in view.

    It is 0 if they do not last, and None if little stands out.
    """
    frames = np.array([to_grey(picture) for picture in pictures])
    background = np.median(_judged(frames), 0).astype(np.float32)
    distances = np.abs(_judged(frames) - background)
    limit = UNUSUAL[0] * uniform_filter(np.median(distances, 0), 5) + UNUSUAL[1]
    if np.sum(distances[distances > limit] ** 2) <= FOREGROUND_SHARE * np.sum(distances**2):
        return None
    lives = []
    for time in np.linspace(0, len(frames) - 1, SEED_FRAMES + 2).round().astype(int)[1:-1]:
        front = (np.abs(frames[time] - background) > limit).astype(np.uint8)
        corners = cv2.goodFeaturesToTrack(frames[time], SEED_CORNERS, 0.05, 5, mask=front)
        if corners is not None:
            ages, travel = np.add(*(_follow(run, corners[:, 0]) for run in (frames[time:], frames[time::-1])))
            lives += np.where(travel > LEAST_TRAVEL, ages, 0).tolist()
    lasting = [life for life in lives if life >= min(LASTING_FRAMES, len(frames) / 2)]
    return round(np.quantile(lasting, 0.75)) if len(lasting) > LASTING_SHARE * len(lives) else 0


def _follow(frames: np.ndarray, corners: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "2 n"]:
    """For how many frames each corner lasts, and how far it gets."""
    ages, travel = lasted = np.zeros((2, len(corners)))
    alive, places, seen = np.ones(len(corners), bool), [corners], [looks(frames[0], corners)]
    for before, frame in itertools.pairwise(frames):
        found, status, _ = cv2.calcOpticalFlowPyrLK(
            before, frame, places[-1], corners.copy(), winSize=(11, 11)
        )
        places, seen = [*places[-LASTING_FRAMES:], found], [*seen[-LOOK_BACK:], looks(frame, found)]
        alive &= status[:, 0].astype(bool) & (np.einsum("np,np->n", seen[0], seen[-1]) > SAME_LOOK)
        if len(places) > LASTING_FRAMES:
            alive &= np.linalg.norm(found - places[0], axis=1) > STUCK
        if not alive.any():
            break
        ages += alive
        np.maximum(travel, alive * np.linalg.norm(found - corners, axis=1), out=travel)
    return lasted
