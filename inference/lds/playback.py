"""Drawing paths of states for playback: endless, at another speed, closed into a loop, or reversed.

A *path* is a sequence of states of n entries, from an autoregression of p lags. Its *history* stacks the last
p states, newest first.

A *step* is one transition of the autoregression, and a *frame* is one state of the result. At speed 1 they
are the same, and at other speeds the frames are interpolated between the steps. The noise of a step depends
only on the key and the step's number, so a key gives the same path whether it is drawn whole or in chunks.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dtprob.inference.lds.dynamics import Dynamics, companion_matrix, simulate, stationary_factor
from dtprob.inference.linalg import at_full_precision

# Half the width of the Lanczos kernel, in steps. Linear interpolation would lose up to half of a fast
# texture's variance between two steps, which shows as a pulsing contrast.
LOBES = 8
# An endless path grows by this many steps at a time.
STREAM_STEPS = 64
# Directions of the history with less than this share of its largest variance are float64 rounding errors.
RANK_CUTOFF = 1e-11


def white_noise(
    key: PRNGKeyArray, first: ArrayLike, count: int, shape: tuple[int, ...]
) -> Float[Array, "count ..."]:
    """Draw `numbered_noise` for `count` consecutive steps, from the step `first` on."""
    return numbered_noise(key, first + jnp.arange(count, dtype=jnp.uint32), shape)


def numbered_noise(key: PRNGKeyArray, numbers: ArrayLike, shape: tuple[int, ...]) -> Float[Array, "T ..."]:
    """Draw standard normal noise of this shape for each step number, from the key and that number alone."""
    return jax.vmap(lambda t: jax.random.normal(jax.random.fold_in(key, t), shape))(numbers)


@jax.jit
@at_full_precision
def _draw_first_history(key: PRNGKeyArray, dynamics: Dynamics) -> Float[Array, "pn"]:
    """Draw the history before step 0 from the stationary law.

    The key is split in two, so that a path needs only one. `continue_path` uses the other part.
    """
    start_key, _ = jax.random.split(key)
    white = jax.random.normal(start_key, dynamics.transition.shape[1:])
    return stationary_factor(dynamics) @ white


@partial(jax.jit, static_argnames="count")
def continue_path(
    key: PRNGKeyArray, dynamics: Dynamics, history: Float[Array, "pn"], first: ArrayLike, count: int
) -> tuple[Float[Array, "pn"], Float[Array, "count n"]]:
    """Simulate `count` steps on from `history`, with the noise that `key` gives the steps from `first` on.

    Return the last history and the new states. `key` may be the one that drew the first history.
    """
    _, noise_key = jax.random.split(key)
    innovations = white_noise(noise_key, first, count, dynamics.process_factor.shape[1:])
    return simulate(dynamics, history, innovations)


def _lanczos_taps(
    positions: Float[np.ndarray, "T"],
) -> tuple[Int[np.ndarray, "T taps"], Float[np.ndarray, "T taps"]]:
    """Return the *taps*, the 2 * LOBES steps around each fractional position, and their weights."""
    taps = np.floor(positions).astype(int)[:, None] + np.arange(1 - LOBES, LOBES + 1)
    gaps = positions[:, None] - taps
    weights = np.sinc(gaps) * np.sinc(gaps / LOBES)
    return taps, weights / weights.sum(1, keepdims=True)


def _interpolate(path: Float[Array, "steps n"], positions: Float[np.ndarray, "T"]) -> Float[Array, "T n"]:
    """Interpolate a path at fractional steps. Taps beyond its ends wrap around, as a loop needs."""
    taps, weights = _lanczos_taps(positions)
    return jnp.einsum("tk,tkn->tn", weights.astype(path.dtype), path[taps % len(path)], precision="highest")


def draw_path(key: PRNGKeyArray, dynamics: Dynamics, count: int, speed: float = 1) -> Float[Array, "count n"]:
    """Draw `count` frames of a stationary path that advances `speed` steps in each frame.

    They are the first frames of `stream_path`. An interpolated path has LOBES extra steps at each end, so
    that no tap wraps around.
    """
    steps = count if speed == 1 else math.ceil(speed * count) + 2 * LOBES + 1
    path = continue_path(key, dynamics, _draw_first_history(key, dynamics), np.uint32(0), steps)[1]
    return path if speed == 1 else _interpolate(path, LOBES + speed * np.arange(count))


def stream_path(key: PRNGKeyArray, dynamics: Dynamics, chunk: int, speed: float = 1) -> Iterator[np.ndarray]:
    """Yield an endless path, `chunk` frames at a time. Only the steps that are still needed are kept."""
    history = _draw_first_history(key, dynamics)
    # `kept` holds the latest of the states so far, so step s is at its negative index s - num_steps.
    kept = np.empty((0, len(dynamics.transition)), history.dtype)
    num_steps = 0
    for first in itertools.count(0, chunk):
        frames = first + np.arange(chunk)
        if speed == 1:
            taps, weights = frames[:, None], np.ones((chunk, 1))
        else:
            taps, weights = _lanczos_taps(LOBES + speed * frames)
        while num_steps <= taps.max():
            step_number = np.uint32(num_steps % 2**32)  # `fold_in` takes 32 bits, so the numbers wrap around
            history, steps = continue_path(key, dynamics, history, step_number, STREAM_STEPS)
            kept = np.concatenate([kept, steps])
            num_steps += STREAM_STEPS
        kept = kept[taps.min() - num_steps :]
        yield np.einsum("tk,tkn->tn", weights.astype(kept.dtype), kept[taps - num_steps])


@partial(jax.jit, static_argnames="count")
@at_full_precision
def _closed_path(key: PRNGKeyArray, dynamics: Dynamics, count: int) -> Float[Array, "count n"]:
    """Draw a loop of `count` steps, as `draw_loop` describes. Both simulations use the same noise."""
    transition = companion_matrix(dynamics.transition)
    eye = jnp.eye(len(transition), dtype=transition.dtype)
    drift = continue_path(key, dynamics, jnp.zeros_like(eye[0]), np.uint32(0), count)[0]
    start = jnp.linalg.solve(eye - jnp.linalg.matrix_power(transition, count), drift)
    return continue_path(key, dynamics, start, np.uint32(0), count)[1]


def draw_loop(key: PRNGKeyArray, dynamics: Dynamics, count: int, speed: float = 1) -> Float[Array, "count n"]:
    """Draw a loop of `count` frames, as a Gaussian bridge from a history back to itself.

    The noise is drawn freely. Over T steps it takes a history h to F^T h + drift, where F^T is the T-th power
    of the companion matrix and the drift is where the noise leads from zero. The loop starts from the fixed
    point of that map. Its density is then the product of all T transitions around the circle, so the step
    from the last frame to the first is like any other.

    A loop has a whole number of steps, so `speed` is rounded to give one.
    """
    steps = max(round(speed * count), 1)
    path = _closed_path(key, dynamics, steps)
    return path if steps == count else _interpolate(path, np.arange(count) * steps / count)


def reverse_dynamics(dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
    """Return the transition and the process factor of the same stationary process, with time reversed.

    Each state is regressed on the p states after it, under their stationary covariance. It runs on the host.
    """
    forward, factor = (np.asarray(array, np.float64) for array in dynamics)
    n, size = forward.shape
    # The window (x_{t+p}, ..., x_t) is the history of the same dynamics, written with one more lag whose
    # coefficient is zero. `window` is its stationary covariance.
    transition = np.block([[forward, np.zeros((n, n))], [np.eye(size, size + n)]])
    window = scipy.linalg.solve_discrete_lyapunov(transition, np.pad(factor @ factor.T, (0, size)))
    oldest_first = np.arange(size + n).reshape(-1, n)[::-1].ravel()
    window = window[np.ix_(oldest_first, oldest_first)]
    backward = window[:n, n:] @ np.linalg.pinv(window[n:, n:], RANK_CUTOFF, hermitian=True)
    # The new process factor is the symmetric square root of the covariance of that regression's error.
    values, vectors = np.linalg.eigh(window[:n, :n] - backward @ window[n:, :n])
    return backward, (vectors * np.sqrt(values.clip(0))) @ vectors.T


def reverse_each(dynamics: Dynamics) -> Dynamics:
    """Apply `reverse_dynamics` to each member of a batch, which may have any leading axes."""
    reverse = np.vectorize(
        lambda *one: reverse_dynamics(Dynamics(*one)), signature="(n,d),(n,k)->(n,d),(n,n)"
    )
    return Dynamics(*map(jnp.asarray, reverse(*dynamics)))
