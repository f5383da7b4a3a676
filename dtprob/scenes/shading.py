"""The noise, colour ramps and blending that all shaders use.

A shader maps `volume`, the random cube that `noise` reads, the (H, W) coordinates `x` and `y`, and a `time`
in seconds to an RGB picture. y runs from 0 at the bottom to 1 at the top, and x is in the same unit, with 0
in the middle.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jaxtyping import Array, ArrayLike, Float

Grid = Float[Array, "H W"]
Picture = Float[Array, "H W 3"]

# The noise volume has this many cells on a side.
VOLUME_SIDE = 96
# One unit of the coordinates of `noise` spans this many cells.
CELLS = 6.0
# Each octave of fractal noise has this share of the amplitude of the one before.
OCTAVE_GAIN = 0.55
# Its frequency is higher by this factor. It is not exactly 2, so that the octaves' grids do not line up.
LACUNARITY = 2.03
# It is read this many cells further along each axis, so that the octaves differ at the origin too.
OCTAVE_SHIFT = 17


@functools.lru_cache(2)
def noise_volume(seed: int) -> Float[np.ndarray, "S S S"]:
    """Make a cube of smooth, periodic Gaussian noise of unit variance.

    Each axis ends with its first slice again, so that every cell has all its corners.
    """
    white = np.random.default_rng(seed).standard_normal((VOLUME_SIDE,) * 3)
    # With this standard deviation, a bump in the noise is about `CELLS` wide.
    smooth = scipy.ndimage.gaussian_filter(white, CELLS / 3, mode="wrap")
    return np.pad(smooth / smooth.std(), (0, 1), "wrap").astype(np.float32)


def _trilinear(volume: Array, point: Float[Array, "3 ..."]) -> Float[Array, "..."]:
    """Interpolate the periodic volume at points given in cells.

    This is twice as fast as `map_coordinates`, which wraps each of the eight corners by itself.
    """
    strides = [(VOLUME_SIDE + 1) ** power for power in (2, 1, 0)]
    low = jnp.floor(point)
    # This is low modulo the side. The 0.5 keeps rounding in the division from giving a cell out of range.
    cell = low - VOLUME_SIDE * jnp.floor((low + 0.5) / VOLUME_SIDE)
    fractions = point - low
    first_corner = (cell[0] * strides[0] + cell[1] * strides[1] + cell[2]).astype(jnp.int32)

    def interpolate_from(axis: int, index: Array) -> Array:
        """Interpolate along `axis` and all later ones, from the corner at this flat index."""
        if axis == 3:
            return volume.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        near, far = interpolate_from(axis + 1, index), interpolate_from(axis + 1, index + strides[axis])
        return near + fractions[axis] * (far - near)

    return interpolate_from(0, first_corner)


def noise(volume: Array, x: ArrayLike, y: ArrayLike, z: ArrayLike, octaves: int = 1) -> Grid:
    """Evaluate fractal noise of about unit variance, whose largest features are one unit across."""
    point = CELLS * jnp.stack(jnp.broadcast_arrays(x, y, z))
    octave_numbers = np.arange(octaves)

    def add_octave(total: Grid, octave: Array) -> tuple[Grid, None]:
        amplitude, frequency, shift = octave
        return total + amplitude * _trilinear(volume, frequency * point + shift), None

    table = jnp.asarray(
        np.column_stack(
            [OCTAVE_GAIN**octave_numbers, LACUNARITY**octave_numbers, OCTAVE_SHIFT * octave_numbers]
        ),
        point.dtype,
    )
    return jax.lax.scan(add_octave, jnp.zeros(point.shape[1:], point.dtype), table)[0]


def colour_ramp(value: Grid, stops: dict[float, tuple[float, float, float]]) -> Picture:
    """Map values to colours, by interpolating between `stops`, which give the RGB colour at rising values."""
    places, colours = jnp.array(list(stops)), jnp.array(list(stops.values()))
    return jnp.stack([jnp.interp(value, places, channel) for channel in colours.T], axis=-1)


def blend(below: ArrayLike, above: ArrayLike, opacity: Grid) -> Picture:
    """Composite `above` over `below`. The opacity is clipped to the range from 0 to 1."""
    opacity = jnp.clip(opacity, 0, 1)[..., None]
    return (1 - opacity) * jnp.asarray(below) + opacity * jnp.asarray(above)
