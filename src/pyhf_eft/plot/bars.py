"""Plots with a row of bars for each coefficient."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_eft.plot import style
from pyhf_eft.plot.ranges import view
from pyhf_eft.plot.style import BLUE, COLOURS, Names
from pyhf_eft.results.kinds.inspection import Inspection
from pyhf_eft.results.kinds.interval import Interval, Pieces
from pyhf_eft.results.labels import Labels
from pyhf_eft.results.tables import percent, pieces, resolution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Rows get scale factors if the widest set is this many times the narrowest.
_UNLIKE = 8
#: The share of a row that its bars take.
_FILLED = 0.8
#: In points: the thinnest bar, what each lower level adds, and the pale expected one behind them.
_THIN, _THICKER, _EXPECTED = 2.0, 3.0, 10.0
#: A best fit is a ring, so that a bar shorter than it still shows within.
_BEST_FIT: dict[str, Any] = {"marker": "o", "markersize": 7, "fillstyle": "none", "mew": 1.3}
_WILKS: dict[str, Any] = {"marker": "|", "markersize": 12}
#: A set with more pieces has only its outermost ends written beside it.
_WRITTEN_PIECES = 2


def summary(
    results: Sequence[Interval],
    ax: Axes | None = None,
    *,
    labels: Labels = None,
    wilks: bool = False,
) -> Axes:
    """The sets of many coefficients as bars, thicker at lower levels, with the expected ones.

    Results that differ in more than the level, such as individual and profiled ones, lie side by
    side. If the widths differ much, each row is multiplied by a power of ten that it states. The
    numbers of the set at the highest level stand beside its bar, without that factor.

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
    names, lanes = Names(labels), style.lanes(results)
    ax, rows = style.axes(ax), list(dict.fromkeys(one.poi for one in results))
    powers = _powers({row: [_shown(r, wilks) for r in results if r.poi == row] for row in rows})
    scaled = (np.multiply(_shown(one, wilks), 10.0 ** powers[one.poi]) for one in results)
    span = view([(0, 0), *(piece for each in scaled for piece in each)])
    levels = sorted({one.cl for one in results}, reverse=True)
    for lane, ((words, alike), color) in enumerate(zip(lanes.items(), cycle(COLOURS))):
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
            style.beside(ax, y, _numbers(one), color)
            _mark(ax, one.best_fit * place[2], y, "best fit", **_BEST_FIT)
            if wilks:
                _mark(ax, np.ravel(one.wilks_intervals) * place[2], y, f"Wilks, {level}", **_WILKS)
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
    own = [(0.0, 0.0), *result.intervals, *(result.expected_intervals or ())]
    return [*own, *result.wilks_intervals] if wilks else own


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
    ax: Axes, y: float, factor: float, span: tuple[float, float], shown: Pieces, **line: Any
) -> None:
    """The pieces of one set as bars; an unbounded end gets an arrow head."""
    for piece in shown:
        ends = np.clip(np.multiply(piece, factor), *span)
        ax.plot(ends, [y, y], solid_capstyle="butt", **line)
        for end, value, marker in zip(ends, piece, "<>", strict=True):
            if np.isinf(value):
                ax.plot(end, y, marker, color=line["color"], clip_on=False)


def _mark(ax: Axes, x: Any, y: float, label: str, **marker: Any) -> None:
    values = np.ravel(x)[np.isfinite(np.ravel(x))]
    if len(values):
        ax.plot(values, [y] * len(values), ls="", color="black", label=label, zorder=3, **marker)


def _numbers(result: Interval) -> str:
    own = result.intervals
    shown = own if len(own) <= _WRITTEN_PIECES else ((own[0][0], own[-1][1]),)
    text = pieces(shown, 10 * resolution(end for piece in shown for end in piece))
    text = text.replace("-", "−").replace("e−", "e-").replace("inf", "∞")
    return text if shown is own else f"{len(own)} pieces in {text}"


def _finish(
    ax: Axes, names: Names, powers: dict[str, int], span: tuple[float, float], note: str
) -> None:
    ax.vlines(0, -0.5, len(powers) - 0.5, color=style.GREY, linewidth=0.8, zorder=1.5)
    names.on_rows(ax, list(powers), list(powers.values()))
    title = "Wilson coefficient" + " × factor in brackets" * any(powers.values())
    ax.set(xlim=span, xlabel=title)
    style.legend(ax, note)
