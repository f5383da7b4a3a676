"""The *flow*: dynamics that are the same everywhere, as one autoregression for each spatial frequency.

In the published multiscale model (Doretto, Jones and Soatto, 2004, equation 8), each node of a quadtree
depends on its own past alone, so nothing can travel from node to node. Here the tree draws independent
*pictures*, and a filter in time turns those into moving *frames*. It acts on each *wave*, a spatial Fourier
coefficient, so the frames wrap round at their edges like a torus. Its phase moves each wave, across every
border alike. Its gain keeps each wave's variance, so the tree still sets how a frame looks.

The filter is a normalised lattice (Gray and Markel, 1975) of order p. Each stage is a rotation, so it is
stable, and its memory at any time is distributed as p more independent pictures.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Complex, Float

from dtprob.inference.linalg import at_full_precision
from dtprob.inference.multiscale.moments import Autocovariance

# White noise, as a share of the variance, that keeps each spectrum above its rounding error.
FLOOR = 1e-5
# A higher floor when conditioning, so that what the model gets wrong is not extrapolated as signal.
CONDITIONING_FLOOR = 3e-3
# The largest magnitude of a partial correlation. It gives a wave a memory of some hundreds of frames.
MOST_PERSISTENT = 0.998
# Conjugate gradients stop once the residual has shrunk by this factor.
TOLERANCE = 1e-3

Waves = Complex[Array, "... C H half_W"]
"""The real 2-D FFT of pictures in the flow's principal colours. half_W is W // 2 + 1."""


class Flow(NamedTuple):
    """The parameters of the filter in time, in a form that does not depend on the size of the frames."""

    colours: Float[Array, "C C"]
    """Orthonormal columns: the principal colours, each of which has dynamics of its own."""
    covariance: Float[Array, "p+1 C rows columns"]
    """Each colour's autocovariance at time lags 0 to p, by displacement in pixels. Zero is at the centre."""

    @property
    def lags(self) -> int:
        """The order p of the filter."""
        return len(self.covariance) - 1


class Lattice(NamedTuple):
    """A flow on a torus of one size."""

    reflections: Complex[Array, "p C H half_W"]
    """The partial correlations at lags 1 to p."""
    power: Float[Array, "C H half_W"]
    """The spatial spectrum."""


def learn_flow(covariance: Autocovariance) -> Flow:
    """Rotate a video's autocovariance to its principal colours, and keep each colour's own part.

    `covariance` is (lags, rows, columns, C, C), with zero displacement at index 0.
    """
    colours = np.linalg.eigh(covariance[0, 0, 0])[1]
    kernels = np.einsum("ac,kyxab,bc->kcyx", colours, covariance, colours, optimize=True)
    # The sides are even, so dropping the first row and column puts zero displacement at the centre.
    return Flow(colours, np.fft.fftshift(kernels, axes=(2, 3))[:, :, 1:, 1:])  # type: ignore[arg-type]


def lattice(flow: Flow, height: int, width: int, floor: float = FLOOR) -> Lattice:
    """The filter's reflection coefficients at each frequency of a torus of this size.

    The Fourier transform of the autocovariance gives each wave's covariance at lags 0 to p, and Schur's
    recursion turns those into partial correlations. White noise of the share `floor` of the variance is
    added. The recursion costs O(p^2) for each wave.
    """
    rows, columns = (np.arange(size) - size // 2 for size in flow.covariance.shape[2:])
    # Displacements wrap round the torus, and those that land on the same point add up.
    wrapped = jnp.zeros((*flow.covariance.shape[:2], height, width), flow.covariance.dtype)
    spectra = jnp.fft.rfft2(wrapped.at[:, :, rows[:, None] % height, columns % width].add(flow.covariance))
    variance = flow.covariance[0, :, len(rows) // 2, len(columns) // 2].sum()
    # The last term keeps the power above zero even for a video that is constant.
    power = jnp.maximum(spectra[0].real, 0) + floor * variance + jnp.finfo(variance.dtype).tiny ** 0.5
    # These are the covariances of the forward and backward prediction errors with the wave at each lag.
    # backward[0] is the share of the variance that the stages so far do not predict.
    forward = backward = (spectra / power).at[0].set(1)
    reflections = []
    for _ in range(flow.lags):
        forward, backward = forward[1:], backward[:-1]
        reflection = forward[0] / backward[0].real
        reflection /= jnp.maximum(jnp.abs(reflection) / MOST_PERSISTENT, 1)
        forward, backward = forward - reflection * backward, backward - reflection.conj() * forward
        backward = backward.at[0].max(FLOOR)
        reflections.append(reflection)
    return Lattice(jnp.stack(reflections), power)


def to_waves(flow: Flow, pictures: Float[Array, "T H W C"]) -> Waves:
    """Change pictures to the flow's colours, and take their spatial Fourier transform."""
    # This is a product with `flow.colours`, written as a sum of slices so that XLA fuses it with the move of
    # the channel axis.
    return jnp.fft.rfft2(
        sum(pictures[:, None, ..., a] * row[:, None, None] for a, row in enumerate(flow.colours))
    )


def from_waves(flow: Flow, waves: Waves, width: int) -> Float[Array, "T H W C"]:
    """The inverse of `to_waves`, for pictures of this width."""
    planes = jnp.fft.irfft2(waves, (waves.shape[-2], width))
    return jnp.asarray(sum(planes[:, c, ..., None] * column for c, column in enumerate(flow.colours.T)))


def _cosines(reflections: Array) -> Array:
    """The cosine of each stage's rotation, sqrt(1 - |k|^2) for the reflection coefficient k."""
    return jnp.sqrt(1 - reflections.real**2 - reflections.imag**2)


def run(reflections: Array, memory: Waves, pictures: Waves) -> tuple[Waves, Waves]:
    """Filter independent pictures into moving ones. Return the filter's new memory, and the frames.

    The memory holds p pictures. Each wave passes through the stages from lag p down to lag 1, and each
    stage rotates it together with one picture of the memory.
    """
    stages = list(reflections)[::-1], list(_cosines(reflections))[::-1]

    def step(memory: list[Array], wave: Array) -> tuple[list[Array], Array]:
        backward_waves = []
        for reflection, cosine, delayed in zip(*stages, memory[::-1], strict=True):
            wave, backward = cosine * wave + reflection * delayed, cosine * delayed - reflection.conj() * wave
            backward_waves.append(backward)
        # The new memory, from lag 1 up, is the output and the backward waves. That of stage p is dropped.
        return [wave, *backward_waves[:0:-1]], wave

    last, waves = jax.lax.scan(step, list(memory), pictures)
    return jnp.stack(last), waves


def close_memory(reflections: Array, drift: Waves, count: int) -> Waves:
    """Return the memory at the start of a seamless loop, to which the filter returns after `count` pictures.

    `drift` is the memory that those pictures lead to from zero. If M is one step of the memory without
    input, the result solves m = M^count m + drift for each wave.
    """
    lags = len(drift)
    eye = jnp.eye(lags, dtype=drift.dtype)
    # Each column of M is one step from a memory that is a unit vector.
    units = jnp.broadcast_to(eye[:, :, None, None, None], (lags, *drift.shape))
    one_step = jax.vmap(lambda unit: run(reflections, unit, jnp.zeros_like(drift[:1]))[0], out_axes=1)(units)
    whole_loop = at_full_precision(jnp.linalg.matrix_power)(jnp.moveaxis(one_step, (0, 1), (-2, -1)), count)
    return jnp.moveaxis(
        jnp.linalg.solve(eye - whole_loop, jnp.moveaxis(drift, 0, -1)[..., None])[..., 0], -1, 0
    )


def whiten(reflections: Array, frames: Waves) -> Waves:
    """The inverse of `run`: each frame's scaled error of prediction from up to p frames before it."""
    forward = backward = frames
    for lag, (reflection, cosine) in enumerate(
        zip(reflections[: len(frames) - 1], _cosines(reflections), strict=False)
    ):
        later, earlier = forward[lag + 1 :], backward[:-1]
        forward = jnp.concatenate([forward[: lag + 1], (later - reflection * earlier) / cosine])
        backward = (earlier - reflection.conj() * later) / cosine
    return forward


def log_jacobian(reflections: Array, count: int, width: int) -> Float[Array, ""]:
    """The log determinant of the Jacobian of `whiten`, on `count` real frames."""
    column = np.arange(reflections.shape[-1])
    # The real FFT stores one of each pair of conjugate columns, so most columns count twice.
    multiplicity = np.where((column == 0) | (2 * column == width), 1, 2)
    # The stage of lag l divides by its cosine in every frame but the first l.
    frames_per_stage = (count - 1 - np.arange(len(reflections))).clip(0)
    return -(jnp.log(_cosines(reflections)) * multiplicity * frames_per_stage[:, None, None, None]).sum()


@jax.jit
def innovations(flow: Flow, frames: Float[Array, "T H W C"]) -> tuple[Float[Array, "T H W C"], Array]:
    """The independent pictures behind frames on a torus, and the log Jacobian of that map."""
    count, height, width = frames.shape[:3]
    waves = to_waves(flow, frames)
    reflections = lattice(flow, height, width).reflections
    return from_waves(flow, whiten(reflections, waves), width), log_jacobian(reflections, count, width)


@partial(jax.jit, static_argnames="iterations")
def smooth(
    flow: Flow, frames: Float[Array, "T H W C"], missing: Bool[Array, "T H W C"], iterations: int
) -> Float[Array, "T H W C"]:
    """Move the missing values towards their most likely ones given all frames, by conjugate gradients.

    The frames are taken to be Gaussian on a torus, with zero mean and the flow's own spectrum.
    """
    width = frames.shape[2]
    reflections, power = lattice(flow, frames.shape[1], width, CONDITIONING_FLOOR)
    # This is the spectrum of the part of a frame that the p frames before it do not predict.
    innovation_power = power * jnp.prod(_cosines(reflections) ** 2, axis=0)

    def precision(pictures: Array) -> Array:
        """Multiply by the field's precision matrix, and keep the rows of the missing values."""
        waves = to_waves(flow, pictures)
        # The precision is W* W / power, where W is `whiten`. Its adjoint W* is the conjugated transpose.
        errors, transpose = jax.vjp(partial(whiten, reflections), waves)
        return missing * from_waves(flow, transpose((errors / power).conj())[0].conj(), width)

    def precondition(pictures: Array) -> Array:
        """Multiply by the covariance of that unpredictable part, which approximates the inverse precision."""
        return missing * from_waves(flow, to_waves(flow, pictures) * innovation_power, width)

    return frames + cg(precision, -precision(frames), M=precondition, tol=TOLERANCE, maxiter=iterations)[0]
