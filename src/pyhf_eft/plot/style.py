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

# From the palette of Okabe and Ito, which is safe for colour-blind readers. Line styles differ too.
BLUE, ORANGE, GREEN, SKY, YELLOW = "#0072B2", "#D55E00", "#009E73", "#56B4E9", "#F0E442"
PURPLE, AMBER, GREY = "#CC79A7", "#E69F00", "#777777"
#: For the results that share a figure, in turn.
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, AMBER, SKY, "#000000")
METHODS: dict[str, dict[str, Any]] = {
    "wilks": {"color": ORANGE, "linestyle": "--", "label": "Wilks"},
    "asymptotic": {"color": BLUE, "linestyle": "-", "label": "asymptotic"},
    "corrected": {"color": GREEN, "linestyle": "-.", "label": "corrected"},
}
#: Names come from users' files, so they are never read as TeX.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}

#: An experiment's header takes so many lines of text, from this share of the axes below their top.
_HEADER_LINES, _HEADER_INSET = 3.0, 0.05
#: The largest share of the axes that it and the legend may take.
_MOST_ROOM = 0.6
#: The characters in a line of a legend, which then leaves the left half to the header.
_LEGEND_WIDTH = 30
#: Scale factors up to this power of ten are written out, as in "× 100".
_PLAIN_POWER = 3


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
        """The text and its properties, for values that are multiplied by 10 to this power."""
        label, unit, *_ = self._labels.get(name, Label())
        is_tex = bool(label or unit) or abs(power) > _PLAIN_POWER
        text = label or (name.replace("$", r"\$") if is_tex else name)
        if unit:
            text += f" [{unit}]"
        if abs(power) > _PLAIN_POWER:
            text += rf" ($\times\,10^{{{power}}}$)"
        elif power:
            text += f" (× {10.0**power:g})"
        return text, {} if is_tex else VERBATIM

    def label(self, name: str) -> Label:
        """All that the user has said about a name."""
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
        """What was profiled, and how the data and the model differ from the input."""
        lines = [f"{few([self.plain(name) for name in result.profiled])} profiled"]
        if not result.profiled:
            lines = ["no coefficient profiled"]
        return "\n".join(filter(None, [in_legend(result.name or ""), *lines, changes(result)]))

    def shared_note(self, results: Sequence[Result]) -> str:
        """The same for what several results have in common. The legend tells the rest."""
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
    """Plain text as lines of a legend."""
    return textwrap.fill(text, _LEGEND_WIDTH).replace("$", r"\$")


def lanes(results: Sequence[_R]) -> dict[str, list[_R]]:
    """The results by what sets them apart, as text for a legend."""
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
    """Extend the axes upward, and put the legend on the right of that room.

    Only curves that run out of the frame pass behind it there. It leaves the left and the top to
    an experiment's header.
    """
    from matplotlib import rcParams

    handles, labels = ax.get_legend_handles_labels()
    first = {label: handles[labels.index(label)] for label in labels}
    size = _font_size(rcParams["font.size"])
    box = ax.legend(
        first.values(),
        first.keys(),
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
    header = _HEADER_LINES * line + _HEADER_INSET * frame.height
    needed = max(frame.y1 - box.get_window_extent().y0 + line / 2, header)
    room = min(needed / frame.height, _MOST_ROOM)
    scale = ax.yaxis.get_transform()
    (bottom, top), ticks = ax.get_ylim(), ax.get_yticks()
    low, high = scale.transform([bottom, top])
    ax.set_ylim(bottom, float(scale.inverted().transform([low + (high - low) / (1 - room)])[0]))
    if ax.get_yscale() == "log" and top < 2:  # a probability has no values above 1
        ax.set_yticks([tick for tick in ticks if bottom <= tick <= top])
        ax.set_yticks(
            [tick for tick in ax.get_yticks(minor=True) if bottom <= tick <= top], minor=True
        )


def _font_size(of_style: float) -> float:
    """A little below the style's, and more so for the large ones of mplhep."""
    return 0.9 * math.sqrt(10 * of_style) if of_style > 10 else 0.9 * of_style
