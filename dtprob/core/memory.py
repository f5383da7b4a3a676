"""How much memory this process may have: the machine's, less any cap by a container or a shell."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

OWN_GROUPS = Path("/proc/self/cgroup")
GROUPS = Path("/sys/fs/cgroup")
# JAX's threads and libraries take about this much address space that never becomes memory.
IDLE_ADDRESSES = 1.3e9


def available_memory() -> float:
    import psutil

    return min(psutil.virtual_memory().total, *_group_limits(), *_shell_limits(), sys.maxsize)


def _group_limits() -> Iterator[float]:
    """Of this process's control group and each above it, in version 2 or 1.

    A container may see only the top.
    """
    groups = ["0::/"]
    with suppress(OSError):
        groups += os.fsdecode(OWN_GROUPS.read_bytes()).splitlines()
    for _, controllers, name in (line.split(":", 2) for line in groups):
        if controllers and "memory" not in controllers.split(","):
            continue
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            for file in (
                GROUPS / group / "memory.max",
                GROUPS / controllers / group / "memory.limit_in_bytes",
            ):
                with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                    yield int(file.read_text())


def _shell_limits() -> Iterator[float]:
    """`ulimit -v` and `ulimit -d`, which count address space."""
    if sys.platform == "linux":
        import resource

        for kind, idle in ((resource.RLIMIT_AS, IDLE_ADDRESSES), (resource.RLIMIT_DATA, IDLE_ADDRESSES / 2)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - idle, 0)
