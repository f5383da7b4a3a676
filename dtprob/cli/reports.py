"""The commands `compare` and `info`, which print to standard output.

A synthesis is a clip, an image or a sound that a model has made from a source. `Reading` is the group of
flags for which part of the source is read, and `with_flag_groups` turns its fields into flags.
"""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dtprob.cli.families import name_of
from dtprob.cli.options import Json, ModelFile, Reading, with_flag_groups
from dtprob.cli.terminal import printable

# What `compare` prints beside each score; docs/command-line.md defines them in full. A step is the RMS
# difference between two successive frames. "1 is the source's" marks a ratio of the synthesis's value to the
# source's. The last two scores are for images and sounds.
MEANINGS = {
    "contrast": "variation, in a clip over time; 1 is the source's",
    "motion": "change from frame to frame; 1 is the source's",
    "detail": "sharpness of what moves; blur is below 1, grain above",
    "spectrum_db": "gap between the power spectra; 0 is best",
    "histogram": "gap between the intensities, in 8-bit levels; 0 is best",
    "stray_colours": "share of pixels in colours that the source lacks; 0 is best",
    "novelty": "distance to the nearest source frame, in frame steps; a replay is 0",
    "seam": "the straight edge that stands out most; 1 is the source's",
    "jump": "the largest step; 1 is the source's largest",
    "loop": "the step from the last frame to the first; a seamless loop is near 1",
    "stutter": "share of the motion that replays the last 40 frames, beyond the source's; 0 is best",
    "soft_seam": "the blurred or blended straight line that stands out most; 1 is the source's",
    "ghosting": "how far detail dips at its worst, as in a dissolve; 1 is the source's",
    "camera": "how far the view strays, in pixels; a still camera is 0",
    "source_camera": "the same in the source; above 1, use --stabilize",
    "kurtosis": "how far edges or crackles stand out; 1 is the source's",
    "copy": "the best correlation with the source at any shift; a copy is 1",
}


@with_flag_groups
def compare(
    source: Annotated[
        Path, Argument(metavar="SOURCE", help="The real clip, image or sound. The reading flags apply to it.")
    ],
    synthesis: Annotated[Path, Argument(metavar="SYNTHESIS", help="The new one. A clip's end is scored.")],
    reading: Reading,
    as_json: Json = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw frames, time slices and spectra: .png, .pdf or .svg.")
    ] = None,
) -> None:
    """Score a synthesis against its source."""
    from dtprob.tasks.comparison import compare_files

    scores = compare_files(source, synthesis, reading, plot)
    if as_json:
        print(json.dumps(scores))
        return
    for name, value in scores.items():
        text = "n/a" if value is None else f"{value:.3f}"
        print(f"{name:14}{text:>7}  {MEANINGS[name]}")


def info(
    model_file: ModelFile,
    as_json: Json = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw its eigenvalues, layers or path: .png, .pdf or .svg.")
    ] = None,
) -> None:
    """Describe a saved model."""
    from dtprob.tasks.description import describe_file

    model, facts = describe_file(model_file, plot)
    facts = {"model": name_of(model)} | facts
    if as_json:
        print(json.dumps(facts))
        return
    for name, value in facts.items():
        text = f"{value:.6g}" if isinstance(value, float) else value
        print(printable(f"{name:17}{text}"))
