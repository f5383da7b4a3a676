"""Mixing as in section 5.2: each place shows the one signal whose features are strongest there."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.inference.merging.mosaic import Shape, enlarge, pool, smooth

# Strength is summed over this many scales. The coarse ones make regions, and the fine ones their outlines.
SCALES = 4


def contest(strengths: Float[Array, "k N"], priors: Float[Array, "k"]) -> Float[Array, "k N"]:
    """Scores of which the highest is each source's with just its prior's probability.

    Strengths are ranked within their own source, or the one with most contrast would always win.
    For uniform ranks u, the score is log(u) / prior.
    """
    ordered = jnp.sort(strengths)
    below, upto = (
        jax.vmap(partial(jnp.searchsorted, side=side))(ordered, strengths) for side in ("left", "right")
    )
    return jnp.log((below + upto) / (2 * strengths.shape[1])) / priors[:, None]


def _strength(signal: Array, stride: Shape) -> Array:
    """The sum of the absolute details along each point's path through the scales."""
    fine = signal.mean(-1, keepdims=True)
    # A sound's features are in its loudness, which changes more slowly than a picture does.
    fine, first = (jnp.sqrt(pool(fine**2, stride)), 2) if len(stride) == 1 else (pool(fine, stride), 0)
    total = fine if len(stride) == 1 else 0 * fine
    for reach in (2**scale for scale in range(first, first + SCALES)):
        coarse = smooth(fine, reach)
        total, fine = total + smooth(jnp.abs(fine - coarse), reach), coarse
    return smooth(total, 2**first)


@partial(jax.jit, static_argnames="stride")
def mix(
    draws: list[Float[Array, "... C"]], priors: Float[Array, "k"], stride: Shape
) -> Float[Array, "... C"]:
    """Choices are made every `stride` points, and fade into each other over about three."""
    if len(draws) == 1:
        return draws[0]
    signals = jnp.stack(draws)
    strengths = jax.vmap(lambda signal: _strength(signal, stride))(signals)
    winners = contest(strengths.reshape(len(signals), -1), priors).argmax(0).reshape(strengths.shape[1:])
    shares = enlarge(smooth(1.0 * (winners == jnp.arange(len(signals)))), stride)
    return sum(shares[..., j : j + 1] * signal for j, signal in enumerate(signals))  # type: ignore[return-value]
