"""Clips with something planted in them: a moving camera, traffic, or a sound track."""

from fractions import Fraction

import av
import numpy as np
from scipy import ndimage


def landscape(seed=0, shape=(200, 360)):
    """A still picture with detail at several scales."""
    random = np.random.default_rng(seed)
    layers = [ndimage.gaussian_filter(random.standard_normal((*shape, 3)), (s, s, 1)) for s in (1.5, 4, 12)]
    return (0.45 + 0.07 * sum(layer / layer.std() for layer in layers)).clip(0, 1)


def river(count, shape, seed=1):
    """Water that flows to the right at 1.5 pixels a frame, and changes its look in about ten."""
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).standard_normal((count, *shape)), (4, 1.5, 1.5)
    )
    flowing = [ndimage.shift(frame, (0, 1.5 * t), order=1, mode="grid-wrap") for t, frame in enumerate(noise)]
    return (0.5 + 0.15 * np.array(flowing) / noise.std())[..., None]


def filmed(path, *, zoom=None, turn=None, water=0.0, gains=None, seed=0, size=(96, 128)):
    """The landscape, seen from (x, y) offsets. The bottom `water` share of the view is a river."""
    world, count, frames = landscape(seed), len(path), []
    shore = round(40 + size[0] * (1 - water)) if water else len(world)
    waves = river(count, (len(world) - shore, world.shape[1])) if water else np.zeros((count, 0, 1, 1))
    centred = np.indices(size).reshape(2, -1) - (np.array(size)[:, None] - 1) / 2
    for t, (x, y) in enumerate(path):
        world[shore:] = waves[t]
        angle, scale = 0 if turn is None else turn[t], 1 if zoom is None else zoom[t]
        rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) / scale
        places = rotation @ centred + (np.array(size)[:, None] - 1) / 2 + [[40 + y], [40 + x]]
        frames.append(
            [ndimage.map_coordinates(world[..., c], places, order=1).reshape(size) for c in range(3)]
        )
    clip = np.transpose(frames, (0, 2, 3, 1)) * (1 if gains is None else np.reshape(gains, (count, 1, 1, -1)))
    return (255 * clip.clip(0, 1)).round().astype(np.uint8)


def shake(count, size=2.0, seed=0):
    path = ndimage.gaussian_filter1d(np.random.default_rng(seed).standard_normal((count, 2)), 2, axis=0)
    return size * path / path.std(0)


def traffic(count=260, seed=0):
    """Dark cars of 10 x 8 pixels, which cross a road of 64 x 40 in two lanes at 2 pixels a frame."""
    random, (_, columns) = np.random.default_rng(seed), np.indices((40, 64))
    clip = np.tile(0.2 * landscape(shape=(40, 64)) + 0.6, (count, 1, 1, 1))
    for lane in (slice(6, 14), slice(24, 32)):
        for start in np.cumsum(random.integers(18, 50, count // 18)) - 60:
            for t in range(max(start, 0), min(start + 37, count)):
                clip[t, lane][np.abs(columns[lane] - (2 * (t - start) - 5) + 0.5) < 5] = 0.1
    return (255 * clip).round().astype(np.uint8)


def evolving(count, sigma, seed=0, shape=(36, 48), contrast=0.15):
    """A texture in colour that changes over `sigma` frames, and has features of that many pixels."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((count + 200, *shape)), sigma)
    grey = (0.5 + contrast * noise[100:-100] / noise[100:-100].std()).clip(0, 1)
    return (255 * grey[..., None] * [0.9, 0.95, 1]).round().astype(np.uint8)


def clouds(count=100, shape=(36, 48), speed=0.2):
    """A sky that billows slowly and drifts to the right, so that no moment of it is like an earlier one."""
    sky = evolving(count, (25, 1.5, 1.5), shape=(shape[0], shape[1] + round(speed * count) + 2), contrast=0.1)
    moved = [ndimage.shift(frame.astype("f4"), (0, speed * t, 0), order=1) for t, frame in enumerate(sky)]
    return np.array(moved)[:, :, -shape[1] :].round().astype(np.uint8)


def fish(count=60):
    """A solid thing that never leaves the view and never comes back: it crosses the top left of a tank."""
    rows, columns = np.indices((72, 96))
    clip = np.tile(0.1 * landscape(shape=(72, 96)) + 0.2, (count, 1, 1, 1))
    for t, frame in enumerate(clip):
        frame += 0.7 * (5.5 - np.hypot(rows - 12, columns - 7 - 18 * t / count)).clip(0, 1)[..., None]
    return (255 * clip.clip(0, 1)).round().astype(np.uint8)


def side_by_side(left, right, gap=10):
    """Two clips of 48 x 36, narrowed to make room for a still strip between them."""
    clip = np.concatenate([left[:, :, :24], right[:, :, 24:]], 2)
    clip[:, :, 24 - gap // 2 : 24 + gap // 2] = 128
    return clip


def write_with_sound(path, frames, samples, rate, fps=25, delay=0.0):
    """Losslessly. The sound starts `delay` seconds after the picture."""
    with av.open(str(path), "w") as box:
        video = box.add_stream("ffv1", fps, width=frames.shape[2], height=frames.shape[1], pix_fmt="bgr0")
        layout = "stereo" if samples.shape[1] == 2 else "mono"
        audio = box.add_stream("pcm_f32le", rate, layout=layout)
        for frame in frames:
            box.mux(video.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        box.mux(video.encode(None))
        for first in range(0, len(samples), 800):
            chunk = av.AudioFrame.from_ndarray(
                samples[first : first + 800].astype("f4").reshape(1, -1), "flt", layout
            )
            chunk.rate, chunk.time_base, chunk.pts = rate, Fraction(1, rate), first + round(delay * rate)
            box.mux(audio.encode(chunk))


def sound_of(path):
    """The samples, their rate, and the length that the file states. None if it has no sound."""
    with av.open(str(path)) as box:
        if not box.streams.audio:
            return None
        stream = box.streams.audio[0]
        resampler = av.AudioResampler("fltp")
        chunks = [part.to_ndarray().T for frame in box.decode(stream) for part in resampler.resample(frame)]
        stated = float(stream.duration * stream.time_base) if stream.duration else box.duration / av.time_base
        return np.concatenate(chunks), stream.codec_context.rate, stated
