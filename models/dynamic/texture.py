"""`DynamicTexture`: its parameters, its NumPyro program, and the methods that users call."""

from dataclasses import field, replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float

from dtprob.checks import check_choice, check_count, check_memory
from dtprob.errors import InputError
from dtprob.frames import describe, is_several
from dtprob.inference.dynamics import Dynamics, eigenvalues
from dtprob.inference.linalg import precise
from dtprob.inference.martin import martin_distance
from dtprob.inference.playback import reverse_dynamics
from dtprob.models.dynamic import fitting
from dtprob.models.dynamic.closed_form import ESTIMATORS, NOISE_FLOOR, SMALLER, fit_closed_form
from dtprob.models.dynamic.distribution import MarginalVideo, evidence_of, linear_frames, log_likelihood
from dtprob.models.dynamic.nearest import SourceFrames, nearest_frames
from dtprob.models.dynamic.posterior import Posterior
from dtprob.models.dynamic.spread import LoadingSpread
from dtprob.models.observations import (
    as_observation,
    check_something_observed,
    has_missing,
    training_clips,
    with_masks,
)
from dtprob.models.played import Played
from dtprob.models.pytree import (
    STATIC,
    check_shape,
    check_stable,
    pytree,
    settle_fields,
)
from dtprob.models.sites import NoisyFrames, path_sites, video_site
from dtprob.transforms.leveller import Leveller, apply_leveller
from dtprob.transforms.palette import Palette, apply_palette

# The smoother keeps about this many matrices of the history's size for each frame.
SMOOTHER_MATRICES = 10


@pytree
class DynamicTexture(Played):
    """A linear dynamical system whose output is a video.

        x_t = A_1 x_{t-1} + ... + A_p x_{t-p} + B v_t      v_t ~ N(0, I)
        y_t = mean + C x_t + w_t                           w_t ~ N(0, diag(r))

    The states start from their stationary law. A fitted model also passes `mean + C x_t` through a
    leveller and a palette, which hold it to the source's contrast and colours; see `render`.
    """

    mean: Float[Array, "H W C"]
    loadings: Float[Array, "n H W C"]
    """C, as one picture per state."""
    transition: Float[Array, "n pn"]
    """[A_1 ... A_p], side by side. It must be stable."""
    process_factor: Float[Array, "n k"]
    """B."""
    noise_variance: Float[Array, "..."] = NOISE_FLOOR  # type: ignore[assignment]
    """r: one number, or one for each value of a frame."""
    leveller: Leveller | None = field(default=None, kw_only=True)
    palette: Palette | None = field(default=None, kw_only=True)
    source: SourceFrames | None = field(default=None, kw_only=True)
    spread: LoadingSpread | None = field(default=None, kw_only=True)
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)
    """The frame rate of the source, if it is known."""
    method: str | None = field(default=None, kw_only=True, metadata=STATIC)
    """How the model was fitted."""

    def __post_init__(self) -> None:
        settle_fields(self, *fitting.PARAMETERS)
        _check_parameters(self)

    @classmethod
    def fit(
        cls,
        frames: Any,
        *,
        observed: Any = None,
        state_dim: int | None = None,
        energy: float | None = None,
        lags: int = 1,
        method: str | None = None,
        noise: str = "pixel",
        linear: bool = False,
        fps: float | None = None,
        **options: Any,
    ) -> Any:
        """Learn from a clip, or from a list of clips of one frame size.

        Args:
            frames: (T, H, W) or (T, H, W, C), as uint8, uint16 or floats in [0, 1]. NaN is missing.
            observed: True where a value is known; see `condition`. A list gives one for each clip.
            state_dim: n. By default `energy` sets it.
            energy: the share of the variance that the states keep; 0.99 by default.
            lags: p. 2 gives the video texture of Campbell et al. (2002).
            method: "yule-walker" for synthesis, "ridge" for forecasts, or "least-squares", all in
                closed form; "em"; or "nuts" or "svi", which return a `BayesianTexture`. The
                default is "yule-walker", or "em" if any value is missing.
            noise: "pixel" for a variance for each value of a frame, or "shared" for one in all.
            linear: leave out the leveller and the palette, so that the frames are Gaussian.
            fps: the frame rate, kept for whoever writes the draws to a file.

        Options of the closed forms:
            nearest: keep the source, and show its closest frame in place of each new one.

        Options of "em":
            init: a model to start from, in place of the closed form.
            fixed: the names of parameters to hold at their starting values.
            prior: whether to integrate out the loadings under a prior, and shrink the dynamics.
                By default, if any value is missing or there are under 5 p n frames.
            max_iterations, tolerance: it stops once an iteration gains less than `tolerance` nats
                for each observed value.
            callback: called with the iteration and the objective.

        Options of "nuts": key, num_warmup, num_samples and num_chains.
        Options of "svi": key, num_samples, max_iterations, tolerance and callback.
        """
        clips = training_clips(frames, observed, keep_sharded=method not in ("nuts", "svi"))
        missing = has_missing(clips)
        method = fitting.choose_method(method, missing, options)
        check_choice("noise", noise, ("pixel", "shared"))
        lags = check_count("lags", lags)
        shape: dict[str, Any] = {"state_dim": state_dim, "energy": energy, "lags": lags}
        shape |= {"noise": noise, "linear": linear}
        if method in ESTIMATORS:
            return cls(**fit_closed_form(clips, method=method, **shape, **options)[0], fps=fps, method=method)
        if method == "em":
            return cls(**fitting.fit_by_em(clips, shape, **options), fps=fps, method=method)

        from dtprob.models.dynamic import bayes  # it builds on this class

        if missing:
            fields = fitting.fit_by_em(clips, shape, most_states=fitting.BAYES_ORDER)
        else:
            fields = fit_closed_form(clips, method="ridge", default_most=fitting.BAYES_ORDER, **shape)[0]
        return (bayes.fit_nuts if method == "nuts" else bayes.fit_svi)(
            cls(**fields, fps=fps), clips, **options
        )

    @property
    def state_dim(self) -> int:
        return self.transition.shape[-2]

    @property
    def lags(self) -> int:
        return self.transition.shape[-1] // self.state_dim

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.mean.shape[-3:]

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.transition, self.process_factor)

    def eigenvalues(self) -> np.ndarray:
        """The poles of the dynamics, the slowest to decay first."""
        return eigenvalues(self.transition)

    def __repr__(self) -> str:
        return f"DynamicTexture({describe(self.frame_shape)}, state_dim={self.state_dim}, lags={self.lags})"

    @jax.jit
    @precise
    def render(self, states: Float[Array, "T n"]) -> Float[Array, "T H W C"]:
        """The frames that these states show, without noise and not yet clipped. O(T n N)."""
        if self.source is not None:
            return nearest_frames(self.source, states)
        if self.leveller is not None:
            states = apply_leveller(self.leveller, states)
        frames = linear_frames(self, states)
        return frames if self.palette is None else apply_palette(self.palette, frames)

    def program(self, num_frames: int, obs: ArrayLike | None = None) -> Float[Array, "T H W C"]:
        """The generative model in NumPyro.

        Its latent sites are standard normal: "start", (p n,), sets the states before the first
        frame, and "innovations", (T, k), are the v_t. Their density exists even when B B' is
        singular. "states", (T, n), is deterministic, and "video" is `render(states)` plus noise.
        """
        num_frames = check_count("num_frames", num_frames)
        states = numpyro.deterministic("states", path_sites(self.dynamics, num_frames))
        return video_site(NoisyFrames(self.render(states), self.noise_variance), obs)

    def reversed(self) -> "DynamicTexture":
        """The same texture with time running backwards: smoke sinks and waves leave the shore."""
        transition, process_factor = reverse_dynamics(self.dynamics)
        return replace(self, transition=transition, process_factor=process_factor)  # type: ignore[arg-type]

    def log_prob(self, frames: Any, *, observed: Any = None, parallel: bool = False) -> Float[Array, ""]:
        """The log density of a clip, or of a list of clips, with the states integrated out.

        This, `marginal` and `condition` are exact for the two linear equations above; the leveller
        and the palette play no part. O(T n N), and O(n^2 N) more whenever the mask changes.
        """
        pairs = with_masks(frames if is_several(frames) else [frames], observed, is_several(frames))
        clips = [as_observation(clip, self.frame_shape, mask) for clip, mask in pairs]
        return reduce(jnp.add, [log_likelihood(self, clip, parallel) for clip in clips])

    def marginal(self, num_frames: int, *, observed: Any = None, parallel: bool = False) -> dist.Distribution:
        """A NumPyro distribution over (T, H, W, C), with the states integrated out.

        It scores like `log_prob`, ignoring what `observed` hides, and draws whole unclipped clips.
        """
        return MarginalVideo(self, num_frames, observed, parallel)

    def condition(self, frames: Any, *, observed: Any = None, parallel: bool = False) -> Posterior:
        """The posterior given a clip.

        Args:
            observed: True where a value is known, as (T, H, W, C), (T, H, W), (H, W) or (T,). NaN
                in `frames` is missing too.
            parallel: pass the messages in O(log T) steps, which suits accelerators.
        """
        clip = as_observation(frames, self.frame_shape, observed)
        check_something_observed(clip)
        needed = 4 * clip.nbytes + SMOOTHER_MATRICES * len(clip) * self.lags * self.transition.nbytes
        check_memory(f"conditioning on {len(clip)} frames", needed, SMALLER)
        return Posterior(self, jnp.asarray(clip), evidence_of(self, clip), parallel)

    def distance(self, other: "DynamicTexture", *, horizon: int = 10) -> float:
        """The Martin distance: how unlike the motions are that two models can show in `horizon` frames.

        It is 0 between a model and itself in any basis, and ignores the mean and the noise.
        """
        if not isinstance(other, DynamicTexture) or other.frame_shape != self.frame_shape:
            raise InputError(f"the distance from {self} needs a DynamicTexture of that size, not {other}")
        transitions = [np.asarray(model.transition, np.float64) for model in (self, other)]
        loadings = [np.asarray(model.loadings).reshape(model.state_dim, -1) for model in (self, other)]
        return martin_distance(transitions, loadings, check_count("horizon", horizon))


def _check_parameters(model: DynamicTexture) -> None:
    frame, transition = model.mean.shape, model.transition.shape
    if len(frame) != 3 or frame[2] not in (1, 3) or 0 in frame:
        raise InputError(f"mean has shape {frame}, but needs (H, W, C) with 1 or 3 channels")
    if len(transition) != 2 or 0 in transition or transition[1] % transition[0]:
        raise InputError(f"transition has shape {transition}, but needs (n, n), or (n, p * n) for p lags")
    n = model.state_dim
    check_shape("loadings", model.loadings, (n, *frame))
    check_shape("process_factor", model.process_factor, (n, *(model.process_factor.shape[1:2] or (n,))))
    check_shape("noise_variance", model.noise_variance, (), frame)
    if model.leveller is not None:
        check_shape("leveller.weights", model.leveller.weights, (n,))
    if model.palette is not None:
        check_shape("palette.centre", model.palette.centre, frame)
    if model.source is not None:
        check_shape("source.frames", model.source.frames, (len(model.source.states), *frame))
    if model.spread is not None:
        check_shape("spread.group", model.spread.group, frame)
        check_shape("spread.factor", model.spread.factor, (len(model.spread.factor), n + 1, n + 1))
    check_stable(model.transition, model.noise_variance)
