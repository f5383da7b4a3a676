"""Shaders for things that keep their shape as they move.

A shader maps `volume`, the random cube that `noise` reads, the (H, W) coordinates `x` and `y`, and a `time`
in seconds to an RGB picture. y runs from 0 at the bottom to 1 at the top, and x is in the same unit, with 0
in the middle.

Points are complex numbers, x + iy, so a subtraction moves a shape and a product turns it. `len(y)` is the
frame's height in pixels. So the opacity 0.5 + d len(y), for a distance d inside a shape, gives it an edge one
pixel wide. `blend(below, above, opacity)` clips that to [0, 1].

The numbers were chosen for their look. Triples are RGB colours, and lengths are in frame heights. Angles are
in radians. In `noise(volume, x, y, z)`, the factor on a coordinate is the number of features per unit, a term
in `time` makes the pattern move or change, and a constant picks an unrelated part of the cube.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from dtprob.scenes.nature import sea
from dtprob.scenes.shading import Grid, Picture, blend, colour_ramp, noise

# The pendulum's mean period.
SWING_SECONDS = 1.3
# The mean amplitude of its swing.
SWING_ANGLE = 0.52
# The rod hangs from the middle of the top edge, and ends at the centre of the ball.
ROD_LENGTH = 0.76
ROD_HALF_WIDTH = 0.006
BALL_RADIUS = 0.11
# The half axes of the head, in frame heights.
HEAD_HALF_WIDTH = 0.24
HEAD_HALF_HEIGHT = 0.31
# The centres of the face's parts, relative to that of the head.
EYES = (-0.095 + 0.04j, 0.095 + 0.04j)
NOSE = -0.05j
MOUTH = -0.15j
# The half axes of an eye, and the lips' half width and thickness. The landmarks lie on those outlines.
EYE_HALF_WIDTH = 0.05
EYE_HALF_HEIGHT = 0.03
LIPS_HALF_WIDTH = 0.085
LIP_THICKNESS = 0.01


def _oval(points: Array, width: ArrayLike, height: ArrayLike) -> Grid:
    """Return the opacity of an ellipse about 0 with these half axes. Its edge is about one pixel wide."""
    radius = jnp.hypot(points.real / width, points.imag / height)
    return 0.5 + (1 - radius) * jnp.minimum(width, height) * len(points)


def pendulum(volume: Array, x: Grid, y: Grid, time: float) -> Picture:
    """A brass ball on a rod. The amplitude and the phase of its swing wander."""
    amplitude_noise, phase_noise = noise(volume, jnp.array([1.0, 5.0]), 2.0, 0.45 * time)
    amplitude = SWING_ANGLE + 0.06 * amplitude_noise
    angle = amplitude * jnp.sin(2 * jnp.pi * time / SWING_SECONDS + 0.15 * phase_noise)
    wall = colour_ramp(
        y + 0.03 * noise(volume, 2 * x, 9 * y, 4.0, octaves=3), {0: (0.1, 0.16, 0.22), 1: (0.3, 0.42, 0.5)}
    )
    from_pivot = x + 1j * (y - 1)
    from_ball = from_pivot + 1j * ROD_LENGTH * jnp.exp(1j * angle)
    in_rod_frame = from_pivot * jnp.exp(-1j * angle)
    rod = (0.5 + (ROD_HALF_WIDTH - jnp.abs(in_rod_frame.real)) * len(y)) * (in_rod_frame.imag > -ROD_LENGTH)
    # The light comes from the upper left: the shadow lies to the lower right, and the highlight opposite.
    shadow = 0.45 * jnp.exp(-((jnp.abs(from_ball - 0.05 + 0.05j) / 0.12) ** 4))
    brass = colour_ramp(
        jnp.abs(from_ball + 0.035 - 0.04j),
        {0: (1, 1, 0.9), 0.035: (0.95, 0.76, 0.3), 0.16: (0.3, 0.16, 0.04)},
    )
    behind = blend(wall * (1 - shadow[..., None]), jnp.array([0.85, 0.85, 0.8]), rod)
    return blend(behind, brass, _oval(from_ball, BALL_RADIUS, BALL_RADIUS))


def boat(volume: Array, x: Grid, y: Grid, time: float) -> Picture:
    """The sea, and a boat that takes six seconds to sail across it."""
    half_width = x[0, -1]  # of the frame
    # The boat starts and ends just outside the frame, and bobs up and down.
    boat_x = (half_width + 0.15) * (time / 3 - 1)
    boat_y = 0.22 + 0.008 * jnp.sin(4 * time)
    points = x + 1j * y - boat_x - 1j * boat_y  # each pixel, relative to the boat
    points *= jnp.exp(0.06j * jnp.sin(3 * time))  # it rolls
    # These are opacities. The hull is the lower half of an ellipse, and the sail is a triangle above it.
    hull = jnp.minimum(_oval(points, 0.13, 0.055), 0.5 - points.imag * len(y))
    sail = 0.5 + len(y) * jnp.minimum(points.imag + 0.005, 0.09 - 0.4 * points.imag - jnp.abs(points.real))
    behind_hull = blend(sea(volume, x, y, time), jnp.array([0.1, 0.75, 0.35]), sail)
    return blend(behind_hull, jnp.array([0.95, 0.95, 1.0]), hull)


def _pose(volume: Array, time: ArrayLike) -> tuple[Array, Array, Array, Array]:
    """Return the head's centre, its rotation, the half height of the open mouth, and the irises' shift.

    The centre is a point, the rotation a unit complex number, and the shift is to the right.
    """
    # Five unrelated noises, each between -1 and 1, change about this many times a second.
    rates = jnp.array([0.7, 0.9, 0.8, 3.0, 1.2])
    across, up, tilt, talk, gaze = jnp.tanh(0.7 * noise(volume, 2.5 * jnp.arange(5), 1.0, rates * time))
    centre = 0.11 * across + 1j * (0.5 + 0.04 * up)
    turn = jnp.exp(0.22j * tilt)
    jaw = 0.03 + 0.02 * talk
    return centre, turn, jaw, 0.018 * gaze


def face(volume: Array, x: Grid, y: Grid, time: float) -> Picture:
    """A cartoon head that sways and talks."""
    centre, turn, jaw, gaze = _pose(volume, time)
    points = (x + 1j * y - centre) / turn
    skin = colour_ramp(jnp.abs(points + 0.06 - 0.05j), {0.05: (0.98, 0.8, 0.64), 0.4: (0.8, 0.54, 0.4)})
    hair = colour_ramp(
        noise(volume, 50 * points.real, 5 * points.imag, 3.0), {-2: (0.16, 0.08, 0.05), 2: (0.42, 0.24, 0.12)}
    )
    above_hairline = points.imag - 0.19 + 2.2 * (points.real - 0.04) ** 2  # the hairline is a parabola
    head = blend(skin, hair, above_hairline * len(y))
    # Each part is an ellipse: its colour, the pixels relative to its centre, and its half axes.
    parts: list[tuple[tuple[float, float, float], Array, float, ArrayLike]] = [
        ((0.78, 0.5, 0.38), points - NOSE, 0.028, 0.018),
        ((0.72, 0.3, 0.28), points - MOUTH, LIPS_HALF_WIDTH, jaw + LIP_THICKNESS),  # lips
        ((0.25, 0.05, 0.06), points - MOUTH, 0.07, jaw),  # inside of the mouth
    ]
    for eye in EYES:
        parts += [
            ((1, 1, 1), points - eye, EYE_HALF_WIDTH, EYE_HALF_HEIGHT),  # white
            ((0.1, 0.22, 0.3), points - eye - gaze, 0.022, 0.024),  # iris
            ((0.25, 0.13, 0.08), points - eye - 0.06j, 0.055, 0.009),  # brow
        ]
    for colour, offsets, half_width, half_height in parts:
        head = blend(head, jnp.array(colour), _oval(offsets, half_width, half_height))
    backdrop = colour_ramp(y, {0: (0.2, 0.45, 0.5), 1: (0.5, 0.74, 0.76)})
    return blend(backdrop, head, _oval(points, HEAD_HALF_WIDTH, HEAD_HALF_HEIGHT))


def face_points(volume: Array, time: ArrayLike) -> Complex[Array, "L"]:
    """Return the landmarks of `face`: rings round the head, the mouth and the eyes, and then the nose."""
    centre, turn, jaw, _ = _pose(volume, time)
    # Each ring has a centre, two half axes and a number of points.
    rings: list[tuple[complex, float, ArrayLike, int]] = [
        (0j, HEAD_HALF_WIDTH, HEAD_HALF_HEIGHT, 12),
        (MOUTH, LIPS_HALF_WIDTH, jaw + LIP_THICKNESS, 6),
        *((eye, EYE_HALF_WIDTH, EYE_HALF_HEIGHT, 4) for eye in EYES),
        (NOSE, 0, 0, 1),
    ]
    points = []
    for middle, half_width, half_height, count in rings:
        angles = 2 * jnp.pi * jnp.arange(count) / count
        points.append(middle + half_width * jnp.cos(angles) + 1j * half_height * jnp.sin(angles))
    return centre + turn * jnp.concatenate(points)
