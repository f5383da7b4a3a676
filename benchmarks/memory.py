"""The memory that each command's guard expects, beside the peak that it reaches."""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import numpy as np

import dtprob
from benchmarks.harness import command, table
from dtprob.scenes.render import face_landmarks
from dtprob.tasks.stitching import stitching_bytes

# Frames, width and height.
SIZES = ((100, 128, 96), (240, 224, 168))
DRAW = "-o out.mp4 --frames 80"
JOBS = (
    f"extend flame.npy {DRAW}",
    "extend image.png -o out.png",
    "extend sound.wav -o out.wav",
    f"synth flame.npy {DRAW}",
    f"synth flame.npy {DRAW} --method em",
    f"synth collage.npy {DRAW} --model layered --layers 3",
    f"synth collage.npy {DRAW} --model approx-layered --layers 3",
    f"synth flame.npy {DRAW} --model multiscale",
    f"synth pendulum.npy {DRAW} --model periodic",
    f"synth face.npy {DRAW} --landmarks all.csv",
    f"synth flame.npy {DRAW} --model tree",
    f"synth flame.npy {DRAW} --model stitched",
    f"synth flame.npy {DRAW} --model mixture",
    "fit flame.npy -o model.dtprob",
    f"sample model.dtprob {DRAW}",
    "info model.dtprob",
    "segment collage.npy -o out.mp4 --layers 3",
    "segment collage.npy -o out.mp4 --layers 3 --moving",
    "detect flame.npy -o out.mp4",
    "inpaint flame.npy --mask mask.npy -o out.mp4",
    "inpaint flame.npy --mask mask.npy -o out.mp4 --model stitched",
    "inpaint flame.npy --mask mask.npy -o out.mp4 --model multiscale",
    f"forecast flame.npy {DRAW}",
    "landmarks face.npy --landmarks few.csv -o out.csv",
    "compare flame.npy collage.npy",
)


def write_inputs(count: int, width: int, height: int) -> None:
    """Into the current folder. The image and the sound have a quarter of the clips' values."""
    rng = np.random.default_rng(0)
    for scene in ("collage", "pendulum", "face", "flame"):
        frames = dtprob.render_scene(scene, count, size=(width, height)).frames
        # Grain makes a fit keep nearly all its states, as real footage does.
        np.save(scene, (frames + rng.integers(-6, 7, frames.shape, np.int16)).clip(0, 255).astype(np.uint8))
    side, mask = int(np.sqrt(count / 4)), np.zeros((count, height, width), bool)
    dtprob.write_image("image.png", np.vstack([np.hstack(row) for row in np.split(frames[: side**2], side)]))
    dtprob.write_sound("sound.wav", rng.uniform(-0.5, 0.5, (frames.size // 8, 2)), 44100)
    mask[count // 3 : count // 2, 16:40, 16:40] = True
    np.save("mask", mask)
    dtprob.write_landmarks("all.csv", points := face_landmarks(count, (width, height)))
    dtprob.write_landmarks("few.csv", np.where(np.arange(count)[:, None, None] % 9, np.nan, points))


def _estimate(job: str, size: tuple[int, int, int]) -> float:
    """What the guard says when it refuses, under the highest limit at which it does."""
    if job.startswith("extend flame"):  # it uses less of a clip, and does not refuse
        return stitching_bytes(size[0], (size[2], size[1], 3), 1)
    gigabytes = 0.001
    # These learn their order, or a model's size, on the way, and then check again.
    for _ in range(2 if re.match(rf"(synth|forecast|sample) \S+ {DRAW}$|fit", job) else 1):
        settings = os.environ | {"DTPROB_MEMORY_GB": str(1.005 * gigabytes)}
        result = subprocess.run(
            [sys.executable, "-m", "dtprob", *job.split()], env=settings, capture_output=True, text=True
        )
        gigabytes = (
            float(found[1]) if (found := re.search(r"needs about (\S+) GB", result.stderr)) else gigabytes
        )
    return 1e9 * gigabytes


def _figures(size: tuple[int, int, int]) -> Iterator[tuple[float, float]]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs(*size)
        for job in JOBS:
            peak = command("-m", "dtprob", *job.split(), DTPROB_CACHE="off")[1]
            yield peak, _estimate(job, size)


def memory() -> None:
    """Each command's peak in GB, with nothing cached, and its estimate over that.

    The ratio must be from 1 to 2.
    """
    figures = np.array([list(_figures(size)) for size in SIZES]).transpose(1, 0, 2)
    ratios = figures[..., 1] / figures[..., 0]
    names = [re.sub(r" (-o|--frames|--mask|--layers) \S+|\.npy", "", job) for job in JOBS]
    cells = np.stack([figures[..., 0] / 1e9, ratios], -1).reshape(len(JOBS), -1)
    header = [name for size in SIZES for name in ("{} x {} x {}".format(*size), "estimate over it")]
    table(["command", *header], ([name, *row] for name, row in zip(names, cells, strict=True)))
    if ratios.min() < 1 or ratios.max() > 2:
        sys.exit("an estimate is out of its bounds")


BENCHMARKS = (memory,)
