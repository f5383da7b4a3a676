"""Built-in sources that are not clips: two images and a sound."""

import numpy as np
from scipy import ndimage, signal

# The images have this many pixels on a side.
SIDE = 256
# The sound has this many samples per second.
RATE = 22050


def _grain(seed: int, size: float) -> np.ndarray:
    """Make noise of unit variance, blurred by a Gaussian with a standard deviation of `size` pixels."""
    grain = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((SIDE, SIDE)), size)
    return grain / grain.std()


def wall() -> np.ndarray:
    """Make an RGB image of courses of bricks, each brick of its own shade."""
    y, x = np.mgrid[:SIDE, :SIDE] + 0.5 * np.stack([_grain(0, 3), _grain(1, 3)])
    course, down = np.divmod(y, 16)
    brick, across = np.divmod(x + 20 * course, 40)
    shade = np.random.default_rng(2).normal(1, 0.1, (32, 32))[course.astype(int), brick.astype(int)]
    clay = (shade + 0.07 * _grain(3, 0.8))[..., None] * [0.62, 0.3, 0.22]
    mortar = (2.2 - np.minimum(np.abs(down - 2), np.abs(across - 2))).clip(0, 1)[..., None]
    return (clay + mortar * ([0.8, 0.77, 0.7] - clay)).clip(0, 1).astype(np.float32)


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
    sparks = (rng.random(count) < 25 / RATE) * rng.exponential(0.1, count)
    bursts = signal.lfilter([1], [1, -0.98], sparks[:, None] * rng.uniform(0.3, 1, (count, 2)), axis=0)
    rumble = signal.lfilter([0.004], [1, -0.99], rng.standard_normal((count, 1)), axis=0)
    return np.tanh(rumble + (bursts + 0.003) * rng.standard_normal((count, 1))).astype(np.float32)
