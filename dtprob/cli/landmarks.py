"""The command `landmarks`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dtprob.cli.options import Reading, with_groups


@with_groups
def landmarks(
    source: Annotated[Path, Argument(metavar="INPUT", help="A clip.")],
    given: Annotated[Path, Option("--landmarks", metavar="CSV", help="The landmarks of some frames.")],
    output: Annotated[Path, Option("--output", "-o", metavar="CSV", help="Where to write those of all.")],
    reading: Reading,
) -> None:
    """Propose landmarks for the frames that have none."""
    from dtprob.tasks.landmarks import complete_landmarks

    complete_landmarks(source, given, output, reading)
