"""What the plots share: colours, axes, names and legends."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from pyhf_eft.exceptions import InputError
from pyhf_eft.results.base import Result, few
from pyhf_eft.results.labels import Label, Labels, read_labels
from pyhf_eft.results.variants import variants

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_R = TypeVar("_R", bound=Result)

# All but the grey are from the palette of Okabe and Ito, which is safe for colour-blind readers.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
SKY = "#56B4E9"
YELLOW = "#F0E442"
PURPLE = "#CC79A7"
AMBER = "#E69F00"
GREY = "#777777"
#: Results that share a figure take these colours in turn.
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, AMBER, SKY, "#000000")
#: The line of each method. The line styles differ too, so that no plot relies on colour alone.
METHODS: dict[str, dict[str, Any]] = {
    "wilks": {"color": ORANGE, "linestyle": "--", "label": "Wilks"},
    "asymptotic": {"color": BLUE, "linestyle": "-", "label": "asymptotic"},
    "corrected": {"color": GREEN, "linestyle": "-.", "label": "corrected"},
}
#: Text properties that turn off TeX. Names come from users' files, and may hold any character.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}

#: The lines of text that are kept free for an experiment's header inside the axes.
_HEADER_LINES = 3.0
#: The gap between the top of the axes and that header, as a share of their height.
_HEADER_INSET_SHARE = 0.05
#: The header and the legend get at most this share of the axes' height. A taller legend covers some
#: of the data, rather than squeezing them further.
_MAX_LEGEND_SHARE = 0.6
#: A legend's lines wrap at this many characters, which leaves the left half to the header.
_LEGEND_WIDTH = 30
#: Scale factors up to this power of ten are written out, as in "× 100". Beyond it the zeros are
#: hard to count, so the power is written.
_MAX_PLAIN_POWER = 3


class Names:
    """The text for each name: the user's label and unit, or else the name as it stands."""

    def __init__(self, labels: Labels) -> None:
        require_matplotlib()
        from matplotlib import rcParams
        from matplotlib.mathtext import MathTextParser

        self._labels = read_labels(labels)
        for name, label in self._labels.items():
            try:
                if not rcParams["text.usetex"]:
                    MathTextParser("path").parse(f"{label.label} {label.unit}")
            except ValueError as error:
                cause = str(error).strip().splitlines()[-1]
                raise InputError(f"matplotlib cannot draw the label of {name}: {cause}") from None

    def text(self, name: str, power: int = 0) -> tuple[str, dict[str, Any]]:
        """A name's label with its unit and the factor 10^``power``, and its text properties."""
        label, unit, *_ = self._labels.get(name, Label())
        is_tex = bool(label or unit) or abs(power) > _MAX_PLAIN_POWER
        text = label or (name.replace("$", r"\$") if is_tex else name)
        if unit:
            text += f" [{unit}]"
        if abs(power) > _MAX_PLAIN_POWER:
            text += rf" ($\times\,10^{{{power}}}$)"
        elif power:
            text += f" (× {10.0**power:g})"
        return text, {} if is_tex else VERBATIM

    def label(self, name: str) -> Label:
        """The user's :class:`Label` for a name, or an empty one."""
        return self._labels.get(name, Label())

    def plain(self, name: str) -> str:
        """The label without its unit, or the name, for text that may hold mathematics."""
        return self._labels.get(name, Label()).label or name.replace("$", r"\$")

    def on_axis(self, axis: Any, name: str) -> None:
        """Label an axis."""
        text, properties = self.text(name)
        axis.set_label_text(text, **properties)

    def on_rows(self, ax: Axes, names: Sequence[str], powers: Sequence[int] = ()) -> None:
        """Label one row for each name, from the top."""
        texts = [self.text(*pair) for pair in zip(names, powers or [0] * len(names), strict=True)]
        ax.set_yticks(range(len(names)), [text for text, _ in texts])
        for tick, (_, properties) in zip(ax.yaxis.get_major_ticks(), texts, strict=True):
            tick.label1.set(**{"parse_math": True, **properties})
        ax.tick_params(axis="y", which="both", left=False, right=False)
        ax.set_ylim(len(names) - 0.5, -0.5)

    def note(self, result: Result) -> str:
        """A legend's note on one result: its name, what was profiled, and the model's changes."""
        lines = [f"{few([self.plain(name) for name in result.profiled])} profiled"]
        if not result.profiled:
            lines = ["no coefficient profiled"]
        return "\n".join(filter(None, [in_legend(result.name or ""), *lines, changes(result)]))

    def shared_note(self, results: Sequence[Result]) -> str:
        """A legend's note on what several results have in common. Its entries tell the rest."""
        first = results[0]
        if len({result.profiled for result in results}) == 1:
            lines = [self.note(replace(first, name=None, changes=()))]
        else:
            every = sorted({name for result in results for name in result.profiled})
            lines = [f"profiled over {few([self.plain(name) for name in every])}"]
        if first.name and len({result.name for result in results}) == 1:
            lines.insert(0, in_legend(first.name))
        if first.changes and len({result.changes for result in results}) == 1:
            lines.append(changes(first))
        return "\n".join(lines)

    def point(self, values: dict[str, float]) -> str:
        """A tested point, one coefficient to a line."""
        return "\n".join(f"{self.plain(name)} = {value:.4g}" for name, value in values.items())


def changes(result: Result) -> str:
    """What was changed in the model, as lines of a legend."""
    return in_legend(", ".join(result.changes))


def in_legend(text: str) -> str:
    """Wrap plain text to the width of a legend, and escape its dollar signs."""
    return textwrap.fill(text, _LEGEND_WIDTH).replace("$", r"\$")


def legend_groups(results: Sequence[_R]) -> dict[str, list[_R]]:
    """Group the results by the words that set them apart, wrapped for a legend."""
    return {in_legend(words): alike for words, alike in variants(results).items()}


def beside(ax: Axes, y: float, text: str, color: str) -> None:
    """Write a row's numbers in the margin to the right of the axes."""
    from matplotlib import rcParams

    size, place = 0.9 * _font_size(rcParams["font.size"]), ax.get_yaxis_transform()
    offset: dict[str, Any] = {"xytext": (5, 0), "textcoords": "offset points", "va": "center"}
    ax.annotate(text, (1, y), xycoords=place, color=color, fontsize=size, **offset, **VERBATIM)


def require_matplotlib() -> None:
    """Raise an error that says what to install, if matplotlib is missing."""
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise InputError("plots need matplotlib: pip install 'pyhf-eft[plot]'") from None


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def legend(ax: Axes, note: str | None = None) -> None:
    """Extend the vertical axis upward to make room for the legend, and put it at the top right.

    Only curves that leave the frame pass behind the legend. The top left stays free for an
    experiment's header.
    """
    from matplotlib import rcParams

    handles, labels = ax.get_legend_handles_labels()
    unique_handles = {label: handles[labels.index(label)] for label in labels}
    size = _font_size(rcParams["font.size"])
    box = ax.legend(
        unique_handles.values(),
        unique_handles.keys(),
        loc="upper right",
        frameon=True,
        framealpha=0.85,
        facecolor="white",
        edgecolor="none",
        alignment="left",
        labelspacing=0.3,
        fontsize=size,
        title=note,
        title_fontsize=size,
    )
    box.set_in_layout(False)
    engine = ax.figure.get_layout_engine()
    if engine is not None:
        engine.execute(ax.figure)  # type: ignore[arg-type]
    frame, line = ax.get_window_extent(), rcParams["font.size"] * ax.figure.dpi / 72
    header = _HEADER_LINES * line + _HEADER_INSET_SHARE * frame.height
    needed = max(frame.y1 - box.get_window_extent().y0 + line / 2, header)
    legend_share = min(needed / frame.height, _MAX_LEGEND_SHARE)
    scale = ax.yaxis.get_transform()
    (bottom, top), ticks = ax.get_ylim(), ax.get_yticks()
    low, high = scale.transform([bottom, top])
    ax.set_ylim(
        bottom, float(scale.inverted().transform([low + (high - low) / (1 - legend_share)])[0])
    )
    if ax.get_yscale() == "log" and top < 2:  # a probability has no values above 1
        ax.set_yticks([tick for tick in ticks if bottom <= tick <= top])
        ax.set_yticks(
            [tick for tick in ax.get_yticks(minor=True) if bottom <= tick <= top], minor=True
        )


def _font_size(style_size: float) -> float:
    """The font size for legends and notes: 90% of the style's, or less if that is large."""
    return 0.9 * math.sqrt(10 * style_size) if style_size > 10 else 0.9 * style_size
