"""`PerStep`, which marks a parameter that changes with time, and loops over such parameters.

The loops take any pytree of parameters. Each step gets its own row of every `PerStep` in it, and all other
leaves as they are. So one kernel serves constant and changing parameters, and never copies a constant one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, overload

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Tree = TypeVar("Tree")
Carry = TypeVar("Carry")
Output = TypeVar("Output")

# `map_steps` computes this many steps at a time. That bounds its memory, since each step may need an
# intermediate array as large as the loadings: n states by N values.
STEPS_AT_ONCE = 16

_StepArrays = list[Array | None]
"""An entry for each leaf of a pytree: the array of a `PerStep`, or one row of it, and otherwise None."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PerStep:
    """A parameter that has a value of its own at each step.

    The axis just before the parameter's own axes is time, and any axes before that are still the batch. So
    transitions are `PerStep` of (..., T, n, n), and means are `PerStep` of (..., T, N). For one mean or one
    noise variance at each step, give (T,), or (..., T, 1) in a batch. Here T is the number of steps, n that
    of the states, and N that of the values at each step. It is a pytree.
    """

    array: Float[ArrayLike, "..."]
    """The parameter's values at all T steps."""


def is_per_step(parameter: object) -> bool:
    return isinstance(parameter, PerStep)


def varies(*parameters: object) -> bool:
    """Return whether any of these parameters is a `PerStep`, or is a pytree that holds one."""
    return any(map(is_per_step, jax.tree.leaves(parameters, is_leaf=is_per_step)))


@overload
def array_of(parameter: ArrayLike | PerStep) -> Array: ...
@overload
def array_of(parameter: None) -> None: ...
def array_of(parameter: ArrayLike | PerStep | None) -> ArrayLike | None:
    """Return the array inside a `PerStep`, with its axis of time, and any other parameter as it is.

    Nothing is converted. The result is typed as a JAX array, which it is once the parameter has been checked.
    """
    return parameter.array if isinstance(parameter, PerStep) else parameter


def per_step_or_none(array: ArrayLike | None) -> PerStep | None:
    return None if array is None else PerStep(array)


def _map_per_step_arrays(function: Callable[[Array], Array], parameters: Tree) -> Tree:
    """Apply `function` to the array of every `PerStep` in a pytree, and leave the other leaves alone."""
    return jax.tree.map(
        lambda leaf: PerStep(function(leaf.array)) if is_per_step(leaf) else leaf,
        parameters,
        is_leaf=is_per_step,
    )


def slice_steps(parameters: Tree, start: int, stop: int | None = None) -> Tree:
    """Return the parameters of the steps from `start` up to, but not including, `stop`."""
    return _map_per_step_arrays(lambda array: array[start:stop], parameters)


def of_next_step(parameters: Tree) -> Tree:
    """Shift every `PerStep`, so that row t holds the parameters of step t + 1. The last row is zero."""
    return _map_per_step_arrays(
        lambda array: jnp.concatenate([array[1:], jnp.zeros_like(array[:1])]), parameters
    )


def _split_per_step(parameters: Tree) -> tuple[_StepArrays, Callable[[_StepArrays], Tree]]:
    """Return the arrays with an axis of time, and a function from one row of each to that step's parameters.

    The loops take these arrays as their scanned inputs. If they indexed them instead, a gradient would cost
    O(T^2).
    """
    leaves, structure = jax.tree.flatten(parameters, is_leaf=is_per_step)

    def of_one_step(rows: _StepArrays) -> Tree:
        pairs = zip(leaves, rows, strict=True)
        return jax.tree.unflatten(structure, [leaf if row is None else row for leaf, row in pairs])

    return [leaf.array if is_per_step(leaf) else None for leaf in leaves], of_one_step


def scan_steps(
    step: Callable[[Carry, Any], tuple[Carry, Output]], carry: Carry, parameters: Any, count: int
) -> tuple[Carry, Output]:
    """Run `jax.lax.scan` over `count` steps, each of which gets its own row of every `PerStep`."""
    arrays, of_one_step = _split_per_step(parameters)
    return jax.lax.scan(lambda carry, rows: step(carry, of_one_step(rows)), carry, arrays, count)


def map_steps(
    function: Callable[[Any], Output], parameters: Any, batch_size: int | None = STEPS_AT_ONCE
) -> Output:
    """Apply `function` to each step's parameters, and stack the results.

    At least one parameter must be a `PerStep`. The steps are computed `batch_size` at a time, or all at once
    if that is None.
    """
    arrays, of_one_step = _split_per_step(parameters)

    def of_rows(rows: _StepArrays) -> Output:
        return function(of_one_step(rows))

    if batch_size is None:
        return jax.vmap(of_rows)(arrays)
    # Without the checkpoint, a gradient would store the intermediate arrays of all steps after all.
    return jax.lax.map(jax.checkpoint(of_rows), arrays, batch_size=batch_size)
