"""Plots of the distribution of q, and of coverage."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from pyhf_eft.exceptions import InputError
from pyhf_eft.plot.style import BLUE, GREY, METHODS, VERBATIM, Names, axes, legend
from pyhf_eft.results.kinds.constants import Constants
from pyhf_eft.results.kinds.coverage import Coverage
from pyhf_eft.results.kinds.point_test import PointTest
from pyhf_eft.results.labels import Labels
from pyhf_eft.results.tables import assignments, percent
from pyhf_eft.results.tail import LEAST_PVALUE, q_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A sampled curve ends where only this many draws lie above q. Its error there is about 30%.
_MIN_DRAWS_IN_TAIL = 10


def toys(
    result: Coverage,
    ax: Axes | None = None,
    *,
    index: int = 0,
    labels: Labels = None,
    wilks: bool = True,
) -> Axes:
    """The distribution of q in the toys at one of the points, against each method's.

    Args:
        result: A :class:`Coverage`.
        ax: The axes to draw on; by default those of a new figure.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.
        index: Which of the result's points to draw.
        wilks: Whether to draw what Wilks' theorem gives too.

    Returns:
        The axes.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        >>> model = pyhf_eft.load(spec).model()
        >>> result = pyhf_eft.coverage([3.0], model, {"c": 0.0})
        >>> pyhf_eft.plot.toys(result).get_ylabel()
        'density'
    """
    names, ax, histogram = Names(labels), axes(ax), result.histograms[index]
    edges, counts = np.array(histogram.edges), np.array(histogram.counts)
    width = edges[1] - edges[0]
    for name, shares in histogram.predicted.items():
        if wilks or name != "wilks":
            density = np.divide(shares, width)
            ax.stairs(density, edges, baseline=None, linewidth=1.5, **METHODS[name])
    scale = 1 / (histogram.total * width)
    points = edges[1:] - width / 2, counts * scale, np.sqrt(counts) * scale
    ax.errorbar(*points, fmt="o", color="black", markersize=4, label="toys")
    ax.set(xlabel="$q$", ylabel="density", yscale="log")
    ax.set(xlim=(0, edges[-1]), ylim=(0.5 * scale, 1.2 / width))
    legend(ax, f"{names.point(histogram.point)}\n{names.note(result)}")
    return ax


def coverage(
    result: Coverage,
    ax: Axes | None = None,
    *,
    cl: float | None = None,
    labels: Labels = None,
    wilks: bool = True,
) -> Axes:
    """Each method's coverage against the coefficient.

    Args:
        result: A :class:`Coverage`.
        ax: The axes to draw on; by default those of a new figure.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.
        cl: Which of the result's levels to draw; by default the highest.
        wilks: Whether to draw what Wilks' theorem gives too.

    Returns:
        The axes.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        >>> model = pyhf_eft.load(spec).model()
        >>> result = pyhf_eft.coverage([3.0], model, {"c": [0.0, 1.0]})
        >>> pyhf_eft.plot.coverage(result).get_xlabel()
        'c'
    """
    names, level = Names(labels), cl or max(one.cl for one in result.results)
    rows = [one for one in result.results if one.cl == level]
    if not rows:
        raise InputError(f"the coverage was not measured at {percent(level)}")
    ax, varying = axes(ax), [c for c in rows[0].point if len({one.point[c] for one in rows}) > 1]
    if len(varying) == 1:
        rows.sort(key=lambda one: one.point[varying[0]])
        x = np.array([one.point[varying[0]] for one in rows])
        names.on_axis(ax.xaxis, varying[0])
    else:
        x, texts = np.arange(len(rows), dtype=float), [assignments(one.point) for one in rows]
        ax.set_xticks(x, texts, rotation=90 if len(rows) > 2 else 0, **VERBATIM)
        ax.set_xlim(-0.5, len(rows) - 0.5)
    columns = {
        "wilks": [(one.wilks_coverage, one.wilks_error) for one in rows],
        "asymptotic": [(one.coverage, one.error) for one in rows],
        "corrected": [(one.corrected_coverage, one.corrected_error) for one in rows],
    }
    if columns["corrected"] == columns["asymptotic"]:
        del columns["corrected"]
    for (name, values), marker, shift in zip(columns.items(), "so^", (-1, 0, 1), strict=False):
        if wilks or name != "wilks":
            y, error = 100 * np.array(values, dtype=float).T
            line: dict[str, Any] = METHODS[name] | ({} if len(varying) == 1 else {"linestyle": ""})
            shifted_x = x + 0.006 * shift * (np.ptp(x) or 10)
            ax.errorbar(shifted_x, y, error, marker=marker, markersize=4, **line)
    ax.axhline(100 * level, color=GREY, linewidth=0.8, zorder=0)
    ax.set_ylabel(f"coverage of the {percent(level)} set (%)", **VERBATIM)
    legend(ax, names.note(result))
    return ax


def test_point(
    result: PointTest, ax: Axes | None = None, *, labels: Labels = None, wilks: bool = True
) -> Axes:
    """The p-value as a function of q, with the observed q.

    Args:
        result: A :class:`PointTest`. One that was saved without its ``tail`` has no curve.
        ax: The axes to draw on; by default those of a new figure.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.
        wilks: Whether to draw what Wilks' theorem gives too.

    Returns:
        The axes.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        >>> model = pyhf_eft.load(spec).model()
        >>> result = pyhf_eft.test_point([3.0], model, {"c": 0.0})
        >>> pyhf_eft.plot.test_point(result).get_ylabel()
        'p-value'
    """
    names, ax = Names(labels), axes(ax)
    note = _draw_tail(ax, result, names, result.method_used, result.q, wilks)
    label = "Asimov data" if result.blind else "observed"
    ax.plot(result.q, result.pvalue, "o", color="black", label=label, clip_on=False)
    if result.pvalue > 0:
        ax.set_ylim(bottom=min(LEAST_PVALUE, result.pvalue / 3))
    legend(ax, note)
    return ax


# pytest would collect a function of this name from any test module that imports it.
test_point.__test__ = False  # type: ignore[attr-defined]


def asimov(
    result: Constants, ax: Axes | None = None, *, labels: Labels = None, wilks: bool = True
) -> Axes:
    """The p-value as a function of q that these constants give.

    Args:
        result: The :class:`Constants`. If they were saved without their ``tail``, it has no curve.
        ax: The axes to draw on; by default those of a new figure.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.
        wilks: Whether to draw what Wilks' theorem gives too.

    Returns:
        The axes.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        >>> model = pyhf_eft.load(spec).model()
        >>> result = pyhf_eft.asimov([3.0], model)
        >>> pyhf_eft.plot.asimov(result).get_ylabel()
        'p-value'
    """
    names, ax = Names(labels), axes(ax)
    legend(ax, _draw_tail(ax, result, names, result.distribution, 0.0, wilks))
    return ax


def _draw_tail(
    ax: Axes,
    result: PointTest | Constants,
    names: Names,
    label: str,
    observed_q: float,
    wilks: bool,
) -> str:
    """Draw the p-value against q, and return the note for the legend."""
    tail, q = result._tail(for_plot=True), q_values(len(result.point), observed_q)
    if tail is None:
        ax.plot([], [], " ", label=f"{label}: curve not saved")
    else:
        shown = np.greater(tail.pvalue, _MIN_DRAWS_IN_TAIL / tail.draws if tail.draws else 0.0)
        if tail.draws:
            label += f" ({tail.draws} draws)"
        ax.plot(tail.q, np.where(shown, tail.pvalue, np.nan), color=BLUE, label=label)
    if wilks:
        ax.plot(q, special.chdtrc(len(result.point), q), **METHODS["wilks"])
    ax.set(xlabel="$q$", ylabel="p-value", xlim=(0, q[-1]), ylim=(LEAST_PVALUE, 1.1), yscale="log")
    return f"{names.point(result.point)}\n{names.note(result)}"
