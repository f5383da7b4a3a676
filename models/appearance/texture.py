"""`AppearanceTexture`: its parameters, its NumPyro program, and the methods that users call.

A video is T frames of H x W pixels with C channels, and the "source" is the footage that the model was fitted
to. The base class supplies `sample` and `stream`. They draw states from `dynamics`, pass them to `render`,
and add pixel noise of `noise_variance` if asked to.
"""

from dataclasses import field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dtprob.core.checks import check_count
from dtprob.core.errors import InputError
from dtprob.core.frames import Clips, Frames, describe, is_several
from dtprob.core.tracing import broadcast_map, map_in_turn
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.process import StateProcess
from dtprob.inference.linalg import at_full_precision
from dtprob.models.appearance.fitting import fit_fields
from dtprob.models.appearance.landmarks import as_landmarks, fill_landmarks
from dtprob.models.dynamic.texture import DynamicTexture
from dtprob.models.shared.autoregressive import AutoregressiveTexture
from dtprob.models.shared.components import check_state_dim, most_states
from dtprob.models.shared.conditioning import derived_site
from dtprob.models.shared.observations import complete_clips
from dtprob.models.shared.pytree import STATIC, check_shape, convert_fields_to_arrays, key_or_default, pytree
from dtprob.models.shared.sites import PATH_SITES, state_sites, video_site
from dtprob.transforms.leveller import apply_leveller
from dtprob.transforms.thin_plate import warp


@pytree
class AppearanceTexture(AutoregressiveTexture):
    """A model of a face or other object whose shape and texture change together.

    It is the combined appearance model in section 4.2 of Campbell et al. (2002). One state x_t, of n
    dimensions, both moves L landmarks and sets the picture that is warped onto them:

        x_t         = A_1 x_{t-1} + A_2 x_{t-2} + B v_t
        landmarks_t = neutral + S x_t
        y_t         = the picture mean + C x_t, warped from the neutral pose to landmarks_t

    Here y_t is frame t, A_1 and A_2 are the transition matrices, and B v_t is Gaussian process noise. S is
    `shape_loadings`, and C is the loadings of `texture`.
    """

    texture: DynamicTexture
    """The dynamics of x, and the picture in the neutral pose."""
    neutral: Float[Array, "L 2"]
    """The neutral pose: each landmark's mean (x, y) in pixels, from the centre of the top left pixel."""
    shape_loadings: Float[Array, "n L 2"]
    """S, which maps the state to the landmarks' displacements."""
    signature: Float[Array, "T n"] | None = field(default=None, kw_only=True)
    """The states of the source's own frames, which the paper calls a signature. They are kept for plots."""
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        convert_fields_to_arrays(self, "neutral", "shape_loadings")
        if not isinstance(self.texture, DynamicTexture):
            raise InputError(f"texture must be a DynamicTexture, not a {type(self.texture).__name__}")
        self.texture._refuse_batch()
        check_shape("neutral", self.neutral, (self.neutral.size // 2, 2))
        check_shape("shape_loadings", self.shape_loadings, (self.state_dim, *self.neutral.shape))
        if self.signature is not None:
            check_shape("signature", self.signature, (*self.signature.shape[:1], self.state_dim))

    @classmethod
    def fit(
        cls,
        frames: Clips,
        landmarks: Clips | None = None,
        *,
        state_dim: int | None = None,
        energy: float | None = None,
        lags: int = 2,
        linear: bool = False,
        fps: float | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Self:
        """Fit the model to a clip and its landmarks, or to a list of each.

        Args:
            landmarks: the (x, y) of L points in each frame, in pixels, with the shape (T, L, 2). A frame
                whose landmarks are all NaN is unlabelled, and gets those that `propose_landmarks` predicts.
            state_dim: n, the dimension of the combined space of shape and texture. The default is 20.
            energy: the share of the variance that this space should keep, in place of `state_dim`.
            lags: the order of the autoregression.
            linear: leave out the leveller, a gain on the states that steadies the contrast, and the palette,
                which matches each pixel's colours to the source.
            key: for `propose_landmarks`. The fit is repeatable without one.
        """
        clips, lags = complete_clips(frames, "an appearance fit"), check_count("lags", lags)
        points = as_landmarks(landmarks, clips, is_several(frames))
        max_states = most_states(clips, lags, "yule-walker")  # the estimator that will fit the dynamics
        check_state_dim(clips, state_dim, energy, max_states, "appearance")
        points = fill_landmarks(clips, points, key_or_default(key))
        return cls(**fit_fields(clips, points, state_dim, energy, lags, linear), fps=fps)

    @property
    def state_dim(self) -> int:
        return self.texture.state_dim

    @property
    def lags(self) -> int:
        return self.texture.lags

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.texture.frame_shape

    @property
    def dynamics(self) -> Dynamics:
        return self.texture.dynamics

    @property
    def noise_variance(self) -> Array:
        return self.texture.noise_variance

    def eigenvalues(self) -> np.ndarray:
        """Return the poles of the dynamics, the slowest to decay first."""
        return self.texture.eigenvalues()

    def __repr__(self) -> str:
        landmarks = self.neutral.shape[-2]
        return f"AppearanceTexture({describe(self.frame_shape)}, state_dim={self.state_dim}, {landmarks=})"

    @at_full_precision
    def _landmarks(self, states: Float[Array, "T n"]) -> Float[Array, "T L 2"]:
        """Compute the landmarks of these states.

        `texture.render` scales the states by its leveller, so the same is done here to keep the two in step.
        """
        if self.texture.leveller is not None:
            states = apply_leveller(self.texture.leveller, states)
        return self.neutral + jnp.tensordot(states, self.shape_loadings, 1)

    @jax.jit
    def render(self, states: Float[Array, "T n"]) -> Float[Array, "T H W C"]:
        """Render the frames that these states show, without noise or clipping."""
        pictures, landmarks = self.texture.render(states), self._landmarks(states)
        return map_in_turn(lambda picture, pose: warp(picture, self.neutral, pose), pictures, landmarks)

    def program(self, num_frames: int, obs: Frames | None = None) -> Float[Array, "T H W C"]:
        """Run the generative model as a NumPyro program, and return the frames.

        As in `DynamicTexture.program`, the standard normal sites "start" and "innovations" give the "states",
        and `obs` observes the site "video". There is also the deterministic "landmarks", of shape (T, L, 2).
        """
        states = state_sites(StateProcess(*self.dynamics), check_count("num_frames", num_frames))
        ranks = (2,)  # the states are (T, n); any axes before those come from plates, and are mapped over
        # PATH_SITES are the sampled sites from which this deterministic one follows.
        derived_site("landmarks", broadcast_map(self._landmarks, (states,), ranks), PATH_SITES)
        return video_site(broadcast_map(self.render, (states,), ranks), self.noise_variance, obs)

    def reversed(self) -> Self:
        """Return the same texture with time running backwards."""
        return replace(self, texture=self.texture.reversed())
