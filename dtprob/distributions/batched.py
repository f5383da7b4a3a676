"""The base classes of dtprob's distributions, which add batching to code that is written without it.

A distribution whose parameters have leading batch axes is a batch of distributions, each called a *member*. A
subclass writes the draw and the density of one member, and the base class maps them over the batch. An
array's *rank* is the number of its last axes that belong to one member.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints

from dtprob.core.errors import InputError
from dtprob.core.tracing import batch_shape_of, broadcast_map, split_keys


class BatchedDistribution(dist.Distribution):
    """A distribution that is written for one member of a batch, and mapped over the batch axes.

    A subclass lists its arrays in `pytree_data_fields`, and implements `_ranks`, `_draw` and `_score`.
    """

    # NumPyro's own checks of the arguments are not used. Each subclass checks them in its constructor.
    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, event_shape: tuple[int, ...], validate_args: bool | None = None) -> None:
        # The empty batch shape is a placeholder, which the property `batch_shape` overrides.
        super().__init__((), event_shape, validate_args=validate_args)
        if self._validate_args:
            _ = self.batch_shape  # it raises if the parameters do not broadcast

    @classmethod
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        """List the array fields in sorted order. NumPyro calls this to flatten the distribution as a pytree.

        Its own order follows the hashes of strings, which differ between processes. Each would then compile
        another program. Those miss JAX's compilation cache, and deadlock when several hosts run them
        together.
        """
        return tuple(sorted(super().gather_pytree_data_fields()))

    def _ranks(self) -> dict[str, Any]:
        """Return the rank of each array attribute, by name. For a pytree of arrays, give one of ranks."""
        raise NotImplementedError

    def _draw(self, key: PRNGKeyArray) -> Array:
        """Draw one value from an unbatched distribution."""
        raise NotImplementedError

    def _score(self, value: Array) -> Float[Array, ""]:
        """Compute the log density of one value under an unbatched distribution."""
        raise NotImplementedError

    def _arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._ranks()}

    def _with(self, **arrays: Any) -> Self:
        """Return a copy with these attributes replaced, without running the constructor's checks."""
        changed = object.__new__(type(self))
        changed.__dict__.update(vars(self) | arrays)
        return changed

    def _map(self, function: Callable[..., Any], *arguments: Any, ranks: tuple[int, ...] = ()) -> Any:
        """Call `function(member, *arguments)` for each member, and stack the results.

        `ranks` has the rank of each argument. Any axes before those broadcast against the batch.
        """
        return broadcast_map(
            lambda arrays, *rest: function(self._with(**arrays), *rest),
            (self._arrays(), *arguments),
            (self._ranks(), *ranks),
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        # It is read from the arrays, so it stays true when `vmap` adds an axis to them or takes one away.
        return batch_shape_of(self._arrays(), self._ranks())

    @property
    def has_rsample(self) -> bool:
        return not self.support.is_discrete

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._draws(split_keys(key, (*sample_shape, *self.batch_shape)))

    def log_prob(self, value: Any) -> Array:
        return self._scores(self._checked(value if hasattr(value, "shape") else np.asarray(value)))

    def _checked(self, value: Any) -> Any:
        """Return the value, after checking that its last axes are the event shape."""
        if value.shape[value.ndim - self.event_dim :] != self.event_shape:
            raise InputError(
                f"the value has shape {value.shape}, but this distribution is over {self.event_shape}"
            )
        return value

    @jax.jit
    def _draws(self, keys: PRNGKeyArray) -> Array:
        return self._map(type(self)._draw, keys, ranks=(0,))

    @jax.jit
    def _scores(self, values: Array) -> Array:
        return self._map(type(self)._score, values, ranks=(self.event_dim,))


class _Labels(constraints.ParameterFreeConstraint):
    """The constraint to whole numbers from 0 to `count` - 1.

    NumPyro's mixtures accept only components whose support is a `ParameterFreeConstraint`, which its own
    `integer_interval` is not. So the count is static here, like a shape. The methods are those that NumPyro
    asks of a constraint.
    """

    is_discrete = True

    def __init__(self, count: int) -> None:
        self.count = count

    def __call__(self, value: Any) -> Any:
        return constraints.integer_interval(0, self.count - 1)(value)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, _Labels) and other.count == self.count

    def tree_flatten(self) -> Any:
        """Flatten as NumPyro's constraints do: (arrays, (the arrays' names, static attributes))."""
        return (), ((), {"count": self.count})


class LabelDistribution(BatchedDistribution):
    """A distribution over an array of labels, each one of `_num_labels`."""

    pytree_aux_fields: tuple[str, ...] = ("_num_labels",)
    _num_labels: int
    # NumPyro's `DiscreteHMCGibbs` and `MixedHMC` update one entry at a time. They need this flag, and take
    # the number of labels from `enumerate_support`.
    has_enumerate_support = True

    @constraints.dependent_property(is_discrete=True)
    def support(self) -> constraints.Constraint:
        return constraints.independent(_Labels(self._num_labels), self.event_dim)

    def enumerate_support(self, expand: bool = True) -> Array:
        """List the labels that one entry can take. It needs `expand=False`: whole arrays are too many."""
        if expand:
            raise NotImplementedError(
                f"{type(self).__name__} has too many values to list; sample it with HMCGibbs"
            )
        return jnp.arange(self._num_labels).reshape(-1, *[1] * len(self.batch_shape))

    def _checked(self, value: Any) -> Any:
        """Also refuse the value that NumPyro passes when it tries to sum the site out by enumeration."""
        # That value lists the labels along its first axis, and all its other axes have length 1.
        enumerated = value.shape[:1] == (self._num_labels,) == (value.size,)
        if enumerated and value.shape[-self.event_dim :] != self.event_shape:
            raise InputError(
                f"{type(self).__name__} cannot be summed out by enumeration; sample it with HMCGibbs"
            )
        return super()._checked(value)
