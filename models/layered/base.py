"""What the exact and the approximate layered textures share: their parameters, labels and program.

A clip has T frames of H x W pixels with C channels. Each pixel has a *label*, which gives it to one of K
*layers*. A layer is a linear dynamical system with n states:

    x_t = A x_{t-1} + B v_t        y_t = mean + C x_t + w_t        v_t ~ N(0, I), w_t ~ N(0, r)

Both models have these parameters and the same Potts prior on the labels, equations 4 and 5 of Chan and
Vasconcelos (2005). They differ only in which pixels share a *path*, a sequence of states x. The exact model
has one path for each layer, and the approximate model one for each channel of each pixel.
"""

from collections.abc import Sequence
from dataclasses import field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dtprob.core.checks import check_count, check_positive
from dtprob.core.errors import InputError
from dtprob.core.frames import Frames, describe
from dtprob.core.tracing import broadcast_map, is_concrete
from dtprob.distributions.potts import Potts
from dtprob.inference.discrete.potts import EDGES
from dtprob.inference.lds.dynamics import Dynamics, eigenvalues
from dtprob.inference.lds.lds_em import PARAMETERS
from dtprob.models.shared.distributions import LayerPaths
from dtprob.models.shared.pytree import (
    STATIC,
    check_shape,
    check_transition_and_noise,
    convert_fields_to_arrays,
    pytree,
)
from dtprob.models.shared.sites import checked_site, video_site
from dtprob.models.shared.streaming import check_speed

Potentials = tuple[float, float] | None
"""The Potts prior's factors for two neighbours that agree and that differ, or None for independent labels."""
Speed = float | Sequence[float]
"""One playback speed for all layers, or one for each."""

# The values of gamma_1 and gamma_2, from equation 5, in the paper's experiments.
PAPER_POTENTIALS = (0.99, 0.01)


def check_potentials(potentials: object) -> Potentials:
    """Check that the potentials are None or two positive numbers, and return those as a tuple."""
    if potentials is None:
        return None
    if not isinstance(potentials, tuple | list) or len(potentials) != 2:
        raise InputError("potentials are two numbers, to agree and to differ, or None for independent labels")
    return check_positive("a potential", potentials[0]), check_positive("a potential", potentials[1])


@pytree
class Layers:
    """The base of both layered models: K linear systems, and a label that gives each pixel to one of them.

    Every layer has loadings and a noise variance for every pixel, so the labels can be changed.
    """

    mean: Float[Array, "H W C"]
    """The mean frame, which all layers share."""
    loadings: Float[Array, "K n H W C"]
    """C, which maps a layer's state to the pixels."""
    transition: Float[Array, "K n n"]
    """A, each layer's transition matrix."""
    process_factor: Float[Array, "K n n"]
    """B, such that B B' is the covariance of a layer's process noise."""
    noise_variance: Float[Array, "K H W C"]
    """r, the variance of the pixel noise. One number for each layer may be given instead."""
    probabilities: Float[Array, "H W K"]
    """The probability of each label, given the clip that was fitted."""
    potentials: Potentials = field(default=PAPER_POTENTIALS, kw_only=True, metadata=STATIC)
    """The Potts prior's factors for neighbours that agree and that differ; None for independent labels."""
    label_logits: Float[Array, "H W K"] | None = field(default=None, kw_only=True)
    """What a fit adds to each label's log prior. It rules out labels that contradict those that the user gave
    to `fit` as `init`. It also holds the log Occam factor, if the fit integrated out the loadings."""
    bonds: Float[Array, "4 H W"] | None = field(default=None, kw_only=True)
    """What a fit adds to the log prior, in nats, for each pair of neighbours that agree. The first axis is
    the direction from a pixel to its neighbour: right, down-left, down and down-right."""
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)
    method: str | None = field(default=None, kw_only=True, metadata=STATIC)
    """The kind of EM that fitted the model: "variational" or "gibbs"."""
    is_core: bool = field(default=False, kw_only=True, metadata=STATIC)
    """Whether this is the *core*, the plain Gaussian model that a subclass's `linear()` returns. Its draws
    follow its density exactly, so they have the pixel noise and are not clipped to [0, 1]."""

    def __post_init__(self) -> None:
        # This converts the arrays to JAX floats. PARAMETERS names the first five fields.
        convert_fields_to_arrays(self, *PARAMETERS, "probabilities", "label_logits", "bonds")
        object.__setattr__(self, "potentials", check_potentials(self.potentials))
        shape = self.loadings.shape
        if len(shape) != 5 or shape[4] not in (1, 3) or 0 in shape:
            raise InputError(f"loadings has shape {shape}, but needs (K, n, H, W, C) with 1 or 3 channels")
        layers, n = shape[:2]
        frame = shape[2:]
        check_shape("mean", self.mean, frame)
        check_shape("transition", self.transition, (layers, n, n))
        check_shape("process_factor", self.process_factor, (layers, n, n))
        check_shape("probabilities", self.probabilities, (*frame[:2], layers))
        check_shape("noise_variance", self.noise_variance, (layers,), (layers, *frame))
        if self.label_logits is not None:
            check_shape("label_logits", self.label_logits, self.probabilities.shape)
        if self.bonds is not None:
            check_shape("bonds", self.bonds, (len(EDGES), *frame[:2]))
        if self.noise_variance.ndim == 1:
            per_pixel = jnp.broadcast_to(self.noise_variance[:, None, None, None], (layers, *frame))
            object.__setattr__(self, "noise_variance", per_pixel)
        check_transition_and_noise(self.transition, self.noise_variance)

    @property
    def layers(self) -> int:
        return self.transition.shape[-3]

    @property
    def state_dim(self) -> int:
        return self.transition.shape[-1]

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.mean.shape[-3:]

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.transition, self.process_factor)

    @property
    def labels(self) -> Int[Array, "H W"]:
        """The most probable layer of each pixel. A fit numbers its layers from the largest down."""
        return self.probabilities.argmax(-1)

    def eigenvalues(self) -> np.ndarray:
        """Return the eigenvalues of each layer's transition, as (K, n), with the slowest to decay first."""
        return np.stack([eigenvalues(transition) for transition in self.transition])

    def __repr__(self) -> str:
        sizes = f"{describe(self.frame_shape)}, layers={self.layers}, state_dim={self.state_dim}"
        return f"{type(self).__name__}({sizes}){'.linear()' * self.is_core}"

    def render(self, labels: Int[Array, "H W"], states: Array) -> Float[Array, "T H W C"]:
        """Render the frames that these labels and states show, without noise or clipping."""
        raise NotImplementedError

    def _path_layers(self, labels: Int[Array, "H W"]) -> Int[Array, "*paths"]:
        """Return the layer whose dynamics each path follows, for `program` and the Gibbs kernel.

        The result has an entry for each path: it is (K,) in the exact model, and (H, W, C) in the approximate
        one.
        """
        raise NotImplementedError

    def label_prior(self) -> Potts:
        """Return the prior on the labels, as `program` and the Gibbs kernel use it."""
        # Equal factors for agreeing and differing make the labels independent.
        grid, potentials = self.frame_shape[:2], self.potentials or (1, 1)
        return Potts(grid, self.layers, potentials, logits=self.label_logits, bonds=self.bonds)

    def program(self, num_frames: int, obs: Frames | None = None) -> Float[Array, "T H W C"]:
        """Run the generative model as a NumPyro program, with the sites "labels", "states" and "video".

        The labels come from `label_prior()`, whose density is unnormalised; see `Potts`. If that site is
        conditioned on `self.labels`, the frames have the distribution of `sample(..., noise=True)`. `obs` is
        an observed video, with NaN for missing values.
        """
        num_frames = check_count("num_frames", num_frames)
        labels = checked_site("labels", self.label_prior())
        # Inside a plate the sites have batch axes, and `broadcast_map` maps over those. Its last argument
        # gives the number of axes that each array has without them.
        path_layers = broadcast_map(self._path_layers, (labels,), (2,))
        num_batch_axes = labels.ndim - 2
        paths = LayerPaths(self.dynamics, path_layers, num_frames, path_layers.shape[num_batch_axes:])
        states = checked_site("states", paths)
        frames = broadcast_map(self.render, (labels, states), (2, paths.event_dim))
        noise_variance = broadcast_map(partial(select_layer, self.noise_variance), (labels,), (2,))
        return video_site(frames, noise_variance, obs, bounded=not self.is_core)

    def _labels_or_own(self, labels: ArrayLike | None) -> Int[Array, "H W"]:
        """Check and return the given labels, or return the fitted ones if there are none."""
        if labels is None:
            return self.labels
        labels = jnp.asarray(labels)
        check_shape("labels", labels, self.mean.shape[:2])
        if is_concrete(labels) and not np.isin(labels, np.arange(self.layers)).all():
            raise InputError(f"labels must be whole numbers from 0 to {self.layers - 1}")
        return labels.astype(jnp.int32)

    def _speeds(self, speed: Speed) -> list[float]:
        """Check `speed`, and return one speed for each layer."""
        speeds = list(speed) if np.ndim(speed) else [speed] * self.layers  # type: ignore[arg-type]
        if len(speeds) != self.layers:
            raise InputError(
                f"there are {self.layers} layers but {len(speeds)} speeds; give one, or one for each"
            )
        return [check_speed(speed) for speed in speeds]

    def _path_settings(self, key: PRNGKeyArray, speed: Speed) -> list[tuple[PRNGKeyArray, Dynamics, float]]:
        """Return the key, the dynamics and the speed with which each layer's states are drawn.

        Each layer has its own key, so a change of speed in one leaves the others as they were.
        """
        layers = zip(self.transition, self.process_factor, self._speeds(speed), strict=True)
        return [
            (jax.random.fold_in(key, number), Dynamics(transition, factor), layer_speed)
            for number, (transition, factor, layer_speed) in enumerate(layers)
        ]


def select_layer(
    per_layer: Float[Array, "K ... H W C"], labels: Int[Array, "H W"]
) -> Float[Array, "... H W C"]:
    """Pick, at each pixel, the entry of `per_layer` for that pixel's label."""
    chosen = per_layer[0]
    for layer in range(1, len(per_layer)):
        chosen = jnp.where(labels[..., None] == layer, per_layer[layer], chosen)
    return chosen
