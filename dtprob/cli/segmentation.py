"""The command `segment`, which runs `dtprob.segment`.

A layer is a region of the frame with its own kind of motion, and a label is the number of a pixel's layer. In
"layered" the pixels of a layer share one hidden state, and in "approx-layered" only its dynamics. The flags
without help text here are declared in `fitting` and `options`. `Reading` and `Encoding` are groups of flags,
for which part of the input is read and for the output's codec. `with_flag_groups` turns their fields into
flags of the command.
"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dtprob
from dtprob.cli.fitting import Independent, Init, LayerCount, Paper
from dtprob.cli.options import Encoding, Reading, StateDim, output_option, with_flag_groups


@with_flag_groups
def segment(
    source: Annotated[Path, Argument(metavar="INPUT", help="A clip from a still camera.")],
    output: Annotated[
        Path,
        output_option("LABELS", ".npy or .png for labels, or a video for an overlay."),
    ],
    encoding: Encoding,
    reading: Reading,
    layers: LayerCount = None,
    model: Annotated[str, Option(metavar="NAME", help="layered or approx-layered.")] = "layered",
    method: Annotated[str | None, Option(metavar="NAME", help="variational (the default) or gibbs.")] = None,
    state_dim: StateDim = None,
    init: Init = None,
    independent: Independent = False,
    paper: Paper = False,
    moving: Annotated[bool, Option("--moving", help="Let the borders move: labels for each frame.")] = False,
) -> None:
    """Split a scene into layers by how it moves."""
    dtprob.segment(
        source,
        layers=layers,
        moving=moving,
        model=model,
        method=method,
        state_dim=state_dim,
        init=init,
        independent=independent,
        paper=paper,
        output=output,
        stabilize=reading.stabilize,
        **encoding.keywords(),
        **reading.keywords(),
    )
