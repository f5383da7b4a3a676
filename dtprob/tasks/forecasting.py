"""The task behind the command `forecast`: predicting the frames that follow a clip.

A dynamic texture, which is a linear dynamical system on pixels, is fitted to the clip, conditioned on its
last frames, and run forward. A value is one channel of one pixel. The memory constants are fitted to measured
peaks; see `budget`.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

import dtprob
from dtprob.media.decoding.motion_photos import clip_within
from dtprob.media.encoding.extras import Extras
from dtprob.media.encoding.formats import Output
from dtprob.models.shared.limits import MOST_HISTORY
from dtprob.tasks.budget import ENCODING_BYTES, MB, Cost, clip_extent, job_bytes
from dtprob.tasks.fitting import check_closed_form
from dtprob.tasks.frontend import progress
from dtprob.tasks.inpainting import check_estimate_outputs
from dtprob.tasks.outputs import check_room, extras_for, write_frames
from dtprob.tasks.reading import Reading

# The order of the autoregression. A second lag gives the model the states' velocity.
LAGS = 2
# The settings of the fit. A forecast has to continue the last frames closely, so the fraction of the variance
# that the states keep, `energy`, is nearly 1.
FORECAST_SETTINGS = {"method": "ridge", "energy": 0.999, "lags": LAGS}
# A frame without gaps all but determines its state, so conditioning on more than this many last frames
# changes nothing.
RECENT_FRAMES = 16
# The memory that the fit needs, apart from the model itself.
COST = Cost(560 * MB, finds_components=True)
# The bytes for each value of the whole forecast.
FORECASTING_BYTES = 14
# The filter holds many copies of the state's covariance. They take this many bytes for each of its entries.
FILTERING_BYTES = 300


def forecast(
    source: Path,
    reading: Reading,
    count: int,
    output: Output,
    *,
    std: Output | None,
    key: PRNGKeyArray | None,
    state_dim: int | None,
) -> None:
    """Write the next `count` frames: a random sample if there is a `key`, and otherwise their mean.

    If `std` is given, each value's standard deviation is written to it as a clip.
    """
    source = clip_within(source)  # of a phone's motion photo, take the video
    check_estimate_outputs(output, std, [source])
    _check_memory(source, reading, state_dim, count)
    video = reading.read(source)
    check_room(output, count, video.frames[0].size)
    extras = extras_for(output, source, video)  # what the output takes over, such as tags

    # Gaps are NaN, which `min` propagates without a temporary array. A clip with gaps is fitted by EM, and so
    # takes only the lags from these settings.
    has_gaps = np.isnan(video.frames.min())
    settings: dict[str, Any] = {"lags": LAGS} if has_gaps else dict(FORECAST_SETTINGS)
    if state_dim is not None:
        settings |= {"state_dim": state_dim, "energy": None}
    with progress("fitting"):
        model = dtprob.DynamicTexture.fit(video.frames, **settings)
    with progress("forecasting"):
        posterior = model.condition(video.frames if has_gaps else video.frames[-RECENT_FRAMES:])
        result = posterior.forecast_mean(count) if key is None else posterior.forecast(key, count)
    write_frames(output, [result], count, video.fps, extras)
    if std is not None:
        write_frames(std, [posterior.forecast_std(count)], count, video.fps, Extras(video.presentation))


def _check_memory(path: Path, reading: Reading, states: int | None, count: int) -> None:
    """Refuse a forecast of `count` frames that would not fit in memory."""
    if (clip := clip_extent(path, reading)) is None:
        return
    frame_values = math.prod(clip.shape[1:])
    # The filter's state stacks one state for each lag, and has at most `MOST_HISTORY` dimensions. Unless the
    # state dimension `states` is given, the high `energy` makes it nearly as large as it can be.
    largest_state_dim = min(clip.shape[0], frame_values, MOST_HISTORY // LAGS)
    filter_states = LAGS * (states or largest_state_dim)
    writing = (FORECASTING_BYTES * count + ENCODING_BYTES) * frame_values
    filtering = FILTERING_BYTES * filter_states**2
    check_closed_form(job_bytes(COST, [clip]) + writing + filtering, [clip], states, [path])
