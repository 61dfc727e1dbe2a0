"""Plots of the distribution of q, and of coverage."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from pyhf_eft.plot.style import BLUE, METHODS, VERBATIM, axes, legend
from pyhf_eft.results.base import QDistribution
from pyhf_eft.results.constants import Constants
from pyhf_eft.results.coverage import Coverage
from pyhf_eft.results.point_test import PointTest
from pyhf_eft.results.tables import assignments, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def toys(result: Coverage, ax: Axes | None = None, *, index: int = 0) -> Axes:
    """The distribution of q in the toys at one of the points, against each method's."""
    ax, histogram = axes(ax), result.histograms[index]
    edges, counts = np.array(histogram.edges), np.array(histogram.counts)
    width = edges[1] - edges[0]
    for name, shares in histogram.predicted.items():
        ax.stairs(np.divide(shares, width), edges, baseline=None, linewidth=1.5, **METHODS[name])
    scale = 1 / (histogram.total * width)
    ax.errorbar(
        edges[1:] - width / 2,
        counts * scale,
        np.sqrt(counts) * scale,
        fmt="o",
        color="black",
        markersize=4,
        label="toys",
    )
    ax.set(
        xlabel="$q$",
        ylabel="density",
        yscale="log",
        xlim=(0, edges[-1]),
        ylim=(0.5 * scale, 2 / width),
    )
    legend(ax, title=assignments(histogram.point))
    return ax


def coverage(result: Coverage, ax: Axes | None = None, *, cl: float | None = None) -> Axes:
    """Each method's coverage against the coefficient, at one level (by default the highest)."""
    ax, level = axes(ax), cl or max(one.cl for one in result.results)
    rows = [one for one in result.results if one.cl == level]
    varying = [name for name in rows[0].point if len({one.point[name] for one in rows}) > 1]
    if len(varying) == 1:
        rows.sort(key=lambda one: one.point[varying[0]])
        x = np.array([one.point[varying[0]] for one in rows])
        ax.set_xlabel(varying[0], **VERBATIM)
    else:
        x = np.arange(len(rows), dtype=float)
        ax.set_xticks(
            x, [assignments(one.point) for one in rows], rotation=90 * (len(rows) > 2), **VERBATIM
        )
        ax.set_xlim(-0.5, len(rows) - 0.5)
    columns = {
        "wilks": [(one.wilks_coverage, one.wilks_error) for one in rows],
        "asymptotic": [(one.coverage, one.error) for one in rows],
        "corrected": [(one.corrected_coverage, one.corrected_error) for one in rows],
    }
    if columns["corrected"] == columns["asymptotic"]:
        del columns["corrected"]
    for (name, values), marker, shift in zip(columns.items(), "so^", (-1, 0, 1), strict=False):
        y, error = 100 * np.array(values, dtype=float).T
        style: dict[str, Any] = METHODS[name] | ({} if len(varying) == 1 else {"linestyle": ""})
        ax.errorbar(
            x + 0.006 * shift * (np.ptp(x) or 10), y, error, marker=marker, markersize=4, **style
        )
    ax.axhline(100 * level, color="grey", linewidth=0.8, zorder=0)
    ax.set_ylabel(f"coverage of the {percent(level)} set (%)", **VERBATIM)
    legend(ax, columns=3)
    return ax


def test_point(result: PointTest, ax: Axes | None = None) -> Axes:
    """The p-value as a function of q, beside Wilks's, with the observed q."""
    ax = axes(ax)
    seen = result.q if np.isfinite(result.q) else 0.0
    _tail(ax, result.q_distribution, result.point, result.method, 1.2 * seen)
    ax.plot(result.q, result.pvalue, "o", color="black", label="observed", clip_on=False)
    if result.pvalue > 0:
        ax.set_ylim(bottom=min(1e-3, result.pvalue / 3))
    legend(ax, columns=3, title=assignments(result.point))
    return ax


test_point.__test__ = False  # type: ignore[attr-defined]


def asimov(result: Constants, ax: Axes | None = None) -> Axes:
    """The p-value as a function of q that these constants give, beside Wilks's."""
    ax = axes(ax)
    _tail(ax, result.q_distribution, result.point, result.distribution, 0.0)
    legend(ax, title=assignments(result.point))
    return ax


def _tail(
    ax: Axes, distribution: QDistribution, point: dict[str, float], label: str, top: float
) -> None:
    q = np.linspace(0, 1, 200) ** 2 * max(top, special.chdtri(len(point), 1e-3))
    if distribution.name == "surface":  # one sample is cheaper than a search for every q
        tail = np.mean(distribution.rvs(8000, 0)[:, None] > q, axis=0)
    else:
        tail = distribution.sf(q)
    ax.plot(q, tail, color=BLUE, label=label)
    ax.plot(q, special.chdtrc(len(point), q), **METHODS["wilks"])
    ax.set(xlabel="$q$", ylabel="p-value", yscale="log", xlim=(0, q[-1]), ylim=(1e-3, 1.2))
