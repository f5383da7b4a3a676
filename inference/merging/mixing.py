"""Mixing several signals into one, after section 5.2 of Bar-Joseph (1999).

Each position shows the one signal that has the most local contrast there, which is called its *strength*.
A signal is a sound (N, C), an image (H, W, C) or a movie (T, H, W, C). A *stride* gives, for each axis, the
samples, pixels or frames in one point of the coarse grid on which the signals are compared.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.inference.merging.mosaic import Shape, enlarge, pool, smooth

# Strength is summed over this many octaves. The coarse ones decide the regions that each signal wins, and the
# fine ones their outlines.
OCTAVES = 4
# A sound's loudness changes more slowly than a picture does, so this many of its finest octaves are skipped.
SOUND_SKIPPED_OCTAVES = 2


def contest(strengths: Float[Array, "k N"], priors: Float[Array, "k"]) -> Float[Array, "k N"]:
    """Score k sources at N positions, so that each has the highest score with its prior's probability.

    Strengths are ranked within their own source, or the one with most contrast would always win. A rank u,
    scaled to (0, 1), scores log(u) / prior. For independent uniform ranks, minus that is exponential with the
    prior as its rate, and the least of such variables is each with a probability proportional to its rate.
    """
    ordered = jnp.sort(strengths)
    num_below, num_at_most = (
        jax.vmap(partial(jnp.searchsorted, side=side))(ordered, strengths) for side in ("left", "right")
    )
    ranks = (num_below + num_at_most) / (2 * strengths.shape[1])  # ties share their mean rank
    return jnp.log(ranks) / priors[:, None]


def _strength(signal: Array, stride: Shape) -> Array:
    """Return a signal's strength on the coarse grid: its absolute band-pass detail, summed over octaves.

    For a sound the detail is that of its RMS loudness, and the loudness itself is added.
    """
    fine = signal.mean(-1, keepdims=True)
    if len(stride) == 1:  # a sound
        fine = jnp.sqrt(pool(fine**2, stride))
        total, first_octave = fine, SOUND_SKIPPED_OCTAVES
    else:
        fine = pool(fine, stride)
        total, first_octave = 0 * fine, 0
    for radius in (2**octave for octave in range(first_octave, first_octave + OCTAVES)):
        coarse = smooth(fine, radius)
        total = total + smooth(jnp.abs(fine - coarse), radius)
        fine = coarse
    return smooth(total, 2**first_octave)


@partial(jax.jit, static_argnames="stride")
def mix(
    draws: list[Float[Array, "... C"]], priors: Float[Array, "k"], stride: Shape
) -> Float[Array, "... C"]:
    """Combine k signals of one shape into a signal that shows the strongest of them at each position.

    `priors` are the shares that they should win. A winner is chosen at each point of the coarse grid, and
    winners fade into each other over about three such points.
    """
    if len(draws) == 1:
        return draws[0]
    signals = jnp.stack(draws)
    strengths = jax.vmap(lambda signal: _strength(signal, stride))(signals)
    winners = contest(strengths.reshape(len(signals), -1), priors).argmax(0).reshape(strengths.shape[1:])
    one_hot = 1.0 * (winners == jnp.arange(len(signals)))  # the last axis now runs over the signals
    shares = enlarge(smooth(one_hot), stride)
    return sum(shares[..., j : j + 1] * signal for j, signal in enumerate(signals))  # type: ignore[return-value]
