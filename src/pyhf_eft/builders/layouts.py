"""Read a table of terms, and work out what its rows and columns mean."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_eft.builders.bin_labels import numbers_in
from pyhf_eft.builders.headings import BIN, Choices, monomials_of, unclear
from pyhf_eft.exceptions import InputError, flags, unknown
from pyhf_eft.polynomial import parse_monomial
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.schema import located
from pyhf_eft.workspace.storage.spreadsheets import Cell, Sheet, read_sheet_or_document

#: The heading above the names of the terms.
_TERM_HEADING = re.compile(r"(term|monomial|coefficient|operator|parameter|wc|name)s?", re.I)
#: The heading of a bin's yields, such as "bin 1".
YIELD_HEADING = re.compile(r"(bin|yield)s?([ _\d].*)?", re.I)
#: The heading of the row numbers that pandas and R write: none, or what pandas puts in its place.
_INDEX_HEADING = re.compile(r"(Unnamed: [0-9.]+)?")
#: A bin is the total of the others if it equals their sum to this share, which allows for rounding.
_SUM_TOLERANCE = 0.01


def read_terms(source: files.Source, default: str, choices: Choices, with_sm: bool = False) -> Any:
    """The content of a terms file.

    A table becomes ``{monomial: values}``, or ``{channel: {monomial: values}}`` if it has a
    ``channel`` heading. With ``with_sm``, a table may have the SM prediction among its terms.
    """
    content = read_sheet_or_document(source, default)
    with located(files.label(source, default)):
        texts = [c.text for row in content.rows for c in row] if isinstance(content, Sheet) else []
        for text in (*choices.headings, *choices.skip):
            if text not in texts:
                raise InputError(unknown("heading or label", text, dict.fromkeys(texts)))
        if not isinstance(content, Sheet):
            return content
        for sheet in (content, content.transposed()):
            if "channel" in (cell.text.casefold() for cell in sheet.rows[0]):
                parts = _split_by_channel(sheet).items()
                return {name: _terms_of_sheet(part, choices) for name, part in parts}
        return _terms_of_sheet(content, choices, with_sm)


def is_text(cells: Sequence[Cell]) -> bool:
    """Whether none of the cells starts like a number, as in a column of remarks."""
    return not any(re.match(r"[-−+]?[.,]?[0-9]", cell.text) for cell in cells)


def is_index(heading: Cell, cells: Sequence[Cell]) -> bool:
    """Whether a column holds the row numbers that pandas or R has added."""
    return bool(_INDEX_HEADING.fullmatch(heading.text)) and _are_bin_numbers(cells)


def out_of_order(labels: Sequence[Cell]) -> str | None:
    """What is wrong if the numbers in the labels do not rise; labels of one kind are compared."""
    last: dict[str, tuple[Cell, tuple[float, ...]]] = {}
    for cell in labels:
        kind, numbers = _parts_of_label(cell)
        if numbers and kind in last and numbers <= last[kind][1]:
            return f"line {cell.line}: {cell.text!r} comes after {last[kind][0].text!r}"
        last[kind] = cell, numbers
    return None


def _split_by_channel(sheet: Sheet) -> dict[str, Sheet]:
    """One sheet for each value in the ``channel`` column, without that column."""
    heading, *rows = sheet.rows
    index = [cell.text.casefold() for cell in heading].index("channel")
    parts: dict[str, list[list[Cell]]] = {}
    for row in rows:
        part = parts.setdefault(row[index].text, [heading[:index] + heading[index + 1 :]])
        part.append(row[:index] + row[index + 1 :])
    return {name: Sheet(part) for name, part in parts.items()}


def _terms_of_sheet(
    sheet: Sheet, choices: Choices, with_sm: bool = False
) -> dict[str, list[float]]:
    """The ``{monomial: values}`` of a table, whether its terms are the rows or the columns."""
    if not sheet.rows[0]:
        raise InputError("the table has no terms")
    rows = (sheet if _terms_are_rows(sheet) else sheet.transposed()).rows
    monomials = monomials_of([row[0].text for row in rows], choices.headings)
    monomials |= {r[0].text: "SM" for r in rows if with_sm and r[0].text.upper() == "SM"}
    labelled = (pair for row in rows if row[0].text not in monomials for pair in enumerate(row))
    skipped = {i for i, cell in labelled if i and cell.text and cell.text in choices.skip}
    rows = [[cell for i, cell in enumerate(row) if i not in skipped] for row in rows]
    terms: dict[str, list[float]] = {}
    labels, others = [], []
    for index, (name, *cells) in enumerate(rows):
        is_corner = index == 0 and (not name.text or _TERM_HEADING.fullmatch(name.text))
        if name.text in choices.skip:
            continue
        if name.text in monomials:
            if monomials[name.text] in terms:
                raise InputError(f"line {name.line}: {monomials[name.text]!r} is given twice")
            terms[monomials[name.text]] = [cell.number() for cell in cells]
        elif is_corner or BIN.fullmatch(name.text) or _are_edges(rows, index):
            labels += [] if "width" in name.text.casefold() else [(name, cells)]
        elif _are_bin_numbers(cells) or _are_labels(cells, is_first=not terms):
            labels.append((name, cells))
        elif is_text(cells):
            LOG.info(f"The column {name.text!r} holds only text, and is left out.")
        else:
            others.append(name)
    if others:
        raise InputError(f"line {others[0].line}: {unclear([name.text for name in others])}")
    if not any(terms.values()):
        raise InputError("the table has no terms")
    for name, cells in labels:
        _check_labels(name, cells, list(terms.values()))
    return terms


def _are_labels(cells: Sequence[Cell], is_first: bool) -> bool:
    """Whether a column names the bins: by any text before the terms, or by adjoining ranges."""
    if any(cell.value is not None for cell in cells):
        return False
    ranges = [numbers_in(cell.text) for cell in cells]
    return is_first or any(len(a) == 2 and a[1:] == b[:1] for a, b in itertools.pairwise(ranges))


def _check_labels(heading: Cell, labels: Sequence[Cell], terms: Sequence[list[float]]) -> None:
    """Refuse labels that do not rise, since bins are taken in the table's order, or are no bins."""
    as_it_is = flags("skip", [heading.text])
    if cause := out_of_order(labels):
        raise InputError(
            f"{cause}; list the bins in the workspace's order. If they are, say {as_it_is}"
        )
    parts = [_parts_of_label(cell) for cell in labels]
    numbered = Counter(kind for kind, numbers in parts if numbers)
    are_numbered = 2 * max(numbered.values(), default=0) > len(labels)
    table = np.reshape(terms, (len(terms), len(labels)))
    rest = table.sum(axis=1, keepdims=True) - table
    is_total = np.isclose(table, rest, rtol=_SUM_TOLERANCE, atol=0).all(axis=0) & table.any(axis=0)
    for cell, (_, numbers), total in zip(labels, parts, np.ravel(is_total), strict=True):
        if cell.text and not numbers and (are_numbered or (total and len(labels) > 2)):
            raise InputError(
                f"line {cell.line}: {cell.text!r} may be no bin, since it is "
                f"{'the sum of the others' if total else 'not labelled like them'}. To leave it "
                f"out, say {flags('skip', [cell.text])}. If it is a bin, say {as_it_is}"
            )


def _parts_of_label(label: Cell) -> tuple[str, tuple[float, ...]]:
    """The letters of a label, which give its kind, and its numbers."""
    if label.value is not None:
        return "", (label.value,)
    letters = re.sub(r"inf(ty|inity)?|[0-9.]e[-+]?[0-9]|[\W\d_]", "", label.text.casefold())
    # The number in a name such as SR2 or bin_2 counts too.
    ending = re.findall(r"[0-9]{1,9}$", label.text)
    return letters, numbers_in(label.text) or tuple(map(float, ending))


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
    if BIN.fullmatch(corner.text) or is_index(corner, side):
        return False
    if not named_top:
        # Some term has a malformed name. Take the side with more text, and reading will report it.
        return sum(c.value is None for c in side) >= sum(c.value is None for c in top)
    raise InputError(
        f"line {corner.line}: cannot tell whether the terms are the rows or the columns; write "
        "'term' or 'bin' above the first column"
    )


def _could_be_terms(cells: Sequence[Cell]) -> bool:
    names = [cell.text for cell in cells if not YIELD_HEADING.fullmatch(cell.text)]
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
