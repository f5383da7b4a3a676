"""`LinearSystem`: the parameters of a linear dynamical system, and what its values say of its states."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dtprob.core.errors import InputError
from dtprob.core.tracing import batch_shape_of
from dtprob.inference.lds.evidence import Evidence, collapse, whiten
from dtprob.inference.lds.per_step import PerStep, array_of, map_steps, varies
from dtprob.inference.lds.process import StateProcess
from dtprob.inference.lds.validation import check_parameters, ranks_of

# Series of up to this many values a step enter the filter as they are. That costs little, and is exact
# in float32 even if the values leave some states undetermined. Wider ones are collapsed first.
NARROW = 256


class LinearSystem(NamedTuple):
    """The parameters of a linear dynamical system with n states and N values at each step, in any units.

        x_t = A_t x_{t-1} + drive_t + B_t v_t        v_t ~ N(0, I)
        y_t = mean_t + C_t' x_t + w_t                w_t ~ N(0, diag(r_t))

    Each of the first five fields is the same at every step, unless it is wrapped in a `PerStep`. The drive is
    data, and is given to the functions beside the values. The initial moments are those of step 0, so A_0,
    B_0 and drive_0 are not used.

    For p lags, `transition` is [A_1 ... A_p] side by side. The state that the functions take and return is
    then the last p of the x, newest first, with d = p n entries. Otherwise d = n.
    """

    transition: Any
    """A, (n, d)."""
    process_factor: Any
    """B, (n, k). The process noise has covariance B B', which may be singular."""
    loadings: Any
    """C, (n, N)."""
    noise_variance: Any
    """r, (N,) or one number."""
    mean: Any = 0.0
    """(N,) or one number."""
    initial_mean: Any = None
    """The mean of the state at the first step, (d,). By default 0."""
    initial_covariance: Any = None
    """Its covariance, (d, d). By default the stationary one, which needs constant, stable dynamics."""


def process_of(system: LinearSystem, drive: Float[Array, "T n"] | None = None) -> StateProcess:
    return StateProcess(
        system.transition, system.process_factor, system.initial_mean, system.initial_covariance, drive
    )


def sizes_of(system: LinearSystem) -> tuple[int, int]:
    """The number of states, n, and of values at each step, N."""
    return array_of(system.loadings).shape[-2:]


def system_ranks(system: LinearSystem) -> LinearSystem:
    """For each field, how many of its last axes belong to one member of a batch."""
    return LinearSystem(**ranks_of(system._asdict()))


def check_system(system: Any, *, batched: bool = False, values: bool = True) -> LinearSystem:
    """The parameters as float arrays. Shapes are checked, and with `values` whatever is not traced."""
    if not isinstance(system, LinearSystem):
        raise InputError(f"system must be a LinearSystem, not a {type(system).__name__}")
    if system.noise_variance is None:
        raise InputError("noise_variance must be above 0")
    given = system._asdict() | ({"mean": 0.0} if system.mean is None else {})
    system = LinearSystem(**check_parameters(given, values=values))
    if (batch := batch_shape_of(system, system_ranks(system))) and not batched:
        raise InputError(
            f"the system has the batch shape {batch}; map this function over it with jax.vmap, "
            "or if that axis is time, wrap the parameter in PerStep"
        )
    return system


def evidence_of(
    system: LinearSystem, values: Float[Array, "T N"], known: Bool[Array, "#T #N"], narrow: int = NARROW
) -> Evidence:
    """What the known values say of each step's state. The others may be NaN."""
    width = values.shape[1]
    known = jnp.broadcast_to(known, (len(known), width))
    deviations = jnp.where(known, values - array_of(system.mean), 0)

    def summarise(deviations: Array, loadings: Array, noise_variance: Array, known: Array) -> Evidence:
        summary = whiten if width <= narrow else collapse
        return summary(deviations, loadings, jnp.broadcast_to(noise_variance, width), known)

    if not varies(system.loadings, system.noise_variance):
        return summarise(deviations, system.loadings, system.noise_variance, known)
    # No two steps share a precision, so each is summarised as a series of its own.
    masks = PerStep(known[:, None]) if len(known) > 1 else known
    parameters: Any = PerStep(deviations[:, None]), system.loadings, system.noise_variance, masks
    return Evidence(*(part[:, 0] for part in map_steps(lambda step: summarise(*step), parameters)))
