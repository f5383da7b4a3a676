"""`DynamicTexture`: fitting, conditioning and comparing. Its parameters, draws and density are in `model`.

A clip has T frames of H x W pixels with C channels, and a "value" is one channel of one pixel. A model has
n states, p lags and m inputs. Its `response` holds the inputs' gains and their standardisation. A *core* is
the plain Gaussian model that `linear()` returns, whose frames may leave [0, 1].
"""

from collections.abc import Collection, Sequence
from typing import Any, Literal, Self, overload

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from dtprob.core.checks import check_choice, check_count, check_memory, known_keywords
from dtprob.core.errors import InputError
from dtprob.core.frames import Clips, Frames, is_several
from dtprob.inference.iteration import Callback
from dtprob.inference.lds.martin import martin_distance
from dtprob.models.dynamic import bayes, fitting
from dtprob.models.dynamic.closed_form import ESTIMATORS, fit_closed_form
from dtprob.models.dynamic.ensemble import BayesianTexture
from dtprob.models.dynamic.model import StateSpaceTexture
from dtprob.models.dynamic.posterior import Posterior, evidence_of
from dtprob.models.dynamic.response import check_inputs, training_inputs
from dtprob.models.shared.limits import SMALLER_CLIP_ADVICE
from dtprob.models.shared.observations import (
    as_observation,
    check_something_observed,
    has_missing,
    training_clips,
)
from dtprob.models.shared.pytree import pytree

# For the memory check: conditioning holds about this many copies of the clip, and the Kalman smoother keeps
# about this many (p n, p n) matrices for each frame.
CLIP_COPIES = 4
SMOOTHER_MATRICES = 10


@pytree
class DynamicTexture(StateSpaceTexture):
    """A linear dynamical system whose output is a video.

        x_t = A_1 x_{t-1} + ... + A_p x_{t-p} + B v_t      v_t ~ N(0, I)
        y_t = mean + C x_t + w_t                           w_t ~ N(0, diag(r))

    y_t is a frame and x_t its hidden state. The A are `transition`, B is `process_factor`, C is `loadings`
    and r is `noise_variance`. The states start from their stationary distribution.

    A fitted model also passes `mean + C x_t` through a leveller, which steadies the contrast, and a palette,
    which matches each pixel's colours to the source; see `render`. `linear()` is the model without them.

    A model that was fitted with `inputs` u_t adds G_0 u_t + ... + G_p u_{t-p} to the first equation, with
    learnt gain matrices G. It needs inputs wherever it draws or scores.
    """

    @overload
    @classmethod
    def fit(  # type: ignore[overload-overlap]
        cls,
        frames: Clips,
        *,
        observed: Clips | None = ...,
        state_dim: int | None = ...,
        energy: float | None = ...,
        lags: int = ...,
        method: Literal["nuts", "svi"],
        noise: str = ...,
        linear: bool = ...,
        fps: float | None = ...,
        max_iterations: int | None = ...,
        tolerance: float | None = ...,
        callback: Callback | None = ...,
        key: PRNGKeyArray | None = ...,
        num_warmup: int | None = ...,
        num_samples: int | None = ...,
        num_chains: int | None = ...,
    ) -> BayesianTexture[Self]: ...

    @overload
    @classmethod
    def fit(
        cls,
        frames: Clips,
        *,
        observed: Clips | None = ...,
        state_dim: int | None = ...,
        energy: float | None = ...,
        lags: int = ...,
        method: str | None = ...,
        noise: str = ...,
        linear: bool = ...,
        fps: float | None = ...,
        inputs: ArrayLike | Sequence[ArrayLike] | None = ...,
        nearest: bool = ...,
        init: StateSpaceTexture | None = ...,
        fixed: Collection[str] | None = ...,
        prior: bool | None = ...,
        max_iterations: int | None = ...,
        tolerance: float | None = ...,
        callback: Callback | None = ...,
    ) -> Self: ...

    @classmethod
    @known_keywords
    def fit(
        cls,
        frames: Clips,
        *,
        observed: Clips | None = None,
        state_dim: int | None = None,
        energy: float | None = None,
        lags: int = 1,
        method: str | None = None,
        noise: str = "pixel",
        linear: bool = False,
        fps: float | None = None,
        inputs: ArrayLike | Sequence[ArrayLike] | None = None,
        nearest: bool = False,
        init: StateSpaceTexture | None = None,
        fixed: Collection[str] | None = None,
        prior: bool | None = None,
        max_iterations: int | None = None,
        tolerance: float | None = None,
        callback: Callback | None = None,
        key: PRNGKeyArray | None = None,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        num_chains: int | None = None,
    ) -> Self | BayesianTexture[Self]:
        """Learn from a clip, or from a list of clips of one frame size.

        Args:
            frames: (T, H, W) or (T, H, W, C), as uint8, uint16 or floats in [0, 1]. NaN is missing.
            observed: True where a value is known; see `condition`. A list gives one for each clip.
            state_dim: n, the number of states. By default `energy` sets it.
            energy: the share of the variance that the states keep; 0.99 by default.
            lags: p, the order of the autoregression. 2 gives the video texture of Campbell et al. (2002).
            method: "yule-walker" for synthesis, "ridge" for forecasts, or "least-squares", all in
                closed form; "em"; or "nuts" or "svi", which return a `BayesianTexture`. The
                default is "yule-walker", or "em" if any value is missing.
            noise: "pixel" for a variance for each value of a frame, or "shared" for one for all values.
            linear: leave out the leveller and the palette. Unlike those of `linear()`, draws are still
                clipped to [0, 1].
            fps: the frame rate, kept for whoever writes the draws to a file.
            inputs: (T, m) or (T,): known signals that drive the scene, such as the wind, in any units.
                A list gives them for each clip. The closed forms and "em" take them.

        Options of the closed forms:
            nearest: keep the source, and show its closest frame in place of each new one.

        Options of "em":
            init: a model to start from, in place of the closed form.
            fixed: the names of parameters to hold at their starting values.
            prior: whether to integrate out the loadings under a Gaussian prior, and shrink the dynamics as
                "ridge" does. It is on by default if any value is missing, or there are fewer than
                5 x lags x state_dim frames.
            max_iterations, tolerance: EM stops once an iteration gains less than `tolerance` nats
                for each observed value.
            callback: called with the iteration and the objective, which is the log likelihood or, with the
                prior, a variational lower bound.

        Options of "nuts", with defaults: key, num_warmup (300), num_samples (300) and num_chains (2).
        Options of "svi": key, num_samples (600), max_iterations (20), tolerance (1e-5 nats for each frame)
        and callback.
        """
        given: dict[str, Any] = {
            "nearest": nearest or None,  # False counts as not given
            "inputs": inputs,
            "init": init,
            "fixed": fixed,
            "prior": prior,
            "key": key,
            "max_iterations": max_iterations,
            "tolerance": tolerance,
            "callback": callback,
            "num_warmup": num_warmup,
            "num_samples": num_samples,
            "num_chains": num_chains,
        }
        options = {name: value for name, value in given.items() if value is not None}
        # The closed forms and EM can work on frames that are split over several devices.
        clips = training_clips(frames, observed, keep_sharded=method not in ("nuts", "svi"))
        missing = has_missing(clips)
        method = fitting.choose_method(method, missing, options)
        check_choice("noise", noise, ("pixel", "shared"))
        lags = check_count("lags", lags)
        settings = fitting.ModelSettings(
            state_dim=state_dim, energy=energy, lags=lags, noise=noise, linear=linear
        )
        # If `init` takes inputs, the new ones are standardised by its statistics.
        init_response = getattr(init, "response", None)
        if standardised_inputs := training_inputs(inputs, clips, is_several(frames), init_response):
            options["inputs"] = standardised_inputs
        if method in ESTIMATORS:
            fields, _ = fit_closed_form(clips, method=method, **settings, **options)
            return cls(**fields, fps=fps, method=method)
        if method == "em":
            return cls(**fitting.fit_by_em(clips, settings, **options), fps=fps, method=method)

        # NUTS and SVI start from a point estimate, and keep its mean and loadings.
        max_states = fitting.BAYES_MAX_STATES
        if missing:
            fields = fitting.fit_by_em(clips, settings, default_max_states=max_states)
        else:
            fields, _ = fit_closed_form(clips, method="ridge", default_max_states=max_states, **settings)
        fit_posterior = bayes.fit_nuts if method == "nuts" else bayes.fit_svi
        return fit_posterior(cls(**fields, fps=fps), clips, **options)

    def condition(
        self,
        frames: Frames,
        *,
        observed: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        parallel: bool = False,
    ) -> Posterior:
        """Return the posterior given a clip, or given the parts of it that are known, such as key frames.

        Args:
            observed: True where a value is known, as (T, H, W, C), (T, H, W), (H, W) or (T,). NaN
                in `frames` is missing too.
            inputs: (T, m), for a model that was fitted with them.
            parallel: run the Kalman recursions in O(log T) sequential steps, which suits accelerators.
        """
        self._refuse_batch()
        clip = as_observation(frames, self.frame_shape, observed, bounded=not self.is_core)
        check_something_observed(clip)
        matrix_bytes = self.lags * self.transition.nbytes  # the transition is (n, p n)
        needed = CLIP_COPIES * clip.nbytes + SMOOTHER_MATRICES * len(clip) * matrix_bytes
        check_memory(f"conditioning on {len(clip)} frames", needed, SMALLER_CLIP_ADVICE)
        rows = check_inputs(self.response, inputs, len(clip))
        return Posterior(self, jnp.asarray(clip), evidence_of(self, clip), parallel, rows)

    def distance(self, other: "DynamicTexture", *, horizon: int = 10) -> float:
        """Compute the Martin distance, which measures how much two models' motions differ.

        Without noise, the clips of `horizon` frames that a model produces from all its starting states form a
        subspace. The distance is sqrt(-sum log cos^2 a), over the principal angles a between the two models'
        subspaces. It is 0 between a model and itself in any basis of the states, and ignores the mean and
        the noise.
        """
        if not isinstance(other, DynamicTexture) or other.frame_shape != self.frame_shape:
            raise InputError(f"the distance from {self} needs a DynamicTexture of that size, not {other}")
        self._refuse_batch()
        other._refuse_batch()
        transitions = [np.asarray(model.transition, np.float64) for model in (self, other)]
        loadings = [np.asarray(model.loadings).reshape(model.state_dim, -1) for model in (self, other)]
        return martin_distance(transitions, loadings, check_count("horizon", horizon))
