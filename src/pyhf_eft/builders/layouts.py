"""Read tables of terms and of benchmarks, and work out what their rows and columns mean."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from pyhf_eft.builders.headings import BIN, ERROR, TOTAL, Headings
from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import parse_monomial
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.schema import located
from pyhf_eft.workspace.storage.spreadsheets import Cell, Sheet, read_sheet_or_document

#: The heading above the names of the terms.
_TERM_HEADING = re.compile(r"(term|monomial|coefficient|operator|parameter|wc|name)s?", re.I)
#: The heading above the names of the benchmarks.
_SAMPLE_HEADING = re.compile(r"(name|sample|process|benchmark|point)s?", re.I)
#: The heading of a bin's yields, such as "bin 1".
_YIELD_HEADING = re.compile(r"(bin|yield)s?([ _\d].*)?", re.I)
#: The start of a heading that gives a bin by its range, such as "0-50" or ">200".
_RANGE_HEADING = re.compile(r"[-−\[(<>≤≥]* ?\d")
#: The heading of a numbered bin or error. The group is the number.
_NUMBERED_HEADING = re.compile(r"(?:bin|yield|err|error)[ _]?(\d+)", re.I)


def read_terms(source: files.Source, default: str, with_sm: bool = False) -> Any:
    """The content of a terms file.

    A table becomes ``{monomial: values}``, or ``{channel: {monomial: values}}`` if it has a
    ``channel`` heading. With ``with_sm``, a table may have the SM prediction among its terms.
    """
    content = read_sheet_or_document(source, default)
    if not isinstance(content, Sheet):
        return content
    with located(files.label(source)):
        for sheet in (content, content.transposed()):
            if "channel" in (cell.text.casefold() for cell in sheet.rows[0]):
                return {
                    name: _terms_of_sheet(part) for name, part in _split_by_channel(sheet).items()
                }
        return _terms_of_sheet(content, with_sm)


def read_benchmarks(source: files.Source) -> Any:
    """The list of benchmarks in a document or a table."""
    content = read_sheet_or_document(source, "benchmarks")
    if not isinstance(content, Sheet):
        return content
    with located(files.label(source)):
        heading, *rows = (content if _benchmarks_are_rows(content) else content.transposed()).rows
        for cell in (cell for row in content.rows for cell in row):
            if TOTAL.fullmatch(cell.text):
                raise InputError(f"line {cell.line}: leave {cell.text!r} out of the table")
        roles = _column_roles(heading)
        for key in ("yields", "errors"):
            _check_order([cell for cell, role in zip(heading, roles, strict=True) if role == key])
        return [_benchmark(heading, roles, row) for row in rows]


def _split_by_channel(sheet: Sheet) -> dict[str, Sheet]:
    """One sheet for each value in the ``channel`` column, without that column."""
    heading, *rows = sheet.rows
    index = [cell.text.casefold() for cell in heading].index("channel")
    parts: dict[str, list[list[Cell]]] = {}
    for row in rows:
        part = parts.setdefault(row[index].text, [heading[:index] + heading[index + 1 :]])
        part.append(row[:index] + row[index + 1 :])
    return {name: Sheet(part) for name, part in parts.items()}


def _terms_of_sheet(sheet: Sheet, with_sm: bool = False) -> dict[str, list[float]]:
    """The ``{monomial: values}`` of a table, whether its terms are the rows or the columns."""
    if not sheet.rows[0]:
        raise InputError("the table has no terms")
    rows = (sheet if _terms_are_rows(sheet) else sheet.transposed()).rows
    headings, named = Headings([row[0].text for row in rows]), []
    for index, (name, *cells) in enumerate(rows):
        is_heading = index == 0 and (not name.text or _TERM_HEADING.fullmatch(name.text))
        if is_heading or headings.labels_bins(name.text) or _are_edges(rows, index):
            _check_order([] if "width" in name.text.casefold() else cells)
        else:
            named.append((index, name, cells))
    sm_headings = {name.text for _, name, _ in named if with_sm and name.text.upper() == "SM"}
    terms: dict[str, list[float]] = {}
    for index, name, cells in named:
        with located(f"line {name.line}"):
            monomial = name.text if name.text in sm_headings else headings.monomial(name.text)
            if monomial in terms:
                raise InputError(f"the term {monomial!r} is given twice")
            like_labels = _are_bin_numbers(cells) or all(cell.value is None for cell in cells)
            if index == 0 and len(rows) > 1 and like_labels:
                raise InputError(
                    f"cannot tell whether {name.text!r} is a term or labels the bins; call it "
                    "'bin' if it does, and otherwise put labels under that heading before it"
                )
        terms[monomial] = [cell.number() for cell in cells]
    headings.warn_of_unusual([name.text for _, name, _ in named if name.text not in sm_headings])
    return terms


def _are_edges(rows: Sequence[Sequence[Cell]], index: int) -> bool:
    """Whether row ``index`` is one of two leading rows of bin edges, whatever their headings.

    Two rows are edges if each bin starts where the one before it ends. At least three bins are
    needed, because a single such equality could be chance.
    """
    if index > 1 or len(rows) < 3 or len(rows[0]) < 4:
        return False
    low, high = ([cell.value for cell in row[1:]] for row in rows[:2])
    numbers = [value for value in low if value is not None]
    return low[1:] == high[:-1] and low == sorted(set(numbers))


def _terms_are_rows(sheet: Sheet) -> bool:
    """Whether each row of the table is a term, as opposed to each column."""
    corner, top = sheet.rows[0][0], sheet.rows[0][1:]
    side = [row[0] for row in sheet.rows[1:]]
    named_top, named_side = _could_be_terms(top), _could_be_terms(side)
    if not top or not side:
        return not side
    if named_top != named_side:
        return named_side
    if _has_product(top) != _has_product(side):
        return _has_product(side)
    if _TERM_HEADING.fullmatch(corner.text):
        return True
    if BIN.fullmatch(corner.text):
        return False
    if not named_top:
        # Some term has a malformed name. Take the side with more text, and reading will report it.
        return sum(c.value is None for c in side) >= sum(c.value is None for c in top)
    raise InputError(
        f"line {corner.line}: cannot tell whether the terms are the rows or the columns; write "
        "'term' or 'bin' above the first column"
    )


def _could_be_terms(cells: Sequence[Cell]) -> bool:
    names = [cell.text for cell in cells if not _YIELD_HEADING.fullmatch(cell.text)]
    return bool(names) and all(_degree(name) or BIN.fullmatch(name) for name in names)


def _has_product(cells: Sequence[Cell]) -> bool:
    return any(_degree(cell.text) > 1 for cell in cells)


def _degree(text: str) -> int:
    """The degree of the monomial in ``text``, or 0 if the text is not a monomial."""
    try:
        return len(parse_monomial(text))
    except InputError:
        return 0


def _are_bin_numbers(cells: Sequence[Cell]) -> bool:
    """Whether the cells are written 0, 1, 2, ... or 1, 2, 3, ..."""
    texts = [cell.text for cell in cells]
    numberings = ([str(first + i) for i in range(len(texts))] for first in (0, 1))
    return len(texts) > 1 and texts in numberings


def _check_order(labels: Sequence[Cell]) -> None:
    """Refuse bin numbers or edges that do not rise, since bins are taken in the table's order."""
    for first, second in pairwise(labels):
        before, after = _bin_number(first), _bin_number(second)
        if before is not None and after is not None and after <= before:
            raise InputError(
                f"line {second.line}: bin {after:g} comes after bin {before:g}; list the bins in "
                "the workspace's order"
            )


def _bin_number(label: Cell) -> float | None:
    match = _NUMBERED_HEADING.fullmatch(label.text)
    return float(match[1]) if match else label.value


def _benchmarks_are_rows(sheet: Sheet) -> bool:
    """Whether each row of the table is a benchmark, as opposed to each column."""
    top, side = sheet.rows[0], [row[0] for row in sheet.rows]
    for cells, in_rows in ((top, False), (side, True)):
        if any(cell.text.casefold() == "sm" for cell in cells[1:]):
            return in_rows
    return not any(_YIELD_HEADING.fullmatch(cell.text) for cell in side[1:])


def _column_roles(heading: Sequence[Cell]) -> list[str]:
    """The key of a benchmark that each column fills."""
    roles = []
    for index, cell in enumerate(heading):
        is_corner = index == 0 and cell.text.casefold() in ("", "bin", "bins")
        if is_corner or _SAMPLE_HEADING.fullmatch(cell.text):
            roles.append("name")
        elif not cell.text:
            raise InputError(f"line {cell.line}: some values have no heading")
        elif ERROR.fullmatch(cell.text):
            roles.append("errors")
        elif _YIELD_HEADING.fullmatch(cell.text) or _RANGE_HEADING.match(cell.text):
            roles.append("yields")
        else:
            roles.append("point")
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
        else:
            benchmark.setdefault(role, []).append(cell.number())
    return benchmark
