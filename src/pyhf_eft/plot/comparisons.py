"""Plots of sets against a number, such as an energy cut or a luminosity, and as limits on Λ."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_eft.exceptions import InputError
from pyhf_eft.plot import style
from pyhf_eft.plot.ranges import view
from pyhf_eft.plot.style import COLOURS, Names
from pyhf_eft.results.kinds.interval import Interval
from pyhf_eft.results.labels import Label, Labels, read_labels
from pyhf_eft.results.reach import COUPLINGS, coupling_name, couplings_of, lowest_scale, units_of
from pyhf_eft.results.tables import percent
from pyhf_eft.results.variants import distinctions, variants

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Matches a result's name that is a number, perhaps with a unit after it.
_NUMBER_WITH_UNIT = re.compile(
    r"\s*([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*([^\s0-9.,].*)?"
)
#: Numbers that span this factor get a logarithmic axis, since a linear one would crowd the low
#: ones.
_MIN_LOG_AXIS_RATIO = 20
#: The width in points of the bar at the highest confidence level, which is the thinnest.
_BAR_WIDTH = 4.0
#: Each lower level is thicker by this many points, so that its shorter bar shows on the longer one.
_BAR_WIDTH_STEP = 4.0
#: The distance in points between the bars of variants at one number. Bars of two levels fit in it.
_VARIANT_OFFSET = 10.0
#: The share of a row's height that its bars of Λ take. The rest separates it from the next row.
_ROW_FILL = 0.8
#: The colour strength of the longest bar of Λ, where 0 is white. A lower value sets the couplings
#: further apart, but fades into the background.
_MIN_COLOUR_STRENGTH = 0.25


def against(
    results: Sequence[Interval], ax: Axes | None = None, *, title: str = "", labels: Labels = None
) -> Axes:
    """The sets of one coefficient against the results' names, which are read as numbers.

    Each piece is a bar. Lines join the outermost ends, and are dashed for the expected sets.

    Args:
        results: The :class:`Interval` results, each with a ``name`` such as ``"1.5"``.
        ax: The axes to draw on; by default those of a new figure.
        title: What the numbers are, with LaTeX mathematics between dollar signs.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.

    Returns:
        The axes.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [3, 1], "sm": [2, 1], "errors": [1, 1], "terms": {"c": [1, 2]}}
        >>> model = pyhf_eft.load(spec).model()
        >>> low = pyhf_eft.interval([3, 1], model, drop_bins="bin 1", name="1")
        >>> both = pyhf_eft.interval([3, 1], model, name="2")
        >>> pyhf_eft.plot.against([low, both], title="cut [TeV]").get_xlabel()
        'cut [TeV]'
    """
    from matplotlib.transforms import offset_copy

    if len({one.poi for one in results}) != 1:
        raise InputError("one panel shows one coefficient; plot.save draws a panel for each")
    variants(results)  # This raises an error if two results cannot be told apart.
    names, numbers = Names(labels), _names_as_numbers(results)
    Names({"title": title})  # This raises an error if matplotlib cannot draw the title.
    descriptions = list(map(style.in_legend, distinctions(results, but=["name", "changes"])))
    variant_names, levels = (
        list(dict.fromkeys(descriptions)),
        sorted({one.cl for one in results}, reverse=True),
    )
    ax = style.axes(ax)
    ylim = view(
        [(0, 0), *(piece for one in results for each in one._sets().values() for piece in each)]
    )
    for (index, variant), color in zip(enumerate(variant_names), cycle(COLOURS)):
        figure: Any = ax.figure
        offset_transform = offset_copy(
            ax.transData,
            figure,
            _VARIANT_OFFSET * (index - (len(variant_names) - 1) / 2),
            units="points",
        )
        points = sorted(
            (
                (x, one)
                for x, one, key in zip(numbers, results, descriptions, strict=True)
                if key == variant
            ),
            key=lambda pair: pair[0],
        )
        for x, one in points:
            label = f"{variant or ('expected' if one.blind else 'observed')}, {percent(one.cl)} CL"
            line: dict[str, Any] = {
                "color": color,
                "transform": offset_transform,
                "solid_capstyle": "butt",
            }
            for piece in one.intervals:
                width = _BAR_WIDTH + _BAR_WIDTH_STEP * levels.index(one.cl)
                ax.plot([x, x], np.clip(piece, *ylim), linewidth=width, label=label, **line)
                for end, marker in zip(piece, "v^", strict=True):
                    if np.isinf(end):
                        ax.plot(x, np.clip(end, *ylim), marker, markersize=2 * width, **line)
        _join_ends(ax, [(x, one) for x, one in points if one.cl == levels[0]], color, variant)
    ax.axhline(0, color=style.GREY, linewidth=0.8, zorder=1)
    low, high = min(numbers), max(numbers)
    if 0 < _MIN_LOG_AXIS_RATIO * low <= high:
        ax.set(xscale="log", xlim=(low / 1.5, high * 1.5))
    else:
        ax.set_xlim(view([(low, high)]))
    ax.set(ylim=ylim, xlabel=title)
    names.on_axis(ax.yaxis, results[0].poi)
    style.legend(ax, names.shared_note([replace(one, name=None) for one in results]))
    return ax


def reach(
    results: Sequence[Interval],
    ax: Axes | None = None,
    *,
    labels: Labels = None,
    couplings: Sequence[float] = COUPLINGS,
    dimension: int | None = None,
) -> Axes:
    """The lower limit on Λ from each set, as bars that are paler for larger couplings C.

    A coefficient is C / Λ^(d − 4) in powers of TeV, and the end farthest from 0 counts. Only the
    highest level is drawn.

    Args:
        results: The :class:`Interval` results.
        ax: The axes to draw on; by default those of a new figure.
        labels: LaTeX labels by name, or a file of them. Their units give each dimension d.
        couplings: The values of C.
        dimension: The dimension of the operators whose labels give none.

    Returns:
        The axes.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [2.0], "sm": [2.0], "errors": [0.5], "terms": {"c": [3.92]}}
        >>> result = pyhf_eft.interval([2.0], pyhf_eft.load(spec).model(), cl=[0.95])
        >>> ax = pyhf_eft.plot.reach(result, couplings=[1], dimension=6)
        >>> round(float(ax.patches[0].get_width()), 2)
        2.0
    """
    known, values = read_labels(labels), couplings_of(couplings)
    units, level = units_of(results, known, dimension), max(one.cl for one in results)
    results = [one for one in results if one.cl == level]
    # The rows leave out the coefficients' units, since the bars are in TeV.
    names = Names({name: Label(label.label) for name, label in known.items()})
    ax, by_variant = style.axes(ax), style.legend_groups(results)
    rows = list(dict.fromkeys(one.poi for one in results))
    strengths, height = (
        np.geomspace(1.0, _MIN_COLOUR_STRENGTH, len(values)),
        _ROW_FILL / len(by_variant),
    )
    shown = []
    for (variant_index, (description, alike)), color in zip(
        enumerate(by_variant.items()), cycle(COLOURS)
    ):
        for one in alike:
            y = rows.index(one.poi) + _ROW_FILL * ((variant_index + 0.5) / len(by_variant) - 0.5)
            limits = [lowest_scale(one, one.intervals, units[one.poi], c) for c in values]
            if np.isnan(limits[0]):
                place: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "va": "center"}
                ax.text(0.02, y, "no limit", fontsize="x-small", color=color, **place)
                continue
            shown += limits
            for index, (limit, strength) in enumerate(zip(limits, strengths, strict=True)):
                shade = _paler(color, strength)
                label = ", ".join(
                    filter(None, (description if not index else "", coupling_name(values[index])))
                )
                label = label if not (variant_index and index) else "_"
                ax.barh(y, limit, height, color=shade, label=label, zorder=1 - index / len(values))
            style.beside(ax, y, " / ".join(f"{x:#.3g}".rstrip(".") for x in limits), color)
    ax.set(xscale="log", xlim=(min(shown, default=1) / 3, max(shown, default=1) * 1.5))
    kind = "expected " if all(one.blind for one in results) else ""
    ax.set_xlabel(rf"{kind}{percent(level)} CL lower limit on $\Lambda$ [TeV]")
    names.on_rows(ax, rows)
    style.legend(ax, names.shared_note(results))
    return ax


def _paler(color: str, strength: float) -> Any:
    """The colour mixed with white. A ``strength`` of 1 leaves it unchanged."""
    from matplotlib.colors import to_rgb

    return 1 - strength * (1 - np.array(to_rgb(color)))


def _names_as_numbers(results: Sequence[Interval]) -> list[float]:
    """The number that each result's name states. All names must have the same unit."""
    matches = [_NUMBER_WITH_UNIT.fullmatch(one.name or "") for one in results]
    for one, match in zip(results, matches, strict=True):
        if not (match and np.isfinite(float(match[1]))):
            what = f"the name {one.name!r} is no number" if one.name else "a result has no name"
            raise InputError(f"{what}; to draw against a number, give each result one with --name")
    if len(units := {match[2] or "" for match in matches if match}) > 1:
        raise InputError(
            f"the names must have one unit, not {' and '.join(map(repr, sorted(units)))}"
        )
    return [float(match[1]) for match in matches if match]


def _join_ends(
    ax: Axes, points: Sequence[tuple[float, Interval]], color: str, description: str
) -> None:
    """Draw lines through the outermost ends of the observed sets, and of the expected ones."""
    for kind, dashes in (("observed", "-"), ("expected", "--")):
        own = [(x, one, pieces) for x, one in points if (pieces := one._sets().get(kind))]
        ends = np.array([(x, pieces[0][0], pieces[-1][1]) for x, _, pieces in own]).reshape(-1, 3)
        needs_label = kind == "expected" and not any(one.blind for _, one, _ in own)
        label = ", ".join(filter(None, (description, kind))) if needs_label and own else "_"
        ends[np.isinf(ends)] = np.nan
        ax.plot(ends[:, 0], ends[:, 1:], color=color, linestyle=dashes, linewidth=1, label=label)
