"""Finding what does not belong, by two questions: is this unlike what the place shows, or unlike any motion?

The first is asked of a robust background, and the second of a mixture of dynamic textures over the changes
from frame to frame. Both answers are scaled so that 1 is the threshold. In a crowd, things that pass are
normal, and the second question alone counts.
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

from dtprob import inference
from dtprob.errors import InputError
from dtprob.inference import LinearSystem
from dtprob.models.mixture import fitting
from dtprob.models.mixture.background import Background, blur, fit_background
from dtprob.models.mixture.windows import Windows, log_sum

Run = Float[np.ndarray, "T H W C"]
"""Successive frames of one view, in [0, 1]. NaN is out of view."""
Maps = Float[np.ndarray, "T H W"]

# Colours are judged on frames of about this many pixels, and motion on this many.
COLOUR_PIXELS = 40_000
MOTION_PIXELS = 21_600
SMALLEST = (fitting.PATCH[0] + 1, *fitting.PATCH[1:])
BACKGROUND_FRAMES = 48
# Changes are divided by the picture's gradient over this many pixels, plus this floor. That makes them
# speeds, so that a slow black coat does not outscore a fast grey one.
CONTRAST_RADIUS = 3.0
FLAT = 0.02
# No motion is modelled as finer than a quarter of an 8-bit level, which a codec's still frames would be.
NOISE_FLOOR = (0.25 / 255) ** 2
EM_ITERATIONS = 4
# Surprise is averaged over these radii, in frames and in windows.
SMOOTHING = (2.0, 1.4, 1.4)
# A scene is a crowd if the median frame shows this many separate things, of at least this many pixels.
CROWD = 8
SMALLEST_THING = 12
# The glints of waves look like a crowd too. Unlike people on still ground, they melt into a background that
# is pooled over this many pixels, and refitted this many times.
LENIENT = (12.0, 6)
# Surprise is foreign this many times as far above its usual level as that of the usual peak. In a crowd those
# are the median of all windows and of the things' own peaks. Elsewhere the peak is that of a whole frame.
CROWD_MARGIN = 1.4
SCENE_MARGIN = 1.5
# And in nats a value, it is at least this far above.
LEAST_EXCESS = 0.5
# Motion is judged in patches, so it reaches this many pixels beyond a thing whose colours give its outline.
HALO = 12
# A score this far from the threshold, as a share of it, is as sure as a pixel by itself can be: this many
# nats.
SURE = (0.4, 3.0)
# The nats that two neighbours gain by agreeing, within a frame and from one to the next.
COUPLING = np.array([0.4, 0.4, 0.4, 0.4, 0.2], np.float32)[:, None, None, None]
# A long clip is judged this many frames at a time, with this many more on each side.
CHUNK, MARGIN = 48, 8


def size_for(shape: Sequence[int], pixels: int) -> tuple[int, int]:
    """The (width, height) with about this many pixels, and never more than the frame has."""
    scale = min(1, math.sqrt(pixels / (shape[0] * shape[1])))
    height, width = (
        min(side, max(round(scale * side), least))
        for side, least in zip(shape[:2], SMALLEST[1:], strict=True)
    )
    return width, height


def _speeds(run: Run) -> Run:
    """Each frame's change from the one before, in grey and over the local contrast."""
    size = size_for(run.shape[1:], MOTION_PIXELS)
    greys = np.array(
        [
            cv2.resize(np.einsum("hwc->hw", frame) / frame.shape[-1], size, interpolation=cv2.INTER_AREA)
            for frame in run
        ]
    )
    slopes = np.nan_to_num(sum(slope**2 for slope in np.gradient(greys, axis=(1, 2))))
    gains = FLAT / np.sqrt(np.array([blur(slope, CONTRAST_RADIUS) for slope in slopes]) + FLAT**2)
    changes = np.nan_to_num(np.diff(greys, axis=0)) * gains[1:]
    return np.concatenate([changes[:1], changes])[..., None]


class Motion(NamedTuple):
    """A mixture over the whole scene's speeds."""

    systems: LinearSystem
    shares: Float[np.ndarray, "K"]

    def surprise(self, speeds: Run, size: tuple[int, int]) -> Maps:
        """In nats a value, smoothed, at this (width, height)."""
        windows = Windows((speeds.shape[1], speeds.shape[2]), fitting.PATCH, fitting.PATCH[1] // 2)
        prior = np.log(self.shares, dtype=np.float32)[:, None, None]
        scores = np.array([log_sum(each + prior) for each in windows.log_densities(self.systems, speeds)])
        smooth = gaussian_filter(scores / -math.prod(fitting.PATCH), SMOOTHING, mode="nearest")
        return np.array([cv2.resize(frame, size) for frame in windows.to_pixels(smooth)])


class Detector(NamedTuple):
    background: Background
    motion: Motion
    usual: float
    """The surprise that scores 0."""
    foreign: float
    """The surprise that scores 1."""
    crowd: bool

    def scores(self, run: Run) -> Maps:
        surprise = self.motion.surprise(_speeds(run), (run.shape[2], run.shape[1]))
        motion = ((surprise - self.usual) / (self.foreign - self.usual)).clip(0)
        if self.crowd:
            return motion
        colour = np.array([self.background.evidence(frame) for frame in run])
        reach = np.ones((2 * HALO + 1,) * 2, np.uint8)
        near = np.array([cv2.dilate(frame, reach) for frame in colour]) > 1
        # Within a thing, colour has said all that it can, and motion ranks it further.
        inside = 1 + np.tanh(colour - 1) / 2 + (motion - 1).clip(0)
        return np.where(colour > 1, inside, np.where(near, colour, np.maximum(colour, motion)))

    def findings(
        self, frames: Iterable[np.ndarray], threshold: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each frame's scores, and the probability that each pixel is foreign, in constant memory."""
        for chunk, kept in _overlapping(iter(frames)):
            if len(chunk) < SMALLEST[0]:
                raise InputError(
                    f"finding motion needs {SMALLEST[0]} frames, not {len(chunk)}; give a longer clip"
                )
            scores = self.scores(np.array(chunk))
            logits = np.zeros((CHUNK + 2 * MARGIN, *scores.shape[1:], 2), np.float32)
            logits[: len(scores), ..., 1] = SURE[1] * ((scores / threshold - 1) / SURE[0]).clip(-1, 1)
            foreign = np.asarray(inference.potts_mean_field(logits, COUPLING, sweeps=3))[
                : len(scores), ..., 1
            ]
            yield from zip(scores[kept], foreign[kept], strict=True)


def _overlapping(frames: Iterator[np.ndarray]) -> Iterator[tuple[list[np.ndarray], slice]]:
    """Runs of frames, and the part of each that lies clear of its ends or at an end of the clip."""
    chunk, first = list(itertools.islice(frames, CHUNK + 2 * MARGIN)), 0
    while following := list(itertools.islice(frames, CHUNK)):
        yield chunk, slice(first, CHUNK + MARGIN)
        chunk, first = chunk[CHUNK:] + following, MARGIN
    yield chunk, slice(first, None)


def _things(background: Background, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of the region that each pixel is in, and which of the regions are things."""
    _, regions, facts, _ = cv2.connectedComponentsWithStats((background.evidence(frame) > 1).astype(np.uint8))
    return regions.astype(int), np.r_[False, facts[1:, cv2.CC_STAT_AREA] >= SMALLEST_THING]


def _background_of(frames: Run) -> tuple[Background, bool]:
    """And whether the scene is a crowd."""

    def is_crowd(background: Background) -> bool:
        return bool(np.median([_things(background, frame)[1].sum() for frame in frames]) >= CROWD)

    if not is_crowd(strict := fit_background(frames)):
        return strict, False
    lenient = fit_background(frames, *LENIENT)
    return (strict, True) if is_crowd(lenient) else (lenient, False)


def learn_normal(runs: Sequence[Run]) -> Detector:
    """From runs of one view. Foreign things may cross them, as long as most of what they show is normal."""
    if (np.max([run.shape[:3] for run in runs], 0) < SMALLEST).any():
        raise InputError(
            "learning what is normal needs {} frames of {}x{} or more; give a larger clip".format(*SMALLEST)
        )
    runs = [run for run in runs if len(run) >= SMALLEST[0]]
    background, crowd = _background_of(fitting.spread_frames(runs, BACKGROUND_FRAMES))
    speeds = [_speeds(run) for run in runs]
    plain = np.zeros_like(speeds[0][0]), np.ones_like(speeds[0][0])
    motion = Motion(
        *fitting.fit_components(
            jax.random.key(0),
            speeds,
            plain,
            fitting.PATCH,
            fitting.COMPONENTS,
            None,
            max_iterations=EM_ITERATIONS,
            noise_floor=NOISE_FLOOR,
        )
    )
    levels, frame_peaks, thing_peaks = [], [], []
    for run, changes in zip(runs, speeds, strict=True):
        for frame, surprise in zip(
            run[::4], motion.surprise(changes, (run.shape[2], run.shape[1]))[::4], strict=True
        ):
            if crowd:
                things, large = _things(background, frame)
                peaks = np.full(len(large), -np.inf, np.float32)
                np.maximum.at(peaks, things.ravel(), surprise.ravel())
                thing_peaks.append(peaks[large])
            levels.append(np.median(surprise))
            frame_peaks.append(surprise.max())
    usual = float(np.median(levels))
    peak, margin = (np.concatenate(thing_peaks), CROWD_MARGIN) if crowd else (frame_peaks, SCENE_MARGIN)
    return Detector(
        background, motion, usual, usual + max(margin * (float(np.median(peak)) - usual), LEAST_EXCESS), crowd
    )
