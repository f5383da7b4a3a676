"""Shaders for water, fire and smoke. `shading` explains their arguments.

The sea is a sum of travelling waves. Fire and smoke are fractal noise that moves upwards, passed through a
colour ramp.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.scenes.shading import VOLUME, Grid, Picture, blend, gradient, noise


def _fast_cosine(phase: Array) -> Array:
    """Approximate the cosine to within 2%, with a cubic that is several times cheaper."""
    turns = phase / (2 * jnp.pi)
    ramp = 1 - 4 * jnp.abs(turns - jnp.round(turns))
    return ramp * (1.5 - 0.5 * ramp**2)


def _sunset(bearing: Grid, elevation: Grid) -> Picture:
    """Return the colour of the evening sky in each direction, with the sun and its glow."""
    sky = gradient(
        elevation, {0: (1, 0.62, 0.32), 0.1: (0.9, 0.52, 0.44), 0.25: (0.4, 0.38, 0.58), 0.6: (0.1, 0.2, 0.4)}
    )
    from_sun = jnp.hypot(bearing - 0.22, elevation - 0.09)
    glow = 0.55 * jnp.exp(-from_sun / 0.12) + 3 * jax.nn.sigmoid((0.03 - from_sun) / 0.003)
    return sky + glow[..., None] * jnp.array([1, 0.72, 0.36])


def _sea_slopes(volume: Array, x: Grid, dip: Grid, time: float) -> Float[Array, "2 H W"]:
    """Sum the waves' slopes along the line of sight and across it, at `dip` below the horizon.

    The waves have random headings and phases, and their frequencies are proportional to sqrt(g k), as in
    deep water.
    """
    eye_height = 3.0
    num_waves = 72
    distance = eye_height / dip
    # A coarse grid of 12 x 6 x 2 values of the volume gives two random numbers for each wave.
    draws = volume[: -1 : VOLUME // 12, : -1 : VOLUME // 6, : -1 : VOLUME // 2].reshape(num_waves, 2).T
    wavenumbers = jnp.geomspace(0.7, 22, num_waves)
    headings = 0.3 + 0.65 * draws[0]
    phases = 0.8 * jnp.sqrt(9.8 * wavenumbers) * time + 40 * draws[1]
    # Waves finer than a pixel would alias, so they fade with distance.
    footprint = distance / dip / len(dip)

    def add_wave(slopes: Array, wave: tuple[Array, ...]) -> tuple[Array, None]:
        wavenumber, across, along, phase = wave
        amplitude = 0.024 / (1 + (0.4 * wavenumber * footprint) ** 2)
        slope = amplitude * _fast_cosine(wavenumber * (x * distance * across + distance * along) + phase)
        return slopes + slope * jnp.stack([along, across])[:, None, None], None

    waves = wavenumbers, jnp.sin(headings), jnp.cos(headings), phases
    return jax.lax.scan(add_wave, jnp.zeros((2, *x.shape), x.dtype), waves)[0]


def sea(volume: Array, x: Grid, y: Grid, time: float) -> Picture:
    """Deep-water waves that mirror a low sun. The water's slope picks the part of the sky that it shows."""
    horizon = 0.7
    dip = jnp.maximum(horizon - y, 1e-3)
    facing, sideways = _sea_slopes(volume, x, dip, time)
    mirrored = _sunset(x + 2.2 * sideways * (dip + 0.15), jnp.abs(dip * 0.4 + 0.135 + 1.7 * facing))
    fresnel = 0.14 + 0.8 * (1 - jnp.clip(dip * 0.6 + 1.5 * facing, 0, 1)) ** 4
    water = blend(jnp.array([0.02, 0.1, 0.17]), mirrored, fresnel)
    cloud = jax.nn.sigmoid(2 * noise(volume, 1.6 * x, 15 * y, 0.0, 4) - 1.5) * 4 * (y - horizon)
    sky = blend(_sunset(x, y - horizon), jnp.array([0.98, 0.66, 0.52]), 0.7 * cloud)
    return blend(water, sky, (y - horizon) * len(y) + 0.5)


def flame(volume: Array, x: Grid, y: Grid, time: float, lean: Grid | float = 0.0) -> Picture:
    """Rising turbulence, coloured by its heat, over a bed of embers. `lean` moves the fire to the right."""
    stretched_y = jnp.sqrt(y + 0.15)  # the gas speeds up, and stretches, as it rises
    swayed_x = x - lean + 0.055 * y * noise(volume, 3 * x, 5 * stretched_y - 3 * time, 0.8 * time, 2)
    turbulence = noise(volume, 8 * swayed_x, 7 * stretched_y - 5.5 * time, 1.1 * time + 5, 4)
    heat = 1.12 - 1.3 * y - (swayed_x / 0.5) ** 2 + (0.07 + 0.17 * y) * turbulence
    fire = gradient(
        heat,
        {
            0.1: (0, 0, 0),
            0.25: (0.5, 0.06, 0),
            0.45: (0.92, 0.3, 0.02),
            0.75: (1, 0.68, 0.14),
            1.1: (1, 0.96, 0.72),
        },
    )
    halo = jnp.exp(-3 * jnp.hypot(0.8 * (x - lean / 2), y - 0.2))[..., None] * jnp.array([0.5, 0.17, 0.05])
    cracks = jnp.exp(-4 * jnp.abs(noise(volume, 13 * x, 24 * y, 9.0, 2)))
    glow = cracks * jnp.exp(-((x / 0.55) ** 2)) * (0.85 + 0.15 * noise(volume, 6 * x, 6 * y, 1.5 * time))
    embers = gradient(glow, {0: (0.05, 0.025, 0.025), 0.4: (0.55, 0.08, 0.01), 1: (1, 0.7, 0.2)})
    bed_height = 0.05 + 0.09 * jnp.exp(-((x / 0.5) ** 2)) + 0.01 * noise(volume, 12 * x, 0 * y, 3.0, 2)
    return blend(jnp.array([0.02, 0.02, 0.04]) + halo + fire, embers, (bed_height - y) * 60)


def wind(volume: Array, time: Array | float) -> Array:
    """Gusts of a second or two, mostly between -1 and 1. Positive blows to the right."""
    zero = jnp.zeros_like(jnp.asarray(time))
    return jnp.tanh(0.7 * noise(volume, 1.2 * time + 3, zero + 2.5, zero + 11.5, 2))


def windy_flame(volume: Array, x: Grid, y: Grid, time: float) -> Picture:
    """The flame, bent by `wind`. A gust takes a moment to reach its tip."""
    return flame(volume, x, y, time, lean=0.6 * y * wind(volume, time - 0.15 * y))


def smoke(volume: Array, x: Grid, y: Grid, time: float) -> Picture:
    """A plume that curls as it widens, lit from the upper left."""

    def density(x: Grid, y: Grid) -> Grid:
        rise = 3.2 * jnp.log(y + 0.45) - 1.1 * time
        across = (x + 0.25 - 0.4 * y**2) / (0.07 + 0.3 * y)
        curl = 0.2 * noise(volume, 0.8 * across, 1.2 * rise, 0.3 * time, 2)
        billows = noise(volume, 1.1 * across + curl, 2 * rise - curl, 0.35 * time + 7, 4)
        return jax.nn.softplus(4 * (0.8 - (across + curl) ** 2 + 0.35 * billows)) / 4 * (1.5 - y)

    thickness = density(x, y)
    # The smoke at two points towards the light casts the shade.
    light = jnp.exp(
        -0.7 * density(x - 0.02, y + 0.015) - 0.3 * density(x - 0.06, y + 0.04) + 0.55 * thickness
    )
    lit = gradient(light, {0.1: (0.2, 0.23, 0.32), 0.6: (0.62, 0.62, 0.68), 1.1: (1, 0.93, 0.84)})
    dusk = gradient(y, {0: (0.2, 0.15, 0.2), 0.5: (0.08, 0.11, 0.2), 1: (0.03, 0.05, 0.12)})
    return blend(dusk, lit, 1 - jnp.exp(-2.2 * thickness))


def collage(volume: Array, x: Grid, y: Grid, time: float) -> Picture:
    """Close-ups of smoke, flame and sea, in three regions with wavy borders."""
    plume_y = 0.4 + 0.55 * y
    plume = smoke(volume, 0.33 * x - 0.12 + 0.4 * plume_y**2, plume_y, 1.5 * time)
    fire = flame(volume, 0.4 * x - 0.16, 0.5 * y + 0.06, time)
    upper_half = blend(plume, fire, (x - 0.08 * jnp.sin(9 * y)) * 1e3)
    return blend(sea(volume, x, 1.3 * y, time), upper_half, (y - 0.36 - 0.05 * jnp.sin(6 * x)) * 1e3)
