"""Read a table of benchmarks, and work out what its rows and columns mean."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from pyhf_eft.builders.layouts import YIELD_HEADING, is_index, is_text, out_of_order
from pyhf_eft.exceptions import InputError
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.schema import located
from pyhf_eft.workspace.storage.spreadsheets import Cell, Sheet, read_sheet_or_document

#: The heading above the names of the benchmarks.
_SAMPLE_HEADING = re.compile(r"(name|sample|process|benchmark|point)s?", re.I)
#: The start of a heading that gives a bin by its range, such as "0-50" or ">200".
_RANGE_HEADING = re.compile(r"[-−\[(<>≤≥]* ?\d")
_ERROR_HEADING = re.compile(r"(.*[ _\d])?(err|errors?|unc|uncertainty)([ _\d].*)?", re.I)
_TOTAL_HEADING = re.compile(r"totals?|sum", re.I)


def read_benchmarks(source: files.Source) -> Any:
    """The list of benchmarks in a document or a table."""
    content = read_sheet_or_document(source, "benchmarks")
    if not isinstance(content, Sheet):
        return content
    with located(files.label(source)):
        heading, *rows = (content if _benchmarks_are_rows(content) else content.transposed()).rows
        for cell in (cell for row in content.rows for cell in row):
            if _TOTAL_HEADING.fullmatch(cell.text):
                raise InputError(f"line {cell.line}: leave {cell.text!r} out of the table")
        roles = _column_roles(heading, list(zip(*rows, strict=True)))
        for key in ("yields", "errors"):
            own = [cell for cell, role in zip(heading, roles, strict=True) if role == key]
            if cause := out_of_order(own):
                raise InputError(f"{cause}; list the bins in the workspace's order")
        return [_benchmark(heading, roles, row) for row in rows]


def _benchmarks_are_rows(sheet: Sheet) -> bool:
    """Whether each row of the table is a benchmark, as opposed to each column."""
    top, side = sheet.rows[0], [row[0] for row in sheet.rows]
    for cells, in_rows in ((top, False), (side, True)):
        if any(cell.text.casefold() == "sm" for cell in cells[1:]):
            return in_rows
    return not any(YIELD_HEADING.fullmatch(cell.text) for cell in side[1:])


def _column_roles(heading: Sequence[Cell], columns: Sequence[Sequence[Cell]]) -> list[str]:
    """The key of a benchmark that each column fills, or "" for one that is passed over."""
    roles = []
    for index, cell in enumerate(heading):
        is_corner = index == 0 and cell.text.casefold() in ("", "bin", "bins")
        cells = columns[index] if columns else []
        if is_index(cell, cells):
            roles.append("")
        elif is_corner or _SAMPLE_HEADING.fullmatch(cell.text):
            roles.append("name")
        elif not cell.text:
            raise InputError(f"line {cell.line}: some values have no heading")
        elif _ERROR_HEADING.fullmatch(cell.text):
            roles.append("errors")
        elif YIELD_HEADING.fullmatch(cell.text) or _RANGE_HEADING.match(cell.text):
            roles.append("yields")
        else:
            roles.append("" if is_text(cells) else "point")
    if "yields" not in roles and "name" in roles:
        # Named samples need no point, so the other columns are bins, whatever their labels.
        roles = ["yields" if role == "point" else role for role in roles]
    if "yields" not in roles or not {"name", "point"} & set(roles):
        raise InputError(
            f"line {heading[0].line}: the headings must be 'name' or the coefficients, then "
            "'bin 1', 'bin 2', ... for the yields, and optionally 'error 1', 'error 2', ..."
        )
    names = [cell.text for cell, role in zip(heading, roles, strict=True) if role == "point"]
    if len(set(names)) < len(names):
        raise InputError(f"line {heading[0].line}: a coefficient is given twice")
    return roles


def _benchmark(heading: Sequence[Cell], roles: Sequence[str], row: Sequence[Cell]) -> Any:
    benchmark: dict[str, Any] = {}
    for title, role, cell in zip(heading, roles, row, strict=True):
        if role == "name":
            benchmark["name"] = cell.text
        elif role == "point":
            benchmark.setdefault("point", {})[title.text] = cell.number()
        elif role:
            benchmark.setdefault(role, []).append(cell.number())
    return benchmark
