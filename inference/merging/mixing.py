"""Mixing signals as in section 5.2 of Bar-Joseph (1999).

Each place shows the one signal whose features are strongest there.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.inference.merging.mosaic import Shape, enlarge, pool, smooth

# Strength is summed over this many scales. The coarse ones make regions, and the fine ones their outlines.
SCALES = 4


def contest(strengths: Float[Array, "k N"], priors: Float[Array, "k"]) -> Float[Array, "k N"]:
    """Score k sources at N places, so that each has the highest score with its prior's probability.

    Strengths are ranked within their own source, or the one with most contrast would always win. A rank u,
    scaled to (0, 1), scores log(u) / prior. The probabilities are exact for independent uniform ranks.
    """
    ordered = jnp.sort(strengths)
    num_below, num_at_most = (
        jax.vmap(partial(jnp.searchsorted, side=side))(ordered, strengths) for side in ("left", "right")
    )
    return jnp.log((num_below + num_at_most) / (2 * strengths.shape[1])) / priors[:, None]


def _strength(signal: Array, stride: Shape) -> Array:
    """How strong a signal's features are, every `stride` points: its absolute details, summed over scales."""
    fine = signal.mean(-1, keepdims=True)
    if len(stride) == 1:
        # A sound's features are in its loudness, which changes more slowly than a picture does.
        fine = jnp.sqrt(pool(fine**2, stride))
        total, first_scale = fine, 2
    else:
        fine = pool(fine, stride)
        total, first_scale = 0 * fine, 0
    for reach in (2**scale for scale in range(first_scale, first_scale + SCALES)):
        coarse = smooth(fine, reach)
        total = total + smooth(jnp.abs(fine - coarse), reach)
        fine = coarse
    return smooth(total, 2**first_scale)


@partial(jax.jit, static_argnames="stride")
def mix(
    draws: list[Float[Array, "... C"]], priors: Float[Array, "k"], stride: Shape
) -> Float[Array, "... C"]:
    """Combine draws of one shape into a signal that shows the strongest of them at each place.

    A winner is chosen every `stride` points, and winners fade into each other over about three such steps.
    """
    if len(draws) == 1:
        return draws[0]
    signals = jnp.stack(draws)
    strengths = jax.vmap(lambda signal: _strength(signal, stride))(signals)
    winners = contest(strengths.reshape(len(signals), -1), priors).argmax(0).reshape(strengths.shape[1:])
    shares = enlarge(smooth(1.0 * (winners == jnp.arange(len(signals)))), stride)
    return sum(shares[..., j : j + 1] * signal for j, signal in enumerate(signals))  # type: ignore[return-value]
