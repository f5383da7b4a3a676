"""How a dynamic texture responds to known inputs, such as the wind, and the checks on those inputs.

The n states follow x_t = A_1 x_{t-1} + ... + A_p x_{t-p} + noise. The m standardised inputs u_t add
G_0 u_t + ... + G_p u_{t-p} to that, where the matrices G are the "gains". The equation is linear, so a draw
of T frames is an ordinary stationary path plus the forced response: the states that the inputs alone would
cause. A `Past` holds the last p states of that response and the last p inputs, which is all that is needed to
continue it. The algebra is in `inference.lds.inputs`.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dtprob.core.errors import InputError, notify
from dtprob.core.tracing import array_module, float_type, is_concrete, unmasked
from dtprob.inference.lds import inputs as driven
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.inputs import Past
from dtprob.inference.lds.process import StateProcess

# An input is refused if rounding it to JAX's float type could move it by more than this share of its standard
# deviation.
MAX_ROUNDING_ERROR = 0.02

GivenInputs = ArrayLike | Iterable[ArrayLike] | None
"""Inputs as the user gave them, before any check."""


class InputResponse(NamedTuple):
    """The term G_0 u_t + ... + G_p u_{t-p} of the state's equation, where u = (inputs - mean) / scale."""

    gains: Float[Array, "n (p+1)m"]
    """[G_0 ... G_p], side by side."""
    mean: Float[Array, "m"]
    scale: Float[Array, "m"]
    persistence: Float[Array, "m"]
    """Each input's correlation from one frame to the next. It predicts the inputs before the first frame."""

    def standardised(self, inputs: Float[Array, "T m"]) -> Float[Array, "T m"]:
        return (inputs - self.mean) / self.scale


class TrainingInputs(NamedTuple):
    """The inputs of a fit."""

    sequences: list[Float[np.ndarray, "_ m"]]
    """The standardised inputs of each clip."""
    response: InputResponse
    """The statistics that standardised them. Its gains are a placeholder until `fields` sets them."""

    def fields(self, transition: Any) -> dict[str, Any]:
        """Split an estimate [A_1 ... A_p G_0 ... G_p] into a model's `transition` and `response`."""
        transition, gains = driven.split_gains(transition, len(self.response.mean))
        return {"transition": transition, "response": self.response._replace(gains=gains)}


def _as_rows(inputs: GivenInputs) -> Any:
    """Check that inputs are finite numbers, and return them as (T, m) floats. (T,) is one input.

    The result is a float64 NumPy array, so that no precision is lost, unless the inputs are traced. The
    hidden entries of a masked array become NaN, and so are refused.
    """
    try:
        rows = np.asarray(unmasked(inputs), np.float64) if is_concrete(inputs) else jnp.asarray(inputs, float)
    except (TypeError, ValueError):
        raise InputError("inputs must be an array of numbers, with a row for each frame") from None
    if not rows.ndim or not rows.size:
        raise InputError(f"inputs has shape {rows.shape}, but needs (T, m), with a row for each frame")
    if is_concrete(rows) and not np.isfinite(rows).all():
        raise InputError("inputs must be finite; fill any gaps first, for example by interpolation")
    return rows[:, None] if rows.ndim == 1 else rows


def inputs_of_each_clip(inputs: GivenInputs, count: int, several: bool) -> list[Any]:
    """Return the unchecked inputs of each of `count` clips. `several` says that the clips came as a list."""
    if not several or inputs is None:
        return [inputs] * count
    if not isinstance(inputs, list | tuple) or len(inputs) != count:
        raise InputError(f"there are {count} clips, so `inputs` must be a list with an array for each")
    return list(inputs)


def training_inputs(
    inputs: GivenInputs, clips: Sequence[np.ndarray], several: bool, start: InputResponse | None
) -> TrainingInputs | None:
    """Check and standardise the inputs of a fit. Return None if it has none.

    `start` is the response of the model from which EM starts, if there is one. Its mean and scale are then
    used in place of the inputs' own.
    """
    if inputs is None and start is None:
        return None
    per_clip = inputs_of_each_clip(inputs, len(clips), several)
    if start is None:
        start = _response_without_gains([_as_rows(rows) for rows in per_clip], [len(clip) for clip in clips])
    checked = (check_inputs(start, rows, len(clip)) for rows, clip in zip(per_clip, clips, strict=True))
    return TrainingInputs([np.asarray(start.standardised(rows), np.float64) for rows in checked], start)


def _response_without_gains(sequences: list[np.ndarray], lengths: list[int]) -> InputResponse:
    """Check each clip's inputs against its length, and measure their mean, scale and persistence."""
    for rows, length in zip(sequences, lengths, strict=True):
        if rows.shape != (length, sequences[0].shape[-1]):
            raise InputError(
                f"inputs has shape {rows.shape}, but needs ({length}, m): a row for each frame, and the same "
                "m columns for every clip"
            )
    all_rows = np.concatenate(sequences)
    mean, constant = all_rows.mean(0), np.ptp(all_rows, axis=0) == 0
    rounding_error = np.finfo(float_type()).eps * np.abs(mean)
    lost_in_rounding = ~constant & (rounding_error > MAX_ROUNDING_ERROR * all_rows.std(0))
    if lost_in_rounding.any():
        first = lost_in_rounding.argmax()
        raise InputError(
            f"input {first} varies too little beside its mean, {mean[first]:.6g}, for "
            f"{float_type()}; subtract a constant from it, here and wherever the model is used"
        )
    if constant.any():
        notify(f"input {constant.argmax()} never changes, so the model cannot learn what it does")
    scale = np.where(constant, 1, all_rows.std(0))
    steps = np.concatenate([np.diff(rows, axis=0) for rows in sequences]) / scale
    # For a series of unit variance and correlation rho, the mean squared step is 2 (1 - rho).
    persistence = np.clip(1 - np.sum(steps**2, 0) / (2 * max(len(steps), 1)), 0, 1)
    placeholder_gains = np.zeros((0, 0))
    arrays = placeholder_gains, mean, scale, persistence
    return InputResponse(*(jnp.asarray(array, float_type()) for array in arrays))


@overload
def check_inputs(
    response: InputResponse, inputs: GivenInputs, count: int | None, batched: bool = ...
) -> Array: ...


@overload
def check_inputs(
    response: InputResponse | None, inputs: GivenInputs, count: int | None, batched: bool = ...
) -> Array | None: ...


def check_inputs(
    response: InputResponse | None, inputs: GivenInputs, count: int | None, batched: bool = False
) -> Array | None:
    """Return a model's inputs as (count, m) floats, or None for a model that takes none.

    A `count` of None accepts any number of rows, and `batched` accepts further leading axes.
    """
    if response is None:
        if inputs is not None:
            raise InputError("this model takes no `inputs`; fit it with them, as in fit(frames, inputs=wind)")
        return None
    wanted = f"({count or 'T'}, {response.mean.shape[-1]})"
    if inputs is None:
        raise InputError(
            f"this model answers to inputs, and got none; in Python, give `inputs` of shape {wanted}, "
            "with a row for each frame"
        )
    rows = _as_rows(inputs)
    expected = (count or rows.shape[-2], response.mean.shape[-1])
    if rows.shape[-2:] != expected or (rows.ndim > 2 and not batched):
        raise InputError(
            f"inputs has shape {np.shape(cast(Array, inputs))}, but needs {wanted}, with a row for each frame"
        )
    return array_module(rows).asarray(rows, float_type())  # it stays in NumPy unless it is traced


def state_process(dynamics: Dynamics, response: InputResponse | None, inputs: Array | None) -> StateProcess:
    """Return the distribution of one model's states, under inputs that have been checked."""
    if response is None:
        return StateProcess(*dynamics)
    return _driven_process(dynamics, response, inputs)


@jax.jit
def _driven_process(dynamics: Dynamics, response: InputResponse, inputs: Array) -> StateProcess:
    return driven.driven_process(
        dynamics, response.gains, response.persistence, response.standardised(inputs)
    )


@jax.jit
def forced_states(
    transition: Array, response: InputResponse, inputs: Float[Array, "T m"], past: Past | None = None
) -> tuple[Past, Float[Array, "T n"]]:
    """Return the `Past` after these inputs, and the forced response to them.

    Without a `past`, the input j frames before the first is taken to be persistence^j times the first.
    """
    inputs = response.standardised(inputs)
    if past is None:
        past = driven.likely_past(transition, response.gains, response.persistence, inputs[0])
    return driven.respond(transition, response.gains, past, inputs)


@jax.jit
def forced_loop(
    transition: Array, response: InputResponse, inputs: Float[Array, "T m"]
) -> Float[Array, "T n"]:
    """Return one period of the forced response to inputs that repeat for ever."""
    past = driven.periodic_past(transition, response.gains, response.standardised(inputs))
    return forced_states(transition, response, inputs, past)[1]


def forced_chunks(
    transition: Array, response: InputResponse, inputs: GivenInputs, size: int
) -> Iterator[np.ndarray]:
    """Yield the forced response in chunks of `size` frames, for as long as the inputs last.

    An iterator is read one chunk at a time, so it may be endless or live. An array is checked at once.
    """
    rows = inputs if isinstance(inputs, Iterator) else iter(check_inputs(response, inputs, None))

    def chunks() -> Iterator[np.ndarray]:
        past = None
        # Each row is copied at once, since a live source may fill one buffer again and again.
        while taken := [np.array(unmasked(row)) for row in itertools.islice(rows, size)]:
            checked = check_inputs(response, taken, len(taken))
            past, states = forced_states(transition, response, checked, past)
            yield np.asarray(states)

    return chunks()
