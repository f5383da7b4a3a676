"""Coordinates for how a path strays from its closed spline, in a frame that turns with the phase.

A frame is a table of (n, m) matrices at even steps of phase. It closes on itself and never flips.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float
from scipy.ndimage import gaussian_filter1d

from dtprob.inference.cycles.phase import wrap
from dtprob.inference.lds.subspace import components_of_gram
from dtprob.inference.linalg import precise

Frame = Float[np.ndarray, "G n m"]
# Slow coordinates are smoothed over this share of a cycle.
SLOWNESS = 1 / 3
# Offsets count as being at the same phase within about this many frames.
SAME_PHASE = 1.5


def normal_frame(tangents: Float[np.ndarray, "G n"]) -> Frame:
    """All n - 1 directions across the spline, turning as little as they can.

    Each basis is the closest to the one before, so a cusp, where the tangent reverses, does not
    disturb it. The twist that is left after a whole cycle is spread evenly. If that twist is a
    mirroring, one direction shrinks through zero in mid-cycle.
    """
    bases = [scipy.linalg.null_space(tangent[None])[:, : len(tangent) - 1] for tangent in tangents]
    carried = [bases[0]]
    for basis in [*bases[1:], bases[0]]:
        carried.append(basis @ scipy.linalg.orthogonal_procrustes(basis, carried[-1])[0])
    form, axes = scipy.linalg.schur(carried[-1].T @ carried[0], output="complex")
    angles = np.angle(np.diag(form)) / len(bases)
    return np.stack(
        [c @ ((axes * np.exp(1j * g * angles)) @ axes.conj().T).real for g, c in enumerate(carried[:-1])]
    )


def slow_frame(
    offsets: Sequence[Float[np.ndarray, "_ n"]],
    phases: Float[np.ndarray, "T"],
    period: float,
    count: int,
    size: int,
) -> tuple[Frame, Float[np.ndarray, "T count"]]:
    """The `count` ways in which whole cycles differ most, and each point's coordinates.

    A wider swing strays in another direction at each phase. In this frame it keeps one coordinate
    throughout. These are principal components among points of the same phase, smoothed in time.
    """
    every, ends = np.concatenate(offsets), np.cumsum([len(part) for part in offsets])[:-1]

    def nearness(others: np.ndarray) -> np.ndarray:
        return np.exp(-((wrap(others[:, None] - phases) * period / SAME_PHASE) ** 2) / 2)

    def smooth(rows: np.ndarray) -> np.ndarray:
        return np.concatenate([gaussian_filter1d(p, SLOWNESS * period, axis=0) for p in np.split(rows, ends)])

    gram = smooth(smooth(every @ every.T * nearness(phases)).T)
    gram += gram.mean() - gram.mean(0) - gram.mean(1, keepdims=True)
    coordinates = components_of_gram(gram).states[:, :count]
    weights = nearness(np.arange(size) / size)
    weighted = (weights / weights.sum(1, keepdims=True))[:, None] * coordinates.T
    frame = np.linalg.solve(weighted @ coordinates + 0.05 * np.eye(count), weighted @ every)
    return frame.swapaxes(1, 2), coordinates


@precise
def frame_at(frame: Float[Array, "G n m"], phases: Float[Array, "T"]) -> Float[Array, "T n m"]:
    place = phases % 1 * len(frame)
    below, share = jnp.floor(place).astype(jnp.int32), (place % 1)[:, None, None]
    return (1 - share) * frame[below % len(frame)] + share * frame[(below + 1) % len(frame)]
