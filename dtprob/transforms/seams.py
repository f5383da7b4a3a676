"""Carrying what is known at the rim of a hole a little way into it.

A dynamic texture has no notion of which pixels are neighbours, so its fill can differ from the rim
by a visible step. The correction solves a screened Poisson equation in each frame. It fades with
distance at the rate at which neighbouring pixels of the clip decorrelate, so it reaches far in
smooth flames and hardly at all in spray.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Clip = Float[Array, "T H W C"]

# The number of Jacobi sweeps in each frame.
SWEEPS = 40
# The estimate is taken to leave at least this share of the clip's variance unexplained.
LEAST_UNEXPLAINED = 0.02
# The part of a rim that moves as one. A third keeps the coverage of intervals about what it was.
COHERENCE = 1 / 3
# Above this correlation the sweeps would not converge, and the correction is all but harmonic anyway.
MAX_CORRELATION = 0.98


def _shift(picture: Array, axis: int, step: int) -> Array:
    """Give each pixel the value of its neighbour along `axis`, or zero at the frame's edge."""
    padding = [(0, 0, 0)] * picture.ndim
    padding[axis] = (step, -step, 0)
    return jax.lax.pad(picture, jnp.zeros((), picture.dtype), padding)


def _neighbour_correlation(deviations: Float[Array, "T H W C"], axis: int) -> Float[Array, ""]:
    """Estimate the correlation of neighbouring pixels along `axis`, from the pairs without a NaN."""
    ahead, behind = jnp.roll(deviations, 1, axis), deviations
    both = ~jnp.isnan(ahead + behind) & (_shift(jnp.ones_like(deviations[:1]), axis, 1) > 0)
    power = jnp.sum(ahead**2 + behind**2, where=both) / 2
    return jnp.clip(jnp.sum(ahead * behind, where=both) / jnp.where(power > 0, power, 1), 0, MAX_CORRELATION)


def _carry_inwards(deviations: Clip, estimate: Clip, moving: Clip) -> Float[Array, "T H W C"]:
    """Compute the correction to `moving` that closes its steps at the rims of the holes.

    The holes are where `deviations` is NaN. It and `estimate` are relative to the mean picture, and set the
    coupling between neighbours. The correction is 0 outside the holes. It costs O(SWEEPS T H W).
    """
    correlations = [_neighbour_correlation(deviations, axis) for axis in (1, 2)]
    # The more of the clip's variance the estimate accounts for, the less the rim can add to it.
    power = jnp.nanmean(deviations**2)
    explained = jnp.mean(estimate**2, where=jnp.isnan(deviations)) / power
    unexplained = jnp.clip(jnp.nan_to_num(1 - explained), LEAST_UNEXPLAINED, 1)
    # With this coupling between neighbours, and a unit pull to zero, a correction decays as rho^distance.
    links = [
        (axis, step, unexplained * rho / (1 - rho) ** 2)
        for axis, rho in enumerate(correlations)
        for step in (1, -1)
    ]

    def neighbour_sum(picture: Array) -> Array:
        return jnp.asarray(sum(weight * _shift(picture, axis, step) for axis, step, weight in links))

    def frame(pair: tuple[Array, Array]) -> Array:
        hole, picture = pair
        known = (~hole).astype(picture.dtype)
        rim_steps = neighbour_sum(known * picture) - neighbour_sum(known) * picture
        diagonal = 1 + neighbour_sum(jnp.ones_like(known))
        return jax.lax.fori_loop(
            0,
            SWEEPS,
            lambda _, change: jnp.where(hole, (rim_steps + neighbour_sum(change)) / diagonal, 0),
            0 * known,
        )

    return jax.lax.map(frame, (jnp.isnan(deviations), moving))


@jax.jit
def blend_seams(clip: Clip, mean: Float[Array, "H W C"], estimate: Clip, filled: Clip) -> Clip:
    """Correct `filled` where `clip` is NaN, to meet the rim. The mean picture's edges stay as they are.

    `estimate` is the best guess at the holes; `filled` is that or a draw, and is `clip` elsewhere.
    """
    corrected = filled + _carry_inwards(clip - mean, estimate - mean, filled - mean)
    return jnp.where(jnp.isnan(clip), jnp.clip(corrected, 0, 1), clip)


@jax.jit
def blended_share(clip: Clip, mean: Float[Array, "H W C"], estimate: Clip) -> Clip:
    """Estimate roughly the share of a fill's standard deviation that is left after `blend_seams`.

    A rim with influence k explains k^2 of the variance if it moves as one, which it does only in part.
    """
    influence = _carry_inwards(clip - mean, estimate - mean, (~jnp.isnan(clip)).astype(clip.dtype))
    return jnp.sqrt(1 - COHERENCE * influence**2)
