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
from pyhf_eft.results.tables import percent, pieces, set_resolution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Rows get scale factors if the widest set is this many times the narrowest. Factors make the plot
#: harder to read, but without them the narrow sets shrink to dots.
_MAX_UNSCALED_RATIO = 8
#: The share of a row's height that its bars take. The rest separates it from the next row.
_ROW_FILL = 0.8
#: The width in points of the bar at the highest confidence level, which is the thinnest.
_BAR_WIDTH = 2.0
#: Each lower level is thicker by this many points, so that its shorter bar shows on the longer one.
_BAR_WIDTH_STEP = 3.0
#: The width in points of the pale expected bar, which must show behind the observed ones.
_EXPECTED_BAR_WIDTH = 10.0
#: A best fit is a ring, so that a bar shorter than it still shows within.
_BEST_FIT_MARKER: dict[str, Any] = {"marker": "o", "markersize": 7, "fillstyle": "none", "mew": 1.3}
_WILKS_MARKER: dict[str, Any] = {"marker": "|", "markersize": 12}
#: A set with more pieces has only its outermost ends written beside it, to fit the margin.
_MAX_WRITTEN_PIECES = 2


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
    names, variants = Names(labels), style.legend_groups(results)
    ax, rows = style.axes(ax), list(dict.fromkeys(one.poi for one in results))
    powers = _row_powers(
        {row: [_shown_pieces(r, wilks) for r in results if r.poi == row] for row in rows}
    )
    scaled = (np.multiply(_shown_pieces(one, wilks), 10.0 ** powers[one.poi]) for one in results)
    xlim = view([(0, 0), *(piece for each in scaled for piece in each)])
    levels = sorted({one.cl for one in results}, reverse=True)
    for variant_index, ((description, alike), color) in enumerate(
        zip(variants.items(), cycle(COLOURS))
    ):
        for one in alike:
            y = rows.index(one.poi) + _ROW_FILL * ((variant_index + 0.5) / len(variants) - 0.5)
            place, level = (ax, y, 10.0 ** powers[one.poi], xlim), f"{percent(one.cl)} CL"
            width = _BAR_WIDTH + _BAR_WIDTH_STEP * levels.index(one.cl)
            label = f"{description or ('expected' if one.blind else 'observed')}, {level}"
            _draw_bars(*place, one.intervals, color=color, linewidth=width, label=label)
            if one.cl != max(other.cl for other in alike if other.poi == one.poi):
                continue
            if not one.blind:
                pale: dict[str, Any] = {
                    "color": "#D0D0D0",
                    "linewidth": _EXPECTED_BAR_WIDTH,
                    "zorder": 1,
                }
                _draw_bars(*place, one.expected_intervals or (), label=f"expected, {level}", **pale)
            style.beside(ax, y, _set_text(one), color)
            _draw_markers(ax, one.best_fit * place[2], y, "best fit", **_BEST_FIT_MARKER)
            if wilks:
                _draw_markers(
                    ax,
                    np.ravel(one.wilks_intervals) * place[2],
                    y,
                    f"Wilks, {level}",
                    **_WILKS_MARKER,
                )
    _label_axes(ax, names, powers, xlim, names.shared_note(results))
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
    ax, powers = style.axes(ax), _row_powers({name: [[ends]] for name, ends in ranges.items()})
    xlim = view([(0, 0), *(np.multiply(ranges[name], 10.0 ** powers[name]) for name in ranges)])
    for y, (name, ends) in enumerate(ranges.items()):
        line = {"color": BLUE, "linewidth": 3, "label": "expected 95% range (rough)"}
        _draw_bars(ax, y, 10.0 ** powers[name], xlim, (ends,), **line)
    _label_axes(ax, names, powers, xlim, names.note(result))
    return ax


def _shown_pieces(result: Interval, wilks: bool) -> list[tuple[float, float]]:
    """All the pieces that a result's row must have room for, including the SM at 0."""
    own = [(0.0, 0.0), *result.intervals, *(result.expected_intervals or ())]
    return [*own, *result.wilks_intervals] if wilks else own


def _row_powers(sets: dict[str, list[Any]]) -> dict[str, int]:
    """The power of ten that brings each row to between 1 and 10, if the rows differ much."""
    sizes = {}
    for name, several in sets.items():
        ends = np.abs(np.concatenate(several))
        sizes[name] = ends[np.isfinite(ends)].max(initial=0.0) or 1.0
    if max(sizes.values(), default=1.0) < _MAX_UNSCALED_RATIO * min(sizes.values(), default=1.0):
        return dict.fromkeys(sizes, 0)
    return {name: -math.floor(math.log10(size)) for name, size in sizes.items()}


def _draw_bars(
    ax: Axes, y: float, factor: float, xlim: tuple[float, float], shown: Pieces, **line: Any
) -> None:
    """The pieces of one set as bars; an unbounded end gets an arrow head."""
    for piece in shown:
        ends = np.clip(np.multiply(piece, factor), *xlim)
        ax.plot(ends, [y, y], solid_capstyle="butt", **line)
        for end, value, marker in zip(ends, piece, "<>", strict=True):
            if np.isinf(value):
                ax.plot(end, y, marker, color=line["color"], clip_on=False)


def _draw_markers(ax: Axes, x: Any, y: float, label: str, **marker: Any) -> None:
    """Draw a marker at each finite value of ``x`` in the row at ``y``."""
    values = np.ravel(x)[np.isfinite(np.ravel(x))]
    if len(values):
        ax.plot(values, [y] * len(values), ls="", color="black", label=label, zorder=3, **marker)


def _set_text(result: Interval) -> str:
    """The numbers of a set, as they are written beside its bar."""
    own = result.intervals
    shown = own if len(own) <= _MAX_WRITTEN_PIECES else ((own[0][0], own[-1][1]),)
    text = pieces(shown, 10 * set_resolution(shown))
    text = text.replace("-", "−").replace("e−", "e-").replace("inf", "∞")
    return text if shown is own else f"{len(own)} pieces in {text}"


def _label_axes(
    ax: Axes, names: Names, powers: dict[str, int], xlim: tuple[float, float], note: str
) -> None:
    """Add the line at the SM, the names of the rows, the title of the axis and the legend."""
    ax.vlines(0, -0.5, len(powers) - 0.5, color=style.GREY, linewidth=0.8, zorder=1.5)
    names.on_rows(ax, list(powers), list(powers.values()))
    title = "Wilson coefficient" + " × factor in brackets" * any(powers.values())
    ax.set(xlim=xlim, xlabel=title)
    style.legend(ax, note)
