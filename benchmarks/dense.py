"""A Gaussian program as one dense covariance: the yardstick for an approximate density or posterior."""

from typing import Any

import jax
import numpy as np
import scipy.stats
from numpyro import handlers

DRAWS = 8


def covariance_of(core: Any, count: int, side: int) -> np.ndarray:
    """The covariance of a multiscale core's stacked values, from its program's response to each noise."""

    def trace(noise: dict[str, Any]) -> dict[str, Any]:
        program = handlers.substitute(handlers.seed(core.program, 0), noise)
        return handlers.trace(program).get_trace(count, size=(side, side))

    noise = {name: site["value"] for name, site in trace({}).items() if name != "video"}
    frames, pull_back = jax.vjp(lambda noise: trace(noise)["video"]["fn"].frames.ravel(), noise)
    rows = jax.lax.map(pull_back, np.eye(frames.size, dtype=frames.dtype), batch_size=64)
    parts = (np.asarray(part, float).reshape(frames.size, -1) for part in jax.tree.leaves(rows))
    return sum(part @ part.T for part in parts) + np.diag(np.resize(core.tree.noise_variance, frames.size))


def gaps(core: Any, count: int, side: int) -> list[float]:
    """On the core's own draws, in nats a value: minus the entropy, the exact log density, and `log_prob`.

    Then, for a square hole in every frame: the error of `mean()` over that of the exact posterior, and
    `std()` over the exact one.
    """
    covariance, keys = covariance_of(core, count, side), jax.random.split(jax.random.key(0), DRAWS)
    draws = np.array([core.sample(key, count, size=(side, side)) for key in keys])
    deviations, exact = (
        (draws - core.mean).reshape(DRAWS, -1),
        scipy.stats.multivariate_normal(
            cov=scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
        ),
    )
    densities = [
        -exact.entropy(),
        exact.logpdf(deviations).mean(),
        np.mean([core.log_prob(d) for d in draws]),
    ]

    hole = np.zeros(draws.shape[1:], bool)
    hole[:, side // 2 - 2 : side // 2 + 2, side // 2 - 2 : side // 2 + 2] = True
    hidden, seen = hole.ravel(), ~hole.ravel()
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, hidden])
    best = deviations[:, seen] @ gain - deviations[:, hidden]
    spread = np.sqrt(np.diag(covariance[hidden][:, hidden] - covariance[hidden][:, seen] @ gain))
    posteriors = [core.condition(draw, observed=~hole) for draw in draws]
    errors = [(posterior.mean() - draw)[hole] for posterior, draw in zip(posteriors, draws, strict=True)]
    ratios = [
        np.sqrt(np.mean(np.square(errors)) / np.mean(best**2)),
        np.mean(posteriors[0].std()[hole] / spread),
    ]
    return [float(value) for value in (*np.divide(densities, len(covariance)), *ratios)]
