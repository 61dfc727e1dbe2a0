"""Write all the tables of some results into one CSV file."""

from __future__ import annotations

import io
import math
import os
from csv import DictWriter
from typing import Any

from pyhf_eft.atomic import write_bytes
from pyhf_eft.export.contents import sheets
from pyhf_eft.results.labels import Labels, read_labels
from pyhf_eft.results.reach import Reach
from pyhf_eft.results.saved import Results
from pyhf_eft.results.sheet import CSV, Measured
from pyhf_eft.results.tables import printable

#: A spreadsheet takes text that starts with one of these for a formula.
_FORMULA_PREFIXES = ("=", "+", "-", "@")


def csv(
    results: Results,
    output: str | os.PathLike[str],
    *,
    labels: Labels = None,
    reach: Reach = False,
    dimension: int | None = None,
) -> None:
    """Write results as CSV, with all their digits and one row for each piece of a set.

    The first column names the table that a row belongs to, and the last holds the warnings. A
    name that a spreadsheet would run as a formula gets an apostrophe before it.

    Args:
        results: A result, a file that ``--json`` wrote, or several.
        output: The file, which is replaced in one step.
        labels: The labels by name, or a file of them. Only ``reach`` uses them.
        reach: Whether to add the lower limits on Λ, or the couplings for which to add them.
        dimension: For ``reach``, the dimension of the operators whose labels give none.

    Example:
        >>> import pathlib, tempfile, pyhf_eft
        >>> spec = {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c_W": [1.0]}}
        >>> result = pyhf_eft.interval([3.0], pyhf_eft.load(spec).model())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pyhf_eft.export.csv(result, f"{folder}/sets.csv")
        ...     pathlib.Path(folder, "sets.csv").read_text().split(",")[:6]
        ['table', 'coefficient', 'cl', 'piece', 'best_fit', 'observed_lower']
    """
    rows = []
    for sheet in sheets(results, CSV, read_labels(labels), reach, dimension):
        flat = sheet.flat()
        columns, shared = flat.columns, {key: _text(value) for key, value in sheet.settings.items()}
        for row in flat.rows:
            cells = {"table": sheet.name}
            for heading in columns:
                cells.update(_cells(_column_name(heading), row.get(heading)))
            rows.append({**cells, **shared, "warnings": _text(" ".join(sheet.warnings))})
    names = sorted(dict.fromkeys(key for row in rows for key in row), key="warnings".__eq__)
    stream = io.StringIO()
    writer = DictWriter(stream, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_bytes(output, stream.getvalue().encode())


def _column_name(heading: str) -> str:
    for old, new in (("+1σ", "up"), ("-1σ", "down"), ("-", ""), (" ", "_")):
        heading = heading.replace(old, new)
    return heading.lower()


def _cells(column: str, cell: Any) -> dict[str, str]:
    """The text of a cell by column. A value with an error takes two columns."""
    if not isinstance(cell, Measured):
        return {column: _text(cell)}
    if cell.error is None:
        return {column: _text(cell.value)}
    return {column: _text(cell.value), f"{column}_error": _text(cell.error)}


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return printable(f"'{cell}" if cell.lstrip().startswith(_FORMULA_PREFIXES) else cell)
    return "" if cell is None or math.isnan(cell) else str(cell)
