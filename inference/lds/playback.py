"""State paths for playback: endless, at another speed, closed into a loop, or reversed."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.inference.lds.dynamics import Dynamics, companion, simulate, stationary_factor
from dtprob.inference.linalg import precise

# Half the width of the Lanczos kernel. Linear interpolation would lose up to half of a fast
# texture's variance between its frames, which shows as a pulse.
LOBES = 8
# An endless path grows by this many steps at a time.
STEPS = 64
# In float64, directions of the history with less than this share of its variance do not exist.
RANK_CUTOFF = 1e-11


def white_noise(
    key: PRNGKeyArray, first: ArrayLike, count: int, shape: tuple[int, ...]
) -> Float[Array, "count ..."]:
    """Noise for the steps from `first` on. Each depends on its number alone, so chunks change nothing."""
    return numbered_noise(key, first + jnp.arange(count, dtype=jnp.uint32), shape)


def numbered_noise(key: PRNGKeyArray, numbers: ArrayLike, shape: tuple[int, ...]) -> Float[Array, "T ..."]:
    return jax.vmap(lambda t: jax.random.normal(jax.random.fold_in(key, t), shape))(numbers)


@jax.jit
@precise
def _begin(key: PRNGKeyArray, dynamics: Dynamics) -> Float[Array, "pn"]:
    return stationary_factor(dynamics) @ jax.random.normal(
        jax.random.split(key)[0], dynamics.transition.shape[1:]
    )


@partial(jax.jit, static_argnames="count")
def continue_path(
    key: PRNGKeyArray, dynamics: Dynamics, history: Float[Array, "pn"], first: ArrayLike, count: int
) -> tuple[Float[Array, "pn"], Float[Array, "count n"]]:
    """Steps `first` to `first + count` of the path that `key` stands for, and the history after them."""
    innovations = white_noise(jax.random.split(key)[1], first, count, dynamics.process_factor.shape[1:])
    return simulate(dynamics, history, innovations)


def _taps(positions: Float[np.ndarray, "T"]) -> tuple[np.ndarray, np.ndarray]:
    """The steps around each position, and their weights."""
    taps = np.floor(positions).astype(int)[:, None] + np.arange(1 - LOBES, LOBES + 1)
    gaps = positions[:, None] - taps
    weights = np.sinc(gaps) * np.sinc(gaps / LOBES)
    return taps, weights / weights.sum(1, keepdims=True)


def _interpolate(path: Float[Array, "steps n"], positions: Float[np.ndarray, "T"]) -> Float[Array, "T n"]:
    taps, weights = _taps(positions)
    return jnp.einsum("tk,tkn->tn", weights.astype(path.dtype), path[taps % len(path)], precision="highest")


def draw_path(key: PRNGKeyArray, dynamics: Dynamics, count: int, speed: float = 1) -> Float[Array, "count n"]:
    """A stationary path that advances `speed` steps in each frame: the start of `stream_path`."""
    steps = count if speed == 1 else math.ceil(speed * count) + 2 * LOBES + 1
    path = continue_path(key, dynamics, _begin(key, dynamics), np.uint32(0), steps)[1]
    return path if speed == 1 else _interpolate(path, LOBES + speed * np.arange(count))


def stream_path(key: PRNGKeyArray, dynamics: Dynamics, chunk: int, speed: float = 1) -> Iterator[np.ndarray]:
    """An endless path, `chunk` frames at a time. Only the steps that are still needed are kept."""
    history = _begin(key, dynamics)
    kept, made = np.empty((0, len(dynamics.transition)), history.dtype), 0
    for first in itertools.count(0, chunk):
        frames = first + np.arange(chunk)
        taps, weights = (
            (frames[:, None], np.ones((chunk, 1))) if speed == 1 else _taps(LOBES + speed * frames)
        )
        while made <= taps.max():
            history, steps = continue_path(key, dynamics, history, np.uint32(made % 2**32), STEPS)
            kept, made = np.concatenate([kept, steps]), made + STEPS
        kept = kept[taps.min() - made :]
        yield np.einsum("tk,tkn->tn", weights.astype(kept.dtype), kept[taps - made])


@partial(jax.jit, static_argnames="count")
@precise
def _cycle(key: PRNGKeyArray, dynamics: Dynamics, count: int) -> Float[Array, "count n"]:
    transition = companion(dynamics).transition
    eye = jnp.eye(len(transition), dtype=transition.dtype)
    drift = continue_path(key, dynamics, jnp.zeros_like(eye[0]), np.uint32(0), count)[0]
    start = jnp.linalg.solve(eye - jnp.linalg.matrix_power(transition, count), drift)
    return continue_path(key, dynamics, start, np.uint32(0), count)[1]


def draw_loop(key: PRNGKeyArray, dynamics: Dynamics, count: int, speed: float = 1) -> Float[Array, "count n"]:
    """A Gaussian bridge from a history back to itself.

    The innovations are drawn freely, and the start is the one history to which they return:
    h = A^T h + drift. The density is then the product of all T transitions around the circle, so
    the join is a step like any other and no frame is special.
    """
    steps = max(round(speed * count), 1)
    path = _cycle(key, dynamics, steps)
    return path if steps == count else _interpolate(path, np.arange(count) * steps / count)


def reverse_dynamics(dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
    """The autoregression of the same process read backwards: each state on the p after it. On the host."""
    top, factor = (np.asarray(array, np.float64) for array in dynamics)
    n, size = top.shape
    # The window (x_{t+p}, ..., x_t) is the history of the same dynamics with one more, idle lag.
    transition = np.block([[top, np.zeros((n, n))], [np.eye(size, size + n)]])
    window = scipy.linalg.solve_discrete_lyapunov(transition, np.pad(factor @ factor.T, (0, size)))
    oldest_first = np.arange(size + n).reshape(-1, n)[::-1].ravel()
    window = window[np.ix_(oldest_first, oldest_first)]
    backward = window[:n, n:] @ np.linalg.pinv(window[n:, n:], RANK_CUTOFF, hermitian=True)
    values, vectors = np.linalg.eigh(window[:n, :n] - backward @ window[n:, :n])
    return backward, (vectors * np.sqrt(values.clip(0))) @ vectors.T


def reverse_each(dynamics: Dynamics) -> Dynamics:
    """`reverse_dynamics`, over any leading axes."""
    both = np.vectorize(lambda *one: reverse_dynamics(Dynamics(*one)), signature="(n,d),(n,k)->(n,d),(n,n)")
    return Dynamics(*map(jnp.asarray, both(*dynamics)))
