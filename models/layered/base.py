"""What the exact and the approximate layered textures share: their parameters, labels and program."""

from dataclasses import field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dtprob.core.checks import check_count, check_positive
from dtprob.core.errors import InputError
from dtprob.core.frames import Frames, describe
from dtprob.core.tracing import broadcast_map, is_concrete
from dtprob.distributions.potts import Potts
from dtprob.inference.lds.dynamics import Dynamics, eigenvalues
from dtprob.inference.lds.lds_em import PARAMETERS
from dtprob.models.shared.distributions import LayerPaths
from dtprob.models.shared.pytree import STATIC, check_shape, check_stable, pytree, settle_fields
from dtprob.models.shared.sites import checked_site, video_site
from dtprob.models.shared.streaming import check_speed

PAPER_POTENTIALS = (0.99, 0.01)
Potentials = tuple[float, float] | None


def check_potentials(potentials: Any) -> Potentials:
    if potentials is None:
        return None
    if not isinstance(potentials, tuple | list) or len(potentials) != 2:
        raise InputError("potentials are two numbers, to agree and to differ, or None for independent labels")
    return check_positive("a potential", potentials[0]), check_positive("a potential", potentials[1])


@pytree
class Layers:
    """K sets of parameters for every pixel, and a label that picks one."""

    mean: Float[Array, "H W C"]
    loadings: Float[Array, "K n H W C"]
    transition: Float[Array, "K n n"]
    process_factor: Float[Array, "K n n"]
    noise_variance: Float[Array, "K H W C"]
    """One number for each layer may be given instead."""
    probabilities: Float[Array, "H W K"]
    """The probability of each label, given the clip that was fitted."""
    potentials: Potentials = field(default=PAPER_POTENTIALS, kw_only=True, metadata=STATIC)
    """The Potts prior's factors for neighbours that agree and that differ; None for independent labels."""
    label_logits: Float[Array, "H W K"] | None = field(default=None, kw_only=True)
    """What a fit adds to each label's log prior: its scribbles, and the cost of the pixel's loadings."""
    bonds: Float[Array, "4 H W"] | None = field(default=None, kw_only=True)
    """What a fit adds to the coupling of each edge; see `Potts`."""
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)
    method: str | None = field(default=None, kw_only=True, metadata=STATIC)
    is_core: bool = field(default=False, kw_only=True, metadata=STATIC)
    """Whether it came from `linear()`, and so draws from its own density: with the noise, and unclipped."""

    def __post_init__(self) -> None:
        settle_fields(self, *PARAMETERS, "probabilities", "label_logits", "bonds")
        object.__setattr__(self, "potentials", check_potentials(self.potentials))
        shape = self.loadings.shape
        if len(shape) != 5 or shape[4] not in (1, 3) or 0 in shape:
            raise InputError(f"loadings has shape {shape}, but needs (K, n, H, W, C) with 1 or 3 channels")
        (layers, n), frame = shape[:2], shape[2:]
        check_shape("mean", self.mean, frame)
        check_shape("transition", self.transition, (layers, n, n))
        check_shape("process_factor", self.process_factor, (layers, n, n))
        check_shape("probabilities", self.probabilities, (*frame[:2], layers))
        check_shape("noise_variance", self.noise_variance, (layers,), (layers, *frame))
        if self.label_logits is not None:
            check_shape("label_logits", self.label_logits, self.probabilities.shape)
        if self.bonds is not None:
            check_shape("bonds", self.bonds, (4, *frame[:2]))
        if self.noise_variance.ndim == 1:
            spread = jnp.broadcast_to(self.noise_variance[:, None, None, None], (layers, *frame))
            object.__setattr__(self, "noise_variance", spread)
        check_stable(self.transition, self.noise_variance)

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
        """Each layer's poles, (K, n), the slowest to decay first."""
        return np.stack([eigenvalues(transition) for transition in self.transition])

    def __repr__(self) -> str:
        sizes = f"{describe(self.frame_shape)}, layers={self.layers}, state_dim={self.state_dim}"
        return f"{type(self).__name__}({sizes}){'.linear()' * self.is_core}"

    def render(self, labels: Int[Array, "H W"], states: Array) -> Float[Array, "T H W C"]:
        raise NotImplementedError

    def _path_layers(self, labels: Int[Array, "H W"]) -> Int[Array, "*paths"]:
        """The layer whose dynamics each state process follows."""
        raise NotImplementedError

    def label_prior(self) -> Potts:
        """The prior of the labels, as `program` and the Gibbs kernel use it."""
        grid, potentials = self.frame_shape[:2], self.potentials or (1, 1)
        return Potts(grid, self.layers, potentials, logits=self.label_logits, bonds=self.bonds)

    def program(self, num_frames: int, obs: Frames | None = None) -> Float[Array, "T H W C"]:
        """The generative model in NumPyro, with the sites "labels", "states" and "video".

        The labels come from `label_prior()`, whose density is unnormalised; see `Potts`. Condition
        that site on `self.labels` for the law of `sample(..., noise=True)`.
        """
        num_frames = check_count("num_frames", num_frames)
        labels = checked_site("labels", self.label_prior())
        layers = broadcast_map(self._path_layers, (labels,), (2,))
        paths = LayerPaths(self.dynamics, layers, num_frames, layers.shape[labels.ndim - 2 :])
        states = checked_site("states", paths)
        frames = broadcast_map(self.render, (labels, states), (2, paths.event_dim))
        noise_variance = broadcast_map(partial(select_layer, self.noise_variance), (labels,), (2,))
        return video_site(frames, noise_variance, obs, bounded=not self.is_core)

    def _labels_or_own(self, labels: Any) -> Int[Array, "H W"]:
        if labels is None:
            return self.labels
        labels = jnp.asarray(labels)
        check_shape("labels", labels, self.mean.shape[:2])
        if is_concrete(labels) and not np.isin(labels, np.arange(self.layers)).all():
            raise InputError(f"labels must be whole numbers from 0 to {self.layers - 1}")
        return labels.astype(jnp.int32)

    def _speeds(self, speed: Any) -> list[float]:
        speeds = list(speed) if np.ndim(speed) else [speed] * self.layers
        if len(speeds) != self.layers:
            raise InputError(
                f"there are {self.layers} layers but {len(speeds)} speeds; give one, or one for each"
            )
        return [check_speed(speed) for speed in speeds]

    def _layer_paths(self, key: PRNGKeyArray, speed: Any) -> list[tuple[PRNGKeyArray, Dynamics, float]]:
        """Each layer has its own key, so a change of speed in one leaves the others as they were."""
        each = zip(self.transition, self.process_factor, self._speeds(speed), strict=True)
        return [(jax.random.fold_in(key, j), Dynamics(a, b), speed) for j, (a, b, speed) in enumerate(each)]


def select_layer(
    per_layer: Float[Array, "K ... H W C"], labels: Int[Array, "H W"]
) -> Float[Array, "... H W C"]:
    """Each pixel's entry for its own layer."""
    chosen = per_layer[0]
    for layer in range(1, len(per_layer)):
        chosen = jnp.where(labels[..., None] == layer, per_layer[layer], chosen)
    return chosen
