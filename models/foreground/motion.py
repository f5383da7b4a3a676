"""The usual motion of a crowd, as a mixture of dynamic textures over the differences between frames.

Each component is a linear dynamical system for a patch: a few successive frames of a small square of pixels.
`fitting.PATCH` is its (frames, height, width). The "surprise" of a patch is its negative log density under
the mixture, divided by its number of values. An affine map turns that into an anomaly score. The map is
calibrated on the normal clips, which show the view as it should be.

A picture is a frame as three planes, one of luma and two of chroma, in 8-bit levels (0 to 255).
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
from dtprob.models.foreground.background import Background
from dtprob.models.foreground.pictures import WHITE, Map, Picture, blur, shrunk
from dtprob.models.foreground.segmenter import Segmenter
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
# The floor of that contrast, as a gradient per pixel with white at 1. It keeps noise in flat areas small.
LEAST_CONTRAST = 0.02
# The least noise variance of a component, that of a quarter of an 8-bit level. A codec repeats still areas
# exactly, so their differences would otherwise be fitted with no noise at all.
NOISE_FLOOR = (0.25 / WHITE) ** 2
# The most iterations in the mixture's last run of EM.
EM_ITERATIONS = 4
# The standard deviations of the blur on the surprise: in frames, and in rows and columns of patches.
SMOOTHING = (2.0, 1.4, 1.4)
# A score of 1 is this many times as far above the usual surprise as the median object's peak is.
PEAK_RATIO = 1.4
# A score of 1 is at least this many nats per value above the usual surprise.
LEAST_EXCESS = 0.5
# The scores are calibrated on one frame out of this many.
MEASURED_EVERY = 8
# A long clip is scored this many frames at a time.
CHUNK_FRAMES = 48
# Each chunk has this many more frames on either side, for the patches and the blur that reach beyond it.
CONTEXT_FRAMES = 8


class CrowdMotion(NamedTuple):
    """The mixture's stacked components and their weights, with the calibration of its scores."""

    systems: LinearSystem
    weights: Float[np.ndarray, "K"]
    usual_surprise: float = 0
    """The surprise that scores 0."""
    anomalous_surprise: float = 1
    """The surprise that scores 1."""

    def surprise(self, speeds: Maps) -> Maps:
        """Return the smoothed negative log density of the patch around each pixel, in nats per value."""
        # Patches start at every frame, and overlap by half down and across.
        windows = Windows((speeds.shape[1], speeds.shape[2]), fitting.PATCH, fitting.PATCH[1] // 2)
        log_prior = np.log(self.weights, dtype=np.float32)[:, None, None]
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
        for chunk, kept in _overlapping_chunks(map(_small_grey, pictures)):
            surprise = self.surprise(_speeds(np.array(chunk)))[kept]
            yield from (
                (surprise - self.usual_surprise) / (self.anomalous_surprise - self.usual_surprise)
            ).clip(0)


def _small_grey(picture: Picture) -> Map:
    """Shrink a picture's luma to the size at which motion is modelled, and scale it so that white is 1."""
    return shrunk(picture[0], size_for(picture.shape[1:], MOTION_PIXELS, LEAST_SIDE)) / WHITE


def _speeds(greys: Maps) -> Maps:
    """Return each frame's difference from the one before, divided by the local contrast.

    The division makes it proportional to speed, so that a slow black coat does not outscore a fast grey one.
    A flat area keeps its difference as it is. The first frame takes the second one's result.
    """
    squared_gradients = np.nan_to_num(sum(gradient**2 for gradient in np.gradient(greys, axis=(1, 2))))
    gains = LEAST_CONTRAST / np.sqrt(
        np.array([blur(gradient, CONTRAST_RADIUS) for gradient in squared_gradients]) + LEAST_CONTRAST**2
    )
    changes = np.nan_to_num(np.diff(greys, axis=0)) * gains[1:]
    return np.concatenate([changes[:1], changes])


def _overlapping_chunks(frames: Iterator[Map]) -> Iterator[tuple[list[Map], slice]]:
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


def fit_crowd_motion(background: Background, runs: Sequence[Iterable[Picture]]) -> CrowdMotion:
    """Fit and calibrate the motion model, from runs of at least `FEWEST_FRAMES` successive frames."""
    speeds, regions = zip(*(_speeds_and_regions(background, run) for run in runs), strict=True)
    clips = [each[..., None] for each in speeds]  # with one channel
    # The speeds are modelled as they are, with no mean subtracted and no scaling.
    mean_and_scale = np.zeros_like(clips[0][0]), np.ones_like(clips[0][0])
    systems, weights = fitting.fit_components(
        jax.random.key(0),
        clips,
        mean_and_scale,
        fitting.PATCH,
        fitting.COMPONENTS,
        state_dim=None,
        max_iterations=EM_ITERATIONS,
        noise_floor=NOISE_FLOOR,
    )
    return _calibrate(CrowdMotion(systems, weights), speeds, regions)


def _calibrate(
    motion: CrowdMotion, speeds: Sequence[Maps], regions: Sequence[list[np.ndarray]]
) -> CrowdMotion:
    """Set the surprises that score 0 and 1, from the frames' median surprises and the objects' peaks.

    `speeds` and `regions` hold the results of `_speeds_and_regions` for each run.
    """
    medians, peaks = [], []
    for run_speeds, run_regions in zip(speeds, regions, strict=True):
        for surprise, objects in zip(motion.surprise(run_speeds)[::MEASURED_EVERY], run_regions, strict=True):
            medians.append(np.median(surprise))
            peaks += [surprise[objects == number].max() for number in np.unique(objects[objects > 0])]
    usual_surprise = float(np.median(medians))
    excess = PEAK_RATIO * (float(np.median(peaks or medians)) - usual_surprise)
    return motion._replace(
        usual_surprise=usual_surprise, anomalous_surprise=usual_surprise + max(excess, LEAST_EXCESS)
    )


def _speeds_and_regions(background: Background, run: Iterable[Picture]) -> tuple[Maps, list[np.ndarray]]:
    """Return a run's speeds, and a map of the objects in every `MEASURED_EVERY`th frame, at the same size.

    A map holds the number of each pixel's object, or 0 for the background.
    """
    greys, object_maps = [], []
    for time, picture in enumerate(run):
        greys.append(_small_grey(picture))
        if time % MEASURED_EVERY == 0:
            # The frame rate has no effect on a single frame.
            regions = Segmenter(background, fps=1).segment(picture).regions
            object_maps.append(cv2.resize(regions, greys[0].shape[::-1], interpolation=cv2.INTER_NEAREST))
    return _speeds(np.array(greys)), object_maps
