"""Reading and writing landmarks: the (x, y) in pixels of L points in each of a clip's T frames.

The usual file is CSV, with a row `frame,x0,y0,x1,y1,...` for each labelled frame.
"""

from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dtprob.core.checks import check_count, check_memory
from dtprob.core.errors import FileError, InputError
from dtprob.media.annotations.landmark_tables import table_landmarks
from dtprob.media.decoding.arrays import map_array
from dtprob.media.files.paths import PathLike, atomic_write, check_input, check_output


def read_landmarks(path: PathLike, num_frames: int | None = None) -> Float[np.ndarray, "T L 2"]:
    """Read (x, y) in pixels from a CSV or a `.npy`. Frames count from 0, and those with no row are NaN.

    Without `num_frames`, the result ends at the last row's frame.
    """
    path = Path(path)
    frame_numbers, points = (
        _from_array(path) if path.suffix.lower() == ".npy" else table_landmarks(path, num_frames)
    )
    count = int(frame_numbers.max()) + 1 if num_frames is None else check_count("num_frames", num_frames)
    if frame_numbers.max() >= count:
        remedy = "number them from 0" if frame_numbers.min() > 0 else "give the landmarks of this clip"
        raise FileError(
            f"{path} has a row for frame {frame_numbers.max():.0f}, but the clip's frames are "
            f"0 to {count - 1}; {remedy}"
        )
    check_memory(f"reading {path}, which names frame {count - 1},", count * points[0].nbytes, "correct it")
    landmarks = np.full((count, *points.shape[1:]), np.nan)
    landmarks[frame_numbers.astype(int)] = points
    return landmarks


def write_landmarks(path: PathLike, landmarks: ArrayLike) -> None:
    """Write (T, L, 2) as CSV. Frames that are all NaN get no row."""
    path, points = Path(path), np.asarray(landmarks)
    if points.ndim != 3 or points.shape[2] != 2 or points.dtype.kind not in "fiu" or not points.size:
        raise InputError(f"landmarks are numbers of shape (T, L, 2), not {points.shape}")
    check_landmark_output(path)
    header = ",".join(["frame", *(f"{axis}{k}" for k in range(points.shape[1]) for axis in "xy")])
    rows = np.column_stack([np.arange(len(points)), points.reshape(len(points), -1)])
    with atomic_write(path) as draft:
        is_labelled = ~np.isnan(points).all((1, 2))
        np.savetxt(draft, rows[is_labelled], fmt="%.7g", delimiter=",", header=header, comments="")


def check_landmark_output(path: Path, *inputs: Path) -> None:
    """Raise an error unless `path` is a `.csv` that can be written and is none of the inputs."""
    if path.suffix.lower() != ".csv":
        raise FileError(f"landmarks are written as .csv, unlike {path}; change its suffix")
    check_output(path, inputs)


def _from_array(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the frame numbers and the (T, L, 2) points of a `.npy`."""
    check_input(path)
    points = map_array(path)
    if points.ndim != 3 or points.shape[2] != 2 or points.dtype.kind not in "fiu" or not points.size:
        raise FileError(f"{path} has shape {points.shape}; landmarks are numbers of shape (T, L, 2)")
    return np.arange(len(points)), np.array(points, float)
