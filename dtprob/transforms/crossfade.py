"""A fade from one sound to another that keeps its loudness, be they noise, alike, or tones out of phase."""

import numpy as np
from jaxtyping import Float
from scipy.signal import ShortTimeFFT, get_window

Samples = Float[np.ndarray, "N channels"]

WINDOW_SECONDS = 0.04
# The fade spans at least this many windows, and a window at least this many samples.
FEWEST_WINDOWS = 8
SHORTEST_WINDOW = 8
# A frequency holds a tone in both sounds if their phases keep one offset this well. Noise gives about 0.3.
LOCKED = 0.8
# The gain makes up for a correlation down to this.
LEAST_CORRELATION = -0.5


def crossfade(first: Samples, second: Samples, rate: float) -> Samples:
    """Begin as `first` and end as `second`.

    A plain fade dips by 3 dB in noise, and a fade of equal power swells by as much where the sounds are
    alike. So each frequency gets the gain that its own correlation calls for. Tones that are out of phase
    would cancel under any gain, so each is turned slowly to meet the other.
    """
    length = len(first)
    size = int(min(WINDOW_SECONDS * rate, length / FEWEST_WINDOWS)) // 4 * 4
    if size < SHORTEST_WINDOW:
        return first + np.linspace(0, 1, length, dtype=np.float32)[:, None] * (second - first)
    transform = ShortTimeFFT(get_window("hann", size), size // 4, 1)
    early, late = (transform.stft(sound.T.astype(float)) for sound in (first, second))
    # The windows that touch either end take no part, so that both ends are exact.
    progress = np.interp(transform.t(length), (size / 2, length - size / 2), (0, 1))
    fading = (progress > 0) & (progress < 1)
    cross = (late * early.conj())[..., fading].sum(0)
    offset = (cross / (np.abs(cross) + 1e-20)).mean(-1, keepdims=True)
    turn = np.angle(offset) * (np.abs(offset) > LOCKED)
    powers = [(np.abs(sound[..., fading]) ** 2).sum((0, 2))[:, None] for sound in (early, late)]
    shared = (cross * np.exp(-1j * turn)).real.sum(-1, keepdims=True)
    correlation = (shared / np.sqrt(powers[0] * powers[1] + 1e-30)).clip(LEAST_CORRELATION, 1)
    leaving, coming = np.cos(np.pi / 2 * progress), np.sin(np.pi / 2 * progress)
    mixed = (leaving * early + coming * late * np.exp(-1j * turn)) * np.exp(1j * turn * coming**2)
    mixed /= np.sqrt(1 + 2 * leaving * coming * correlation)
    return transform.istft(mixed, k1=length).T.astype(np.float32)
