"""Built-in sources that are not clips: two images and a sound.

The numbers were chosen for their look and sound. Triples are RGB colours, and each random part has a fixed
seed of its own.
"""

import numpy as np
from scipy import ndimage, signal

# The images have this many pixels on a side.
SIDE = 256
# The sound has this many samples per second.
RATE = 22050
# The size of a brick with its mortar, in pixels. Each course is shifted by half a brick.
BRICK_HEIGHT = 16
BRICK_WIDTH = 40
# The mortar's lines are centred this many pixels from a brick's top and left, and fade out within this many
# pixels of that.
MORTAR_CENTRE = 2
MORTAR_REACH = 2.2
# The mean rate of sparks, and their mean amplitude.
SPARKS_PER_SECOND = 25
SPARK_AMPLITUDE = 0.1
# A spark, and the filter of the rumble, decay by these factors from one sample to the next.
SPARK_DECAY = 0.98
RUMBLE_DECAY = 0.99
# The gain of the rumble's filter, and the amplitude of the steady hiss.
RUMBLE_GAIN = 0.004
HISS = 0.003


def _grain(seed: int, size: float) -> np.ndarray:
    """Make noise of unit variance, blurred by a Gaussian with a standard deviation of `size` pixels."""
    grain = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((SIDE, SIDE)), size)
    return grain / grain.std()


def wall() -> np.ndarray:
    """Make an RGB image of courses of bricks, each brick of its own shade."""
    # Noise in the coordinates makes the edges rough.
    y, x = np.mgrid[:SIDE, :SIDE] + 0.5 * np.stack([_grain(0, 3), _grain(1, 3)])
    course, down = np.divmod(y, BRICK_HEIGHT)
    brick, across = np.divmod(x + BRICK_WIDTH // 2 * course, BRICK_WIDTH)
    shades = np.random.default_rng(2).normal(1, 0.1, (32, 32))  # more than there are courses and bricks
    shade = shades[course.astype(int), brick.astype(int)]
    clay = (shade + 0.07 * _grain(3, 0.8))[..., None] * [0.62, 0.3, 0.22]
    from_mortar = np.minimum(np.abs(down - MORTAR_CENTRE), np.abs(across - MORTAR_CENTRE))
    mortar_opacity = (MORTAR_REACH - from_mortar).clip(0, 1)[..., None]
    return (clay + mortar_opacity * ([0.8, 0.77, 0.7] - clay)).clip(0, 1).astype(np.float32)


def moss() -> np.ndarray:
    """Make an RGB image of green tufts, whose brightness varies in patches."""
    tufts = np.abs(_grain(4, 1.2)) * (1 + 0.4 * _grain(5, 7)) + 0.25 * _grain(6, 3)
    return ([0.1, 0.2, 0.06] + tufts[..., None] * [0.14, 0.2, 0.05]).clip(0, 1).astype(np.float32)


def crackle(seconds: float = 3) -> np.ndarray:
    """Make a fire's rumble and its sparks, in stereo.

    Sparks are random impulses that decay exponentially and modulate white noise. The rumble is low-pass
    noise.
    """
    rng = np.random.default_rng(7)
    count = round(seconds * RATE)
    sparks = (rng.random(count) < SPARKS_PER_SECOND / RATE) * rng.exponential(SPARK_AMPLITUDE, count)
    stereo_gains = rng.uniform(0.3, 1, (count, 2))
    bursts = signal.lfilter([1], [1, -SPARK_DECAY], sparks[:, None] * stereo_gains, axis=0)
    rumble = signal.lfilter([RUMBLE_GAIN], [1, -RUMBLE_DECAY], rng.standard_normal((count, 1)), axis=0)
    return np.tanh(rumble + (bursts + HISS) * rng.standard_normal((count, 1))).astype(np.float32)
