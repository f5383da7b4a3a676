"""`LayeredTexture`: all pixels of a layer share one state process."""

from collections.abc import Iterator, Sequence
from dataclasses import field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from dtprob.checks import check_choice, check_count, check_memory
from dtprob.frames import as_clips
from dtprob.inference.em import Callback
from dtprob.inference.linalg import precise
from dtprob.inference.playback import reverse_each
from dtprob.models.dynamic.closed_form import DEFAULT_ENERGY, check_order, palette_of
from dtprob.models.dynamic.posterior import Posterior
from dtprob.models.dynamic.texture import DynamicTexture
from dtprob.models.layered import engine, fitting
from dtprob.models.layered.base import PAPER_POTENTIALS, Layers, Potentials, own
from dtprob.models.layered.closed_form import refit_for_synthesis
from dtprob.models.layered.start import centre, recognised_labels
from dtprob.models.observations import complete_clips
from dtprob.models.pytree import check_key, pytree
from dtprob.models.streaming import chunk_length, draw_states, finish, show_stream, state_chunks
from dtprob.transforms.leveller import Leveller, apply_leveller
from dtprob.transforms.palette import Palette, apply_palette

Speed = float | Sequence[float]

# The length of the draw by which `segment` recognises the layers.
EXAMPLE_FRAMES = 64


@pytree
class LayeredTexture(Layers):
    """The layered dynamic texture: equation 2 of Chan and Vasconcelos (2005).

        x_t^j = A^j x_{t-1}^j + B^j v_t^j              for each layer j
        y_it  = mean_i + C_i^j x_t^j + w_it            for j = z_i, with w_it ~ N(0, r_i^j)

    The labels z have a Potts prior or are independent. The states start from their stationary law.
    """

    leveller: Leveller | None = field(default=None, kw_only=True)
    """One for each layer."""
    palette: Palette | None = field(default=None, kw_only=True)

    @classmethod
    def fit(
        cls,
        frames: Any,
        *,
        layers: int | None = None,
        state_dim: int | None = None,
        energy: float | None = None,
        method: str | None = None,
        potentials: Potentials = PAPER_POTENTIALS,
        borders: bool = True,
        init: Any = None,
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
        course = fitting.plan(clips, state_dim, potentials, method, key, max_iterations, tolerance, callback)
        run = engine.runner(course, noise == "shared", bool(prior), borders)
        parameters, probabilities = fitting.fit_layers(run, course.data, layers, init)

        shared: dict[str, Any] = {
            "probabilities": probabilities.transpose(1, 2, 0),
            "potentials": course.potentials,
        }
        fields = engine.fields_of(parameters, course.data.mean)
        if state_dim is None or not linear:
            hard = np.arange(len(probabilities))[:, None, None] == probabilities.argmax(0)
            fields = refit_for_synthesis(
                clips, course.data, hard.astype(np.float32), state_dim, energy, linear
            )
        return cls(
            **fields, **shared, palette=None if linear else palette_of(clips), fps=fps, method=course.method
        )

    def segment(
        self, frames: Any, *, method: str | None = None, key: PRNGKeyArray | None = None
    ) -> Float[Array, "H W K"]:
        """The probabilities of this model's layers in another clip, of any size and layout.

        Loadings belong to the pixels and frames that they were fitted to, and mislead on others.
        So regions are matched to layers by how they move in a draw from this model, and EM then
        infers the loadings anew. For inference with all parameters held, see `gibbs_kernel`.
        """
        course = fitting.plan(as_clips(frames), None, self.potentials, method, key)
        example = self.sample(course.key, EXAMPLE_FRAMES, noise=True)
        start = recognised_labels(
            course.data, centre([np.asarray(example)]), np.asarray(self.labels), self.layers
        )
        return jnp.moveaxis(engine.runner(course)(start).probabilities, 0, -1)

    def gibbs_kernel(self) -> MCMCKernel:
        """Blocked Gibbs over the "labels" and "states" of `program`, for NumPyro's `MCMC`.

        Run it with the program's arguments. It is exact for the equations above, without the
        leveller and the palette.
        """
        return engine.LayeredGibbs(self)

    def _path_layers(self, labels: Int[Array, "H W"]) -> Int[Array, "K"]:
        return jnp.arange(self.layers)

    @jax.jit
    @precise
    def render(self, labels: Int[Array, "H W"], states: Float[Array, "T K n"]) -> Float[Array, "T H W C"]:
        """The frames that these labels and states show, without noise and not yet clipped. O(K T n N)."""
        states = states.swapaxes(0, 1)
        if self.leveller is not None:
            states = jax.vmap(apply_leveller)(self.leveller, states)
        frames = self.mean + own(jnp.einsum("ktn,knhwc->kthwc", states, self.loadings), labels)
        return frames if self.palette is None else apply_palette(self.palette, frames)

    def sample(
        self,
        key: PRNGKeyArray,
        num_frames: int,
        *,
        labels: ArrayLike | None = None,
        loop: bool = False,
        speed: Speed = 1,
        noise: bool = False,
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
        noise: bool = False,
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

    def reversed(self) -> "LayeredTexture":
        """The same texture with time running backwards in every layer."""
        return replace(self, **reverse_each(self.dynamics)._asdict())

    def given_labels(self, labels: ArrayLike | None = None) -> DynamicTexture:
        """The one dynamic texture, of K n states, that the layers make once their labels are fixed."""
        labels = self._labels_or_own(labels)
        inside = (labels == jnp.arange(self.layers)[:, None, None])[:, None, :, :, None]
        return DynamicTexture(
            self.mean,
            jnp.where(inside, self.loadings, 0).reshape(-1, *self.frame_shape),
            block_diag(*self.transition),
            block_diag(*self.process_factor),
            own(self.noise_variance, labels),
            palette=self.palette,
            fps=self.fps,
        )

    def log_prob(self, frames: Any, *, labels: ArrayLike | None = None, **options: Any) -> Float[Array, ""]:
        """As `DynamicTexture.log_prob`, given the labels."""
        return self.given_labels(labels).log_prob(frames, **options)

    def condition(self, frames: Any, *, labels: ArrayLike | None = None, **options: Any) -> Posterior:
        """As `DynamicTexture.condition`, given the labels."""
        return self.given_labels(labels).condition(frames, **options)


@partial(jax.jit, static_argnames="noise")
def _show(
    model: LayeredTexture,
    labels: Array,
    key: PRNGKeyArray,
    noise: bool,
    paths: tuple[Array, ...],
    first: ArrayLike,
) -> Array:
    frames = model.render(labels, jnp.stack(paths, 1))
    return finish(frames, key, first, own(model.noise_variance, labels) if noise else None)
