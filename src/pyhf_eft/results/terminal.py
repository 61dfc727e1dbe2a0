"""Render the tables of results for a terminal or a notebook."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from pyhf_eft.results.sheet import Set, Sheet, joined, text_of
from pyhf_eft.results.tables import Table

#: The values of the settings that go without saying, and that a title leaves out.
USUAL_SETTINGS = {"name": "", "data": "observed", "profiled": "none", "model": "as given"}


def rendered(sheets: Iterable[Sheet], warnings: Sequence[str]) -> Table:
    """All the tables one below the other. Settings are named only where they change."""
    found, previous = [], None
    for sheet in joined(sheets):
        is_repeated, previous = sheet.settings == previous, sheet.settings
        found.append(_table(replace(sheet, settings={}) if is_repeated else sheet))
    return replace(found[0], below=found[1:], warnings=warnings)


def _table(sheet: Sheet) -> Table:
    texts = {heading: [_text(row.get(heading)) for row in sheet.rows] for heading in sheet.columns}
    shared = {key: texts.pop(key)[0] for key in sheet.in_title if len(set(texts[key])) == 1}
    settings = "; ".join(
        f"{key}: {value}"
        for key, value in {**shared, **sheet.settings}.items()
        if value != USUAL_SETTINGS.get(key)
    )
    title = f"{sheet.name} ({settings})" if settings else sheet.name
    texts = {heading: column for heading, column in texts.items() if set(column) != {"-"}}
    if sheet.is_upright and len(sheet.rows) == 1:
        return Table(title, [], [[key, *column] for key, column in texts.items()], sheet.caption)
    keys = [index for index, heading in enumerate(texts) if heading in sheet.keys]
    return Table(title, list(texts), list(zip(*texts.values(), strict=True)), sheet.caption, keys)


def _text(cell: Any) -> str:
    error = f" ± {cell.error:.2g}" if isinstance(cell, Set) and cell.error else ""
    return text_of(cell) + error or "-"
