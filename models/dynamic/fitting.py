"""The settings of `DynamicTexture.fit`: which suit each method, and what each defaults to."""

from collections.abc import Collection
from typing import Any

import numpy as np

from dtprob.core.checks import check_choice
from dtprob.core.errors import InputError
from dtprob.inference.iteration import Callback, check_stopping
from dtprob.inference.lds.lds_em import PARAMETERS
from dtprob.models.dynamic import em
from dtprob.models.dynamic.closed_form import ESTIMATORS, fit_closed_form
from dtprob.models.dynamic.response import TrainingInputs

_ITERATIVE = {"max_iterations", "tolerance", "callback"}
_DRAWS = {"key", "num_samples"}
OPTIONS = {name: {"nearest", "inputs"} for name in ESTIMATORS} | {
    "em": {"init", "fixed", "prior", "inputs", *_ITERATIVE},
    "nuts": {"num_warmup", "num_chains", *_DRAWS},
    "svi": _DRAWS | _ITERATIVE,
}

# EM's default order is at most this share of the frames, and this many: beyond either, filled gaps
# improve by less than 0.1 dB while the cost grows as n^2 and n^3.
EM_ORDER_SHARE = 2 / 3
EM_ORDER = 80
# It is lowered further so that the n x n matrices of all patterns of missing values hold this many numbers.
EM_PATTERN_BUDGET = 2**25
# With fewer frames than this for each coefficient of a state, maximum likelihood overfits.
FRAMES_PER_COEFFICIENT = 5
# The Bayesian methods sample p n^2 + n (n + 1) / 2 numbers, so their default order is small.
BAYES_ORDER = 5
MAX_ITERATIONS = 50
TOLERANCE = 1e-4


def choose_method(method: str | None, missing: bool, options: Collection[str]) -> str:
    """Check that the method can use the data and the options that were given."""
    method = ("em" if missing else "yule-walker") if method is None else method
    check_choice("method", method, OPTIONS)
    if missing and method in ESTIMATORS:
        raise InputError(f"some values are missing (masked or NaN), which {method} cannot handle; use em")
    for option in options:
        if option not in OPTIONS[method]:
            suited = [name for name, known in OPTIONS.items() if option in known]
            raise InputError(f"{method} has no option {option!r}; it needs the method {' or '.join(suited)}")
    return method


def fit_by_em(
    clips: list[np.ndarray],
    shape: dict[str, Any],
    *,
    most_states: int = EM_ORDER,
    inputs: TrainingInputs | None = None,
    init: Any = None,
    fixed: Collection[str] = (),
    prior: bool | None = None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    callback: Callback | None = None,
) -> dict[str, Any]:
    """The fields of a `DynamicTexture`. `shape` holds the keywords that `fit_closed_form` shares."""
    stopping = check_stopping(max_iterations, tolerance, callback)
    fixed = [fixed] if isinstance(fixed, str) else fixed or ()
    if isinstance(fixed, dict) or not isinstance(fixed, Collection):
        raise InputError("fixed takes the names of parameters; give their values in a model, as init")
    for name in fixed:
        check_choice("parameter", name, PARAMETERS)
    training = em.prepare(clips, inputs)
    count, missing = sum(training.lengths), not training.tiling.observed.all()

    if init is None:
        by_patterns = np.sqrt(EM_PATTERN_BUDGET / len(training.tiling.used))
        most = max(1, int(min(most_states, EM_ORDER_SHARE * count, by_patterns, clips[0][0].size - 1)))
        if missing and shape["state_dim"] is None and shape["energy"] is None:
            # Faint states still help to fill gaps, and the prior silences those that do not.
            shape = shape | {"state_dim": most}
        filled = training.filled_clips() if missing else clips
        linear: dict[str, Any] = shape | {"linear": True, "inputs": inputs}
        start, dynamics_prior = fit_closed_form(filled, method="ridge", default_most=most, **linear)
    else:
        start, dynamics_prior = _fields_of(init, clips, shape), None
    if prior is None:
        prior = missing or count < FRAMES_PER_COEFFICIENT * np.shape(start["transition"])[1]
    fields = em.fit_em(
        training,
        start,
        fixed=frozenset(fixed),
        shared_noise=shape["noise"] == "shared",
        with_prior=bool(prior),
        dynamics_prior=dynamics_prior,
        stopping=stopping,
    )
    if shape["linear"]:
        return fields
    # As in the closed form, a model with inputs has no leveller.
    return fields | {"palette": training.palette(), "leveller": None if inputs else training.leveller(fields)}


def _fields_of(init: Any, clips: list[np.ndarray], shape: dict[str, Any]) -> dict[str, Any]:
    if not all(hasattr(init, name) for name in PARAMETERS):
        raise InputError(f"init must be a DynamicTexture, not a {type(init).__name__}")
    if init.frame_shape != clips[0].shape[1:]:
        raise InputError(
            f"the frames have shape {clips[0].shape[1:]}, but those of init have {init.frame_shape}"
        )
    if (
        shape["state_dim"] not in (None, init.state_dim)
        or shape["energy"]
        or shape["lags"] not in (1, init.lags)
    ):
        raise InputError("init sets the order and the lags; leave out state_dim, energy and lags")
    return {name: getattr(init, name) for name in PARAMETERS} | {"response": getattr(init, "response", None)}
