"""One level of the orthonormal Daubechies wavelet of length 10, along the first axis, with periodic ends.

It is computed in polyphase form: a 2 x 2 matrix of short filters maps the even and odd samples to the scaling
(low-pass) and detail (high-pass) coefficients.
"""

import jax.numpy as jnp
import numpy as np
import pywt
from jaxtyping import Array, Float

WAVELET = pywt.Wavelet("db5")
# The polyphase filters, as (5, 2, 2): by shift in pairs of samples, by (low, high) output, and by (even, odd)
# input. PyWavelets' reconstruction filters are its analysis filters reversed, which suits `_filter`, since
# that correlates.
TAPS = np.array([WAVELET.rec_lo, WAVELET.rec_hi]).reshape(2, -1, 2).swapaxes(0, 1).tolist()
# The filters reach this many pairs of samples to either side.
REACH = len(TAPS) // 2


def split(signal: Float[Array, "N ..."]) -> tuple[Float[Array, "n ..."], Float[Array, "n ..."]]:
    """Compute the scaling and detail coefficients, as PyWavelets' "periodization" mode does.

    A signal of odd length has its last sample repeated.
    """
    signal = jnp.concatenate([signal, signal[len(signal) - len(signal) % 2 :]])
    return _filter(signal[::2], signal[1::2], np.array(TAPS))


def join(low: Float[Array, "n ..."], high: Float[Array, "n ..."]) -> Float[Array, "2n ..."]:
    """Invert `split`. The transform is orthonormal, so this applies its transpose."""
    even_and_odd = _filter(low, high, np.array(TAPS)[::-1].swapaxes(1, 2))
    return jnp.stack(even_and_odd, 1).reshape(-1, *low.shape[1:])


def _filter(first: Array, second: Array, taps: np.ndarray) -> tuple[Array, Array]:
    """Correlate two periodic signals with filters, to make two.

    output[o][i] = sum over s and j of taps[s, o, j] input[j][i + s - REACH]
    """
    margins = [(REACH, REACH)] + [(0, 0)] * (first.ndim - 1)
    inputs = [jnp.pad(part, margins, "wrap") for part in (first, second)]
    first_output, second_output = (
        sum(
            float(weight) * inputs[which_input][shift : shift + len(first)]
            for (shift, which_input), weight in np.ndenumerate(output_taps)
        )
        for output_taps in taps.swapaxes(0, 1)
    )
    return first_output, second_output  # type: ignore[return-value]
