"""Tables of numbers, as spreadsheets of any locale save them."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtprob.core.checks import check_memory
from dtprob.core.errors import FileError
from dtprob.media.files.paths import check_input, reason

# In order of preference: where there are tabs or semicolons, a comma is a decimal mark.
DELIMITERS = "\t;,| "
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
EMPTY = {"", "nan", "na", "n/a", "#n/a"}
# A spreadsheet's errors begin like comments: #DIV/0!, #NAME?, #N/A, or #### for a cell that is too narrow.
CELL_ERROR = r"#(?:[^\s;,|#]*[!?]|N/[AD]|N[./]?V|##+)(?=[\t;,|] *[-+.\d#]| +[-+.]?\d[\d. ]*$)"
COMMENT = re.compile(rf"\s*(?!{CELL_ERROR})#")
BINARY_TABLES = (b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x89HDF")
# Each cell becomes a Python string.
BYTES_PER_BYTE = 30


class Table(NamedTuple):
    headers: list[list[str]]
    """The rows of words above the numbers."""
    rows: list[np.ndarray]
    """NaN for a cell without a number."""
    lines: list[int]
    faults: dict[int, str]
    """For each column that holds words, the error to raise if it is needed."""
    words: list[dict[int, str]]
    """For each row, by column."""


def read_table(path: Path) -> Table:
    """Titles, comments and blank rows are skipped."""
    check_input(path)
    check_memory(f"reading {path}", BYTES_PER_BYTE * path.stat().st_size, "give a smaller table")
    text = _decode(data := path.read_bytes()).replace("\N{MINUS SIGN}", "-")
    if data.startswith(BINARY_TABLES) or text.lstrip().startswith(("{", "[{", "[[", "<?xml")):
        raise FileError(f"{path} is a workbook, HDF5, JSON or XML, and not a table of text; export it as CSV")
    lines = {
        number: line.strip(" ")
        for number, line in enumerate(re.split("\r\n|\r|\n", text), 1)
        if line.strip(DELIMITERS + '"\x1a\xa0') and not COMMENT.match(line)
    }
    longest = max(lines.values(), key=lambda line: sum(map(str.isdigit, line)), default="").strip()
    longest = re.sub('"[^"]*"', "0", longest)
    delimiter = next((mark for mark in DELIMITERS if mark in longest), ",")
    table = Table([], [], [], {}, [])
    for number, line in lines.items():
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise FileError(f"line {number} of {path} is not CSV ({reason(error)}); save it as CSV") from None
        cells = [cell.strip() for cell in cells]
        words = [cell for cell in cells if cell.lower() not in EMPTY and not NUMBER.fullmatch(cell)]
        filled = [cell for cell in cells if cell.lower() not in EMPTY]
        below_header = (
            bool(table.headers) and len(cells) == len(table.headers[-1]) and len(words) < len(filled)
        )
        has_error = bool(re.match(CELL_ERROR, line))
        words = list(dict.fromkeys([cells[0], *words])) if has_error else words
        if not (table.rows or below_header or has_error) and words and 2 * len(words) >= len(filled):
            table.headers.extend([cells] if len(words) > 1 else [])
            continue
        for word in words:
            table.faults.setdefault(
                cells.index(word),
                f"line {number} of {path} has {word[:20]!r} where a number belongs; correct it",
            )
        table.rows.append(
            np.array([c.replace(",", ".") if NUMBER.fullmatch(c) else "nan" for c in cells], float)
        )
        table.lines.append(number)
        table.words.append({cells.index(word): word for word in words})
    if not table.rows:
        raise FileError(f"{path} has no rows of numbers; save the table as CSV")
    return table


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    return data.decode("utf-8-sig", "replace")
