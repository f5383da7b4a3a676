"""Timing, data and tables, for every benchmark."""

import ctypes
import itertools
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import dtprob
from dtprob.core.frames import to_unit

# BLAS threads spin for about 0.1 s after their last call, and would slow whatever is timed next.
SETTLE_SECONDS = 0.3
# A child's peak of memory starts at its parent's, so commands are started from a small process.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class NoDataError(Exception):
    """The benchmark needs real clips, and DTPROB_DATA is not set."""


def data_path(name: str) -> Path:
    if "DTPROB_DATA" not in os.environ:
        raise NoDataError
    return next(Path(os.environ["DTPROB_DATA"]).glob(f"*/{name}.*"))


def clip(name: str, **options: Any) -> np.ndarray:
    return to_unit(dtprob.read_video(data_path(name), **options).frames)


class Timing(NamedTuple):
    warm: float
    """The median, in seconds."""
    compiling: float
    """How much longer the first call took."""
    memory: float
    """The most that a call added to the process's resident bytes. It is NaN outside Linux."""


def resident(field: str) -> float:
    status = Path("/proc/self/status")
    return 1024 * float(re.search(rf"{field}:\s*(\d+)", status.read_text())[1]) if status.exists() else np.nan


def _start_counting() -> float:
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    return resident("VmRSS")


def measure(*calls: Callable[[], Any], rounds: int = 5, repeats: int = 1) -> list[Timing]:
    """The calls take turns, so that a busy spell slows all alike.

    Calls of a few milliseconds need `repeats`, since the first after a pause finds the cores asleep.
    """
    times, peaks = np.empty((rounds + 1, len(calls))), np.empty(len(calls))
    for number, row in enumerate(times):
        for index, call in enumerate(calls):
            time.sleep(SETTLE_SECONDS)
            before = _start_counting() if number == 1 else 0
            start, count = time.perf_counter(), repeats if number else 1
            for _ in range(count):
                jax.block_until_ready(call())
            row[index] = (time.perf_counter() - start) / count
            if number == 1:
                peaks[index] = resident("VmHWM") - before
    warm = np.median(times[1:], axis=0)
    return [Timing(*each) for each in zip(warm, (times[0] - warm).clip(0), peaks, strict=True)]


def command(*words: object, **environment: str) -> tuple[float, float]:
    """The seconds and the peak bytes of a whole Python process."""
    line = [sys.executable, *map(str, words)]
    result = subprocess.run(
        [sys.executable, "-c", LAUNCHER, *line], capture_output=True, env=os.environ | environment
    )
    if result.returncode:
        sys.exit(f"{' '.join(line)} failed")
    seconds, peak = map(float, result.stdout.split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        cells = (f"{cell:.2f}" if isinstance(cell, float | np.floating) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
    print(flush=True)
