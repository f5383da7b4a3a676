"""Shaders for water, fire and smoke.

A shader maps `volume`, the random cube that `noise` reads, the (H, W) coordinates `x` and `y`, and a `time`
in seconds to an RGB picture. y runs from 0 at the bottom to 1 at the top, and x is in the same unit, with 0
in the middle.

The sea is a sum of travelling waves. Fire and smoke are fractal noise that moves upwards, passed through a
`colour_ramp`, which interpolates between the colours given for some values. `blend(below, above, opacity)`
clips the opacity to [0, 1], so a distance times a large factor gives a sharp edge.

The numbers were chosen for their look. Triples are RGB colours, and lengths are in frame heights. In
`noise(volume, x, y, z)`, the factor on a coordinate is the number of features per unit, a term in `time`
makes the pattern move or change, and a constant picks an unrelated part of the cube.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.scenes.shading import VOLUME_SIDE, Grid, Picture, blend, colour_ramp, noise

# The acceleration of gravity, in metres per second squared.
GRAVITY = 9.8
# The factor that turns a distance into the opacity of a hard edge between the regions of `collage`.
HARD_EDGE = 1e3


def _fast_cosine(phase: Array) -> Array:
    """Approximate the cosine to within 2%, with a cubic that is several times cheaper."""
    turns = phase / (2 * jnp.pi)
    ramp = 1 - 4 * jnp.abs(turns - jnp.round(turns))  # a triangle wave, whose corners the cubic rounds
    return ramp * (1.5 - 0.5 * ramp**2)


def _sunset(bearing: Grid, elevation: Grid) -> Picture:
    """Return the colour of the evening sky, with the sun and its glow.

    `bearing` is the x of a direction, and `elevation` its height above the horizon.
    """
    sky = colour_ramp(
        elevation, {0: (1, 0.62, 0.32), 0.1: (0.9, 0.52, 0.44), 0.25: (0.4, 0.38, 0.58), 0.6: (0.1, 0.2, 0.4)}
    )
    from_sun = jnp.hypot(bearing - 0.22, elevation - 0.09)
    halo = 0.55 * jnp.exp(-from_sun / 0.12)
    disc = 3 * jax.nn.sigmoid((0.03 - from_sun) / 0.003)
    glow = halo + disc
    return sky + glow[..., None] * jnp.array([1, 0.72, 0.36])


def _sea_slopes(volume: Array, x: Grid, dip: Grid, time: float) -> Float[Array, "2 H W"]:
    """Sum the waves' slopes along the line of sight and across it, at `dip` frame heights below the horizon.

    A pixel shows the water at the distance eye_height / dip, and x times that distance to the side. Lengths
    on the water are in metres. The waves have random headings and phases. Their frequencies are proportional
    to sqrt(g k) for the wavenumber k, as in deep water.
    """
    eye_height = 3.0
    num_waves = 72
    distance = eye_height / dip
    # A coarse grid of 12 x 6 x 2 values of the volume gives two standard normal numbers for each wave.
    draws = (
        volume[: -1 : VOLUME_SIDE // 12, : -1 : VOLUME_SIDE // 6, : -1 : VOLUME_SIDE // 2]
        .reshape(num_waves, 2)
        .T
    )
    wavenumbers = jnp.geomspace(0.7, 22, num_waves)
    headings = 0.3 + 0.65 * draws[0]  # in radians from the line of sight
    phases = (
        0.8 * jnp.sqrt(GRAVITY * wavenumbers) * time + 40 * draws[1]
    )  # they start spread over many cycles
    # The footprint is the stretch of surface that one row of pixels covers. Waves that are shorter would
    # alias, so they are faded out.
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
    slope_along, slope_across = _sea_slopes(volume, x, dip, time)
    reflected_bearing = x + 2.2 * slope_across * (dip + 0.15)
    reflected_elevation = jnp.abs(dip * 0.4 + 0.135 + 1.7 * slope_along)
    mirrored = _sunset(reflected_bearing, reflected_elevation)
    # Water reflects more of the sky, and shows less of its own colour, the more grazing the view is.
    fresnel = 0.14 + 0.8 * (1 - jnp.clip(dip * 0.6 + 1.5 * slope_along, 0, 1)) ** 4
    water = blend(jnp.array([0.02, 0.1, 0.17]), mirrored, fresnel)
    # The clouds are streaks of noise, which thin out towards the horizon.
    cloud_opacity = (
        jax.nn.sigmoid(2 * noise(volume, 1.6 * x, 15 * y, 0.0, octaves=4) - 1.5) * 4 * (y - horizon)
    )
    sky = blend(_sunset(x, y - horizon), jnp.array([0.98, 0.66, 0.52]), 0.7 * cloud_opacity)
    return blend(water, sky, (y - horizon) * len(y) + 0.5)


def flame(volume: Array, x: Grid, y: Grid, time: float, lean: Grid | float = 0.0) -> Picture:
    """Rising turbulence, coloured by its heat, over a bed of embers. `lean` moves the fire to the right."""
    stretched_y = jnp.sqrt(y + 0.15)  # the gas speeds up, and stretches, as it rises
    swayed_x = x - lean + 0.055 * y * noise(volume, 3 * x, 5 * stretched_y - 3 * time, 0.8 * time, octaves=2)
    turbulence = noise(volume, 8 * swayed_x, 7 * stretched_y - 5.5 * time, 1.1 * time + 5, octaves=4)
    # The heat falls with height and to either side, and the turbulence matters more towards the tip.
    heat = 1.12 - 1.3 * y - (swayed_x / 0.5) ** 2 + (0.07 + 0.17 * y) * turbulence
    fire = colour_ramp(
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
    # The embers glow along the lines where a still noise crosses 0, most in the middle, and flicker.
    cracks = jnp.exp(-4 * jnp.abs(noise(volume, 13 * x, 24 * y, 9.0, octaves=2)))
    glow = cracks * jnp.exp(-((x / 0.55) ** 2)) * (0.85 + 0.15 * noise(volume, 6 * x, 6 * y, 1.5 * time))
    embers = colour_ramp(glow, {0: (0.05, 0.025, 0.025), 0.4: (0.55, 0.08, 0.01), 1: (1, 0.7, 0.2)})
    bed_height = (
        0.05 + 0.09 * jnp.exp(-((x / 0.5) ** 2)) + 0.01 * noise(volume, 12 * x, 0 * y, 3.0, octaves=2)
    )
    return blend(jnp.array([0.02, 0.02, 0.04]) + halo + fire, embers, (bed_height - y) * 60)


def wind(volume: Array, time: Array | float) -> Array:
    """Return the wind at each time: gusts of a second or two, between -1 and 1. Positive blows rightwards."""
    zero = jnp.zeros_like(jnp.asarray(time))
    return jnp.tanh(0.7 * noise(volume, 1.2 * time + 3, zero + 2.5, zero + 11.5, octaves=2))


def windy_flame(volume: Array, x: Grid, y: Grid, time: float) -> Picture:
    """The flame, bent by `wind`. A gust takes a moment to reach its tip."""
    return flame(volume, x, y, time, lean=0.6 * y * wind(volume, time - 0.15 * y))


def smoke(volume: Array, x: Grid, y: Grid, time: float) -> Picture:
    """A plume that curls as it widens, lit from the upper left."""

    def density(x: Grid, y: Grid) -> Grid:
        # `rise` and `across` are coordinates that move up with the smoke, and whose units grow with height.
        rise = 3.2 * jnp.log(y + 0.45) - 1.1 * time
        from_centre_line = x + 0.25 - 0.4 * y**2
        half_width = 0.07 + 0.3 * y
        across = from_centre_line / half_width
        curl = 0.2 * noise(volume, 0.8 * across, 1.2 * rise, 0.3 * time, octaves=2)
        billows = noise(volume, 1.1 * across + curl, 2 * rise - curl, 0.35 * time + 7, octaves=4)
        # The density is a parabola across the plume, softly cut off at 0. It thins with height.
        return jax.nn.softplus(4 * (0.8 - (across + curl) ** 2 + 0.35 * billows)) / 4 * (1.5 - y)

    thickness = density(x, y)
    # The shadow grows with the density at two points towards the light, less part of the pixel's own.
    light = jnp.exp(
        -0.7 * density(x - 0.02, y + 0.015) - 0.3 * density(x - 0.06, y + 0.04) + 0.55 * thickness
    )
    lit = colour_ramp(light, {0.1: (0.2, 0.23, 0.32), 0.6: (0.62, 0.62, 0.68), 1.1: (1, 0.93, 0.84)})
    dusk = colour_ramp(y, {0: (0.2, 0.15, 0.2), 0.5: (0.08, 0.11, 0.2), 1: (0.03, 0.05, 0.12)})
    return blend(dusk, lit, 1 - jnp.exp(-2.2 * thickness))


def collage(volume: Array, x: Grid, y: Grid, time: float) -> Picture:
    """Close-ups of smoke, flame and sea, in three regions with wavy borders."""
    # Each shader is given scaled and shifted coordinates, so that its moving part fills its region. The term
    # in plume_y^2 follows the plume's bend. Smoke is at the upper left, fire at the upper right, sea below.
    plume_y = 0.4 + 0.55 * y
    plume = smoke(volume, 0.33 * x - 0.12 + 0.4 * plume_y**2, plume_y, 1.5 * time)
    fire = flame(volume, 0.4 * x - 0.16, 0.5 * y + 0.06, time)
    upper_half = blend(plume, fire, (x - 0.08 * jnp.sin(9 * y)) * HARD_EDGE)
    return blend(sea(volume, x, 1.3 * y, time), upper_half, (y - 0.36 - 0.05 * jnp.sin(6 * x)) * HARD_EDGE)
