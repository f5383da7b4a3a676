"""Each benchmark runs in a process of its own, so that none finds another's compiled code or memory."""

import os
import platform
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax

from benchmarks import (
    commands,
    detection,
    figures,
    inference,
    layers,
    memory,
    merging,
    mixtures,
    multiscale,
    peers,
    rules,
    scaling,
    stitching,
    streaming,
    synthesis,
)
from benchmarks.harness import NoDataError

MODULES = (
    peers,
    commands,
    scaling,
    stitching,
    streaming,
    rules,
    synthesis,
    inference,
    layers,
    multiscale,
    figures,
    merging,
    mixtures,
    detection,
    memory,
)
BENCHMARKS = {run.__name__: run for module in MODULES for run in module.BENCHMARKS}

# These compare times, and have the machine to themselves. The others run two at a time.
TIMED = (
    "ratios",
    "start_up",
    "full_hd",
    "growth",
    "long_fit",
    "extend_hd",
    "extend_wait",
    "extend_4k",
    "live_stream",
    "appearance",
    "mixture_speed",
    "detection_speed",
)


def run_apart(name: str, **environment: str) -> bool:
    """Print a benchmark's tables once it has ended, and say whether it ended well."""
    start, line = time.perf_counter(), [sys.executable, "-m", "benchmarks", name]
    result = subprocess.run(line, stdout=subprocess.PIPE, text=True, env=os.environ | environment)
    print(f"{result.stdout}{name} took {time.perf_counter() - start:.0f} s.\n", flush=True)
    return result.returncode == 0


def run_all(names: list[str]) -> None:
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}, JAX {jax.__version__}\n", flush=True)
    passed = {name: run_apart(name) for name in names if name in TIMED}
    others = [name for name in names if name not in TIMED]
    others.sort(key=lambda name: name != "memory")  # the longest starts first
    with ThreadPoolExecutor(2) as pool:
        passed |= zip(others, pool.map(partial(run_apart, OPENBLAS_NUM_THREADS="1"), others), strict=True)
    if failed := [name for name in names if not passed[name]]:
        sys.exit(f"failed: {', '.join(failed)}")


def run_here(name: str) -> None:
    print(f"## {name}\n\n{BENCHMARKS[name].__doc__}\n", flush=True)
    try:
        BENCHMARKS[name]()
    except NoDataError:
        print("Skipped: DTPROB_DATA is not set.\n")


names = sys.argv[1:] or list(BENCHMARKS)
if unknown := set(names) - set(BENCHMARKS):
    sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
if len(names) > 1:
    run_all(names)
else:
    run_here(names[0])
