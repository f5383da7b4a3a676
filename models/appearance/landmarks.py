"""Checks on landmarks, and a small neural network that proposes the landmarks of unlabelled frames.

As in section 4.2 of Campbell et al. (2002), only a few frames need labels. The network learns from those to
predict a frame's landmarks from its principal component scores. The paper credits the method to Gibson et al.
(2000).

The clips have T frames in all, each with L landmarks and r principal component scores.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from scipy.spatial.distance import pdist, squareform

from dtprob.core.errors import InputError
from dtprob.core.frames import Clips, is_several, to_unit
from dtprob.core.tracing import float_type
from dtprob.inference.linalg import at_full_precision
from dtprob.models.shared.components import principal_components
from dtprob.models.shared.observations import by_clip, complete_clips
from dtprob.models.shared.pytree import key_or_default
from dtprob.transforms.warps import grid_shape, rescale

Landmarks = Float[np.ndarray, "T L 2"]
"""The (x, y) in pixels of L points in each of T frames. Those of an unlabelled frame are all NaN."""
Weights = tuple[Array, Array]
"""A network's hidden layer, whose first row is the bias, and its output layer. The latter has a row for each
input, then for each hidden unit, and last for the bias."""

# The fewest frames that must have landmarks.
FEWEST_LABELLED = 2
# Within this many pixels, two landmarks count as the same point, and a set of them as lying on one line.
COINCIDENT_PIXELS = 0.25
# The network sees the landmarks' bounding box, widened on each side by a pixel and this share of its size.
CROP_MARGIN = 1 / 8
# That box is shrunk to at most this many pixels on a side, where a small motion changes the picture almost
# linearly.
CROP_SIDE = 32
# The filter that shrinks it is this many times as wide as that of linear interpolation, which blurs it too.
CROP_BLUR = 2
# The number of principal components of the shrunken boxes that the network takes as inputs.
NUM_INPUTS = 30
NUM_HIDDEN_UNITS = 32
# This many networks are trained from different starts, because their average varies less than any one.
NUM_NETWORKS = 4
# Adam takes this many steps, each on all the labelled frames.
TRAINING_STEPS = 1500
# Adam's first learning rate, from which it decays to zero along a cosine.
LEARNING_RATE = 0.02
# The factor on the squared weights in the loss, beside the squared error summed over the labelled frames.
WEIGHT_DECAY = 0.02
# These prevent a division by zero, if the landmarks never move or the pictures never change.
TINY_PIXELS = 1e-9
TINY_VARIANCE = 1e-30


def as_landmarks(landmarks: Clips | None, clips: Sequence[np.ndarray], several: bool) -> Landmarks:
    """Check the landmarks of all the clips, and concatenate them in time.

    `several` says that the user gave a list of clips, so that a list of landmarks has an entry for each.
    """
    if landmarks is None:
        raise InputError(
            "an appearance model needs landmarks; give `landmarks`: (x, y) for each frame and point"
        )
    given = list(landmarks) if several and isinstance(landmarks, list | tuple) else [landmarks]
    if len(given) != len(clips):
        raise InputError(
            f"there are {len(clips)} clips but {len(given)} sets of landmarks; give one for each"
        )
    parts = [_as_clip_landmarks(part, clip.shape) for part, clip in zip(given, clips, strict=True)]
    if len(counts := sorted({part.shape[1] for part in parts})) > 1:
        raise InputError(f"one clip has {counts[0]} landmarks and another {counts[-1]}; mark the same in all")
    points = np.concatenate(parts)
    _check_labelled_frames(points[_is_labelled(points)])
    return points


def _check_labelled_frames(labelled: Landmarks) -> None:
    """Check that enough frames are labelled, in pixels, with landmarks that can define a warp."""
    if len(labelled) < FEWEST_LABELLED:
        raise InputError(
            f"{len(labelled)} frames have landmarks; label at least {FEWEST_LABELLED}, and better 30"
        )
    if labelled.max() <= 1:
        raise InputError(
            "no landmark is beyond 1, so they look like shares of the frame; give them in pixels"
        )
    mean_pose = labelled.mean(0)
    count = len(mean_pose)
    # The second singular value is sqrt(count) times the points' RMS distance from their best line.
    if count < 3 or np.linalg.svd(mean_pose - mean_pose.mean(0))[1][1] < COINCIDENT_PIXELS * np.sqrt(count):
        raise InputError(f"the {count} landmarks are collinear; mark at least 3 that are not on one line")
    # This is each pair's greatest distance in any frame. The identity keeps a point from matching itself.
    apart = squareform(np.max([pdist(frame) for frame in labelled], axis=0)) + np.eye(count)
    if apart.min() < COINCIDENT_PIXELS:
        first, second = np.argwhere(apart < COINCIDENT_PIXELS)[0]
        raise InputError(f"landmarks {first} and {second} are repeated: one point in every frame; remove one")


def _is_labelled(points: Landmarks) -> Bool[np.ndarray, "T"]:
    return ~np.isnan(points[:, 0, 0])


def _as_clip_landmarks(landmarks: object, clip_shape: tuple[int, ...]) -> Landmarks:
    """Check one clip's landmarks: each frame has all of them or none, and they lie within the picture."""
    count, height, width, _ = clip_shape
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
    partly_labelled = np.flatnonzero(absent.any((1, 2)) & ~absent.all((1, 2)))
    if len(partly_labelled):
        frame = partly_labelled[0]
        raise InputError(
            f"frame {frame} has the wrong count of landmarks, {(~absent[frame].any(1)).sum()} of "
            f"{points.shape[1]}; give all of them or none"
        )
    # Pixel centres run from 0 to size - 1, and a landmark may lie up to one pixel beyond them.
    outside = np.argwhere(((points < -1) | (points > [width, height])).any(-1))
    if len(outside):
        frame, point = outside[0]
        raise InputError(
            "landmark {} of frame {} is out of frame, at x={:.5g}, y={:.5g} in {}x{}; give (x, y) in pixels, "
            "and `crop` less".format(point, frame, *points[frame, point], width, height)
        )
    return points


def propose_landmarks(frames: Clips, landmarks: Clips, *, key: PRNGKeyArray | None = None) -> Any:
    """Predict the landmarks of unlabelled frames, and return those of every frame.

    `landmarks` holds the (x, y) in pixels of L points, with the shape (T, L, 2), and is NaN in unlabelled
    frames. A feed-forward network learns to predict them from the frames' principal component scores (Gibson
    et al., 2000). `key` draws its initial weights, and the result is repeatable without one.

    The result is a NumPy array of the same shape, in which the given landmarks are unchanged. A list of clips
    takes a list of landmarks, and gives a list.
    """
    clips, several = complete_clips(frames, "the landmark regressor"), is_several(frames)
    points = fill_landmarks(clips, as_landmarks(landmarks, clips, several), key_or_default(key))
    return by_clip(points, clips) if several else points


def fill_landmarks(clips: Sequence[np.ndarray], points: Landmarks, key: PRNGKeyArray) -> Landmarks:
    """Replace the NaN in checked landmarks by the network's predictions, which are clipped to the picture."""
    known = _is_labelled(points)
    if known.all():
        return points
    inputs = _network_inputs(clips, points[known].reshape(-1, 2))
    inputs -= inputs[known].mean(0)
    mean = points[known].mean(0)
    # The targets get a total variance of 1, like the inputs.
    scale = np.sqrt(points[known].var(0).sum()) + TINY_PIXELS
    targets = ((points[known] - mean) / scale).reshape(known.sum(), -1)

    arrays = (jnp.asarray(array, float_type()) for array in (inputs[known], targets, inputs))
    predictions = _train_and_predict(key, *arrays)
    proposed = mean + scale * np.asarray(predictions, float).reshape(points.shape)
    height, width = clips[0].shape[1:3]
    return np.where(known[:, None, None], points, proposed.clip(0, np.array([width, height]) - 1))


def normalised_scores(states: Float[np.ndarray, "T r"], variances: np.ndarray) -> Float[np.ndarray, "T r"]:
    """Scale principal component scores of unit variance to the variances `variances / variances.sum()`."""
    return states * np.sqrt(variances[: states.shape[1]] / max(variances.sum(), TINY_VARIANCE))


def _network_inputs(
    clips: Sequence[np.ndarray], positions: Float[np.ndarray, "points 2"]
) -> Float[np.ndarray, "T r"]:
    """Compute every frame's principal component scores, from a small picture of the box around `positions`.

    `positions` are the (x, y) of all labelled landmarks in all frames. The scores have a total variance of 1.
    """
    margin = 1 + np.ptp(positions, axis=0) * CROP_MARGIN
    left, top = (positions.min(0) - margin).clip(0).astype(int)
    right, bottom = (positions.max(0) + margin).astype(int)
    crops = [clip[:, top : bottom + 1, left : right + 1] for clip in clips]
    shrink = jax.jit(lambda frame: rescale(frame, grid_shape(frame.shape, CROP_SIDE), blur=CROP_BLUR))
    small = np.stack([shrink(to_unit(frame)) for crop in crops for frame in crop])
    (states, variances), _ = principal_components([small])
    return normalised_scores(states[:, :NUM_INPUTS], variances[:NUM_INPUTS])


@jax.jit
@at_full_precision
def _train_and_predict(
    key: PRNGKeyArray,
    inputs: Float[Array, "labelled r"],
    targets: Float[Array, "labelled 2*L"],
    queries: Float[Array, "T r"],
) -> Float[Array, "T 2*L"]:
    """Train NUM_NETWORKS networks to map `inputs` to `targets`, and return their mean output for `queries`.

    Each has one hidden layer of tanh units. The inputs also feed the output directly, and that linear path
    extrapolates beyond the labelled poses.
    """
    num_inputs = inputs.shape[1]
    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, TRAINING_STEPS))

    def predict(weights: Weights, x: Array) -> Array:
        hidden_layer, output_layer = weights
        hidden = jnp.tanh(x @ hidden_layer[1:] + hidden_layer[0])
        return jnp.hstack([x, hidden, jnp.ones_like(x[:, :1])]) @ output_layer

    def loss(weights: Weights) -> Array:
        squared_error = jnp.sum((predict(weights, inputs) - targets) ** 2)
        return squared_error + WEIGHT_DECAY * sum(jnp.sum(layer**2) for layer in weights)

    def step(carry: tuple[Weights, optax.OptState], _: None) -> tuple[tuple[Weights, optax.OptState], None]:
        weights, state = carry
        updates, state = optimiser.update(jax.grad(loss)(weights), state)
        return (optax.apply_updates(weights, updates), state), None

    def run_network(hidden_layer: Array) -> Array:
        """Train one network from this hidden layer and an output layer of zeros, and predict `queries`."""
        weights = hidden_layer, jnp.zeros((num_inputs + NUM_HIDDEN_UNITS + 1, targets.shape[1]))
        (weights, _), _ = jax.lax.scan(step, (weights, optimiser.init(weights)), length=TRAINING_STEPS)
        return predict(weights, queries)

    hidden_layers = jax.random.normal(key, (NUM_NETWORKS, num_inputs + 1, NUM_HIDDEN_UNITS))
    return jax.vmap(run_network)(hidden_layers).mean(0)
