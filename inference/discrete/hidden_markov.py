"""The public forward-backward algorithm for a hidden Markov chain of S states and T steps, and its checks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dtprob.core.errors import InputError
from dtprob.core.tracing import as_log_weights, as_parameter, batch_shape_of, is_concrete
from dtprob.inference.discrete import chains

# The sum of a row of probabilities may differ from 1 by this much.
SUM_TOLERANCE = 1e-3


class ChainPosterior(NamedTuple):
    """The posterior of a hidden Markov chain, as `forward_backward` returns it."""

    marginals: Float[Array, "T S"]
    """The probability of each state at each step, given all the evidence."""
    transition_counts: Float[Array, "S S"]
    """The expected number of steps from i to j. With its rows normalised, it is EM's next transition."""
    log_likelihood: Float[Array, ""]


def check_chain(
    initial: ArrayLike, transition: ArrayLike, log_likelihoods: ArrayLike | None, *, values: bool = True
) -> tuple[Array, Array, Any]:
    """Check a chain's parameters, and return them as float arrays. They may have batch axes.

    `log_likelihoods` may be None. Shapes are always checked. If `values` is True, so is that the
    probabilities add up to 1, unless they are traced.
    """
    initial, transition = as_parameter("initial", initial), as_parameter("transition", transition)
    square_shape = initial.shape[-1:] * 2  # (S, S)
    if not initial.ndim or not initial.size or transition.shape[-2:] != square_shape:
        raise InputError(
            f"initial has shape {initial.shape} and transition {transition.shape}; give (S,) and (S, S)"
        )
    for name, array in (("initial", initial), ("each row of transition", transition)):
        if values and is_concrete(array):
            on_host = np.asarray(array)
            if not (on_host.min() >= 0 and np.abs(on_host.sum(-1) - 1).max() <= SUM_TOLERANCE):
                raise InputError(f"{name} must hold probabilities that add up to 1")
    if log_likelihoods is not None:
        log_likelihoods = as_log_weights("log_likelihoods", log_likelihoods)
        shape = log_likelihoods.shape
        if len(shape) < 2 or 0 in shape or shape[-1] != initial.shape[-1]:
            raise InputError(f"log_likelihoods has shape {shape}, but needs (T, {initial.shape[-1]})")
    return initial, transition, log_likelihoods


def forward_backward(initial: ArrayLike, transition: ArrayLike, log_likelihoods: ArrayLike) -> ChainPosterior:
    """Compute the posterior of a hidden Markov chain over S states, and its likelihood, in O(T S^2).

    To draw whole paths from that posterior, give the same arguments to `distributions.MarkovChain`.

    Args:
        initial: (S,) probabilities of the first state.
        transition: (S, S), with the probability of going from i to j in row i.
        log_likelihoods: (T, S), log p(y_t | state). A row of zeros is a step without evidence.
    """
    arrays = check_chain(initial, transition, log_likelihoods)
    unbatched_ranks = (1, 2, 2)
    if batch := batch_shape_of(arrays, unbatched_ranks):
        raise InputError(f"the arguments have the batch shape {batch}; map over it with jax.vmap")
    return _posterior(*arrays)


@jax.jit
def _posterior(initial: Array, transition: Array, log_likelihoods: Array) -> ChainPosterior:
    chain, log_likelihood = chains.given_evidence(initial, transition, log_likelihoods)
    # Evidence that cannot happen has no posterior.
    marginals, counts = (
        jnp.where(log_likelihood > -jnp.inf, moment, jnp.nan) for moment in chains.marginals(chain)
    )
    return ChainPosterior(marginals, counts, log_likelihood)
