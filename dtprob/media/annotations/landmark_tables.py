"""Finding landmarks in the tables of trackers, labelling tools and spreadsheets.

Landmarks are L points that are followed through a clip. The header's names tell which columns hold the frame
number and the coordinates. Without names, the count of columns does. A table may have one row for each frame,
or one row for each point of each frame.

Throughout, `names` are the columns' names in lower case, and `cells` is the (rows, columns) array of the
table's numbers, with NaN where a cell is empty or holds a word. `path` serves only for messages once the
`Table` is read.
"""

import itertools
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from dtprob.core.errors import FileError
from dtprob.media.annotations.tables import Table, read_table

# Error messages end with this reminder of the plain format.
EXPECTED_FORMAT = "each row is frame,x0,y0,x1,y1,..."
# The name of a coordinate's column. Groups 1 and 2 are the axis and the point in x3 or x_3, and groups 3 and
# 4 are the point and the axis in nose_x.
COORDINATE_NAME = re.compile(r"([xy])[ _.-]?(\d+)|(.*?(?:\d|(?=[ _.-])))[ _.-]?([xy])")
# The name of the column of frame numbers, such as "frame", "frame_id" or "slice no.". The name may be empty.
# `n\W` matches an n with a degree sign, which is short for "number".
FRAME_NAME = re.compile(r"(frame|slice|f|t|index|image)[ _.-]?(s|id|idx|index|n[or]\.?|n\W|num|number|#)?|")
# The name of a column that tells which subject, such as which of several faces, a row belongs to.
SUBJECT_NAME = re.compile(r"(face|person|hand|instance|animal)[ _.-]?(id|idx|index)?|track")
# The name of a column that tells which point a row holds.
POINT_NAME = re.compile(
    r"(landmark|point|keypoint|node|body[ _]?part|joint|marker|particle|track|label|name|id)"
    r"[ _.-]?(id|idx|index|name|no\.?|n\W)?"
)
# The name of a column that tells whether the tracker found its subject.
FOUND_NAME = re.compile(r"success|found|detected|valid|tracked")
# A unit in a header, which shows that the positions are not in pixels.
LENGTH_UNIT = re.compile(r"[(\[](microns?|[\N{MICRO SIGN}umc]m|inch)[)\]]")
# A row with over this many times the table's count of values probably had numbers split at decimal commas.
DECIMAL_COMMA_WIDTH_RATIO = 1.5


def table_landmarks(path: Path, num_frames: int | None) -> tuple[np.ndarray, Float[np.ndarray, "rows L 2"]]:
    """Read a table, and return the numbers of its frames, from 0, and the (x, y) points of each.

    `num_frames` is the length of the clip that the table belongs to, if that is known.
    """
    table = _without_pandas_header(read_table(path))
    names = _column_names(table, path)
    # Empty cells at the end of a row, and empty names at the end of the header, do not count.
    lengths = [len(np.trim_zeros(~np.isnan(row), "b")) for row in table.rows]
    width = len(np.trim_zeros(np.array([bool(name) for name in names]), "b")) or max(lengths)
    # Each row is padded with NaN, or cut, to that width.
    cells = np.stack([np.r_[row, np.full(width, np.nan)][:width] for row in table.rows])
    frame_column, point_columns = _find_columns(path, table, names, cells)
    # A word among the numbers is an error in a column that is used. Without names, all columns are.
    for column, fault in table.faults.items():
        if column == frame_column or column in point_columns or not names:
            raise FileError(fault)
    _check_row_lengths(path, table, lengths, width, point_columns.max())
    points = cells[:, point_columns]
    points[_lost_rows(names, cells, points)] = np.nan

    numbers = _frame_numbers(table, names, cells, frame_column)
    if numbers is None:
        if num_frames not in (None, len(cells)):
            raise FileError(
                f"{path} has {len(cells)} rows for {num_frames} frames and no frame numbers, so it is "
                f"ambiguous which are labelled; {EXPECTED_FORMAT}"
            )
        numbers = np.arange(len(cells))
    has_row_per_point = len(point_columns) == 1 and len(np.unique(numbers)) < len(numbers)
    if has_row_per_point and np.isfinite(numbers).all():
        return _group_points_by_frame(path, table, names, numbers, points[:, 0])
    _check_frame_numbers(path, table, names, numbers)
    # One row for each of N frames, numbered up to N, can only count from 1.
    counts_from_one = numbers.min() == 1 and numbers.max() == len(numbers) == num_frames
    return numbers - counts_from_one, points


def _without_pandas_header(table: Table) -> Table:
    """Drop a first row of the form ",0,1,2,...", with which pandas numbers the columns that have no names."""
    first = table.rows[0]
    if np.isnan(first[0]) and table.rows[1:] and np.array_equal(first[1:], np.arange(len(first) - 1)):
        return table._replace(rows=table.rows[1:], lines=table.lines[1:], words=table.words[1:])
    return table


def _check_row_lengths(path: Path, table: Table, lengths: list[int], width: int, last_column: int) -> None:
    """Refuse a row that is wider than the table, or that ends before the last coordinate, in `last_column`.

    A row with a single value is allowed, since that is the number of a frame without landmarks.
    """
    for line, length in zip(table.lines, lengths, strict=True):
        if length > width or 1 < length <= last_column:
            is_far_too_long = length > DECIMAL_COMMA_WIDTH_RATIO * width
            hint = "; with decimal commas, part the cells by semicolons" if is_far_too_long else ""
            raise FileError(
                f"line {line} of {path} has the wrong count of values, {length} where {width} belong; "
                f"{EXPECTED_FORMAT}{hint}"
            )


def _lost_rows(names: list[str], cells: np.ndarray, points: Float[np.ndarray, "rows L 2"]) -> np.ndarray:
    """Return True for each row in which a tracker lost its subject.

    Such a row has 0 in a column like "success", or has several points whose coordinates are all 0 or all -1.
    """
    width = cells.shape[1]
    padded_names = (names + [""] * width)[:width]
    is_found_column = [bool(FOUND_NAME.fullmatch(name)) for name in padded_names]
    lost = (cells[:, is_found_column] == 0).any(1)
    if points.shape[1] > 1:
        lost |= (points == 0).all((1, 2)) | (points == -1).all((1, 2))
    return lost


def _check_frame_numbers(path: Path, table: Table, names: list[str], numbers: np.ndarray) -> None:
    """Refuse a frame number that is repeated, or is not a whole number from 0."""
    seen = set()
    for line, number in zip(table.lines, numbers, strict=True):
        if not 0 <= number < np.inf or number % 1 or number in seen:
            if number in seen and any(map(SUBJECT_NAME.fullmatch, names)):
                raise FileError(f"{path} follows several subjects in frame {number:g}; keep the rows of one")
            fault = "again" if number in seen else "which is no whole number from 0"
            raise FileError(f"line {line} of {path} is for frame {number:g}, {fault}; {EXPECTED_FORMAT}")
        seen.add(number)


def _column_names(table: Table, path: Path) -> list[str]:
    """Return the columns' names in lower case, from the last header row that names coordinates.

    If none does, the last header row is used. Rows of exactly two cells are then passed over, since they may
    be a key and its value. If the chosen row is shorter than the first row of numbers, it is a title, and the
    result is empty.
    """
    coordinate_headers = [
        header
        for header in table.headers
        if {"x", "y"} <= {name.lower() for name in header}
        or sum(bool(COORDINATE_NAME.fullmatch(name.lower())) for name in header) > 1
    ]
    if any(LENGTH_UNIT.fullmatch(name.lower()) for header in table.headers for name in header):
        raise FileError(f"{path} is measured in a unit of length; export its positions in pixels")
    if coordinate_headers:
        names = coordinate_headers[-1]
    else:
        names = next((header for header in reversed(table.headers) if len(header) != 2), [])
        if len(names) < len(table.rows[0]):
            return []
    # The face tracker OpenFace has X_0 in millimetres beside x_0 in pixels. In lower case the two would
    # clash, so the first gets the name "3d", which matches none of the patterns.
    return ["3d" if name != name.lower() and name.lower() in names else name.lower() for name in names]


def _frame_numbers(
    table: Table, names: list[str], cells: np.ndarray, frame_column: int | None
) -> np.ndarray | None:
    """Return each row's frame number, or None if the table gives none.

    OpenFace and ImageJ count from 1, so their numbers are lowered by one.
    """
    if frame_column is not None:
        is_openface = {"success", "x_0"} <= set(names)
        from_one = is_openface or (bool(names) and _is_imagej(names))
        return cells[:, frame_column] - (from_one and cells[:, frame_column].min() >= 1)
    # DeepLabCut's header begins with "coords". Its rows name an image such as img042.png, which is frame 42.
    if names[:1] == ["coords"]:
        matches = [re.search(r"(\d+)\.\w+$", " ".join(words.values())) for words in table.words]
        return np.array([float(match[1]) if match else np.nan for match in matches])
    return None


def _is_imagej(names: list[str]) -> bool:
    """Whether these are ImageJ's results, which number their rows in a column without a name."""
    return not names[0] and any(
        name.startswith("slice") or name in ("area", "mean", "counter") for name in names
    )


def _group_points_by_frame(
    path: Path, table: Table, names: list[str], numbers: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gather a table with one row for each point into frame numbers and (frames, L, 2) points.

    `numbers` has each row's frame number, and `points` its (x, y). A row's key says which landmark it holds.
    Each column that may name the landmarks is tried as the keys. The last resort is a row's position among
    those of its frame, which assumes that the points come in the same order in every frame.
    """
    frames, frame_of_row = np.unique(numbers, return_inverse=True)
    if frames.min() < 0 or (frames % 1).any():
        raise FileError(f"{path} has frame numbers that are no whole numbers from 0; {EXPECTED_FORMAT}")
    for column in [column for column, name in enumerate(names) if POINT_NAME.fullmatch(name)] + [None]:
        if column is None:
            counters = [itertools.count() for _ in frames]
            keys: list[object] = [next(counters[frame]) for frame in frame_of_row]
        else:
            keys = [
                words.get(column) or float(np.nan_to_num(row[column]))
                for words, row in zip(table.words, table.rows, strict=True)
            ]
        # Named landmarks keep the order in which they first appear, and numbered ones are sorted.
        order = list(dict.fromkeys(keys))
        if all(isinstance(key, float) for key in order):
            order.sort()  # type: ignore[call-overload]
        # The keys are accepted if each of them occurs exactly once in each frame.
        if len(order) * len(frames) == len(keys) == len(set(zip(frame_of_row, keys, strict=True))):
            landmarks = np.empty((len(frames), len(order), 2))
            landmarks[frame_of_row, [order.index(key) for key in keys]] = points
            return frames, landmarks
    raise FileError(f"{path} has a row for each point, but not the same points in every frame; complete them")


def _find_columns(
    path: Path, table: Table, names: list[str], cells: np.ndarray
) -> tuple[int | None, np.ndarray]:
    """Return the column of the frame numbers, if any, and the (L, 2) columns of each landmark's x and y."""
    if named := _named_coordinates(names):
        for point, axes in named.items():
            if len(axes) < 2:
                raise FileError(f"{path} has only one of x and y for landmark {point}; {EXPECTED_FORMAT}")
        # Numbered landmarks are sorted. Named ones all get the key 0, and so keep the header's order.
        order = sorted(named, key=lambda point: int(point) if point.isdecimal() else 0)
        columns = np.array([(named[point]["x"], named[point]["y"]) for point in order])
        frame_column = _named_frame_column(table, names)
        # A first column under another name, as in another language, is the frame if it counts upwards.
        if frame_column is None and _counts_upwards(cells[:, 0]) and 0 not in columns:
            frame_column = 0
        return frame_column, columns
    # Without names, the columns are pairs of x and y, after a frame number if their count is odd.
    width = cells.shape[1]
    if width < 2:
        raise FileError(f"{path} has no coordinates; {EXPECTED_FORMAT}")
    if width % 2 == 0 and _counts_upwards(cells[:, 0]):
        raise FileError(
            f"{path} is ambiguous: its first column counts like frames, but an odd count of values follows; "
            "add the header frame,x0,y0,..."
        )
    return (0 if width % 2 else None), np.arange(width % 2, width).reshape(-1, 2)


def _named_coordinates(names: list[str]) -> dict[str, dict[str, int]]:
    """Map each landmark that the header names to the columns of its "x" and its "y"."""
    named: dict[str, dict[str, int]] = {}
    matches = [
        (column, match) for column, name in enumerate(names) if (match := COORDINATE_NAME.fullmatch(name))
    ]
    # If any name has its axis first, as x_0 does, only those count. A tracker's gaze_0_x is then no landmark.
    axis_first = [(column, match) for column, match in matches if match[1]]
    for column, match in axis_first or matches:
        point = match[2] or match[3]
        axis = match[1] or match[4]
        named.setdefault(point, {})[axis] = column
    if not matches:  # columns that are just called x and y are paired in their order
        for axis in "xy":
            for number, column in enumerate(i for i, name in enumerate(names) if name == axis):
                named.setdefault(str(number), {})[axis] = column
    return named


def _named_frame_column(table: Table, names: list[str]) -> int | None:
    """Find the column of frame numbers by its name, preferring "frame", then "slice", then the leftmost.

    An empty name counts only in the first column. A column with words counts only if it is called "frame".
    """
    by_preference = sorted(
        enumerate(names), key=lambda pair: ("frame" not in pair[1], "slice" not in pair[1])
    )
    for column, name in by_preference:
        if (
            FRAME_NAME.fullmatch(name)
            and (name or column == 0)
            and (name == "frame" or column not in table.faults)
        ):
            return column
    return None


def _counts_upwards(values: np.ndarray) -> bool:
    """Whether a column holds several whole numbers, each larger than the one before."""
    return bool(len(values) > 1 and (np.diff(values) > 0).all() and not (values % 1).any())
