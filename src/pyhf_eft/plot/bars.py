"""Plots with a row of bars for each coefficient."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_eft.plot import style
from pyhf_eft.plot.ranges import view
from pyhf_eft.plot.style import BLUE, GREEN, ORANGE, Names
from pyhf_eft.plot.variants import variants
from pyhf_eft.results.inspection import Inspection
from pyhf_eft.results.interval import Interval, Pieces
from pyhf_eft.results.labels import Labels
from pyhf_eft.results.tables import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (BLUE, ORANGE, GREEN, style.PURPLE, style.AMBER)
#: Rows get scale factors if the widest set is this many times the narrowest.
_UNLIKE = 8
#: The share of a row that its bars take.
_FILLED = 0.8
#: In points: the thinnest bar, what each lower level adds, and the pale expected one behind them.
_THIN, _THICKER, _EXPECTED = 1.8, 3.0, 9.0


def summary(
    results: Sequence[Interval],
    ax: Axes | None = None,
    *,
    labels: Labels = None,
    wilks: bool = False,
) -> Axes:
    """The sets of many coefficients as bars, thicker at lower levels, with the expected ones.

    Results that differ in more than the level, such as individual and profiled ones, lie side by
    side. If the widths differ much, each row is multiplied by a power of ten that it states.

    Args:
        results: The :class:`Interval` results.
        ax: The axes to draw on; by default those of a new figure.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.
        wilks: Whether to draw what Wilks' theorem gives too.

    Returns:
        The axes.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        >>> model = pyhf_eft.load(spec).model()
        >>> result = pyhf_eft.interval([3.0], model, cl=[0.68, 0.95])
        >>> pyhf_eft.plot.summary(result).get_yticklabels()[0].get_text()
        'c'
    """
    names, lanes = Names(labels), variants(results)
    ax, rows = style.axes(ax), list(dict.fromkeys(one.poi for one in results))
    powers = _powers({row: [_shown(r, wilks) for r in results if r.poi == row] for row in rows})
    scaled = (np.multiply(_shown(one, wilks), 10.0 ** powers[one.poi]) for one in results)
    span = view([(0, 0), *(piece for pieces in scaled for piece in pieces)])
    levels = sorted({one.cl for one in results}, reverse=True)
    for lane, ((words, alike), color) in enumerate(zip(lanes.items(), cycle(_COLOURS))):
        for one in alike:
            y = rows.index(one.poi) + _FILLED * ((lane + 0.5) / len(lanes) - 0.5)
            place, level = (ax, y, 10.0 ** powers[one.poi], span), f"{percent(one.cl)} CL"
            width = _THIN + _THICKER * levels.index(one.cl)
            label = f"{words or ('expected' if one.blind else 'observed')}, {level}"
            _bars(*place, one.intervals, color=color, linewidth=width, label=label)
            if one.cl != max(other.cl for other in alike if other.poi == one.poi):
                continue
            if not one.blind:
                pale: dict[str, Any] = {"color": "#D0D0D0", "linewidth": _EXPECTED, "zorder": 1}
                _bars(*place, one.expected_intervals or (), label=f"expected, {level}", **pale)
            _mark(ax, np.multiply(one.best_fit, place[2]), y, "v", "best fit")
            if wilks:
                _mark(ax, np.ravel(one.wilks_intervals) * place[2], y, "|", f"Wilks, {level}")
    _finish(ax, names, powers, span, names.shared_note(results))
    return ax


def inspect(result: Inspection, ax: Axes | None = None, *, labels: Labels = None) -> Axes:
    """The rough expected 95% range of each coefficient.

    Args:
        result: An :class:`Inspection`.
        ax: The axes to draw on; by default those of a new figure.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.

    Returns:
        The axes.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        >>> model = pyhf_eft.load(spec).model()
        >>> result = pyhf_eft.inspect(model)
        >>> pyhf_eft.plot.inspect(result).get_yticklabels()[0].get_text()
        'c'
    """
    names, ranges = Names(labels), {one.name: one.sensitivity for one in result.coefficients}
    ax, powers = style.axes(ax), _powers({name: [[ends]] for name, ends in ranges.items()})
    span = view([(0, 0), *(np.multiply(ranges[name], 10.0 ** powers[name]) for name in ranges)])
    for y, (name, ends) in enumerate(ranges.items()):
        line = {"color": BLUE, "linewidth": 3, "label": "expected 95% range (rough)"}
        _bars(ax, y, 10.0 ** powers[name], span, (ends,), **line)
    _finish(ax, names, powers, span, names.note(result))
    return ax


def _shown(result: Interval, wilks: bool) -> list[tuple[float, float]]:
    pieces = [(0.0, 0.0), *result.intervals, *(result.expected_intervals or ())]
    return [*pieces, *result.wilks_intervals] if wilks else pieces


def _powers(sets: dict[str, list[Any]]) -> dict[str, int]:
    """The power of ten that brings each row to between 1 and 10, if the rows differ much."""
    sizes = {}
    for name, several in sets.items():
        ends = np.abs(np.concatenate(several))
        sizes[name] = ends[np.isfinite(ends)].max(initial=0.0) or 1.0
    if max(sizes.values(), default=1.0) < _UNLIKE * min(sizes.values(), default=1.0):
        return dict.fromkeys(sizes, 0)
    return {name: -math.floor(math.log10(size)) for name, size in sizes.items()}


def _bars(
    ax: Axes, y: float, factor: float, span: tuple[float, float], pieces: Pieces, **line: Any
) -> None:
    """The pieces of one set as bars; an unbounded end gets an arrow head."""
    for piece in pieces:
        ends = np.clip(np.multiply(piece, factor), *span)
        ax.plot(ends, [y, y], solid_capstyle="butt", **line)
        for end, value, marker in zip(ends, piece, "<>", strict=True):
            if np.isinf(value):
                ax.plot(end, y, marker, color=line["color"], clip_on=False)


def _mark(ax: Axes, x: Any, y: float, marker: str, label: str) -> None:
    """Small marks just above the bars, where they hide none, however short it is."""
    from matplotlib.transforms import offset_copy

    figure: Any = ax.figure
    above = offset_copy(ax.transData, figure, y=_EXPECTED / 2 + 2, units="points")
    values = np.ravel(x)[np.isfinite(np.ravel(x))]
    if len(values):
        size = 3 if marker == "v" else 5
        line: dict[str, Any] = {"color": "black", "markersize": size, "transform": above}
        ax.plot(values, [y] * len(values), marker, label=label, **line)


def _finish(
    ax: Axes, names: Names, powers: dict[str, int], span: tuple[float, float], note: str
) -> None:
    ax.vlines(0, -0.5, len(powers) - 0.5, color=style.GREY, linewidth=0.8, zorder=1.5)
    names.on_rows(ax, list(powers), list(powers.values()))
    ax.set(xlim=span, xlabel="value × scale factor" if any(powers.values()) else "value")
    style.legend(ax, note)
