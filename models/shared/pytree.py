"""What every model shares: it is an immutable pytree, and it checks what users hand to it.

Some checks are for the optional parts that make a model's Gaussian draws look like the footage. A *leveller*
evens out their contrast, and a *palette* maps each pixel to the colours that it really took. A *core*, which
a model's `linear()` returns, is the Gaussian model without any such part.
"""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from dtprob.core.buffers import FLOAT64_BYTES
from dtprob.core.checks import check_memory, check_positive
from dtprob.core.errors import InputError
from dtprob.core.tracing import as_parameter, check_key, is_concrete, least
from dtprob.inference.lds.dynamics import spectral_radius

T = TypeVar("T")

# Finding the eigenvalues of a transition holds about this many float64 copies of its companion matrix.
EIGENVALUE_COPIES = 4

STATIC = {"static": True}
"""Field metadata for a setting, which `jit` treats as a constant and a model file stores as JSON."""


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    JAX rebuilds trees around batched arrays, gradients and placeholders. None of those is a valid
    model, so rebuilding skips `__post_init__` and its checks.
    """
    fields = dataclasses.fields(dataclasses.dataclass(cls, frozen=True, eq=False, repr=False))  # type: ignore
    settings = [field.name for field in fields if field.metadata == STATIC]
    children = [field.name for field in fields if field.metadata != STATIC]

    def flatten(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        keyed = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in children]
        return keyed, tuple(getattr(node, name) for name in settings)

    def unflatten(static: Any, values: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(settings + children, (*static, *values), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def convert_fields_to_arrays(model: Any, *names: str) -> None:
    """Convert the named fields of a new, frozen model to float device arrays, and check its `fps`.

    Fields that are None stay so.
    """
    for name in names:
        if getattr(model, name) is not None:
            object.__setattr__(model, name, as_parameter(name, getattr(model, name)))
    if model.fps is not None:
        object.__setattr__(model, "fps", check_positive("fps", model.fps))


def on_device(tree: T) -> T:
    """Convert every leaf of `tree` to a JAX array. Floats from the host take JAX's current float type."""
    return jax.tree.map(lambda a: jax.device_put(a if isinstance(a, jax.Array) else np.asarray(a)), tree)


def check_shape(name: str, array: Any, *shapes: tuple[int, ...]) -> None:
    """Refuse an array whose shape is none of `shapes`."""
    if array.shape not in shapes:
        raise InputError(f"{name} has shape {array.shape}, but needs {' or '.join(map(str, shapes))}")


def check_leveller(leveller: Any, batch: tuple[int, ...], n: int) -> None:
    """Check the shapes of a `Leveller` for `n` states, with these batch axes."""
    check_shape("leveller.weights", leveller.weights, (*batch, n))
    check_shape("leveller.strength", leveller.strength, batch)


def check_palette(palette: Any, batch: tuple[int, ...], frame: tuple[int, ...]) -> None:
    """Check the shapes of a `Palette` for frames of shape `frame`, with these batch axes."""
    # Each pixel's curve runs through at least 2 colours, with a ramp from each to the next. Their number is
    # read from `colours`, which should end in (levels, H, W, C) but may itself have too few axes.
    colour_axes = palette.colours.shape[-4:]
    levels = max(colour_axes[0], 2) if colour_axes else 2
    one_channel = (*frame[:2], 1)
    ramps = (levels - 1, *one_channel)
    shapes = {"colours": (levels, *frame), "ramp_start": ramps, "ramp_width": ramps, "freedom": one_channel}
    # Every other field has the shape of a frame.
    for name, array in palette._asdict().items():
        check_shape(f"palette.{name}", array, (*batch, *shapes.get(name, frame)))


def check_transition_and_noise(transition: Array, noise_variance: Array) -> None:
    """Check that the noise variance is positive and that every transition in the batch is stable.

    A density needs the first, and a stationary law the second. Traced values are not checked.
    """
    if is_concrete(noise_variance) and not least(noise_variance) > 0:
        raise InputError("noise_variance must be above 0")
    if is_concrete(transition):
        history_size = transition.shape[-1]  # A transition is (n, lags x n).
        needed_bytes = EIGENVALUE_COPIES * FLOAT64_BYTES * history_size**2
        check_memory(f"dynamics of {history_size} states x lags", needed_bytes, "use fewer")
        matrices = np.asarray(transition).reshape(-1, *transition.shape[-2:])
        finite = np.isfinite(matrices).all()
        radius = max(map(spectral_radius, matrices)) if finite else np.nan
        if radius >= 1 or not finite:
            raise InputError(
                f"transition has spectral radius {radius:.6g}; a stationary law needs it below 1"
            )


def key_or_default(key: PRNGKeyArray | None) -> PRNGKeyArray:
    """Return the checked key, or a fixed one for None, so that a fit without a key is repeatable."""
    key = jax.random.key(0) if key is None else key
    check_key(key)
    return key


def check_core(model: Any, *part_names: str) -> None:
    """Refuse a model that has `is_core` set but holds any of the named fields, which a core must lack."""
    if model.is_core and (parts := [name for name in part_names if getattr(model, name) is not None]):
        raise InputError(f"a model from linear() has no {parts[0]}; give it is_core=False too")
