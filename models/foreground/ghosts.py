"""Taking out of a scene whatever lingered in it for most of the clip, and so got into the median.

Where a frame differs from the scene, the outline of the difference is an edge in one of the two. If it is in
the scene, then the scene holds a ghost, and the frame shows the place itself.
"""

import cv2
import numpy as np
from jaxtyping import Bool, Float

from dtprob.core.frames import size_for
from dtprob.models.foreground.pictures import Map, Picture, blur, shrunk, squared_slope

# Ghosts are sought at about this many pixels.
PIXELS = 40_000
# A ghost differs from a frame by this many levels, over this share of its area.
CONTRAST = 20.0
AREA = 0.001
# Along its outline, the scene's edges outvote the frame's by this much, on a scale from -1 to 1.
MARGIN = 0.2
MOST_GHOSTS = 12
# What is uncovered must look the same, over this share of its area, in this many frames.
ALIKE = 0.7
WITNESSES = 3
# Edges are found after a blur of this many pixels. Those of under this many levels a pixel hardly vote.
EDGE_RADIUS = 2.0
FAINT_EDGE = 3.0


def without_ghosts(
    pictures: Float[np.ndarray, "T 3 H W"], scene: Picture
) -> tuple[Picture, Bool[np.ndarray, "H W"]]:
    """The scene without its ghosts, and where it was changed."""
    size, scene, changed = size_for(scene.shape[1:], PIXELS), scene.copy(), np.zeros(scene.shape[1:], bool)

    def small(picture: Picture) -> Picture:
        return np.array([shrunk(plane, size) for plane in picture])

    smalls = np.array([small(picture) for picture in pictures])
    their_edges = [_edges(own) for own in smalls[::2]]
    for _ in range(MOST_GHOSTS):
        edges = _edges(planes := small(scene))
        # A thing and its ghost may touch, but one is darker than the scene where the other is lighter.
        candidates = [
            (
                *_likeliest_ghost(
                    sign * (own - planes), (edges - own_edges) / (edges + own_edges + FAINT_EDGE**2) - MARGIN
                ),
                number,
            )
            for number, (own, own_edges) in enumerate(zip(smalls[::2], their_edges, strict=True))
            for sign in (1, -1)
        ]
        ranked = sorted((each for each in candidates if each[0] > 0), key=lambda each: -each[0])
        ghost = next((each for each in ranked if _is_seen_again(smalls[:, :, each[1]], 2 * each[2])), None)
        if ghost is None:
            break
        region, picture = ghost[1], pictures[2 * ghost[2]]
        region = (cv2.resize(region.astype(np.uint8), changed.shape[::-1]) > 0) & ~np.isnan(picture[0])
        scene[:, region], changed = picture[:, region], changed | region
    return scene, changed


def _edges(picture: Picture) -> Map:
    return np.sum([squared_slope(blur(plane, EDGE_RADIUS)) for plane in np.nan_to_num(picture)], 0)


def _is_seen_again(colours: Float[np.ndarray, "T 3 n"], time: int) -> bool:
    """Whether other frames show a region as this one does. A smooth thing that passes has few edges too."""
    alike = (np.abs(colours - colours[time]).max(1) < CONTRAST / 2).mean(1) > ALIKE
    return alike.sum() >= WITNESSES


def _likeliest_ghost(differences: Picture, votes: Map) -> tuple[float, Bool[np.ndarray, "H W"]]:
    """Among the regions in which the frame is lighter, that with the most `votes` along its outline."""
    ring, known = np.ones((5, 5), np.uint8), ~np.isnan(differences[0])
    lighter = (np.abs(differences).max(0) > CONTRAST) & (differences[0] > 0)
    differs = cv2.morphologyEx(lighter.astype(np.uint8), cv2.MORPH_OPEN, ring[1:-1, 1:-1])
    # A coat before a dark ledge is still one thing.
    differs = cv2.morphologyEx(differs, cv2.MORPH_CLOSE, ring, iterations=2)
    count, regions, facts, _ = cv2.connectedComponentsWithStats(differs)
    grown = cv2.dilate(regions.astype(np.float32), ring).astype(int)
    in_view = cv2.erode(known.astype(np.uint8), ring, iterations=2) > 0
    outline = in_view & (cv2.morphologyEx(differs, cv2.MORPH_GRADIENT, ring[1:-1, 1:-1]) > 0)
    gains = np.bincount(grown[outline], votes[outline], count) * (
        facts[:, cv2.CC_STAT_AREA] >= AREA * known.size
    )
    gains[0] = 0
    return float(gains.max()), (grown == gains.argmax()) & known
