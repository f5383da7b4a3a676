"""A closed cubic spline through the centres of a mixture of spherical Gaussians."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from dtprob.inference.iteration import Stopping, maximise

# EM stops at a gain of this many nats for each point.
TOLERANCE = 1e-3
MAX_ITERATIONS = 50
# No component's variance falls below this share of that at the start, so none collapses on one point.
LEAST_VARIANCE = 0.25


class Mixture(NamedTuple):
    weights: Float[np.ndarray, "K"]
    centres: Float[np.ndarray, "K d"]
    variances: Float[np.ndarray, "K"]


class Spline(NamedTuple):
    knots: Float[Array, "K"]
    """The phases of the centres, rising from 0 to below 1."""
    coefficients: Float[Array, "4 K n"]
    """Of the cubic that starts at each knot, the highest power first. The last are the centres."""


def fit_mixture(
    points: Float[np.ndarray, "T d"], centres: Float[np.ndarray, "K d"], stopping: Stopping
) -> Mixture:
    """EM from these centres."""
    dim = points.shape[1]
    spread = cdist(points, centres, "sqeuclidean").min(1).mean() / dim + 1e-9 * points.var()

    def step(mixture: Mixture) -> tuple[float, Mixture]:
        squared = cdist(points, mixture.centres, "sqeuclidean")
        joint = (
            np.log(mixture.weights)
            - (squared / mixture.variances + dim * np.log(2 * np.pi * mixture.variances)) / 2
        )
        evidence = logsumexp(joint, axis=1, keepdims=True)
        shares = np.exp(joint - evidence) + 1e-12
        counts = shares.sum(0)
        centres = shares.T @ points / counts[:, None]
        variances = np.sum(shares * cdist(points, centres, "sqeuclidean"), 0) / (dim * counts)
        return evidence.sum(), Mixture(counts / len(points), centres, variances.clip(LEAST_VARIANCE * spread))

    count = len(centres)
    return maximise(step, Mixture(np.full(count, 1 / count), centres, np.full(count, spread)), stopping)


def fit_spline(path: Float[np.ndarray, "T n"], phases: Float[np.ndarray, "T"], components: int) -> Spline:
    """Cluster the points with their phase, as a place on a circle, so that crossing branches stay apart."""
    groups = np.array_split(np.argsort(phases % 1), components)
    scatter = np.sqrt(np.mean([path[group].var(0).sum() for group in groups]) + 1e-4 * path.var(0).sum())
    # On this circle, neighbouring centres lie twice as far apart as points do from their own.
    circle = scatter * components / np.pi * np.exp(2j * np.pi * phases)
    points = np.column_stack([path, circle.real, circle.imag])
    start = np.stack([points[group].mean(0) for group in groups])
    mixture = fit_mixture(points, start, Stopping(MAX_ITERATIONS, TOLERANCE * len(path)))
    centres = mixture.centres[mixture.weights * len(path) > 0.5]
    knots = np.arctan2(centres[:, -1], centres[:, -2]) / (2 * np.pi) % 1
    order = np.argsort(knots)
    # Two centres at nearly one phase would make the spline swing wildly.
    order = order[np.diff(knots[order], append=knots.min() + 1) > 0.25 / components]
    closed = CubicSpline(
        np.r_[knots[order], knots[order[0]] + 1], centres[np.r_[order, order[0]], :-2], bc_type="periodic"
    )
    return Spline(knots[order], closed.c)


def evaluate(spline: Spline, phases: Any, slope: bool = False) -> Any:
    """The points at these phases, or the tangents. NumPy arrays stay on the host."""
    xp = np if isinstance(spline.knots, np.ndarray) else jnp
    piece = xp.searchsorted(spline.knots, phases % 1, side="right") - 1
    along = ((phases - spline.knots[piece]) % 1)[..., None]
    along = xp.where(along > 1 - 1e-5, along - 1, along)  # a phase on a knot may round to just before it
    a, b, c, d = spline.coefficients[:, piece]
    return (3 * a * along + 2 * b) * along + c if slope else ((a * along + b) * along + c) * along + d
