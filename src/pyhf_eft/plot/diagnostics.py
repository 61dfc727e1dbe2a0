"""Plots of the global fit, and of the impacts of nuisance parameters."""

from __future__ import annotations

from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.plot import style
from pyhf_eft.plot.style import BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, Names
from pyhf_eft.results.base import few
from pyhf_eft.results.kinds.global_fit import GlobalFit
from pyhf_eft.results.kinds.impacts import Impacts
from pyhf_eft.results.labels import Labels
from pyhf_eft.results.tables import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The plot of impacts shows at most this many parameters, as the ranking plots of ATLAS do.
MAX_RANKED_ROWS = 20
#: Yields that span this factor get a logarithmic axis, since a linear one would hide the low ones.
_MIN_LOG_AXIS_RATIO = 50
#: At most this many bins or channels are named on the axis. More names would crowd each other.
_MAX_TICK_LABELS = 30
#: More names than this are written at a slant, so that long ones do not overlap.
_MAX_HORIZONTAL_LABELS = 4
#: The name under which a labels file gives the edges of a Gaussian measurement.
_GAUSSIAN_CHANNEL = "bins"
#: The values that the argument ``show`` of ``impacts`` takes.
_VIEWS = ("lower", "upper", "pulls")


def fit(
    result: GlobalFit, ax: Axes | None = None, *, labels: Labels = None, residuals: bool = False
) -> Axes:
    """The data in each bin, and the yields before and after the fit with their bands.

    The prediction at the ends of the set is drawn too, if the result has it. A channel's label may
    have the ``edges`` of its bins; those of a Gaussian measurement go under the name ``bins``.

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
    names, ax, bins = Names(labels), style.axes(ax), [one.bin for one in result.yields]
    channels = _channels(names, bins)
    edges = _axis_edges(names, channels)

    def column(field: str) -> Any:
        return np.array([getattr(one, field) for one in result.yields])

    # The bands would otherwise set the lower limit of the axis, and leave no margin there.
    ax.use_sticky_edges = False
    error, zero, unit = column("data_error"), np.zeros(1), np.ones(1)
    if residuals:
        zero, unit = column("postfit"), np.where(error > 0, error, np.nan)
    for stage, label, color in (("prefit", "pre-fit", ORANGE), ("postfit", "post-fit", BLUE)):
        y, band = (column(stage) - zero) / unit, column(f"{stage}_error") / unit
        dashes = "--" if stage == "prefit" else "-"
        ax.stairs(y, edges, baseline=None, color=color, linestyle=dashes, label=label)
        ax.stairs(y + band, edges, baseline=y - band, fill=True, color=color, alpha=0.2, lw=0)
    for end, color, dashes in zip(result.at_ends, (GREEN, PURPLE), ("-.", ":"), strict=False):
        label = f"{names.plain(end.coefficient)} = {end.value:.3g} ({percent(end.cl)} CL)"
        y = (np.array(end.yields) - zero) / unit
        ax.stairs(y, edges, baseline=None, color=color, linestyle=dashes, lw=1.5, label=label)
    data = (edges[1:] + edges[:-1]) / 2, (column("observed") - zero) / unit, error / unit
    label = "Asimov data" if result.blind else "data"
    ax.errorbar(*data, fmt="o", color="black", markersize=3, linewidth=1, label=label)
    least, most = column("postfit").min(), max(column("postfit").max(), column("observed").max())
    if not residuals and 0 < _MIN_LOG_AXIS_RATIO * least < most:
        ax.set(
            yscale="log",
            ylim=(
                least / 3,
                2 * max(most, column("prefit").max(), *(max(end.yields) for end in result.at_ends)),
            ),
        )
    ax.set(xlim=(edges[0], edges[-1]), ylabel="(yield − post-fit) / σ" if residuals else "yield")
    if len(channels) == 1 and names.label(channels[0][0]).edges:
        _name_observable(ax, names, channels[0][0], edges)
    elif all(names.label(name).edges for name, _ in channels):
        _name_edges(ax, names, channels)
    else:
        _name_bins(ax, names, bins)
    if not residuals:
        free = few([names.plain(name) for name in (*result.pois, *result.profiled)])
        lines = style.in_legend(result.name or ""), f"{free} fitted", style.changes(result)
        style.legend(ax, "\n".join(filter(None, lines)))
    return ax


def impacts(
    result: Impacts, ax: Axes | None = None, *, labels: Labels = None, show: str = "upper"
) -> Axes:
    """How far each nuisance parameter moves one end of the set, or else its pull.

    Args:
        result: The :class:`Impacts`. The 20 parameters with the largest impacts are drawn.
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
    names, ax, rows = Names(labels), style.axes(ax), result.impacts[:MAX_RANKED_ROWS]
    y = np.arange(len(rows))
    if show == "pulls":
        pulls = np.array([(one.pull, one.constraint) for one in rows], dtype=float).reshape(-1, 2)
        ax.fill_betweenx([-0.5, len(rows) - 0.5], -1, 1, color=SKY, alpha=0.25, lw=0)
        points: dict[str, Any] = {"fmt": "o", "color": "black", "markersize": 4}
        ax.errorbar(pulls[:, 0], y, xerr=pulls[:, 1], label="pull and constraint", **points)
        ax.set_xlabel(r"$(\hat\theta - \theta_0)\,/\,\Delta\theta$", fontsize="medium")
        note = names.note(result)
    else:
        kinds = (
            ("up", r"$\theta = \hat\theta + \sigma$", BLUE),
            ("down", r"$\theta = \hat\theta - \sigma$", SKY),
            ("held", r"$\theta = \hat\theta$", GREY),
        )
        for index, (kind, label, color) in enumerate(kinds):
            shifts = [getattr(getattr(one, kind), f"{show}_shift", np.nan) for one in rows]
            ax.barh(y + 0.27 * (index - 1), shifts, 0.27, color=color, label=label)
        ax.set_xlabel(f"shift of the {show} end\nof {names.plain(result.poi)}", fontsize="medium")
        ax.ticklabel_format(axis="x", scilimits=(-4, 4))
        note = f"{percent(result.cl)} CL"
    ax.use_sticky_edges = False
    half_width = max(map(abs, ax.get_xlim()))
    ax.set_xlim(-half_width, half_width)
    ax.locator_params(axis="x", nbins=3, symmetric=True)
    ax.vlines(0, -0.5, len(rows) - 0.5, color="black", linewidth=0.8)
    names.on_rows(ax, [one.name for one in rows] or [""])
    style.legend(ax, note)
    return ax


def _channels(names: Names, bins: list[str]) -> list[tuple[str, int]]:
    """The name of each channel and its number of bins, checked against the edges in its label."""
    owners = (name.rpartition("[")[0] if name.endswith("]") else "" for name in bins)
    channels = [(name or _GAUSSIAN_CHANNEL, len(list(own))) for name, own in groupby(owners)]
    for name, size in channels:
        if len(edges := names.label(name).edges) not in (0, size + 1):
            raise InputError(
                f"the label of {name} has {len(edges)} edges, but its {size} bins need {size + 1}"
            )
    return channels


def _axis_edges(names: Names, channels: list[tuple[str, int]]) -> Any:
    """The positions of the bin edges along the axis.

    Bins have their true widths only if there is one channel and its label gives the edges. A bin
    with an infinite edge is then as wide as its neighbour. Otherwise every bin has the width 1.
    """
    edges = np.array(names.label(channels[0][0]).edges)
    if len(channels) > 1 or np.isfinite(edges).sum() < 2:
        return np.arange(sum(size for _, size in channels) + 1)
    for outer, inner, further in ((0, 1, 2), (-1, -2, -3)):
        if np.isinf(edges[outer]):
            edges[outer] = 2 * edges[inner] - edges[further]
    return edges


def _has_bottom_labels(ax: Axes) -> bool:
    """Whether the horizontal axis shows tick labels. That of an upper panel does not."""
    return bool(ax.xaxis.get_major_ticks(1)[0].label1.get_visible())


def _name_observable(ax: Axes, names: Names, channel: str, positions: Any) -> None:
    """Label the axis with a single channel's observable, and mark infinite edges with ∞."""
    stated = names.label(channel).edges
    if np.isinf(stated).any():
        ax.set_xticks(positions, [f"{edge:g}".replace("inf", "∞") for edge in stated])
    if _has_bottom_labels(ax):
        names.on_axis(ax.xaxis, channel)


def _name_edges(ax: Axes, names: Names, channels: list[tuple[str, int]]) -> None:
    """Write the lower edge of each bin, and each channel's observable below its bins."""
    lower = [f"{edge:g}" for name, _ in channels for edge in names.label(name).edges[:-1]]
    ax.set_xticks(range(len(lower)), lower, fontsize="x-small", rotation=90)
    ax.set_xticks([], minor=True)
    first = 0
    for name, size in channels:
        ax.axvline(first, color=GREY, linewidth=0.8)
        if _has_bottom_labels(ax):
            text, properties = names.text(name)
            below: dict[str, Any] = {"textcoords": "offset fontsize", "ha": "center", "va": "top"}
            place, system = (first + size / 2, 0), ax.get_xaxis_transform()
            ax.annotate(text, place, (0, -3), system, fontsize="small", **below, **properties)
        first += size


def _name_bins(ax: Axes, names: Names, bins: list[str]) -> None:
    """Name each bin, or else each channel, with a line between the channels."""
    channels = (name.rpartition("[")[0] or name for name in bins)
    parts = [(name, len(list(own))) for name, own in groupby(channels)]
    if len(parts) == 1 and len(bins) <= _MAX_TICK_LABELS:
        parts = [(name, 1) for name in bins]
    if len(parts) > _MAX_TICK_LABELS:
        ax.set_xlabel("bin" if _has_bottom_labels(ax) else "")
        return
    ends = np.cumsum([size for _, size in parts])
    middles = ends - np.array([size for _, size in parts]) / 2
    turned: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    texts = [names.plain(name) for name, _ in parts]
    ax.set_xticks(
        middles, texts, fontsize="small", **(turned if len(parts) > _MAX_HORIZONTAL_LABELS else {})
    )
    ax.set_xticks(ends[:-1], minor=True)
    ax.tick_params(axis="x", which="major", length=0)
    ax.tick_params(axis="x", which="minor", length=8)
