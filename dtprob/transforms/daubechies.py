"""One level of the orthonormal Daubechies wavelet of length 10, along the first axis, on a circle."""

import jax.numpy as jnp
import numpy as np
import pywt
from jaxtyping import Array, Float

WAVELET = pywt.Wavelet("db5")
# For each pair of samples that a coefficient spans: (low, high) x (even sample, odd sample).
TAPS = np.array([WAVELET.rec_lo, WAVELET.rec_hi]).reshape(2, -1, 2).swapaxes(0, 1).tolist()
REACH = len(TAPS) // 2


def split(signal: Float[Array, "N ..."]) -> tuple[Float[Array, "n ..."], Float[Array, "n ..."]]:
    """Scaling and detail coefficients, as PyWavelets' "periodization" gives them. An odd end repeats."""
    signal = jnp.concatenate([signal, signal[len(signal) - len(signal) % 2 :]])
    return _filter(signal[::2], signal[1::2], np.array(TAPS))


def join(low: Float[Array, "n ..."], high: Float[Array, "n ..."]) -> Float[Array, "2n ..."]:
    """The inverse of `split`, which is its transpose."""
    return jnp.stack(_filter(low, high, np.array(TAPS)[::-1].swapaxes(1, 2)), 1).reshape(-1, *low.shape[1:])


def _filter(first: Array, second: Array, taps: np.ndarray) -> tuple[Array, Array]:
    margins = [(REACH, REACH)] + [(0, 0)] * (first.ndim - 1)
    inputs = [jnp.pad(part, margins, "wrap") for part in (first, second)]
    one, other = (
        sum(
            float(weight) * inputs[i][shift : shift + len(first)]
            for (shift, i), weight in np.ndenumerate(row)
        )
        for row in taps.swapaxes(0, 1)
    )
    return one, other  # type: ignore[return-value]
