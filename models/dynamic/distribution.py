"""The dynamic texture as a NumPyro distribution, with its states integrated out."""

from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dtprob.checks import check_count
from dtprob.frames import as_mask
from dtprob.inference import kalman, kalman_parallel
from dtprob.inference.evidence import Evidence, collapse
from dtprob.inference.linalg import precise
from dtprob.inference.playback import draw_path
from dtprob.models.observations import hide
from dtprob.models.pytree import is_concrete
from dtprob.models.sharding import namespace
from dtprob.models.sites import NoisyFrames, VideoDistribution

if TYPE_CHECKING:
    from dtprob.models.dynamic.texture import DynamicTexture


def kalman_form(parallel: bool) -> ModuleType:
    return kalman_parallel if parallel else kalman


@precise
def linear_frames(model: "DynamicTexture", states: Float[Array, "T n"]) -> Float[Array, "T H W C"]:
    """mean + C x."""
    return model.mean + jnp.tensordot(states, model.loadings, 1)


def evidence_of(model: "DynamicTexture", clip: Float[Array, "T H W C"]) -> Evidence:
    """What a clip says of the states. Its frames share a precision if they are seen to share a mask."""
    return _evidence(model, clip, is_concrete(clip) and bool(_has_steady_mask(clip)))


def _has_steady_mask(clip: Any) -> Any:
    missing = namespace(clip).isnan(clip)
    return (missing == missing[0]).all()


@partial(jax.jit, static_argnames="steady")
def _evidence(model: "DynamicTexture", clip: Float[Array, "T H W C"], steady: bool) -> Evidence:
    observed = ~jnp.isnan(clip[:1] if steady else clip)
    return collapse(
        (jnp.where(jnp.isnan(clip), 0, clip) - model.mean).reshape(len(clip), -1),
        model.loadings.reshape(model.state_dim, -1),
        jnp.broadcast_to(model.noise_variance, model.frame_shape).ravel(),
        observed.reshape(len(observed), -1),
    )


def log_likelihood(
    model: "DynamicTexture", clip: Float[Array, "T H W C"], parallel: bool
) -> Float[Array, ""]:
    score = partial(_log_likelihood, model, clip, parallel)
    if is_concrete(clip):
        return score(bool(_has_steady_mask(clip)))
    return jax.lax.cond(_has_steady_mask(clip), lambda: score(True), lambda: score(False))


@partial(jax.jit, static_argnums=(2, 3))
def _log_likelihood(model: "DynamicTexture", clip: Array, parallel: bool, steady: bool) -> Float[Array, ""]:
    return kalman_form(parallel).log_likelihood(model.dynamics, _evidence(model, clip, steady))


class MarginalVideo(VideoDistribution):
    """See `DynamicTexture.marginal`."""

    pytree_data_fields = ("model", "observed")
    pytree_aux_fields = ("parallel",)

    def __init__(self, model: "DynamicTexture", num_frames: int, observed: Any, parallel: bool) -> None:
        shape = (check_count("num_frames", num_frames), *model.frame_shape)
        self.model, self.parallel = model, parallel
        self.observed = None if observed is None else as_mask(observed, shape)
        super().__init__((), shape)

    @property
    def mean(self) -> Float[Array, "T H W C"]:
        return jnp.broadcast_to(self.model.mean, self.event_shape)

    def _draw(self, key: PRNGKeyArray) -> Array:
        path_key, noise_key = jax.random.split(key)
        states = draw_path(path_key, self.model.dynamics, self.event_shape[0])
        return NoisyFrames(linear_frames(self.model, states), self.model.noise_variance).sample(noise_key)

    def _score(self, clip: Array) -> Array:
        return log_likelihood(self.model, hide(clip, self.observed), self.parallel)
