"""JAX's persistent cache of compiled code, which saves most of a small job's time on its second run."""

import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path

VARIABLE = "DTPROB_CACHE"
OFF = ("off", "0", "no", "false")
# Beyond this, the entries that were written first are removed.
MOST_BYTES = 2**29
COMPLAINT = re.compile("Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def cache_folder() -> Path | None:
    if setting := os.environ.get(VARIABLE):
        return None if setting.lower() in OFF else Path(setting).absolute()
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base, "dtprob").absolute()
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "dtprob"


def enable_cache() -> None:
    """Set what JAX reads on import. The user's own settings win, and a folder that fails is done without."""
    with suppress(OSError, RuntimeError, UnicodeError):
        if "JAX_COMPILATION_CACHE_DIR" in os.environ or (folder := cache_folder()) is None:
            return
        folder /= "compiled"
        str(folder).encode()  # JAX takes UTF-8 alone
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what is in it gets run
        _trim(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        warnings.filterwarnings("always", COMPLAINT.pattern)


def mend_cache(warning: str) -> bool:
    """Whether this is JAX's complaint about the cache.

    It never replaces a damaged entry, so that is removed.
    """
    if found := COMPLAINT.match(warning):
        with suppress(OSError, KeyError):
            for entry in Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).glob("*-cache"):
                if found[1] == "reading" and entry.name.startswith(f"{found[2]}-"):
                    entry.unlink()
    return bool(found)


def _trim(folder: Path) -> None:
    entries = [(entry.stat(), entry) for entry in folder.glob("*-cache")]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            entry.unlink()
