"""Landmarks in the tables of trackers, labelling tools and spreadsheets."""

import itertools
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from dtprob.core.errors import FileError
from dtprob.media.annotations.tables import Table, read_table

FORM = "each row is frame,x0,y0,x1,y1,..."
# Such as x3, x_3 or nose_x.
COORDINATE = re.compile(r"([xy])[ _.-]?(\d+)|(.*?(?:\d|(?=[ _.-])))[ _.-]?([xy])")
FRAME = re.compile(r"(frame|slice|f|t|index|image)[ _.-]?(s|id|idx|index|n[or]\.?|n\W|num|number|#)?|")
# The columns that tell whose points a row holds, which of them, and whether the tracker found any.
SUBJECT = re.compile(r"(face|person|hand|instance|animal)[ _.-]?(id|idx|index)?|track")
POINT = re.compile(
    r"(landmark|point|keypoint|node|body[ _]?part|joint|marker|particle|track|label|name|id)"
    r"[ _.-]?(id|idx|index|name|no\.?|n\W)?"
)
FOUND = re.compile(r"success|found|detected|valid|tracked")
LENGTH_UNIT = re.compile(r"[(\[](microns?|[\N{MICRO SIGN}umc]m|inch)[)\]]")


def table_landmarks(path: Path, num_frames: int | None) -> tuple[np.ndarray, Float[np.ndarray, "rows L 2"]]:
    """The numbers of the frames, from 0, and their points."""
    table = read_table(path)
    first = table.rows[0]
    if np.isnan(first[0]) and table.rows[1:] and np.array_equal(first[1:], np.arange(len(first) - 1)):
        # pandas numbers the columns that have no names.
        table = table._replace(rows=table.rows[1:], lines=table.lines[1:], words=table.words[1:])
    names = _names(table, path)
    lengths = [len(np.trim_zeros(~np.isnan(row), "b")) for row in table.rows]
    width = len(np.trim_zeros(np.array([bool(name) for name in names]), "b")) or max(lengths)
    cells = np.stack([np.r_[row, np.full(width, np.nan)][:width] for row in table.rows])
    frame, columns = _columns(path, table, names, cells)
    for column, fault in table.faults.items():
        if column == frame or column in columns or not names:
            raise FileError(fault)
    for line, length in zip(table.lines, lengths, strict=True):
        if length > width or 1 < length <= columns.max():
            hint = "; with decimal commas, part the cells by semicolons" * (length > 1.5 * width)
            raise FileError(
                f"line {line} of {path} has the wrong count of values, {length} where {width} belong; "
                f"{FORM}{hint}"
            )
    points = cells[:, columns]
    # A tracker that has lost its subject says so, or writes 0 or -1 for every point.
    lost = (cells[:, [bool(FOUND.fullmatch(name)) for name in (names + [""] * width)[:width]]] == 0).any(1)
    if points.shape[1] > 1:
        lost |= (points == 0).all((1, 2)) | (points == -1).all((1, 2))
    points[lost] = np.nan
    numbers = _frame_numbers(table, names, cells, frame)
    if numbers is None and num_frames not in (None, len(cells)):
        raise FileError(
            f"{path} has {len(cells)} rows for {num_frames} frames and no frame numbers, so it is ambiguous "
            f"which are labelled; {FORM}"
        )
    numbers = np.arange(len(cells)) if numbers is None else numbers
    if len(columns) == 1 and len(np.unique(numbers)) < len(numbers) and np.isfinite(numbers).all():
        return _gathered(path, table, names, numbers, points[:, 0])
    seen = set()
    for line, number in zip(table.lines, numbers, strict=True):
        if not 0 <= number < np.inf or number % 1 or number in seen:
            if number in seen and any(map(SUBJECT.fullmatch, names)):
                raise FileError(f"{path} follows several subjects in frame {number:g}; keep the rows of one")
            fault = "again" if number in seen else "which is no whole number from 0"
            raise FileError(f"line {line} of {path} is for frame {number:g}, {fault}; {FORM}")
        seen.add(number)
    # One row for each of N frames, numbered up to N, can only count from 1.
    return numbers - (numbers.min() == 1 and numbers.max() == len(numbers) == num_frames), points


def _names(table: Table, path: Path) -> list[str]:
    """Of the columns, in lower case: from the last header that has coordinates.

    There are none for a title.
    """
    headers = [
        header
        for header in table.headers
        if {"x", "y"} <= {name.lower() for name in header}
        or sum(bool(COORDINATE.fullmatch(name.lower())) for name in header) > 1
    ]
    if any(LENGTH_UNIT.fullmatch(name.lower()) for header in table.headers for name in header):
        raise FileError(f"{path} is measured in a unit of length; export its positions in pixels")
    names = headers[-1] if headers else [header for header in [[], *table.headers] if len(header) != 2][-1]
    if not headers and len(names) < len(table.rows[0]):
        return []
    # OpenFace has X_0 in millimetres beside x_0 in pixels.
    return ["3d" if name != name.lower() and name.lower() in names else name.lower() for name in names]


def _frame_numbers(table: Table, names: list[str], cells: np.ndarray, frame: int | None) -> np.ndarray | None:
    if frame is not None:
        from_one = {"success", "x_0"} <= set(names) or (bool(names) and _is_imagej(names))
        return cells[:, frame] - (from_one and cells[:, frame].min() >= 1)
    if names[:1] == ["coords"]:  # DeepLabCut names each labelled image by its frame
        found = [re.search(r"(\d+)\.\w+$", " ".join(words.values())) for words in table.words]
        return np.array([float(match[1]) if match else np.nan for match in found])
    return None


def _is_imagej(names: list[str]) -> bool:
    """Its results number their rows in a column without a name, and count slices and frames from 1."""
    return not names[0] and any(
        name.startswith("slice") or name in ("area", "mean", "counter") for name in names
    )


def _gathered(
    path: Path, table: Table, names: list[str], numbers: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From a row for each point. Without a column that names them, they come in one order in every frame."""
    frames, rows = np.unique(numbers, return_inverse=True)
    if frames.min() < 0 or (frames % 1).any():
        raise FileError(f"{path} has frame numbers that are no whole numbers from 0; {FORM}")
    for column in [column for column, name in enumerate(names) if POINT.fullmatch(name)] + [None]:
        if column is None:
            counters = [itertools.count() for _ in frames]
            keys: list[object] = [next(counters[frame]) for frame in rows]
        else:
            keys = [
                words.get(column) or float(np.nan_to_num(row[column]))
                for words, row in zip(table.words, table.rows, strict=True)
            ]
        order = list(dict.fromkeys(keys))
        if all(isinstance(key, float) for key in order):
            order.sort()  # type: ignore[call-overload]
        # A column of names gives each point once in each frame.
        if len(order) * len(frames) == len(keys) == len(set(zip(rows, keys, strict=True))):
            every = np.empty((len(frames), len(order), 2))
            every[rows, [order.index(key) for key in keys]] = points
            return frames, every
    raise FileError(f"{path} has a row for each point, but not the same points in every frame; complete them")


def _columns(path: Path, table: Table, names: list[str], cells: np.ndarray) -> tuple[int | None, np.ndarray]:
    """The column of the frame numbers, and those of each landmark's x and y."""
    named: dict[str, dict[str, int]] = {}
    matches = [(column, match) for column, name in enumerate(names) if (match := COORDINATE.fullmatch(name))]
    # Beside x_0 and y_0, a tracker's gaze_0_x is no landmark.
    for column, match in [pair for pair in matches if pair[1][1]] or matches:
        named.setdefault(match[2] or match[3], {})[match[1] or match[4]] = column
    for axis in "xy":
        for number, column in enumerate(i for i, name in enumerate(names) if name == axis and not matches):
            named.setdefault(str(number), {})[axis] = column
    width = cells.shape[1]
    if named:
        for point, axes in named.items():
            if len(axes) < 2:
                raise FileError(f"{path} has only one of x and y for landmark {point}; {FORM}")
        order = sorted(named, key=lambda point: int(point) if point.isdecimal() else 0)
        columns = np.array([(named[point]["x"], named[point]["y"]) for point in order])
        for column, name in sorted(
            enumerate(names), key=lambda pair: ("frame" not in pair[1], "slice" not in pair[1])
        ):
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
