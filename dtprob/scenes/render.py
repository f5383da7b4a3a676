"""Rendering the built-in scenes, and the wind and the landmarks that go with two of them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.core.checks import check_choice, check_count, check_memory, check_size
from dtprob.core.frames import DEFAULT_FPS
from dtprob.media.clips.reading import Video
from dtprob.scenes import figures, nature
from dtprob.scenes.shading import noise_volume

# A shader maps a cube of random noise, the coordinates x and y of the pixels, and a time in seconds to an RGB
# picture. y runs from 0 at the bottom to 1 at the top, and x is in the same unit, with 0 in the middle.
SHADERS = {
    "sea": nature.sea,
    "flame": nature.flame,
    "smoke": nature.smoke,
    "windy_flame": nature.windy_flame,
    "collage": nature.collage,
    "pendulum": figures.pendulum,
    "face": figures.face,
    "boat": figures.boat,
}
# A pixel has three bytes, and is held twice while the frames are stacked.
BYTES_PER_PIXEL = 6


def render_scene(
    name: str, num_frames: int = 150, *, size: tuple[int, int] = (320, 180), seed: int = 0
) -> Video:
    """Render a built-in scene at `size` = (width, height).

    The scenes are "sea", "flame", "windy_flame", "smoke", "collage", "pendulum", "face" and "boat".
    `scene_wind` gives the wind that bends the windy flame.
    """
    check_choice("scene", name, SHADERS)
    num_frames = check_count("num_frames", num_frames)
    width, height = check_size(size)
    check_memory("the scene", BYTES_PER_PIXEL * num_frames * width * height, "render fewer or smaller frames")
    volume = jnp.asarray(noise_volume(check_count("seed", seed, 0)))
    frames = [_shade(name, width, height, volume, t / DEFAULT_FPS) for t in range(num_frames)]
    return Video(np.stack(frames), DEFAULT_FPS)


def scene_wind(num_frames: int = 150, *, seed: int = 0) -> Float[np.ndarray, "T 1"]:
    """The wind in `render_scene("windy_flame")` of the same seed, from -1 to 1. Positive blows rightwards."""
    times = jnp.arange(check_count("num_frames", num_frames)) / DEFAULT_FPS
    return np.array(jax.jit(nature.wind)(noise_volume(check_count("seed", seed, 0)), times))[:, None]


def face_landmarks(num_frames: int, size: tuple[int, int], seed: int = 0) -> Float[np.ndarray, "T L 2"]:
    """Return the (x, y) landmarks of the scene "face" in each frame, in pixels."""
    times = jnp.arange(num_frames) / DEFAULT_FPS
    points = np.asarray(jax.jit(jax.vmap(figures.face_points, (None, 0)))(noise_volume(seed), times))
    width, height = size
    # The points are x + iy in the shaders' coordinates. This inverts the grid of `_shade`.
    return np.dstack([points.real * height + (width - 1) / 2, (1 - points.imag) * height - 0.5])


@partial(jax.jit, static_argnums=(0, 1, 2))
def _shade(name: str, width: int, height: int, volume: Array, time: float) -> Array:
    """Render one frame as (height, width, 3) uint8, by running the scene's shader at the pixels' centres."""
    x, y = jnp.meshgrid(
        (jnp.arange(width) - (width - 1) / 2) / height, 1 - (jnp.arange(height) + 0.5) / height
    )
    return jnp.round(255 * jnp.clip(SHADERS[name](volume, x, y, time), 0, 1)).astype(jnp.uint8)
