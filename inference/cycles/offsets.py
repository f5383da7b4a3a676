"""Coordinates for a path's offsets from its closed spline, in a moving frame that turns with the phase.

A *path* is a nearly periodic sequence of points, one for each time step of a video. A point's *phase* is its
position within the cycle, from 0 to 1, and `period` is the cycle's length in time steps. The spline is the
mean cycle, and an *offset* is a point minus the spline at its phase.

"Frame" has its geometric meaning here: m directions in the path's n-dimensional space. It is stored as a
table of (n, m) matrices at G evenly spaced phases. It varies smoothly with the phase, also from the end of
one cycle to the start of the next, so that an autoregression can model the coordinates.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float
from scipy.ndimage import gaussian_filter1d

from dtprob.inference.cycles.phase import wrap_phase
from dtprob.inference.lds.subspace import components_of_gram
from dtprob.inference.linalg import at_full_precision

MovingFrame = Float[np.ndarray, "G n m"]

# The standard deviation, in cycles, of the Gaussian that smooths the coordinates of `slow_frame` in time.
# They are *slow* in that they describe whole cycles, and change little within one.
SLOW_SMOOTHING_CYCLES = 1 / 3
# The standard deviation, in time steps, of the Gaussian kernel that says which points have the same phase.
SAME_PHASE_STEPS = 1.5
# The ridge in the regression of offsets on the slow coordinates, which have unit variance. Few points lie
# near any one phase, so the regression could be singular without it.
SLOW_RIDGE = 0.05


def normal_frame(tangents: Float[np.ndarray, "G n"]) -> MovingFrame:
    """Build a frame of all n - 1 directions perpendicular to the spline, which turns as little as it can.

    Each basis is rotated to be closest to the one before, which is discrete parallel transport. A cusp, where
    the tangent reverses, therefore does not disturb it. After a whole cycle the basis comes back twisted, and
    the correction is spread evenly over the cycle. A twist that includes a reflection cannot be undone by
    turning, so then one direction shrinks to zero in mid-cycle, and grows back reversed.
    """
    # A zero tangent has a null space of all n directions, so the slice keeps n - 1 in every case.
    bases = [scipy.linalg.null_space(tangent[None])[:, : len(tangent) - 1] for tangent in tangents]
    transported = [bases[0]]
    for basis in [*bases[1:], bases[0]]:
        transported.append(basis @ scipy.linalg.orthogonal_procrustes(basis, transported[-1])[0])

    # The correction is an orthogonal matrix, so its Schur form is diagonal and gives its fractional powers.
    schur_form, axes = scipy.linalg.schur(transported[-1].T @ transported[0], output="complex")
    angles_per_step = np.angle(np.diag(schur_form)) / len(bases)

    def correction(step: int) -> np.ndarray:
        return ((axes * np.exp(1j * step * angles_per_step)) @ axes.conj().T).real

    return np.stack([basis @ correction(step) for step, basis in enumerate(transported[:-1])])


def slow_frame(
    offsets: Sequence[Float[np.ndarray, "_ n"]],
    phases: Float[np.ndarray, "T"],
    period: float,
    num_directions: int,
    num_phases: int,
) -> tuple[MovingFrame, Float[np.ndarray, "T m"]]:
    """Find the m = `num_directions` ways in which whole cycles differ most. Return a frame and coordinates.

    A wider swing of a pendulum leaves the spline in a different direction at each phase, but in this frame it
    keeps one coordinate throughout. The coordinates are kernel principal components: the Gram matrix compares
    only offsets of about the same phase, and is smoothed in time. At each of `num_phases` phases, the frame
    is then a local regression of the offsets on the coordinates.

    `offsets` has an array for each path, and `phases` covers all T points of the paths in order.
    """
    all_offsets = np.concatenate(offsets)
    path_ends = np.cumsum([len(part) for part in offsets])[:-1]

    def phase_kernel(queries: Float[np.ndarray, "Q"]) -> Float[np.ndarray, "Q T"]:
        return np.exp(-((wrap_phase(queries[:, None] - phases) * period / SAME_PHASE_STEPS) ** 2) / 2)

    def smooth_in_time(rows: np.ndarray) -> np.ndarray:
        parts = np.split(rows, path_ends)
        return np.concatenate(
            [gaussian_filter1d(part, SLOW_SMOOTHING_CYCLES * period, axis=0) for part in parts]
        )

    same_phase_products = all_offsets @ all_offsets.T * phase_kernel(phases)
    gram = smooth_in_time(smooth_in_time(same_phase_products).T)  # along both of its axes
    gram += gram.mean() - gram.mean(0) - gram.mean(1, keepdims=True)  # centre its rows and columns
    coordinates = components_of_gram(gram).states[:, :num_directions]  # the leading scores, of unit variance

    weights = phase_kernel(np.arange(num_phases) / num_phases)
    weighted = (weights / weights.sum(1, keepdims=True))[:, None] * coordinates.T  # (G, m, T)
    ridge = SLOW_RIDGE * np.eye(num_directions)
    frame = np.linalg.solve(weighted @ coordinates + ridge, weighted @ all_offsets)
    return frame.swapaxes(1, 2), coordinates


@at_full_precision
def frame_at(frame: Float[Array, "G n m"], phases: Float[Array, "T"]) -> Float[Array, "T n m"]:
    """Interpolate the frame's table linearly at these phases, wrapping round at the end of the cycle."""
    position = phases % 1 * len(frame)
    below = jnp.floor(position).astype(jnp.int32)
    fraction = (position % 1)[:, None, None]
    return (1 - fraction) * frame[below % len(frame)] + fraction * frame[(below + 1) % len(frame)]
