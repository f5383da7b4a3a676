"""What shaders share.

A shader maps a volume of noise, a grid and a time in seconds to an RGB picture. The grid has y from
0 at the bottom to 1 at the top, and x in the same unit, from 0 in the middle.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jaxtyping import Array, ArrayLike, Float

Grid = Float[Array, "H W"]
Picture = Float[Array, "H W 3"]

# The noise volume's side, and the cells that one unit of noise spans.
VOLUME = 96
CELLS = 6.0


@functools.lru_cache(2)
def noise_volume(seed: int) -> Float[np.ndarray, "S S S"]:
    """Periodic noise. Each axis ends with its first slice again, so that every cell has its corners."""
    white = np.random.default_rng(seed).standard_normal((VOLUME,) * 3)
    smooth = scipy.ndimage.gaussian_filter(white, CELLS / 3, mode="wrap")
    return np.pad(smooth / smooth.std(), (0, 1), "wrap").astype(np.float32)


def _trilinear(volume: Array, point: Float[Array, "3 ..."]) -> Float[Array, "..."]:
    """Twice as fast as `map_coordinates`, which wraps each of the eight corners by itself."""
    strides, low = [(VOLUME + 1) ** power for power in (2, 1, 0)], jnp.floor(point)
    cell, shares = low - VOLUME * jnp.floor((low + 0.5) / VOLUME), point - low
    first = (cell[0] * strides[0] + cell[1] * strides[1] + cell[2]).astype(jnp.int32)

    def along(axis: int, index: Array) -> Array:
        if axis == 3:
            return volume.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        near, far = along(axis + 1, index), along(axis + 1, index + strides[axis])
        return near + shares[axis] * (far - near)

    return along(0, first)


def noise(volume: Array, x: ArrayLike, y: ArrayLike, z: ArrayLike, octaves: int = 1) -> Grid:
    """Fractal noise of about unit variance, with features one unit across."""
    point, k = CELLS * jnp.stack(jnp.broadcast_arrays(x, y, z)), np.arange(octaves)

    def add(total: Grid, octave: Array) -> tuple[Grid, None]:
        amplitude, frequency, shift = octave
        return total + amplitude * _trilinear(volume, frequency * point + shift), None

    table = jnp.asarray(np.column_stack([0.55**k, 2.03**k, 17 * k]), point.dtype)
    return jax.lax.scan(add, jnp.zeros(point.shape[1:], point.dtype), table)[0]


def gradient(value: Grid, stops: dict[float, tuple[float, float, float]]) -> Picture:
    """Colours along a ramp."""
    places, colours = jnp.array(list(stops)), jnp.array(list(stops.values()))
    return jnp.stack([jnp.interp(value, places, channel) for channel in colours.T], axis=-1)


def blend(below: ArrayLike, above: ArrayLike, opacity: Grid) -> Picture:
    opacity = jnp.clip(opacity, 0, 1)[..., None]
    return (1 - opacity) * jnp.asarray(below) + opacity * jnp.asarray(above)
