"""The closed-form dynamic texture."""

import itertools

import jax
import numpy as np

import dtprob
from benchmarks.harness import clip, resident, table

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


def long_stream() -> None:
    """Contrast over 2,000 frames, and resident memory (on Linux), along a stream of fire_wall."""
    source = clip("fire_wall")
    chunks = dtprob.DynamicTexture.fit(source).stream(jax.random.key(0), chunk_size=25)
    mean, rows = source.mean(0), []
    for done in range(2000, 100_001, 2000):
        power = np.mean([np.mean((np.asarray(chunk) - mean) ** 2) for chunk in itertools.islice(chunks, 80)])
        if done in (2000, 10_000, 50_000, 100_000):
            rows.append([done, np.sqrt(power / source.var(0).mean()), round(resident("VmRSS") / 1e6)])
    table(["frames", "contrast", "MB"], rows)


BENCHMARKS = (quality, long_stream)
