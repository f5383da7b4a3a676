"""A warning for users who give a parameter an axis of time, but forget to wrap it in `PerStep`.

Without that wrapper, any axis before a parameter's own axes is read as a batch of separate models.
"""

from typing import Any

import numpy as np

from dtprob.core.errors import notify
from dtprob.inference.lds.per_step import is_per_step
from dtprob.inference.lds.validation import OWN_AXES

# The parameters that may be wrapped in `PerStep`.
TIME_VARYING_PARAMETERS = ("transition", "process_factor", "loadings", "noise_variance", "mean")


def notify_if_batch_is_time(parameters: dict[str, Any], value_shape: tuple[int, ...]) -> None:
    """Warn if a parameter's last batch axis is as long as the series, and the series has no such batch axis.

    `value_shape` is that of the series being scored: (*batch, T steps, values a step). The one series would
    be scored against T constant models, and NumPyro would add up those scores without any error.
    """
    *value_batch, num_steps, _ = value_shape
    if num_steps == 1 or value_batch[-1:] == [num_steps]:
        return
    for name in TIME_VARYING_PARAMETERS:
        parameter = parameters.get(name, 0)  # one that is absent counts as a scalar, which has no batch
        batch_shape = () if is_per_step(parameter) else np.shape(parameter)[: -OWN_AXES[name]]
        if batch_shape[-1:] == (num_steps,):
            notify(
                f"{name} has shape {np.shape(parameter)}, which is read as a batch of {num_steps} constant "
                f"models, each scored on the same series. If that axis is time, give PerStep({name}), from "
                "dtprob.inference"
            )
