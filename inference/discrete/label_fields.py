"""The public Potts functions. They infer labels z on an (H, W) or a (T, H, W) grid, where

    log p(z) = sum_i logits[i, z_i] + (the coupling of each neighbouring pair that agrees) + constant

Each place i of the grid takes one of K labels. It has eight neighbours in its frame, and two more in time. A
*sweep* updates every label once, and costs O(K) for each place. It goes through four groups of places, each
of which can be updated in parallel because it contains no two neighbours.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dtprob.core.checks import check_count
from dtprob.core.errors import InputError
from dtprob.core.tracing import as_log_weights, as_parameter, check_key, is_concrete
from dtprob.inference.discrete import potts

Sites = Mapping[str, Array]
"""The values of a NumPyro model's sites, by name."""


def check_edges(name: str, shape: tuple[int, ...], grid: tuple[int, ...]) -> None:
    """Check the shape of an array that has a number for each edge of the grid, without batch axes.

    It needs a first axis for the direction of the edge, as `coupling` has in `potts_sweep`, and then the
    grid.
    """
    wanted = (len(potts.edges(len(grid))), *grid)
    if len(shape) != len(wanted) or any(
        size not in (1, full) for size, full in zip(shape, wanted, strict=True)
    ):
        raise InputError(f"{name} has shape {shape}, but needs {wanted}, in which any axis may have length 1")


def _checked_potentials(logits: ArrayLike, coupling: ArrayLike) -> tuple[Array, Array]:
    """Check the logits and the coupling of one grid, and return them as float arrays."""
    logits, coupling = as_log_weights("logits", logits), as_parameter("coupling", coupling)
    if logits.ndim not in (3, 4) or not logits.size:
        raise InputError(f"logits has shape {logits.shape}, but needs (H, W, K) or (T, H, W, K)")
    if coupling.ndim:
        check_edges("coupling", coupling.shape, logits.shape[:-1])
    return logits, coupling


def potts_sweep(
    key: PRNGKeyArray, labels: ArrayLike, logits: ArrayLike, coupling: ArrayLike, *, sweeps: int = 1
) -> Int[Array, "*grid"]:
    """Update the labels by Gibbs sweeps, which leave p(z) invariant.

    Args:
        labels: (H, W) or (T, H, W) whole numbers below K.
        logits: (..., K) for each place: its log likelihood under each label, plus any log prior. -inf rules
            a label out.
        coupling: the nats that a pair of neighbours gains by agreeing. It is one number, or (4, H, W) for the
            edges from each place to the right, down-left, down and down-right. In a clip it is
            (5, T, H, W), and the fifth edge leads to the next frame. Any axis may have length 1.
    """
    check_key(key)
    logits, coupling = _checked_potentials(logits, coupling)
    given: Any = np.asarray(labels) if is_concrete(labels) else labels
    if given.shape != logits.shape[:-1] or given.dtype.kind not in "iu":
        raise InputError(
            f"labels is {given.dtype}{list(given.shape)}, but needs integers of shape {logits.shape[:-1]}"
        )
    if is_concrete(given) and not 0 <= given.min() <= given.max() < logits.shape[-1]:
        raise InputError(f"labels must be from 0 to {logits.shape[-1] - 1}")
    return _sweep(key, given, logits, coupling, check_count("sweeps", sweeps))


def potts_mean_field(
    logits: ArrayLike, coupling: ArrayLike, *, start: ArrayLike | None = None, sweeps: int = 10
) -> Float[Array, "*grid K"]:
    """Approximate each label's probability by mean field. No sweep lowers the variational bound.

    `logits` and `coupling` are those of `potts_sweep`. `start` has the shape of `logits`, and is by default
    their softmax.
    """
    logits, coupling = _checked_potentials(logits, coupling)
    probabilities = None if start is None else as_parameter("start", start)
    if probabilities is not None and probabilities.shape != logits.shape:
        raise InputError(f"start has shape {probabilities.shape}, but needs that of logits, {logits.shape}")
    return _mean_field(probabilities, logits, coupling, check_count("sweeps", sweeps))


def potts_gibbs_fn(
    site: str, conditional: Callable[[Sites], tuple[ArrayLike, ArrayLike]], *, sweeps: int = 1
) -> Callable[..., Sites]:
    """Build a `gibbs_fn` for NumPyro's `HMCGibbs` that updates the named Potts site by `potts_sweep`.

    `conditional` gets the values of the model's other latent sites by name, and returns the logits and the
    coupling of the labels given those and the data. The site is one grid, outside any plate.
    """

    def gibbs_fn(rng_key: PRNGKeyArray, gibbs_sites: Sites, hmc_sites: Sites) -> Sites:
        if site not in gibbs_sites:
            raise InputError(f"{site!r} is not among the sampler's gibbs_sites, {list(gibbs_sites)}")
        others = {name: value for name, value in {**hmc_sites, **gibbs_sites}.items() if name != site}
        return {
            **gibbs_sites,
            site: potts_sweep(rng_key, gibbs_sites[site], *conditional(others), sweeps=sweeps),
        }

    return gibbs_fn


@partial(jax.jit, static_argnames="sweeps")
def _sweep(key: PRNGKeyArray, labels: Array, logits: Array, coupling: Array, sweeps: int) -> Array:
    """Run `potts.gibbs`, converting from and to integer labels, and logits with the label axis last."""
    one_hot = potts.indicators(labels, logits.shape[-1])
    scores = jnp.moveaxis(logits, -1, 0)
    one_hot = potts.gibbs(key, one_hot, scores, potts.from_edges(coupling, labels.shape), sweeps)
    return one_hot.argmax(0).astype(labels.dtype)


@partial(jax.jit, static_argnames="sweeps")
def _mean_field(start: Array | None, logits: Array, coupling: Array, sweeps: int) -> Array:
    """Run `potts.mean_field`, converting from and to arrays with the label axis last."""
    probabilities = jnp.moveaxis(jax.nn.softmax(logits) if start is None else start, -1, 0)
    scores = jnp.moveaxis(logits, -1, 0)
    probabilities = potts.mean_field(
        probabilities, scores, potts.from_edges(coupling, scores.shape[1:]), sweeps
    )
    return jnp.moveaxis(probabilities, 0, -1)
