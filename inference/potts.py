"""Labels on a grid, under an eight-neighbour Potts prior.

    log p(z) = sum_i scores[z_i, i] + (the coupling of each neighbouring pair that agrees) + constant

Pixels whose row and column have the same parities are never neighbours. Each of those four colours
can therefore be updated all at once, and a parallel sweep is exactly a sequential one.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

Field = Float[Array, "K H W"]
Coupling = ArrayLike
"""One number, or (8, H, W): one for each of a pixel's NEIGHBOURS, and the same from both ends."""

NEIGHBOURS = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]


def indicators(labels: Int[ArrayLike, "H W"], layers: int) -> Field:
    return jax.nn.one_hot(labels, layers, axis=0)


def with_bonds(
    coupling: float, vertical: Float[np.ndarray, "H-1 W"], horizontal: Float[np.ndarray, "H W-1"]
) -> Coupling:
    """A coupling with these amounts added on the edges to the four nearest neighbours."""
    each = np.full((len(NEIGHBOURS), len(horizontal), vertical.shape[1]), coupling)
    each[NEIGHBOURS.index((-1, 0)), 1:] += vertical
    each[NEIGHBOURS.index((1, 0)), :-1] += vertical
    each[NEIGHBOURS.index((0, -1)), :, 1:] += horizontal
    each[NEIGHBOURS.index((0, 1)), :, :-1] += horizontal
    return each


def _pull(field: Field, coupling: Coupling) -> Field:
    """The sum over the neighbours of coupling times field."""
    padded, (height, width) = jnp.pad(field, ((0, 0), (1, 1), (1, 1))), field.shape[1:]
    weights = jnp.broadcast_to(coupling, (len(NEIGHBOURS), height, width))
    terms = [
        w * padded[:, 1 + dy : 1 + dy + height, 1 + dx : 1 + dx + width]
        for w, (dy, dx) in zip(weights, NEIGHBOURS, strict=True)
    ]
    return jnp.asarray(sum(terms))


def agreement(field: Field, coupling: Coupling = 1.0) -> Float[Array, ""]:
    """The expected coupling of the neighbouring pairs that agree, for independent labels."""
    return jnp.sum(field * _pull(field, coupling)) / 2


def label_bound(field: Field, scores: Field, coupling: Coupling) -> Float[Array, ""]:
    """E[log p(z)] plus the entropy, less the constant. A score of -inf is fine where the field is 0."""
    return jnp.sum(jnp.where(field > 0, field * scores, 0) + entr(field)) + agreement(field, coupling)


def conditional(field: Field, scores: Field, coupling: Coupling) -> Field:
    """Each label's probabilities, given the field at its neighbours."""
    return jax.nn.softmax(scores + _pull(field, coupling), axis=0)


def _sweep(field: Field, scores: Field, coupling: Coupling, update: Callable[[Field], Field]) -> Field:
    """A mask picks each colour. Unlike a strided update, that needs only a row from the next device."""
    colours = 2 * (jnp.arange(field.shape[1]) % 2)[:, None] + jnp.arange(field.shape[2]) % 2

    def step(colour: Array, field: Field) -> Field:
        return jnp.where(colours == colour, update(scores + _pull(field, coupling)), field)

    return jax.lax.fori_loop(0, 4, step, field)


def mean_field(field: Field, scores: Field, coupling: Coupling, sweeps: int) -> Field:
    """Coordinate ascent on `label_bound`. O(K H W) for each sweep."""
    update = partial(jax.nn.softmax, axis=0)
    return jax.lax.fori_loop(0, sweeps, lambda _, field: _sweep(field, scores, coupling, update), field)


def gibbs(key: PRNGKeyArray, field: Field, scores: Field, coupling: Coupling, sweeps: int) -> Field:
    """Gibbs sweeps on the indicators of a labelling. A draw is the largest logit, with Gumbel noise added."""

    def sweep(field: Field, key: PRNGKeyArray) -> tuple[Field, None]:
        noisy = scores + jax.random.gumbel(key, field.shape, field.dtype)
        return _sweep(field, noisy, coupling, lambda logits: indicators(logits.argmax(0), len(field))), None

    return jax.lax.scan(sweep, field, jax.random.split(key, sweeps))[0]
