"""Per-pixel colour curves that bring Gaussian frames back to the colours of a source.

A Gaussian pixel is as often below its mean as above. Where flames cross a grey wall, it therefore
shows negative, blue flames. The cure is a monotone map to the source's own distribution. Mapping
each channel by itself would tear colours apart, so one number drives all channels: the pixel's
standardised brightness picks a point on a curve through the colours that the pixel really took.
For a pixel that is Gaussian already, the map is close to the identity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from dtprob.inference.linalg import column_sum

# Colours on each curve. Fewer lose contrast; more are too noisy to estimate from a short clip.
LEVELS = 8
# Bounds, in standard deviations, on each half of the ramp between two colours. A steeper ramp
# shows as grain, and a gentler one smears a rare event into haze.
HALF_RAMP = (0.25, 0.6)
# Stands in for zero in denominators: far below one 16-bit level.
TINY = 1e-7


class Palette(NamedTuple):
    """Pixel axes may be a grid or a list. L is the number of levels."""

    centre: Float[Array, "*pixels C"]
    """The mean colour."""
    direction: Float[Array, "*pixels C"]
    """How the colour changes, linearly, with one standard deviation of brightness."""
    colours: Float[Array, "L *pixels C"]
    """The mean colour in each of L equal slices of the brightness range, darkest first."""
    ramp_start: Float[Array, "L-1 *pixels 1"]
    """The standardised brightness at which each colour starts to give way to the next."""
    ramp_width: Float[Array, "L-1 *pixels 1"]
    freedom: Float[Array, "*pixels 1"]
    """The share of colour variation off `direction` that the curve does not explain, and so keeps."""
    low: Float[Array, "*pixels C"]
    high: Float[Array, "*pixels C"]


def _channel_mean(colours: Float[Array, "... C"]) -> Float[Array, "... 1"]:
    # Written as a sum of slices so that it fuses with its neighbours, which a reduction does not.
    channels = colours.shape[-1]
    return jnp.asarray(sum(colours[..., c : c + 1] for c in range(channels))) / channels


def _extremes(frames: Float[Array, "T ..."]) -> tuple[Array, Array]:
    """The least and greatest over time, by folding in half: on the CPU, far faster than a reduction."""
    low = high = frames
    while len(low) > 1:
        half = (len(low) + 1) // 2
        low, high = jnp.minimum(low[:half], low[-half:]), jnp.maximum(high[:half], high[-half:])
    return low[0], high[0]


class _Moments(NamedTuple):
    """Averages over time, of a pixel's deviation d from its mean colour."""

    slices: Float[Array, "L*P 1+C"]
    """Of (1, d), counting only the frames in each slice of the brightness range."""
    covariance: Float[Array, "P C"]
    """Of d times its brightness."""
    variance: Float[Array, "P C"]


def _moments(frames: Float[Array, "T P C"], centre: Float[Array, "P C"]) -> _Moments:
    count, pixels, channels = frames.shape
    brightness = _channel_mean(frames) - _channel_mean(centre)
    darkest, brightest = _extremes(brightness)
    levels_per_unit = LEVELS / (brightest - darkest + TINY)

    def add(sums: _Moments, frame: tuple[Array, Array]) -> tuple[_Moments, None]:
        deviation, light = frame[0] - centre, frame[1]
        level = jnp.clip(((light - darkest) * levels_per_unit)[:, 0].astype(jnp.int32), 0, LEVELS - 1)
        entries = jnp.concatenate([jnp.ones_like(light), deviation], axis=-1)
        slices = sums.slices.at[level * pixels + jnp.arange(pixels)].add(entries, mode="promise_in_bounds")
        return _Moments(slices, sums.covariance + deviation * light, sums.variance + deviation**2), None

    zero = jnp.zeros_like(centre)
    start = _Moments(jnp.zeros((LEVELS * pixels, 1 + channels), frames.dtype), zero, zero)
    return jax.tree.map(lambda total: total / count, jax.lax.scan(add, start, (frames, brightness))[0])


def _ramps(shares: Float[Array, "L P 1"]) -> tuple[Array, Array]:
    """Cut the normal distribution into slabs of these shares, and join their centres of mass."""
    cuts = ndtri(jnp.clip(jnp.cumsum(shares, axis=0)[:-1], TINY, 1 - TINY))
    density = jnp.pad(norm.pdf(cuts), ((1, 1), (0, 0), (0, 0)))
    centres = (density[:-1] - density[1:]) / jnp.maximum(shares, TINY)
    below = jnp.clip(jnp.where(shares[:-1] > 0, cuts - centres[:-1], 0), *HALF_RAMP)
    above = jnp.clip(jnp.where(shares[1:] > 0, centres[1:] - cuts, 0), *HALF_RAMP)
    return cuts - below, below + above


@jax.jit
def fit_palette(frames: Float[Array, "T P C"]) -> Palette:
    """Learn each pixel's curve. O(T P): nothing is sorted."""
    centre = column_sum(frames) / len(frames)
    slices, covariance, variance = _moments(frames, centre)
    direction = covariance / jnp.sqrt(jnp.maximum(_channel_mean(covariance), TINY**2))

    shares, sums = jnp.split(slices.reshape(LEVELS, len(centre), -1), [1], axis=-1)
    means = sums / jnp.maximum(shares, TINY)
    colours = [means[0]]
    for share, mean in zip(shares[1:], means[1:], strict=True):
        colours.append(jnp.where(share > 0, mean, colours[-1]))

    off_line = _channel_mean(variance - direction**2)
    bend = means - direction * _channel_mean(means) / (_channel_mean(direction) + TINY)
    explained = (shares * _channel_mean(bend**2)).sum(0)
    freedom = jnp.clip(1 - explained / jnp.maximum(off_line, TINY**2), 0, 1)
    ramp_start, ramp_width = _ramps(shares)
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
