"""How a dynamic texture answers to known inputs, such as the wind, and the checks on those inputs."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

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

# Rounding may move an input by at most this share of its standard deviation.
RESOLUTION = 0.02


class InputResponse(NamedTuple):
    """The term G_0 u_t + ... + G_p u_{t-p} of the state's equation, where u = (inputs - mean) / scale."""

    gains: Float[Array, "n (p+1)m"]
    """[G_0 ... G_p], side by side."""
    mean: Float[Array, "m"]
    scale: Float[Array, "m"]
    persistence: Float[Array, "m"]
    """Each input's correlation from one frame to the next. It says what is likely before the first frame."""

    def standardised(self, inputs: Float[Array, "T m"]) -> Float[Array, "T m"]:
        return (inputs - self.mean) / self.scale


class TrainingInputs(NamedTuple):
    """The inputs of a fit."""

    sequences: list[Float[np.ndarray, "_ m"]]
    """Those of each clip, standardised."""
    response: InputResponse
    """Its gains are still to be learnt."""

    def fields(self, transition: Any) -> dict[str, Any]:
        """A model's `transition` and `response`, from an estimate that has the gains as further columns."""
        transition, gains = driven.split_gains(transition, len(self.response.mean))
        return {"transition": transition, "response": self.response._replace(gains=gains)}


def _as_rows(inputs: Any) -> Any:
    """(T, m) floats, from those or from (T,). What is on the host keeps its precision."""
    try:
        rows = np.asarray(unmasked(inputs), np.float64) if is_concrete(inputs) else jnp.asarray(inputs, float)
    except (TypeError, ValueError):
        raise InputError("inputs must be an array of numbers, with a row for each frame") from None
    if not rows.ndim or not rows.size:
        raise InputError(f"inputs has shape {rows.shape}, but needs (T, m), with a row for each frame")
    if is_concrete(rows) and not np.isfinite(rows).all():
        raise InputError("inputs must be finite; fill any gaps first, for example by interpolation")
    return rows[:, None] if rows.ndim == 1 else rows


def inputs_of_each_clip(inputs: Any, count: int, several: bool) -> list[Any]:
    """For a list of clips, `inputs` is a list too."""
    if not several or inputs is None:
        return [inputs] * count
    if not isinstance(inputs, list | tuple) or len(inputs) != count:
        raise InputError(f"there are {count} clips, so `inputs` must be a list with an array for each")
    return list(inputs)


def training_inputs(
    inputs: Any, clips: Sequence[np.ndarray], several: bool, start: InputResponse | None
) -> TrainingInputs | None:
    """Check the inputs of a fit, and standardise them, as the model to `start` from does if there is one."""
    if inputs is None and start is None:
        return None
    each = inputs_of_each_clip(inputs, len(clips), several)
    if start is None:
        start = _unlearnt_response([_as_rows(rows) for rows in each], [len(clip) for clip in clips])
    checked = (check_inputs(start, rows, len(clip)) for rows, clip in zip(each, clips, strict=True))
    return TrainingInputs([np.asarray(start.standardised(rows), np.float64) for rows in checked], start)


def _unlearnt_response(sequences: list[np.ndarray], lengths: list[int]) -> InputResponse:
    for rows, length in zip(sequences, lengths, strict=True):
        if rows.shape != (length, sequences[0].shape[-1]):
            raise InputError(
                f"inputs has shape {rows.shape}, but needs ({length}, m): a row for each frame, and the same "
                "m columns for every clip"
            )
    whole = np.concatenate(sequences)
    mean, steady = whole.mean(0), np.ptp(whole, axis=0) == 0
    if (coarse := ~steady & (np.finfo(float_type()).eps * np.abs(mean) > RESOLUTION * whole.std(0))).any():
        raise InputError(
            f"input {coarse.argmax()} varies too little beside its mean, {mean[coarse][0]:.6g}, for "
            f"{float_type()}; subtract a constant from it, here and wherever the model is used"
        )
    if steady.any():
        notify(f"input {steady.argmax()} never changes, so the model cannot learn what it does", 3)
    scale = np.where(steady, 1, whole.std(0))
    steps = np.concatenate([np.diff(rows, axis=0) for rows in sequences]) / scale
    persistence = np.clip(1 - np.sum(steps**2, 0) / (2 * max(len(steps), 1)), 0, 1)
    arrays = np.zeros((0, 0)), mean, scale, persistence
    return InputResponse(*(jnp.asarray(array, float_type()) for array in arrays))


def check_inputs(
    response: InputResponse | None, inputs: Any, count: int | None, batched: bool = False
) -> Any:
    """A model's inputs as (count, m) floats, or None for a model that takes none."""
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
    if rows.shape[-2:] != (count or rows.shape[-2], response.mean.shape[-1]) or (
        rows.ndim > 2 and not batched
    ):
        raise InputError(
            f"inputs has shape {np.shape(inputs)}, but needs {wanted}, with a row for each frame"
        )
    return array_module(rows).asarray(rows, float_type())


def process_under(dynamics: Dynamics, response: InputResponse | None, inputs: Any) -> StateProcess:
    """The law of one model's states, under inputs that have been checked."""
    if response is None:
        return StateProcess(*dynamics)
    return _driven_process(dynamics, response, inputs)


@jax.jit
def _driven_process(dynamics: Dynamics, response: InputResponse, inputs: Array) -> StateProcess:
    return driven.driven_process(
        dynamics, response.gains, response.persistence, response.standardised(inputs)
    )


@jax.jit
def caused_states(
    transition: Array, response: InputResponse, inputs: Float[Array, "T m"], past: Past | None = None
) -> tuple[Past, Float[Array, "T n"]]:
    """The part of the states that is due to the inputs, and what later inputs would continue from."""
    inputs = response.standardised(inputs)
    if past is None:
        past = driven.likely_past(transition, response.gains, response.persistence, inputs[0])
    return driven.respond(transition, response.gains, past, inputs)


@jax.jit
def caused_loop(
    transition: Array, response: InputResponse, inputs: Float[Array, "T m"]
) -> Float[Array, "T n"]:
    """The states that are due to inputs that go round and round."""
    past = driven.periodic_past(transition, response.gains, response.standardised(inputs))
    return caused_states(transition, response, inputs, past)[1]


def caused_chunks(
    transition: Array, response: InputResponse, inputs: ArrayLike | Iterable[ArrayLike] | None, size: int
) -> Iterator[np.ndarray]:
    """`caused_states` in chunks of `size` frames, for as long as the inputs last.

    An iterator is read a chunk at a time, so it may be endless, or live. An array is checked at once.
    """
    rows = inputs if isinstance(inputs, Iterator) else iter(check_inputs(response, inputs, None))

    def chunks() -> Iterator[np.ndarray]:
        past = None
        # Each row is copied at once, since a live source may fill one buffer again and again.
        while taken := [np.array(unmasked(row)) for row in itertools.islice(rows, size)]:
            past, states = caused_states(
                transition, response, check_inputs(response, taken, len(taken)), past
            )
            yield np.asarray(states)

    return chunks()
