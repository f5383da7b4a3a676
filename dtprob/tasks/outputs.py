"""Checking and writing the output of a task, be it a clip, an image or a sound."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dtprob.files import SOUND_SUFFIXES
from dtprob.presentation import PLAIN, Presentation
from dtprob.tasks.frontend import progress, remark
from dtprob.tasks.reading import Footage

if TYPE_CHECKING:
    from dtprob.media.reading import Video

# The length of a draw, if none is given.
DEFAULT_SECONDS = 10


def kept_sound(source: "Path | Video", output: Path, begins: float, seconds: float) -> Any:
    """The source's sound, for an output that shows the same stretch of time. None if either has none."""
    from dtprob.media.soundtracks import kept_track
    from dtprob.media.writing import holds_sound

    return kept_track(source, begins, seconds) if isinstance(source, Path) and holds_sound(output) else None


def write_over(output: Path, chunks: Iterable[Any], source: "Path | Video", footage: Footage) -> None:
    """Write a changed version of the footage, with its sound."""
    count = len(footage.frames)
    track = kept_sound(source, output, footage.begins, count / footage.fps)
    write_frames(output, chunks, count, footage.fps, presentation=footage.presentation, track=track)


def check_room(output: Path, count: int, frame_values: int, kind: str = "video") -> None:
    from dtprob.media.sounds import check_sound_size
    from dtprob.media.writing import check_video_size

    if kind == "sound":
        check_sound_size(output, count * frame_values)
    else:
        check_video_size(output, count, frame_values)


def check_draw_output(
    output: Path, inputs: Iterable[Path], kind: str | None = None, fps: float | None = None
) -> None:
    """Before the kind is known, the suffix is taken at its word."""
    from dtprob.media.stills import FORMATS, check_image_output
    from dtprob.media.writing import check_video_output

    suffix = output.suffix.lower()
    kind = kind or ("sound" if suffix in SOUND_SUFFIXES else "image" if suffix in FORMATS else "video")
    if kind == "sound":
        from dtprob.media.sounds import check_sound_output

        check_sound_output(output, inputs, fps and round(fps))  # type: ignore[arg-type]
    else:
        (check_image_output if kind == "image" else check_video_output)(output, inputs)


def write_frames(
    output: Path,
    chunks: Iterable[Any],
    count: int,
    fps: float,
    kind: str = "video",
    presentation: Presentation = PLAIN,
    **film: Any,
) -> None:
    """Write the first `count` frames or samples of a stream, with a progress bar.

    `film` holds further arguments of `write_film`.
    """
    import numpy as np

    from dtprob.frames import to_levels
    from dtprob.media.sounds import write_chunks
    from dtprob.media.writing import write_film

    as_png = output.suffix.lower() in ("", ".apng")

    def limited() -> Iterator[np.ndarray]:
        left = count
        for chunk in chunks:
            frames = np.asarray(chunk)[:left]
            if left == count:
                check_room(output, count, frames[0].size, kind)
            if as_png:
                yield from (
                    to_levels(frame[None], np.uint16 if presentation.deep else np.uint8) for frame in frames
                )
            else:
                yield frames
            advance(len(frames))
            left -= len(frames)
            if not left:
                return

    with progress(f"writing {output}", count) as advance:
        if kind == "sound":
            write_chunks(output, limited(), round(fps), count)
        else:
            write_film(output, limited(), fps, pixel_aspect=presentation.pixel_aspect, **film)
    length = f"{count} {'samples' if kind == 'sound' else 'frames'}, {count / fps:.4g} seconds"
    remark(f"wrote {output}: {length}" + ", with sound" * bool(film.get("track")))


def write_still(output: Path, image: Any, presentation: Presentation) -> None:
    """In 16 bits if its source had more than 8, and the format holds them."""
    import numpy as np

    from dtprob.frames import to_levels
    from dtprob.media.stills import write_image
    from dtprob.media.writing import DEEP_IMAGES

    deep = presentation.deep and output.suffix.lower() in DEEP_IMAGES
    write_image(output, to_levels(image, np.uint16) if deep else image)
    remark(f"wrote {output}")
