"""The one list of model families, for the command line and for model files. It does not import JAX."""

from typing import Any, NamedTuple

import dtprob
from dtprob.core.errors import InputError


class Family(NamedTuple):
    class_name: str
    """The class's name in `dtprob`."""
    options: str = ""
    """The command line's options for fitting and sampling that this family takes and not every other does."""
    iterative: tuple[str | None, ...] = ()
    """The methods that report their progress. None stands for the default one."""
    fitted_as: str | None = None
    """The family whose `fit` returns this one, if it has no `fit` of its own."""

    @property
    def cls(self) -> Any:
        return getattr(dtprob, self.class_name)


_LINEAR = "method state_dim energy linear loop speed reverse"
_LAYERS = "layers init independent paper"
_LAYER_METHODS = (None, "variational", "gibbs")
FAMILIES = {
    "lds": Family("DynamicTexture", f"{_LINEAR} lags nearest", ("em", "svi")),
    "bayesian-lds": Family("BayesianTexture", fitted_as="lds"),
    "layered": Family("LayeredTexture", f"{_LINEAR} {_LAYERS}", _LAYER_METHODS),
    "approx-layered": Family("ApproximateLayeredTexture", f"method state_dim {_LAYERS}", _LAYER_METHODS),
    "multiscale": Family("MultiscaleTexture", "method state_dim energy linear lags tile size loop", ("em",)),
    "periodic": Family("PeriodicTexture", "method state_dim energy period loop speed reverse"),
    "appearance": Family("AppearanceTexture", "state_dim energy linear lags landmarks loop speed reverse"),
    "tree": Family("TreeTexture", "method weights percentile thresholds stray size loop"),
    "stitched": Family("StitchedTexture", "loop keep_ends variety"),
    "mixture": Family("MixtureTexture", "state_dim components", (None,)),
}


def family_name(model: object) -> str:
    for name, family in FAMILIES.items():
        if type(model).__name__ == family.class_name and type(model) is family.cls:
            return name
    raise InputError(f"a {type(model).__name__} is not a dtprob model; the call is save(path, model)")
