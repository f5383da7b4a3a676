"""`BayesianTexture`: posterior draws of a dynamic texture's parameters, and predictive video from them."""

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
    """What `DynamicTexture.fit` returns for the methods "nuts" and "svi".

    Each video that it draws comes from one posterior draw of the parameters, picked by the key.
    """

    estimate: Model
    """The start. All draws share its mean, loadings and palette."""
    transition: Float[Array, "chains draws n pn"]
    process_factor: Float[Array, "chains draws n n"]
    noise_scale: Float[Array, "chains draws"]
    """A factor on the estimate's noise variance."""
    divergences: int = field(default=0, kw_only=True, metadata=STATIC)
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)
    method: str | None = field(default=None, kw_only=True, metadata=STATIC)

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

    def _at(self, index: ArrayLike) -> Model:
        at = jnp.divmod(index, self.noise_scale.shape[1])
        scale = self.noise_scale[at]
        if scale.ndim:  # in a plate
            scale = scale[..., None, None, None]
        return dataclasses.replace(
            self.estimate,
            transition=self.transition[at],
            process_factor=self.process_factor[at],
            noise_variance=scale * self.estimate.noise_variance,
            fps=self.fps,
            method=self.method,
        )

    def draw(self, key: PRNGKeyArray) -> Model:
        """One model from the posterior, to condition, score or sample like any other."""
        check_key(key)
        return self._at(jax.random.randint(key, (), 0, self.noise_scale.size))

    def program(self, num_frames: int, obs: Frames | None = None) -> Float[Array, "T H W C"]:
        """The posterior predictive in NumPyro: the site "draw", and then those of that model."""
        index = numpyro.sample("draw", dist.DiscreteUniform(0, self.noise_scale.size - 1))
        return self._at(index).program(num_frames, obs)

    def sample(
        self, key: PRNGKeyArray, num_frames: int, *, loop: bool = False, speed: float = 1, noise: bool = False
    ) -> Float[Array, "T H W C"]:
        """Posterior predictive video, with the options of `DynamicTexture.sample`."""
        model, key = self._pick(key)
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
        model, key = self._pick(key)
        return model.stream(key, chunk_size=chunk_size, period=period, speed=speed, noise=noise)

    def _pick(self, key: PRNGKeyArray) -> tuple[Model, PRNGKeyArray]:
        check_key(key)
        model_key, video_key = jax.random.split(key)
        return self.draw(model_key), video_key

    def reversed(self) -> Self:
        """Every draw, with time running backwards."""
        draws = reverse_each(Dynamics(self.transition, self.process_factor))
        return dataclasses.replace(self, estimate=self.estimate.reversed(), **draws._asdict())

    def eigenvalues(self) -> np.ndarray:
        """The poles of each draw, (chains, draws, p n), the slowest to decay first."""
        return np.array([[eigenvalues(draw) for draw in chain] for chain in np.asarray(self.transition)])

    def summary(self, prob: float = 0.9) -> dict[str, dict[str, np.ndarray]]:
        """NumPyro's summary of each parameter: mean, std, median, interval, n_eff and r_hat.

        SVI's draws are independent however poor its fit, so it has no n_eff or r_hat.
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
