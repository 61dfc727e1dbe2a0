"""Plots of confidence sets, limits and regions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import interpolate, special

from pyhf_eft.plot.style import BLUE, GREEN, ORANGE, SKY, VERBATIM, YELLOW, axes, legend
from pyhf_eft.polynomial import Array
from pyhf_eft.results.inspection import Inspection
from pyhf_eft.results.interval import Interval, Pieces
from pyhf_eft.results.limit import Limit
from pyhf_eft.results.region import Island, Region
from pyhf_eft.results.tables import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path


def interval(result: Interval | Sequence[Interval], ax: Axes | None = None) -> Axes:
    """The scan of q with its critical value and the flat Wilks line; the set is shaded.

    Several results are the levels of one scan.
    """
    ax, results = axes(ax), [result] if isinstance(result, Interval) else list(result)
    widest = max(results, key=lambda one: one.cl)
    low, high = _view([*widest.intervals, *widest.wilks_intervals, (0.0, 0.0)], widest.scan.values)
    x = np.linspace(low, high, 600)
    name = "Asimov" if widest.blind else "observed"
    ax.plot(
        x,
        _smooth(widest.scan.values, widest.scan.q, x),
        color="black",
        label=f"{name} $q$",
        zorder=3,
    )
    top = 0.0
    for one in results:
        first, wilks = one is widest, special.chdtri(1, 1 - one.cl)
        critical = _smooth(one.scan.values, one.scan.critical, x)
        top = max(top, wilks, np.nanmax(critical, initial=0.0))
        ax.plot(x, critical, color=BLUE, label="critical value" * first)
        ax.axhline(wilks, color=ORANGE, linestyle="--", label="Wilks" * first)
        ax.annotate(
            percent(one.cl),
            (0.01, wilks),
            (0, 3),
            ax.get_yaxis_transform(),
            "offset points",
            ha="left",
            va="bottom",
            color=ORANGE,
            fontsize="small",
            **VERBATIM,
        )
        for index, piece in enumerate(one.intervals):
            label = f"{', '.join(percent(r.cl) for r in results)} set" * (first and not index)
            ax.axvspan(*np.clip(piece, low, high), color=SKY, alpha=0.25, linewidth=0, label=label)
    ax.set(xlim=(low, high), ylim=(0, 1.7 * top), ylabel=r"$q = -2\,\Delta\ln L$")
    ax.set_xlabel(widest.poi, **VERBATIM)
    legend(ax)
    return ax


def summary(results: Sequence[Interval], ax: Axes | None = None) -> Axes:
    """The sets of many coefficients, individual beside profiled, with thicker bars at lower levels.

    If the widths differ much, each row is divided by a power of ten that its label states.
    """
    ax = axes(ax)
    names = list(dict.fromkeys(one.poi for one in results))
    units = _units(
        {name: [p for one in results if one.poi == name for p in one.intervals] for name in names}
    )
    levels = sorted({one.cl for one in results}, reverse=True)
    both = len({bool(one.profiled) for one in results}) > 1
    view = _view(
        [(0, 0), *(np.divide(p, units[one.poi]) for one in results for p in one.intervals)]
    )
    for one in results:
        y = names.index(one.poi) + both * (0.17 if one.profiled else -0.17)
        color, kind = (ORANGE, "profiled") if one.profiled else (BLUE, "individual")
        label = f"{kind}, {percent(one.cl)}"
        style = {"color": color, "linewidth": 2.0 + 3.5 * levels.index(one.cl)}
        _bars(ax, one.intervals, y, units[one.poi], view, label, style)
        ax.plot(
            one.best_fit / units[one.poi],
            y,
            "s" if one.profiled else "o",
            color="white",
            markeredgecolor="black",
            markersize=5,
            zorder=3,
        )
    _rows(ax, units, view)
    legend(ax)
    return ax


def inspect(result: Inspection, ax: Axes | None = None) -> Axes:
    """The rough expected 95% range of each coefficient."""
    ax = axes(ax)
    units = _units({one.name: [one.sensitivity] for one in result.coefficients})
    view = _view(
        [(0, 0), *(np.divide(one.sensitivity, units[one.name]) for one in result.coefficients)]
    )
    for y, one in enumerate(result.coefficients):
        style = {"color": BLUE, "linewidth": 3}
        _bars(ax, (one.sensitivity,), y, units[one.name], view, "expected 95% range (rough)", style)
    _rows(ax, units, view)
    legend(ax)
    return ax


def limit(result: Limit, ax: Axes | None = None) -> Axes:
    """CLs with its expected band."""
    ax, scan = axes(ax), result.scan
    x = np.linspace(
        *_view([(r.lower, r.upper) for r in (result.observed, *result.expected)], scan.values), 600
    )
    observed, *band = (
        np.exp(_smooth(scan.values, np.log(np.maximum(line, 1e-30)), x))
        for line in (scan.observed, *scan.expected)
    )
    ax.plot(x, observed, color="black", label="Asimov" if result.blind else "observed", zorder=3)
    if band:
        ax.plot(x, band[2], color="black", linestyle=":", label="expected median")
        ax.fill_between(
            x, band[1], band[3], color=GREEN, linewidth=0, label=r"$\pm1\sigma$", zorder=1
        )
        ax.fill_between(
            x, band[0], band[4], color=YELLOW, linewidth=0, label=r"$\pm2\sigma$", zorder=0.5
        )
    ax.axhline(1 - result.cl, color=ORANGE, linestyle="--", label=f"{percent(result.cl)} CL")
    ends = [result.observed.lower, result.observed.upper]
    ax.plot(ends, [1 - result.cl] * 2, "o", color="black", markersize=5, zorder=4)
    ax.set(
        xlim=(x[0], x[-1]),
        yscale="log",
        ylim=((1 - result.cl) / 50, 1.3),
        ylabel=r"$\mathrm{CL}_\mathrm{s}$",
    )
    ax.set_xlabel(result.poi, **VERBATIM)
    legend(ax, columns=3)
    return ax


def region(result: Region, ax: Axes | None = None) -> Axes:
    """The region at each level, beside the Wilks contour."""
    ax = axes(ax)
    from matplotlib.patches import PathPatch

    contours = sorted(result.contours, key=lambda contour: -contour.cl)
    for index, contour in enumerate(contours):
        shade = 0.3 + 0.5 * index / len(contours)
        if contour.islands:
            ax.add_patch(
                PathPatch(
                    _path(contour.islands),
                    facecolor=(SKY, shade),
                    edgecolor=BLUE,
                    linewidth=1.5,
                    label=percent(contour.cl),
                )
            )
        if contour.wilks_islands:
            ax.add_patch(
                PathPatch(
                    _path(contour.wilks_islands),
                    fill=False,
                    edgecolor=ORANGE,
                    linestyle="--",
                    linewidth=1.5,
                    zorder=2,
                    label="Wilks" * (not index),
                )
            )
    ax.plot(*result.best_fit, "o", color="black", markersize=5, label="best fit")
    ax.plot(0, 0, "+", color="black", markersize=11, label="SM")
    ax.autoscale_view()
    ax.set_xlabel(result.pois[0], **VERBATIM)
    ax.set_ylabel(result.pois[1], **VERBATIM)
    legend(ax, columns=3)
    return ax


def _path(islands: Sequence[Island]) -> Path:
    from matplotlib.path import Path

    rings = (ring for island in islands for ring in (island.outline, *island.holes))
    return Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))


def _smooth(x: Sequence[float], y: Any, at: Array) -> Array:
    """A smooth curve through scanned points, left out where the model has none."""
    good = np.isfinite(y)
    if good.sum() < 2:
        return np.full(len(at), np.nan)
    curve = interpolate.PchipInterpolator(np.array(x)[good], np.array(y)[good], extrapolate=False)
    return np.where(np.interp(at, x, good.astype(float)) > 0.999, curve(at), np.nan)


def _view(
    pieces: Iterable[Any], scanned: Sequence[float] = (-np.inf, np.inf)
) -> tuple[float, float]:
    """A range around the finite ends, within what was scanned."""
    ends = np.array(list(pieces), dtype=float)
    finite = np.append(ends[np.isfinite(ends)], [0.0] * (not np.isfinite(ends).any()))
    pad = (0.15 + np.isinf(ends).any()) * (np.ptp(finite) or 1.0)
    return max(finite.min() - pad, scanned[0]), min(finite.max() + pad, scanned[-1])


def _units(pieces: dict[str, list[Any]]) -> dict[str, float]:
    sizes = {}
    for name, ends in pieces.items():
        values = np.abs(np.array(ends))
        sizes[name] = values[np.isfinite(values)].max(initial=0.0) or 1.0
    if max(sizes.values(), default=1.0) < 20 * min(sizes.values(), default=1.0):
        return dict.fromkeys(sizes, 1.0)
    return {name: 10.0 ** np.floor(np.log10(size)) for name, size in sizes.items()}


def _bars(
    ax: Axes,
    pieces: Pieces,
    y: float,
    unit: float,
    view: tuple[float, float],
    label: str,
    style: dict[str, Any],
) -> None:
    """The pieces of one set as bars; an unbounded end gets an arrow head."""
    for piece in pieces:
        ends = np.clip(np.divide(piece, unit), *view)
        new = label not in ax.get_legend_handles_labels()[1]
        ax.plot(ends, [y, y], solid_capstyle="butt", label=label * new, **style)
        for end, value, marker in zip(ends, piece, "<>", strict=True):
            if np.isinf(value):
                ax.plot(end, y, marker, color=style["color"], clip_on=False)


def _rows(ax: Axes, units: dict[str, float], view: tuple[float, float]) -> None:
    labels = [name if unit == 1 else f"{name} / {unit:g}" for name, unit in units.items()]
    ax.axvline(0, color="grey", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(units)), labels, **VERBATIM)
    ax.tick_params(axis="y", which="minor", left=False, right=False)
    ax.set(xlim=view, ylim=(len(units) - 0.5, -0.5), xlabel="value")
