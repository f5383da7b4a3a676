"""Tree merging."""

import tempfile
from pathlib import Path

import jax
import numpy as np

import dtprob
from benchmarks.harness import clip, command, data_path, table

SOUNDS = ("esc10_rain", "esc10_fire_crackle", "mcdermott_bongos", "city_traffic")
MOVIES = {"fire_wall": None, "waterfall_spray": None, "sea_waves": (112, 160, 128, 128)}
JOINED = ("flame_closeup", "campfire", "sea_waves", "boiling_water", "fountain", "escalator", "highway1")


def _rows(name: str, source: np.ndarray, figures: tuple[str, ...], **shape: object) -> list[list]:
    rows = []
    for method in ("neighbours", "paper", "de-bonet")[: 3 if source.ndim == 3 else 2]:
        scores = dtprob.compare(
            source, dtprob.TreeTexture.fit(source, method=method).sample(jax.random.key(0), **shape)
        )
        rows.append([name, method, *(scores[figure] for figure in figures)])
    return rows


def merged_signals() -> None:
    """`compare`, with one seed. A 256 x 256 crop grows to 512 x 512, and a sound to four times its length."""
    rows, figures = [], ("contrast", "spectrum_db", "kurtosis", "copy")
    for name in ("brick", "grass"):
        rows += _rows(name, dtprob.read_image(data_path(name))[128:384, 128:384], figures, size=(512, 512))
    for name in SOUNDS:
        samples = dtprob.read_sound(data_path(name)).samples
        rows += _rows(name, samples, figures, num_frames=4 * len(samples))
    table(["source", "method", *figures], rows)


def merged_movies() -> None:
    """`compare`, with one seed, at four times the length of the first 120 frames."""
    rows, figures = [], ("contrast", "motion", "detail", "spectrum_db", "seam", "jump", "novelty")
    for name, crop in MOVIES.items():
        source = clip(name, crop=crop, max_frames=120)
        rows += _rows(name, source, figures, num_frames=4 * len(source))
    table(["clip", "method", *figures], rows)


def merged_joins() -> None:
    """The default method's joins, in 375 frames from the first 125 at 176 x 144, with one seed."""
    figures = ("contrast", "detail", "novelty", "stutter", "soft_seam", "ghosting", "stray_colours")

    def row(name: str) -> list:
        source = clip(name, resize=(176, 144), max_frames=125)
        scores = dtprob.compare(source, dtprob.TreeTexture.fit(source).sample(jax.random.key(0), 375))
        return [name, *(scores[figure] for figure in figures)]

    table(["clip", *figures], map(row, JOINED))


def merged_memory() -> None:
    """`synth --model tree` of 125 frames from as many, with nothing cached."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        synth = ("-m", "dtprob", "synth", data_path("campfire"), "-o", Path(folder, "out.mp4"))
        flags = ("--model", "tree", "--max-frames", 125, "--frames", 125)
        for size, aim in ("176x144", 1.2), ("960x540", 3.0):
            peak = command(*synth, *flags, "--resize", size, DTPROB_CACHE="off")[1]
            rows.append([size, peak / 1e9, aim])
    table(["size", "peak GB", "aim"], rows)


BENCHMARKS = (merged_signals, merged_movies, merged_joins, merged_memory)
