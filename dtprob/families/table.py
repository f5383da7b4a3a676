"""The one list of model families, for the command line and for model files. It does not import JAX.

A family is a class of model. Its key in `FAMILIES` is its name in a model file and on the command line.
"""

from typing import Any, NamedTuple

import dtprob
from dtprob.core.errors import InputError


class Family(NamedTuple):
    """What the command line and model files need to know of a family, without importing its class."""

    class_name: str
    """The class's name in `dtprob`."""
    options: str = ""
    """Those flags for fitting and sampling that this family takes and some others do not. They are spelled
    as in Python, and separated by spaces."""
    iterative: tuple[str | None, ...] = ()
    """The values of `fit`'s `method` that iterate, and so take a `callback`. None stands for the default."""
    fitted_as: str | None = None
    """If this family has no `fit` of its own, the name of the family whose `fit` returns it."""

    @property
    def cls(self) -> Any:
        """The model class. Asking for it imports its module, and so JAX."""
        return getattr(dtprob, self.class_name)


# The flags of a linear dynamical system, which "lds" and "layered" share. `linear` is itself a flag.
_LDS_OPTIONS = "method state_dim energy linear loop speed reverse"
# The flags and the iterative methods that the two layered families share.
_LAYER_OPTIONS = "layers init independent paper"
_LAYER_METHODS = (None, "variational", "gibbs")
FAMILIES = {
    "lds": Family("DynamicTexture", f"{_LDS_OPTIONS} lags nearest", ("em", "svi")),
    "bayesian-lds": Family("BayesianTexture", fitted_as="lds"),
    "layered": Family("LayeredTexture", f"{_LDS_OPTIONS} {_LAYER_OPTIONS}", _LAYER_METHODS),
    "approx-layered": Family(
        "ApproximateLayeredTexture", f"method state_dim {_LAYER_OPTIONS}", _LAYER_METHODS
    ),
    "multiscale": Family("MultiscaleTexture", "method state_dim energy linear lags tile size loop", ("em",)),
    "periodic": Family("PeriodicTexture", "method state_dim energy period loop speed reverse"),
    "appearance": Family("AppearanceTexture", "state_dim energy linear lags landmarks loop speed reverse"),
    "tree": Family("TreeTexture", "method weights percentile thresholds stray size loop"),
    "stitched": Family("StitchedTexture", "loop keep_ends variety"),
    "mixture": Family("MixtureTexture", "state_dim components", (None,)),
}


def family_name(model: object) -> str:
    """Return the name of a model's family, or raise an error if it is not a dtprob model."""
    for name, family in FAMILIES.items():
        # The names are compared first, so that no other family's class is imported.
        if type(model).__name__ == family.class_name and type(model) is family.cls:
            return name
    raise InputError(f"a {type(model).__name__} is not a dtprob model; the call is save(path, model)")
