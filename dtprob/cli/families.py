"""The models that the command line knows, and the flags that each takes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from dtprob.errors import InputError


class Family(NamedTuple):
    class_name: str
    flags: str
    """Those for fitting and sampling that not every model takes."""
    iterative: tuple[str | None, ...] = ()
    """The methods that report their progress. None is the default one."""


_LINEAR = "method state_dim energy linear loop speed reverse"
_LAYERS = "layers init independent paper"
_LAYER_METHODS = (None, "variational", "gibbs")
_DYNAMIC = Family("DynamicTexture", f"{_LINEAR} lags nearest", ("em", "svi"))
FAMILIES = {
    "lds": _DYNAMIC,
    "ar": _DYNAMIC,
    "layered": Family("LayeredTexture", f"{_LINEAR} {_LAYERS}", _LAYER_METHODS),
    "approx-layered": Family("ApproximateLayeredTexture", f"method state_dim {_LAYERS}", _LAYER_METHODS),
    "multiscale": Family("MultiscaleTexture", "method state_dim energy linear lags tile size loop", ("em",)),
    "periodic": Family("PeriodicTexture", "method state_dim energy period loop speed reverse"),
    "appearance": Family("AppearanceTexture", "state_dim energy linear lags landmarks loop speed reverse"),
    "tree": Family("TreeTexture", "method weights percentile thresholds stray size loop"),
    "stitched": Family("StitchedTexture", "loop keep_ends variety"),
}


def takes(name: str, flag: str) -> bool:
    return flag in FAMILIES[name].flags.split()


def check_flags(name: str, given: Iterable[str]) -> None:
    """Refuse the flags that other models take, and this one does not."""
    for flag in given:
        takers = [other for other in FAMILIES if takes(other, flag)]
        if takers and name not in takers:
            raise InputError(
                f"--{flag.replace('_', '-')} does not apply to {name}; use --model {' or '.join(takers[:3])}"
            )


def name_of(model: Any) -> str:
    """The --model that makes a model like this one."""
    class_name = type(getattr(model, "estimate", model)).__name__
    name = next(name for name, family in FAMILIES.items() if family.class_name == class_name)
    return "ar" if name == "lds" and getattr(model, "estimate", model).lags > 1 else name
