"""How much memory this process may have: the machine's, less any cap by a container or a shell."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# This file lists the Linux control groups (cgroups) that the process belongs to.
OWN_GROUPS = Path("/proc/self/cgroup")
# This folder holds the settings of the control groups.
GROUPS = Path("/sys/fs/cgroup")
# JAX's threads and libraries reserve about this much address space without ever using it.
IDLE_ADDRESS_BYTES = 1.3e9


def available_memory() -> float:
    """Return the bytes that this process may use: the least of the physical memory and all caps on it."""
    import psutil

    return min(psutil.virtual_memory().total, *_cgroup_limits(), *_ulimits(), sys.maxsize)


def _cgroup_limits() -> Iterator[float]:
    """Yield the memory limits, in bytes, of this process's control group and of each group above it.

    The files of both version 2 and version 1 are tried. The root group is always included, because a
    container may see no other.
    """
    # Each line reads "id:controllers:path". Version 2 lists no controllers, and this line is its root group.
    groups = ["0::/"]
    with suppress(OSError):
        groups += os.fsdecode(OWN_GROUPS.read_bytes()).splitlines()
    for _, controllers, name in (line.split(":", 2) for line in groups):
        if controllers and "memory" not in controllers.split(","):
            continue
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            for file in (
                GROUPS / group / "memory.max",  # version 2
                GROUPS / controllers / group / "memory.limit_in_bytes",  # version 1
            ):
                with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                    yield int(file.read_text())


def _ulimits() -> Iterator[float]:
    """Yield the bytes that `ulimit -v` and `ulimit -d` leave for data.

    Both count address space, so what JAX reserves is subtracted. `ulimit -d` counts only the writable part of
    that, which is taken to be half.
    """
    if sys.platform == "linux":
        import resource

        for kind, idle in (
            (resource.RLIMIT_AS, IDLE_ADDRESS_BYTES),
            (resource.RLIMIT_DATA, IDLE_ADDRESS_BYTES / 2),
        ):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:  # the soft limit
                yield max(limit - idle, 0)
