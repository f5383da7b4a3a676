"""How much a new image or sound is like its source. docs/command-line.md explains each figure."""

import numpy as np
import scipy.fft
import scipy.signal

from dtprob.core.frames import to_unit

# Bands are octaves, down to this many cycles along the shortest side.
FEWEST_CYCLES = 4
MOST_OCTAVES = 9
# Power below this share of the source's variance goes unnoticed.
POWER_FLOOR = 1e-4


def centred(signal: np.ndarray) -> np.ndarray:
    """One channel, about its mean."""
    mono = to_unit(signal).mean(-1, dtype=np.float64)
    return mono - mono.mean()


def octave_spectra(source: np.ndarray, synthesis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each band's top frequency, in cycles for each sample, and the power of both in it, in decibels."""
    octaves = int(np.clip(np.log2(min(*source.shape, *synthesis.shape) / FEWEST_CYCLES), 1, MOST_OCTAVES))
    tops, powers = 0.5 ** np.arange(octaves, 0, -1), []
    for signal in (source, synthesis):
        axes = [*map(scipy.fft.fftfreq, signal.shape[:-1]), scipy.fft.rfftfreq(signal.shape[-1])]
        band = np.searchsorted(tops[:-1], np.sqrt(sum(axis**2 for axis in np.ix_(*axes)))).ravel()
        power = np.abs(scipy.fft.rfftn(signal)).ravel() ** 2 / signal.size
        powers.append(np.bincount(band, power, octaves) / np.bincount(band, minlength=octaves).clip(1))
    return tops, 10 * np.log10(np.array(powers) + POWER_FLOOR * source.var() + 1e-20)


def compare_signals(source: np.ndarray, synthesis: np.ndarray) -> dict[str, float | None]:
    real, made = centred(source), centred(synthesis)
    power = [np.mean(signal**2) for signal in (real, made)]
    steps = [np.concatenate([np.diff(s, axis=axis).ravel() for axis in range(s.ndim)]) for s in (real, made)]
    overlap = np.prod(np.minimum(real.shape, made.shape))
    with np.errstate(divide="ignore", invalid="ignore"):
        peaks = [np.mean(step**4) / np.mean(step**2) ** 2 for step in steps]
        figures = {
            "contrast": np.sqrt(power[1] / power[0]),
            "spectrum_db": np.sqrt(np.mean(np.subtract(*octave_spectra(real, made)[1]) ** 2)),
            "kurtosis": peaks[1] / peaks[0],
            "copy": scipy.signal.correlate(made, real, method="fft").max()
            / overlap
            / np.sqrt(np.prod(power)),
        }
    return {name: float(value) if np.isfinite(value) else None for name, value in figures.items()}
