"""Lay out tables as text and HTML, and round numbers to the digits that matter."""

from __future__ import annotations

import html
import math
import os
import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, zip_longest
from typing import Any, TextIO

#: Notes and warnings wrap at this many characters even in a wider terminal, to stay readable.
_MAX_PROSE_WIDTH = 100
#: A narrower terminal is treated as this wide, since its cells would wrap after every few letters.
_MIN_TERMINAL_WIDTH = 30
_COLUMN_GAP = "  "
_UNION = " U "


@dataclass(frozen=True)
class Table:
    """A title, a header row (possibly empty), rows of finished text, and what follows them."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    #: The columns that tell the rows apart. Each part of a table that is too wide repeats them.
    keys: Sequence[int] = (0,)
    below: Sequence[Table] = ()
    warnings: Sequence[str] = ()

    def text(self, width: int | None = None) -> str:
        """The table for a terminal of this width. Control characters are written as escapes."""
        rows = [[printable(cell) for cell in row] for row in (self.header, *self.rows) if row]
        parts = _split_to_fit(rows, self.keys, width) if width and rows else [rows]
        lines = [wrapped(self.title, width), "\n\n".join(map(self._aligned, parts))]
        lines += [warning_text(self.caption, "", width)]
        lines += [f"\n{table.text(width)}" for table in self.below]
        lines += [warning_text(warning, width=width) for warning in self.warnings]
        return "\n".join(filter(None, lines))

    def _aligned(self, rows: list[list[str]]) -> str:
        widths, lines = _column_widths(rows), []
        for row in rows:
            for cells in zip_longest(*(cell.split("\n") for cell in row), fillvalue=""):
                lines.append(_COLUMN_GAP.join(map(str.ljust, cells, widths)).rstrip())
            if self.header and row is rows[0]:
                lines.append(_COLUMN_GAP.join("-" * width for width in widths))
        return "\n".join(lines)

    def html(self) -> str:
        """The table as HTML for a notebook, with all text escaped."""

        def row(cells: Sequence[str], tag: str) -> str:
            inner = (f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in cells)
            return f"<tr>{''.join(inner)}</tr>" if cells else ""

        body = row(self.header, "th") + "".join(row(cells, "td") for cells in self.rows)
        notes = f"<p>{html.escape(self.caption)}</p>" if self.caption else ""
        notes += "".join(table.html() for table in self.below)
        notes += "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)
        return f"<p>{html.escape(self.title)}</p><table>{body}</table>{notes}"


def _column_widths(rows: list[list[str]]) -> list[int]:
    columns = zip(*rows, strict=True)
    return [max(len(line) for cell in column for line in cell.split("\n")) for column in columns]


def _split_to_fit(rows: list[list[str]], keys: Sequence[int], width: int) -> list[list[list[str]]]:
    """Split the rows into tables that each fit the width.

    First each piece of a union gets its own line. Then columns move to further tables, which repeat
    the ``keys``. If a table is still too wide, its widest cells are wrapped.
    """

    def span(sizes: Iterable[int]) -> int:
        return sum(size + len(_COLUMN_GAP) for size in sizes) - len(_COLUMN_GAP)

    if span(_column_widths(rows)) <= width:
        return [rows]
    rows = [[cell.replace(_UNION, " U\n") for cell in row] for row in rows]
    sizes = _column_widths(rows)
    parts: list[list[int]] = [[]]
    for column in range(len(sizes)):
        if column not in keys:
            if parts[-1] and span(sizes[i] for i in (*keys, *parts[-1], column)) > width:
                parts.append([])
            parts[-1].append(column)
    tables = []
    for part in parts:
        room = {column: sizes[column] for column in sorted({*keys, *part})}
        while span(room.values()) > width and max(room.values()) > 1:
            room[max(room, key=room.__getitem__)] -= 1
        tables.append([[_wrapped_cell(row[i], size) for i, size in room.items()] for row in rows])
    return tables


def _wrapped_cell(cell: str, width: int) -> str:
    lines = cell.split("\n")
    return "\n".join(textwrap.fill(line, max(width, 1), break_on_hyphens=False) for line in lines)


def terminal_width(stream: TextIO | None = None) -> int | None:
    """$COLUMNS, or the width of the terminal. None for a file or pipe, which takes any line."""
    stream = stream or sys.stdout
    if os.environ.get("COLUMNS", "").isdecimal():
        return max(shutil.get_terminal_size().columns, _MIN_TERMINAL_WIDTH)
    try:
        return max(
            os.get_terminal_size(stream.fileno()).columns or _MAX_PROSE_WIDTH, _MIN_TERMINAL_WIDTH
        )
    except (AttributeError, OSError, ValueError):
        return None


def wrapped(text: str, width: int | None) -> str:
    """The text with control characters escaped, and wrapped if a width is given."""
    if width is None:
        return printable(text)
    return textwrap.fill(printable(text), width, subsequent_indent="  ", break_on_hyphens=False)


def printable(text: str) -> str:
    """The text with control characters written as escapes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def warning_text(message: str, prefix: str = "warning: ", width: int | None = None) -> str:
    """A warning as lines for a terminal."""
    return textwrap.fill(
        printable(message),
        min(width or _MAX_PROSE_WIDTH, _MAX_PROSE_WIDTH),
        initial_indent=prefix,
        subsequent_indent="  ",
        break_on_hyphens=False,
        break_long_words=width is not None,
    )


def number(value: float | None, digits: int = 3) -> str:
    """A number to some significant digits.

    >>> number(0.048059), number(None)
    ('0.0481', '-')
    """
    return "-" if value is None or math.isnan(value) else f"{value + 0.0:.{digits}g}"


def measured(value: float, error: float) -> str:
    """A number with an error of two digits, both written to the same place.

    >>> measured(1120.4, 151.2), measured(0.5, 0.1), measured(1120.4, 0.0)
    ('1120 ± 150', '0.50 ± 0.10', '1120.4')
    """
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value, digits=5)
    return f"{to_resolution(value, error, 2)} ± {to_resolution(error, error, 2)}"


def to_resolution(value: float, width: float, digits: int = 3) -> str:
    """A number rounded to the place of the last of ``digits`` digits of ``width``.

    >>> to_resolution(-0.316983, 1.14), to_resolution(1234567.0, 2e6), to_resolution(3.21e-7, 4e-7)
    ('-0.32', '1.23e+06', '3.21e-07')
    """
    if not (math.isfinite(value) and 0 < width < math.inf):
        return number(value)
    places = digits - 1 - math.floor(math.log10(width))
    rounded = round(value, places) + 0.0
    if -2 <= places <= 6:
        return f"{rounded:.{max(places, 0)}f}"
    return (
        f"{rounded:.{max(math.floor(math.log10(abs(rounded))) + places, 0)}e}" if rounded else "0"
    )


def resolution(values: Iterable[float]) -> float:
    """Half the least gap between finite values: the width to round them all by."""
    finite = sorted({value for value in values if math.isfinite(value)})
    return min((b - a for a, b in pairwise(finite)), default=abs(sum(finite))) / 2


def set_resolution(intervals: Iterable[Sequence[float]]) -> float:
    """The :func:`resolution` of all the ends of a set's pieces."""
    return resolution(end for piece in intervals for end in piece)


def pieces(intervals: Sequence[Sequence[float]], width: float) -> str:
    """Format a union of intervals, with the ends rounded to three digits of ``width``.

    >>> pieces([(-math.inf, -0.2115), (0.09, 1.8403)], 0.3)
    '(-inf, -0.211] U [0.090, 1.840]'
    """
    return _UNION.join(
        f"{'(' if math.isinf(low) else '['}{to_resolution(low, width)}, "
        f"{to_resolution(high, width)}{')' if math.isinf(high) else ']'}"
        for low, high in intervals
    )


def percent(fraction: float) -> str:
    """Format a confidence level as a percentage, such as "95%"."""
    return f"{100 * fraction:.10g}%"


def natural(name: str) -> list[Any]:
    """The key that sorts names with their numbers by value, so that EV2 comes before EV10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split("([0-9]+)", name))]


def assignments(values: Mapping[str, float]) -> str:
    """Format named values as one line, such as "a = 1, b = 2"."""
    return ", ".join(f"{name} = {number(value, digits=4)}" for name, value in values.items())
