"""`compare` for two files, and the memory that it needs."""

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

VIDEO_COST = Cost(280 * MB, frame=100)
IMAGE_OR_SOUND_COST = Cost(250 * MB, value=60)


def compare_files(
    source: Path, synthesis: Path, reading: Reading, plot: Path | None
) -> dict[str, float | None]:
    """The scores of a synthesis. `reading` applies to the source alone, and `plot` is a figure to write."""
    if plot is not None:
        check_plot_output(plot, [source, synthesis])
    _check_memory(source, synthesis, reading, is_audio_format(synthesis))
    real, made = (
        read_inputs([source], reading, is_audio_format(synthesis)),
        read_inputs([synthesis], Reading()),
    )
    # An array states no rate, so it is taken to have the source's.
    signals = (
        real.signals[0],
        made.signals[0] if synthesis.suffix.lower() == ".npy" else at_rate_of(real, made),
    )
    with progress("comparing"):
        scores = dtprob.compare(*signals)
        if plot is not None:
            save_figure(plot, plot_comparison(*signals))
    if plot is not None:
        report_written(plot)
    return scores


def _check_memory(source: Path, synthesis: Path, reading: Reading, as_audio: bool) -> None:
    extents = extents_of([source], reading, as_audio) + extents_of([synthesis], Reading())
    if len(extents) == 2 and {each.kind for each in extents} == {"video"}:
        count, small = extents[0].shape[0], SIDE**2 * 3 // 4
        judged = sum(
            min(each.shape[0], JUDGED_FRAMES) * min(math.prod(each.shape[1:3]), small) for each in extents
        )
        # These grow with the square of the source's length.
        pairs = 560 * min(count, 1000) ** 2 + 8 * count**2
        check_peak(job_bytes(VIDEO_COST, extents) + 20 * judged + pairs, [source])
    elif len(extents) == 2:
        check_peak(job_bytes(IMAGE_OR_SOUND_COST, extents), [source], extents[0].kind)
