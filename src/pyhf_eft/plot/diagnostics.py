"""Plots of the global fit, and of the impacts of nuisance parameters."""

from __future__ import annotations

from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.plot import style
from pyhf_eft.plot.style import BLUE, GREY, ORANGE, SKY, Names
from pyhf_eft.results.base import few
from pyhf_eft.results.global_fit import GlobalFit
from pyhf_eft.results.impacts import Impacts
from pyhf_eft.results.labels import Labels
from pyhf_eft.results.tables import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: As many rows as the ranking plots of ATLAS have.
RANKED = 20
#: Yields that span this factor get a logarithmic axis.
_WIDE = 50
#: Up to so many bins or channels are named on the axis, and so many of them lie flat.
_NAMED, _FLAT = 30, 4
_VIEWS = ("lower", "upper", "pulls")


def fit(
    result: GlobalFit, ax: Axes | None = None, *, labels: Labels = None, residuals: bool = False
) -> Axes:
    """The data in each bin, and the yields before and after the fit with their bands.

    For pulls, correlations and stacked samples, give ``result.to_cabinetry()`` to cabinetry.

    Args:
        result: A :class:`GlobalFit`.
        ax: The axes to draw on; by default those of a new figure.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.
        residuals: Whether to draw the distance from the post-fit yield, in errors of the data.

    Returns:
        The axes.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        >>> model = pyhf_eft.load(spec).model()
        >>> result = pyhf_eft.fit([3.0], model)
        >>> pyhf_eft.plot.fit(result).get_ylabel()
        'yield'
    """
    names, ax, edges = Names(labels), style.axes(ax), np.arange(len(result.yields) + 1)

    def column(field: str) -> Any:
        return np.array([getattr(one, field) for one in result.yields])

    error, zero, unit = column("data_error"), np.zeros(1), np.ones(1)
    if residuals:
        zero, unit = column("postfit"), np.where(error > 0, error, np.nan)
    for stage, label, color in (("prefit", "pre-fit", ORANGE), ("postfit", "post-fit", BLUE)):
        y, band = (column(stage) - zero) / unit, column(f"{stage}_error") / unit
        dashes = "--" if stage == "prefit" else "-"
        ax.stairs(y, edges, baseline=None, color=color, linestyle=dashes, label=label)
        ax.stairs(y + band, edges, baseline=y - band, fill=True, color=color, alpha=0.2, lw=0)
    data = edges[1:] - 0.5, (column("observed") - zero) / unit, error / unit
    label = "Asimov data" if result.blind else "data"
    ax.errorbar(*data, fmt="o", color="black", markersize=3, linewidth=1, label=label)
    least, most = column("postfit").min(), max(column("postfit").max(), column("observed").max())
    if not residuals and 0 < _WIDE * least < most:
        ax.set(yscale="log", ylim=(least / 3, 2 * max(most, column("prefit").max())))
    ax.set(xlim=(0, edges[-1]), ylabel="(yield − post-fit) / σ" if residuals else "yield")
    _name_bins(ax, names, [one.bin for one in result.yields])
    if not residuals:
        free = few([names.plain(name) for name in (*result.pois, *result.profiled)])
        style.legend(ax, f"{free} fitted\n{style.changes(result)}".strip())
    return ax


def impacts(
    result: Impacts, ax: Axes | None = None, *, labels: Labels = None, show: str = "upper"
) -> Axes:
    """How far each nuisance parameter moves one end of the set, or else its pull.

    Args:
        result: The :class:`Impacts`. The 20 parameters with the largest are drawn.
        ax: The axes to draw on; by default those of a new figure.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.
        show: ``"lower"`` or ``"upper"`` for that end, or ``"pulls"``.

    Returns:
        The axes.

    Example:
        >>> import pyhf_eft
        >>> modifiers = [
        ...     {"name": "eft", "type": "eftscale", "data": {"c": 0.1}},
        ...     {"name": "xsec", "type": "normsys", "data": {"hi": 1.1, "lo": 0.9}},
        ... ]
        >>> sample = {"name": "WW", "data": [400], "modifiers": modifiers}
        >>> workspace = pyhf_eft.load({
        ...     "channels": [{"name": "SR", "samples": [sample]}],
        ...     "observations": [{"name": "SR", "data": [400]}],
        ...     "measurements": [{"name": "fit", "config": {"poi": "c", "parameters": []}}],
        ...     "version": "1.0.0",
        ... })
        >>> model = workspace.model()
        >>> result = pyhf_eft.impacts(workspace.data(model), model)
        >>> pyhf_eft.plot.impacts(result, show="pulls").get_yticklabels()[0].get_text()
        'xsec'
    """
    if show not in _VIEWS:
        raise InputError(unknown("view", show, _VIEWS))
    names, ax, rows = Names(labels), style.axes(ax), result.impacts[:RANKED]
    y = np.arange(len(rows))
    if show == "pulls":
        pulls = np.array([(one.pull, one.constraint) for one in rows], dtype=float).reshape(-1, 2)
        ax.fill_betweenx([-0.5, len(rows) - 0.5], -1, 1, color=SKY, alpha=0.25, lw=0)
        points: dict[str, Any] = {"fmt": "o", "color": "black", "markersize": 4}
        ax.errorbar(pulls[:, 0], y, xerr=pulls[:, 1], label="pull and constraint", **points)
        ax.set_xlabel(r"$(\hat\theta - \theta_0)\,/\,\Delta\theta$")
        note = names.note(result)
    else:
        kinds = (
            ("up", r"$\theta = \hat\theta + \sigma$", BLUE),
            ("down", r"$\theta = \hat\theta - \sigma$", SKY),
            ("held", r"$\theta = \hat\theta$", GREY),
        )
        for lane, (kind, label, color) in enumerate(kinds):
            shifts = [getattr(getattr(one, kind), f"{show}_shift", np.nan) for one in rows]
            ax.barh(y + 0.27 * (lane - 1), shifts, 0.27, color=color, label=label)
        ax.set_xlabel(f"shift of the {show} end of {names.plain(result.poi)}")
        note = f"{percent(result.cl)} CL"
    ax.use_sticky_edges = False
    reach = max(map(abs, ax.get_xlim()))
    ax.set_xlim(-reach, reach)
    ax.locator_params(axis="x", nbins=5)
    ax.vlines(0, -0.5, len(rows) - 0.5, color="black", linewidth=0.8)
    names.on_rows(ax, [one.name for one in rows] or [""])
    style.legend(ax, note)
    return ax


def _name_bins(ax: Axes, names: Names, bins: list[str]) -> None:
    """Name each bin, or else each channel, with a line between the channels."""
    channels = (name.rpartition("[")[0] or name for name in bins)
    parts = [(name, len(list(own))) for name, own in groupby(channels)]
    if len(parts) == 1 and len(bins) <= _NAMED:
        parts = [(name, 1) for name in bins]
    if len(parts) > _NAMED:
        ax.set_xlabel("bin" if ax.xaxis.get_tick_params().get("labelbottom", True) else "")
        return
    ends = np.cumsum([size for _, size in parts])
    middles = ends - np.array([size for _, size in parts]) / 2
    turned: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    texts = [names.plain(name) for name, _ in parts]
    ax.set_xticks(middles, texts, fontsize="small", **(turned if len(parts) > _FLAT else {}))
    ax.set_xticks(ends[:-1], minor=True)
    ax.tick_params(axis="x", which="major", length=0)
    ax.tick_params(axis="x", which="minor", length=8)
