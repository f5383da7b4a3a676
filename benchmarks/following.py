"""Cars and people in a clip from a still camera, found by following the corners of what stands out."""

import cv2
import numpy as np

from dtprob.transforms.thumbnails import to_grey

Track = tuple[int, np.ndarray]
"""Its first frame, and its (x, y) in each frame from then on, as shares of the frame's size."""

# In 8-bit levels from the median picture, and then in pixels and in frames.
STANDING_OUT = 30
SPACING = 14
LEAST_TRAVEL = 10
FEWEST_FRAMES = 15


def _tracks(clip: np.ndarray) -> list[Track]:
    frames = np.array([to_grey(frame) for frame in clip])
    background, size = np.median(frames[::5], 0).astype(np.uint8), np.array(frames.shape[:0:-1])
    every: list[tuple[int, list[np.ndarray]]] = []
    live: list[list[np.ndarray]] = []
    for time, frame in enumerate(frames):
        front = (cv2.absdiff(frame, background) > STANDING_OUT).astype(np.uint8)
        front = cv2.morphologyEx(front, cv2.MORPH_OPEN, np.ones((3, 3)))
        if live:
            before, near = np.array([path[-1] for path in live]), cv2.dilate(front, np.ones((5, 5)))
            now = cv2.calcOpticalFlowPyrLK(frames[time - 1], frame, before, None, winSize=(13, 13))[0]
            back = cv2.calcOpticalFlowPyrLK(frame, frames[time - 1], now, None, winSize=(13, 13))[0]
            kept = (np.linalg.norm(back - before, axis=1) < 1) & ((now >= 0) & (now < size)).all(1)
            kept[kept] = near[tuple(now[kept].astype(int).T[::-1])]
            live = [path for path, keep in zip(live, kept, strict=True) if keep]
            for path, place in zip(live, now[kept], strict=True):
                path.append(place)
                cv2.circle(front, place.astype(int).tolist(), SPACING, 0, -1)
        if (corners := cv2.goodFeaturesToTrack(frame, 30, 0.1, SPACING, mask=front)) is not None:
            fresh = [[corner] for corner in corners[:, 0]]
            live, every = live + fresh, every + [(time, path) for path in fresh]
    lasting = (track for track in every if len(track[1]) >= FEWEST_FRAMES)
    return [(t, path / size) for t, path in lasting if np.linalg.norm(path[-1] - path[0]) > LEAST_TRAVEL]


def follow_things(clip: np.ndarray, width: float) -> list[list[Track]]:
    """The tracks, in groups that stay within `width` of their longest, as a share of the frame."""

    def together(one: Track, other: Track) -> bool:
        start, stop = max(one[0], other[0]), min(first + len(path) for first, path in (one, other))
        if stop - start < FEWEST_FRAMES / 2:
            return False
        here, there = (path[start - first : stop - first] for first, path in (one, other))
        return bool(np.linalg.norm(here - there, axis=1).max() < width)

    things: list[list[Track]] = []
    for track in sorted(_tracks(clip), key=lambda track: -len(track[1])):
        if (group := next((thing for thing in things if together(thing[0], track)), None)) is None:
            things.append(group := [])
        group.append(track)
    return things
