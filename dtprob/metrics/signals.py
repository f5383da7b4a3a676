"""How much a new image or sound is like its source. docs/command-line.md explains each measure."""

import numpy as np
import scipy.fft
import scipy.signal

from dtprob.core.frames import to_unit

# Spectra are averaged in octave bands. The lowest reaches up to at least this many cycles along the shortest
# side.
FEWEST_CYCLES = 4
# There are at most this many bands.
MOST_OCTAVES = 9
# Power below this share of the source's variance goes unnoticed, so that much is added to both spectra.
POWER_FLOOR = 1e-4


def centred(signal: np.ndarray) -> np.ndarray:
    """Average the channels of an image or a sound, and subtract the mean."""
    mono = to_unit(signal).mean(-1, dtype=np.float64)
    return mono - mono.mean()


def octave_spectra(source: np.ndarray, synthesis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the radial power spectra of two `centred` signals, in octave bands.

    Return each band's upper edge, in cycles per sample, and the (2, bands) powers in decibels.
    """
    octaves = int(np.clip(np.log2(min(*source.shape, *synthesis.shape) / FEWEST_CYCLES), 1, MOST_OCTAVES))
    upper_edges = 0.5 ** np.arange(octaves, 0, -1)
    powers = []
    for signal in (source, synthesis):
        axis_frequencies = [*map(scipy.fft.fftfreq, signal.shape[:-1]), scipy.fft.rfftfreq(signal.shape[-1])]
        radius = np.sqrt(sum(axis**2 for axis in np.ix_(*axis_frequencies)))
        band = np.searchsorted(upper_edges[:-1], radius).ravel()
        power = np.abs(scipy.fft.rfftn(signal)).ravel() ** 2 / signal.size
        # Take the mean power in each band.
        powers.append(np.bincount(band, power, octaves) / np.bincount(band, minlength=octaves).clip(1))
    return upper_edges, 10 * np.log10(np.array(powers) + POWER_FLOOR * source.var() + 1e-20)


def compare_signals(source: np.ndarray, synthesis: np.ndarray) -> dict[str, float | None]:
    """Score a new image or sound against its source. A measure that is not finite becomes None.

    `contrast` is the ratio of the standard deviations, and `kurtosis` that of the kurtoses of the differences
    between neighbouring pixels or samples. `spectrum_db` is the RMS gap between the spectra. `copy` is the
    best correlation over all shifts, which is 1 for an exact copy.
    """
    original, synthetic = centred(source), centred(synthesis)
    variances = [np.mean(signal**2) for signal in (original, synthetic)]
    steps = [
        np.concatenate([np.diff(signal, axis=axis).ravel() for axis in range(signal.ndim)])
        for signal in (original, synthetic)
    ]
    common_size = np.prod(np.minimum(original.shape, synthetic.shape))
    with np.errstate(divide="ignore", invalid="ignore"):
        kurtoses = [np.mean(step**4) / np.mean(step**2) ** 2 for step in steps]
        original_db, synthetic_db = octave_spectra(original, synthetic)[1]
        peak_product = scipy.signal.correlate(synthetic, original, method="fft").max()
        measures = {
            "contrast": np.sqrt(variances[1] / variances[0]),
            "spectrum_db": np.sqrt(np.mean((original_db - synthetic_db) ** 2)),
            "kurtosis": kurtoses[1] / kurtoses[0],
            "copy": peak_product / common_size / np.sqrt(np.prod(variances)),
        }
    return {name: float(value) if np.isfinite(value) else None for name, value in measures.items()}
