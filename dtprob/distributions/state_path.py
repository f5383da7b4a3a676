"""`StatePath`: the prior on the states of a linear dynamical system.

The base class handles batches. It maps `_score` (the log density) and `_draw` over them, so those are written
for one *member* of a batch, and `_ranks` tells it how many axes each array has without a batch.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import constraints

from dtprob.core.checks import check_count
from dtprob.core.errors import InputError
from dtprob.core.tracing import float_type, is_concrete
from dtprob.distributions.batched import BatchedDistribution
from dtprob.distributions.time_axis import notify_if_batch_is_time
from dtprob.inference.lds.missing import as_values
from dtprob.inference.lds.per_step import PerStep, array_of, is_per_step
from dtprob.inference.lds.process import (
    StateProcess,
    draw_states,
    log_path_density,
    state_moments,
    with_safe_start,
)
from dtprob.inference.lds.validation import check_drive, check_parameters, check_steps, ranks_of


class StatePath(BatchedDistribution):
    """A path of (num_steps, n) states, to which you can add emissions of any kind, such as Poisson counts.

        x_t = A_t x_{t-1} + drive_t + B_t v_t        v_t ~ N(0, I)

    A is the `transition`, B the `process_factor`, and the drive is a known term at each of the T steps. These
    are the states of a `LinearDynamicalSystem`, and the arguments are the same as there. A path has a
    density only if the process noise and the first state's covariance have full rank. It can be drawn in any
    case. `log_prob` costs O(T n^2), or O(T n^3) if B changes with time.
    """

    pytree_data_fields = ("_process",)
    pytree_aux_fields = ("_why_no_density",)

    def __init__(
        self,
        transition: ArrayLike | PerStep,
        process_factor: ArrayLike | PerStep,
        *,
        num_steps: int,
        initial_mean: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        drive: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        given = {
            "transition": transition,
            "process_factor": process_factor,
            "initial_mean": initial_mean,
            "initial_covariance": initial_covariance,
        }
        check_values = self._validate_args if validate_args is None else validate_args
        parameters = check_parameters(given, check_values=check_values)
        num_steps = check_count("num_steps", num_steps)
        state_dim = array_of(parameters["transition"]).shape[-2]
        check_steps(parameters, num_steps)
        self._process = StateProcess(
            **parameters, drive=check_drive(drive, state_dim, num_steps, batched=True)
        )
        # The ranks are found from the arguments as given. Under `jit` a NumPy array can still be read, while
        # its checked copy is traced. Any error waits for `log_prob`, since drawing needs no density.
        self._why_no_density = singularity(process_factor, initial_covariance, num_steps)
        super().__init__((num_steps, state_dim), validate_args)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, 2)

    def _ranks(self) -> dict[str, Any]:
        return {"_process": StateProcess(**ranks_of(self._process._asdict()))}  # type: ignore[arg-type]

    def log_prob(self, value: ArrayLike) -> Array:
        check_has_density(self._why_no_density)
        path = self._checked(as_values(value, "the path"))
        if is_concrete(path) and np.isnan(path).any():
            raise InputError(
                "a path of states cannot have gaps; sample it, and observe the states that are known"
            )
        notify_if_batch_is_time(self._process._asdict(), path.shape)
        return self._scores(path)

    def _score(self, states: Array) -> Array:
        # Unstable dynamics with no initial covariance have no law for the first state. They are replaced by
        # harmless ones, so that the gradient stays finite, and get the density zero.
        process, has_start = with_safe_start(self._process)
        return jnp.where(has_start, log_path_density(process, states), -jnp.inf)

    def _draw(self, key: PRNGKeyArray) -> Array:
        return draw_states(key, self._process, self.event_shape[0])

    @property
    def mean(self) -> Array:
        """The expected states, (..., num_steps, n)."""
        return self._moment(0)

    @property
    def variance(self) -> Array:
        """The marginal variance of each state, (..., num_steps, n)."""
        return jnp.diagonal(self._moment(1), axis1=-2, axis2=-1)

    @partial(jax.jit, static_argnums=1)
    def _moment(self, which: int) -> Array:
        """Compute the means (0) or the covariances (1) of the whole batch."""
        return self._map(lambda member: state_moments(member._process, self.event_shape[0])[which])


def singularity(process_factor: Any, initial_covariance: Any, count: int) -> str | None:
    """Return the reason why a path of `count` steps has no density, or None if none can be seen.

    The process noise and the initial covariance need full rank. A traced matrix is taken to have the highest
    rank that its shape allows.
    """
    factor = array_of(process_factor)
    n, noise_dim = jax.eval_shape(jnp.asarray, factor).shape[-2:]
    # A single step with a covariance of its own is the only path that does not involve the process noise.
    if count > 1 or initial_covariance is None:
        rank = min(n, noise_dim)
        if is_concrete(factor):
            # The factor of step 0 is never used.
            rank = _smallest_rank(
                np.asarray(factor)[..., 1:, :, :] if is_per_step(process_factor) else factor
            )
        if rank < n:
            return (
                f"the process noise has rank {rank} for {n} states, so a path of states has no density; "
                "give process_factor full rank, or condition the white noise that drives the path"
            )
    known_start = initial_covariance is not None and is_concrete(initial_covariance)
    # With several lags it also covers states before step 0. Only the first n entries belong to the path.
    if known_start and _smallest_rank(np.asarray(initial_covariance)[..., :n, :n]) < n:
        return "initial_covariance is singular, so a path of states has no density; give it a small variance"
    return None


def check_has_density(reason: str | None) -> None:
    """Raise the reason that `singularity` found, if there is one."""
    if reason is not None:
        raise InputError(reason)


def _smallest_rank(matrices: Any) -> int:
    """Find the smallest rank in a batch of matrices. Rows are rescaled, so units do not matter."""
    matrices = np.asarray(matrices, float)
    sizes = np.abs(matrices).max(-1, keepdims=True)
    # The rank is taken in JAX's float type, so that its tolerance is that of the density's own arithmetic.
    return int(np.linalg.matrix_rank((matrices / np.where(sizes > 0, sizes, 1)).astype(float_type())).min())
