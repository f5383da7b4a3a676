"""`LinearDynamicalSystem`: a series with its states integrated out."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import constraints

from dtprob.checks import check_count
from dtprob.distributions.batched import BatchedDistribution
from dtprob.inference.lds.dynamics import propagate, simulate
from dtprob.inference.lds.filtering import kalman_form
from dtprob.inference.lds.missing import as_observed, as_values, with_known
from dtprob.inference.lds.system import (
    RANKS,
    LinearSystem,
    check_system,
    dynamics_of,
    evidence_of,
    has_start,
    start_of,
)
from dtprob.inference.linalg import column_sum, precise


class LinearDynamicalSystem(BatchedDistribution):
    """(num_steps, N) values in any units, from n hidden states that are integrated out.

        x_t = A x_{t-1} + B v_t          v_t ~ N(0, I)
        y_t = mean + C' x_t + w_t        w_t ~ N(0, diag(r))

    `log_prob` is exact, skips NaN, and costs O(T n N + T n^3). Series that share parameters and a mask share
    the second term. Leading axes of all arguments broadcast as the batch shape.

    Args:
        transition: A, (..., n, n). For p lags it is (..., n, p n), as in `inference.LinearSystem`.
        process_factor: B, (..., n, k). B B' may be singular.
        loadings: C, (..., n, N).
        noise_variance: r, (..., N) or one number.
        mean: (..., N) or one number.
        initial_mean, initial_covariance: the moments of the state at the first step. By default they are the
            stationary ones. An unstable A has none: that is an error, or under `jit` a density of zero.
        observed: True where a value counts; it broadcasts to (..., num_steps, N). Draws are always whole.
            A plain `True` promises that no value is NaN, which halves the compilation for traced values.
        parallel: pass the messages in O(log T) steps, which suits accelerators.
    """

    pytree_data_fields = ("_system", "observed")
    pytree_aux_fields = ("parallel", "_complete")

    def __init__(
        self,
        transition: ArrayLike,
        process_factor: ArrayLike,
        loadings: ArrayLike,
        noise_variance: ArrayLike,
        *,
        num_steps: int,
        mean: ArrayLike = 0,
        initial_mean: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        observed: ArrayLike | None = None,
        parallel: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        system = LinearSystem(
            transition, process_factor, loadings, noise_variance, mean, initial_mean, initial_covariance
        )
        self._system = check_system(
            system, batched=True, values=self._validate_args if validate_args is None else validate_args
        )
        shape = (check_count("num_steps", num_steps), self._system.loadings.shape[-1])
        self.observed, self._complete, self.parallel = (
            as_observed(observed, shape),
            observed is True,
            bool(parallel),
        )
        super().__init__(shape, validate_args)

    @property
    def system(self) -> LinearSystem:
        """The parameters, as the functions of `dtprob.inference` take them."""
        return self._system

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    def _ranks(self) -> dict[str, Any]:
        return {"_system": RANKS, "observed": 2}

    def log_prob(self, value: ArrayLike) -> Array:
        values = self._checked(as_values(value, "the value"))
        return with_known(
            lambda known: self._with(observed=known)._scores(values),
            values,
            self.observed,
            step_rank=self.event_dim - 1,
            complete=self._complete,
        )

    def _known(self) -> Array:
        """The mask as (T, N), or as (1, N) if it is the same at every step."""
        known = jnp.ones((1,) * self.event_dim, bool) if self.observed is None else self.observed
        return jnp.broadcast_to(known, (len(known), *self.event_shape[1:])).reshape(len(known), -1)

    def _score(self, values: Array) -> Array:
        # Without a start the density is zero. Harmless dynamics stand in, so that no gradient is NaN.
        system, possible = self.system, has_start(self.system)
        system = system._replace(transition=jnp.where(possible, system.transition, 0))
        evidence = evidence_of(system, values, self._known())
        total = kalman_form(self.parallel).log_likelihood(dynamics_of(system), evidence, start_of(system))
        return jnp.where(possible, total, -jnp.inf)

    def _draw_states(self, key: PRNGKeyArray) -> Float[Array, "T n"]:
        (mean, factor), dynamics = start_of(self.system), dynamics_of(self.system)
        start_key, path_key = jax.random.split(key)
        first = mean + factor @ jax.random.normal(start_key, mean.shape)
        innovations = jax.random.normal(path_key, (self.event_shape[0] - 1, dynamics.process_factor.shape[1]))
        return jnp.concatenate(
            [first[None, : len(dynamics.transition)], simulate(dynamics, first, innovations)[1]]
        )

    @precise
    def _draw(self, key: PRNGKeyArray) -> Array:
        system, (path_key, noise_key) = self.system, jax.random.split(key)
        signal = system.mean + self._draw_states(path_key) @ system.loadings
        noise = jnp.sqrt(system.noise_variance) * jax.random.normal(noise_key, signal.shape)
        return (signal + noise).reshape(self.event_shape)

    @precise
    def _moments(self) -> tuple[Array, Array]:
        system, (mean, factor) = self.system, start_of(self.system)
        n, covariance = len(system.transition), factor @ factor.T
        means, covariances = propagate(dynamics_of(system), mean, covariance, self.event_shape[0] - 1)
        means, covariances = (
            jnp.concatenate([mean[None, :n], means]),
            jnp.concatenate([covariance[None, :n, :n], covariances]),
        )
        signal = jax.lax.map(lambda c: column_sum(c @ system.loadings * system.loadings), covariances)
        moments = system.mean + means @ system.loadings, signal + system.noise_variance
        return moments[0].reshape(self.event_shape), moments[1].reshape(self.event_shape)

    @property
    def mean(self) -> Array:
        """The expected values, (..., num_steps, N)."""
        return self._moment(0)

    @property
    def variance(self) -> Array:
        return self._moment(1)

    @partial(jax.jit, static_argnums=1)
    def _moment(self, which: int) -> Array:
        return self._map(lambda member: member._moments()[which])

    @jax.jit
    def entropy(self) -> Array:
        """The entropy of the observed values in nats: minus the mean `log_prob` of the draws."""

        def of_member(member: LinearDynamicalSystem) -> Array:
            known = member._known()
            count = known.sum(dtype=float) * (member.event_shape[0] / len(known))
            return count / 2 - member._score(member._moments()[0])

        return self._map(of_member)
