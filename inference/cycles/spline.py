"""A closed cubic spline along a nearly periodic path, as in section 4.1 of Campbell et al. (2002).

The *path* has an n-dimensional point for each of a video's T frames, and a point's *phase* is its position
within the cycle, from 0 to 1. The points are clustered together with their phases, by a mixture of spherical
Gaussians. The spline passes through the mixture's centres in order of phase, and its parameter is the phase.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from dtprob.inference.cycles.phase import AnyArray
from dtprob.inference.iteration import Stopping, maximise

# EM stops once an iteration gains less than this many nats for each point, or after MAX_ITERATIONS.
TOLERANCE = 1e-3
MAX_ITERATIONS = 50
# No component's variance falls below this share of its initial value, so none collapses onto one point.
LEAST_VARIANCE_SHARE = 0.25
# The initial variance is raised by this share of the points' variance, in case each lies on a centre.
INITIAL_VARIANCE_FLOOR = 1e-9
# This is added to every responsibility, so that a component with no points does not divide by zero.
RESPONSIBILITY_FLOOR = 1e-12
# `fit_spline` puts the phases on a circle, whose radius follows the scatter among points of about one phase.
# This share of the path's variance is added to the squared scatter, which would be 0 for an exact repeat.
SCATTER_FLOOR = 1e-4
# A component gives a knot only if it is responsible for more than this many points.
FEWEST_POINTS_PER_KNOT = 0.5
# A knot is dropped if the next one is within this share of an even spacing, because two centres at nearly
# one phase would make the spline swing wildly.
LEAST_KNOT_GAP = 0.25
# A phase that is this close before a knot, in cycles, is on that knot but for rounding.
KNOT_ROUNDING = 1e-5


class Mixture(NamedTuple):
    """A mixture of K spherical Gaussians in d dimensions."""

    weights: Float[np.ndarray, "K"]
    centres: Float[np.ndarray, "K d"]
    variances: Float[np.ndarray, "K"]


class Spline(NamedTuple):
    """A closed curve in n dimensions, made of K cubic pieces, as a function of the phase."""

    knots: Float[Array, "K"]
    """The phase at which each piece starts, in rising order within [0, 1)."""
    coefficients: Float[Array, "4 K n"]
    """Each piece's polynomial in the phase since its knot, with the highest power first. The constant terms
    are the mixture's centres."""


def fit_mixture(
    points: Float[np.ndarray, "T d"], centres: Float[np.ndarray, "K d"], stopping: Stopping
) -> Mixture:
    """Fit a mixture of spherical Gaussians by EM, starting from these centres with equal weights."""
    dim = points.shape[1]
    to_nearest_centre = cdist(points, centres, "sqeuclidean").min(1)
    initial_variance = to_nearest_centre.mean() / dim + INITIAL_VARIANCE_FLOOR * points.var()

    def em_step(mixture: Mixture) -> tuple[float, Mixture]:
        squared_distances = cdist(points, mixture.centres, "sqeuclidean")
        deviances = squared_distances / mixture.variances + dim * np.log(2 * np.pi * mixture.variances)
        log_joint = np.log(mixture.weights) - deviances / 2
        log_likelihoods = logsumexp(log_joint, axis=1, keepdims=True)
        responsibilities = np.exp(log_joint - log_likelihoods) + RESPONSIBILITY_FLOOR

        counts = responsibilities.sum(0)
        centres = responsibilities.T @ points / counts[:, None]
        variances = np.sum(responsibilities * cdist(points, centres, "sqeuclidean"), 0) / (dim * counts)
        variances = variances.clip(LEAST_VARIANCE_SHARE * initial_variance)
        return log_likelihoods.sum(), Mixture(counts / len(points), centres, variances)

    count = len(centres)
    start = Mixture(np.full(count, 1 / count), centres, np.full(count, initial_variance))
    return maximise(em_step, start, stopping)


def fit_spline(path: Float[np.ndarray, "T n"], phases: Float[np.ndarray, "T"], components: int) -> Spline:
    """Fit a closed spline of at most `components` knots to points whose phases are known.

    Each point gets two more coordinates, which put its phase on a circle. Branches of the path that cross
    therefore fall in different clusters, and a centre's angle on the circle gives its knot.
    """
    phase_bins = np.array_split(np.argsort(phases % 1), components)
    variance_in_bins = np.mean([path[members].var(0).sum() for members in phase_bins])
    scatter = np.sqrt(variance_in_bins + SCATTER_FLOOR * path.var(0).sum())
    # At this radius, neighbouring centres lie 2 pi radius / components = 2 scatter apart on the circle, which
    # is twice as far as points lie from their own centre.
    radius = scatter * components / np.pi
    circle = radius * np.exp(2j * np.pi * phases)
    points = np.column_stack([path, circle.real, circle.imag])
    first_centres = np.stack([points[members].mean(0) for members in phase_bins])
    mixture = fit_mixture(points, first_centres, Stopping(MAX_ITERATIONS, TOLERANCE * len(path)))

    centres = mixture.centres[mixture.weights * len(path) > FEWEST_POINTS_PER_KNOT]
    knots = np.arctan2(centres[:, -1], centres[:, -2]) / (2 * np.pi) % 1
    order = np.argsort(knots)
    gaps_to_next = np.diff(knots[order], append=knots.min() + 1)
    order = order[gaps_to_next > LEAST_KNOT_GAP / components]
    # The first centre is repeated one cycle later, which closes the curve. The circle's two coordinates go.
    closed = CubicSpline(
        np.r_[knots[order], knots[order[0]] + 1], centres[np.r_[order, order[0]], :-2], bc_type="periodic"
    )
    return Spline(knots[order], closed.c)


def evaluate_spline(spline: Spline, phases: AnyArray, slope: bool = False) -> AnyArray:
    """Return the spline's points at these phases, as (..., n), or with `slope` its tangents.

    A spline of NumPy arrays is computed on the host.
    """
    xp = np if isinstance(spline.knots, np.ndarray) else jnp
    # A phase before the first knot gets the index -1. That is the last piece, which runs across phase 0.
    piece = xp.searchsorted(spline.knots, phases % 1, side="right") - 1
    along = ((phases - spline.knots[piece]) % 1)[..., None]
    # `along` is the phase since the piece's knot. For a phase on that knot, the difference may round to just
    # below 0, and would then wrap to nearly a whole cycle.
    along = xp.where(along > 1 - KNOT_ROUNDING, along - 1, along)
    a, b, c, d = spline.coefficients[:, piece]
    if slope:
        return (3 * a * along + 2 * b) * along + c
    return ((a * along + b) * along + c) * along + d
