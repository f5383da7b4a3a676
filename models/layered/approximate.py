"""`ApproximateLayeredTexture`: every pixel has a state process of its own, with its layer's dynamics.

A clip has T frames of H x W pixels with C channels. Each pixel has a *label*, which gives it to one of K
*layers*, each a linear dynamical system with n states. A *column* is the time series of one channel of one
pixel, and there are N = H W C of them. The parameters are fields of the base class, `Layers`. Its flag
`is_core` marks the plain Gaussian model that `linear()` returns.
"""

from collections.abc import Iterator
from dataclasses import field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from dtprob.core.buffers import FLOAT32_BYTES
from dtprob.core.checks import check_choice, check_count, check_memory
from dtprob.core.frames import Clips, Frames, as_clips
from dtprob.core.tracing import check_key, is_concrete
from dtprob.inference.iteration import Callback
from dtprob.inference.layers import pixel_processes
from dtprob.inference.layers.layered import Fit, column_weights
from dtprob.inference.layers.pixel_processes import Layer, Output
from dtprob.inference.lds.dynamics import stationary_factor
from dtprob.inference.linalg import at_full_precision
from dtprob.models.layered import columns, fitting
from dtprob.models.layered.base import PAPER_POTENTIALS, Layers, Potentials, select_layer
from dtprob.models.layered.gibbs import ApproximateGibbs
from dtprob.models.layered.start import CentredClips
from dtprob.models.shared.limits import NOISE_FLOOR, SMALLER_CLIP_ADVICE
from dtprob.models.shared.observations import as_observation, check_something_observed, complete_clips
from dtprob.models.shared.pytree import STATIC, pytree
from dtprob.models.shared.streaming import DRAW_COPIES, FRAME_INDEX_RANGE, chunk_length, finish

# For estimates of memory: a fit's smoother holds about this many arrays of (T, T, n) floats.
SMOOTHER_ARRAYS = 10
# Conditioning holds about this many copies of the states of every column under every layer.
POSTERIOR_COPIES = 3
# This is added to each column's weight in an average, so that a layer without pixels still has one.
TINY_WEIGHT = 1e-9


@pytree
class ApproximateLayeredTexture(Layers):
    """The approximate layered dynamic texture: equation 3 of Chan and Vasconcelos (2005).

        x_it = A^j x_{i,t-1} + B^j v_it                for j = z_i
        y_it = mean_i + C_i^j x_it + w_it              with w_it ~ N(0, r_i^j)

    Here y_it is one channel of pixel i at time t, z_i is its label, and x_it is its own state. A is
    `transition`, B is `process_factor`, C is `loadings`, r is `noise_variance`, and v is standard normal.
    Given the labels the states are all independent, so the model tells layers apart by their temporal spectra
    alone, and its draws look like noise.
    """

    tied: bool = field(default=False, kw_only=True, metadata=STATIC)
    """Whether C_i^j / sqrt(r_i^j) is the same for all i, so that a layer needs only one Kalman smoother."""

    @classmethod
    def fit(
        cls,
        frames: Clips,
        *,
        layers: int | None = None,
        state_dim: int | None = None,
        method: str | None = None,
        potentials: Potentials = PAPER_POTENTIALS,
        borders: bool = True,
        init: ArrayLike | None = None,
        noise: str = "pixel",
        max_iterations: int = fitting.MAX_ITERATIONS,
        tolerance: float = fitting.TOLERANCE,
        callback: Callback | None = None,
        key: PRNGKeyArray | None = None,
        fps: float | None = None,
    ) -> Self:
        """Fit the layers and their labels by EM. The arguments are those of `LayeredTexture.fit`.

        Unlike that model, this one keeps EM's parameters as they are. So it has `state_dim` states: 10 by
        default, or fewer in a short clip.

        With `noise="pixel"`, the pixels of a layer differ only in scale. `"shared"` is the paper's
        model, with free loadings for each pixel and one variance for each layer. That needs a
        Kalman smoother for every pixel and layer, and suits only small frames.
        """
        check_choice("noise", noise, ("pixel", "shared"))
        clips = complete_clips(frames, "a layered fit")
        problem = fitting.make_problem(
            clips, state_dim, potentials, method, key, max_iterations, tolerance, callback
        )
        data, tied = problem.data, noise == "pixel"
        # A layer's Kalman smoother is linear, so EM finds it as a matrix, by smoothing all T unit impulses of
        # T frames at once. That takes memory of O(T^2 n).
        longest = max(data.lengths)
        needed_bytes = SMOOTHER_ARRAYS * FLOAT32_BYTES * longest**2 * problem.state_dim
        check_memory(f"smoothing {longest} frames", needed_bytes, remedy=SMALLER_CLIP_ADVICE)
        estimate = partial(_first_parameters, data, problem.state_dim, tied)
        run = partial(fitting.run_em, problem, _make_engine(data), estimate, borders=borders)
        ((dynamics, output), probabilities), start = fitting.fit_layers(run, data, layers, init)

        # EM has the loadings divided by sqrt(r), as (K, N, n), or as (K, 1, n) if they are tied.
        loadings = (output.scaled_loadings * np.sqrt(output.noise_variance)[..., None]).mT
        num_layers = len(probabilities)
        return cls(
            mean=data.mean,  # type: ignore[arg-type]
            loadings=loadings.reshape(num_layers, -1, *data.mean.shape),
            **dynamics._asdict(),
            noise_variance=output.noise_variance.reshape(num_layers, *data.mean.shape),
            probabilities=jnp.moveaxis(probabilities, 0, -1),
            **fitting.label_prior_fields(problem, start, borders),
            tied=tied,
            fps=fps,
            method=problem.method,
        )

    def _parameters(self) -> Layer:
        """Return the model's parameters in the form that the EM steps take."""
        return columns.standardised_layers(self, self.tied)

    def linear(self) -> Self:
        """Return the model as a plain linear-Gaussian one, whose draws follow its density exactly.

        The parameters are the same, but draws include the pixel noise and are not clipped to [0, 1].
        """
        return replace(self, is_core=True)

    def gibbs_kernel(self, *, states: bool = True) -> MCMCKernel:
        """Return a blocked Gibbs sampler of the "labels" and "states" of `program`, for NumPyro's `MCMC`.

        Run it with the program's arguments. The labels are drawn with the states integrated out. One draw of
        the states is n times the size of the clip; `states=False` leaves them out, and is far faster.
        """
        return ApproximateGibbs(self, self.tied, states)

    def segment(
        self, frames: Clips, *, method: str | None = None, key: PRNGKeyArray | None = None
    ) -> Float[Array, "H W K"]:
        """Infer the label probabilities in another clip of the same scene, with the parameters fixed."""
        clips = [np.asarray(as_observation(clip, self.frame_shape)) for clip in as_clips(frames)]
        problem = fitting.make_problem(clips, self.state_dim, self.potentials, method, key, mean=self.mean)
        start = Fit(self._parameters(), jnp.moveaxis(self.probabilities, -1, 0))
        prior = fitting.make_label_prior(start.probabilities.shape, self.potentials)
        fit = fitting.iterate(_make_engine(problem.data), problem, prior, start, learn=False)
        return jnp.moveaxis(fit.probabilities, 0, -1)

    def log_prob(
        self, frames: Frames, *, labels: ArrayLike | None = None, observed: ArrayLike | None = None
    ) -> Float[Array, ""]:
        """Compute the log density of a clip given the labels, with the states integrated out.

        `labels` default to the fitted ones. A value is missing if it is NaN, or if the mask `observed` is
        False there. Frames that are traced, as under `jit`, may have missing values only if a mask is given.
        """
        clip = as_observation(frames, self.frame_shape, observed, bounded=not self.is_core)
        has_missing = np.isnan(clip).any() if is_concrete(clip) else observed is not None
        if has_missing:
            scores = columns.log_likelihoods(self, self.tied, clip)
        else:
            # Without gaps, the faster code of EM applies.
            scores = _column_scores(self._parameters(), [(clip - self.mean).reshape(len(clip), -1)])
        return select_layer(scores.reshape(self.noise_variance.shape), self._labels_or_own(labels)).sum()

    def condition(
        self, frames: Frames, *, labels: ArrayLike | None = None, observed: ArrayLike | None = None
    ) -> columns.ColumnPosterior:
        """Return the posterior given the labels and the known values, with `mean`, `std` and `sample`.

        A missing value is inferred only from the same pixel and channel at other times, so this fills gaps in
        time and not in space.
        """
        clip = as_observation(frames, self.frame_shape, observed, bounded=not self.is_core)
        check_something_observed(clip)
        needed_bytes = POSTERIOR_COPIES * self.layers * self.state_dim * clip.nbytes
        check_memory(f"conditioning on {len(clip)} frames", needed_bytes, remedy=SMALLER_CLIP_ADVICE)
        return columns.ColumnPosterior(self, self.tied, self._labels_or_own(labels), clip)

    def _path_layers(self, labels: Int[Array, "H W"]) -> Int[Array, "H W C"]:
        """Tell `Layers.program` which layer each sequence of states follows. Each column has one."""
        return jnp.broadcast_to(labels[..., None], self.frame_shape)

    @jax.jit
    @at_full_precision
    def render(self, labels: Int[Array, "H W"], states: Float[Array, "T H W C n"]) -> Float[Array, "T H W C"]:
        """Render the frames that these labels and states show, without noise or clipping."""
        return self.mean + jnp.einsum("thwcn,nhwc->thwc", states, select_layer(self.loadings, labels))

    def sample(
        self,
        key: PRNGKeyArray,
        num_frames: int,
        *,
        labels: ArrayLike | None = None,
        noise: bool | None = None,
    ) -> Float[Array, "T H W C"]:
        """Draw new frames, with the fitted labels or with `labels`.

        They are the first `num_frames` of `stream(key)`, and `noise` adds the pixel noise. By default only a
        model from `linear()` does that.
        """
        check_key(key)
        count = check_count("num_frames", num_frames)
        check_memory(f"a draw of {count} frames", DRAW_COPIES * count * self.mean.nbytes, "use stream()")
        states, first = None, np.uint32(0)
        _, frames = _draw_frames(self, self._labels_or_own(labels), key, states, first, count, noise)
        return frames

    def stream(
        self,
        key: PRNGKeyArray,
        *,
        labels: ArrayLike | None = None,
        chunk_size: int | None = None,
        noise: bool | None = None,
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Return an endless iterator over chunks of new video, which runs in constant memory."""
        check_key(key)
        size = chunk_length(self.mean.size, chunk_size)
        checked_labels = self._labels_or_own(labels)

        def chunks() -> Iterator[Array]:
            states, first = None, 0
            while True:
                states, frames = _draw_frames(
                    self, checked_labels, key, states, np.uint32(first), size, noise
                )
                first = (first + size) % FRAME_INDEX_RANGE
                yield frames

        return chunks()


_column_scores = jax.jit(pixel_processes.column_scores)


def _make_engine(data: CentredClips) -> fitting.Engine:
    """Return the approximate model's variational and Monte Carlo EM steps, bound to these clips."""
    clips = [jnp.asarray(clip) for clip in data.split(data.deviations)]
    steps = (pixel_processes.variational_step, pixel_processes.monte_carlo_step)
    return fitting.Engine(*(partial(step, clips, floor=NOISE_FLOOR) for step in steps))


def _first_parameters(data: CentredClips, n: int, tied: bool, one_hot_labels: Float[Array, "K H W"]) -> Layer:
    """Estimate each layer's parameters from the pixels that the first labels give it.

    A layer starts as an autoregression of order n, fitted to its columns at unit variance. Its loadings and
    noise are then scaled to each column's own variance. Unless the model is `tied`, the noise is the same for
    all columns, and is scaled to their mean variance.
    """
    variances = np.einsum("ti,ti->i", data.deviations, data.deviations) / len(data.deviations) + NOISE_FLOOR
    standardised = data.split(data.deviations / np.sqrt(variances))
    layers = []
    for weights in np.asarray(column_weights(one_hot_labels, variances.size)):
        dynamics, unit_loadings, unit_noise = pixel_processes.first_process(standardised, weights, n)
        if tied:
            noise = unit_noise * variances
        else:
            noise = unit_noise * np.full_like(variances, np.average(variances, weights=weights + TINY_WEIGHT))
        # The loadings scale with the column's standard deviation, and EM has them divided by sqrt(r). In a
        # tied model the two cancel, so one row serves all columns.
        scales = np.sqrt(unit_noise * variances / noise)[:, None]
        scaled_loadings = (scales[:1] if tied else scales) * unit_loadings
        layers.append((dynamics, Output(scaled_loadings, noise.clip(NOISE_FLOOR))))
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *layers)


@partial(jax.jit, static_argnames=("count", "noise"))
@at_full_precision
def _draw_frames(
    model: ApproximateLayeredTexture,
    labels: Array,
    key: PRNGKeyArray,
    states: Float[Array, "n H W C"] | None,
    first: ArrayLike,
    count: int,
    noise: bool | None,
) -> tuple[Float[Array, "n H W C"], Float[Array, "count H W C"]]:
    """Draw `count` frames of a stream, from the index `first` on. Return the last states and the frames.

    `states` are those of the frame before, or None to start from the stationary distribution. A frame's noise
    depends only on the key and its index, so the stream is the same for every chunk size.
    """
    start_key, path_key, noise_key = jax.random.split(key, 3)
    shape = model.loadings.shape[1:]

    def multiply(matrices: Float[Array, "K n n"], vectors: Float[Array, "n H W C"]) -> Array:
        """Multiply each pixel's vectors by the matrix of its own layer."""
        return select_layer(jnp.tensordot(matrices, vectors, 1), labels)

    def step(states: Array, index: ArrayLike) -> tuple[Array, Array]:
        white = jax.random.normal(jax.random.fold_in(path_key, index), shape)
        states = multiply(model.transition, states) + multiply(model.process_factor, white)
        return states, model.render(labels, jnp.moveaxis(states, 0, -1)[None])[0]

    if states is None:
        states = multiply(jax.vmap(stationary_factor)(model.dynamics), jax.random.normal(start_key, shape))
    last, frames = jax.lax.scan(step, states, first + jnp.arange(count, dtype=jnp.uint32))
    return last, finish(
        frames, noise_key, first, select_layer(model.noise_variance, labels), noise, model.is_core
    )
