"""Tables as text and HTML, and numbers rounded to the digits that matter."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise


@dataclass(frozen=True)
class Table:
    """A title, a header row (possibly empty), rows of text, and warnings and notes below them."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        """For a terminal. Control characters in names are shown, not obeyed."""
        rows = [[printable(cell) for cell in row] for row in (self.header, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if self.header:
            lines.insert(1, "  ".join("-" * width for width in widths))
        notes = [warning_text(note, "") for note in self.notes]
        notes += [warning_text(warning) for warning in self.warnings]
        return "\n".join([printable(self.title), *lines, *notes])

    def html(self) -> str:
        """For a notebook, with all text escaped."""

        def row(cells: Sequence[str], tag: str) -> str:
            inner = (f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in cells)
            return f"<tr>{''.join(inner)}</tr>" if cells else ""

        body = row(self.header, "th") + "".join(row(cells, "td") for cells in self.rows)
        notes = "".join(f"<p>{html.escape(text)}</p>" for text in self.notes)
        notes += "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)
        return f"<p>{html.escape(self.title)}</p><table>{body}</table>{notes}"


def printable(text: str) -> str:
    """The text with control characters written as escapes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def warning_text(message: str, prefix: str = "warning: ") -> str:
    """A warning as lines for a terminal."""
    return textwrap.fill(
        printable(message),
        100,
        initial_indent=prefix,
        subsequent_indent="  ",
        break_on_hyphens=False,
        break_long_words=False,
    )


def number(value: float | None, error: float = 0.0, digits: int = 3) -> str:
    """A number to some significant digits, or to those that its error leaves.

    >>> number(0.048059), number(0.048059, 0.0021), number(None)
    ('0.0481', '0.0481 ± 0.0021', '-')
    """
    if value is None or math.isnan(value):
        return "-"
    if error > 0 and math.isfinite(value):
        return f"{to_resolution(value, error, 2)} ± {error:.2g}"
    return f"{value + 0.0:.{digits}g}"


def to_resolution(value: float, width: float, digits: int = 3) -> str:
    """A number rounded to the place of the last of ``digits`` digits of ``width``.

    >>> to_resolution(-0.316983, 1.14), to_resolution(1234567.0, 2e6), to_resolution(3.21e-7, 4e-7)
    ('-0.32', '1.23e+06', '3.21e-07')
    """
    if not (math.isfinite(value) and 0 < width < math.inf):
        return number(value)
    decimals = digits - 1 - math.floor(math.log10(width))
    rounded = round(value, decimals) + 0.0
    if -2 <= decimals <= 6:
        return f"{rounded:.{max(decimals, 0)}f}"
    return (
        f"{rounded:.{max(math.floor(math.log10(abs(rounded))) + decimals, 0)}e}" if rounded else "0"
    )


def resolution(values: Iterable[float]) -> float:
    """Half the least gap between finite values: the width to round them all by."""
    finite = sorted({value for value in values if math.isfinite(value)})
    return min((b - a for a, b in pairwise(finite)), default=abs(sum(finite))) / 2


def pieces(intervals: Sequence[Sequence[float]], width: float) -> str:
    """A union of intervals.

    >>> pieces([(-math.inf, -0.2115), (0.09, 1.8403)], 0.3)
    '(-inf, -0.211] U [0.090, 1.840]'
    """
    return " U ".join(
        f"{'(' if math.isinf(low) else '['}{to_resolution(low, width)}, "
        f"{to_resolution(high, width)}{')' if math.isinf(high) else ']'}"
        for low, high in intervals
    )


def percent(fraction: float) -> str:
    """A confidence level as people write it."""
    return f"{100 * fraction:.10g}%"


def assignments(values: Mapping[str, float]) -> str:
    """Named values in one line."""
    return ", ".join(f"{name} = {number(value, digits=4)}" for name, value in values.items())
