"""Read CSV and TSV files, as spreadsheets save them, into rows of text and numbers."""

from __future__ import annotations

import csv
import io
import os
import re
from dataclasses import dataclass
from typing import Any

from pyhf_eft.exceptions import InputError
from pyhf_eft.reading import read_text
from pyhf_eft.workspace.storage import documents, files
from pyhf_eft.workspace.storage.schema import located

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab")
#: The delimiters in the order in which they are tried. A comma may be a decimal mark, so it is
#: last.
_DELIMITERS = "\t;|,"
#: A colon before white space shows that a file with an unknown extension is YAML.
_YAML_KEY = re.compile(r":(\s|$)")
#: A first line such as ``sep=;`` declares the delimiter.
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[\r\n]+')
_NUMBER = re.compile(r"[-+]?[.,]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")
#: Spaces and apostrophes that group digits in threes.
_GROUP_MARK = re.compile(r"(?<=[0-9])[ \u00a0\u202f\u2009'’](?=[0-9]{3}(?![0-9]))")


@dataclass(frozen=True)
class Cell:
    """The text of one cell, its line in the file, and its value if it is a number."""

    text: str
    line: int
    value: float | None

    def number(self) -> float:
        """The cell's value. A cell that holds no number is an error."""
        if self.value is None:
            found = repr(self.text[:40]) if self.text else "an empty cell"
            raise InputError(f"line {self.line}: {found} where a number is needed")
        return self.value


@dataclass(frozen=True)
class Sheet:
    """A table as rows of equal length, without titles, comments, and empty rows or columns."""

    rows: list[list[Cell]]

    def transposed(self) -> Sheet:
        """The sheet with its rows and columns swapped."""
        return Sheet([list(column) for column in zip(*self.rows, strict=True)])


def read_sheet_or_document(source: files.Source, default: str) -> Any:
    """A :class:`Sheet` if the source is a table; else its content, as ``files.read`` gives it."""
    if not isinstance(source, str | os.PathLike):
        return files.read(source, default)
    with located(files.label(source)):
        text, suffix = read_text(source), files.suffix(source)
        if _is_table(text, suffix):
            return _parse_sheet(text)
        return documents.plain(files.parse(text, suffix))


def _is_table(text: str, suffix: str) -> bool:
    if suffix in (".json", ".yaml", ".yml") or text.lstrip().startswith(("[", "{")):
        return False
    return suffix in _TABLE_SUFFIXES or not _YAML_KEY.search(text)


def _parse_sheet(text: str) -> Sheet:
    """Parse a table, and detect its delimiter, its title rows and its decimal mark."""
    declared = _DECLARED_DELIMITER.match(text)
    if declared:
        text = "\n" + text[declared.end() :]
    candidates = {
        mark: _split_rows(text, mark) for mark in (declared[1] if declared else _DELIMITERS)
    }
    if not all(candidates.values()):
        raise InputError("the table is empty")
    # A title may hold any mark, but only the delimiter splits the last row and most others.
    delimiter = next((mark for mark, rows in candidates.items() if _is_split(rows)), None)
    rows = candidates[delimiter or next(iter(candidates))]
    if delimiter is None:
        spaced = _with_corner(_split_rows(text.replace("\t", " "), " "))
        rows = spaced if _is_aligned(spaced) else rows
    else:
        rows = _with_corner(rows)
    while len(rows) > 1 and _is_title(rows[0][1], rows[1][1], rows[-1][1]):
        rows = rows[1:]
    decimal = _decimal_mark(rows, delimiter)
    width = max(len(cells) for _, cells in rows)
    grid = [
        [
            Cell(cell, line, _parse_number(cell, decimal))
            for cell in cells + [""] * (width - len(cells))
        ]
        for line, cells in rows
    ]
    columns = [column for column in Sheet(grid).transposed().rows if any(c.text for c in column)]
    return Sheet(columns).transposed()


def _split_rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """The line number and the cells of each row that is neither empty nor a comment."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [documents.plain(cell.strip()) for cell in r]) for r in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: not a valid table: {error}") from None
    rows = [
        (line, list(filter(None, cells)) if delimiter == " " else cells) for line, cells in rows
    ]
    rows = [(line, cells) for line, cells in rows if any(cells)]
    first = next((i for i, (_, cells) in enumerate(rows) if not cells[0].startswith("#")), 0)
    if first and all(map(_number_text, rows[first][1])):
        # NumPy writes the headings as a comment, right above the numbers.
        line, (corner, *others) = rows[first - 1]
        corner = corner.lstrip("# ")
        rows[first - 1] = line, [corner, *others] if corner or delimiter != " " else others
    return [
        (line, cells) for line, cells in rows if any(cells) and not _is_comment(cells, delimiter)
    ]


def _with_corner(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """The rows with an empty heading over the row names, which R's ``write.table`` leaves out."""
    if len(rows) < 2 or any(len(cells) != len(rows[0][1]) + 1 for _, cells in rows[1:]):
        return rows
    (line, heading), names = rows[0], [cells[0] for _, cells in rows[1:]]
    are_numbered = names == [str(number) for number in range(1, len(rows))]
    has_values = any(map(_number_text, rows[1][1][1:])) and not any(map(_number_text, heading))
    if has_values and (are_numbered or not any(map(_number_text, names))):
        return [(line, ["", *heading]), *rows[1:]]
    return rows


def _is_comment(cells: list[str], delimiter: str) -> bool:
    return cells[0].startswith("#") and (delimiter == " " or not any(cells[1:]))


def _is_aligned(rows: list[tuple[int, list[str]]]) -> bool:
    """Whether all rows have the same number of cells, and more than one.

    This tells spaces that separate columns from spaces in a title or in a number such as "1 500".
    """
    widths = {len(cells) for _, cells in rows}
    return len(widths) == 1 and widths != {1}


def _is_split(rows: list[tuple[int, list[str]]]) -> bool:
    """Whether the last row, and at least half of all rows, have several cells."""
    several = [len(cells) > 1 for _, cells in rows]
    return several[-1] and 2 * sum(several) >= len(rows)


def _is_title(cells: list[str], following: list[str], last: list[str]) -> bool:
    """Whether ``cells`` is a title: a row of text that fills fewer cells than the headings would.

    ``following`` is the next row, and ``last`` is the last row of the table.
    """
    filled = [cell for cell in cells if cell]
    if any(map(_number_text, filled)):
        return False
    width = sum(map(bool, last))
    if width == 1:
        return not any(map(_number_text, following))
    corner = next(index for index, cell in enumerate(last) if cell)
    only_the_corner_is_empty = len(filled) == width - 1 and not any(cells[: corner + 1])
    return len(filled) < width and not only_the_corner_is_empty


def _number_text(cell: str) -> str:
    """The cell without spaces and apostrophes between digits; empty if it is not a number."""
    text = _GROUP_MARK.sub("", cell).replace("−", "-")
    return text if _NUMBER.fullmatch(text) else ""


def _parse_number(cell: str, decimal: str) -> float | None:
    """The cell's value if ``decimal`` is the decimal mark; None if it is then no finite number."""
    text, group = _number_text(cell), "," if decimal == "." else "."
    if group in text and not re.fullmatch(
        rf"[-+]?[1-9][0-9]{{0,2}}([{group}][0-9]{{3}})+([{decimal}][0-9]*)?", text
    ):
        return None
    try:
        value = float(text.replace(group, "").replace(decimal, "."))
    except ValueError:
        return None
    return value if abs(value) < float("inf") else None


def _decimal_mark(rows: list[tuple[int, list[str]]], delimiter: str | None) -> str:
    """The table's decimal mark, from the numbers that can be read in only one way.

    A number such as 1,234 does not decide it, since its comma could group digits.
    """
    shown: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for line, cells in rows:
        for cell in cells:
            point, comma = _parse_number(cell, "."), _parse_number(cell, ",")
            place = f"{cell!r} in line {line}"
            if (point is None) != (comma is None):
                shown.setdefault("." if comma is None else ",", place)
            elif point != comma:
                doubtful.setdefault("." if "." in cell else ",", place)
    if len(shown) > 1:
        raise InputError(f"{shown['.']} has a decimal point, but {shown[',']} a decimal comma")
    if shown:
        return next(iter(shown))
    # Semicolons are the delimiter where the comma is the decimal mark and points group digits.
    if "," in doubtful or (doubtful and delimiter == ";"):
        raise InputError(
            f"cannot tell whether {next(iter(doubtful.values()))} has a decimal mark or groups "
            "thousands; save the numbers without grouping, or with four decimals"
        )
    return "."
