"""The closed-form fit: principal components for the appearance, then an autoregression on their scores.

The frames' scores on the first n components are taken as the states. Regressing each pixel on them gives the
mean, the loadings and the noise variance. One of `ESTIMATORS` then fits the dynamics to the same states.

The clips have T frames of N values in all. The scores have unit variance, and `variances` is the variance of
the frames that each explains. The fit also makes two corrections for draws: the "palette" matches each
pixel's colours to the source, and the "leveller" steadies the contrast.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from dtprob.core.buffers import FLOAT64_BYTES
from dtprob.core.checks import check_memory
from dtprob.core.tracing import float_type
from dtprob.inference.lds import subspace
from dtprob.inference.lds.autoregression import (
    DynamicsPrior,
    correlation_time,
    least_squares,
    pooled_prior,
    ridge_regression,
    yule_walker,
)
from dtprob.models.dynamic.nearest import SourceFrames
from dtprob.models.dynamic.response import TrainingInputs
from dtprob.models.shared.components import (
    DEFAULT_ENERGY,
    check_state_dim,
    most_states,
    principal_components,
    regress_pixels,
    within_history,
)
from dtprob.models.shared.limits import SMALLER_CLIP_ADVICE, WORKSPACE
from dtprob.models.shared.observations import by_clip, joined
from dtprob.models.shared.pixels import map_pixels
from dtprob.models.shared.sharding import to_host
from dtprob.transforms.leveller import fit_leveller
from dtprob.transforms.palette import LEVELS

ESTIMATORS = ("yule-walker", "least-squares", "ridge")
# The default state dimension with `nearest`, which shows the closest source frame in place of each new one.
# It is the number of components in section 3 of Campbell et al. (2002). With more dimensions a draw is far
# from every source frame, and the nearest one changes erratically.
NEAREST_STATE_DIM = 9


def fit_closed_form(
    clips: Sequence[np.ndarray],
    *,
    state_dim: int | None,
    energy: float | None,
    lags: int,
    method: str,
    noise: str,
    linear: bool,
    nearest: bool = False,
    default_max_states: int | None = None,
    inputs: TrainingInputs | None = None,
) -> tuple[dict[str, Any], DynamicsPrior | None]:
    """Return the fields of a `DynamicTexture`, and the prior on the dynamics if the method is "ridge".

    The keywords are those of `DynamicTexture.fit`: `energy` is the share of the variance to keep, and
    `linear` leaves out the corrections. `default_max_states` caps the state dimension when neither
    `state_dim` nor `energy` is given. The cost is O(T^2 N), or O(T N) beyond `limits.LONG_CLIP` frames.
    """
    max_states = most_states(clips, lags, method)
    check_state_dim(clips, state_dim, energy, max_states, method)
    if state_dim is None and energy is None:
        max_states = min(max_states, default_max_states or max_states)
        state_dim = min(NEAREST_STATE_DIM, max_states) if nearest else None

    with_corrections = not (linear or nearest)  # the palette and the leveller
    # `within_history` limits states x lags. It refuses an n that the user has `chosen`, and lowers any other.
    # This first call only refuses, before the costly principal components are found.
    within_history(state_dim or 1, lags, chosen=True)
    components, palette = principal_components(
        clips, with_corrections, state_dim or default_max_states, energy
    )
    n_for_energy = subspace.order_for_energy(components.variances, energy or DEFAULT_ENERGY)
    num_components = components.states.shape[1]
    n = within_history(state_dim or min(n_for_energy, max_states, num_components), lags, chosen=False)
    _check_size(clips, n, lags)
    states, variances = components.states[:, :n], components.variances[:n]
    dynamics, prior = _fit_dynamics(by_clip(states, clips), variances, lags, method, inputs)

    scores = jnp.asarray(states)
    fields, _ = map_pixels(Partial(regress_pixels, states=scores), clips)
    if noise == "shared":  # one noise variance for all values
        fields["noise_variance"] = fields["noise_variance"].mean()
    # The leveller holds the contrast steady, so it would undo the response to strong or weak inputs.
    if with_corrections and inputs is None:
        fields["leveller"] = fit_leveller(states, variances)
    if nearest:
        fields["source"] = SourceFrames(jnp.asarray(joined(to_host(clips))), scores, jnp.asarray(variances))
    return fields | dynamics | {"palette": palette}, prior


def _fit_dynamics(
    states: list[np.ndarray], variances: np.ndarray, lags: int, method: str, inputs: TrainingInputs | None
) -> tuple[dict[str, Any], DynamicsPrior | None]:
    """Fit the autoregression to the (T, n) states of each clip.

    Return the fields `transition`, `process_factor` and, with inputs, `response`. Also return the prior, if
    the method has one. The estimators take the inputs as further columns of the states.
    """
    series, num_inputs = states, 0
    if inputs is not None:
        series = [np.hstack(pair) for pair in zip(states, inputs.sequences, strict=True)]
        num_inputs = len(inputs.response.mean)
    prior = pooled_prior(states, lags, variances, num_inputs) if method == "ridge" else None
    if prior is not None:
        transition, process_factor = ridge_regression(series, lags, prior, num_inputs)
    elif method == "least-squares":
        transition, process_factor = least_squares(series, lags, num_inputs)
    else:
        # Yule-Walker pads each clip with zeros. Tapering its ends keeps that jump from showing as flicker.
        taper_frames = correlation_time([sequence * np.sqrt(variances) for sequence in states])
        transition, process_factor = yule_walker(series, lags, taper_frames, num_inputs)
    # With inputs, their gains are further columns of `transition`, which `inputs.fields` splits off.
    fields = {"transition": transition} if inputs is None else inputs.fields(transition)
    return fields | {"process_factor": process_factor}, prior


def model_bytes(frame_values: int, n: int, lags: int = 1) -> int:
    """Estimate the bytes that a model of n states takes, with the workspace for fitting its dynamics."""
    # The loadings are n arrays of a frame's size. The mean, the noise and the palette together take at most
    # three more for each of the palette's LEVELS colours.
    frame_arrays = n + 3 * LEVELS
    # The solvers hold WORKSPACE copies of the second moments of (x_t, ..., x_{t-lags}).
    workspace = FLOAT64_BYTES * WORKSPACE * (n * (lags + 1)) ** 2
    return frame_arrays * frame_values * float_type().itemsize + workspace


def _check_size(clips: Sequence[np.ndarray], n: int, lags: int) -> None:
    """Refuse a model that would not fit in memory beside its clips."""
    needed = sum(clip.nbytes for clip in clips) + model_bytes(math.prod(clips[0].shape[1:]), n, lags)
    # SMALLER_CLIP_ADVICE is the error's advice. `whole` says that this is the need of the whole fit, not of
    # one step.
    check_memory(
        f"a model with {n} states and {lags} lag{'s' * (lags > 1)}", needed, SMALLER_CLIP_ADVICE, whole=True
    )
