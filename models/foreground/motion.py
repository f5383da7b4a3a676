"""How the things of a crowd usually move: a mixture of dynamic textures over the changes between frames."""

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
from dtprob.models.mixture.windows import Windows, log_sum

Maps = Float[np.ndarray, "T h w"]

# Motion is judged on frames of about this many pixels.
PIXELS = 21_600
FEWEST_FRAMES, LEAST_SIDE = fitting.PATCH[0] + 1, fitting.PATCH[1]
# Changes are divided by the picture's gradient over this many pixels, plus this floor. That makes them
# speeds, so that a slow black coat does not outscore a fast grey one.
CONTRAST_RADIUS = 3.0
FLAT = 0.02
# No motion is modelled as finer than a quarter of an 8-bit level, which a codec's still frames would be.
NOISE_FLOOR = (0.25 / WHITE) ** 2
EM_ITERATIONS = 4
# Surprise is averaged over these radii, in frames and in windows.
SMOOTHING = (2.0, 1.4, 1.4)
# Surprise scores 1 where it is this many times as far above its usual level as the usual thing's peak is, and
# at least this many nats a value above it. Those are measured in one frame out of this many.
PEAK_RATIO = 1.4
LEAST_EXCESS = 0.5
MEASURED_EVERY = 8
# A long clip is judged this many frames at a time, with this many more on each side.
CHUNK, OVERLAP = 48, 8


class CrowdMotion(NamedTuple):
    systems: LinearSystem
    shares: Float[np.ndarray, "K"]
    usual: float = 0
    """The surprise that scores 0."""
    foreign: float = 1
    """The surprise that scores 1."""

    def surprise(self, speeds: Maps) -> Maps:
        """In nats a value, smoothed."""
        windows = Windows((speeds.shape[1], speeds.shape[2]), fitting.PATCH, fitting.PATCH[1] // 2)
        prior = np.log(self.shares, dtype=np.float32)[:, None, None]
        scores = np.array(
            [log_sum(each + prior) for each in windows.log_densities(self.systems, speeds[..., None])]
        )
        smooth = gaussian_filter(scores / -math.prod(fitting.PATCH), SMOOTHING, mode="nearest")
        return np.array(list(windows.to_pixels(smooth)))

    def scores(self, pictures: Iterable[Picture]) -> Iterator[Map]:
        """For each picture, at the size at which motion is judged."""
        for chunk, kept in _overlapping(map(_small_grey, pictures)):
            surprise = self.surprise(_speeds(np.array(chunk)))[kept]
            yield from ((surprise - self.usual) / (self.foreign - self.usual)).clip(0)


def _small_grey(picture: Picture) -> Map:
    return shrunk(picture[0], size_for(picture.shape[1:], PIXELS, LEAST_SIDE)) / WHITE


def _speeds(greys: Maps) -> Maps:
    """Each frame's change from the one before, over the local contrast."""
    slopes = np.nan_to_num(sum(slope**2 for slope in np.gradient(greys, axis=(1, 2))))
    gains = FLAT / np.sqrt(np.array([blur(slope, CONTRAST_RADIUS) for slope in slopes]) + FLAT**2)
    changes = np.nan_to_num(np.diff(greys, axis=0)) * gains[1:]
    return np.concatenate([changes[:1], changes])


def _overlapping(frames: Iterator[Map]) -> Iterator[tuple[list[Map], slice]]:
    """Runs of frames, and the part of each that lies clear of its ends or at an end of the clip."""
    chunk, first = list(itertools.islice(frames, CHUNK + 2 * OVERLAP)), 0
    while following := list(itertools.islice(frames, CHUNK)):
        yield chunk, slice(first, CHUNK + OVERLAP)
        chunk, first = chunk[CHUNK:] + following, OVERLAP
    yield chunk, slice(first, None)


def learn_motion(scene: Scene, runs: Sequence[Iterable[Picture]]) -> CrowdMotion:
    """From runs of at least `FEWEST_FRAMES` successive frames."""
    speeds, regions = zip(*(_speeds_and_things(scene, run) for run in runs), strict=True)
    clips = [each[..., None] for each in speeds]
    unscaled = np.zeros_like(clips[0][0]), np.ones_like(clips[0][0])
    motion = CrowdMotion(
        *fitting.fit_components(
            jax.random.key(0),
            clips,
            unscaled,
            fitting.PATCH,
            fitting.COMPONENTS,
            None,
            max_iterations=EM_ITERATIONS,
            noise_floor=NOISE_FLOOR,
        )
    )
    levels, peaks = [], []
    for run_speeds, run_regions in zip(speeds, regions, strict=True):
        for surprise, things in zip(motion.surprise(run_speeds)[::MEASURED_EVERY], run_regions, strict=True):
            levels.append(np.median(surprise))
            peaks += [surprise[things == number].max() for number in np.unique(things[things > 0])]
    usual = float(np.median(levels))
    excess = PEAK_RATIO * (float(np.median(peaks or levels)) - usual)
    return motion._replace(usual=usual, foreign=usual + max(excess, LEAST_EXCESS))


def _speeds_and_things(scene: Scene, run: Iterable[Picture]) -> tuple[Maps, list[np.ndarray]]:
    """A run's speeds, and the numbered things in the frames that are measured, at the same size."""
    greys, things = [], []
    for time, picture in enumerate(run):
        greys.append(_small_grey(picture))
        if time % MEASURED_EVERY == 0:
            regions = Watch(scene, 1).look(picture).regions
            things.append(cv2.resize(regions, greys[0].shape[::-1], interpolation=cv2.INTER_NEAREST))
    return _speeds(np.array(greys)), things
