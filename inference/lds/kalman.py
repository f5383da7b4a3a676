"""The Kalman filter, smoother and path sampler, in square-root form.

    h_t = A h_{t-1} + drive_t + B v_t        target_t = U_t x_t + standard normal noise

The filter's state is the *history* h_t, which stacks the last p states x_t of an autoregression, newest
first. A state has n entries, the history d = p n, and the standard normal noise v_t has k. A and B are
`dynamics` in companion form, and may be `PerStep`, with a value for each of the T steps. The drive is known.
h_0 has the law `start`, or else the stationary one, so drive_0 is not used. `Evidence` stands for the
observed values: it holds the m pseudo-observations `target` of each step, and U as its `factor`. They are
*collapsed* if m = n. In a shape, "#T" is T, or 1 if all steps share the entry.

Every Gaussian is held as a mean plus a factor times a standard normal vector, its *whitened* state:

    predicted:  h_t = predicted mean + R_t z_t
    filtered:   h_t = filtered mean + S_t e_t

Prediction and update are each one QR factorisation, and each relates two whitened states:

    prediction:  [A S_{t-1}, B] = R_t Q_t'           so that  z_t = Q_t' (e_{t-1}, v_t)
    update:      z_t = shift_t + shrink_t e_t        so that  S_t = R_t shrink_t

The vector shift_t and the matrix shrink_t are the mean of z_t given step t's values, and a factor of its
covariance. The smoother and the sampler follow these relations backwards, from e_t to e_{t-1}. Q_t has
orthonormal columns and shrink_t is a contraction, so no covariance is ever inverted, and singular process
noise needs no special case.

The factors do not depend on the observed values, so they are computed first, in a pass of their own. On
collapsed evidence, each function costs O(T d^3).
"""

from typing import NamedTuple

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
from dtprob.inference.linalg import at_full_precision, compress, log_det_triangular, positive_qr, symmetrise

# A covariance recursion has converged once a step changes no entry by more than this many machine epsilons,
# relative to the largest in its row. If all steps share their parameters, the result is then reused.
CONVERGED_ROUNDINGS = 16

Drive = Float[Array, "T n"] | None
"""What known inputs add to the state at each step, if there are any."""
StepInputs = tuple[Array, Array, tuple[Dynamics, Array | None]]
"""What one step of a filter gets from `step_inputs`: (factor, target, (next dynamics, next drive))."""


class Belief(NamedTuple):
    """A Gaussian over the history, with covariance `factor @ factor.T`."""

    mean: Float[Array, "d"]
    factor: Float[Array, "d d"]


class Filtered(NamedTuple):
    """Each history given the values up to its own step: p(h_t | y_0 ... y_t)."""

    means: Float[Array, "T d"]
    factors: Float[Array, "T d d"]
    """S_t, such that the covariance is S_t S_t'."""
    log_likelihoods: Float[Array, "T"]
    """The log density of each step's values given the earlier ones."""


class Smoothed(NamedTuple):
    """Each history given all the values: p(h_t | y_0 ... y_{T-1})."""

    means: Float[Array, "T d"]
    covariances: Float[Array, "T d d"]
    cross_covariances: Float[Array, "T-1 d d"]
    """Cov(h_{t+1}, h_t). It is centred: the product of the means is not included."""
    log_likelihood: Float[Array, ""]
    """The log density of all the values."""


class Update(NamedTuple):
    """The posterior of a standard normal z, after observing r = G z + standard normal noise.

    Given r, z = gain r + shrink e, where e is again standard normal.
    """

    gain: Float[Array, "d m"]
    shrink: Float[Array, "d d"]
    half_log_det: Float[Array, ""]
    """Half the log determinant of the covariance of r."""


def observe(design: Float[Array, "m d"]) -> Update:
    """Compute the `Update` for the design matrix G, from the QR factorisation of G stacked on the identity.

    R'R = I + G'G is the posterior precision. The upper block of Q is G R^-1, and its lower block is R^-1.
    So the gain is R^-1 (G R^-1)', and shrink is R^-1.
    """
    m, d = design.shape
    q, r = positive_qr(jnp.concatenate([design, jnp.eye(d, dtype=design.dtype)]))
    return Update(q[m:] @ q[:m].T, q[m:], log_det_triangular(r))


class _StepFactors(NamedTuple):
    """The matrices of one step, which do not depend on the observed values. A scan stacks them over time."""

    predicted: Float[Array, "d d"]
    """R_t."""
    filtered: Float[Array, "d d"]
    """S_t."""
    update: Update
    basis: Float[Array, "d+k d"]
    """Q_t. Its first d rows belong to e_{t-1}, and the others to the process noise."""


def predicted_factor(dynamics: Dynamics, factor: Float[Array, "d d"]) -> Float[Array, "d d+k"]:
    """Return [A S, B], a factor of the next history's covariance, given this history's factor S.

    Such a factor, with more columns than rows, is called *wide*. `compress` makes it square by a QR.
    """
    transition, process_factor = companion(dynamics)
    return jnp.concatenate([transition @ factor, process_factor], 1)


def step_inputs(
    dynamics: Dynamics, evidence: Evidence, drive: Drive
) -> tuple[Array | PerStep, PerStep, tuple[Dynamics, PerStep | None]]:
    """Arrange a filter's parameters for `scan_steps`, which hands each step its `StepInputs`.

    A step updates with its own evidence and then predicts, so it needs the next step's dynamics and drive.
    """
    following = of_next_step((dynamics, per_step_or_none(drive)))
    return evidence.factor_of_each_step(), PerStep(evidence.target), following


def _wide_start_factor(dynamics: Dynamics, start: Belief) -> Float[Array, "d d+k"]:
    """Pad the first history's factor with zeros, to the shape of `predicted_factor`."""
    return jnp.pad(start.factor, ((0, 0), (0, array_of(dynamics.process_factor).shape[-1])))


def _factor_step(wide: Float[Array, "d d+k"], evidence_factor: Float[Array, "m n"]) -> _StepFactors:
    """Compute one step's matrices from a wide factor of its predicted covariance."""
    predicted, basis = compress(wide)
    # The evidence concerns only the newest state, which is the first n entries of the history.
    update = observe(evidence_factor @ predicted[: evidence_factor.shape[1]])
    return _StepFactors(predicted, predicted @ update.shrink, update, basis)


def _has_converged(new: Array, old: Array) -> Bool[Array, ""]:
    scale = jnp.abs(new).max(-1, keepdims=True)
    return (jnp.abs(new - old) <= CONVERGED_ROUNDINGS * jnp.finfo(new.dtype).eps * scale).all()


def _factor_pass(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None
) -> tuple[_StepFactors, Bool[Array, "T"]]:
    """Compute the matrices of all steps.

    Also return, for each step, whether they had converged and were copied from the step before.
    """
    count = len(evidence.target)
    if start is None:
        first = predicted_factor(dynamics, stationary_factor(dynamics))
    else:
        first = _wide_start_factor(dynamics, start)
    parameters = evidence.factor_of_each_step(), of_next_step(dynamics)
    if not varies(parameters):
        return _constant_factor_pass(dynamics, evidence, first)

    def advance(wide: Array, parameters: tuple[Array, Dynamics]) -> tuple[Array, _StepFactors]:
        evidence_factor, next_dynamics = parameters
        step = _factor_step(wide, evidence_factor)
        return predicted_factor(next_dynamics, step.filtered), step

    return scan_steps(advance, first, parameters, count)[1], jnp.zeros(count, bool)


def _constant_factor_pass(
    dynamics: Dynamics, evidence: Evidence, first: Float[Array, "d d+k"]
) -> tuple[_StepFactors, Bool[Array, "T"]]:
    """Run `_factor_pass` for constant parameters: once the matrices converge, later steps copy them."""
    State = tuple[_StepFactors, Array]  # a step's matrices, and whether they have converged

    def compute(previous: _StepFactors, t: Array) -> State:
        wide = jnp.where(t == 0, first, predicted_factor(dynamics, previous.filtered))
        step = _factor_step(wide, evidence.factor[0])
        same = _has_converged(step.filtered, previous.filtered)
        same &= _has_converged(step.predicted, previous.predicted)
        # Under `vmap`, no member of the batch counts as converged until all are. A `cond` that differed among
        # them would run both branches, and reverse-mode differentiation of it would fail inside the custom
        # JVP rules of the module `derivatives`. Step 0 cannot converge, since `previous` is a placeholder.
        return step, ~any_in_batch(~same) & (t > 0)

    def advance(carry: State, t: Array) -> tuple[State, State]:
        previous, converged = carry
        step, now_converged = jax.lax.cond(converged, lambda step, _: (step, converged), compute, previous, t)
        return (step, now_converged), (step, converged)

    placeholder = jax.tree.map(jnp.zeros_like, jax.eval_shape(_factor_step, first, evidence.factor[0]))
    return jax.lax.scan(advance, (placeholder, jnp.array(False)), jnp.arange(len(evidence.target)))[1]


def _matvec(matrices: Float[Array, "#T i j"], vectors: Float[Array, "T j"]) -> Float[Array, "T i"]:
    # This must not be a broadcast product and a sum: under `vmap`, jaxlib 0.10 miscompiles two in a row.
    return jnp.einsum("...ij,...j->...i", matrices, vectors)


def _forward_pass(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None, drive: Drive, steps: _StepFactors
) -> tuple[Filtered, Float[Array, "T d"]]:
    """Filter the means, given the matrices of all steps. Also return each shift, the filtered mean of z_t."""
    n = evidence.factor.shape[2]

    def advance(
        mean: Array, parameters: tuple[Array, Array, StepInputs]
    ) -> tuple[Array, tuple[Array, Array]]:
        predicted, gain, (factor, target, (next_dynamics, next_drive)) = parameters
        shift = gain @ (target - factor @ mean[:n])
        mean += predicted @ shift
        return predicted_mean(next_dynamics, mean, next_drive), (mean, shift)

    parameters = PerStep(steps.predicted), PerStep(steps.update.gain), step_inputs(dynamics, evidence, drive)
    first = jnp.zeros_like(steps.predicted[0, 0]) if start is None else start.mean
    means, shifts = scan_steps(advance, first, parameters, len(evidence.target))[1]
    # The prediction error's squared Mahalanobis length equals |target - U filtered mean|^2 + |shift|^2. In
    # this form nothing is subtracted, so no precision is lost.
    residuals = evidence.target - _matvec(evidence.factor, means[:, :n])
    squares = (residuals**2).sum(1) + (shifts**2).sum(1)
    log_likelihoods = evidence.log_constant - steps.update.half_log_det - squares / 2
    return Filtered(means, steps.filtered, log_likelihoods), shifts


def _backward_kernel(step: _StepFactors) -> tuple[Float[Array, "d d"], Float[Array, "d d+k"]]:
    """Return F and L in e_{t-1} = constant + F e_t + L w, where w is standard normal.

    Given z_t, the vector (e_{t-1}, v_t) is Q z_t + (I - Q Q') w. Its first d rows are e_{t-1}, and
    z_t = shift + shrink e_t. So with `top` as the first d rows of Q, F = top shrink and L = [I, 0] - top Q'.
    """
    top = step.basis[: len(step.predicted)]
    transition = top @ step.update.shrink
    noise_factor = jnp.eye(len(top), len(step.basis), dtype=top.dtype) - top @ step.basis.T
    return transition, noise_factor


def _backward_pass(
    filtered: Filtered,
    steps: _StepFactors,
    shifts: Float[Array, "T d"],
    last: Float[Array, "d"],
    noise: Float[Array, "T d"],
) -> Float[Array, "T d"]:
    """Run the recursion of `_backward_kernel` from the `last` whitened state, and return the histories.

    `noise` holds each step's L w. If it and `last` are zero, the result is the smoothed means.
    """

    def step_back(whitened: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        basis, shrink, shift, step_noise = inputs
        return basis[: len(whitened)] @ (shift + shrink @ whitened) + step_noise, whitened

    inputs = steps.basis, steps.update.shrink, shifts, noise
    whitened = jax.lax.scan(step_back, last, inputs, reverse=True)[1]
    return filtered.means + _matvec(filtered.factors, whitened)


class _BackwardCovariances(NamedTuple):
    """What the smoother finds at step t, given all the values."""

    earlier_whitened: Float[Array, "d d"]
    """Cov(e_{t-1})."""
    history: Float[Array, "d d"]
    """Cov(h_t)."""
    cross: Float[Array, "d d"]
    """Cov(h_t, h_{t-1}). It is meaningless at step 0."""


def _smoothed_covariances(
    steps: _StepFactors, is_copy: Bool[Array, "T"]
) -> tuple[Float[Array, "T d d"], Float[Array, "T-1 d d"]]:
    """Return the smoothed covariances and cross-covariances, by carrying Cov(e_t) backwards in time.

    Where the filter's steps are copies of each other, this recursion converges too, and is then not repeated.
    """
    State = tuple[_BackwardCovariances, Array]  # the later step's result, and whether it has converged

    def compute(whitened: Float[Array, "d d"], t: Array) -> _BackwardCovariances:
        step = jax.tree.map(lambda leaf: leaf[t], steps)
        transition, noise_factor = _backward_kernel(step)
        history_with_whitened = step.filtered @ whitened
        return _BackwardCovariances(
            transition @ whitened @ transition.T + noise_factor @ noise_factor.T,
            history_with_whitened @ step.filtered.T,
            history_with_whitened @ transition.T @ steps.filtered[t - 1].T,
        )

    def step_back(carry: State, t: Array) -> tuple[State, tuple[Array, Array]]:
        later, converged = carry
        now = jax.lax.cond(converged & is_copy[t], lambda: later, lambda: compute(later.earlier_whitened, t))
        now_converged = is_copy[t] & _has_converged(now.earlier_whitened, later.earlier_whitened)
        return (now, now_converged), (now.history, now.cross)

    # At the last step the filter has seen all the values, so its whitened state is still standard normal.
    count, d, _ = steps.filtered.shape
    eye = jnp.eye(d, dtype=steps.filtered.dtype)
    last = _BackwardCovariances(eye, eye, eye), jnp.array(False)
    covariances, cross_covariances = jax.lax.scan(step_back, last, jnp.arange(count), reverse=True)[1]
    return symmetrise(covariances), cross_covariances[1:]


@jax.jit
@at_full_precision
def filter_states(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None = None, drive: Drive = None
) -> Filtered:
    """Run the Kalman filter."""
    steps, _ = _factor_pass(dynamics, evidence, start)
    return _forward_pass(dynamics, evidence, start, drive, steps)[0]


@jax.jit
def log_likelihood(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None = None, drive: Drive = None
) -> Float[Array, ""]:
    """Return the log density of all the values, with the states integrated out."""
    return filter_states(dynamics, evidence, start, drive).log_likelihoods.sum()


@at_full_precision
def log_likelihood_by_array_algorithm(
    dynamics: Dynamics, evidence: Evidence, start: Belief, drive: Drive
) -> Float[Array, ""]:
    """Compute `log_likelihood` by Kailath's array algorithm, which needs only the R of one QR a step.

    That is twice as fast as the usual filter where the factors never converge. But it costs O(m^3) a step for
    m rows of evidence, and its derivative does not exist at a singular covariance.
    """
    m, n = evidence.factor.shape[1:]
    unit_noise = jnp.eye(m + len(start.mean), m, dtype=start.mean.dtype)

    def advance(predicted: tuple[Array, Array], inputs: StepInputs) -> tuple[tuple[Array, Array], Array]:
        mean, wide = predicted
        factor, target, (next_dynamics, next_drive) = inputs
        # `joint` = [[I, U wide], [0, wide]] is a factor of the joint covariance of the target and the
        # history, and `lower` is a triangular one. Its upper left block is a factor for the prediction error,
        # its lower left block the gain on the whitened error, and its lower right block the filtered factor.
        joint = jnp.hstack([unit_noise, jnp.vstack([factor @ wide[:n], wide])])
        lower = jnp.linalg.qr(joint.T, "r").T
        whitened_error = solve_triangular(lower[:m, :m], target - factor @ mean[:n], lower=True)
        next_mean = predicted_mean(next_dynamics, mean + lower[m:, :m] @ whitened_error, next_drive)
        minus_log_density = jnp.sum(whitened_error**2 / 2 + jnp.log(jnp.abs(jnp.diagonal(lower)[:m])))
        return (next_mean, predicted_factor(next_dynamics, lower[m:, m:])), minus_log_density

    first = start.mean, _wide_start_factor(dynamics, start)
    parameters = step_inputs(dynamics, evidence, drive)
    minus_log_densities = scan_steps(advance, first, parameters, len(evidence.target))[1]
    return jnp.sum(evidence.log_constant - minus_log_densities)


@jax.jit
@at_full_precision
def smooth_states(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None = None, drive: Drive = None
) -> Smoothed:
    """Run the Kalman smoother: the filter, and then backward passes for the means and the covariances."""
    steps, is_copy = _factor_pass(dynamics, evidence, start)
    filtered, shifts = _forward_pass(dynamics, evidence, start, drive, steps)
    means = _backward_pass(filtered, steps, shifts, jnp.zeros_like(shifts[0]), jnp.zeros_like(shifts))
    covariances, cross_covariances = _smoothed_covariances(steps, is_copy)
    return Smoothed(means, covariances, cross_covariances, filtered.log_likelihoods.sum())


@jax.jit
@at_full_precision
def sample_states(
    key: PRNGKeyArray,
    dynamics: Dynamics,
    evidence: Evidence,
    start: Belief | None = None,
    drive: Drive = None,
) -> Float[Array, "T d"]:
    """Draw all the histories jointly from their posterior, by forward filtering and backward sampling."""
    steps, _ = _factor_pass(dynamics, evidence, start)
    filtered, shifts = _forward_pass(dynamics, evidence, start, drive, steps)
    count, rows, d = steps.basis.shape
    white = jax.random.normal(key, (count, rows), shifts.dtype)
    # This is L w of `_backward_kernel`: the first d rows of (I - Q Q') w.
    noise = white[:, :d] - _matvec(steps.basis[:, :d], _matvec(steps.basis.mT, white))
    # The noise of step 0 leads to a state before the series, which is discarded. So its random numbers are
    # free to serve as the last whitened state.
    return _backward_pass(filtered, steps, shifts, white[0, :d], noise)
