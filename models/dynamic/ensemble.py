"""`BayesianTexture`: posterior draws of a dynamic texture's parameters, and predictive video from them.

Only the dynamics and the noise level differ between the draws, so the rest is stored once. The model has n
states and p lags, and a video is T frames of H x W pixels with C channels.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import field
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.diagnostics
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.core.checks import check_positive
from dtprob.core.errors import InputError
from dtprob.core.frames import Frames
from dtprob.core.tracing import check_key
from dtprob.inference.lds.dynamics import Dynamics, eigenvalues
from dtprob.inference.lds.playback import reverse_each
from dtprob.models.dynamic.model import StateSpaceTexture
from dtprob.models.shared.pytree import STATIC, check_shape, pytree

Model = TypeVar("Model", bound=StateSpaceTexture)


@pytree
class BayesianTexture(Generic[Model]):
    """A posterior over dynamic textures, which `DynamicTexture.fit` returns for the methods "nuts" and "svi".

    Each video that it samples comes from one posterior draw of the parameters, picked by the key.
    """

    estimate: Model
    """The point estimate from which inference started. All draws share its mean and loadings, and its
    corrections of colour and contrast."""
    transition: Float[Array, "chains draws n pn"]
    """The matrices [A_1 ... A_p] of the states' autoregression, side by side."""
    process_factor: Float[Array, "chains draws n n"]
    """B, a factor of the covariance B B' of the process noise."""
    noise_scale: Float[Array, "chains draws"]
    """The factor by which each draw multiplies the estimate's noise variance."""
    divergences: int = field(default=0, kw_only=True, metadata=STATIC)
    """The number of divergent transitions of NUTS. It is 0 for SVI."""
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)
    """The frame rate of the source, if it is known."""
    method: str | None = field(default=None, kw_only=True, metadata=STATIC)
    """How the draws were made: by "nuts", or by "svi", whose draws count as one chain."""

    def __post_init__(self) -> None:
        draws = self.noise_scale.shape
        if len(draws) != 2 or 0 in draws:
            raise InputError(f"noise_scale has shape {draws}, but needs (chains, draws)")
        check_shape("transition", self.transition, (*draws, *self.estimate.transition.shape))
        check_shape("process_factor", self.process_factor, (*draws, *[self.estimate.state_dim] * 2))
        if self.fps is not None:
            check_positive("fps", self.fps)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.estimate.frame_shape

    def __repr__(self) -> str:
        return f"BayesianTexture({self.noise_scale.size} draws of {self.estimate})"

    def _model_at(self, index: ArrayLike) -> Model:
        """Return the draw with this index, counted through all chains. Several indices give a batch."""
        chain_and_draw = jnp.divmod(index, self.noise_scale.shape[1])
        scale = self.noise_scale[chain_and_draw]
        if scale.ndim:
            # Inside a plate there is a batch of indices. Each scale must broadcast over a frame's (H, W, C).
            scale = scale[..., None, None, None]
        return dataclasses.replace(
            self.estimate,
            transition=self.transition[chain_and_draw],
            process_factor=self.process_factor[chain_and_draw],
            noise_variance=scale * self.estimate.noise_variance,
            fps=self.fps,
            method=self.method,
        )

    def draw(self, key: PRNGKeyArray) -> Model:
        """Pick one model from the posterior, to condition, score or sample like any other."""
        check_key(key)
        return self._model_at(jax.random.randint(key, (), 0, self.noise_scale.size))

    def program(self, num_frames: int, obs: Frames | None = None) -> Float[Array, "T H W C"]:
        """Run the posterior predictive in NumPyro. The site "draw" picks a model, whose own sites follow."""
        index = numpyro.sample("draw", dist.DiscreteUniform(0, self.noise_scale.size - 1))
        return self._model_at(index).program(num_frames, obs)

    def sample(
        self, key: PRNGKeyArray, num_frames: int, *, loop: bool = False, speed: float = 1, noise: bool = False
    ) -> Float[Array, "T H W C"]:
        """Draw posterior predictive video, with the options of `DynamicTexture.sample`."""
        model, key = self._model_and_key(key)
        return model.sample(key, num_frames, loop=loop, speed=speed, noise=noise)

    def stream(
        self,
        key: PRNGKeyArray,
        *,
        chunk_size: int | None = None,
        period: int | None = None,
        speed: float = 1,
        noise: bool = False,
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Stream endless video from one posterior draw, with the options of `DynamicTexture.stream`."""
        model, key = self._model_and_key(key)
        return model.stream(key, chunk_size=chunk_size, period=period, speed=speed, noise=noise)

    def _model_and_key(self, key: PRNGKeyArray) -> tuple[Model, PRNGKeyArray]:
        """Pick a model with one half of the key, and return the other half for its video."""
        check_key(key)
        model_key, video_key = jax.random.split(key)
        return self.draw(model_key), video_key

    def reversed(self) -> Self:
        """Return the posterior with time running backwards in every draw."""
        draws = reverse_each(Dynamics(self.transition, self.process_factor))
        return dataclasses.replace(self, estimate=self.estimate.reversed(), **draws._asdict())

    def eigenvalues(self) -> np.ndarray:
        """Return the poles of each draw, (chains, draws, p n), with the slowest to decay first."""
        return np.array([[eigenvalues(draw) for draw in chain] for chain in np.asarray(self.transition)])

    def summary(self, prob: float = 0.9) -> dict[str, dict[str, np.ndarray]]:
        """Return NumPyro's summary of each parameter: mean, std, median, interval, n_eff and r_hat.

        The interval holds the probability `prob`. SVI's draws are independent however poor its fit, so its
        summary has no n_eff or r_hat.
        """
        sites = {
            "transition": self.transition,
            "process_covariance": self.process_factor @ self.process_factor.mT,
            "noise_scale": self.noise_scale,
        }
        with np.errstate(divide="ignore", invalid="ignore"):  # a stuck chain has no variance
            summary = numpyro.diagnostics.summary(
                {k: np.asarray(v, np.float64) for k, v in sites.items()}, prob
            )
        if self.method != "nuts":
            for site in summary.values():
                del site["n_eff"], site["r_hat"]
        return summary
