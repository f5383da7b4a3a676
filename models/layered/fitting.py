"""The steps of a layered fit, which are the same for both models: start, iterate, and mend empty layers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from dtprob.core.checks import check_choice, check_count, check_memory
from dtprob.core.errors import InputError, notify
from dtprob.core.tracing import float_type, is_sharded
from dtprob.inference.discrete import potts
from dtprob.inference.iteration import Callback, Stopping, check_stopping, maximise, settle
from dtprob.inference.layers.layered import Chain, Fit, LabelPrior
from dtprob.models.layered.base import Potentials, check_potentials
from dtprob.models.layered.start import COPIES, Centred, Start, centre, first_labels, reseed
from dtprob.models.shared.limits import SMALLER, WORKSPACE
from dtprob.models.shared.pytree import key_or_default
from dtprob.models.shared.sharding import shard_like, to_host

METHODS = ("variational", "gibbs")
# The order of Chan and Vasconcelos.
STATE_DIM = 10
MAX_ITERATIONS = 30
TOLERANCE = 1e-4
# A layer that ends with less than this share of an equal part counts as empty.
EMPTY = 0.01
# The nats that it costs to put two dependent neighbours in different layers: about the information
# that they share in a short clip. The model sees them as independent given the states, and without
# this its borders creep into the parts of a texture that are least like the rest.
BOND = 20.0
# The log prior of a label that a scribble rules out. A model file holds finite numbers only.
RULED_OUT = -1e9
# A pixel's evidence grows with its number of values. Beyond this many, the coupling grows with it,
# or long colour clips would come out speckled.
SHORT_CLIP = 60


class Engine(NamedTuple):
    """One model's inference, bound to one clip. The steps take (prior, state, learn=...)."""

    variational_step: Callable[..., tuple[Any, Fit]]
    monte_carlo_step: Callable[..., tuple[Any, Chain]]


class FitProblem(NamedTuple):
    """The clips and the checked settings of a fit, which do not depend on the model."""

    data: Centred
    state_dim: int
    potentials: Potentials
    method: str
    stopping: Stopping
    key: PRNGKeyArray


def field_prior(shape: tuple[int, ...], potentials: Potentials, allowed: Any = True) -> LabelPrior:
    """For a (K, H, W) field. `allowed` is False for the labels that a pixel may not take."""
    scores = np.broadcast_to(np.where(allowed, -np.log(shape[0]), -np.inf), shape)
    return LabelPrior(jnp.asarray(scores), jnp.asarray(np.log(np.divide(*potentials or (1, 1)))))


_both_ends = jax.jit(potts.from_edges, static_argnums=1)


def default_order(num_frames: int) -> int:
    return max(1, min(STATE_DIM, num_frames // 3))


def pose_problem(
    clips: Sequence[np.ndarray],
    state_dim: int | None,
    potentials: Any,
    method: str | None,
    key: PRNGKeyArray | None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    callback: Callback | None = None,
    mean: Any = None,
) -> FitProblem:
    method = METHODS[0] if method is None else method
    check_choice("method", method, METHODS)
    stopping, data = check_stopping(max_iterations, tolerance, callback), centre(clips, mean)
    stopping = stopping._replace(tolerance=stopping.tolerance * data.deviations.size)
    n = default_order(len(data.deviations)) if state_dim is None else check_count("state_dim", state_dim)
    return FitProblem(data, n, check_potentials(potentials), method, stopping, key_or_default(key))


def iterate(engine: Engine, problem: FitProblem, prior: LabelPrior, fit: Fit, learn: bool) -> Fit:
    try:
        if problem.method == "variational":
            return maximise(
                lambda fit: engine.variational_step(prior, fit, learn=learn), fit, problem.stopping
            )
        chain = Chain(fit, potts.indicators(fit.probabilities.argmax(0), len(prior.scores)), problem.key)
        return settle(
            lambda chain: engine.monte_carlo_step(prior, chain, learn=learn), chain, problem.stopping
        ).fit
    except FloatingPointError:
        raise InputError("the layers give these frames no finite density; try fewer states") from None


def bonds_of(problem: FitProblem, start: Start, borders: bool) -> Float[np.ndarray, "4 H W"] | None:
    """What the fit adds to the Potts coupling of each edge, for the clip's length and for dependence."""
    if not borders or problem.potentials is None or start.hierarchy is None:
        return None
    length = max(1, len(problem.data.deviations) * problem.data.mean.shape[2] / SHORT_CLIP)
    bonds = np.full(
        (len(potts.EDGES), *start.labels.shape), (length - 1) * np.log(np.divide(*problem.potentials))
    )
    vertical, horizontal = (np.sqrt(length) * BOND * dependence for dependence in start.hierarchy.dependence)
    bonds[potts.EDGES.index((1, 0)), :-1] += vertical
    bonds[potts.EDGES.index((0, 1)), :, :-1] += horizontal
    return bonds


def label_fields(problem: FitProblem, start: Start, borders: bool, logits: Any = None) -> dict[str, Any]:
    """The fields with which a model keeps the prior that it was fitted under. `logits` is (K, H, W)."""
    if not start.allowed.all():
        logits = np.where(start.allowed, 0, RULED_OUT) + (0 if logits is None else to_host(logits))
    return {
        "potentials": problem.potentials,
        "label_logits": None if logits is None else logits.transpose(1, 2, 0),
        "bonds": bonds_of(problem, start, borders),
    }


def fit_from(
    problem: FitProblem, engine: Engine, first_parameters: Callable[[Any], Any], start: Start, borders: bool
) -> Fit:
    """One run of EM. The result is on the host, unless the clip is sharded."""
    data = problem.data
    count, columns = data.deviations.shape
    if problem.state_dim > count - 2:
        raise InputError(f"{count} frames support at most {count - 2} states; lower `state_dim`")
    needed = start.layers * (4 * COPIES * columns * problem.state_dim + 8 * WORKSPACE * count**2)
    check_memory(f"fitting {start.layers} layers", needed + COPIES * data.deviations.nbytes, SMALLER)
    prior = field_prior(start.allowed.shape, problem.potentials, start.allowed)
    if (bonds := bonds_of(problem, start, borders)) is not None:
        coupling = _both_ends(np.asarray(prior.coupling) + bonds.astype(float_type()), start.labels.shape)
        prior = prior._replace(coupling=shard_like(data.deviations, coupling, 1))
    prior = prior._replace(scores=shard_like(data.deviations, prior.scores, 1))
    field = shard_like(data.deviations, potts.indicators(start.labels, start.layers), 1)
    fit = iterate(engine, problem, prior, Fit(first_parameters(field), field), True)
    return fit if is_sharded(field) else jax.device_get(fit)


def fit_layers(
    run: Callable[[Start], Fit], data: Centred, layers: int | None, init: Any
) -> tuple[Fit, Start]:
    """Start, `run`, and try again for empty layers. Unless the user numbered them, the largest is first."""
    start = first_labels(data, layers, init)
    scribbled = (start.allowed & ~start.allowed.all(0)).any((1, 2))

    def attempt(labels: np.ndarray) -> tuple[Fit, np.ndarray, np.ndarray]:
        fit = run(start._replace(labels=labels))
        labels = to_host(fit.probabilities.argmax(0))
        sizes = np.bincount(labels.ravel(), minlength=start.layers)
        return fit, labels, np.flatnonzero((sizes < EMPTY * labels.size / start.layers) & ~scribbled)

    fit, labels, empty = attempt(start.labels)
    if len(empty):
        fit, labels, empty = attempt(reseed(labels, list(empty), start))
    if len(empty):
        notify(
            f"only {start.layers - len(empty)} of the {start.layers} layers kept any area; try fewer layers"
        )
    if init is not None:
        return fit, start
    order = np.argsort(-np.bincount(labels.ravel(), minlength=start.layers), kind="stable")
    return jax.tree.map(lambda leaf: leaf[order], fit), start
