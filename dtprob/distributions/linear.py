"""`LinearDynamicalSystem`: the distribution of a series with its states integrated out.

The density comes from the Kalman filter, and a draw simulates the states and adds the observation noise.

The base class handles batches. It maps `_score` (the log density) and `_draw` over them, so those are written
for one *member* of a batch, and `_ranks` tells it how many axes each array has without a batch. The subclass
`MarginalVideo` has (T, H, W, C) clips as its values, which is why the code here allows any event shape.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import constraints

from dtprob.core.checks import check_count
from dtprob.distributions.batched import BatchedDistribution
from dtprob.distributions.time_axis import notify_if_batch_is_time
from dtprob.inference.lds.derivatives import log_likelihood
from dtprob.inference.lds.missing import as_observed, as_values, with_known
from dtprob.inference.lds.per_step import PerStep, array_of, scan_steps
from dtprob.inference.lds.process import draw_states, state_moments, with_safe_start
from dtprob.inference.lds.system import (
    LinearSystem,
    check_system,
    evidence_of,
    process_of,
    sizes_of,
    system_ranks,
)
from dtprob.inference.lds.validation import check_drive, check_steps
from dtprob.inference.linalg import at_full_precision, sum_first_axis


class LinearDynamicalSystem(BatchedDistribution):
    """A series of (num_steps, N) values in any units, from n hidden states that are integrated out.

        x_t = A_t x_{t-1} + drive_t + B_t v_t        v_t ~ N(0, I)
        y_t = mean_t + C_t' x_t + w_t                w_t ~ N(0, diag(r_t))

    `log_prob` is exact, skips NaN, and costs O(T n N + T n^3) for T steps. Series that share parameters and a
    mask pay the second term only once. Leading axes of all arguments broadcast as the batch shape. A, B, C, r
    and the mean are the same at every step, unless they are wrapped in `inference.PerStep`.

    Args:
        transition: A, (..., n, n). For p lags it is (..., n, p n), as in `inference.LinearSystem`.
        process_factor: B, (..., n, k), for noise v_t of any size k. B B' may be singular.
        loadings: C, (..., n, N).
        noise_variance: r, (..., N) or one number.
        mean: (..., N) or one number.
        initial_mean, initial_covariance: the moments of the state at the first step. By default they are the
            stationary ones. Without `initial_covariance`, A and B must therefore be constant and A must be
            stable. An unstable A is an error, or under `jit` gives a density of zero.
        drive: (..., num_steps, n), such as `inputs @ gains`. Like A_0 and B_0, its first step is not used.
        observed: True where a value counts; it broadcasts to (..., num_steps, N). Draws ignore it.
            A plain `True` promises that no value is NaN, which halves the compilation for traced values.
        parallel: run the Kalman filter as a parallel scan of O(log T) steps, which suits accelerators.
    """

    pytree_data_fields = ("_system", "observed", "drive")
    pytree_aux_fields = ("parallel", "_complete")

    def __init__(
        self,
        transition: ArrayLike | PerStep,
        process_factor: ArrayLike | PerStep,
        loadings: ArrayLike | PerStep,
        noise_variance: ArrayLike | PerStep,
        *,
        num_steps: int,
        mean: ArrayLike | PerStep = 0,
        initial_mean: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        drive: ArrayLike | None = None,
        observed: ArrayLike | None = None,
        parallel: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        system = LinearSystem(
            transition, process_factor, loadings, noise_variance, mean, initial_mean, initial_covariance
        )
        check_values = self._validate_args if validate_args is None else validate_args
        self._system = check_system(system, batched=True, check_values=check_values)
        num_steps = check_count("num_steps", num_steps)
        state_dim, num_values = sizes_of(self._system)
        check_steps(self._system._asdict(), num_steps)
        self.drive = check_drive(drive, state_dim, num_steps, batched=True)
        shape = (num_steps, num_values)
        self.observed = as_observed(observed, shape)
        self._complete = observed is True  # the user's promise that no value is NaN
        self.parallel = bool(parallel)
        super().__init__(shape, validate_args)

    @property
    def system(self) -> LinearSystem:
        """The parameters, as the functions of `dtprob.inference` take them."""
        return self._system

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.event_dim)

    def _ranks(self) -> dict[str, Any]:
        return {"_system": system_ranks(self._system), "observed": 2, "drive": 2}

    def log_prob(self, value: ArrayLike) -> Array:
        values = self._checked(as_values(value, "the value"))
        if self.event_dim == 2:  # otherwise this is a `MarginalVideo`, whose parameters cannot be `PerStep`
            notify_if_batch_is_time(self._system._asdict(), values.shape)
        # Score a copy of this distribution, whose mask `known` also leaves out the values that are NaN.
        return with_known(
            lambda known: self._with(observed=known)._scores(values),
            values,
            self.observed,
            step_rank=self.event_dim - 1,
            complete=self._complete,
        )

    def _known(self) -> Array:
        """Return the mask of observed values as (T, N), or as (1, N) if it is the same at every step."""
        known = jnp.ones((1,) * self.event_dim, bool) if self.observed is None else self.observed
        return jnp.broadcast_to(known, (len(known), *self.event_shape[1:])).reshape(len(known), -1)

    def _score(self, values: Array) -> Array:
        # Unstable dynamics with no initial covariance have no law for the first state. They are replaced by
        # harmless ones, so that the gradient stays finite, and get the density zero.
        process, has_start = with_safe_start(process_of(self.system, self.drive))
        evidence = evidence_of(self.system, values, self._known())
        return jnp.where(has_start, log_likelihood(process, evidence, self.parallel), -jnp.inf)

    def _draw_states(self, key: PRNGKeyArray) -> Float[Array, "T n"]:
        """Draw the hidden states for `_draw`. `MarginalVideo` overrides this with its model's own sampler."""
        return draw_states(key, process_of(self.system, self.drive), self.event_shape[0])

    def _signal(self, states: Float[Array, "T n"]) -> Float[Array, "T N"]:
        """Compute the noiseless values, mean_t + C_t' x_t."""
        return array_of(self.system.mean) + jnp.einsum(
            "...n,...nv->...v", states, array_of(self.system.loadings)
        )

    @at_full_precision
    def _draw(self, key: PRNGKeyArray) -> Array:
        system = self.system
        path_key, noise_key = jax.random.split(key)
        signal = self._signal(self._draw_states(path_key))
        noise = jnp.sqrt(array_of(system.noise_variance)) * jax.random.normal(noise_key, signal.shape)
        return (signal + noise).reshape(self.event_shape)

    @at_full_precision
    def _moments(self) -> tuple[Array, Array]:
        """Compute the marginal mean and variance of every value, for an unbatched distribution."""
        system = self.system
        num_steps = self.event_shape[0]
        means, covariances = state_moments(process_of(system, self.drive), num_steps)

        def signal_variance(_: None, parameters: Any) -> tuple[None, Array]:
            covariance, loadings = parameters
            return None, sum_first_axis(covariance @ loadings * loadings)  # the diagonal of C' covariance C

        per_step = (PerStep(covariances), system.loadings)
        _, signal_variances = scan_steps(signal_variance, None, per_step, num_steps)
        mean = self._signal(means)
        variance = signal_variances + array_of(system.noise_variance)
        return mean.reshape(self.event_shape), variance.reshape(self.event_shape)

    @property
    def mean(self) -> Array:
        """The expected values, (..., num_steps, N)."""
        return self._moment(0)

    @property
    def variance(self) -> Array:
        """The marginal variance of each value, with its noise, (..., num_steps, N)."""
        return self._moment(1)

    @partial(jax.jit, static_argnums=1)
    def _moment(self, which: int) -> Array:
        """Compute the means (0) or the variances (1) of the whole batch."""
        return self._map(lambda member: member._moments()[which])

    @jax.jit
    def entropy(self) -> Array:
        """The entropy of the observed values in nats: minus the mean `log_prob` of the draws."""

        def member_entropy(member: LinearDynamicalSystem) -> Array:
            known = member._known()
            steps_per_row = member.event_shape[0] / len(known)  # a mask of one row stands for all steps
            count = known.sum(dtype=float) * steps_per_row
            # A Gaussian's entropy is half its dimension, minus its log density at the mean.
            mean, _ = member._moments()
            return count / 2 - member._score(mean)

        return self._map(member_entropy)
