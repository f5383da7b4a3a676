"""`compare`: measures of how much a synthesis looks like its source. docs/command-line.md explains each.

Most take one statistic of both clips and report the ratio or the distance. The "moving part" of a clip is
what remains after its mean frame is subtracted. A "step" is the RMS difference between two successive frames.
A "seam" is a straight edge between two rows or two columns, such as pasted patches leave.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal
import scipy.stats

from dtprob.camera.locking import camera_travel
from dtprob.core.errors import InputError
from dtprob.core.frames import as_clip, describe, to_levels, to_unit
from dtprob.core.signals import as_signal, kind_of
from dtprob.metrics.joins import ghosting, soft_seam, stutter
from dtprob.metrics.signals import compare_signals

# A clip needs this many frames to be compared.
FEWEST_FRAMES = 8
# A frame, an image or a sound needs this many pixels or samples along each side.
SMALLEST_SIDE = 8
# Per-pixel statistics use about this many pixels, spread evenly.
PROBE_PIXELS = 20_000
# Spatial spectra use about this many frames, spread evenly.
PROBE_FRAMES = 32
# Temporal spectra average over segments of at most this many frames.
WELCH_FRAMES = 64
# The variance of 8-bit rounding, where white is 1. Less is invisible, so it is added to powers that are
# compared.
POWER_FLOOR = 1 / 255**2 / 12
# Colours are counted in cells of this many 8-bit levels on a side.
COLOUR_CELL = 8
# A seam is compared with the median of this many parallel edges, centred on it.
SEAM_NEIGHBOURHOOD = 5
# The camera's travel is measured over this many frames at the end of a clip.
CAMERA_FRAMES = 300
# The upper edge of a spectrum's highest band, in cycles per frame or pixel. It is just above the Nyquist
# frequency, so that the bands' edges miss the frequencies 1/2, 1/4 and so on.
HIGHEST_EDGE = 0.5001


class Spectrum(NamedTuple):
    """A power spectrum, averaged in half-octave bands."""

    frequency: np.ndarray
    """The middle of each half-octave band, in cycles per frame or per pixel."""
    decibels: np.ndarray


class _Summary(NamedTuple):
    """The statistics of one clip that `compare` sets against those of the other."""

    contrast: float
    """The RMS of the moving part."""
    detail: float
    """The RMS spatial gradient of the moving part."""
    seam: float
    """How far the strongest edge between two rows or columns stands out."""
    steps: np.ndarray
    """The RMS difference between each frame and the next."""
    colours: np.ndarray
    """The joint histogram of the channels, in coarse cells."""
    levels: np.ndarray
    """The histogram of each channel, of shape (C, 256)."""


def compare(source: Any, synthesis: Any) -> dict[str, float | None]:
    """Score the end of `synthesis`, as many frames as `source` has, against `source`.

    `contrast`, `motion`, `detail`, `seam`, `soft_seam`, `ghosting` and `jump` are ratios to the source, so 1
    is ideal. `spectrum_db`, `histogram`, `stray_colours` and `stutter` are distances, so 0 is. `novelty` is 0
    for a replay, and `loop` is near 1 if the last frame leads into the first. `camera` and `source_camera`
    are how far the camera moves in each clip, in pixels. A measure that does not exist, such as a ratio to a
    source that never moves, is None.

    Images and sounds get `contrast`, `spectrum_db`, `kurtosis` and `copy`.
    """
    if (pair := as_images_or_sounds(source, synthesis)) is not None:
        return compare_signals(*pair)
    source, whole_synthesis = as_comparable_clips(source, synthesis)
    tail = whole_synthesis[-len(source) :]
    original, synthetic = _summarise(source), _summarise(tail)
    all_steps = _steps(whole_synthesis)
    spectrum_db = _spectral_distance(source, tail)
    # A colour is stray if the source has none in its histogram cell, or in an adjacent one.
    near_source_colour = scipy.ndimage.maximum_filter(original.colours > 0, 3)
    levels = np.arange(256)
    histogram_distances = [
        scipy.stats.wasserstein_distance(levels, levels, *pair)
        for pair in zip(original.levels, synthetic.levels, strict=True)
    ]
    return {
        "contrast": _ratio(synthetic.contrast, original.contrast),
        "motion": _ratio(_rms(synthetic.steps), _rms(original.steps)),
        "detail": _ratio(synthetic.detail, original.detail),
        "spectrum_db": spectrum_db,
        "histogram": float(np.mean(histogram_distances)),
        "stray_colours": float(synthetic.colours[~near_source_colour].sum() / synthetic.colours.sum()),
        "novelty": _novelty(source, tail) if source.shape[1:] == tail.shape[1:] else None,
        "seam": _ratio(synthetic.seam, original.seam),
        "jump": _ratio(all_steps.max(), original.steps.max()),
        "loop": _ratio(_steps(whole_synthesis[[-1, 0]])[0], float(np.median(all_steps))),
        "stutter": stutter(source, whole_synthesis),
        "soft_seam": soft_seam(source, tail),
        "ghosting": ghosting(source, whole_synthesis),
        "camera": camera_travel(tail[-CAMERA_FRAMES:]),
        "source_camera": camera_travel(source[-CAMERA_FRAMES:]),
    }


def _spectral_distance(source: np.ndarray, tail: np.ndarray) -> float:
    """Return the RMS gap, in decibels, over the bands of the temporal and the spatial spectra.

    `tail` is the end of the synthesis, and is no longer than the source.
    """
    length = min(len(tail), WELCH_FRAMES)
    temporal_gap = temporal_spectrum(tail, length).decibels - temporal_spectrum(source, length).decibels
    side = min(*source.shape[1:3], *tail.shape[1:3])
    spatial_gap = spatial_spectrum(tail, side).decibels - spatial_spectrum(source, side).decibels
    return _rms(np.concatenate([temporal_gap, spatial_gap]))


def as_images_or_sounds(source: Any, synthesis: Any) -> list[np.ndarray] | None:
    """Check and return a pair of images or of sounds. Return None if the two are clips."""
    pair = {"source": source, "synthesis": synthesis}
    kinds = [kind_of(signal) if hasattr(signal, "shape") else "video" for signal in pair.values()]
    if kinds[0] != kinds[1]:
        raise InputError(f"cannot compare {kinds[0]} with {kinds[1]}; give two of one kind")
    if kinds[0] == "video":
        return None
    signals = [as_signal(signal, kinds[0], f"the {name}") for name, signal in pair.items()]
    if min(min(signal.shape[:-1]) for signal in signals) < SMALLEST_SIDE:
        raise InputError(f"a comparison needs at least {SMALLEST_SIDE} samples or pixels along each side")
    return signals


def as_comparable_clips(source: Any, synthesis: Any) -> tuple[np.ndarray, np.ndarray]:
    """Check that both clips are large enough to compare, and give them the same number of channels."""
    clips = as_clip(source, "the source"), as_clip(synthesis, "the synthesis")
    for name, clip in zip(("source", "synthesis"), clips, strict=True):
        if len(clip) < FEWEST_FRAMES or min(clip.shape[1:3]) < SMALLEST_SIDE:
            raise InputError(
                f"the {name} has {len(clip)} frames of {describe(clip.shape[1:])}; a comparison needs "
                f"{FEWEST_FRAMES} frames of {SMALLEST_SIDE}x{SMALLEST_SIDE} or more"
            )
    # Video files store grey as three equal channels.
    channels = max(clip.shape[-1] for clip in clips)
    first, second = (np.broadcast_to(clip, (*clip.shape[:3], channels)) for clip in clips)
    return first, second


def temporal_spectrum(clip: np.ndarray, length: int) -> Spectrum:
    """Return the pixels' mean power spectrum of brightness, by Welch's method on segments of `length`."""
    frequency, power = scipy.signal.welch(_sample_pixels(clip).mean(-1), nperseg=length, axis=0)
    # Welch's spectrum is one-sided. Halving it puts white noise at its variance, as `POWER_FLOOR` assumes.
    return _half_octaves(frequency, power.mean(1) / 2, length)


def spatial_spectrum(clip: np.ndarray, side: int) -> Spectrum:
    """Return the radial power spectrum of the moving part, in the bands that `side` pixels can resolve."""
    height, width = clip.shape[1:3]
    window = np.outer(scipy.signal.get_window("hann", height), scipy.signal.get_window("hann", width))
    mean = _mean_frame(clip)
    frames = clip[:: max(1, len(clip) // PROBE_FRAMES)]
    power = sum(np.abs(scipy.fft.rfft2(window * (to_unit(frame) - mean).mean(-1))) ** 2 for frame in frames)
    radius = np.hypot(scipy.fft.fftfreq(height)[:, None], scipy.fft.rfftfreq(width))
    return _half_octaves(radius, power / (len(frames) * np.sum(window**2)), side)


def _half_octaves(frequency: np.ndarray, power: np.ndarray, length: int) -> Spectrum:
    """Average a spectrum in half-octave bands. `length` is the size of the transform behind it."""
    # The bands stop above 2.5 / length, where a half octave is still wider than the frequencies' spacing of
    # 1 / length, so none is empty. From there up to 1/2 is a factor of length / 5.
    num_bands = max(1, int(2 * np.log2(length / 5)))
    edges = HIGHEST_EDGE * 2 ** (-np.arange(num_bands, -1, -1) / 2)
    means = scipy.stats.binned_statistic(frequency.ravel(), power.ravel(), bins=edges).statistic
    return Spectrum(np.sqrt(edges[1:] * edges[:-1]), 10 * np.log10(means + POWER_FLOOR))


def _summarise(clip: np.ndarray) -> _Summary:
    """Gather a clip's statistics, converting one frame at a time to floats."""
    mean = _mean_frame(clip)
    power = gradient_power = 0.0
    # The mean squared difference between each row and the next, and the same for the columns.
    edge_powers = [np.zeros(side - 1) for side in clip.shape[1:3]]
    for frame in clip:
        moving = to_unit(frame) - mean
        for axis, edge_power in enumerate(edge_powers):
            edge_power += np.mean(np.diff(to_unit(frame), axis=axis) ** 2, (1 - axis, 2)) / len(clip)
        power += _rms(moving) ** 2
        gradient_power += _rms(np.diff(moving, axis=0)) ** 2 + _rms(np.diff(moving, axis=1)) ** 2
    colours, levels = _colour_histograms(clip)
    contrast, detail = np.sqrt(np.array([power, gradient_power]) / len(clip))
    seam = max(map(_seam_strength, edge_powers))
    return _Summary(contrast, detail, seam, _steps(clip), colours, levels)


def _colour_histograms(clip: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count a sample of the pixels by coarse colour cell, and by 8-bit level in each channel."""
    values = to_levels(_sample_pixels(clip)).reshape(-1, clip.shape[-1])
    cells = (256 // COLOUR_CELL,) * clip.shape[-1]
    cell_indices = np.ravel_multi_index(tuple(values.T // COLOUR_CELL), cells)
    colours = np.bincount(cell_indices, minlength=np.prod(cells))
    levels = np.stack([np.bincount(channel, minlength=256) for channel in values.T])
    return colours.reshape(cells), levels


def _seam_strength(edges: np.ndarray) -> float:
    """Return the largest ratio of an RMS edge to the median of those near it.

    `edges` holds the mean squared difference between each row and the next, or each column and the next.
    """
    power = edges + POWER_FLOOR
    return float(np.sqrt(power / scipy.ndimage.median_filter(power, SEAM_NEIGHBOURHOOD, mode="mirror")).max())


def _novelty(source: np.ndarray, synthesis: np.ndarray) -> float | None:
    """Return the median distance from a synthesised frame to the nearest frame of the source.

    The unit is the median distance between successive frames of the source.
    """
    original, synthetic = (
        _sample_pixels(clip).reshape(len(clip), -1).astype(np.float64) for clip in (source, synthesis)
    )
    squared_distances = (synthetic**2).sum(1)[:, None] - 2 * synthetic @ original.T + (original**2).sum(1)
    nearest = np.sqrt(squared_distances.min(1).clip(0))
    return _ratio(np.median(nearest), float(np.median(np.linalg.norm(np.diff(original, axis=0), axis=1))))


def _sample_pixels(clip: np.ndarray) -> np.ndarray:
    """Sample about `PROBE_PIXELS` pixels on a regular grid, as (T, pixels, C) from 0 to 1."""
    stride = int(np.ceil(np.sqrt(clip.shape[1] * clip.shape[2] / PROBE_PIXELS)))
    return to_unit(clip[:, ::stride, ::stride]).reshape(len(clip), -1, clip.shape[-1])


def _mean_frame(clip: np.ndarray) -> np.ndarray:
    total = np.zeros(clip.shape[1:])
    for frame in clip:
        total += to_unit(frame)
    return (total / len(clip)).astype(np.float32)


def _steps(clip: np.ndarray) -> np.ndarray:
    """Return the RMS difference between each frame and the next."""
    return np.array([_rms(to_unit(clip[t]) - to_unit(clip[t - 1])) for t in range(1, len(clip))])


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _ratio(value: float, reference: float) -> float | None:
    return float(value / reference) if reference > 0 else None
