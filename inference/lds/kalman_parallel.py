"""The filter, smoother and sampler of `kalman`, in O(log T) sequential steps, for accelerators.

They do several times the arithmetic, so on a CPU they are slower.

There are T steps. The filter's state is the *history* h_t of d entries, which stacks the last few states of
an autoregression, newest first, with n entries each. `Evidence` stands for the observed values: at each step,
`target` = `factor` @ newest state + standard normal noise, and `log_constant` is the part of the log density
that does not depend on the state. `drive` is a known term in each new state, and `start` is the law of h_0,
which by default is the stationary one.

A run of consecutive steps is summarised by a `_Span`. Joining two spans is associative, so a parallel scan
can compute all prefixes or all suffixes of the series. The prefixes are the filter. The suffixes give the
likelihood of each history under all later values. With that, the posterior is a Markov chain that runs
forwards, and a second scan gives its marginals or a draw from it.

An affine map h -> M h + b is stored as the matrix [M, b], which acts on the vector [h; 1].
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dtprob.inference.lds.dynamics import Dynamics, companion, stationary_factor
from dtprob.inference.lds.evidence import Evidence
from dtprob.inference.lds.kalman import Belief, Drive, Filtered, Smoothed, observe
from dtprob.inference.lds.per_step import PerStep, map_steps, per_step_or_none
from dtprob.inference.linalg import at_full_precision, compress, symmetrise

Tree = TypeVar("Tree")


class _Conditional(NamedTuple):
    """The law of a later history given an earlier one.

    later = affine [earlier; 1] + factor w, where w is standard normal.
    """

    affine: Float[Array, "d d+1"]
    factor: Float[Array, "d d"]


class _Span(NamedTuple):
    """A run of steps, as a function of the history h just before it.

    Apart from the evidence's `log_constant`, log p(the run's values | h) = log_scale - |residual [h; 1]|^2 /
    2.
    """

    conditional: _Conditional
    """The law of the run's last history, given h and the run's values."""
    residual: Float[Array, "d+1 d+1"]
    log_scale: Float[Array, ""]


def _compose(second: Float[Array, "rows d+1"], first: Float[Array, "d d+1"]) -> Float[Array, "rows d+1"]:
    """Return the affine map that applies `first` and then `second`."""
    return (second[:, :-1] @ first).at[:, -1].add(second[:, -1])


def _chain(first: _Conditional, second: _Conditional) -> _Conditional:
    """Combine two consecutive conditionals, integrating out the history between them."""
    wide = jnp.concatenate([second.affine[:, :-1] @ first.factor, second.factor], 1)
    square, _ = compress(wide)  # a square factor of the same covariance
    return _Conditional(_compose(second.affine, first.affine), square)


def _condition(
    conditional: _Conditional, residual: Float[Array, "rows d+1"]
) -> tuple[_Conditional, Float[Array, "rows+d d+1"], Float[Array, ""]]:
    """Condition on evidence about the later history, whose likelihood is exp(-|residual [later; 1]|^2 / 2).

    Return the updated conditional. Also return the same evidence's likelihood as a function of the earlier
    history, as a residual and a log scale like those of a `_Span`.
    """
    # The residual is expected_residual + design w, where w is the conditional's noise. Given the evidence, w
    # has the mean -shift and the factor `update.shrink`. Both `expected_residual` and `shift` are affine maps
    # of the earlier history.
    design = residual[:, :-1] @ conditional.factor
    update = observe(design)
    expected_residual = _compose(residual, conditional.affine)
    shift = update.gain @ expected_residual
    updated = _Conditional(
        conditional.affine - conditional.factor @ shift, conditional.factor @ update.shrink
    )
    # Integrating w out leaves two squared lengths, both at its mean: that of the residual, and that of w.
    return updated, jnp.concatenate([expected_residual - design @ shift, shift]), -update.half_log_det


def _compress_rows(residual: Float[Array, "rows d+1"]) -> Float[Array, "d+1 d+1"]:
    """Return a square matrix R with |R v| = |residual v| for every vector v."""
    return compress(residual.T)[0].T


def _join(first: _Span, second: _Span) -> _Span:
    """Join two consecutive spans into one."""
    to_middle, residual, log_scale = _condition(first.conditional, second.residual)
    residual = _compress_rows(jnp.concatenate([first.residual, residual]))
    return _Span(
        _chain(to_middle, second.conditional), residual, first.log_scale + second.log_scale + log_scale
    )


def _single_step_spans(dynamics: Dynamics, evidence: Evidence, start: Belief | None, drive: Drive) -> _Span:
    """Return a span for each step, stacked. That of step 0 has the initial law, whatever came before it."""
    if start is None:
        factor = stationary_factor(dynamics)
        start = Belief(jnp.zeros_like(factor[0]), factor)
    n, d = evidence.factor.shape[2], len(start.mean)
    # The affine map [0, mean] ignores the history that it is given.
    initial = _Conditional(jnp.pad(start.mean[:, None], ((0, 0), (d, 0))), start.factor)

    def span(parameters: tuple[Array, Dynamics, Array | None, Array, Array]) -> _Span:
        t, step_dynamics, step_drive, factor, target = parameters
        transition, process_factor = companion(step_dynamics)
        offset = jnp.zeros_like(start.mean) if step_drive is None else jnp.pad(step_drive, (0, d - n))
        affine = jnp.column_stack([transition, offset])
        # `compress` makes a factor square, but needs at least d columns, and this one may have fewer.
        square_factor, _ = compress(jnp.pad(process_factor, ((0, 0), (0, d))))
        prior = jax.tree.map(partial(jnp.where, t == 0), initial, _Conditional(affine, square_factor))
        # This is the residual [factor, 0, -target]. Its zeros are for the older states of the history.
        observation = jnp.concatenate([jnp.pad(factor, ((0, 0), (0, d - n))), -target[:, None]], 1)
        conditional, residual, log_scale = _condition(prior, observation)
        return _Span(conditional, _compress_rows(residual), log_scale)

    times, targets = PerStep(jnp.arange(len(evidence.target))), PerStep(evidence.target)
    parameters = times, dynamics, per_step_or_none(drive), evidence.factor_of_each_step(), targets
    return map_steps(span, parameters, batch_size=None)


def _accumulate(
    join: Callable[[Tree, Tree], Tree], items: Tree, sequential: bool, reverse: bool = False
) -> Tree:
    """Join each of the stacked items to all those before it, or with `reverse` to all those after it.

    With `sequential`, an ordinary scan computes the same as the parallel one.
    """
    if not sequential:
        return jax.lax.associative_scan(jax.vmap(join), items, reverse=reverse)

    def take(tree: Tree, index: int | slice) -> Tree:
        return jax.tree.map(lambda leaf: leaf[index], tree)

    def step(total: Tree, item: Tree) -> tuple[Tree, Tree]:
        total = join(total, item)
        return total, total

    order = slice(None, None, -1 if reverse else 1)
    items = take(items, order)
    later = jax.lax.scan(step, take(items, 0), take(items, slice(1, None)))[1]
    totals = jax.tree.map(lambda item, rest: jnp.concatenate([item[:1], rest]), items, later)
    return take(totals, order)


def _log_likelihood(span: _Span) -> Float[Array, "..."]:
    """Return the log likelihood of a span that starts at step 0, and so depends on no earlier history.

    Only the last, constant column of such a span's affine maps is not zero.
    """
    return span.log_scale - (span.residual[..., -1] ** 2).sum(-1) / 2


def _posterior_chain(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None, drive: Drive, sequential: bool = False
) -> tuple[_Conditional, Float[Array, ""]]:
    """Return p(h_t | h_{t-1}, all values) for each step t, and the log likelihood."""
    spans = _single_step_spans(dynamics, evidence, start, drive)
    suffixes = _accumulate(lambda later, earlier: _join(earlier, later), spans, sequential, reverse=True)
    # Row t is the likelihood of h_t under the values after step t. The last step has no such values.
    future = jnp.pad(suffixes.residual[1:], ((0, 1), (0, 0), (0, 0)))
    total = _log_likelihood(suffixes)[0] + evidence.log_constant.sum()
    return jax.vmap(_condition)(spans.conditional, future)[0], total


@jax.jit
@at_full_precision
def filter_states(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None = None, drive: Drive = None
) -> Filtered:
    """Run the Kalman filter, by joining the spans of every prefix of the series."""
    prefixes = jax.lax.associative_scan(jax.vmap(_join), _single_step_spans(dynamics, evidence, start, drive))
    log_likelihoods = jnp.diff(_log_likelihood(prefixes), prepend=0) + evidence.log_constant
    means = prefixes.conditional.affine[..., -1]
    return Filtered(means, prefixes.conditional.factor, log_likelihoods)


@jax.jit
def log_likelihood(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None = None, drive: Drive = None
) -> Float[Array, ""]:
    """Return the log density of all the values, with the states integrated out."""
    return filter_states(dynamics, evidence, start, drive).log_likelihoods.sum()


@partial(jax.jit, static_argnames="sequential")
@at_full_precision
def smooth_states(
    dynamics: Dynamics,
    evidence: Evidence,
    start: Belief | None = None,
    drive: Drive = None,
    sequential: bool = False,
) -> Smoothed:
    """Run the Kalman smoother. With `sequential` the spans are joined one by one, which compiles sooner."""
    conditionals, total = _posterior_chain(dynamics, evidence, start, drive, sequential)
    affine, factors = _accumulate(_chain, conditionals, sequential)
    covariances = symmetrise(factors @ factors.mT)
    # With h_{t+1} = M h_t + b + noise in the posterior chain, Cov(h_{t+1}, h_t) = M Cov(h_t).
    cross_covariances = conditionals.affine[1:, :, :-1] @ covariances[:-1]
    return Smoothed(affine[..., -1], covariances, cross_covariances, total)


@jax.jit
@at_full_precision
def sample_states(
    key: PRNGKeyArray,
    dynamics: Dynamics,
    evidence: Evidence,
    start: Belief | None = None,
    drive: Drive = None,
) -> Float[Array, "T d"]:
    """Draw all the histories jointly from their posterior.

    Once its noise is drawn, each step of the posterior chain is an affine map, and a scan composes them.
    """
    affine, factors = _posterior_chain(dynamics, evidence, start, drive)[0]
    white = jax.random.normal(key, (*factors.shape[:2], 1), factors.dtype)
    with_noise = affine.at[..., -1:].add(factors @ white)
    composed = jax.lax.associative_scan(jax.vmap(lambda first, second: _compose(second, first)), with_noise)
    return composed[..., -1]
