"""`ApproximateLayeredTexture`: every pixel has a state process of its own, with its layer's dynamics."""

from collections.abc import Iterator
from dataclasses import field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from dtprob.core.checks import check_choice, check_count, check_memory
from dtprob.core.frames import Clips, Frames, as_clips
from dtprob.core.tracing import check_key, is_concrete
from dtprob.inference.iteration import Callback
from dtprob.inference.layers import pixel_processes
from dtprob.inference.layers.layered import Fit, column_weights
from dtprob.inference.layers.pixel_processes import Layer, Output
from dtprob.inference.lds.dynamics import stationary_factor
from dtprob.inference.linalg import precise
from dtprob.models.layered import columns, fitting
from dtprob.models.layered.base import PAPER_POTENTIALS, Layers, Potentials, select_layer
from dtprob.models.layered.gibbs import ApproximateGibbs
from dtprob.models.layered.start import CentredClips
from dtprob.models.shared.limits import NOISE_FLOOR, SMALLER
from dtprob.models.shared.observations import as_observation, check_something_observed, complete_clips
from dtprob.models.shared.pytree import STATIC, pytree
from dtprob.models.shared.streaming import chunk_length, finish


@pytree
class ApproximateLayeredTexture(Layers):
    """The approximate layered dynamic texture: equation 3 of Chan and Vasconcelos (2005).

        x_it = A^j x_{i,t-1} + B^j v_it                for j = z_i
        y_it = mean_i + C_i^j x_it + w_it              with w_it ~ N(0, r_i^j)

    The symbols are those of `LayeredTexture`, but each channel of each pixel has its own state x_it. Given
    the labels these are all independent, so the model tells layers apart by their temporal spectra alone, and
    its draws look like noise.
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

        There is no refit after EM, so the model has `state_dim` states: 10 by default, or fewer in a short
        clip.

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
        # A layer's smoother runs on T series of T frames at once, so its memory is O(T^2 n).
        longest = max(data.lengths)
        check_memory(f"smoothing {longest} frames", 40 * longest**2 * problem.state_dim, SMALLER)
        estimate = partial(_first_parameters, data, problem.state_dim, tied)
        run = partial(fitting.run_em, problem, _make_engine(data), estimate, borders=borders)
        ((dynamics, output), probabilities), start = fitting.fit_layers(run, data, layers, init)

        # EM has the loadings as (K, N, n), in units of the noise.
        loadings = (output.direction * np.sqrt(output.noise_variance)[..., None]).mT
        shape = (len(probabilities), -1, *data.mean.shape)
        return cls(
            mean=data.mean,  # type: ignore[arg-type]
            loadings=loadings.reshape(shape),
            **dynamics._asdict(),
            noise_variance=output.noise_variance.reshape(shape)[:, 0],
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
        """Return the same model, but drawing from its own density: with the pixel noise, and unclipped."""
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

        `observed` is as in `DynamicTexture.condition`. Frames that are traced, as under `jit`, may have
        missing values only if it is given.
        """
        clip = as_observation(frames, self.frame_shape, observed, bounded=not self.is_core)
        has_missing = np.isnan(clip).any() if is_concrete(clip) else observed is not None
        if has_missing:
            scores = columns.log_likelihoods(self, self.tied, clip)
        else:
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
        needed = 3 * self.layers * self.state_dim * clip.nbytes
        check_memory(f"conditioning on {len(clip)} frames", needed, SMALLER)
        return columns.ColumnPosterior(self, self.tied, self._labels_or_own(labels), clip)

    def _path_layers(self, labels: Int[Array, "H W"]) -> Int[Array, "H W C"]:
        return jnp.broadcast_to(labels[..., None], self.frame_shape)

    @jax.jit
    @precise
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

        They are the first `num_frames` of `stream(key)`, and `noise` is as in `DynamicTexture.sample`.
        """
        check_key(key)
        count = check_count("num_frames", num_frames)
        check_memory(f"a draw of {count} frames", 2 * count * self.mean.nbytes, "use stream()")
        _, frames = _draw_frames(self, self._labels_or_own(labels), key, None, np.uint32(0), count, noise)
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
                first = (first + size) % 2**32  # The index of a frame is a uint32.
                yield frames

        return chunks()


_column_scores = jax.jit(pixel_processes.column_scores)


def _make_engine(data: CentredClips) -> fitting.Engine:
    """Return the approximate model's EM steps for these clips."""
    clips = [jnp.asarray(clip) for clip in data.split(data.deviations)]
    steps = (pixel_processes.variational_step, pixel_processes.monte_carlo_step)
    return fitting.Engine(*(partial(step, clips, floor=NOISE_FLOOR) for step in steps))


def _first_parameters(data: CentredClips, n: int, tied: bool, field: Float[Array, "K H W"]) -> Layer:
    """Estimate each layer's parameters from the pixels that the one-hot `field` gives it.

    A layer starts as an autoregression of order n, fitted to its columns at unit variance. Its loadings and
    noise are then scaled to each column's own variance. Unless the model is `tied`, the noise is the same for
    all columns, and is scaled to their mean variance.
    """
    variances = np.einsum("ti,ti->i", data.deviations, data.deviations) / len(data.deviations) + NOISE_FLOOR
    standardised = data.split(data.deviations / np.sqrt(variances))
    layers = []
    for weights in np.asarray(column_weights(field, variances.size)):
        dynamics, direction, noise_share = pixel_processes.first_process(standardised, weights, n)
        if tied:
            noise = noise_share * variances
        else:
            noise = noise_share * np.full_like(variances, np.average(variances, weights=weights + 1e-9))
        scales = np.sqrt(noise_share * variances / noise)[:, None]
        directions = (scales[:1] if tied else scales) * direction
        layers.append((dynamics, Output(directions, noise.clip(NOISE_FLOOR))))
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *layers)


@partial(jax.jit, static_argnames=("count", "noise"))
@precise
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
