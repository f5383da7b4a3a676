"""The dynamic texture with its states integrated out: a `LinearDynamicalSystem` whose steps are pictures."""

from typing import Any

from jaxtyping import Array, Float, PRNGKeyArray

from dtprob.core.frames import as_mask
from dtprob.distributions.batched import BatchedDistribution
from dtprob.distributions.linear import LinearDynamicalSystem
from dtprob.inference.lds.derivatives import log_likelihood
from dtprob.inference.lds.missing import compact
from dtprob.inference.lds.playback import draw_path
from dtprob.inference.lds.system import LinearSystem, evidence_of, process_of
from dtprob.models.shared.distributions import as_videos


def flattened(pictures: LinearSystem) -> LinearSystem:
    """A system whose loadings, noise and mean are (H, W, C) pictures, with a row of values for each."""
    arrays = {name: getattr(pictures, name) for name in ("loadings", "noise_variance", "mean")}
    return pictures._replace(**{name: a.reshape(*a.shape[:-3], -1) for name, a in arrays.items()})


class MarginalVideo(LinearDynamicalSystem):
    """See `DynamicTexture.marginal`. The pictures are flattened under `jit`, where that copies nothing."""

    def __init__(
        self, pictures: LinearSystem, num_frames: int, observed: Any, drive: Array | None, parallel: bool
    ) -> None:
        shape = (num_frames, *pictures.mean.shape[-3:])
        self._system, self.parallel, self._complete = pictures, bool(parallel), False
        self.drive = drive
        self.observed = None if observed is None else _as_masks(observed, shape)
        BatchedDistribution.__init__(self, shape, validate_args=False)

    @property
    def system(self) -> LinearSystem:
        return flattened(self._system)

    def _ranks(self) -> dict[str, Any]:
        return {"_system": LinearSystem(2, 2, 4, 3, 3, 1, 2), "observed": 4, "drive": 2}

    def log_prob(self, value: Any) -> Array:
        return super().log_prob(as_videos(value, self.event_shape))

    def _score(self, clip: Array) -> Array:
        # A texture is stationary, so nothing needs to guard against a missing start.
        evidence = evidence_of(self.system, clip.reshape(len(clip), -1), self._known())
        return log_likelihood(process_of(self._system, self.drive), evidence, self.parallel)

    def _draw_states(self, key: PRNGKeyArray) -> Float[Array, "T n"]:
        if self.drive is not None:
            return super()._draw_states(key)
        return draw_path(key, process_of(self._system).dynamics, self.event_shape[0])


def _as_masks(observed: Any, shape: tuple[int, ...]) -> Any:
    """One mask, or with more than four axes a batch of them."""
    if getattr(observed, "ndim", 0) <= 4:
        return compact(as_mask(observed, shape), 3)
    as_mask(observed[(0,) * (observed.ndim - 4)], shape)
    return observed != 0
