"""The command `landmarks`, which completes a landmark file that covers only some frames of a clip.

Landmarks are points that are marked in each frame, such as the corners of a face's eyes. `Reading` is the
group of flags for which part of the input is read, and `with_flag_groups` turns its fields into flags.
"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dtprob.cli.options import Reading, output_option, with_flag_groups


@with_flag_groups
def landmarks(
    source: Annotated[Path, Argument(metavar="INPUT", help="A clip.")],
    given: Annotated[Path, Option("--landmarks", metavar="CSV", help="The landmarks of some frames.")],
    output: Annotated[Path, output_option("CSV", "The file for the landmarks of all frames.")],
    reading: Reading,
) -> None:
    """Propose landmarks for the frames that have none."""
    from dtprob.tasks.landmarks import complete_landmarks

    complete_landmarks(source, given, output, reading)
