"""The task behind the command `compare`: scoring a synthesis against its source, when both are files.

A synthesis is a clip, an image or a sound that a model has made from the source. A `Reading` holds the
options that choose which part of a file is read, and an extent is the shape that the file then has. A value
is one channel of one pixel, or of one sample. The memory constants are fitted to measured peaks; see
`budget`.
"""

import math
from pathlib import Path

import dtprob
from dtprob.metrics.joins import JUDGED_FRAMES, SIDE
from dtprob.plots.canvas import check_plot_output, save_figure
from dtprob.plots.comparison import plot_comparison
from dtprob.tasks.budget import MB, Cost, check_peak, extents_of, job_bytes
from dtprob.tasks.frontend import progress, report_written
from dtprob.tasks.inputs import at_rate_of, is_audio_format, read_inputs
from dtprob.tasks.reading import Reading

# The fixed bytes of a comparison, and the bytes for each value of one frame, or of both whole signals.
VIDEO_COST = Cost(280 * MB, per_frame_value=100)
IMAGE_OR_SOUND_COST = Cost(250 * MB, per_value=60)
# The scores for stutter, soft seams and ghosting use thumbnails of each clip's last `JUDGED_FRAMES` frames,
# with `SIDE` pixels on the longer side. Assuming that they are 4:3, they have at most this many pixels.
THUMBNAIL_PIXELS = SIDE**2 * 3 // 4
# The bytes for each pixel of those thumbnails.
THUMBNAIL_BYTES = 20
# Some scores compare every frame with every other. That takes these bytes for each pair of source frames.
PAIR_BYTES = 8
# The estimate has a second, larger quadratic term, which stops growing at `CAPPED_FRAMES` frames. It has
# these bytes for each pair.
CAPPED_PAIR_BYTES = 560
CAPPED_FRAMES = 1000


def compare_files(
    source: Path, synthesis: Path, reading: Reading, plot: Path | None
) -> dict[str, float | None]:
    """Return the scores of a synthesis by name, as `dtprob.compare` gives them.

    `reading` applies to the source alone. If `plot` is given, a figure of both is written to it.
    """
    if plot is not None:
        check_plot_output(plot, [source, synthesis])
    # A sound is compared with the source's sound track, if the source is a video.
    as_audio = is_audio_format(synthesis)
    _check_memory(source, synthesis, reading, as_audio)
    real = read_inputs([source], reading, as_audio)
    synthetic = read_inputs([synthesis], Reading())
    # A synthetic sound is resampled to the source's rate. A `.npy` states no rate, and so is left as it is.
    is_array = synthesis.suffix.lower() == ".npy"
    signals = real.signals[0], synthetic.signals[0] if is_array else at_rate_of(real, synthetic)
    with progress("comparing"):
        scores = dtprob.compare(*signals)
        if plot is not None:
            save_figure(plot, plot_comparison(*signals))
    if plot is not None:
        report_written(plot)
    return scores


def _check_memory(source: Path, synthesis: Path, reading: Reading, as_audio: bool) -> None:
    """Refuse a comparison that would not fit in memory."""
    extents = extents_of([source], reading, as_audio) + extents_of([synthesis], Reading())
    if len(extents) != 2:
        return  # reading will name the faulty file
    if {each.kind for each in extents} != {"video"}:
        check_peak(job_bytes(IMAGE_OR_SOUND_COST, extents), [source], extents[0].kind, draws=False)
        return
    thumbnail_pixels = sum(
        min(each.shape[0], JUDGED_FRAMES) * min(math.prod(each.shape[1:3]), THUMBNAIL_PIXELS)
        for each in extents
    )
    source_frames = extents[0].shape[0]
    quadratic = CAPPED_PAIR_BYTES * min(source_frames, CAPPED_FRAMES) ** 2 + PAIR_BYTES * source_frames**2
    check_peak(job_bytes(VIDEO_COST, extents) + THUMBNAIL_BYTES * thumbnail_pixels + quadratic, [source])
