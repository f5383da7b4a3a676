"""The command `detect`."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from dtprob.checks import check_positive
from dtprob.cli.budget import check_detection
from dtprob.cli.options import Reading, with_groups
from dtprob.cli.terminal import progress, say
from dtprob.errors import FileError
from dtprob.files import check_apart, check_output, check_space, replacing
from dtprob.presentation import Presentation
from dtprob.tasks.outputs import kept_sound, write_frames

# Findings this many seconds apart, or less, belong to one stretch.
PAUSE = 0.5


@with_groups
def detect(
    source: Annotated[Path, Argument(metavar="CLIP", help="A clip of one view, of any length.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="OUT", help=".npy for a mask, or a video for the marked clip.")
    ],
    reading: Reading,
    normal: Annotated[
        list[Path] | None,
        Option(
            metavar="CLIP", help="The same view as it should be; repeat it for more. By default CLIP itself."
        ),
    ] = None,
    scores: Annotated[Path | None, Option(metavar="FILE.npy", help="Also write each pixel's score.")] = None,
    threshold: Annotated[
        float,
        Option(metavar="X", help="The score from which a pixel is marked. The detector puts its own at 1."),
    ] = 1.0,
    no_stabilize: Annotated[bool, Option("--no-stabilize", help="Take the camera to be still.")] = False,
) -> None:
    """Mark what does not belong: a thing before a moving background, or an odd motion in a crowd."""
    import numpy as np

    from dtprob.cli.watching import watch
    from dtprob.media.arrays import row_writer, write_rows
    from dtprob.media.labels import marked
    from dtprob.media.passes import survey

    check_positive("--threshold", threshold)
    reading.check_stabilize(no_stabilize)
    _check_outputs(output, scores, [source, *(normal or ())])
    check_detection(source, reading)
    with progress("learning what is normal"):
        clip = survey(source, reading.selection(), reading.drop_duplicates)
        whole = reading.selection() | {"start": 0, "max_frames": None}
        watcher = watch(
            clip, [survey(path, whole, reading.drop_duplicates) for path in normal or ()], not no_stabilize
        )
    if watcher.view is not None:
        say("the camera moves, and is followed")
    if watcher.detector.crowd:
        say("this is a crowd, so only unusual motion is marked")

    shape, found = Reading(max_frames=1, channel=reading.channel).read(source).whole_frame[:2], []
    for path, depth in ((scores, 4), (output, output.suffix.lower() == ".npy")):
        if path is not None:
            check_space(path, depth * len(clip.shown) * shape[0] * shape[1])
    with ExitStack() as files:
        add_scores = scores and files.enter_context(row_writer(files.enter_context(replacing(scores))))

        def results() -> Iterator[Any]:
            for finding in watcher.findings(clip, threshold):
                found.append(finding.mask.any())
                if add_scores:
                    add_scores(_in_input(finding.scores, reading, shape)[None])
                yield finding

        if output.suffix.lower() == ".npy":
            with replacing(output) as draft, progress(f"writing {output}", len(clip.shown)) as advance:
                masks = (advance(1) or _in_input(finding.mask, reading, shape)[None] for finding in results())
                write_rows(draft, masks, "|b1")
            say(f"wrote {output}: a mask of {len(found)} frames")
        else:
            count = len(clip.shown)
            write_frames(
                output,
                (marked(f.frame, f.mask)[None] for f in results()),
                count,
                clip.fps,
                presentation=Presentation(clip.pixel_aspect),
                track=kept_sound(source, output, clip.begins, count / clip.fps),
            )
    _report(np.flatnonzero(found), reading.start, clip.fps)


def _check_outputs(output: Path, scores: Path | None, inputs: list[Path]) -> None:
    from dtprob.media.writing import check_video_output

    check_video_output(output, inputs)
    if scores is not None:
        if scores.suffix.lower() != ".npy":
            raise FileError(f"scores are written as .npy, unlike {scores}; change its suffix")
        check_apart("--scores", scores, output)
        check_output(scores, inputs)


def _in_input(values: Any, reading: Reading, shape: tuple[int, ...]) -> Any:
    """A map of the frame as it was read, at its place in the input's own frame."""
    import cv2
    import numpy as np

    x, y, width, height = reading.selection()["crop"] or (0, 0, shape[1], shape[0])
    if values.shape == shape == (height, width):
        return values
    whole, resized = np.zeros(shape, values.dtype), cv2.resize(values.astype(np.float32), (width, height))
    whole[y : y + height, x : x + width] = resized >= 0.5 if values.dtype == bool else resized
    return whole


def _report(frames: Any, first: int, fps: float) -> None:
    """The stretches of time with a finding, on standard output."""
    import numpy as np

    if not len(frames):
        print("found nothing")
        return
    for run in np.split(frames + first, np.flatnonzero(np.diff(frames) > 1 + PAUSE * fps) + 1):
        print(
            f"found in frames {run[0]} to {run[-1]} ({run[0] / fps:.2f} to {(run[-1] + 1) / fps:.2f} seconds)"
        )
