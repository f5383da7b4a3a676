"""The distribution of a dynamic texture's video, with the states integrated out.

It is a `LinearDynamicalSystem` whose steps are (H, W, C) pictures in place of vectors. That parent handles
batches. It calls `_score` and `_draw_states` for one member at a time, and learns from `_ranks` which axes
are batch axes.
"""

from typing import Any

from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.core.frames import as_mask
from dtprob.distributions.batched import BatchedDistribution
from dtprob.distributions.linear import LinearDynamicalSystem
from dtprob.inference.lds.derivatives import log_likelihood
from dtprob.inference.lds.missing import compact
from dtprob.inference.lds.per_step import array_of
from dtprob.inference.lds.playback import draw_path
from dtprob.inference.lds.system import LinearSystem, evidence_of, process_of
from dtprob.models.shared.distributions import as_videos


def flattened(pictures: LinearSystem) -> LinearSystem:
    """Flatten the (H, W, C) pictures in a system's loadings, noise variance and mean to vectors."""
    arrays = {name: getattr(pictures, name) for name in ("loadings", "noise_variance", "mean")}
    return pictures._replace(**{name: a.reshape(*a.shape[:-3], -1) for name, a in arrays.items()})


class MarginalVideo(LinearDynamicalSystem):
    """The distribution over (T, H, W, C) clips that `DynamicTexture.marginal` returns.

    `pictures` is the system, with its loadings, noise variance and mean shaped as pictures. They are
    flattened only under `jit`, where that copies nothing. `observed` is True where a value is known. `drive`,
    (T, n), is what any inputs add to each state, and `parallel` runs the filter as an associative scan.
    """

    def __init__(
        self,
        pictures: LinearSystem,
        num_frames: int,
        observed: ArrayLike | None,
        drive: Array | None,
        parallel: bool,
    ) -> None:
        shape = (num_frames, *array_of(pictures.mean).shape[-3:])
        self._system, self.parallel = pictures, bool(parallel)
        self._complete = False  # this tells the parent that a clip may have NaN for missing values
        self.drive = drive
        self.observed = None if observed is None else _as_masks(observed, shape)
        # The parent's constructor is skipped, because its checks are for parameters that are vectors.
        BatchedDistribution.__init__(self, shape, validate_args=False)

    @property
    def system(self) -> LinearSystem:
        return flattened(self._system)

    def _ranks(self) -> dict[str, Any]:
        """Return the number of axes that each array has in one member of a batch."""
        system = LinearSystem(
            transition=2,
            process_factor=2,
            loadings=4,
            noise_variance=3,
            mean=3,
            initial_mean=1,
            initial_covariance=2,
        )
        return {"_system": system, "observed": 4, "drive": 2}

    def log_prob(self, value: ArrayLike) -> Array:
        return super().log_prob(as_videos(value, self.event_shape))

    def _score(self, clip: Array) -> Array:
        """Compute one clip's log density, from the prior on the states and each frame's evidence on them."""
        # A texture's dynamics are stable, so this needs none of the parent's guard against unstable ones.
        evidence = evidence_of(self.system, clip.reshape(len(clip), -1), self._known())
        return log_likelihood(process_of(self._system, self.drive), evidence, self.parallel)

    def _draw_states(self, key: PRNGKeyArray) -> Float[Array, "T n"]:
        """Draw the states. Without inputs, this uses the same path sampler as `DynamicTexture.sample`."""
        if self.drive is not None:
            return super()._draw_states(key)
        return draw_path(key, process_of(self._system).dynamics, self.event_shape[0])


def _as_masks(observed: Any, shape: tuple[int, ...]) -> Any:
    """Check `observed`, and return it as booleans. With more than four axes it is a batch of masks."""
    if getattr(observed, "ndim", 0) <= 4:
        # If all frames have the same (H, W, C) mask, one is kept, so that they share the filter's matrices.
        return compact(as_mask(observed, shape), last_axes=3)
    as_mask(observed[(0,) * (observed.ndim - 4)], shape)  # the first mask is checked for the whole batch
    return observed != 0
