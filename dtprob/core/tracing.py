"""Checking and mapping arrays that may be traced: under `jit`, `vmap` and `grad` only shapes are known.

An array whose values are known is concrete. The host is NumPy's side, as opposed to a JAX device.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dtprob.core.errors import InputError


def is_concrete(*trees: Any) -> bool:
    """Whether the values are known, which under `jit`, `vmap` and `grad` they are not."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_sharded(array: Any) -> bool:
    """Whether this is a concrete JAX array that is split over several devices."""
    return (
        isinstance(array, jax.Array)
        and not isinstance(array, jax.core.Tracer)
        and not array.is_fully_replicated
    )


def namespace(array: Any) -> Any:
    """Return the module with which to read one array: NumPy, unless the array is sharded or traced.

    Such an array cannot be copied to the host, and gets `jax.numpy`. `array_module` differs in that it takes
    several pytrees, and ignores sharding.
    """
    return jnp if is_sharded(array) or isinstance(array, jax.core.Tracer) else np


def array_module(*trees: Any) -> Any:
    """NumPy if all the values are known, and otherwise `jax.numpy`.

    Code that is written against the result runs on the host without being compiled for each new shape, and
    still works under `jit` and `vmap`.
    """
    return np if is_concrete(*trees) else jnp


def scan(xp: Any, step: Callable[[Any, Any], tuple[Any, Any]], state: Any, items: Any) -> tuple[Any, Any]:
    """Run `jax.lax.scan` over the array `items`, or a plain loop if the `array_module` `xp` is NumPy.

    `step(state, item)` returns the next state and one array, and those arrays are stacked.
    """
    if xp is not np:
        return jax.lax.scan(step, state, jnp.asarray(items))
    results = []
    for item in items:
        state, result = step(state, item)
        results.append(result)
    return state, np.array(results)


def float_type() -> np.dtype:
    """float32, or float64 once the user has enabled it."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def least(array: Any) -> float:
    """Return the minimum of a concrete array as a Python float, even while a function is being traced."""
    with jax.ensure_compile_time_eval():
        return float(namespace(array).asarray(array).min())


def check_key(key: Any) -> None:
    """Refuse anything but a single random key, either typed or as a raw pair of uint32."""
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0
    raw = getattr(key, "dtype", None) == np.uint32 and key.shape == (2,)
    if not (typed or raw):
        raise InputError("the first argument must be one random key, such as jax.random.key(0)")


def split_keys(key: Any, shape: tuple[int, ...]) -> Array:
    """Split `key` into an array of typed keys of this shape. An empty shape gives the key itself."""
    check_key(key)
    key = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
    return jax.random.split(key, shape) if shape else key


def unmasked(values: Any) -> Any:
    """A NumPy masked array, or a list of them, with NaN for what is masked. Anything else stays as it is."""
    if isinstance(values, list | tuple) and any(isinstance(item, np.ma.MaskedArray) for item in values):
        return [unmasked(item) for item in values]
    if not isinstance(values, np.ma.MaskedArray):
        return values
    return np.where(values.mask, np.nan, values.data) if np.ma.is_masked(values) else values.data


def as_parameter(name: str, value: Any) -> Array:
    """Convert a model's parameter to a floating-point JAX array. Errors call it `name`.

    Values that arrive from the host are checked to be finite. A floating-point JAX array is trusted.
    """
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return value
    if not is_concrete(value):
        return jnp.asarray(unmasked(value), float_type())
    try:
        with np.errstate(over="ignore"):  # too large a value becomes inf, and is refused below
            array = np.array(unmasked(value), float_type())
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite")
    return jax.device_put(array)


def as_log_weights(name: str, value: Any) -> Array:
    """Convert log weights as `as_parameter` does, but allow -inf.

    Each row along the last axis must have at least one finite weight.
    """
    if not is_concrete(value) or is_sharded(value):
        return jnp.asarray(unmasked(value), float_type())
    try:
        array = np.asarray(unmasked(value), float_type())
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    # A row's maximum is finite exactly if the row has a finite weight, and no NaN or +inf.
    if array.size and not np.isfinite(np.atleast_1d(array).max(-1)).all():
        raise InputError(f"{name} must be finite or -inf, with at least one finite option at each place")
    return jax.device_put(array)


def map_in_turn(function: Callable[..., Any], *arguments: Any, batch_size: int | None = None) -> Any:
    """`jax.vmap(function)(*arguments)` as a loop, which needs the memory of one call, or of one batch."""
    return jax.lax.map(lambda items: function(*items), arguments, batch_size=batch_size)


def with_rank(array: Any, rank: int) -> Any:
    """Add leading axes of length 1 to the array, until it has at least `rank` axes."""
    return array if array.ndim >= rank else array[(None,) * (rank - array.ndim)]


def batch_shape_of(arguments: Any, ranks: Any) -> tuple[int, ...]:
    """Return the shape to which the batch axes of all arrays in the pytree `arguments` broadcast.

    An array's rank is the number of axes that it has without a batch, and any axes before those are its batch
    axes. `ranks` is a prefix tree of `arguments`, so one number can serve a whole subtree.
    """
    leaves = jax.tree.leaves(arguments)
    leaf_ranks = jax.tree.leaves(jax.tree.broadcast(ranks, arguments))
    pairs = zip(leaves, leaf_ranks, strict=True)
    shapes = [np.shape(leaf)[: max(np.ndim(leaf) - rank, 0)] for leaf, rank in pairs]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(map(str, sorted(set(shapes) - {()})))
        raise InputError(f"the batch shapes {listed} do not broadcast against each other") from None


def broadcast_map(function: Callable[..., Any], arguments: tuple[Any, ...], ranks: tuple[Any, ...]) -> Any:
    """Map `function` over the batch axes of its arguments, which broadcast as in `batch_shape_of`.

    An argument that is broadcast is not copied, so work that depends only on such arguments is done once.
    """
    batch = batch_shape_of(arguments, ranks)
    if not batch:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    leaf_ranks = jax.tree.leaves(jax.tree.broadcast(ranks, arguments))
    # Map over the first batch axis here, and over the others by recursion. An array that lacks this axis is
    # not mapped. Nor is one that broadcasts along it: that array has its axis of length 1 removed.
    has_axis = [np.ndim(leaf) - rank == len(batch) for leaf, rank in zip(leaves, leaf_ranks, strict=True)]
    axes = [0 if has and len(leaf) == batch[0] else None for leaf, has in zip(leaves, has_axis, strict=True)]
    leaves = [
        leaf[0] if has and axis is None else leaf
        for leaf, has, axis in zip(leaves, has_axis, axes, strict=True)
    ]

    def map_remaining_axes(*slices: Any) -> Any:
        return broadcast_map(function, jax.tree.unflatten(structure, slices), ranks)

    return jax.vmap(map_remaining_axes, axes)(*leaves)


@jax.custom_batching.custom_vmap
def any_in_batch(flags: Array) -> Array:
    """`flags.any()`, taken over the axes of every enclosing `vmap` too.

    A `cond` on the result stays a branch under `vmap`, where otherwise both of its sides would run.
    """
    return flags.any()


# Under `vmap`, reduce over the mapped axis too. False tells JAX that the result has no batch axis.
any_in_batch.def_vmap(lambda size, batched, flags: (any_in_batch(flags), False))
