"""Blending the fill of a hole in a clip into the known pixels around it, which are its rim.

A dynamic texture has no notion of which pixels are neighbours, so its fill can differ from the rim by a
visible step. In each frame, a correction c solves a screened Poisson equation. At each pixel p of a hole,

    c_p + sum over neighbours q of w (c_p - c_q) = sum over known neighbours q of w (m_q - m_p),

where m is the filled frame less the mean picture, and c is 0 at known pixels. The coupling w makes c fade
with distance about as fast as the clip's pixels decorrelate, so it reaches far in smooth flames and hardly at
all in spray.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Clip = Float[Array, "T H W C"]

# The number of Jacobi sweeps in each frame.
SWEEPS = 40
# The model's estimate of the holes is taken to leave at least this share of the clip's variance unexplained.
LEAST_UNEXPLAINED = 0.02
# The share of the variance at a rim that its pixels have in common. With a third, the posterior's intervals
# hold the truth about as often as they do without blending.
COHERENCE = 1 / 3
# The cap on the correlation of neighbours. Above it the sweeps would converge too slowly, and the correction
# hardly fades anyway.
MAX_CORRELATION = 0.98


def _shift(picture: Array, axis: int, step: int) -> Array:
    """Shift a picture by `step` pixels along `axis`. Zeros enter at one edge, and the other is cropped."""
    padding = [(0, 0, 0)] * picture.ndim
    padding[axis] = (step, -step, 0)
    return jax.lax.pad(picture, jnp.zeros((), picture.dtype), padding)


def _neighbour_correlation(deviations: Float[Array, "T H W C"], axis: int) -> Float[Array, ""]:
    """Estimate the correlation of neighbouring pixels along `axis`, from the pairs without a NaN."""
    previous, current = jnp.roll(deviations, 1, axis), deviations
    # The shifted ones leave out the pair that `roll` wraps around the edge.
    valid_pairs = ~jnp.isnan(previous + current) & (_shift(jnp.ones_like(deviations[:1]), axis, 1) > 0)
    power = jnp.sum(previous**2 + current**2, where=valid_pairs) / 2
    return jnp.clip(
        jnp.sum(previous * current, where=valid_pairs) / jnp.where(power > 0, power, 1), 0, MAX_CORRELATION
    )


def _rim_correction(deviations: Clip, estimate: Clip, moving: Clip) -> Float[Array, "T H W C"]:
    """Solve for the correction c that closes the steps of `moving`, which is m, at the rims of the holes.

    `deviations` is the clip, with NaN in the holes, and `estimate` is the model's posterior mean. Both have
    the mean picture subtracted, and serve to set the coupling w. It costs O(SWEEPS T H W).
    """
    correlations = [_neighbour_correlation(deviations, axis) for axis in (1, 2)]
    # The more of the clip's variance the estimate accounts for, the less the rim can add to it.
    power = jnp.nanmean(deviations**2)
    explained = jnp.mean(estimate**2, where=jnp.isnan(deviations)) / power
    unexplained = jnp.clip(jnp.nan_to_num(1 - explained), LEAST_UNEXPLAINED, 1)
    # Each link is one of a pixel's four neighbours: an axis of the frame, a step along it, and the coupling
    # w. Along a line of pixels with the correlation rho, w = rho / (1 - rho)^2 makes c decay as rho^distance.
    links = [
        (axis, step, unexplained * rho / (1 - rho) ** 2)
        for axis, rho in enumerate(correlations)
        for step in (1, -1)
    ]

    def neighbour_sum(picture: Array) -> Array:
        return jnp.asarray(sum(weight * _shift(picture, axis, step) for axis, step, weight in links))

    def solve_frame(pair: tuple[Array, Array]) -> Array:
        hole, picture = pair
        known = (~hole).astype(picture.dtype)
        rim_steps = neighbour_sum(known * picture) - neighbour_sum(known) * picture
        diagonal = 1 + neighbour_sum(jnp.ones_like(known))
        return jax.lax.fori_loop(
            0,
            SWEEPS,
            lambda _, correction: jnp.where(hole, (rim_steps + neighbour_sum(correction)) / diagonal, 0),
            0 * known,
        )

    return jax.lax.map(solve_frame, (jnp.isnan(deviations), moving))


@jax.jit
def blend_seams(clip: Clip, mean: Float[Array, "H W C"], estimate: Clip, filled: Clip) -> Clip:
    """Correct `filled` where `clip` is NaN, to meet the rim.

    `mean` is the model's mean picture. It is subtracted first, so that the scene's own edges are not
    smoothed. `estimate` is the posterior mean. `filled` is that or a posterior sample in the holes, and
    `clip` elsewhere.
    """
    corrected = filled + _rim_correction(clip - mean, estimate - mean, filled - mean)
    return jnp.where(jnp.isnan(clip), jnp.clip(corrected, 0, 1), clip)


@jax.jit
def blended_share(clip: Clip, mean: Float[Array, "H W C"], estimate: Clip) -> Clip:
    """Estimate roughly the share of a fill's standard deviation that is left after `blend_seams`.

    The influence k at a pixel is the correction that a step of 1 all along the rim would cause there. A rim
    whose pixels all varied together would explain k^2 of the variance, and a real one explains `COHERENCE`
    times that.
    """
    influence = _rim_correction(clip - mean, estimate - mean, (~jnp.isnan(clip)).astype(clip.dtype))
    return jnp.sqrt(1 - COHERENCE * influence**2)
