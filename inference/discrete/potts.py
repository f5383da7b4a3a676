"""Labels on a grid, under a Potts prior over eight neighbours, and in a clip over two more in time.

    log p(z) = sum_i scores[z_i, i] + (the coupling of each neighbouring pair that agrees) + constant

Here z_i is the label of pixel i, one of K, and the grid is (H, W) or (T, H, W). A *sweep* updates every label
once. The parities of a pixel's row and column give it one of four *colours*, as on a chequerboard. Pixels of
one colour are never neighbours, so they can be updated all at once, and a parallel sweep is exactly a
sequential one. In a clip the colours move on by one from each frame to the next, so that neighbours in time
differ too.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax.scipy.special import entr
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

Field = Float[Array, "K *grid"]
"""A number for each of K labels at each pixel: probabilities, one-hot indicators, or log potentials."""
Coupling = ArrayLike
"""What log p(z) gains when two neighbours agree. It is one number, or an array with a first axis over
`neighbours` and then the grid. Both pixels of a pair must hold the same value for it."""

# The (y, x) steps that reach each edge of a frame once: right, down-left, down and down-right.
EDGES = ((0, 1), (1, -1), (1, 0), (1, 1))
# Up to this many labels, `_softmax` is unrolled over them.
MAX_UNROLLED_LABELS = 8
NUM_COLOURS = 4


def edges(axes: int) -> list[tuple[int, ...]]:
    """List the offsets from a pixel to the later end of each of its edges, in a grid of 2 or 3 axes.

    In a (T, H, W) grid, the last offset leads to the next frame.
    """
    return list(EDGES) if axes == 2 else [*((0, *step) for step in EDGES), (1, 0, 0)]


def neighbours(axes: int) -> list[tuple[int, ...]]:
    """List the offsets to all neighbours: the opposites of `edges` in reverse order, then `edges`."""
    return [tuple(-move for move in step) for step in edges(axes)[::-1]] + edges(axes)


def indicators(labels: Int[ArrayLike, "*grid"], num_labels: int) -> Field:
    """Encode labels as a one-hot field, with the label axis first."""
    return jax.nn.one_hot(labels, num_labels, axis=0)


def _shifted(array: Array, steps: Sequence[tuple[int, ...]]) -> list[Array]:
    """Return, for each step, the array read at that offset along its last axes, and zero off the grid."""
    grid = array.shape[-len(steps[0]) :]
    padded = jnp.pad(array, [(0, 0)] * (array.ndim - len(grid)) + [(1, 1)] * len(grid))
    return [
        padded[..., *(slice(1 + move, 1 + move + side) for move, side in zip(step, grid, strict=True))]
        for step in steps
    ]


def from_edges(coupling: ArrayLike, grid: tuple[int, ...]) -> Coupling:
    """Convert a coupling for each edge into a coupling for each neighbour of each pixel.

    The input has a row for each of `edges`, with each value at its edge's earlier end. The result has a row
    for each of `neighbours`, so that both ends see that value. A single number is returned unchanged.
    """
    if not jnp.ndim(coupling):
        return coupling
    forward = jnp.broadcast_to(coupling, (len(edges(len(grid))), *grid))
    # A pixel's coupling to an earlier neighbour is stored at that neighbour, so it is read from there. The
    # first half of `neighbours` holds those offsets.
    backward = [
        _shifted(row, [step])[0] for row, step in zip(forward[::-1], neighbours(len(grid)), strict=False)
    ]
    return jnp.concatenate([jnp.stack(backward), forward])


def _neighbour_logits(field: Field, coupling: Coupling) -> Field:
    """Sum coupling times field over each pixel's neighbours. This is their term in its label's logits."""
    steps = neighbours(field.ndim - 1)
    weights = jnp.broadcast_to(coupling, (len(steps), *field.shape[1:]))
    return jnp.asarray(
        sum(weight * neighbour for weight, neighbour in zip(weights, _shifted(field, steps), strict=True))
    )


def agreement(field: Field, coupling: Coupling = 1.0) -> Float[Array, ""]:
    """Compute the expected total coupling of the neighbouring pairs that agree, for independent labels."""
    # The sum counts each pair from both of its ends.
    return jnp.sum(field * _neighbour_logits(field, coupling)) / 2


def label_bound(field: Field, scores: Field, coupling: Coupling) -> Float[Array, ""]:
    """Compute the mean-field bound: E[log p(z)] plus the field's entropy, without the constant.

    For a one-hot field it is the unnormalised log p(z). A score may be -inf where the field is 0.
    """
    return jnp.sum(jnp.where(field > 0, field * scores, 0) + entr(field)) + agreement(field, coupling)


def conditional(field: Field, scores: Field, coupling: Coupling) -> Field:
    """Compute each pixel's label probabilities, given the field at its neighbours."""
    return jax.nn.softmax(scores + _neighbour_logits(field, coupling), axis=0)


def _sweep(field: Field, scores: Field, coupling: Coupling, update: Callable[[Field], Field]) -> Field:
    """Replace each pixel's entry by `update` of its conditional logits, one colour after another.

    Each colour is picked by a mask, and not by strided slices. If the grid's rows are split over several
    devices, each device then needs only one row from the next.
    """
    colours = 2 * (jnp.arange(field.shape[-2]) % 2)[:, None] + jnp.arange(field.shape[-1]) % 2
    is_clip = field.ndim == 4
    if is_clip:
        colours = (colours + jnp.arange(field.shape[1])[:, None, None]) % NUM_COLOURS

    def step(colour: Array, field: Field) -> Field:
        return jnp.where(colours == colour, update(scores + _neighbour_logits(field, coupling)), field)

    return jax.lax.fori_loop(0, NUM_COLOURS, step, field)


def _softmax(logits: Field) -> Field:
    """Take the softmax over the labels. For a few it is unrolled: XLA's CPU reduction takes twice as long."""
    if len(logits) > MAX_UNROLLED_LABELS:
        return jax.nn.softmax(logits, axis=0)
    weights = jnp.exp(logits - jax.lax.stop_gradient(reduce(jnp.maximum, logits)))
    return weights / sum(weights)


def mean_field(field: Field, scores: Field, coupling: Coupling, sweeps: int) -> Field:
    """Improve the label probabilities by coordinate ascent on `label_bound`. A sweep costs O(K H W)."""
    return jax.lax.fori_loop(0, sweeps, lambda _, field: _sweep(field, scores, coupling, _softmax), field)


def gibbs(key: PRNGKeyArray, field: Field, scores: Field, coupling: Coupling, sweeps: int) -> Field:
    """Run Gibbs sweeps on the one-hot field of a labelling. A sweep costs O(K H W).

    Each label is drawn by the Gumbel-max trick: it is the largest logit after Gumbel noise is added.
    """

    def sweep(field: Field, key: PRNGKeyArray) -> tuple[Field, None]:
        noisy = scores + jax.random.gumbel(key, field.shape, field.dtype)
        return _sweep(field, noisy, coupling, lambda logits: indicators(logits.argmax(0), len(field))), None

    return jax.lax.scan(sweep, field, jax.random.split(key, sweeps))[0]
