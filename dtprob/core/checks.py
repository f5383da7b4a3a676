"""Checks on settings and sizes, shared by every public entry point."""

import difflib
import functools
import inspect
import math
import os
from collections.abc import Callable, Collection
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any, TypeVar, cast

from dtprob.core.errors import InputError, LimitError
from dtprob.core.memory import available_memory

Function = TypeVar("Function", bound=Callable[..., Any])

# The environment variable with which the user sets the memory limit, in gigabytes.
MEMORY_VARIABLE = "DTPROB_MEMORY_GB"
# The bytes that the running job will hold besides a fit and its clips. `tasks.fitting` sets it before the
# fit, whose own `check_memory` then counts it.
SET_ASIDE: ContextVar[float] = ContextVar("set_aside", default=0)
# The highest playback speed, in steps of a model's dynamics per frame shown. Every step is simulated, whether
# it is shown or not, and consecutive frames are already independent far below this speed.
MAX_SPEED = 100
# The highest value that `check_variety` accepts. Well below it, chance alone decides where the joins run, and
# more changes nothing.
MAX_VARIETY = 100


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_positive(name: str, value: object, most: float = math.inf) -> float:
    """Return `value` as a float, if it is finite, above 0 and at most `most`."""
    too_big = isinstance(value, int) and value.bit_length() > 1000  # a float overflows at 1024 bits
    if not isinstance(value, Real) or too_big or not math.isfinite(value) or not 0 < float(value) <= most:
        bound = f" and at most {most:g}" if most < math.inf else ""
        raise InputError(f"{name} must be a number above 0{bound}, not {value!r}")
    return float(value)


def check_stray(stray: object) -> float:
    """Return `stray` as a float, if it is finite and at least 0.

    It multiplies a `TreeTexture`'s similarity thresholds, and so sets how far a sample departs from the
    source.
    """
    if not isinstance(stray, Real) or not 0 <= float(stray) < math.inf:
        raise InputError(f"stray must be a number of at least 0, such as 0.5 or 4, not {stray!r}")
    return float(stray)


def check_variety(variety: object) -> float:
    """Return `variety` as a float, if it is from 0 to `MAX_VARIETY`.

    It sets how often, and how randomly, a `StitchedTexture` joins different moments of its footage.
    """
    if not isinstance(variety, Real) or not 0 <= float(variety) <= MAX_VARIETY:
        raise InputError(f"variety must be a number from 0 to {MAX_VARIETY}, such as 0.5, not {variety!r}")
    return float(variety)


def check_size(size: Any) -> tuple[int, int]:
    """Return `size` as a (width, height) in pixels, if it is a pair of positive whole numbers."""
    if not isinstance(size, tuple | list) or len(size) != 2:
        raise InputError(f"size must be (width, height), not {size!r}")
    return check_count("the width", size[0]), check_count("the height", size[1])


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")


def known_keywords(function: Function) -> Function:
    """Decorate `function` so that an unknown keyword raises an `InputError` with the nearest name."""
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs.keys() - set(names):
            nearest = "".join(f": {match!r}?" for match in difflib.get_close_matches(name, names, 1))
            raise InputError(f"{function.__qualname__} has no option {name!r}; check its spelling{nearest}")
        return function(*args, **kwargs)

    return cast(Function, checked)


def memory_limit() -> float:
    """Return the bytes that a computation may use: the user's setting, or all that the process can have."""
    if setting := os.environ.get(MEMORY_VARIABLE):
        try:
            return 1e9 * check_positive(MEMORY_VARIABLE, float(setting))
        except ValueError:
            raise InputError(f"{MEMORY_VARIABLE} must be a number of gigabytes, not {setting!r}") from None
    return available_memory()


def check_memory(what: str, needed: float, remedy: str, *, whole: bool = False) -> None:
    """Refuse work that needs more bytes than the limit, before any of them is allocated.

    The message names the work by `what`, and suggests `remedy`. Set `whole` if `needed` covers a whole fit
    with its clips, and not one part of it. The rest of the job, in `SET_ASIDE`, is then added.
    """
    limit = memory_limit()
    needed = needed + whole * SET_ASIDE.get()
    if needed > limit:
        raise LimitError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory and the limit is {limit / 1e9:.3g} GB; "
            f"{remedy}, or raise {MEMORY_VARIABLE}"
        )
