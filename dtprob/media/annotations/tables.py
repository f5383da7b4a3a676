"""Reading tables of numbers, as spreadsheets of any locale save them.

The encoding, the delimiter and the header rows are all guessed from the text. A word is any cell that is
neither empty nor a number. One among the numbers is not an error here: it is recorded, since only the caller
knows which columns it needs.
"""

import codecs
import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtprob.core.checks import check_memory
from dtprob.core.errors import FileError
from dtprob.media.files.paths import cause_of, check_input

# In order of preference: where there are tabs or semicolons, a comma is a decimal mark.
DELIMITERS = "\t;,| "
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
# What a cell without a value may hold, in lower case.
EMPTY = {"", "nan", "na", "n/a", "#n/a"}
# A line of only these is blank: delimiters, quotes, DOS's end-of-file mark and the no-break space.
BLANK_CHARACTERS = DELIMITERS + '"\x1a\xa0'
# A spreadsheet's errors begin like comments: #DIV/0!, #NAME?, #N/A, or #### for a cell that is too narrow.
# #N/D and #NV are #N/A in other languages. The look-ahead requires that a delimiter and then a number or
# another error follow, or else only numbers between spaces.
CELL_ERROR = r"#(?:[^\s;,|#]*[!?]|N/[AD]|N[./]?V|##+)(?=[\t;,|] *[-+.\d#]| +[-+.]?\d[\d. ]*$)"
COMMENT = re.compile(rf"\s*(?!{CELL_ERROR})#")
# The first bytes of a zipped workbook, an old Excel workbook and an HDF5 file.
BINARY_SIGNATURES = (b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x89HDF")
# Reading takes about this much memory for each byte of the file, since each cell becomes a Python string.
MEMORY_PER_FILE_BYTE = 30


class Table(NamedTuple):
    """A table's headers and numbers, with what is needed to explain a fault in it."""

    headers: list[list[str]]
    """The rows of words above the numbers."""
    rows: list[np.ndarray]
    """The numbers in each row. A cell without a number is NaN."""
    lines: list[int]
    """Each row's line in the file, counted from 1."""
    faults: dict[int, str]
    """For each column that holds words, the error to raise if it is needed."""
    words: list[dict[int, str]]
    """For each row, the cells that hold words, by column."""


def read_table(path: Path) -> Table:
    """Read a table of text. Titles, comments and blank rows are skipped."""
    check_input(path)
    check_memory(f"reading {path}", MEMORY_PER_FILE_BYTE * path.stat().st_size, "give a smaller table")
    lines = _content_lines(path)
    delimiter = _guess_delimiter(lines.values())
    table = Table([], [], [], {}, [])
    for number, line in lines.items():
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise FileError(
                f"line {number} of {path} is not CSV ({cause_of(error)}); save it as CSV"
            ) from None
        cells = [cell.strip() for cell in cells]
        words = [cell for cell in cells if cell.lower() not in EMPTY and not NUMBER.fullmatch(cell)]
        filled = [cell for cell in cells if cell.lower() not in EMPTY]
        # A row with the header's width and at least one number is data, however many words it has.
        fits_header = (
            bool(table.headers) and len(cells) == len(table.headers[-1]) and len(words) < len(filled)
        )
        has_error = bool(re.match(CELL_ERROR, line))
        if has_error:  # the first cell is a spreadsheet's error, which counts as a word even if it is #N/A
            words = list(dict.fromkeys([cells[0], *words]))
        mostly_words = bool(words) and 2 * len(words) >= len(filled)
        # Rows that are mostly words are headers or titles, until the first row of data.
        if mostly_words and not (table.rows or fits_header or has_error):
            if len(words) > 1:  # a single word is a title
                table.headers.append(cells)
            continue
        for word in words:
            table.faults.setdefault(
                cells.index(word),
                f"line {number} of {path} has {word[:20]!r} where a number belongs; correct it",
            )
        table.rows.append(
            np.array([cell.replace(",", ".") if NUMBER.fullmatch(cell) else "nan" for cell in cells], float)
        )
        table.lines.append(number)
        table.words.append({cells.index(word): word for word in words})
    if not table.rows:
        raise FileError(f"{path} has no rows of numbers; save the table as CSV")
    return table


def _content_lines(path: Path) -> dict[int, str]:
    """Return the lines that are neither blank nor comments, by their numbers from 1."""
    data = path.read_bytes()
    text = _decode(data).replace("\N{MINUS SIGN}", "-")
    if data.startswith(BINARY_SIGNATURES) or text.lstrip().startswith(("{", "[{", "[[", "<?xml")):
        raise FileError(f"{path} is a workbook, HDF5, JSON or XML, and not a table of text; export it as CSV")
    return {
        number: line.strip(" ")
        for number, line in enumerate(re.split("\r\n|\r|\n", text), 1)
        if line.strip(BLANK_CHARACTERS) and not COMMENT.match(line)
    }


def _guess_delimiter(lines: Iterable[str]) -> str:
    """Return the first of `DELIMITERS` that occurs outside quotes in the line with the most digits."""
    most_digits = max(lines, key=lambda line: sum(map(str.isdigit, line)), default="").strip()
    unquoted = re.sub('"[^"]*"', "0", most_digits)
    return next((mark for mark in DELIMITERS if mark in unquoted), ",")


def _decode(data: bytes) -> str:
    """Decode UTF-16, known by its byte order mark or by a zero in the first two bytes, or else UTF-8."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    return data.decode("utf-8-sig", "replace")
