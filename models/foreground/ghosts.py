"""Removal of ghosts: objects that stayed for most of the clip, and so are part of the median background.

Where a frame differs from the background, the outline of the difference is an edge in one of the two. If the
edge is in the background, then the background holds a ghost, and the frame shows what lies behind it.

A picture is a frame as three planes, one of luma and two of chroma, in 8-bit levels (0 to 255). It is NaN
where a pixel is out of view.
"""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float

from dtprob.core.frames import size_for
from dtprob.models.foreground.pictures import Map, Picture, blur, shrunk, squared_gradient

# Ghosts are sought in copies of the frames that have about this many pixels.
SEARCH_PIXELS = 40_000
# One frame out of this many is searched.
SEARCH_STRIDE = 2
# A ghost differs from the frame that uncovers it by more than this many 8-bit levels.
LEAST_DIFFERENCE = 20.0
# A ghost covers at least this share of the frame's area.
LEAST_GHOST_AREA = 0.001
# Each pixel of an outline votes from -1 (the edge is in the frame) to 1 (it is in the background). The mean
# vote of a ghost must exceed this.
LEAST_MEAN_VOTE = 0.2
# At most this many ghosts are removed.
MOST_GHOSTS = 12
# Two frames match in a region if over this share of its pixels differ by under half of `LEAST_DIFFERENCE`.
MATCHING_SHARE = 0.7
# The background that a frame uncovers must match in this many frames, including that one.
LEAST_MATCHING_FRAMES = 3
# The standard deviation, in pixels, of the blur before edges are measured.
EDGE_RADIUS = 2.0
# Edges with a gradient below this many levels per pixel get votes near 0.
FAINT_EDGE = 3.0


class _Candidate(NamedTuple):
    """A region that may be a ghost."""

    votes: float
    """The sum of the votes along its outline."""
    region: Bool[np.ndarray, "H W"]
    time: int
    """The index of the frame that shows the background behind it."""


def without_ghosts(
    pictures: Float[np.ndarray, "T 3 H W"], background: Picture
) -> tuple[Picture, Bool[np.ndarray, "H W"]]:
    """Return the background without its ghosts, and the mask of the pixels that were replaced."""
    size = size_for(background.shape[1:], SEARCH_PIXELS)
    background = background.copy()
    changed = np.zeros(background.shape[1:], bool)

    def shrink(picture: Picture) -> Picture:
        return np.array([shrunk(plane, size) for plane in picture])

    small_frames = np.array([shrink(picture) for picture in pictures])
    frame_edges = {time: _edges(small_frames[time]) for time in range(0, len(pictures), SEARCH_STRIDE)}
    for _ in range(MOST_GHOSTS):
        ghost = _find_ghost(shrink(background), small_frames, frame_edges)
        if ghost is None:
            break
        picture = pictures[ghost.time]
        region = cv2.resize(ghost.region.astype(np.uint8), changed.shape[::-1]) > 0
        region &= ~np.isnan(picture[0])
        background[:, region] = picture[:, region]
        changed |= region
    return background, changed


def _find_ghost(
    background: Picture, frames: Float[np.ndarray, "T 3 H W"], frame_edges: dict[int, Map]
) -> _Candidate | None:
    """Return the candidate with the most votes among those that other frames confirm, if there is one.

    `frame_edges` maps the index of each frame that is to be searched to its `_edges`. Any of the `frames` may
    confirm a candidate.
    """
    background_edges = _edges(background)
    candidates = []
    for time, edges in frame_edges.items():
        votes = (background_edges - edges) / (background_edges + edges + FAINT_EDGE**2) - LEAST_MEAN_VOTE
        # An object that has just moved may touch its own ghost. The frame minus the background has opposite
        # signs in the two, so searching each sign by itself keeps them apart.
        for sign in (1, -1):
            total_votes, region = _likeliest_ghost(sign * (frames[time] - background), votes)
            if total_votes > 0:
                candidates.append(_Candidate(total_votes, region, time))
    for candidate in sorted(candidates, key=lambda candidate: -candidate.votes):
        if _is_seen_again(frames[:, :, candidate.region], candidate.time):
            return candidate
    return None


def _edges(picture: Picture) -> Map:
    """Return the squared gradient of the blurred picture, summed over its planes."""
    return np.sum([squared_gradient(blur(plane, EDGE_RADIUS)) for plane in np.nan_to_num(picture)], 0)


def _is_seen_again(colours: Float[np.ndarray, "T 3 n"], time: int) -> bool:
    """Tell whether enough frames show a region's n pixels as frame `time` does.

    This rejects a smooth passing object, which also has fewer edges than the background.
    """
    alike = (np.abs(colours - colours[time]).max(1) < LEAST_DIFFERENCE / 2).mean(1) > MATCHING_SHARE
    return alike.sum() >= LEAST_MATCHING_FRAMES


def _likeliest_ghost(differences: Picture, votes: Map) -> tuple[float, Bool[np.ndarray, "H W"]]:
    """Find the region with the most `votes` along its outline, and return their sum and its mask.

    `differences` is a frame minus the background, or the reverse. The regions are the connected components in
    which it is large in some plane, and positive in the luma.
    """
    square_3 = np.ones((3, 3), np.uint8)
    square_5 = np.ones((5, 5), np.uint8)
    known = ~np.isnan(differences[0])
    lighter = (np.abs(differences).max(0) > LEAST_DIFFERENCE) & (differences[0] > 0)
    # Opening removes specks.
    differs = cv2.morphologyEx(lighter.astype(np.uint8), cv2.MORPH_OPEN, square_3)
    # Closing joins the parts of an object that matches the background in places.
    differs = cv2.morphologyEx(differs, cv2.MORPH_CLOSE, square_5, iterations=2)
    count, regions, stats, _ = cv2.connectedComponentsWithStats(differs)
    # The outline lies partly outside its region, so each region's number is spread 2 pixels outwards.
    grown = cv2.dilate(regions.astype(np.float32), square_5).astype(int)
    # The border of what is out of view would pass for an edge, so pixels near it do not vote.
    in_view = cv2.erode(known.astype(np.uint8), square_5, iterations=2) > 0
    outline = in_view & (cv2.morphologyEx(differs, cv2.MORPH_GRADIENT, square_3) > 0)
    is_large = stats[:, cv2.CC_STAT_AREA] >= LEAST_GHOST_AREA * known.size
    total_votes = np.bincount(grown[outline], votes[outline], count) * is_large
    total_votes[0] = 0  # Number 0 is all that lies outside the regions.
    return float(total_votes.max()), (grown == total_votes.argmax()) & known
