"""The steps of a layered fit that the exact and the approximate model share.

Both give each of the H x W pixels a *label*, which names one of K *layers*, each with its own dynamics. A fit
finds first labels, runs EM (section 3 of Chan and Vasconcelos, 2005), and runs it once more if a layer has
ended up empty. Each model supplies its own EM steps, as an `Engine`, and its own first parameters. The user
may fix the labels of a few pixels, called *scribbles*, through `init`.

This module also builds the Potts prior on the labels. Its `potentials` are the factors for two neighbours
that agree and that differ, and its *coupling* is the logarithm of their ratio. The setting `borders` adds
*bonds*: extra coupling between neighbours, which the paper does not have.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from dtprob.core.buffers import FLOAT32_BYTES, FLOAT64_BYTES
from dtprob.core.checks import check_choice, check_count, check_memory
from dtprob.core.errors import InputError, notify
from dtprob.core.tracing import float_type, is_sharded
from dtprob.inference.discrete import potts
from dtprob.inference.iteration import Callback, Stopping, check_stopping, maximise, maximise_noisy
from dtprob.inference.layers.layered import Chain, Fit, LabelPrior
from dtprob.inference.layers.pixel_processes import Layer
from dtprob.inference.lds.lds_em import Parameters
from dtprob.models.layered.base import Potentials, check_potentials
from dtprob.models.layered.start import (
    WORKING_COPIES,
    CentredClips,
    Start,
    centre_clips,
    first_labels,
    refill_empty_layers,
)
from dtprob.models.shared.limits import SMALLER_CLIP_ADVICE, WORKSPACE
from dtprob.models.shared.pytree import key_or_default
from dtprob.models.shared.sharding import shard_like, to_host

METHODS = ("variational", "gibbs")
# The default number of states in a layer, which is that of Chan and Vasconcelos.
STATE_DIM = 10
# The default is lowered for a short clip, to leave this many frames for each state.
FRAMES_PER_STATE = 3
# By default EM stops after this many iterations, or when one gains less than TOLERANCE nats for each value of
# the clips.
MAX_ITERATIONS = 30
TOLERANCE = 1e-4
# A layer counts as empty if it ends with less than this share of the layers' mean area.
EMPTY_SHARE = 0.01
# The cost, in nats, of putting two neighbours that vary together in different layers. It is about the
# information that they share in a short clip. The model sees them as independent given the states, and
# without this its borders creep into the parts of a texture that are least like the rest.
BOND_NATS = 20.0
# The log prior of a label that a scribble rules out. It is not -inf, since a model file holds finite numbers.
RULED_OUT_LOGIT = -1e9
# A pixel's evidence grows with its number of values, which is frames x channels. Beyond this many values the
# coupling grows in proportion, or the labels of long colour clips would come out speckled.
SHORT_CLIP_VALUES = 60


class Engine(NamedTuple):
    """One model's EM steps, with the clips already bound.

    Each is called as `step(prior, state, learn=...)`, and returns the objective and the next state. With
    `learn=False` it updates only the labels.
    """

    variational_step: Callable[..., tuple[Array, Fit]]
    monte_carlo_step: Callable[..., tuple[Array, Chain]]


class FitProblem(NamedTuple):
    """The clips and the checked settings of a fit, which do not depend on the model."""

    data: CentredClips
    state_dim: int
    potentials: Potentials
    method: str
    stopping: Stopping
    key: PRNGKeyArray


def make_label_prior(
    shape: tuple[int, ...], potentials: Potentials, allowed: Bool[np.ndarray, "K H W"] | bool = True
) -> LabelPrior:
    """Build the paper's prior (equations 4 and 5) on labels, with equal layer weights.

    `shape` is (K, H, W), and `allowed` is False for the labels that a pixel may not take.
    """
    scores = np.broadcast_to(np.where(allowed, -np.log(shape[0]), -np.inf), shape)
    return LabelPrior(jnp.asarray(scores), jnp.asarray(_coupling(potentials)))


def _coupling(potentials: Potentials) -> np.floating:
    """Return how much the log prior rises when two neighbours agree. It is 0 for independent labels."""
    agree, differ = potentials or (1, 1)
    return np.log(np.divide(agree, differ))


# It converts a coupling for each edge of the grid into one for each of a pixel's eight neighbours.
_coupling_by_neighbour = jax.jit(potts.from_edges, static_argnums=1)


def default_order(num_frames: int) -> int:
    """Return the default number of states in each layer, for clips of this many frames in all."""
    return max(1, min(STATE_DIM, num_frames // FRAMES_PER_STATE))


def make_problem(
    clips: Sequence[np.ndarray],
    state_dim: int | None,
    potentials: Potentials,
    method: str | None,
    key: PRNGKeyArray | None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    callback: Callback | None = None,
    mean: ArrayLike | None = None,
) -> FitProblem:
    """Check the settings, fill in their defaults, and subtract `mean`, or the clips' own, from the clips."""
    method = METHODS[0] if method is None else method
    check_choice("method", method, METHODS)
    stopping = check_stopping(max_iterations, tolerance, callback)
    data = centre_clips(clips, mean)
    # The user's tolerance is for each value, and the objective is a sum over all of them.
    stopping = stopping._replace(tolerance=stopping.tolerance * data.deviations.size)
    n = default_order(len(data.deviations)) if state_dim is None else check_count("state_dim", state_dim)
    return FitProblem(data, n, check_potentials(potentials), method, stopping, key_or_default(key))


def iterate(engine: Engine, problem: FitProblem, prior: LabelPrior, fit: Fit, learn: bool) -> Fit:
    """Repeat the step of the problem's method from `fit` until it converges.

    Without `learn`, the parameters are held and only the labels are inferred.
    """
    try:
        if problem.method == "variational":
            return maximise(
                lambda fit: engine.variational_step(prior, fit, learn=learn), fit, problem.stopping
            )
        # Monte Carlo EM starts its Gibbs sampler from the most probable labels.
        chain = Chain(fit, potts.indicators(fit.probabilities.argmax(0), len(prior.scores)), problem.key)
        return maximise_noisy(
            lambda chain: engine.monte_carlo_step(prior, chain, learn=learn), chain, problem.stopping
        ).fit
    except FloatingPointError:
        raise InputError("the layers give these frames no finite density; try fewer states") from None


def _bonds(problem: FitProblem, start: Start, borders: bool) -> Float[np.ndarray, "4 H W"] | None:
    """Compute the extra Potts coupling on each edge, with a row for each direction in `potts.EDGES`.

    In a long clip, the coupling of every edge is multiplied by `growth`, so its bond is the excess. Vertical
    and horizontal edges also get sqrt(growth) BOND_NATS times the dependence between their two pixels, from 0
    to 1, which was measured for the first labels. The result is None if the fit uses no bonds, or if the user
    labelled every pixel, so that nothing was measured.
    """
    if not borders or problem.potentials is None or start.hierarchy is None:
        return None
    values_per_pixel = len(problem.data.deviations) * problem.data.mean.shape[2]
    growth = max(1, values_per_pixel / SHORT_CLIP_VALUES)
    bonds = np.full((len(potts.EDGES), *start.labels.shape), (growth - 1) * _coupling(problem.potentials))
    vertical, horizontal = (
        np.sqrt(growth) * BOND_NATS * dependence for dependence in start.hierarchy.dependence
    )
    # An edge is stored at its upper or left pixel, under its step (y, x). The last row or column has none.
    bonds[potts.EDGES.index((1, 0)), :-1] += vertical
    bonds[potts.EDGES.index((0, 1)), :, :-1] += horizontal
    return bonds


def label_prior_fields(
    problem: FitProblem, start: Start, borders: bool, logits: Array | np.ndarray | None = None
) -> dict[str, Any]:
    """Return the fields in which a model keeps the label prior that it was fitted under.

    `logits`, of shape (K, H, W), is a further term in each label's log prior. Labels that scribbles rule out
    get RULED_OUT_LOGIT on top of it.
    """
    if not start.allowed.all():
        logits = np.where(start.allowed, 0, RULED_OUT_LOGIT) + (0 if logits is None else to_host(logits))
    return {
        "potentials": problem.potentials,
        "label_logits": None if logits is None else logits.transpose(1, 2, 0),
        "bonds": _bonds(problem, start, borders),
    }


def run_em(
    problem: FitProblem,
    engine: Engine,
    first_parameters: Callable[[potts.Field], Parameters | Layer],
    start: Start,
    borders: bool,
) -> Fit:
    """Run EM once from `start`. The result is on the host, unless the clip is split over several devices.

    `first_parameters` estimates the model's parameters from the first labels, one-hot as (K, H, W).
    """
    data = problem.data
    num_frames, frame_values = data.deviations.shape
    # T centred frames have rank T - 1, so that many states would fit them exactly and leave no noise.
    if problem.state_dim > num_frames - 2:
        raise InputError(f"{num_frames} frames support at most {num_frames - 2} states; lower `state_dim`")
    loading_bytes = FLOAT32_BYTES * WORKING_COPIES * frame_values * problem.state_dim
    # The first parameters may need the eigenvectors of each layer's Gram matrix of the frames.
    gram_bytes = FLOAT64_BYTES * WORKSPACE * num_frames**2
    needed_bytes = start.layers * (loading_bytes + gram_bytes) + WORKING_COPIES * data.deviations.nbytes
    check_memory(f"fitting {start.layers} layers", needed_bytes, remedy=SMALLER_CLIP_ADVICE)

    # If the clip is split over devices by its rows, `shard_like` splits these arrays in the same way.
    prior = make_label_prior(start.allowed.shape, problem.potentials, start.allowed)
    if (bonds := _bonds(problem, start, borders)) is not None:
        by_edge = np.asarray(prior.coupling) + bonds.astype(float_type())
        coupling = _coupling_by_neighbour(by_edge, start.labels.shape)
        prior = prior._replace(coupling=shard_like(data.deviations, coupling, axis=1))
    prior = prior._replace(scores=shard_like(data.deviations, prior.scores, axis=1))

    one_hot_labels = shard_like(data.deviations, potts.indicators(start.labels, start.layers), axis=1)
    fit = iterate(engine, problem, prior, Fit(first_parameters(one_hot_labels), one_hot_labels), learn=True)
    return fit if is_sharded(one_hot_labels) else jax.device_get(fit)


def fit_layers(
    run: Callable[[Start], Fit], data: CentredClips, layers: int | None, init: ArrayLike | None
) -> tuple[Fit, Start]:
    """Find the first labels and `run` EM from them. Return the fit and its start.

    If layers end up empty, they are given pixels and EM runs once more. A layer with scribbles never counts
    as empty. Unless the user numbered the layers in `init`, they are sorted from the largest down.
    """
    start = first_labels(data, layers, init)
    is_scribble = ~start.allowed.all(0)
    has_scribbles = (start.allowed & is_scribble).any((1, 2))

    def attempt(labels: np.ndarray) -> tuple[Fit, np.ndarray, np.ndarray]:
        """Run EM from these labels. Return the fit, its labels, and the numbers of its empty layers."""
        fit = run(start._replace(labels=labels))
        labels = to_host(fit.probabilities.argmax(0))
        sizes = np.bincount(labels.ravel(), minlength=start.layers)
        is_empty = (sizes < EMPTY_SHARE * labels.size / start.layers) & ~has_scribbles
        return fit, labels, np.flatnonzero(is_empty)

    fit, labels, empty = attempt(start.labels)
    if len(empty):
        fit, labels, empty = attempt(refill_empty_layers(labels, list(empty), start))
    if len(empty):
        notify(
            f"only {start.layers - len(empty)} of the {start.layers} layers kept any area; try fewer layers"
        )
    if init is not None:
        return fit, start
    order = np.argsort(-np.bincount(labels.ravel(), minlength=start.layers), kind="stable")
    return jax.tree.map(lambda leaf: leaf[order], fit), start
