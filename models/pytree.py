"""What every model shares: it is an immutable pytree, and it checks what users hand to it."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dtprob.checks import check_positive
from dtprob.errors import InputError
from dtprob.inference.dynamics import spectral_radius
from dtprob.models.sharding import namespace

T = TypeVar("T")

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


def is_concrete(*trees: Any) -> bool:
    """Whether the values are known, which under `jit`, `vmap` and `grad` they are not."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def float_type() -> np.dtype:
    """float32, or float64 once the user has enabled it."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def as_parameter(name: str, value: Any) -> Array:
    """A floating-point device array. Values that arrive from the host are checked to be finite."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return value
    try:
        with np.errstate(over="ignore"):
            array = np.array(value, float_type())
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite")
    return jax.device_put(array)


def settle_fields(model: Any, *names: str) -> None:
    """Turn the named fields of a new model into parameters, where they are given, and check its rate."""
    for name in names:
        if getattr(model, name) is not None:
            object.__setattr__(model, name, as_parameter(name, getattr(model, name)))
    if model.fps is not None:
        object.__setattr__(model, "fps", check_positive("fps", model.fps))


def on_device(tree: T) -> T:
    """Host arrays as JAX's, with floats in its current type."""
    return jax.tree.map(lambda a: jax.device_put(a if isinstance(a, jax.Array) else np.asarray(a)), tree)


def check_shape(name: str, array: Any, *shapes: tuple[int, ...]) -> None:
    if array.shape not in shapes:
        raise InputError(f"{name} has shape {array.shape}, but needs {' or '.join(map(str, shapes))}")


def _least(array: Any) -> float:
    with jax.ensure_compile_time_eval():
        return float(namespace(array).asarray(array).min())


def check_stable(transition: Array, noise_variance: Array) -> None:
    """Check the values that a stationary law and a density need, if they are known."""
    if is_concrete(noise_variance) and not _least(noise_variance) > 0:
        raise InputError("noise_variance must be above 0")
    if is_concrete(transition):
        finite = np.isfinite(transition).all()
        if (radius := spectral_radius(transition) if finite else np.nan) >= 1 or not finite:
            raise InputError(
                f"transition has spectral radius {radius:.6g}; a stationary law needs it below 1"
            )


def check_key(key: Any) -> None:
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0
    raw = getattr(key, "dtype", None) == np.uint32 and key.shape == (2,)
    if not (typed or raw):
        raise InputError("the first argument must be one random key, such as jax.random.key(0)")


def key_or_default(key: Any) -> Any:
    """A fit is repeatable without a key."""
    key = jax.random.key(0) if key is None else key
    check_key(key)
    return key
