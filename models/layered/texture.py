"""`LayeredTexture`: all pixels of a layer share one state process."""

from collections.abc import Iterator, Sequence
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
from dtprob.inference.linalg import precise
from dtprob.models.dynamic.posterior import Posterior
from dtprob.models.dynamic.texture import DynamicTexture
from dtprob.models.layered import engine, fitting
from dtprob.models.layered.base import PAPER_POTENTIALS, Layers, Potentials, select_layer
from dtprob.models.layered.closed_form import refit_for_synthesis
from dtprob.models.layered.gibbs import LayeredGibbs
from dtprob.models.layered.start import centre, recognised_labels
from dtprob.models.shared.components import DEFAULT_ENERGY, check_order, palette_of
from dtprob.models.shared.observations import complete_clips
from dtprob.models.shared.pytree import check_core, check_leveller, check_palette, on_device, pytree
from dtprob.models.shared.streaming import chunk_length, draw_states, finish, show_stream, state_chunks
from dtprob.transforms.leveller import Leveller, apply_leveller
from dtprob.transforms.palette import Palette, apply_palette

Speed = float | Sequence[float]

# The length of the draw by which `segment` recognises the layers.
EXAMPLE_FRAMES = 64


class Estimates(NamedTuple):
    """The parameters that EM found, beside the labels."""

    loadings: Float[Array, "K m H W C"]
    transition: Float[Array, "K m m"]
    process_factor: Float[Array, "K m m"]
    noise_variance: Float[Array, "K H W C"]


@pytree
class LayeredTexture(Layers):
    """The layered dynamic texture: equation 2 of Chan and Vasconcelos (2005).

        x_t^j = A^j x_{t-1}^j + B^j v_t^j              for each layer j
        y_it  = mean_i + C_i^j x_t^j + w_it            for j = z_i, with w_it ~ N(0, r_i^j)

    The labels z have a Potts prior or are independent. The states start from their stationary law.

    A fit has two sets of parameters. EM's, of a low order, tell the layers apart: they are the core, which
    `linear()` returns. The fields are a refit of a high order, for drawing. That explains any pixel by any
    layer, and so cannot judge labels.
    """

    leveller: Leveller | None = field(default=None, kw_only=True)
    """One for each layer."""
    palette: Palette | None = field(default=None, kw_only=True)
    estimates: Estimates | None = field(default=None, kw_only=True)
    """The core's parameters, if the fields are a refit."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_core(self, "leveller", "palette", "estimates")
        if self.leveller is not None:
            check_leveller(self.leveller, (self.layers,), self.state_dim)
        if self.palette is not None:
            check_palette(self.palette, (), self.frame_shape)
        if self.estimates is not None:
            self.linear()  # it checks their shapes and values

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
        """Learn the layers and their labels from a clip, or from several clips of one scene.

        Args:
            layers: K. By default, as many as there are regions that are costly to merge.
            state_dim: n; 10 by default. After EM each layer is refitted in closed form for synthesis,
                at this order if it is given, and otherwise to keep `energy` (0.99) of its variance.
            method: "variational" (the default), or "gibbs" for Monte Carlo EM.
            potentials: of the Potts prior, to agree and to differ; None for independent labels.
            borders: while fitting, add to the Potts coupling wherever neighbours vary together.
            init: (H, W) labels to start from. With -1 for open pixels they are scribbles, and are kept.
            noise: "pixel", or "shared" for the paper's one variance for each layer.
            prior: integrate out the loadings. False gives the paper's maximum likelihood.
            linear: leave out the leveller and the palette, so that the frames are Gaussian. With
                `state_dim` it also skips the refit, and the result is EM's own model.
            max_iterations, tolerance, callback: as for `DynamicTexture.fit`. 0 iterations give the start.
            key: for "gibbs", which is repeatable without one.
        """
        check_choice("noise", noise, ("pixel", "shared"))
        clips = complete_clips(frames, "a layered fit", keep_sharded=True)
        check_order(clips, state_dim, energy, max(sum(map(len, clips)) - 2, 1), "layers")
        energy = energy or DEFAULT_ENERGY
        problem = fitting.pose_problem(
            clips, state_dim, potentials, method, key, max_iterations, tolerance, callback
        )
        run = engine.runner(problem, noise == "shared", bool(prior), borders)
        (parameters, probabilities), start = fitting.fit_layers(run, problem.data, layers, init)
        costs = engine.loading_costs(parameters[1], start.labels.shape) if prior else None
        fields = engine.fields_of(parameters, problem.data.mean)
        if state_dim is None or not linear:
            estimates = Estimates(*on_device([fields[name] for name in Estimates._fields]))
            hard = np.arange(len(probabilities))[:, None, None] == probabilities.argmax(0)
            fields = refit_for_synthesis(
                clips, problem.data, hard.astype(np.float32), state_dim, energy, linear
            )
            fields["estimates"] = estimates
        return cls(
            **fields,
            **fitting.label_fields(problem, start, borders, costs),
            probabilities=probabilities.transpose(1, 2, 0),
            palette=None if linear else palette_of(clips),
            fps=fps,
            method=problem.method,
        )

    def linear(self) -> Self:
        """The core alone: EM's own parameters and the fit's prior on the labels, without the renderer.

        Its `sample`, `stream`, `program`, `log_prob`, `condition` and `gibbs_kernel` are all one law. So its
        draws include the pixel noise and are not clipped, and it takes frames beyond [0, 1].
        """
        fitted = {} if self.estimates is None else self.estimates._asdict()
        return replace(self, **fitted, leveller=None, palette=None, estimates=None, is_core=True)

    def segment(
        self, frames: Clips, *, method: str | None = None, key: PRNGKeyArray | None = None
    ) -> Float[Array, "H W K"]:
        """The probabilities of this model's layers in another clip, of any size and layout.

        Loadings belong to the pixels and frames that they were fitted to, and mislead on others.
        So regions are matched to layers by how they move in a draw from this model, and EM then
        infers the loadings anew. For inference with all parameters held, see `gibbs_kernel`.
        """
        problem = fitting.pose_problem(as_clips(frames), None, self.potentials, method, key)
        example = self.sample(problem.key, EXAMPLE_FRAMES, noise=True)
        start = recognised_labels(
            problem.data, centre([np.asarray(example)]), np.asarray(self.labels), self.layers
        )
        return jnp.moveaxis(engine.runner(problem)(start).probabilities, 0, -1)

    def gibbs_kernel(self, *, states: bool = True) -> MCMCKernel:
        """Blocked Gibbs over the "labels" and "states" of `program`, for NumPyro's `MCMC`.

        Run it with the program's arguments; NaN is missing. The labels follow the posterior of `linear()`,
        which is the one that was fitted. The states are drawn given them, under this model's own fields, so
        that `render` takes them. `states=False` leaves them out.
        """
        return LayeredGibbs(self, None if self.estimates is None else self.linear(), states)

    def _path_layers(self, labels: Int[Array, "H W"]) -> Int[Array, "K"]:
        return jnp.arange(self.layers)

    @jax.jit
    @precise
    def render(self, labels: Int[Array, "H W"], states: Float[Array, "T K n"]) -> Float[Array, "T H W C"]:
        """The frames that these labels and states show, without noise and not yet clipped. O(K T n N)."""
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
        """As `DynamicTexture.sample`, for the fitted labels or others.

        `speed` may be one number for each layer, and 0 freezes a layer.
        """
        check_key(key)
        count = check_count("num_frames", num_frames)
        check_memory(
            f"a draw of {count} frames", (2 + self.layers) * count * self.mean.nbytes, "use stream()"
        )
        path_key, noise_key = jax.random.split(key)
        paths = [
            draw_states(key, dynamics, count, speed, loop)
            for key, dynamics, speed in self._layer_paths(path_key, speed)
        ]
        return _show(self, self._labels_or_own(labels), noise_key, noise, tuple(paths), np.uint32(0))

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
        """As `DynamicTexture.stream`, with the options of `sample`."""
        check_key(key)
        size, (path_key, noise_key) = (
            chunk_length(self.noise_variance.size, chunk_size),
            jax.random.split(key),
        )
        paths = [
            state_chunks(key, dynamics, size, speed, period)
            for key, dynamics, speed in self._layer_paths(path_key, speed)
        ]
        show = partial(_show, self, self._labels_or_own(labels), noise_key, noise)
        return show_stream(show, zip(*paths, strict=True), size)

    def reversed(self) -> Self:
        """The same texture with time running backwards in every layer."""
        estimates = self.estimates
        if estimates is not None:
            estimates = estimates._replace(**reverse_each(self.linear().dynamics)._asdict())
        return replace(self, **reverse_each(self.dynamics)._asdict(), estimates=estimates)

    def given_labels(self, labels: ArrayLike | None = None) -> DynamicTexture:
        """The one dynamic texture, of K n states, that the layers make once their labels are fixed."""
        labels = self._labels_or_own(labels)
        inside = (labels == jnp.arange(self.layers)[:, None, None])[:, None, :, :, None]
        return DynamicTexture(
            self.mean,
            jnp.where(inside, self.loadings, 0).reshape(-1, *self.frame_shape),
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
        """As `DynamicTexture.log_prob`, given the labels. It is the core's, which can judge labels."""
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
        """The posterior of `given_labels(labels)`."""
        return self.given_labels(labels).condition(frames, observed=observed, parallel=parallel)


@partial(jax.jit, static_argnames="noise")
def _show(
    model: LayeredTexture,
    labels: Array,
    key: PRNGKeyArray,
    noise: bool | None,
    paths: tuple[Array, ...],
    first: ArrayLike,
) -> Array:
    frames = model.render(labels, jnp.stack(paths, 1))
    return finish(frames, key, first, select_layer(model.noise_variance, labels), noise, model.is_core)
