"""The functions of `kalman`, in O(log T) sequential steps, for accelerators.

They do several times the arithmetic, so on a CPU they are slower. A run of frames is summarised by
a `_Span`, and joining two spans is associative. Prefixes then give the filter. Suffixes give what
the future says of each state, which makes the posterior a forward Markov chain.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dtprob.inference.lds.dynamics import Dynamics, companion, stationary_factor
from dtprob.inference.lds.evidence import Evidence
from dtprob.inference.lds.kalman import Belief, Drive, Filtered, Smoothed, observe
from dtprob.inference.lds.per_step import PerStep, map_steps, per_step_or_none
from dtprob.inference.linalg import compress, precise, symmetrise


class _Move(NamedTuple):
    """out = affine [in; 1] + factor w, with w standard normal."""

    affine: Float[Array, "d d+1"]
    factor: Float[Array, "d d"]


class _Span(NamedTuple):
    """The last state given the state before the span and the span's frames, and their likelihood.

    log p(frames | in) = log_scale - |misfit [in; 1]|^2 / 2.
    """

    move: _Move
    misfit: Float[Array, "d+1 d+1"]
    log_scale: Float[Array, ""]


def _after(second: Array, first: Array) -> Array:
    """The composition of two affine maps."""
    return (second[:, :-1] @ first).at[:, -1].add(second[:, -1])


def _chain(first: _Move, second: _Move) -> _Move:
    wide = jnp.concatenate([second.affine[:, :-1] @ first.factor, second.factor], 1)
    return _Move(_after(second.affine, first.affine), compress(wide)[0])


def _condition(move: _Move, misfit: Array) -> tuple[_Move, Array, Array]:
    """Weigh the move's end by exp(-|misfit [out; 1]|^2 / 2). Also returns what that says of its start."""
    design = misfit[:, :-1] @ move.factor
    update = observe(design)
    residual = _after(misfit, move.affine)
    shift = update.gain @ residual
    moved = _Move(move.affine - move.factor @ shift, move.factor @ update.shrink)
    return moved, jnp.concatenate([residual - design @ shift, shift]), -update.log_det


def _square(misfit: Array) -> Array:
    return compress(misfit.T)[0].T


def _join(first: _Span, second: _Span) -> _Span:
    middle, misfit, log_scale = _condition(first.move, second.misfit)
    misfit = _square(jnp.concatenate([first.misfit, misfit]))
    return _Span(_chain(middle, second.move), misfit, first.log_scale + second.log_scale + log_scale)


def _spans(dynamics: Dynamics, evidence: Evidence, start: Belief | None, drive: Drive) -> _Span:
    """One span for each frame. The first starts from the initial law, whatever is before it."""
    if start is None:
        factor = stationary_factor(dynamics)
        start = Belief(jnp.zeros_like(factor[0]), factor)
    n, d = evidence.factor.shape[2], len(start.mean)
    first = _Move(jnp.pad(start.mean[:, None], ((0, 0), (d, 0))), start.factor)

    def span(parameters: Any) -> _Span:
        t, own, push, factor, target = parameters
        transition, process = companion(own)
        offset = jnp.zeros_like(start.mean) if push is None else jnp.pad(push, (0, d - n))
        usual = _Move(jnp.column_stack([transition, offset]), compress(jnp.pad(process, ((0, 0), (0, d))))[0])
        move = jax.tree.map(partial(jnp.where, t == 0), first, usual)
        seen = jnp.concatenate([jnp.pad(factor, ((0, 0), (0, d - n))), -target[:, None]], 1)
        move, misfit, log_scale = _condition(move, seen)
        return _Span(move, _square(misfit), log_scale)

    times, targets = PerStep(jnp.arange(len(evidence.target))), PerStep(evidence.target)
    parameters = times, dynamics, per_step_or_none(drive), evidence.factor_of_each_step(), targets
    return map_steps(span, parameters, at_once=None)


def _accumulate(join: Callable[[Any, Any], Any], items: Any, in_turn: bool, reverse: bool = False) -> Any:
    """Each item joined to all those before it, or with `reverse` to all those after it."""
    if not in_turn:
        return jax.lax.associative_scan(jax.vmap(join), items, reverse=reverse)

    def part(tree: Any, index: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[index], tree)

    def step(total: Any, item: Any) -> tuple[Any, Any]:
        return (total := join(total, item)), total

    order = slice(None, None, -1 if reverse else 1)
    items = part(items, order)
    later = jax.lax.scan(step, part(items, 0), part(items, slice(1, None)))[1]
    return part(jax.tree.map(lambda item, rest: jnp.concatenate([item[:1], rest]), items, later), order)


def _log_likelihood(span: _Span) -> Array:
    return span.log_scale - (span.misfit[..., -1] ** 2).sum(-1) / 2


def _posterior_chain(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None, drive: Drive, in_turn: bool = False
) -> tuple[_Move, Float[Array, ""]]:
    """p(h_t | h_{t-1}, all frames) for each t, and the log likelihood."""
    spans = _spans(dynamics, evidence, start, drive)
    suffixes = _accumulate(lambda later, sooner: _join(sooner, later), spans, in_turn, reverse=True)
    future = jnp.pad(suffixes.misfit[1:], ((0, 1), (0, 0), (0, 0)))
    total = _log_likelihood(suffixes)[0] + evidence.log_constant.sum()
    return jax.vmap(_condition)(spans.move, future)[0], total


@jax.jit
@precise
def filter_states(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None = None, drive: Drive = None
) -> Filtered:
    prefixes = jax.lax.associative_scan(jax.vmap(_join), _spans(dynamics, evidence, start, drive))
    log_likelihoods = jnp.diff(_log_likelihood(prefixes), prepend=0) + evidence.log_constant
    return Filtered(prefixes.move.affine[..., -1], prefixes.move.factor, log_likelihoods)


@jax.jit
def log_likelihood(
    dynamics: Dynamics, evidence: Evidence, start: Belief | None = None, drive: Drive = None
) -> Float[Array, ""]:
    return filter_states(dynamics, evidence, start, drive).log_likelihoods.sum()


@partial(jax.jit, static_argnames="in_turn")
@precise
def smooth_states(
    dynamics: Dynamics,
    evidence: Evidence,
    start: Belief | None = None,
    drive: Drive = None,
    in_turn: bool = False,
) -> Smoothed:
    """With `in_turn` the spans are joined one after the other, which compiles sooner."""
    moves, total = _posterior_chain(dynamics, evidence, start, drive, in_turn)
    affine, factors = _accumulate(_chain, moves, in_turn)
    covariances = symmetrise(factors @ factors.mT)
    return Smoothed(affine[..., -1], covariances, moves.affine[1:, :, :-1] @ covariances[:-1], total)


@jax.jit
@precise
def sample_states(
    key: PRNGKeyArray,
    dynamics: Dynamics,
    evidence: Evidence,
    start: Belief | None = None,
    drive: Drive = None,
) -> Float[Array, "T d"]:
    affine, factors = _posterior_chain(dynamics, evidence, start, drive)[0]
    white = jax.random.normal(key, (*factors.shape[:2], 1), factors.dtype)
    pushed = affine.at[..., -1:].add(factors @ white)
    return jax.lax.associative_scan(jax.vmap(lambda first, second: _after(second, first)), pushed)[..., -1]
