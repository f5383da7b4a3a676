"""The command `extend`, which runs `dtprob.extend` and needs no choice of model.

The new clip is stitched from pieces of the old one. A join is the overlap in which one piece gives way to the
next, and --variety sets how many there are. The flags without help text here are declared in `sampling` and
`options`. `Reading` and `Encoding` are groups of flags, for which part of the input is read and for the
output's codec. `with_flag_groups` turns their fields into flags of the command.
"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dtprob
from dtprob.cli.options import DrawOutput, Encoding, Reading, Seed, parse_size, with_flag_groups
from dtprob.cli.sampling import Forever, FrameCount, KeepEnds, Loop, Variety
from dtprob.tasks.lengths import DEFAULT_SECONDS


@with_flag_groups
def extend(
    source: Annotated[
        Path, Argument(metavar="CLIP", help="A video, a folder of frames, an image or a sound.")
    ],
    output: DrawOutput,
    encoding: Encoding,
    reading: Reading,
    seconds: Annotated[
        float | None,
        Option(
            metavar="S", help=f"The length. By default twice the input's, and at least {DEFAULT_SECONDS}."
        ),
    ] = None,
    frames: FrameCount = None,
    loop: Loop = False,
    forever: Forever = False,
    keep_ends: KeepEnds = False,
    seed: Seed = 0,
    variety: Variety = None,
    animate: Annotated[
        Path | None,
        Option(metavar="MASK", help="An image of CLIP's size. Only what is non-zero in it moves."),
    ] = None,
    preview: Annotated[
        Path | None, Option(metavar="FILE", help="Also write a picture of the worst joins, such as a .png.")
    ] = None,
    no_stabilize: Annotated[
        bool, Option("--no-stabilize", help="Leave a camera's shake, pan or cut in.")
    ] = False,
    no_sound: Annotated[bool, Option("--no-sound", help="Leave the clip's sound out.")] = False,
    size: Annotated[
        str | None, Option(metavar="WxH", help="The size of an image. By default twice the input's.")
    ] = None,
) -> None:
    """Make a clip longer, or make it loop, with its sound. It also extends an image or a sound."""
    import jax

    reading.check_stabilize(no_stabilize)  # it refuses --stabilize, a reading flag, together with this
    dtprob.extend(
        jax.random.key(seed),
        source,
        output=output,
        seconds=seconds,
        frames=frames,
        loop=loop,
        forever=forever,
        keep_ends=keep_ends,
        variety=1 if variety is None else variety,
        animate=animate,
        sound=not no_sound,
        preview=preview,
        size=parse_size("--size", size),
        stabilize=not no_stabilize,
        **encoding.keywords(),
        **reading.keywords(),
    )
