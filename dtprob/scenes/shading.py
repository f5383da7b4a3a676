"""What shaders share.

A shader maps a volume of noise, a grid and a time in seconds to an RGB picture. The grid has y from
0 at the bottom to 1 at the top, and x in the same unit, from 0 in the middle.
"""

import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, ArrayLike, Float

Grid = Float[Array, "H W"]
Picture = Float[Array, "H W 3"]

# The noise volume's side, and the cells that one unit of noise spans.
VOLUME = 96
CELLS = 6.0


def noise_volume(seed: int) -> Array:
    white = np.random.default_rng(seed).standard_normal((VOLUME,) * 3)
    smooth = scipy.ndimage.gaussian_filter(white, CELLS / 3, mode="wrap")
    return jnp.asarray(smooth / smooth.std(), jnp.float32)


def noise(volume: Array, x: ArrayLike, y: ArrayLike, z: ArrayLike, octaves: int = 1) -> Grid:
    """Fractal noise of about unit variance, with features one unit across."""
    point = CELLS * jnp.stack(jnp.broadcast_arrays(x, y, z))
    layers = [
        0.55**k * map_coordinates(volume, list(2.03**k * point + 17 * k), 1, "wrap") for k in range(octaves)
    ]
    return jnp.stack(layers).sum(0)


def gradient(value: Grid, stops: dict[float, tuple[float, float, float]]) -> Picture:
    """Colours along a ramp."""
    places, colours = jnp.array(list(stops)), jnp.array(list(stops.values()))
    return jnp.stack([jnp.interp(value, places, channel) for channel in colours.T], axis=-1)


def blend(below: ArrayLike, above: ArrayLike, opacity: Grid) -> Picture:
    opacity = jnp.clip(opacity, 0, 1)[..., None]
    return (1 - opacity) * jnp.asarray(below) + opacity * jnp.asarray(above)
