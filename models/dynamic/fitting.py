"""The options of `DynamicTexture.fit`: which method takes which, and how EM's defaults are chosen.

A model has n states and p lags, and its "fields" are the keywords of its constructor. A "value" is one
channel of one pixel. `ESTIMATORS` are the closed-form methods. EM groups the values into "tiles", each of
which has one pattern of missing frames.
"""

from collections.abc import Collection
from typing import Any, TypedDict

import numpy as np

from dtprob.core.checks import check_choice
from dtprob.core.errors import InputError
from dtprob.inference.iteration import Callback, check_stopping
from dtprob.inference.lds.autoregression import DynamicsPrior
from dtprob.inference.lds.lds_em import PARAMETERS
from dtprob.models.dynamic import em
from dtprob.models.dynamic.closed_form import ESTIMATORS, fit_closed_form
from dtprob.models.dynamic.model import StateSpaceTexture
from dtprob.models.dynamic.response import TrainingInputs

_STOPPING_OPTIONS = {"max_iterations", "tolerance", "callback"}
_SAMPLING_OPTIONS = {"key", "num_samples"}
# The options that each method takes, beside those of `ModelSettings`.
OPTIONS_OF_METHOD = {name: {"nearest", "inputs"} for name in ESTIMATORS} | {
    "em": {"init", "fixed", "prior", "inputs", *_STOPPING_OPTIONS},
    "nuts": {"num_warmup", "num_chains", *_SAMPLING_OPTIONS},
    "svi": _SAMPLING_OPTIONS | _STOPPING_OPTIONS,
}

# EM's default state dimension n is at most this share of the frames, and at most this many. Beyond either
# limit, the error in filled gaps falls by less than 0.1 dB, while the cost grows as n^2 for each value and
# n^3 for each frame.
EM_STATES_PER_FRAME = 2 / 3
EM_MAX_STATES = 80
# Each pattern of missing frames costs an n x n matrix. The default n is lowered until these matrices
# together hold at most this many numbers.
EM_PATTERN_BUDGET = 2**25
# Each state's autoregression has p n coefficients. With fewer than this many frames for each of them, maximum
# likelihood overfits, so EM uses its prior by default.
FRAMES_PER_COEFFICIENT = 5
# The cap on the default n of NUTS and SVI. It is small because they sample p n^2 + n (n + 1) / 2 numbers.
BAYES_MAX_STATES = 5
# By default EM stops after this many iterations, or once one gains less than this many nats for each
# observed value.
MAX_ITERATIONS = 50
TOLERANCE = 1e-4


class ModelSettings(TypedDict):
    """The keywords of `DynamicTexture.fit` that describe the model, and that every method takes."""

    state_dim: int | None
    energy: float | None
    lags: int
    noise: str
    linear: bool


def choose_method(method: str | None, missing: bool, options: Collection[str]) -> str:
    """Return the method, or its default, after checking that it can use the data and the given options.

    `missing` says whether any value of the clips is missing.
    """
    method = ("em" if missing else "yule-walker") if method is None else method
    check_choice("method", method, OPTIONS_OF_METHOD)
    if missing and method in ESTIMATORS:
        raise InputError(f"some values are missing (masked or NaN), which {method} cannot handle; use em")
    for option in options:
        if option not in OPTIONS_OF_METHOD[method]:
            suited = [name for name, known in OPTIONS_OF_METHOD.items() if option in known]
            raise InputError(f"{method} has no option {option!r}; it needs the method {' or '.join(suited)}")
    return method


def fit_by_em(
    clips: list[np.ndarray],
    settings: ModelSettings,
    *,
    default_max_states: int = EM_MAX_STATES,
    inputs: TrainingInputs | None = None,
    init: StateSpaceTexture | None = None,
    fixed: Collection[str] = (),
    prior: bool | None = None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    callback: Callback | None = None,
) -> dict[str, Any]:
    """Check EM's options, run it from `init` or from the ridge fit, and return a `DynamicTexture`'s fields.

    The ridge fit is the closed form whose dynamics are shrunk by a prior. `default_max_states` caps the state
    dimension when the settings do not choose one. The other keywords are those of `DynamicTexture.fit`.
    """
    stopping = check_stopping(max_iterations, tolerance, callback)
    fixed = [fixed] if isinstance(fixed, str) else fixed or ()
    if isinstance(fixed, dict) or not isinstance(fixed, Collection):
        raise InputError("fixed takes the names of parameters; give their values in a model, as init")
    for name in fixed:
        check_choice("parameter", name, PARAMETERS)
    training = em.prepare(clips, inputs)
    num_frames, missing = sum(training.lengths), not training.tiling.observed.all()

    if init is None:
        start, dynamics_prior = _ridge_start(training, clips, settings, default_max_states)
    else:
        start, dynamics_prior = _fields_of_init(init, clips, settings), None
    if prior is None:
        num_coefficients = np.shape(start["transition"])[1]  # p n
        prior = missing or num_frames < FRAMES_PER_COEFFICIENT * num_coefficients
    fields = em.fit_em(
        training,
        start,
        fixed=frozenset(fixed),
        shared_noise=settings["noise"] == "shared",
        with_prior=bool(prior),
        dynamics_prior=dynamics_prior,
        stopping=stopping,
    )
    if settings["linear"]:
        return fields
    # The palette matches a draw's colours to the source, and the leveller steadies its contrast. A model with
    # inputs has no leveller, because that would undo the response to strong or weak inputs.
    return fields | {"palette": training.palette(), "leveller": None if inputs else training.leveller(fields)}


def _ridge_start(
    training: em.Training, clips: list[np.ndarray], settings: ModelSettings, default_max_states: int
) -> tuple[dict[str, Any], DynamicsPrior | None]:
    """Fit EM's starting model by the ridge closed form. Also return that fit's prior on the dynamics."""
    missing = not training.tiling.observed.all()
    num_tiles, frame_values = len(training.tiling.used), clips[0][0].size
    cap_by_frames = EM_STATES_PER_FRAME * sum(training.lengths)
    cap_by_patterns = np.sqrt(EM_PATTERN_BUDGET / num_tiles)
    cap_by_values = frame_values - 1  # with a state for every value, nothing would be left to the noise
    max_states = max(1, int(min(default_max_states, cap_by_frames, cap_by_patterns, cap_by_values)))
    if missing and settings["state_dim"] is None and settings["energy"] is None:
        # States of little variance still help to fill gaps, and the prior shrinks away those that do not.
        settings = settings | {"state_dim": max_states}
    filled = training.filled_clips() if missing else clips
    start_settings = settings | {"linear": True}  # the start needs no palette or leveller
    return fit_closed_form(
        filled, method="ridge", default_max_states=max_states, inputs=training.inputs, **start_settings
    )


def _fields_of_init(
    init: StateSpaceTexture, clips: list[np.ndarray], settings: ModelSettings
) -> dict[str, Any]:
    """Return the parameters of the user's starting model, after checking that it suits the fit."""
    if not all(hasattr(init, name) for name in PARAMETERS):
        raise InputError(f"init must be a DynamicTexture, not a {type(init).__name__}")
    if init.frame_shape != clips[0].shape[1:]:
        raise InputError(
            f"the frames have shape {clips[0].shape[1:]}, but those of init have {init.frame_shape}"
        )
    if (
        settings["state_dim"] not in (None, init.state_dim)
        or settings["energy"]
        or settings["lags"] not in (1, init.lags)  # 1 is the default, so the user may not have given it
    ):
        raise InputError("init sets the order and the lags; leave out state_dim, energy and lags")
    return {name: getattr(init, name) for name in PARAMETERS} | {"response": getattr(init, "response", None)}
