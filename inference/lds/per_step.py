"""`PerStep`, the mark of a parameter that changes with time, and loops over parameters that may have it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

Tree = TypeVar("Tree")

# Independent steps are computed this many at a time, so that no array has the size of steps x states x width.
STEPS_AT_ONCE = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PerStep:
    """A parameter that has a value of its own at each step.

    The axis just before the parameter's own axes is time, and any axes before that are still the batch. So
    transitions are `PerStep` of (..., T, n, n), and means are `PerStep` of (..., T, N). For one mean or one
    noise variance at each step, give (T,), or (..., T, 1) in a batch. It is a pytree.
    """

    array: ArrayLike


def is_per_step(parameter: object) -> bool:
    return isinstance(parameter, PerStep)


def varies(*parameters: object) -> bool:
    """Whether any of these parameters, or of their fields, is a `PerStep`."""
    return any(map(is_per_step, jax.tree.leaves(parameters, is_leaf=is_per_step)))


def array_of(parameter: Any) -> Any:
    """A parameter's array, which has an axis of time if it is a `PerStep`."""
    return parameter.array if is_per_step(parameter) else parameter


def per_step_or_none(array: ArrayLike | None) -> PerStep | None:
    return None if array is None else PerStep(array)


def _with_steps(change: Callable[[Any], Any], parameters: Tree) -> Tree:
    return jax.tree.map(
        lambda leaf: PerStep(change(leaf.array)) if is_per_step(leaf) else leaf,
        parameters,
        is_leaf=is_per_step,
    )


def some_steps(parameters: Tree, start: int, stop: int | None = None) -> Tree:
    """The parameters of the steps from `start` up to `stop`."""
    return _with_steps(lambda array: array[start:stop], parameters)


def of_next_step(parameters: Tree) -> Tree:
    """At each step, the parameters of the step after it. Those after the last step are zero."""
    return _with_steps(lambda array: jnp.concatenate([array[1:], jnp.zeros_like(array[:1])]), parameters)


def _separate(parameters: Tree) -> tuple[list[Any], Callable[[list[Any]], Tree]]:
    """The arrays that have an axis of time, and a function from one row of each to that step's parameters.

    Loops take the rows as their inputs. If they indexed the arrays, a gradient would cost O(T^2).
    """
    leaves, structure = jax.tree.flatten(parameters, is_leaf=is_per_step)

    def of_one_step(rows: list[Any]) -> Tree:
        pairs = zip(leaves, rows, strict=True)
        return jax.tree.unflatten(structure, [leaf if row is None else row for leaf, row in pairs])

    return [leaf.array if is_per_step(leaf) else None for leaf in leaves], of_one_step


def scan_steps(
    step: Callable[[Any, Tree], tuple[Any, Any]], carry: Any, parameters: Tree, count: int
) -> tuple[Any, Any]:
    """`jax.lax.scan` over `count` steps, each of which gets its own row of every `PerStep`."""
    arrays, of_one_step = _separate(parameters)
    return jax.lax.scan(lambda carry, rows: step(carry, of_one_step(rows)), carry, arrays, count)


def map_steps(function: Callable[[Tree], Any], parameters: Tree, at_once: int | None = STEPS_AT_ONCE) -> Any:
    """`function` of each step's parameters, of which one at least must be a `PerStep`."""
    arrays, of_one_step = _separate(parameters)

    def of_rows(rows: list[Any]) -> Any:
        return function(of_one_step(rows))

    if at_once is None:
        return jax.vmap(of_rows)(arrays)
    return jax.lax.map(jax.checkpoint(of_rows), arrays, batch_size=at_once)
