"""JAX's persistent cache of compiled code, which saves most of a small job's time on its second run."""

import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path

# This environment variable names the folder of the cache, or turns it off with one of these values.
CACHE_VARIABLE = "DTPROB_CACHE"
OFF_VALUES = ("off", "0", "no", "false")
# When the cache has more than these bytes, the entries that were written first are removed.
MOST_BYTES = 512 * 2**20
# JAX's warning about an entry. Its groups are the action that failed, and the compiled function's name.
CACHE_WARNING = re.compile("Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def _cache_folder() -> Path | None:
    """Return the folder that the user has chosen, or the system's usual one. None means no cache."""
    if setting := os.environ.get(CACHE_VARIABLE):
        return None if setting.lower() in OFF_VALUES else Path(setting).absolute()
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base, "dtprob").absolute()
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "dtprob"


def enable_cache() -> None:
    """Turn the cache on, through the environment variables that JAX reads when it is imported.

    The user's own settings of those variables are kept. If the folder cannot be used, the command runs
    without a cache.
    """
    with suppress(OSError, RuntimeError, UnicodeError):
        if "JAX_COMPILATION_CACHE_DIR" in os.environ or (folder := _cache_folder()) is None:
            return
        folder /= "compiled"
        str(folder).encode()  # this raises for a name that is not UTF-8, which JAX cannot take
        # The entries are code that gets run, so no other user may write them.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _trim(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        # By default JAX caches only what was slow to compile, but a job's many quick compilations add up.
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        # XLA's own caches, which serve only GPUs, put the folder's path into the key of every entry. A folder
        # that was moved or copied would then be useless.
        os.environ.setdefault("JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES", "none")
        # Each such warning has to reach `handle_cache_warning`, even if its text repeats.
        warnings.filterwarnings("always", CACHE_WARNING.pattern)


def handle_cache_warning(warning: str) -> bool:
    """Return whether this is JAX's warning about a cache entry, which the user need not see.

    JAX never replaces an entry that it cannot read, and its warning names only the compiled function. So all
    entries of that function, whose files are named NAME-HASH-cache, are removed here.
    """
    match = CACHE_WARNING.match(warning)
    if match is None:
        return False
    action, function = match.groups()
    if action == "reading":
        with suppress(OSError, KeyError):
            for entry in Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).glob("*-cache"):
                if entry.name.startswith(f"{function}-"):
                    entry.unlink()
    return True


def _trim(folder: Path) -> None:
    """Keep the newest entries that fit in `MOST_BYTES`, and remove the others."""
    entries = [(entry.stat(), entry) for entry in folder.glob("*-cache")]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            entry.unlink()
