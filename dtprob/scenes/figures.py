"""Things that keep their shape as they move. Points are complex numbers, x + iy."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from dtprob.scenes.nature import sea
from dtprob.scenes.shading import Grid, Picture, blend, gradient, noise

SWING_SECONDS = 1.3
# The half axes of the head, and the centres of its parts.
HEAD = (0.24, 0.31)
EYES = (-0.095 + 0.04j, 0.095 + 0.04j)
NOSE = -0.05j
MOUTH = -0.15j


def _oval(points: Array, width: ArrayLike, height: ArrayLike) -> Grid:
    """An opacity with an edge about one pixel wide."""
    radius = jnp.hypot(points.real / width, points.imag / height)
    return 0.5 + (1 - radius) * jnp.minimum(width, height) * len(points)


def pendulum(volume: Array, x: Grid, y: Grid, time: float) -> Picture:
    """A brass ball on a rod. Its reach and its tempo wander."""
    reach, lag = noise(volume, jnp.array([1.0, 5.0]), 2.0, 0.45 * time)
    angle = (0.52 + 0.06 * reach) * jnp.sin(2 * jnp.pi * time / SWING_SECONDS + 0.15 * lag)
    wall = gradient(
        y + 0.03 * noise(volume, 2 * x, 9 * y, 4.0, 3), {0: (0.1, 0.16, 0.22), 1: (0.3, 0.42, 0.5)}
    )
    from_pivot = x + 1j * (y - 1)
    from_ball = from_pivot + 0.76j * jnp.exp(1j * angle)
    along = from_pivot * jnp.exp(-1j * angle)
    rod = (0.5 + (0.006 - jnp.abs(along.real)) * len(y)) * (along.imag > -0.76)
    shadow = 0.45 * jnp.exp(-((jnp.abs(from_ball - 0.05 + 0.05j) / 0.12) ** 4))
    brass = gradient(
        jnp.abs(from_ball + 0.035 - 0.04j),
        {0: (1, 1, 0.9), 0.035: (0.95, 0.76, 0.3), 0.16: (0.3, 0.16, 0.04)},
    )
    behind = blend(wall * (1 - shadow[..., None]), jnp.array([0.85, 0.85, 0.8]), rod)
    return blend(behind, brass, _oval(from_ball, 0.11, 0.11))


def boat(volume: Array, x: Grid, y: Grid, time: float) -> Picture:
    """The sea, and a boat that takes six seconds to sail across it."""
    half_width = x[0, -1]
    p = x + 1j * y - (half_width + 0.15) * (time / 3 - 1) - 1j * (0.22 + 0.008 * jnp.sin(4 * time))
    p *= jnp.exp(0.06j * jnp.sin(3 * time))
    hull = jnp.minimum(_oval(p, 0.13, 0.055), 0.5 - p.imag * len(y))
    sail = 0.5 + len(y) * jnp.minimum(p.imag + 0.005, 0.09 - 0.4 * p.imag - jnp.abs(p.real))
    water = blend(sea(volume, x, y, time), jnp.array([0.1, 0.75, 0.35]), sail)
    return blend(water, jnp.array([0.95, 0.95, 1.0]), hull)


def _pose(volume: Array, time: ArrayLike) -> tuple[Array, Array, Array, Array]:
    """The head's centre and turn, the height of the open mouth, and the gaze."""
    rates = jnp.array([0.7, 0.9, 0.8, 3.0, 1.2])
    across, up, tilt, talk, gaze = jnp.tanh(0.7 * noise(volume, 2.5 * jnp.arange(5), 1.0, rates * time))
    return 0.11 * across + 1j * (0.5 + 0.04 * up), jnp.exp(0.22j * tilt), 0.03 + 0.02 * talk, 0.018 * gaze


def face(volume: Array, x: Grid, y: Grid, time: float) -> Picture:
    """A cartoon head that sways and talks."""
    centre, turn, jaw, gaze = _pose(volume, time)
    p = (x + 1j * y - centre) / turn
    skin = gradient(jnp.abs(p + 0.06 - 0.05j), {0.05: (0.98, 0.8, 0.64), 0.4: (0.8, 0.54, 0.4)})
    hair = gradient(
        noise(volume, 50 * p.real, 5 * p.imag, 3.0), {-2: (0.16, 0.08, 0.05), 2: (0.42, 0.24, 0.12)}
    )
    head = blend(skin, hair, (p.imag - 0.19 + 2.2 * (p.real - 0.04) ** 2) * len(y))
    parts = [((0.78, 0.5, 0.38), p - NOSE, 0.028, 0.018), ((0.72, 0.3, 0.28), p - MOUTH, 0.085, jaw + 0.01)]
    parts.append(((0.25, 0.05, 0.06), p - MOUTH, 0.07, jaw))
    for eye in EYES:
        parts += [((1, 1, 1), p - eye, 0.05, 0.03), ((0.1, 0.22, 0.3), p - eye - gaze, 0.022, 0.024)]
        parts.append(((0.25, 0.13, 0.08), p - eye - 0.06j, 0.055, 0.009))
    for colour, *oval in parts:
        head = blend(head, jnp.array(colour), _oval(*oval))  # type: ignore[arg-type]
    return blend(gradient(y, {0: (0.2, 0.45, 0.5), 1: (0.5, 0.74, 0.76)}), head, _oval(p, *HEAD))


def face_points(volume: Array, time: ArrayLike) -> Complex[Array, "L"]:
    """Round the head, the mouth and the eyes, and on the nose."""
    centre, turn, jaw, _ = _pose(volume, time)
    rings: list[tuple[complex, float, Any, int]] = [
        (0j, *HEAD, 12),
        (MOUTH, 0.085, jaw + 0.01, 6),
        *((eye, 0.05, 0.03, 4) for eye in EYES),
    ]
    rings.append((NOSE, 0, 0, 1))
    points = []
    for middle, width, height, count in rings:
        angles = 2 * jnp.pi * jnp.arange(count) / count
        points.append(middle + width * jnp.cos(angles) + 1j * height * jnp.sin(angles))
    return centre + turn * jnp.concatenate(points)
