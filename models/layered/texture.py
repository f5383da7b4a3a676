"""`LayeredTexture`, the exact layered model, in which all pixels of a layer share one state process.

A clip has T frames of H x W pixels with C channels. Each pixel has a *label*, which gives it to one of K
*layers*, each a linear dynamical system with n states. A *path* is a layer's sequence of states. The
parameters are fields of the base class, `Layers`, and so is `program`, the NumPyro model function.
"""

from collections.abc import Iterator
from dataclasses import field, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from dtprob.core.checks import check_choice, check_count, check_memory
from dtprob.core.frames import Clips, Frames, as_clips
from dtprob.core.tracing import check_key
from dtprob.inference.iteration import Callback
from dtprob.inference.lds.playback import reverse_each
from dtprob.inference.linalg import at_full_precision
from dtprob.models.dynamic.posterior import Posterior
from dtprob.models.dynamic.texture import DynamicTexture
from dtprob.models.layered import engine, fitting
from dtprob.models.layered.base import PAPER_POTENTIALS, Layers, Potentials, Speed, select_layer
from dtprob.models.layered.closed_form import refit_for_synthesis
from dtprob.models.layered.gibbs import LayeredGibbs
from dtprob.models.layered.start import centre_clips, labels_by_example
from dtprob.models.shared.components import DEFAULT_ENERGY, check_state_dim, palette_of
from dtprob.models.shared.observations import complete_clips
from dtprob.models.shared.pytree import check_core, check_leveller, check_palette, on_device, pytree
from dtprob.models.shared.streaming import (
    DRAW_COPIES,
    chunk_length,
    draw_states,
    finish,
    show_stream,
    state_chunks,
)
from dtprob.transforms.leveller import Leveller, apply_leveller
from dtprob.transforms.palette import Palette, apply_palette

# `segment` learns how each layer moves from a sample of this many frames.
EXAMPLE_FRAMES = 64


class Estimates(NamedTuple):
    """The parameters that EM found, with m states in each layer. They mean the same as in `Layers`."""

    loadings: Float[Array, "K m H W C"]
    transition: Float[Array, "K m m"]
    process_factor: Float[Array, "K m m"]
    noise_variance: Float[Array, "K H W C"]


@pytree
class LayeredTexture(Layers):
    """The layered dynamic texture: equation 2 of Chan and Vasconcelos (2005).

        x_t^j = A^j x_{t-1}^j + B^j v_t^j              for each layer j
        y_it  = mean_i + C_i^j x_t^j + w_it            for j = z_i, with w_it ~ N(0, r_i^j)

    Here y_it is pixel i at time t, z_i is its label, and x_t^j is the state of layer j. A is `transition`, B
    is `process_factor`, C is `loadings`, r is `noise_variance`, and v is standard normal. The labels have a
    Potts prior or are independent. The states start from their stationary distribution.

    A fitted model has two sets of parameters. Its fields are a refit with many states, for synthesis. With so
    many, any layer can explain any pixel, so the refit cannot tell which label is right. EM's parameters have
    few states, and can. They are kept in `estimates`. `linear()` returns them as the *core*: a plain Gaussian
    model, which the flag `is_core` marks.
    """

    leveller: Leveller | None = field(default=None, kw_only=True)
    """For each layer, a gain on its states that keeps the contrast of a draw as steady as the clip's."""
    palette: Palette | None = field(default=None, kw_only=True)
    """For each pixel, a curve that maps Gaussian draws to the colours that it took in the clip."""
    estimates: Estimates | None = field(default=None, kw_only=True)
    """EM's parameters, if the fields are a refit."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_core(self, "leveller", "palette", "estimates")
        if self.leveller is not None:
            check_leveller(self.leveller, batch=(self.layers,), n=self.state_dim)
        if self.palette is not None:
            check_palette(self.palette, batch=(), frame=self.frame_shape)
        if self.estimates is not None:
            self.linear()  # Building the core checks the shapes and values of the estimates.

    @classmethod
    def fit(
        cls,
        frames: Clips,
        *,
        layers: int | None = None,
        state_dim: int | None = None,
        energy: float | None = None,
        method: str | None = None,
        potentials: Potentials = PAPER_POTENTIALS,
        borders: bool = True,
        init: ArrayLike | None = None,
        noise: str = "pixel",
        prior: bool = True,
        linear: bool = False,
        max_iterations: int = fitting.MAX_ITERATIONS,
        tolerance: float = fitting.TOLERANCE,
        callback: Callback | None = None,
        key: PRNGKeyArray | None = None,
        fps: float | None = None,
    ) -> Self:
        """Fit the layers and their labels to a clip, or to several clips of one scene.

        Args:
            layers: K, the number of layers. By default it is the number of regions that move too differently
                to be merged, up to 8.
            state_dim: n, the number of states in each layer. By default EM uses 10, or fewer in a short clip.
                After EM, each layer is refitted in closed form for synthesis, with n states if n is given.
            energy: without `state_dim`, the share of each layer's variance that the refit keeps. The default
                is 0.99.
            method: "variational" (the default), or "gibbs" for Monte Carlo EM.
            potentials: the Potts prior's factors for two neighbours that agree and that differ, or None for
                independent labels.
            borders: favour borders between neighbours that vary independently, by strengthening the Potts
                coupling between all others. It is strengthened in a long clip too.
            init: (H, W) labels to start from. If some are -1, for unknown, the others are held fixed.
            noise: "pixel" for a variance at each pixel, or "shared" for the paper's one for each layer.
            prior: give the loadings a Gaussian prior, and integrate them out. False gives the paper's
                maximum likelihood.
            linear: leave out the leveller and the palette, so that the frames are Gaussian. With
                `state_dim` it also skips the refit, and the result is EM's own model.
            max_iterations, tolerance, callback: as for `DynamicTexture.fit`. With 0 iterations, the labels
                stay those from which EM would start.
            key: the random key of the "gibbs" method. The fit is repeatable without one.
        """
        check_choice("noise", noise, ("pixel", "shared"))
        clips = complete_clips(frames, "a layered fit", keep_sharded=True)
        # T centred frames have rank T - 1, so that many states would fit them exactly and leave no noise.
        most_states = max(sum(map(len, clips)) - 2, 1)
        check_state_dim(clips, state_dim, energy, most_states, method="layers")
        energy = energy or DEFAULT_ENERGY
        problem = fitting.make_problem(
            clips, state_dim, potentials, method, key, max_iterations, tolerance, callback
        )
        run = engine.em_runner(
            problem, shared_noise=noise == "shared", with_prior=bool(prior), borders=borders
        )
        (parameters, probabilities), start = fitting.fit_layers(run, problem.data, layers, init)
        _, emission = parameters
        # EM integrated the loadings out, but the model stores only their means. So that it scores labels as
        # EM did, the Occam factor of each pixel and layer is added to the logits of the labels' prior.
        logits = engine.occam_logits(emission, start.labels.shape) if prior else None
        fields = engine.fields_of(parameters, problem.data.mean)
        needs_refit = state_dim is None or not linear
        if needs_refit:
            estimates = Estimates(*on_device([fields[name] for name in Estimates._fields]))
            one_hot = np.arange(len(probabilities))[:, None, None] == probabilities.argmax(0)
            fields = refit_for_synthesis(
                clips, problem.data, one_hot.astype(np.float32), state_dim, energy, linear
            )
            fields["estimates"] = estimates
        return cls(
            **fields,
            **fitting.label_prior_fields(problem, start, borders, logits),
            probabilities=probabilities.transpose(1, 2, 0),
            palette=None if linear else palette_of(clips),
            fps=fps,
            method=problem.method,
        )

    def linear(self) -> Self:
        """Return the core, which has EM's parameters and the fit's label prior, and no leveller or palette.

        Its `sample`, `stream`, `program`, `log_prob`, `condition` and `gibbs_kernel` all describe the same
        distribution. So its draws include the pixel noise and are not clipped, and it accepts frames with
        values outside [0, 1].
        """
        fitted = {} if self.estimates is None else self.estimates._asdict()
        return replace(self, **fitted, leveller=None, palette=None, estimates=None, is_core=True)

    def segment(
        self, frames: Clips, *, method: str | None = None, key: PRNGKeyArray | None = None
    ) -> Float[Array, "H W K"]:
        """Infer the probability of each of this model's layers in another clip, of any size and layout.

        Loadings belong to the pixels and frames that they were fitted to, and mislead on others.
        So regions are matched to layers by how they move in a draw from this model, and EM then
        infers the loadings anew. For inference with all parameters held fixed, see `gibbs_kernel`.
        """
        problem = fitting.make_problem(
            as_clips(frames), state_dim=None, potentials=self.potentials, method=method, key=key
        )
        example = self.sample(problem.key, EXAMPLE_FRAMES, noise=True)
        start = labels_by_example(
            problem.data, centre_clips([np.asarray(example)]), np.asarray(self.labels), self.layers
        )
        fit = engine.em_runner(problem)(start)
        return jnp.moveaxis(fit.probabilities, 0, -1)

    def gibbs_kernel(self, *, states: bool = True) -> MCMCKernel:
        """Return a blocked Gibbs sampler of the "labels" and "states" of `program`, for NumPyro's `MCMC`.

        Run it with the program's arguments, where NaN marks a missing value. The labels follow the posterior
        of `linear()`, which is the one that was fitted. The states are drawn given the labels under this
        model's own fields, so that they can be passed to `render`. `states=False` leaves them out.
        """
        return LayeredGibbs(self, None if self.estimates is None else self.linear(), states)

    def _path_layers(self, labels: Int[Array, "H W"]) -> Int[Array, "K"]:
        """Tell the base class's `program` which layer each path follows.

        Here path k is layer k's. The approximate model has a path for each pixel, and so needs the `labels`.
        """
        return jnp.arange(self.layers)

    @jax.jit
    @at_full_precision
    def render(self, labels: Int[Array, "H W"], states: Float[Array, "T K n"]) -> Float[Array, "T H W C"]:
        """Render the frames that these labels and states show, without noise or clipping.

        It costs O(K T n N), for frames of N values.
        """
        states = states.swapaxes(0, 1)
        if self.leveller is not None:
            states = jax.vmap(apply_leveller)(self.leveller, states)
        frames = self.mean + select_layer(jnp.einsum("ktn,knhwc->kthwc", states, self.loadings), labels)
        return frames if self.palette is None else apply_palette(self.palette, frames)

    def sample(
        self,
        key: PRNGKeyArray,
        num_frames: int,
        *,
        labels: ArrayLike | None = None,
        loop: bool = False,
        speed: Speed = 1,
        noise: bool | None = None,
    ) -> Float[Array, "T H W C"]:
        """Draw new frames as `DynamicTexture.sample` does, with the fitted labels or with `labels`.

        With `loop`, the last frame leads into the first. `speed` may be one number for each layer, and 0
        freezes a layer. `noise` adds the pixel noise, which by default only a model from `linear()` does.
        """
        check_key(key)
        count = check_count("num_frames", num_frames)
        # Rendering holds the frames of every layer, besides the usual copies.
        needed_bytes = (DRAW_COPIES + self.layers) * count * self.mean.nbytes
        check_memory(f"a draw of {count} frames", needed_bytes, "use stream()")
        path_key, noise_key = jax.random.split(key)
        paths = [
            draw_states(layer_key, dynamics, count, layer_speed, loop)
            for layer_key, dynamics, layer_speed in self._path_settings(path_key, speed)
        ]
        first_index = np.uint32(0)
        return _finished_frames(
            self, self._labels_or_own(labels), noise_key, noise, tuple(paths), first_index
        )

    def stream(
        self,
        key: PRNGKeyArray,
        *,
        labels: ArrayLike | None = None,
        chunk_size: int | None = None,
        period: int | None = None,
        speed: Speed = 1,
        noise: bool | None = None,
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Stream endless video as `DynamicTexture.stream` does. `labels` and `speed` are as in `sample`."""
        check_key(key)
        # Rendering holds a frame for every layer, which is as many values as `noise_variance` has.
        size = chunk_length(self.noise_variance.size, chunk_size)
        path_key, noise_key = jax.random.split(key)
        paths = [
            state_chunks(layer_key, dynamics, size, layer_speed, period)
            for layer_key, dynamics, layer_speed in self._path_settings(path_key, speed)
        ]
        render_chunk = partial(_finished_frames, self, self._labels_or_own(labels), noise_key, noise)
        return show_stream(render_chunk, zip(*paths, strict=True), size)

    def reversed(self) -> Self:
        """Return the same texture with time running backwards in every layer."""
        estimates = self.estimates
        if estimates is not None:
            estimates = estimates._replace(**reverse_each(self.linear().dynamics)._asdict())
        return replace(self, **reverse_each(self.dynamics)._asdict(), estimates=estimates)

    def given_labels(self, labels: ArrayLike | None = None) -> DynamicTexture:
        """Fix the labels, and return the layers as one `DynamicTexture` of K n states.

        Its dynamics are block diagonal, and each pixel has loadings only on the states of its own layer.
        """
        labels = self._labels_or_own(labels)
        in_layer = (labels == jnp.arange(self.layers)[:, None, None])[:, None, :, :, None]
        return DynamicTexture(
            self.mean,
            jnp.where(in_layer, self.loadings, 0).reshape(-1, *self.frame_shape),
            block_diag(*self.transition),
            block_diag(*self.process_factor),
            select_layer(self.noise_variance, labels),
            palette=self.palette,
            fps=self.fps,
            is_core=self.is_core,
        )

    def log_prob(
        self,
        frames: Clips,
        *,
        labels: ArrayLike | None = None,
        observed: Clips | None = None,
        parallel: bool = False,
    ) -> Float[Array, ""]:
        """Compute the log density of the frames given the labels, as `DynamicTexture.log_prob` does.

        It uses EM's parameters and not the refit, so it can be used to compare labellings. `observed` is True
        where a value is known, and `parallel` filters by a parallel scan over time.
        """
        # `linear()` sets `is_core`, which would let values far outside [0, 1] through. It is set back, so
        # that this model accepts the same frames here as in its other methods.
        core = replace(self.linear(), is_core=self.is_core)
        return core.given_labels(labels).log_prob(frames, observed=observed, parallel=parallel)

    def condition(
        self,
        frames: Frames,
        *,
        labels: ArrayLike | None = None,
        observed: ArrayLike | None = None,
        parallel: bool = False,
    ) -> Posterior:
        """Return the posterior given the labels and the known values; see `DynamicTexture.condition`."""
        return self.given_labels(labels).condition(frames, observed=observed, parallel=parallel)


@partial(jax.jit, static_argnames="noise")
def _finished_frames(
    model: LayeredTexture,
    labels: Array,
    key: PRNGKeyArray,
    noise: bool | None,
    paths: tuple[Array, ...],
    first: ArrayLike,
) -> Float[Array, "T H W C"]:
    """Render each layer's (T, n) path of states, add any noise, and clip.

    `first` is the index of the first frame in its stream, which makes the noise independent of the chunk
    size.
    """
    frames = model.render(labels, jnp.stack(paths, 1))
    return finish(frames, key, first, select_layer(model.noise_variance, labels), noise, model.is_core)
