"""Plots of the scan of one coefficient, and of the region of two."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from pyhf_eft.exceptions import InputError
from pyhf_eft.plot import style
from pyhf_eft.plot.ranges import smooth, view
from pyhf_eft.plot.style import BLUE, GREEN, ORANGE, SKY, VERBATIM, YELLOW, Names
from pyhf_eft.polynomial import Array
from pyhf_eft.results.kinds.interval import Interval
from pyhf_eft.results.kinds.limit import Limit
from pyhf_eft.results.kinds.region import Island, Region
from pyhf_eft.results.labels import Labels
from pyhf_eft.results.tables import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The number of points of a curve across the view. It trades smoothness against the file's size.
_CURVE_POINTS = 600
#: Curves continue for this many widths of the view on each side, in case the user widens it.
_EXTRA_VIEW_WIDTHS = 3
#: A scan shows q up to this multiple of the highest critical value, and the legend starts there. A
#: larger factor shows more of the curve, but makes the crossings harder to see.
_Y_RANGE_FACTOR = 1.5
#: The colours of results that are drawn over the first. They skip blue and orange, which the first
#: result and Wilks' theorem use.
_OVERLAY_COLOURS = style.COLOURS[2:]
#: The line styles of a region's contours, from the highest confidence level down.
_LEVEL_DASHES = ("--", ":", "-.")


def interval(
    result: Interval | Sequence[Interval],
    ax: Axes | None = None,
    *,
    labels: Labels = None,
    wilks: bool = True,
) -> Axes:
    """The scan of q, observed and expected, with its critical value; the set is shaded.

    Args:
        result: An :class:`Interval`, or several of one coefficient. Those that differ from the
            first in more than the level, such as a stat.-only one, add their curve of q.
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
        >>> labels = {"c": {"label": "$c_W$", "unit": "pb"}}
        >>> pyhf_eft.plot.interval(result, labels=labels).get_xlabel()
        '$c_W$ [pb]'
    """
    names, all_results = Names(labels), [result] if isinstance(result, Interval) else list(result)
    if len({one.poi for one in all_results}) != 1:
        raise InputError("a scan shows one coefficient; plot.summary shows several")
    (main_description, results), *others = style.legend_groups(all_results).items()
    ax, widest = style.axes(ax), max(results, key=lambda one: one.cl)
    pieces = [p for one in all_results for p in (*one.intervals, *(one.expected_intervals or ()))]
    low, high = view([*pieces, *widest.wilks_intervals, (0.0, 0.0)], widest.scan.values)
    x = low + (high - low) * np.linspace(
        -_EXTRA_VIEW_WIDTHS, 1 + _EXTRA_VIEW_WIDTHS, (1 + 2 * _EXTRA_VIEW_WIDTHS) * _CURVE_POINTS
    )
    criticals = [smooth(one.scan.values, one.scan.critical, x) for one in results]
    in_view = (low <= x) & (x <= high)
    top = _Y_RANGE_FACTOR * np.nanmax(
        np.array(criticals)[:, in_view], initial=special.chdtri(1, 1 - widest.cl)
    )

    def curve(scan: Any, **line: Any) -> None:
        ax.plot(x, smooth(scan.values, scan.q, x), **line)

    main_label = "expected" if widest.blind else "observed"
    main_label = (
        main_description
        if main_label in main_description
        else ", ".join(filter(None, (main_label, main_description)))
    )
    curve(widest.scan, color="black", label=main_label, zorder=3)
    for one, critical in zip(results, criticals, strict=True):
        label = "critical value, approximate" if one.scan.approximate else "critical value"
        ax.plot(x, critical, color=BLUE, label=label)
        _name_level(ax, one.cl, critical[in_view])
        if wilks:
            ax.axhline(special.chdtri(1, 1 - one.cl), **style.METHODS["wilks"])
    if widest.expected_scan:
        curve(widest.expected_scan, color="black", linestyle="--", label="expected", zorder=2.5)
    for (description, alike), color in zip(others, cycle(_OVERLAY_COLOURS)):
        curve(
            max(alike, key=lambda one: one.cl).scan, color=color, linestyle="-.", label=description
        )
    for index, one in enumerate(sorted(results, key=lambda one: -one.cl)):
        shade: dict[str, Any] = {
            "color": SKY,
            "alpha": 0.2 + 0.3 * index / len(results),
            "linewidth": 0,
        }
        for piece in one.intervals:
            ax.axvspan(*np.clip(piece, x[0], x[-1]), label=f"{percent(one.cl)} CL", **shade)
    ax.set(xlim=(low, high), ylim=(0, top), ylabel=r"$q = -2\,\Delta\ln L$")
    names.on_axis(ax.xaxis, widest.poi)
    style.legend(ax, names.shared_note(all_results))
    return ax


def limit(result: Limit, ax: Axes | None = None, *, labels: Labels = None) -> Axes:
    """CLs with its expected band.

    Args:
        result: A :class:`Limit`.
        ax: The axes to draw on; by default those of a new figure.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.

    Returns:
        The axes.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        >>> model = pyhf_eft.load(spec).model()
        >>> result = pyhf_eft.limit([3.0], model)
        >>> pyhf_eft.plot.limit(result).get_yscale()
        'log'
    """
    names, scan, size = Names(labels), result.scan, 1 - result.cl
    ax, ranges = style.axes(ax), [(r.lower, r.upper) for r in (result.observed, *result.expected)]
    x = np.linspace(*view(ranges, scan.values), _CURVE_POINTS)
    observed, *band = (
        np.exp(smooth(scan.values, np.log(np.maximum(line, 1e-30)), x))
        for line in (scan.observed, *scan.expected)
    )
    ax.plot(x, observed, color="black", label="Asimov" if result.blind else "observed", zorder=3)
    if band:
        ax.plot(x, band[2], color="black", linestyle=":", label="expected median")
        for sigma, color in ((1, GREEN), (2, YELLOW)):
            edges, label = (band[2 - sigma], band[2 + sigma]), rf"expected $\pm{sigma}\sigma$"
            ax.fill_between(x, *edges, color=color, linewidth=0, label=label, zorder=1 / sigma)
    ax.axhline(size, color=ORANGE, linestyle="--", label=f"{percent(result.cl)} CL")
    ax.plot(ranges[0], [size] * 2, "o", color="black", markersize=5, zorder=4)
    ax.set(xlim=(x[0], x[-1]), yscale="log", ylim=(size / 50, 1.1))
    ax.set_ylabel(r"$\mathrm{CL}_\mathrm{s}$")
    names.on_axis(ax.xaxis, result.poi)
    style.legend(ax, names.note(result))
    return ax


def region(
    result: Region | Sequence[Region],
    ax: Axes | None = None,
    *,
    labels: Labels = None,
    wilks: bool = True,
) -> Axes:
    """The region at each level, with the expected and the Wilks contours.

    Args:
        result: A :class:`Region`, or several of the same coefficients. The later ones, such as a
            blind one, add their contours.
        ax: The axes to draw on; by default those of a new figure.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.
        wilks: Whether to draw what Wilks' theorem gives too.

    Returns:
        The axes.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [1, 0], "sm": [0, 0], "errors": [1, 1]}
        >>> model = pyhf_eft.load({**spec, "terms": {"a": [1, 0], "b": [0, 1]}}).model()
        >>> result = pyhf_eft.region([1, 0], model, ["a", "b"], expected=True)
        >>> pyhf_eft.plot.region(result, wilks=False).get_ylabel()
        'b'
    """
    names, all_results = Names(labels), [result] if isinstance(result, Region) else list(result)
    if len({one.pois for one in all_results}) != 1:
        raise InputError("regions in one figure need the same coefficients, in the same order")
    (main_description, (first,)), *others = style.legend_groups(all_results).items()
    ax, main_label = style.axes(ax), main_description or ("expected" if first.blind else "observed")
    contours = sorted(first.contours, key=lambda contour: -contour.cl)
    for index, contour in enumerate(contours):
        shade, label = 0.3 + 0.5 * index / len(contours), f"{main_label}, {percent(contour.cl)} CL"
        _draw_islands(ax, contour.islands, facecolor=(SKY, shade), edgecolor=BLUE, label=label)
    outlines = [("expected", "black", {one.cl: one.expected_islands for one in contours})]
    for (description, (other,)), color in zip(others, cycle(_OVERLAY_COLOURS)):
        outlines.append((description, color, {one.cl: one.islands for one in other.contours}))
    for description, color, by_level in outlines:
        for level, dashes in zip(sorted(by_level, reverse=True), cycle(_LEVEL_DASHES)):
            line = {"edgecolor": color, "linestyle": dashes, "fill": False, "zorder": 2}
            _draw_islands(
                ax, by_level[level] or (), label=f"{description}, {percent(level)} CL", **line
            )
    for contour in contours if wilks else ():
        line = {"edgecolor": ORANGE, "linestyle": (0, (5, 1, 1, 1)), "fill": False, "zorder": 2}
        _draw_islands(ax, contour.wilks_islands, label="Wilks", **line)
    if np.isfinite(first.best_fit).all():
        ax.plot(*first.best_fit, "o", color="black", markersize=4, label="best fit")
    ax.plot(0, 0, "+", color="black", markersize=11, label="SM")
    ax.autoscale_view()
    names.on_axis(ax.xaxis, first.pois[0])
    names.on_axis(ax.yaxis, first.pois[1])
    style.legend(ax, names.shared_note(all_results))
    return ax


def _name_level(ax: Axes, level: float, critical: Array) -> None:
    """Write the confidence level at the left end of its curve of critical values."""
    for first in np.flatnonzero(np.isfinite(critical))[:1]:
        place, offset = (0, critical[first]), (14, 3)
        text: dict[str, Any] = {"color": BLUE, "fontsize": "x-small", "va": "bottom", **VERBATIM}
        ax.annotate(
            percent(level),
            place,
            offset,
            ax.get_yaxis_transform(),
            textcoords="offset points",
            **text,
        )


def _draw_islands(ax: Axes, islands: Sequence[Island], **properties: Any) -> None:
    """Draw the islands as one patch, in which their holes stay empty."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    rings = [Path(ring, closed=True) for one in islands for ring in (one.outline, *one.holes)]
    if rings:
        ax.add_patch(PathPatch(Path.make_compound_path(*rings), linewidth=1.4, **properties))
