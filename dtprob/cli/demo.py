"""The command `demo`, which needs no input."""

from pathlib import Path
from typing import Annotated

from typer import Option

from dtprob.cli.options import Seed, output_option
from dtprob.cli.terminal import printable


def demo(
    output: Annotated[Path, output_option("FOLDER", "The folder to write to.")] = Path("dtprob-demo"),
    scene: Annotated[str, Option(metavar="NAME", help="The main scene: flame, sea or smoke.")] = "flame",
    seed: Seed = 0,
) -> None:
    """Render scenes, learn them with each model, and show them beside new video."""
    from dtprob.tasks.demo import write_demo

    result = write_demo(output, scene, seed)
    print(printable(f"Open {result}: the source repeats on the left, and the synthesis runs on the right."))
