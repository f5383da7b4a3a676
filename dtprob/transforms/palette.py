"""Per-pixel colour curves that bring Gaussian frames back to the colours of a source.

A Gaussian pixel is as often below its mean as above. Where flames cross a grey wall, it therefore
shows negative, blue flames. The cure is a monotone map to the source's own distribution. Mapping
each channel by itself would tear colours apart, so one number drives all channels: the pixel's
standardised brightness picks a point on a curve through the colours that the pixel really took.
For a pixel that is Gaussian already, the map is close to the identity.

Brightness is the mean of the channels. The curve is a staircase with sloping risers: it holds each of L
colours, and passes to the next along a linear ramp. Shapes have T frames, P pixels and C channels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from dtprob.inference.linalg import sum_first_axis

# The number L of colours on each curve. Fewer lose contrast, and more are too noisy in a short clip.
LEVELS = 8
# Each half of the ramp between two colours spans at least this many standard deviations. A steeper ramp shows
# as grain.
NARROWEST_HALF_RAMP = 0.25
# It spans at most this many, since a gentler ramp smears a rare event into haze.
WIDEST_HALF_RAMP = 0.6
# Stands in for zero in denominators: far below one 16-bit level.
TINY = 1e-7


class Palette(NamedTuple):
    """Each pixel's curve through L colours. The pixel axes may be a grid or a list."""

    centre: Float[Array, "*pixels C"]
    """The mean colour."""
    direction: Float[Array, "*pixels C"]
    """How the colour changes, linearly, with one standard deviation of brightness."""
    colours: Float[Array, "L *pixels C"]
    """The mean colour in each of L equal slices of the brightness range, darkest first."""
    ramp_start: Float[Array, "L-1 *pixels 1"]
    """The standardised brightness at which each colour starts to give way to the next."""
    ramp_width: Float[Array, "L-1 *pixels 1"]
    """The rise in standardised brightness over which it does so."""
    freedom: Float[Array, "*pixels 1"]
    """The gain on the residual chroma. That is the part of a Gaussian colour that its brightness does not
    predict, and it is added to the curve's colour. The gain is the share of the source's own residual
    variance that the curve leaves out."""
    low: Float[Array, "*pixels C"]
    """The least value that each channel took in the source."""
    high: Float[Array, "*pixels C"]
    """The greatest value that each channel took."""


def _channel_mean(colours: Float[Array, "... C"]) -> Float[Array, "... 1"]:
    # Written as a sum of slices so that XLA fuses it with the operations around it, unlike a reduction.
    channels = colours.shape[-1]
    return jnp.asarray(sum(colours[..., c : c + 1] for c in range(channels))) / channels


def _extremes(frames: Float[Array, "T ..."]) -> tuple[Array, Array]:
    """Find the least and greatest over time by folding in half, which on the CPU beats a reduction."""
    low = high = frames
    while len(low) > 1:
        half = (len(low) + 1) // 2
        low, high = jnp.minimum(low[:half], low[-half:]), jnp.maximum(high[:half], high[-half:])
    return low[0], high[0]


class _Moments(NamedTuple):
    """Averages over time, of a pixel's deviation d from its mean colour."""

    slices: Float[Array, "L*P 1+C"]
    """Row l P + p is the average of (1, d) at pixel p, with zeros for the frames whose brightness is not in
    slice l. So its first entry is the share of the frames in that slice."""
    covariance: Float[Array, "P C"]
    """The average of d times its brightness."""
    variance: Float[Array, "P C"]
    """The average of d squared."""


def _moments(frames: Float[Array, "T P C"], centre: Float[Array, "P C"]) -> _Moments:
    """Accumulate each pixel's `_Moments` in one scan over the frames."""
    count, pixels, channels = frames.shape
    brightness = _channel_mean(frames) - _channel_mean(centre)
    darkest, brightest = _extremes(brightness)
    levels_per_unit = LEVELS / (brightest - darkest + TINY)

    def add(sums: _Moments, frame: tuple[Array, Array]) -> tuple[_Moments, None]:
        colours, frame_brightness = frame
        deviation = colours - centre
        level = jnp.clip(
            ((frame_brightness - darkest) * levels_per_unit)[:, 0].astype(jnp.int32), 0, LEVELS - 1
        )
        entries = jnp.concatenate([jnp.ones_like(frame_brightness), deviation], axis=-1)
        slices = sums.slices.at[level * pixels + jnp.arange(pixels)].add(entries, mode="promise_in_bounds")
        return _Moments(
            slices, sums.covariance + deviation * frame_brightness, sums.variance + deviation**2
        ), None

    zero = jnp.zeros_like(centre)
    start = _Moments(jnp.zeros((LEVELS * pixels, 1 + channels), frames.dtype), zero, zero)
    return jax.tree.map(lambda total: total / count, jax.lax.scan(add, start, (frames, brightness))[0])


def _ramp_bounds(shares: Float[Array, "L P 1"]) -> tuple[Array, Array]:
    """Find the start and width of the ramp between each two colours, in standard deviations.

    The standard normal is cut into L intervals whose probabilities are the colours' `shares` of the frames. A
    ramp runs from one interval's mean to the next's, within the limits on its two halves, which lie below and
    above the cut.
    """
    cuts = ndtri(jnp.clip(jnp.cumsum(shares, axis=0)[:-1], TINY, 1 - TINY))
    # The mean between the cuts a and b is (pdf(a) - pdf(b)) / share. The padding is the pdf at infinity.
    density = jnp.pad(norm.pdf(cuts), ((1, 1), (0, 0), (0, 0)))
    interval_means = (density[:-1] - density[1:]) / jnp.maximum(shares, TINY)
    below = jnp.clip(
        jnp.where(shares[:-1] > 0, cuts - interval_means[:-1], 0), NARROWEST_HALF_RAMP, WIDEST_HALF_RAMP
    )
    above = jnp.clip(
        jnp.where(shares[1:] > 0, interval_means[1:] - cuts, 0), NARROWEST_HALF_RAMP, WIDEST_HALF_RAMP
    )
    return cuts - below, below + above


@jax.jit
def fit_palette(frames: Float[Array, "T P C"]) -> Palette:
    """Learn each pixel's curve from its colours over time. It costs O(T P), since nothing is sorted.

    A pixel's range of brightness is cut into equal slices. The mean colour in each slice is a point on the
    curve, and the share of the frames in it says how much of the Gaussian is mapped there.
    """
    centre = sum_first_axis(frames) / len(frames)
    slices, covariance, variance = _moments(frames, centre)
    # The channels' mean covariance with the brightness is the variance of the brightness.
    direction = covariance / jnp.sqrt(jnp.maximum(_channel_mean(covariance), TINY**2))

    shares, sums = jnp.split(slices.reshape(LEVELS, len(centre), -1), [1], axis=-1)
    means = sums / jnp.maximum(shares, TINY)
    # A slice that no frame fell into takes the colour of the one below it.
    colours = [means[0]]
    for share, mean in zip(shares[1:], means[1:], strict=True):
        colours.append(jnp.where(share > 0, mean, colours[-1]))

    # Brightness predicts the colour along the line through `centre` in `direction`. Of the variance off that
    # line, the slices' mean colours explain a part, and `freedom` is the rest.
    off_line_variance = _channel_mean(variance - direction**2)
    off_line_means = means - direction * _channel_mean(means) / (_channel_mean(direction) + TINY)
    explained = (shares * _channel_mean(off_line_means**2)).sum(0)
    freedom = jnp.clip(1 - explained / jnp.maximum(off_line_variance, TINY**2), 0, 1)
    ramp_start, ramp_width = _ramp_bounds(shares)
    low, high = _extremes(frames)
    return Palette(centre, direction, centre + jnp.stack(colours), ramp_start, ramp_width, freedom, low, high)


def apply_palette(palette: Palette, frames: Float[Array, "T *pixels C"]) -> Float[Array, "T *pixels C"]:
    """Map Gaussian frames to the source's colours. No channel leaves the range that its pixel had."""
    deviations = frames - palette.centre
    brightness = _channel_mean(deviations) / jnp.maximum(_channel_mean(palette.direction), TINY)
    colour = palette.colours[0] + palette.freedom * (deviations - brightness * palette.direction)
    for level, (start, width) in enumerate(zip(palette.ramp_start, palette.ramp_width, strict=True)):
        step = palette.colours[level + 1] - palette.colours[level]
        colour += step * jnp.clip((brightness - start) / width, 0, 1)
    return jnp.clip(colour, palette.low, palette.high)
