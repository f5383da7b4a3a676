"""The notice for a parameter whose axis of time would be read as a batch."""

from typing import Any

import numpy as np

from dtprob.core.errors import notify
from dtprob.inference.lds.per_step import is_per_step
from dtprob.inference.lds.validation import OWN_AXES

# The parameters that may be wrapped in `PerStep`.
TIME_VARYING_PARAMETERS = ("transition", "process_factor", "loadings", "noise_variance", "mean")


def notify_if_batch_is_time(parameters: dict[str, Any], value_shape: tuple[int, ...]) -> None:
    """Give the notice if a parameter's last batch axis is as long as the series, and the value lacks it.

    One series would then be scored against T constant models, and the sum of those scores is a valid density,
    so nothing else would fail.
    """
    *value_batch, count, _ = value_shape
    if count == 1 or value_batch[-1:] == [count]:
        return
    for name in TIME_VARYING_PARAMETERS:
        parameter = parameters.get(name, 0)
        if not is_per_step(parameter) and np.shape(parameter)[: -OWN_AXES[name]][-1:] == (count,):
            notify(
                f"{name} has shape {np.shape(parameter)}, which is read as a batch of {count} constant "
                f"models, each scored on the same series. If that axis is time, give PerStep({name}), from "
                "dtprob.inference"
            )
