"""`LinearSystem`: the parameters of a linear dynamical system.

The Kalman kernels take a system in two parts. `process_of` gives the prior on the states, and `evidence_of`
gives the likelihood of the states under the observed values.

A series has T steps of N values, and the state has n entries. In a shape, "#T" is T, or 1 if all steps share
the entry, and likewise "#N".
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from dtprob.core.errors import InputError
from dtprob.core.tracing import batch_shape_of
from dtprob.inference.lds.evidence import Evidence, collapse, whiten
from dtprob.inference.lds.per_step import PerStep, array_of, map_steps, varies
from dtprob.inference.lds.process import StateProcess
from dtprob.inference.lds.validation import check_parameters, ranks_of

# Series of up to this many values a step enter the filter as they are. That costs little, and is exact in
# float32 even if the values leave some states undetermined. Wider ones are first *collapsed* to n
# pseudo-observations a step, which carry the same information about the state.
MAX_UNCOLLAPSED_VALUES = 256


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

    transition: Float[ArrayLike, "... n d"] | PerStep
    """The transition matrix A, (n, d)."""
    process_factor: Float[ArrayLike, "... n k"] | PerStep
    """The matrix B, (n, k). The process noise has covariance B B', which may be singular."""
    loadings: Float[ArrayLike, "... n N"] | PerStep
    """The matrix C, (n, N). Row i is what one unit of state i adds to the values."""
    noise_variance: Float[ArrayLike, "... N"] | float | PerStep
    """The variance r of each value's noise, (N,), or one number for all."""
    mean: Float[ArrayLike, "... N"] | float | PerStep = 0.0
    """The mean of each value when the state is zero, (N,), or one number for all."""
    initial_mean: Float[ArrayLike, "... d"] | None = None
    """The mean of the state at the first step, (d,). By default it is 0."""
    initial_covariance: Float[ArrayLike, "... d d"] | None = None
    """Its covariance, (d, d). By default it is the stationary one, which needs constant, stable dynamics."""


def process_of(system: LinearSystem, drive: Float[Array, "T n"] | None = None) -> StateProcess:
    """Return the prior on the states of a system that has been checked, and so holds JAX arrays."""
    return StateProcess(
        cast(Array | PerStep, system.transition),
        cast(Array | PerStep, system.process_factor),
        cast(Array | None, system.initial_mean),
        cast(Array | None, system.initial_covariance),
        drive,
    )


def sizes_of(system: LinearSystem) -> tuple[int, int]:
    """Return the number of states, n, and the number of values at each step, N."""
    n, num_values = array_of(system.loadings).shape[-2:]
    return n, num_values


def system_ranks(system: LinearSystem) -> LinearSystem:
    """Return a `LinearSystem` of integers: the number of axes that each field has without a batch."""
    return LinearSystem(**ranks_of(system._asdict()))


def check_system(system: object, *, batched: bool = False, check_values: bool = True) -> LinearSystem:
    """Check a user's system, and return it with its fields as floating-point JAX arrays.

    Shapes are always checked, and batch axes are allowed only if `batched`. With `check_values`, the numbers
    are checked too, in every field that is not traced.
    """
    if not isinstance(system, LinearSystem):
        raise InputError(f"system must be a LinearSystem, not a {type(system).__name__}")
    if system.noise_variance is None:
        raise InputError("noise_variance must be above 0")
    given = system._asdict() | ({"mean": 0.0} if system.mean is None else {})
    checked = LinearSystem(**check_parameters(given, check_values=check_values))
    batch = batch_shape_of(checked, system_ranks(checked))
    if batch and not batched:
        raise InputError(
            f"the system has the batch shape {batch}; map this function over it with jax.vmap, "
            "or if that axis is time, wrap the parameter in PerStep"
        )
    return checked


def evidence_of(
    system: LinearSystem,
    values: Float[Array, "T N"],
    known: Bool[Array, "#T #N"],
    narrow: int = MAX_UNCOLLAPSED_VALUES,
) -> Evidence:
    """Return the likelihood of each step's state, given the values that are `known`. The others may be NaN.

    `narrow` is the most values a step that are only scaled to unit noise. A series of more is collapsed.
    """
    num_values = values.shape[1]
    known = jnp.broadcast_to(known, (len(known), num_values))
    deviations = jnp.where(known, values - array_of(system.mean), 0)

    def summarise(deviations: Array, loadings: Array, noise_variance: Array, known: Array) -> Evidence:
        to_evidence = whiten if num_values <= narrow else collapse
        return to_evidence(deviations, loadings, jnp.broadcast_to(noise_variance, num_values), known)

    if not varies(system.loadings, system.noise_variance):
        return summarise(deviations, array_of(system.loadings), array_of(system.noise_variance), known)
    # No two steps share a precision matrix, so each step is summarised as a series of length 1.
    masks = PerStep(known[:, None]) if len(known) > 1 else known
    parameters = PerStep(deviations[:, None]), system.loadings, system.noise_variance, masks
    stacked = map_steps(lambda step: summarise(*step), parameters)
    return Evidence(*(part[:, 0] for part in stacked))  # drop each step's own axis of time, of length 1
