"""The closed-form dynamic texture."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from sklearn.utils.extmath import randomized_svd

import dtprob
from benchmarks.harness import clip, seconds, table, video_path
from dtprob.frames import to_unit

SIZES = {
    "sea_waves": (176, 144),
    "boiling_water": (176, 144),
    "fountain": (176, 144),
    "fire_pot": (256, 144),
    "fire_wall": None,
    "waterfall_spray": None,
    "ocean_calm": None,
}
FIGURES = ("contrast", "motion", "detail", "spectrum_db", "histogram", "novelty")


def quality() -> None:
    """`compare` on the end of a 1,000-frame draw from the first 150 frames; the mean of 5 seeds."""
    rows = []
    for name, size in SIZES.items():
        source = clip(name, resize=size, max_frames=150)
        model = dtprob.DynamicTexture.fit(source)
        scores = [dtprob.compare(source, model.sample(jax.random.key(seed), 1000)) for seed in range(5)]
        rows.append([name, model.state_dim, *(np.mean([s[figure] for s in scores]) for figure in FIGURES)])
    table(["clip", "states", *FIGURES], rows)


def fit_speed() -> None:
    """A whole default fit of 150 x 128 x 128 x 3 at 30 states, beside the peers' decomposition alone."""
    frames = to_unit(dtprob.render_scene("sea", 150, size=(128, 128)).frames)
    matrix = (frames - frames.mean(0)).reshape(150, -1)
    times = seconds(
        lambda: dtprob.DynamicTexture.fit(frames, state_dim=30),
        lambda: np.linalg.svd(matrix, full_matrices=False),
        lambda: randomized_svd(matrix, 30, random_state=0),
    )
    names = ["DynamicTexture.fit", "NumPy's thin SVD", "scikit-learn's randomized SVD"]
    table(
        ["", "ms", "ratio"],
        [[name, round(1e3 * t), t / times[0]] for name, t in zip(names, times, strict=True)],
    )


def long_stream() -> None:
    """Contrast over 2,000 frames, and resident memory (on Linux), along a stream of fire_wall."""
    source = clip("fire_wall")
    chunks = dtprob.DynamicTexture.fit(source).stream(jax.random.key(0), chunk_size=25)
    mean, rows = source.mean(0), []
    for done in range(2000, 100_001, 2000):
        power = np.mean([np.mean((np.asarray(chunk) - mean) ** 2) for chunk in itertools.islice(chunks, 80)])
        if done in (2000, 10_000, 50_000, 100_000):
            resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
            rows.append([done, np.sqrt(power / source.var(0).mean()), round(resident / 1e6)])
    table(["frames", "contrast", "MB"], rows)


def large_clip() -> None:
    """Whole commands at full size, with start-up, compilation, decoding and encoding."""
    rows = []
    for name, length in (("fountain", 60), ("fire_pot", 10)):
        with tempfile.TemporaryDirectory() as folder:
            words = ["synth", str(video_path(name)), "-o", f"{folder}/out.mp4", "--seconds", str(length)]
            start = time.perf_counter()
            with subprocess.Popen(
                [sys.executable, "-m", "dtprob", *words], stderr=subprocess.DEVNULL
            ) as process:
                _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit(f"dtprob {' '.join(words)} failed")
            rows.append(
                [
                    f"synth {name} --seconds {length}",
                    round(time.perf_counter() - start),
                    usage.ru_maxrss * 1024 / 1e9,
                ]
            )
    table(["command", "seconds", "peak GB"], rows)


BENCHMARKS = (large_clip, long_stream, fit_speed, quality)
