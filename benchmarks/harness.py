"""Timing, data and tables, for every benchmark."""

import os
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import dtprob
from dtprob.frames import to_unit

# BLAS threads spin for about 0.1 s after their last call, and would slow whatever is timed next.
SETTLE_SECONDS = 0.3


class NoDataError(Exception):
    """The benchmark needs real clips, from the variable that this names."""


def video_path(name: str) -> Path:
    if "DTPROB_DATA" not in os.environ:
        raise NoDataError("DTPROB_DATA")
    return next(Path(os.environ["DTPROB_DATA"], "video").glob(f"{name}.*"))


def clip(name: str, **options: Any) -> np.ndarray:
    return to_unit(dtprob.read_video(video_path(name), **options).frames)


def seconds(*calls: Callable[[], Any], rounds: int = 7, repeats: int = 1) -> list[float]:
    """The median warm time of each call. They take turns, so that a busy spell slows all alike.

    Calls of a few milliseconds need `repeats`, since the first after a pause finds the cores asleep.
    """
    times = np.empty((rounds + 1, len(calls)))
    for row in times:
        for index, call in enumerate(calls):
            time.sleep(SETTLE_SECONDS)
            start = time.perf_counter()
            for _ in range(repeats):
                jax.block_until_ready(call())
            row[index] = (time.perf_counter() - start) / repeats
    return np.median(times[1:], axis=0).tolist()


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown."""
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.2f}" if isinstance(cell, float | np.floating) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |")
    print(flush=True)
