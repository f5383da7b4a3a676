"""The command `detect`, which runs `dtprob.detect` and lists the events that it finds.

An event is a stretch of time in which something is marked. `Reading` and `Encoding` are groups of flags, for
which part of the input is read and for the output's codec. `with_flag_groups` turns their fields into flags
of the command.
"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dtprob
from dtprob.cli.options import Encoding, Reading, output_option, with_flag_groups
from dtprob.media.files.paths import STANDARD_STREAM


@with_flag_groups
def detect(
    source: Annotated[Path, Argument(metavar="CLIP", help="A clip of one view, of any length.")],
    output: Annotated[Path, output_option("OUT", ".npy for a mask, or a video for the marked clip.")],
    encoding: Encoding,
    reading: Reading,
    normal: Annotated[
        list[Path] | None,
        Option(
            metavar="CLIP",
            help="Normal footage of the same view. Repeat it for more clips. By default CLIP itself.",
        ),
    ] = None,
    ignore: Annotated[
        Path | None,
        Option(metavar="MASK", help="An image of CLIP's size. What is non-zero in it is left out."),
    ] = None,
    tight: Annotated[
        bool, Option("--tight", help="Mark each thing's own outline, without its shadow or a margin.")
    ] = False,
    events: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Also write a table of when things were found.")
    ] = None,
    scores: Annotated[Path | None, Option(metavar="FILE.npy", help="Also write each pixel's score.")] = None,
    threshold: Annotated[
        float,
        Option(metavar="X", help="The score from which a pixel is marked. Above 1 less is marked."),
    ] = 1.0,
    no_stabilize: Annotated[bool, Option("--no-stabilize", help="Take the camera to be still.")] = False,
) -> None:
    """Mark what does not belong: a thing before a moving background, or an odd motion in a crowd."""
    reading.check_stabilize(no_stabilize)  # it refuses --stabilize, a reading flag, together with this
    found = dtprob.detect(
        source,
        normal=normal,
        ignore=ignore,
        tight=tight,
        threshold=threshold,
        stabilize=not no_stabilize,
        output=output,
        scores=scores,
        events=events,
        **encoding.keywords(),
        **reading.keywords(),
    )
    # If the video goes to standard output, text there would corrupt it.
    stream = sys.stderr if output == STANDARD_STREAM else sys.stdout
    for start, stop, first, last, _largest_share in found.events:
        print(f"found in frames {first} to {last} ({start:.2f} to {stop:.2f} seconds)", file=stream)
    if not found.events:
        print("found nothing", file=stream)
