"""Sets against a number, such as an energy cut or a luminosity, and as limits on Λ."""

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
from pyhf_eft.results.reach import COUPLINGS, coupling_name, couplings_of, lowest_scale
from pyhf_eft.results.tables import percent
from pyhf_eft.results.variants import distinctions, variants

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A name that is a number, perhaps with a unit after it.
_NUMBER = re.compile(
    r"\s*([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*([^\s0-9.,].*)?"
)
#: Numbers that span this factor get a logarithmic axis.
_WIDE = 20
#: In points: the bar of the highest level, what each lower level adds, and the step between lanes.
_THIN, _THICKER, _APART = 4.0, 4.0, 10.0
#: The share of a row that its bars of Λ take, and how strong the colour of the longest bar is.
_FILLED, _PALEST = 0.8, 0.25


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
    variants(results)
    names, numbers = Names(labels), _numbers(results)
    Names({"title": title})
    words = list(map(style.in_legend, distinctions(results, but=["name", "changes"])))
    lanes, levels = list(dict.fromkeys(words)), sorted({one.cl for one in results}, reverse=True)
    ax = style.axes(ax)
    span = view(
        [(0, 0), *(piece for one in results for each in one._sets().values() for piece in each)]
    )
    for (index, lane), color in zip(enumerate(lanes), cycle(COLOURS)):
        figure: Any = ax.figure
        aside = offset_copy(
            ax.transData, figure, _APART * (index - (len(lanes) - 1) / 2), units="points"
        )
        own = sorted(
            ((x, one) for x, one, key in zip(numbers, results, words, strict=True) if key == lane),
            key=lambda pair: pair[0],
        )
        for x, one in own:
            label = f"{lane or ('expected' if one.blind else 'observed')}, {percent(one.cl)} CL"
            line: dict[str, Any] = {"color": color, "transform": aside, "solid_capstyle": "butt"}
            for piece in one.intervals:
                width = _THIN + _THICKER * levels.index(one.cl)
                ax.plot([x, x], np.clip(piece, *span), linewidth=width, label=label, **line)
                for end, marker in zip(piece, "v^", strict=True):
                    if np.isinf(end):
                        ax.plot(x, np.clip(end, *span), marker, markersize=2 * width, **line)
        _join_ends(ax, [(x, one) for x, one in own if one.cl == levels[0]], color, lane)
    ax.axhline(0, color=style.GREY, linewidth=0.8, zorder=1)
    low, high = min(numbers), max(numbers)
    if 0 < _WIDE * low <= high:
        ax.set(xscale="log", xlim=(low / 1.5, high * 1.5))
    else:
        ax.set_xlim(view([(low, high)]))
    ax.set(ylim=span, xlabel=title)
    names.on_axis(ax.yaxis, results[0].poi)
    style.legend(ax, names.shared_note([replace(one, name=None) for one in results]))
    return ax


def reach(
    results: Sequence[Interval],
    ax: Axes | None = None,
    *,
    labels: Labels = None,
    couplings: Sequence[float] = COUPLINGS,
) -> Axes:
    """The lower limit on Λ from each set, as bars that are paler for larger couplings C.

    A coefficient is C / Λ^(d − 4) in powers of TeV, and the end farthest from 0 counts. Only the
    highest level is drawn.

    Args:
        results: The :class:`Interval` results.
        ax: The axes to draw on; by default those of a new figure.
        labels: LaTeX labels by name, or a file of them, with each ``dimension`` d that is not 6.
        couplings: The values of C.

    Returns:
        The axes.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [2.0], "sm": [2.0], "errors": [0.5], "terms": {"c": [3.92]}}
        >>> result = pyhf_eft.interval([2.0], pyhf_eft.load(spec).model(), cl=[0.95])
        >>> round(float(pyhf_eft.plot.reach(result, couplings=[1]).patches[0].get_width()), 2)
        2.0
    """
    known, values, level = (
        read_labels(labels),
        couplings_of(couplings),
        max(one.cl for one in results),
    )
    results = [one for one in results if one.cl == level]
    # The unit of a coefficient would be taken for that of the bars.
    names = Names({name: Label(label.label) for name, label in known.items()})
    ax, lanes = style.axes(ax), style.lanes(results)
    rows = list(dict.fromkeys(one.poi for one in results))
    strengths, height = np.geomspace(1.0, _PALEST, len(values)), _FILLED / len(lanes)
    shown = []
    for (lane, (words, alike)), color in zip(enumerate(lanes.items()), cycle(COLOURS)):
        for one in alike:
            y = rows.index(one.poi) + _FILLED * ((lane + 0.5) / len(lanes) - 0.5)
            limits = [
                lowest_scale(one, one.intervals, known.get(one.poi, Label()), c) for c in values
            ]
            if np.isnan(limits[0]):
                place: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "va": "center"}
                ax.text(0.02, y, "no limit", fontsize="x-small", color=color, **place)
                continue
            shown += limits
            for index, (limit, strength) in enumerate(zip(limits, strengths, strict=True)):
                shade = _paler(color, strength)
                label = ", ".join(
                    filter(None, (words if not index else "", coupling_name(values[index])))
                )
                label = label if not (lane and index) else "_"
                ax.barh(y, limit, height, color=shade, label=label, zorder=1 - index / len(values))
            style.beside(ax, y, " / ".join(f"{x:#.3g}".rstrip(".") for x in limits), color)
    ax.set(xscale="log", xlim=(min(shown, default=1) / 3, max(shown, default=1) * 1.5))
    kind = "expected " if all(one.blind for one in results) else ""
    ax.set_xlabel(rf"{kind}{percent(level)} CL lower limit on $\Lambda$ [TeV]")
    names.on_rows(ax, rows)
    style.legend(ax, names.shared_note(results))
    return ax


def _paler(color: str, strength: float) -> Any:
    from matplotlib.colors import to_rgb

    return 1 - strength * (1 - np.array(to_rgb(color)))


def _numbers(results: Sequence[Interval]) -> list[float]:
    matches = [_NUMBER.fullmatch(one.name or "") for one in results]
    for one, match in zip(results, matches, strict=True):
        if not (match and np.isfinite(float(match[1]))):
            what = f"the name {one.name!r} is no number" if one.name else "a result has no name"
            raise InputError(f"{what}; to draw against a number, give each result one with --name")
    if len(units := {match[2] or "" for match in matches if match}) > 1:
        raise InputError(
            f"the names must have one unit, not {' and '.join(map(repr, sorted(units)))}"
        )
    return [float(match[1]) for match in matches if match]


def _join_ends(ax: Axes, points: Sequence[tuple[float, Interval]], color: str, words: str) -> None:
    """Lines through the outermost ends of the sets."""
    for kind, dashes in (("observed", "-"), ("expected", "--")):
        own = [(x, one, pieces) for x, one in points if (pieces := one._sets().get(kind))]
        ends = np.array([(x, pieces[0][0], pieces[-1][1]) for x, _, pieces in own]).reshape(-1, 3)
        is_new = kind == "expected" and not any(one.blind for _, one, _ in own)
        label = ", ".join(filter(None, (words, kind))) if is_new and own else "_"
        ends[np.isinf(ends)] = np.nan
        ax.plot(ends[:, 0], ends[:, 1:], color=color, linestyle=dashes, linewidth=1, label=label)
