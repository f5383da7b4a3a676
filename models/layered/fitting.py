"""The course of a layered fit, which is the same for both models: start, iterate, and mend empty layers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from dtprob.checks import check_choice, check_count, check_memory
from dtprob.errors import InputError, notify
from dtprob.inference import potts
from dtprob.inference.em import Callback, Stopping, maximise, settle
from dtprob.inference.layered import Chain, Fit, LabelPrior
from dtprob.models.dynamic.closed_form import SMALLER, WORKSPACE
from dtprob.models.dynamic.fitting import check_stopping
from dtprob.models.layered.base import Potentials, check_potentials, label_prior
from dtprob.models.layered.start import COPIES, Centred, Start, centre, first_labels, reseed
from dtprob.models.pytree import key_or_default
from dtprob.models.sharding import is_sharded, like, to_host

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
# A pixel's evidence grows with its number of values. Beyond this many, the coupling grows with it,
# or long colour clips would come out speckled.
SHORT_CLIP = 60


class Engine(NamedTuple):
    """One model's inference, bound to one clip. The steps take (prior, state, learn=...)."""

    variational_step: Callable[..., tuple[Any, Fit]]
    monte_carlo_step: Callable[..., tuple[Any, Chain]]


class Course(NamedTuple):
    """The checked settings that do not depend on the model."""

    data: Centred
    state_dim: int
    potentials: Potentials
    method: str
    stopping: Stopping
    key: PRNGKeyArray


def default_order(num_frames: int) -> int:
    return max(1, min(STATE_DIM, num_frames // 3))


def plan(
    clips: Sequence[np.ndarray],
    state_dim: int | None,
    potentials: Any,
    method: str | None,
    key: PRNGKeyArray | None,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    callback: Callback | None = None,
    mean: Any = None,
) -> Course:
    method = METHODS[0] if method is None else method
    check_choice("method", method, METHODS)
    stopping, data = check_stopping(max_iterations, tolerance, callback), centre(clips, mean)
    stopping = stopping._replace(tolerance=stopping.tolerance * data.deviations.size)
    n = default_order(len(data.deviations)) if state_dim is None else check_count("state_dim", state_dim)
    return Course(data, n, check_potentials(potentials), method, stopping, key_or_default(key))


def iterate(engine: Engine, course: Course, prior: LabelPrior, fit: Fit, learn: bool) -> Fit:
    try:
        if course.method == "variational":
            return maximise(
                lambda fit: engine.variational_step(prior, fit, learn=learn), fit, course.stopping
            )
        chain = Chain(fit, potts.indicators(fit.probabilities.argmax(0), len(prior.scores)), course.key)
        return settle(
            lambda chain: engine.monte_carlo_step(prior, chain, learn=learn), chain, course.stopping
        ).fit
    except FloatingPointError:
        raise InputError("the layers give these frames no finite density; try fewer states") from None


def fit_from(
    course: Course, engine: Engine, first_parameters: Callable[[Any], Any], start: Start, borders: bool
) -> Fit:
    """One run of EM. The result is on the host, unless the clip is sharded."""
    data = course.data
    count, columns = data.deviations.shape
    if course.state_dim > count - 2:
        raise InputError(f"{count} frames support at most {count - 2} states; lower --state-dim")
    needed = start.layers * (4 * COPIES * columns * course.state_dim + 8 * WORKSPACE * count**2)
    check_memory(f"fitting {start.layers} layers", needed + COPIES * data.deviations.nbytes, SMALLER)
    prior = label_prior(start.allowed.shape, course.potentials, start.allowed)
    if borders and course.potentials is not None and start.hierarchy is not None:
        length = max(1, count * data.mean.shape[2] / SHORT_CLIP)
        bonds = (np.sqrt(length) * BOND * dependence for dependence in start.hierarchy.dependence)
        coupling = potts.with_bonds(length * np.asarray(prior.coupling).item(), *bonds)
        prior = prior._replace(coupling=like(data.deviations, coupling, 1))
    prior = prior._replace(scores=like(data.deviations, prior.scores, 1))
    field = like(data.deviations, potts.indicators(start.labels, start.layers), 1)
    fit = iterate(engine, course, prior, Fit(first_parameters(field), field), True)
    return fit if is_sharded(field) else jax.device_get(fit)


def fit_layers(run: Callable[[Start], Fit], data: Centred, layers: int | None, init: Any) -> Fit:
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
        return fit
    order = np.argsort(-np.bincount(labels.ravel(), minlength=start.layers), kind="stable")
    return jax.tree.map(lambda leaf: leaf[order], fit)
