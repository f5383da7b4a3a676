"""The usual motion of a crowd, as a mixture of dynamic textures over the differences between frames.

The "surprise" of a patch is its negative log density under the mixture, in nats per value. An affine map,
calibrated on the normal clips, turns it into an anomaly score.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import cv2
import jax
import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter

from dtprob.core.frames import size_for
from dtprob.inference import LinearSystem
from dtprob.models.foreground.pictures import WHITE, Map, Picture, blur, shrunk
from dtprob.models.foreground.scene import Scene
from dtprob.models.foreground.watching import Watch
from dtprob.models.mixture import fitting
from dtprob.models.mixture.windows import Windows, log_sum_exp

Maps = Float[np.ndarray, "T h w"]

# Motion is modelled in copies of the frames that have about this many pixels.
MOTION_PIXELS = 21_600
# A run of frames must be long enough for its differences to fill one patch.
FEWEST_FRAMES = fitting.PATCH[0] + 1
# A frame must be at least as large as a patch, in pixels.
LEAST_SIDE = fitting.PATCH[1]
# The standard deviation, in pixels, of the blur that gives the local contrast from the squared gradient.
CONTRAST_RADIUS = 3.0
# The floor of that contrast, as a gradient per pixel with white at 1.
FLAT = 0.02
# No motion is modelled as finer than a quarter of an 8-bit level, which a codec's still frames would be.
NOISE_FLOOR = (0.25 / WHITE) ** 2
# The most iterations in the mixture's last run of EM.
EM_ITERATIONS = 4
# The standard deviations of the blur on the surprise, along time (in frames), rows and columns (in windows).
SMOOTHING = (2.0, 1.4, 1.4)
# A score of 1 is this many times as far above the usual surprise as the median object's peak is.
PEAK_RATIO = 1.4
# A score of 1 is at least this many nats per value above the usual surprise.
LEAST_EXCESS = 0.5
# The scores are calibrated on one frame out of this many.
MEASURED_EVERY = 8
# A long clip is scored this many frames at a time.
CHUNK_FRAMES = 48
# Each chunk has this many frames of context on either side.
CONTEXT_FRAMES = 8


class CrowdMotion(NamedTuple):
    """The mixture's stacked components and their weights, with the calibration of its scores."""

    systems: LinearSystem
    shares: Float[np.ndarray, "K"]
    usual: float = 0
    """The surprise that scores 0."""
    foreign: float = 1
    """The surprise that scores 1."""

    def surprise(self, speeds: Maps) -> Maps:
        """Return the smoothed negative log density of the patch around each pixel, in nats per value."""
        windows = Windows((speeds.shape[1], speeds.shape[2]), fitting.PATCH, fitting.PATCH[1] // 2)
        log_prior = np.log(self.shares, dtype=np.float32)[:, None, None]
        log_densities = np.array(
            [
                log_sum_exp(by_component + log_prior)
                for by_component in windows.log_densities(self.systems, speeds[..., None])
            ]
        )
        smooth = gaussian_filter(log_densities / -math.prod(fitting.PATCH), SMOOTHING, mode="nearest")
        return np.array(list(windows.to_pixels(smooth)))

    def scores(self, pictures: Iterable[Picture]) -> Iterator[Map]:
        """Yield each picture's anomaly scores, at the reduced size at which motion is modelled."""
        for chunk, kept in _overlapping(map(_small_grey, pictures)):
            surprise = self.surprise(_speeds(np.array(chunk)))[kept]
            yield from ((surprise - self.usual) / (self.foreign - self.usual)).clip(0)


def _small_grey(picture: Picture) -> Map:
    return shrunk(picture[0], size_for(picture.shape[1:], MOTION_PIXELS, LEAST_SIDE)) / WHITE


def _speeds(greys: Maps) -> Maps:
    """Return each frame's difference from the one before, divided by the local contrast.

    The division makes it proportional to speed, so that a slow black coat does not outscore a fast grey one.
    The first frame takes the second one's result.
    """
    squared_gradients = np.nan_to_num(sum(gradient**2 for gradient in np.gradient(greys, axis=(1, 2))))
    gains = FLAT / np.sqrt(
        np.array([blur(gradient, CONTRAST_RADIUS) for gradient in squared_gradients]) + FLAT**2
    )
    changes = np.nan_to_num(np.diff(greys, axis=0)) * gains[1:]
    return np.concatenate([changes[:1], changes])


def _overlapping(frames: Iterator[Map]) -> Iterator[tuple[list[Map], slice]]:
    """Yield overlapping chunks of frames, each with the slice of it whose results are to be kept.

    The slices cover the clip once. They leave out the context, except at the ends of the clip.
    """
    chunk = list(itertools.islice(frames, CHUNK_FRAMES + 2 * CONTEXT_FRAMES))
    first = 0
    while following := list(itertools.islice(frames, CHUNK_FRAMES)):
        yield chunk, slice(first, CHUNK_FRAMES + CONTEXT_FRAMES)
        chunk = chunk[CHUNK_FRAMES:] + following
        first = CONTEXT_FRAMES
    yield chunk, slice(first, None)


def learn_motion(scene: Scene, runs: Sequence[Iterable[Picture]]) -> CrowdMotion:
    """Fit and calibrate the motion model, from runs of at least `FEWEST_FRAMES` successive frames."""
    speeds, regions = zip(*(_speeds_and_regions(scene, run) for run in runs), strict=True)
    clips = [each[..., None] for each in speeds]
    mean_and_scale = np.zeros_like(clips[0][0]), np.ones_like(clips[0][0])
    systems, shares = fitting.fit_components(
        jax.random.key(0),
        clips,
        mean_and_scale,
        fitting.PATCH,
        fitting.COMPONENTS,
        state_dim=None,
        max_iterations=EM_ITERATIONS,
        noise_floor=NOISE_FLOOR,
    )
    return _calibrate(CrowdMotion(systems, shares), speeds, regions)


def _calibrate(
    motion: CrowdMotion, speeds: Sequence[Maps], regions: Sequence[list[np.ndarray]]
) -> CrowdMotion:
    """Set the surprises that score 0 and 1, from the frames' median surprises and the objects' peaks."""
    medians, peaks = [], []
    for run_speeds, run_regions in zip(speeds, regions, strict=True):
        for surprise, objects in zip(motion.surprise(run_speeds)[::MEASURED_EVERY], run_regions, strict=True):
            medians.append(np.median(surprise))
            peaks += [surprise[objects == number].max() for number in np.unique(objects[objects > 0])]
    usual = float(np.median(medians))
    excess = PEAK_RATIO * (float(np.median(peaks or medians)) - usual)
    return motion._replace(usual=usual, foreign=usual + max(excess, LEAST_EXCESS))


def _speeds_and_regions(scene: Scene, run: Iterable[Picture]) -> tuple[Maps, list[np.ndarray]]:
    """Return a run's speeds, and the numbered objects of its calibration frames at the same size."""
    greys, things = [], []
    for time, picture in enumerate(run):
        greys.append(_small_grey(picture))
        if time % MEASURED_EVERY == 0:
            regions = Watch(scene, fps=1).look(picture).regions
            things.append(cv2.resize(regions, greys[0].shape[::-1], interpolation=cv2.INTER_NEAREST))
    return _speeds(np.array(greys)), things
