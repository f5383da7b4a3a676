"""Labels on a grid, under a Potts prior over eight neighbours, and in a clip over two more in time.

    log p(z) = sum_i scores[z_i, i] + (the coupling of each neighbouring pair that agrees) + constant

Pixels whose row and column have the same parities are never neighbours. Each of those four colours
can therefore be updated all at once, and a parallel sweep is exactly a sequential one. In a clip the
colours move on by one from each frame to the next.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax.scipy.special import entr
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

Field = Float[Array, "K *grid"]
Coupling = ArrayLike
"""One number, or one for each of a pixel's `neighbours` along a first axis, and the same from both ends."""

# The (y, x) steps that reach each edge of a frame once: right, down and left, down, and down and right.
EDGES = ((0, 1), (1, -1), (1, 0), (1, 1))
FEW_LABELS = 8


def edges(axes: int) -> list[tuple[int, ...]]:
    """The steps to the later end of each edge. In a (T, H, W) grid, the last is to the next frame."""
    return list(EDGES) if axes == 2 else [*((0, *step) for step in EDGES), (1, 0, 0)]


def neighbours(axes: int) -> list[tuple[int, ...]]:
    """The steps back along the edges, and then forwards."""
    return [tuple(-move for move in step) for step in edges(axes)[::-1]] + edges(axes)


def indicators(labels: Int[ArrayLike, "*grid"], layers: int) -> Field:
    return jax.nn.one_hot(labels, layers, axis=0)


def _shifted(array: Array, steps: Sequence[tuple[int, ...]]) -> list[Array]:
    """For each step, the value at that offset along the last axes. Beyond the grid it is zero."""
    grid = array.shape[-len(steps[0]) :]
    padded = jnp.pad(array, [(0, 0)] * (array.ndim - len(grid)) + [(1, 1)] * len(grid))
    return [
        padded[..., *(slice(1 + m, 1 + m + side) for m, side in zip(step, grid, strict=True))]
        for step in steps
    ]


def from_edges(coupling: ArrayLike, grid: tuple[int, ...]) -> Coupling:
    """From one number, or from one for each of `edges` at its earlier end."""
    if not jnp.ndim(coupling):
        return coupling
    forward = jnp.broadcast_to(coupling, (len(edges(len(grid))), *grid))
    backward = [
        _shifted(row, [step])[0] for row, step in zip(forward[::-1], neighbours(len(grid)), strict=False)
    ]
    return jnp.concatenate([jnp.stack(backward), forward])


def _pull(field: Field, coupling: Coupling) -> Field:
    """The sum over the neighbours of coupling times field."""
    steps = neighbours(field.ndim - 1)
    weights = jnp.broadcast_to(coupling, (len(steps), *field.shape[1:]))
    return jnp.asarray(sum(w * near for w, near in zip(weights, _shifted(field, steps), strict=True)))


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
    colours = 2 * (jnp.arange(field.shape[-2]) % 2)[:, None] + jnp.arange(field.shape[-1]) % 2
    if field.ndim == 4:
        colours = (colours + jnp.arange(field.shape[1])[:, None, None]) % 4

    def step(colour: Array, field: Field) -> Field:
        return jnp.where(colours == colour, update(scores + _pull(field, coupling)), field)

    return jax.lax.fori_loop(0, 4, step, field)


def _softmax(logits: Field) -> Field:
    """Over the labels. For a few, it is written label by label: XLA's CPU reduction takes twice as long."""
    if len(logits) > FEW_LABELS:
        return jax.nn.softmax(logits, axis=0)
    weights = jnp.exp(logits - jax.lax.stop_gradient(reduce(jnp.maximum, logits)))
    return weights / sum(weights)


def mean_field(field: Field, scores: Field, coupling: Coupling, sweeps: int) -> Field:
    """Coordinate ascent on `label_bound`. O(K H W) for each sweep."""
    return jax.lax.fori_loop(0, sweeps, lambda _, field: _sweep(field, scores, coupling, _softmax), field)


def gibbs(key: PRNGKeyArray, field: Field, scores: Field, coupling: Coupling, sweeps: int) -> Field:
    """Gibbs sweeps on the indicators of a labelling. A draw is the largest logit, with Gumbel noise added."""

    def sweep(field: Field, key: PRNGKeyArray) -> tuple[Field, None]:
        noisy = scores + jax.random.gumbel(key, field.shape, field.dtype)
        return _sweep(field, noisy, coupling, lambda logits: indicators(logits.argmax(0), len(field))), None

    return jax.lax.scan(sweep, field, jax.random.split(key, sweeps))[0]
