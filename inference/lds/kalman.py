"""The Kalman filter and smoother, in square-root form, on collapsed evidence. O(T (p n)^3).

The state here is the history of `dynamics`, which starts from `start`, or else from its stationary
law. Each belief is held as mean + S e with e standard normal. Prediction and update are each one QR
factorisation, and what links the e of one step to the next is a contraction. The smoother runs
backwards along those links, so it never inverts a covariance, and singular process noise needs no
special case.

The fields of `dynamics` may be `PerStep`, and `drive` is added to each predicted state but the first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from dtprob.core.tracing import any_in_batch
from dtprob.inference.lds.dynamics import Dynamics, companion, predicted_mean, stationary_factor
from dtprob.inference.lds.evidence import Evidence
from dtprob.inference.lds.per_step import (
    PerStep,
    array_of,
    of_next_step,
    per_step_or_none,
    scan_steps,
    varies,
)
from dtprob.inference.linalg import compress, log_det_triangular, positive_qr, precise, symmetrise

# A covariance recursion has settled once a step changes it by less than this many roundings.
# If all steps share their dynamics and their precision, it is not computed again after that.
SETTLED = 16


Drive = Float[Array, "T n"] | None


class Belief(NamedTuple):
    """A Gaussian over the history, with covariance `factor @ factor.T`."""

    mean: Float[Array, "d"]
    factor: Float[Array, "d d"]


class Filtered(NamedTuple):
    """p(h_t | y_1 ... y_t)."""

    means: Float[Array, "T d"]
    factors: Float[Array, "T d d"]
    """S, with covariance S S'."""
    log_likelihoods: Float[Array, "T"]
    """log p(y_t | y_1 ... y_{t-1})."""


class Smoothed(NamedTuple):
    """p(h_t | y_1 ... y_T)."""

    means: Float[Array, "T d"]
    covariances: Float[Array, "T d d"]
    cross_covariances: Float[Array, "T-1 d d"]
    """Cov(h_{t+1}, h_t), centred."""
    log_likelihood: Float[Array, ""]


class Update(NamedTuple):
    """How observing r = G e + standard noise changes a standard normal e: to gain r + shrink e'."""

    gain: Float[Array, "d n"]
    shrink: Float[Array, "d d"]
    log_det: Float[Array, ""]
    """Half the log determinant of the covariance of r."""


def observe(design: Float[Array, "n d"]) -> Update:
    n, d = design.shape
    q, r = positive_qr(jnp.concatenate([design, jnp.eye(d, dtype=design.dtype)]))
    # The lower block of Q is the inverse of R.
    return Update(q[n:] @ q[:n].T, q[n:], log_det_triangular(r))


class _Step(NamedTuple):
    """The part of one time step that does not depend on the data."""

    predicted: Float[Array, "d d"]
    filtered: Float[Array, "d d"]
    update: Update
    basis: Float[Array, "d+k d"]
    """Q in [A S, B] = predicted Q', for the previous filtered factor S."""


def predicted_factor(dynamics: Dynamics, factor: Float[Array, "d d"]) -> Float[Array, "d d+k"]:
    """[A S, B]: a wide factor of the next history's covariance."""
    transition, process_factor = companion(dynamics)
    return jnp.concatenate([transition @ factor, process_factor], 1)


def _step(wide: Float[Array, "d d+k"], factor: Float[Array, "m n"]) -> _Step:
    predicted, basis = compress(wide)
    update = observe(factor @ predicted[: factor.shape[1]])
    return _Step(predicted, predicted @ update.shrink, update, basis)


def _settled(new: Array, old: Array) -> Bool[Array, ""]:
    scale = jnp.abs(new).max(-1, keepdims=True)
    return (jnp.abs(new - old) <= SETTLED * jnp.finfo(new.dtype).eps * scale).all()


def _steps(dynamics: Dynamics, evidence: Evidence, start: Belief | None) -> tuple[_Step, Bool[Array, "T"]]:
    """Every step, and whether it is a copy of the one before."""
    count = len(evidence.target)
    if start is None:
        first = predicted_factor(dynamics, stationary_factor(dynamics))
    else:
        first = jnp.pad(start.factor, ((0, 0), (0, array_of(dynamics.process_factor).shape[-1])))
    if varies(parameters := (evidence.factor_of_each_step(), of_next_step(dynamics))):

        def varying(wide: Array, parameters: tuple[Any, Dynamics]) -> tuple[Array, _Step]:
            factor, following = parameters
            step = _step(wide, factor)
            return predicted_factor(following, step.filtered), step

        return scan_steps(varying, first, parameters, count)[1], jnp.zeros(count, bool)

    def compute(previous: _Step, t: Array) -> tuple[_Step, Array]:
        step = _step(
            jnp.where(t == 0, first, predicted_factor(dynamics, previous.filtered)), evidence.factor[0]
        )
        same = _settled(step.filtered, previous.filtered) & _settled(step.predicted, previous.predicted)
        # Under `vmap` all members settle together. A `cond` that differed among them would run both sides,
        # and JAX could not transpose it within the rules of `derivatives`.
        return step, ~any_in_batch(~same) & (t > 0)

    def shared(carry: tuple[_Step, Array], t: Array) -> tuple[tuple[_Step, Array], tuple[_Step, Array]]:
        previous, settled = carry
        step, now_settled = jax.lax.cond(settled, lambda step, _: (step, settled), compute, previous, t)
        return (step, now_settled), (step, settled)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_step, first, evidence.factor[0]))
    return jax.lax.scan(shared, (blank, jnp.array(False)), jnp.arange(count))[1]


def _apply(matrices: Float[Array, "#T i j"], vectors: Float[Array, "T j"]) -> Float[Array, "T i"]:
    # Not a broadcast product and a sum: under `vmap`, jaxlib 0.10 miscompiles two of those in a row.
    return jnp.einsum("...ij,...j->...i", matrices, vectors)


def _forward(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None, drive: Drive, steps: _Step
) -> tuple[Filtered, Float[Array, "T d"]]:
    """The filter, and how far each update moved the predicted e."""
    n = evidence.factor.shape[2]

    def advance(mean: Array, parameters: Any) -> tuple[Array, tuple[Array, Array]]:
        predicted, gain, target, factor, (following, push) = parameters
        shift = gain @ (target - factor @ mean[:n])
        mean += predicted @ shift
        return predicted_mean(following, mean, push), (mean, shift)

    parameters = (
        *map(PerStep, (steps.predicted, steps.update.gain, evidence.target)),
        evidence.factor_of_each_step(),
        of_next_step((dynamics, per_step_or_none(drive))),
    )
    first = jnp.zeros_like(steps.predicted[0, 0]) if start is None else start.mean
    means, shifts = scan_steps(advance, first, parameters, len(evidence.target))[1]
    misfit = evidence.target - _apply(evidence.factor, means[:, :n])
    squares = (misfit**2).sum(1) + (shifts**2).sum(1)
    return Filtered(means, steps.filtered, evidence.log_constant - steps.update.log_det - squares / 2), shifts


def _link(step: _Step) -> tuple[Float[Array, "d d"], Float[Array, "d d+k"]]:
    """F and N in e_{t-1} = offset + F e_t + N w, where w is standard normal."""
    top = step.basis[: len(step.predicted)]
    return top @ step.update.shrink, jnp.eye(len(top), len(step.basis), dtype=top.dtype) - top @ step.basis.T


def _backward(filtered: Filtered, steps: _Step, shifts: Array, last: Array, pushes: Array) -> Array:
    """The states along the links from e_T = `last`, with N w replaced by `pushes`."""

    def retreat(white: Array, frame: tuple[Array, ...]) -> tuple[Array, Array]:
        basis, shrink, shift, push = frame
        return basis[: len(white)] @ (shift + shrink @ white) + push, white

    whites = jax.lax.scan(retreat, last, (steps.basis, steps.update.shrink, shifts, pushes), reverse=True)[1]
    return filtered.means + _apply(filtered.factors, whites)


@jax.jit
@precise
def filter_states(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None = None, drive: Drive = None
) -> Filtered:
    return _forward(dynamics, evidence, start, drive, _steps(dynamics, evidence, start)[0])[0]


@jax.jit
def log_likelihood(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None = None, drive: Drive = None
) -> Float[Array, ""]:
    return filter_states(dynamics, evidence, start, drive).log_likelihoods.sum()


@precise
def log_likelihood_by_arrays(
    dynamics: Dynamics, evidence: Evidence, start: Belief, drive: Drive
) -> Float[Array, ""]:
    """`log_likelihood` by Kailath's array algorithm, which needs one factorisation a step, and not its Q.

    Where nothing settles, that is twice as fast. It costs O(m^3) for m rows of evidence, and its derivative
    does not exist at a singular covariance.
    """
    rows, n = evidence.factor.shape[1:]
    noise = jnp.eye(rows + len(start.mean), rows, dtype=start.mean.dtype)

    def step(predicted: tuple[Array, Array], parameters: Any) -> tuple[tuple[Array, Array], Array]:
        (mean, wide), (factor, target, (following, push)) = predicted, parameters
        # A triangular factor of the joint covariance of the evidence and the history.
        lower = jnp.linalg.qr(jnp.hstack([noise, jnp.vstack([factor @ wide[:n], wide])]).T, "r").T
        white = solve_triangular(lower[:rows, :rows], target - factor @ mean[:n], lower=True)
        mean = predicted_mean(following, mean + lower[rows:, :rows] @ white, push)
        surprise = jnp.sum(white**2 / 2 + jnp.log(jnp.abs(jnp.diagonal(lower)[:rows])))
        return (mean, predicted_factor(following, lower[rows:, rows:])), surprise

    first = jnp.pad(start.factor, ((0, 0), (0, array_of(dynamics.process_factor).shape[-1])))
    later = of_next_step((dynamics, per_step_or_none(drive)))
    parameters = evidence.factor_of_each_step(), PerStep(evidence.target), later
    surprises = scan_steps(step, (start.mean, first), parameters, len(evidence.target))[1]
    return jnp.sum(evidence.log_constant - surprises)


@jax.jit
@precise
def smooth_states(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None = None, drive: Drive = None
) -> Smoothed:
    steps, copied = _steps(dynamics, evidence, start)
    filtered, shifts = _forward(dynamics, evidence, start, drive, steps)
    means = _backward(filtered, steps, shifts, jnp.zeros_like(shifts[0]), jnp.zeros_like(shifts))

    def compute(spread: Array, t: Array) -> tuple[Array, Array, Array]:
        """From Cov(e_t): Cov(e_{t-1}), Cov(h_t) and Cov(h_t, h_{t-1})."""
        step = jax.tree.map(lambda leaf: leaf[t], steps)
        link, noise = _link(step)
        half = step.filtered @ spread
        earlier = link @ spread @ link.T + noise @ noise.T
        return earlier, half @ step.filtered.T, half @ link.T @ steps.filtered[t - 1].T

    def retreat(carry: tuple[tuple[Array, Array, Array], Array], t: Array) -> tuple[tuple, tuple[Array, ...]]:
        later, settled = carry
        now = jax.lax.cond(settled & copied[t], lambda: later, lambda: compute(later[0], t))
        return (now, copied[t] & _settled(now[0], later[0])), now[1:]

    eye = jnp.eye(means.shape[1], dtype=means.dtype)
    last = ((eye, eye, eye), jnp.array(False))
    covariances, crossed = jax.lax.scan(retreat, last, jnp.arange(len(means)), reverse=True)[1]
    return Smoothed(means, symmetrise(covariances), crossed[1:], filtered.log_likelihoods.sum())


@jax.jit
@precise
def sample_states(
    key: PRNGKeyArray,
    dynamics: Dynamics,
    evidence: Evidence,
    start: Belief | None = None,
    drive: Drive = None,
) -> Float[Array, "T d"]:
    """One joint draw from the posterior, by sampling backwards."""
    steps, _ = _steps(dynamics, evidence, start)
    filtered, shifts = _forward(dynamics, evidence, start, drive, steps)
    count, rows, d = steps.basis.shape
    white = jax.random.normal(key, (count, rows), shifts.dtype)
    pushes = white[:, :d] - _apply(steps.basis[:, :d], _apply(steps.basis.mT, white))
    # The first push leads to before the clip and is not used, so its noise is free to start the chain.
    return _backward(filtered, steps, shifts, white[0, :d], pushes)
