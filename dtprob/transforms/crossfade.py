"""A crossfade between two sounds that keeps their loudness.

It works on short-time spectra, so that it suits unrelated noise, similar sounds, and tones out of phase.
"""

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.signal import ShortTimeFFT, get_window

Samples = Float[np.ndarray, "N channels"]
Spectra = Complex[np.ndarray, "channels frequencies windows"]

# The length of a window of the short-time Fourier transform.
WINDOW_SECONDS = 0.04
# The windows are shortened so that the fade spans at least this many.
FEWEST_WINDOWS = 8
# If that leaves a window fewer samples than this, the fade is a plain linear one.
SHORTEST_WINDOW = 8
# A frequency holds a tone in both sounds if its phase-locking value is above this. That is the length of the
# mean, over the windows, of the unit phasor of their phase difference. Noise gives about 0.3.
LEAST_PHASE_LOCKING = 0.8
# Lower correlations count as this, which limits the gain to sqrt(2) where the sounds cancel.
LEAST_CORRELATION = -0.5


def crossfade(first: Samples, second: Samples, rate: float) -> Samples:
    """Make a sound that begins as `first` and ends as `second`. `rate` is in samples a second.

    A plain fade dips by 3 dB in noise, and a fade of equal power swells by as much where the sounds are
    alike. So each frequency of the mix is divided by the amplitude that its own correlation predicts. Tones
    that are out of phase would cancel under any gain, so they are mixed in phase, and that phase glides from
    the first sound's to the second's.
    """
    length = len(first)
    # The hop is a quarter of a window, so the length is rounded down to a multiple of 4.
    window_length = int(min(WINDOW_SECONDS * rate, length / FEWEST_WINDOWS)) // 4 * 4
    if window_length < SHORTEST_WINDOW:
        return first + np.linspace(0, 1, length, dtype=np.float32)[:, None] * (second - first)
    transform = ShortTimeFFT(get_window("hann", window_length), window_length // 4, 1)  # times are in samples
    early, late = (transform.stft(sound.T.astype(float)) for sound in (first, second))
    # The progress is 0 or 1 in the windows that touch either end, so that both ends are exact.
    progress = np.interp(transform.t(length), (window_length / 2, length - window_length / 2), (0, 1))
    fading = (progress > 0) & (progress < 1)
    phase_offset, correlation = _phase_and_correlation(early, late, fading)
    fade_out, fade_in = np.cos(np.pi / 2 * progress), np.sin(np.pi / 2 * progress)
    mixed_in_phase = fade_out * early + fade_in * late * np.exp(-1j * phase_offset)
    mixed = mixed_in_phase * np.exp(1j * phase_offset * fade_in**2)
    mixed /= np.sqrt(1 + 2 * fade_out * fade_in * correlation)
    return transform.istft(mixed, k1=length).T.astype(np.float32)


def _phase_and_correlation(
    early: Spectra, late: Spectra, fading: Bool[np.ndarray, "windows"]
) -> tuple[Float[np.ndarray, "frequencies 1"], Float[np.ndarray, "frequencies 1"]]:
    """Find each frequency's phase offset between two sounds, and their correlation once it is removed.

    Only the `fading` windows count. The offset is 0 where the phases are not locked.
    """
    cross_spectrum = (late * early.conj())[..., fading].sum(0)
    mean_phasor = (cross_spectrum / (np.abs(cross_spectrum) + 1e-20)).mean(-1, keepdims=True)
    phase_offset = np.angle(mean_phasor) * (np.abs(mean_phasor) > LEAST_PHASE_LOCKING)
    powers = [(np.abs(sound[..., fading]) ** 2).sum((0, 2))[:, None] for sound in (early, late)]
    covariance = (cross_spectrum * np.exp(-1j * phase_offset)).real.sum(-1, keepdims=True)
    return phase_offset, (covariance / np.sqrt(powers[0] * powers[1] + 1e-30)).clip(LEAST_CORRELATION, 1)
