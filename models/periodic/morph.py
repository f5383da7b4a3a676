"""Sharp pictures between the frames of a source.

A sum of pictures of a ball in several places is several faint balls. So a phase and an offset are
shown by *moving* the pixels of the closest source frames, along their optical flow to the frames
around them: those before and after, and those at the same phase in other cycles.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from dtprob.core.frames import full_scale
from dtprob.core.tracing import float_type
from dtprob.inference.cycles.phase import wrap
from dtprob.inference.linalg import precise
from dtprob.models.shared.observations import joined
from dtprob.models.shared.pytree import on_device
from dtprob.transforms.optical_flow import optical_flow
from dtprob.transforms.warps import grid_shape, push, rescale

# How many other cycles a frame can move towards.
PARTNERS = 3
# Flow is measured on a grid of at most this many points on a side, and kept at half of that.
FLOW_GRID = 128
# The cycles that a clip begins and ends in fade in and out over this share of a period.
FADE = 1 / 3
# Colours are weighted as positions are, but to this power, so that two pictures are seldom mixed.
SHARPNESS = 8
# The score of a frame that is not at the phase in question.
EXCLUDED = -1e4


class Morph(NamedTuple):
    frames: Shaped[Array, "T H W C"]
    """The source, in the type that it came in."""
    phases: Float[Array, "T"]
    steps: Float[Array, "T 2"]
    """The phase from the frame before, and to the frame after."""
    offsets: Float[Array, "T m"]
    presence: Float[Array, "T"]
    """From near 0 at either end of a clip, to 1."""
    partners: Int[Array, "T M"]
    """The frames at the same phase in other cycles, padded with the frame's own number."""
    flows: Float[Array, "T 2+M h w 2"]
    """To the frame before, the frame after, and each partner."""


def fit_morph(clips: Sequence[np.ndarray], progress: Sequence[np.ndarray], offsets: np.ndarray) -> Morph:
    """O(T) optical flows on a small grid."""
    frames, phases = joined(clips), np.concatenate(progress) % 1
    steps = np.concatenate(
        [np.diff(p)[(np.arange(len(p))[:, None] + [-1, 0]).clip(0, len(p) - 2)] for p in progress]
    )
    from_end = np.concatenate([np.minimum(p - p[0], p[-1] - p) for p in progress])
    presence = np.sin(np.pi / 2 * ((from_end + steps.mean(1) / 2) / FADE).clip(0, 1)) ** 2

    numbers = np.arange(len(frames))
    matching = _holds(steps, wrap(phases[:, None] - phases)) & (numbers[:, None] != numbers)
    unlikeness = np.where(matching, np.sum((offsets[:, None] - offsets) ** 2, -1), np.inf)
    partners = np.argsort(unlikeness, axis=1)[:, : max(1, min(PARTNERS, matching.sum(1).max()))]
    partners = np.where(np.take_along_axis(matching, partners, 1), partners, numbers[:, None])

    clip_of = np.repeat(np.arange(len(clips)), [len(clip) for clip in clips])
    around = (numbers[:, None] + [-1, 1]).clip(0, len(numbers) - 1)
    targets = np.hstack([np.where(clip_of[around] == clip_of[:, None], around, numbers[:, None]), partners])
    source = jax.device_put(frames)
    parts: Any = on_device((phases, steps, offsets, presence, partners.astype(np.int32)))
    return Morph._make([source, *parts, _flows(source, targets)])


def _holds(steps: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Whether a phase, `gaps` after each frame's, is closer to that frame than to its neighbours in time."""
    return (gaps >= -steps[:, 0] / 2) & (gaps < steps[:, 1] / 2)


def _unit(frame: Array) -> Array:
    return frame.astype(float_type()) / full_scale(frame.dtype)


def flow_shape(frame_shape: tuple[int, ...]) -> tuple[int, int]:
    return grid_shape(grid_shape(frame_shape, FLOW_GRID), FLOW_GRID // 2)


@jax.jit
def _flows(frames: Array, targets: Int[Array, "T K"]) -> Float[Array, "T K h w 2"]:
    shape = grid_shape(frames.shape[1:], FLOW_GRID)
    small = jax.lax.map(lambda frame: rescale(_unit(frame), shape), frames)

    def between(pair: Array) -> Array:
        return rescale(optical_flow(small[pair[0]], small[pair[1]]), flow_shape(frames.shape[1:]))

    pairs = jnp.stack(jnp.broadcast_arrays(jnp.arange(len(frames))[:, None], targets), axis=-1)
    flows = jax.lax.map(between, pairs.reshape(-1, 2))
    return flows.reshape(*targets.shape, *flows.shape[1:])


def morph_frames(
    morph: Morph, phases: Float[Array, "T"], offsets: Float[Array, "T m"]
) -> Float[Array, "T H W C"]:
    return jax.lax.map(lambda place: _frame(morph, *place), (phases, offsets))


@precise
def _frame(morph: Morph, phase: Array, offset: Array) -> Float[Array, "H W C"]:
    gaps: Any = wrap(phase - morph.phases)  # type: ignore[arg-type]
    distances = jnp.sum((offset - morph.offsets) ** 2, -1) / np.sqrt(4 * len(offset))
    closeness = jnp.log(morph.presence) - distances
    # Rounding can leave a phase between two frames, so the nearer is never wholly excluded.
    outside = EXCLUDED * (1 + jnp.abs(gaps))
    scores, best = jax.lax.top_k(jnp.where(_holds(morph.steps * 1.001, gaps), closeness, outside), 3)  # type: ignore
    # Taking off the third weight lets the second and third change places unseen.
    weights = jax.nn.softmax(SHARPNESS * scores)
    share = (weights[1] - weights[2]) / (weights[0] + weights[1] - 2 * weights[2] + 1e-9)
    moved = partial(_moved, morph, closeness, gaps)
    first = moved(best[0])
    return jax.lax.cond(share > 1e-3, lambda: first + share * (moved(best[1]) - first), lambda: first)


def _moved(morph: Morph, closeness: Array, gaps: Array, frame: Array) -> Array:
    """One source frame, with everything at its weighted mean position among the cycles."""
    cycles = jnp.append(frame, morph.partners[frame])
    weights = jax.nn.softmax(closeness[cycles], where=(cycles != frame).at[0].set(True))
    ahead = weights @ (gaps[cycles] / morph.steps[cycles].mean(1))
    mixture = jnp.concatenate([jnp.stack([-ahead, ahead]).clip(0), weights[1:]])
    return push(_unit(morph.frames[frame]), jnp.tensordot(mixture, morph.flows[frame], 1))
