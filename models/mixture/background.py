"""What each place usually shows: a robust Gaussian over its colour.

On the host, at the size that it is given.
"""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

Picture = Float[np.ndarray, "H W C"]
Map = Float[np.ndarray, "H W"]

# No colour is surer than this, where white is 1, nor its brightness than this share of itself.
LEAST_SPREAD = 0.02
LIGHT_SPREAD = 0.02
# A place's covariance is pooled over this many pixels, so that a branch may sway where it has not been seen
# to.
POOLING = 2.0
# While fitting, a pixel is left out if the squared distances around it average more than this.
OUTLIER = 12.0
ROUNDS = 3
CLOSEST = 0.25
# A place at the edge of a shaking view is known if this share of the frames show it.
SEEN = 0.2
# A ghost differs by this much from a frame, over this share of its area. Along its outline, the mean's edges
# outvote the frame's by this much, on a scale from -1 to 1.
GHOST_CONTRAST = 0.1
GHOST_AREA = 0.002
GHOST_EDGES = 0.2
MOST_GHOSTS = 12
EDGE_RADIUS = 2.0
# A squared distance counts up to this, so that a bright thing does not spread beyond its outline.
FARTHEST = 100.0
# Evidence is log(1 + squared distance / 3), averaged over this many pixels. It is divided by this level, at
# which a region is about four standard deviations out in every channel.
SMOOTHING = 2.0
FOREIGN = 1.6


def blur(values: np.ndarray, radius: float) -> np.ndarray:
    return cv2.GaussianBlur(values.reshape(*values.shape[:2], -1), (0, 0), radius).reshape(values.shape)


class Background(NamedTuple):
    mean: Picture
    """NaN where too little was seen."""
    whitener: Float[np.ndarray, "C C H W"]
    """The inverse Cholesky factor of each place's covariance."""

    def squared_distances(self, frame: Picture) -> Map:
        """Mahalanobis's, scaled as for three channels.

        It is 0 where the frame or the background is unknown.
        """
        deviations = np.moveaxis(
            np.nan_to_num(_exposed_like(self.mean, frame) - self.mean, copy=False), -1, 0
        )
        return ((self.whitener * deviations).sum(1) ** 2).sum(0) * np.float32(3 / len(deviations))

    def evidence(self, frame: Picture) -> Map:
        """Above 1 where something else is in view. It is carried a little way into what is unknown."""
        known = blur((~np.isnan(frame[..., 0] + self.mean[..., 0])).astype(np.float32), SMOOTHING)
        total = blur(np.log1p(np.minimum(self.squared_distances(frame), FARTHEST) / 3), SMOOTHING)
        return total / (FOREIGN * np.maximum(known, 0.01))


def _exposed_like(mean: Picture, frame: Picture) -> Picture:
    """The frame without any change of gain that most of it shares."""
    few = np.s_[::4, ::4]
    ratios = ((mean[few] + LEAST_SPREAD) / (np.abs(frame[few]) + LEAST_SPREAD)).reshape(-1, frame.shape[-1])
    ratios = ratios[~np.isnan(ratios).any(1)]
    return frame * np.median(ratios, 0) if len(ratios) else frame


def _quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Along the first axis, without the NaN. A sort puts those last, and is faster than `nanquantile`."""
    rank = (share * np.maximum((~np.isnan(values)).sum(0) - 1, 0)).astype(int)
    return np.take_along_axis(np.sort(values, 0), rank[None], 0)[0]


def _edge_power(picture: Picture) -> Map:
    smooth = blur(np.nan_to_num(picture), EDGE_RADIUS)
    return np.square(np.gradient(smooth, axis=(0, 1))).sum(0).sum(-1)


def _without_ghosts(frames: np.ndarray, mean: Picture) -> tuple[Picture, np.ndarray]:
    """The mean without what lingered in it, and where it was changed.

    Where a frame differs from the mean, the outline of the difference is an edge in one of the two. If it is
    in the mean, then the frame shows the place itself.
    """
    mean, changed = mean.copy(), np.zeros(mean.shape[:2], bool)
    edges = [_edge_power(frame) for frame in frames[::2]]
    for _ in range(MOST_GHOSTS):
        mean_edges = _edge_power(mean)
        # A thing and its ghost may touch, but one is darker than the mean where the other is lighter.
        gain, region, frame = max(
            (
                (
                    *_likeliest_ghost(
                        sign * (frame - mean), _preference(mean_edges, frame_edges) - GHOST_EDGES
                    ),
                    frame,
                )
                for frame, frame_edges in zip(frames[::2], edges, strict=True)
                for sign in (1, -1)
            ),
            key=lambda candidate: candidate[0],
        )
        if gain <= 0:
            break
        mean[region], changed = frame[region], changed | region
    return mean, changed


def _preference(ours: Map, theirs: Map) -> Map:
    return (ours - theirs) / (ours + theirs + LEAST_SPREAD**2)


def _likeliest_ghost(differences: Picture, excess: Map) -> tuple[float, np.ndarray]:
    """Among the regions in which the frame is lighter, that with the most `excess` along its outline."""
    ring, channels = np.ones((5, 5), np.uint8), np.moveaxis(differences, -1, 0)
    lighter = (np.abs(channels).max(0) > GHOST_CONTRAST) & (channels.sum(0) > 0)
    known = ~np.isnan(channels[0])
    differs = cv2.morphologyEx(lighter.astype(np.uint8), cv2.MORPH_OPEN, ring[1:-1, 1:-1])
    # A coat before a dark ledge is still one thing.
    differs = cv2.morphologyEx(differs, cv2.MORPH_CLOSE, ring, iterations=2)
    count, regions, facts, _ = cv2.connectedComponentsWithStats(differs)
    grown = cv2.dilate(regions.astype(np.float32), ring).astype(int)
    in_view = cv2.erode(known.astype(np.uint8), ring, iterations=2) > 0
    outline = in_view & (cv2.morphologyEx(differs, cv2.MORPH_GRADIENT, ring[1:-1, 1:-1]) > 0)
    gains = np.bincount(grown[outline], excess[outline], count) * (
        facts[:, cv2.CC_STAT_AREA] >= GHOST_AREA * known.size
    )
    gains[0] = 0
    return float(gains.max()), (grown == gains.argmax()) & known


def fit_background(
    frames: Float[np.ndarray, "T H W C"], pooling: float = POOLING, rounds: int = ROUNDS
) -> Background:
    """From the median, by refitting without the outliers. Each place must show itself at some time."""
    mean, channels = _quantile(frames, 0.5), frames.shape[-1]
    frames, eye = (
        np.array([_exposed_like(mean, frame) for frame in frames]),
        np.eye(channels, dtype=np.float32),
    )
    known, values = ~np.isnan(frames).any(-1), np.nan_to_num(frames)
    mean, uncovered = _without_ghosts(frames, mean)
    # The spread starts too small, from the closest frames alone, and grows in each round.
    closest = np.nan_to_num(_quantile(((frames - mean) ** 2).mean(-1), CLOSEST))
    variance = blur(np.where(uncovered, 0, closest / CLOSEST), pooling)
    covariance = variance[..., None, None] * eye
    for left in reversed(range(rounds + 1)):
        light = LIGHT_SPREAD * np.nan_to_num(mean)
        floor = LEAST_SPREAD**2 * eye + light[..., None] * light[..., None, :]
        whitener = np.linalg.inv(np.linalg.cholesky(covariance + floor)).transpose(2, 3, 0, 1)
        background = Background(mean, np.ascontiguousarray(whitener))
        if not left:
            break
        distances = [
            blur(np.minimum(background.squared_distances(frame), FARTHEST / 2), 1.5) for frame in frames
        ]
        weights = known * np.where(np.array(distances) < OUTLIER, np.float32(1), np.float32(1e-4))
        weights /= np.maximum(weights.sum(0), 1e-9)
        mean = np.einsum("thw,thwc->hwc", weights, values)
        deviations = values - mean
        covariance = blur(
            np.moveaxis(deviations * weights[..., None], 0, -1) @ np.moveaxis(deviations, 0, -2), pooling
        )
        mean[known.mean(0) < SEEN] = np.nan
    return background
