"""Landmark files: CSV with a row `frame,x0,y0,x1,y1,...` for each labelled frame."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from dtprob.checks import check_count, check_memory
from dtprob.errors import FileError, InputError
from dtprob.files import PathLike, check_input, check_output, replacing
from dtprob.media.arrays import map_array
from dtprob.media.tables import Table, read_table

FORM = "each row is frame,x0,y0,x1,y1,..."
# Such as x3, x_3 or nose_x.
COORDINATE = re.compile(r"([xy])[ _.-]?(\d+)|(.*?(?:\d|(?=[ _.-])))[ _.-]?([xy])")
FRAME = re.compile(r"(frame|f|t|index|image)[ _.-]?(s|id|index|no\.?|nr\.?|num|number|#)?|")


def read_landmarks(path: PathLike, num_frames: int | None = None) -> Float[np.ndarray, "T L 2"]:
    """(x, y) in pixels, from a CSV or a `.npy`. Frames count from 0, and those with no row are NaN.

    Without `num_frames`, the result ends at the last row's frame.
    """
    path = Path(path)
    numbers, points = _from_array(path) if path.suffix.lower() == ".npy" else _from_table(path, num_frames)
    count = int(numbers.max()) + 1 if num_frames is None else check_count("num_frames", num_frames)
    if numbers.max() >= count:
        remedy = "number them from 0" if numbers.min() > 0 else "give the landmarks of this clip"
        raise FileError(
            f"{path} has a row for frame {numbers.max():.0f}, but the clip's frames are "
            f"0 to {count - 1}; {remedy}"
        )
    check_memory(f"reading {path}, which names frame {count - 1},", count * points[0].nbytes, "correct it")
    every = np.full((count, *points.shape[1:]), np.nan)
    every[numbers.astype(int)] = points
    return every


def write_landmarks(path: PathLike, landmarks: Any) -> None:
    """Write (T, L, 2) as CSV. Frames that are all NaN get no row."""
    path, points = Path(path), np.asarray(landmarks)
    if points.ndim != 3 or points.shape[2] != 2 or points.dtype.kind not in "fiu" or not points.size:
        raise InputError(f"landmarks are numbers of shape (T, L, 2), not {points.shape}")
    check_landmark_output(path)
    header = ",".join(["frame", *(f"{axis}{k}" for k in range(points.shape[1]) for axis in "xy")])
    rows = np.column_stack([np.arange(len(points)), points.reshape(len(points), -1)])
    with replacing(path) as draft:
        np.savetxt(draft, rows[~np.isnan(points).all((1, 2))], "%.7g", ",", header=header, comments="")


def check_landmark_output(path: Path, *inputs: Path) -> None:
    if path.suffix.lower() != ".csv":
        raise FileError(f"landmarks are written as .csv, unlike {path}; change its suffix")
    check_output(path, inputs)


def _from_array(path: Path) -> tuple[np.ndarray, np.ndarray]:
    check_input(path)
    points = map_array(path)
    if points.ndim != 3 or points.shape[2] != 2 or points.dtype.kind not in "fiu" or not points.size:
        raise FileError(f"{path} has shape {points.shape}; landmarks are numbers of shape (T, L, 2)")
    return np.arange(len(points)), np.array(points, float)


def _from_table(path: Path, num_frames: int | None) -> tuple[np.ndarray, np.ndarray]:
    table = read_table(path)
    if len(table.names) < len(table.rows[0]) and not any(map(COORDINATE.fullmatch, table.names)):
        table = table._replace(names=[])  # it was a title
    lengths = [len(np.trim_zeros(~np.isnan(row), "b")) for row in table.rows]
    width = len(np.trim_zeros(np.array([bool(name) for name in table.names]), "b")) or max(lengths)
    cells = np.stack([np.r_[row, np.full(width, np.nan)][:width] for row in table.rows])
    frame, columns = _columns(path, table, cells)
    for column, fault in table.faults.items():
        if column == frame or column in columns or not table.names:
            raise FileError(fault)
    for line, length in zip(table.lines, lengths, strict=True):
        if length > width or 1 < length <= columns.max():
            hint = "; with decimal commas, part the cells by semicolons" * (length > 1.5 * width)
            raise FileError(
                f"line {line} of {path} has the wrong count of values, {length} where {width} belong; "
                f"{FORM}{hint}"
            )
    if frame is None and num_frames not in (None, len(cells)):
        raise FileError(
            f"{path} has {len(cells)} rows for {num_frames} frames and no frame numbers, so it is ambiguous "
            f"which are labelled; {FORM}"
        )
    numbers = np.arange(len(cells)) if frame is None else cells[:, frame]
    seen = set()
    for line, number in zip(table.lines, numbers, strict=True):
        if not 0 <= number < np.inf or number % 1 or number in seen:
            fault = "again" if number in seen else "which is no whole number from 0"
            raise FileError(f"line {line} of {path} is for frame {number:g}, {fault}; {FORM}")
        seen.add(number)
    return numbers, cells[:, columns]


def _columns(path: Path, table: Table, cells: np.ndarray) -> tuple[int | None, np.ndarray]:
    """The column of the frame numbers, and those of each landmark's x and y."""
    named: dict[str, dict[str, int]] = {}
    matches = [
        (column, match) for column, name in enumerate(table.names) if (match := COORDINATE.fullmatch(name))
    ]
    # Beside x_0 and y_0, a tracker's gaze_0_x is no landmark.
    for column, match in [pair for pair in matches if pair[1][1]] or matches:
        named.setdefault(match[2] or match[3], {})[match[1] or match[4]] = column
    for axis in "xy":
        for number, column in enumerate(
            i for i, name in enumerate(table.names) if name == axis and not matches
        ):
            named.setdefault(str(number), {})[axis] = column
    width = cells.shape[1]
    if named:
        for point, axes in named.items():
            if len(axes) < 2:
                raise FileError(f"{path} has only one of x and y for landmark {point}; {FORM}")
        order = sorted(named, key=lambda point: int(point) if point.isdecimal() else 0)
        columns = np.array([(named[point]["x"], named[point]["y"]) for point in order])
        for column, name in sorted(enumerate(table.names), key=lambda pair: "frame" not in pair[1]):
            if (
                FRAME.fullmatch(name)
                and (name or not column)
                and (name == "frame" or column not in table.faults)
            ):
                return column, columns
        # A first column under another name, as in another language, is the frame if it counts upwards.
        counts = len(cells) > 1 and (np.diff(cells[:, 0]) > 0).all() and not (cells[:, 0] % 1).any()
        return (0 if counts and 0 not in columns else None), columns
    if width < 2:
        raise FileError(f"{path} has no coordinates; {FORM}")
    if width % 2 == 0 and len(cells) > 1 and (np.diff(cells[:, 0]) > 0).all() and not (cells[:, 0] % 1).any():
        raise FileError(
            f"{path} is ambiguous: its first column counts like frames, but an odd count of values follows; "
            "add the header frame,x0,y0,..."
        )
    return (0 if width % 2 else None), np.arange(width % 2, width).reshape(-1, 2)
