"""Checks on landmarks, and a small network that proposes those of unlabelled frames."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.spatial.distance import pdist, squareform

from dtprob.core.errors import InputError
from dtprob.core.frames import is_several, to_unit
from dtprob.core.tracing import float_type
from dtprob.inference.linalg import precise
from dtprob.models.shared.components import principal_components
from dtprob.models.shared.observations import by_clip, complete_clips
from dtprob.models.shared.pytree import key_or_default
from dtprob.transforms.warps import grid_shape, rescale

Landmarks = Float[np.ndarray, "T L 2"]

FEWEST_LABELLED = 2
# In pixels: two landmarks are one, and all lie on a line, within this.
COINCIDENT = 0.25
# The network sees the landmarks' surroundings on a grid of at most this side, where a small motion
# changes the picture almost linearly, through this many eigenvectors.
VIEW = 32
RESPONSES = 30
HIDDEN = 32
# The average of this many networks varies less than any one of them.
NETWORKS = 4
STEPS = 1500
# The penalty on the squared weights, beside the squared error summed over the labelled frames.
DECAY = 0.02


def as_landmarks(landmarks: Any, clips: Sequence[np.ndarray], several: bool) -> Landmarks:
    """Those of all clips, checked and joined. A frame that is not labelled is all NaN."""
    if landmarks is None:
        raise InputError(
            "an appearance model needs landmarks; give `landmarks`: (x, y) for each frame and point"
        )
    parts = list(landmarks) if several and isinstance(landmarks, list | tuple) else [landmarks]
    if len(parts) != len(clips):
        raise InputError(
            f"there are {len(clips)} clips but {len(parts)} sets of landmarks; give one for each"
        )
    parts = [_one_clip(part, clip.shape) for part, clip in zip(parts, clips, strict=True)]
    if len(counts := sorted({part.shape[1] for part in parts})) > 1:
        raise InputError(f"one clip has {counts[0]} landmarks and another {counts[-1]}; mark the same in all")
    points = np.concatenate(parts)
    marked = points[labelled(points)]
    if len(marked) < FEWEST_LABELLED:
        raise InputError(
            f"{len(marked)} frames have landmarks; label at least {FEWEST_LABELLED}, and better 30"
        )
    if marked.max() <= 1:
        raise InputError(
            "no landmark is beyond 1, so they look like shares of the frame; give them in pixels"
        )
    neutral = marked.mean(0)
    if len(neutral) < 3 or np.linalg.svd(neutral - neutral.mean(0))[1][1] < COINCIDENT * np.sqrt(
        len(neutral)
    ):
        raise InputError(
            f"the {len(neutral)} landmarks are collinear; mark at least 3 that are not on one line"
        )
    apart = squareform(np.max([pdist(frame) for frame in marked], axis=0)) + np.eye(len(neutral))
    if apart.min() < COINCIDENT:
        first, second = np.argwhere(apart < COINCIDENT)[0]
        raise InputError(f"landmarks {first} and {second} are repeated: one point in every frame; remove one")
    return points


def labelled(points: Landmarks) -> np.ndarray:
    return ~np.isnan(points[:, 0, 0])


def _one_clip(landmarks: Any, shape: tuple[int, ...]) -> Landmarks:
    count, height, width, _ = shape
    try:
        points = np.array(landmarks, float)
    except (TypeError, ValueError):
        raise InputError(
            "landmarks must be numbers of shape (T, L, 2), the same count in every frame"
        ) from None
    if points.ndim != 3 or points.shape[2] != 2 or len(points) != count or not points.size:
        raise InputError(
            f"the landmarks have shape {points.shape} but the clip has {count} frames; "
            f"give ({count}, L, 2) of (x, y), with NaN for frames that are not labelled"
        )
    absent = np.isnan(points)
    for frame in np.flatnonzero(absent.any((1, 2)) & ~absent.all((1, 2))):
        raise InputError(
            f"frame {frame} has the wrong count of landmarks, {(~absent[frame].any(1)).sum()} of "
            f"{points.shape[1]}; give all of them or none"
        )
    for frame, point in np.argwhere(((points < -1) | (points > [width, height])).any(-1)):
        raise InputError(
            "landmark {} of frame {} is out of frame, at x={:.5g}, y={:.5g} in {}x{}; give (x, y) in pixels, "
            "and `crop` less".format(point, frame, *points[frame, point], width, height)
        )
    return points


def propose_landmarks(frames: Any, landmarks: Any, *, key: PRNGKeyArray | None = None) -> Any:
    """Landmarks for every frame, from (T, L, 2) in which those of unlabelled frames are NaN.

    A feed-forward network learns them from the frames' responses to their own eigenvectors (Gibson
    et al., 2000). The given landmarks come back as they were. Lists of clips give a list.
    """
    clips, several = complete_clips(frames, "the landmark regressor"), is_several(frames)
    points = fill_landmarks(clips, as_landmarks(landmarks, clips, several), key_or_default(key))
    return by_clip(points, clips) if several else points


def fill_landmarks(clips: Sequence[np.ndarray], points: Landmarks, key: PRNGKeyArray) -> Landmarks:
    known = labelled(points)
    if known.all():
        return points
    responses = _responses(clips, points[known].reshape(-1, 2))
    responses -= responses[known].mean(0)
    centre, spread = points[known].mean(0), np.sqrt(points[known].var(0).sum()) + 1e-9
    targets = ((points[known] - centre) / spread).reshape(known.sum(), -1)
    guesses = _regress(key, *(jnp.asarray(a, float_type()) for a in (responses[known], targets, responses)))
    proposed = centre + spread * np.asarray(guesses, float).reshape(points.shape)
    return np.where(known[:, None, None], points, proposed.clip(0, np.array(clips[0].shape[2:0:-1]) - 1))


def _responses(clips: Sequence[np.ndarray], seen: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, "T r"]:
    """Of unit total variance."""
    margin = 1 + np.ptp(seen, axis=0) / 8
    (left, top), (right, bottom) = (
        (seen.min(0) - margin).clip(0).astype(int),
        (seen.max(0) + margin).astype(int),
    )
    boxes = [clip[:, top : bottom + 1, left : right + 1] for clip in clips]
    shrink = jax.jit(lambda frame: rescale(frame, grid_shape(frame.shape, VIEW), 2))
    small = np.stack([shrink(to_unit(frame)) for box in boxes for frame in box])
    states, variances = (part[..., :RESPONSES] for part in principal_components([small])[0])
    return states * np.sqrt(variances / max(variances.sum(), 1e-30))


@jax.jit
@precise
def _regress(key: PRNGKeyArray, inputs: Array, targets: Array, queries: Array) -> Array:
    """One layer of tanh units, beside a linear path that carries on beyond the labelled poses."""
    size, optimiser = inputs.shape[1], optax.adam(optax.cosine_decay_schedule(0.02, STEPS))

    def predict(weights: Any, x: Array) -> Array:
        first, second = weights
        hidden = jnp.tanh(x @ first[1:] + first[0])
        return jnp.hstack([x, hidden, jnp.ones_like(x[:, :1])]) @ second

    def loss(weights: Any) -> Array:
        return jnp.sum((predict(weights, inputs) - targets) ** 2) + DECAY * sum(
            jnp.sum(w**2) for w in weights
        )

    def step(carry: Any, _: None) -> tuple[Any, None]:
        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    def train(first: Array) -> Array:
        weights = first, jnp.zeros((size + HIDDEN + 1, targets.shape[1]))
        return predict(jax.lax.scan(step, (weights, optimiser.init(weights)), length=STEPS)[0][0], queries)

    return jax.vmap(train)(jax.random.normal(key, (NETWORKS, size + 1, HIDDEN))).mean(0)
