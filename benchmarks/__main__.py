"""Each benchmark runs in a process of its own, so that none finds another's compiled code or memory."""

import os
import platform
import subprocess
import sys

import jax

from benchmarks import (
    commands,
    figures,
    inference,
    layers,
    memory,
    merging,
    mixtures,
    multiscale,
    peers,
    scaling,
    stitching,
    synthesis,
)
from benchmarks.harness import NoDataError

MODULES = (
    peers,
    commands,
    scaling,
    stitching,
    synthesis,
    inference,
    layers,
    multiscale,
    figures,
    merging,
    mixtures,
    memory,
)
BENCHMARKS = {run.__name__: run for module in MODULES for run in module.BENCHMARKS}

names = sys.argv[1:] or list(BENCHMARKS)
if unknown := set(names) - set(BENCHMARKS):
    sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
if len(names) > 1:
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}, JAX {jax.__version__}\n", flush=True)
    sys.exit(
        max(abs(subprocess.run([sys.executable, "-m", "benchmarks", name]).returncode) for name in names)
    )
print(f"## {names[0]}\n\n{BENCHMARKS[names[0]].__doc__}\n", flush=True)
try:
    BENCHMARKS[names[0]]()
except NoDataError as variable:
    print(f"Skipped: {variable} is not set.\n")
