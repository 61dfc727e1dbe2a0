"""The frame of a figure: an experiment's style and header, through mplhep, and the axis ranges."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pyhf_eft.exceptions import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The name of mplhep's style for each experiment, keyed by the name of that experiment's module in
#: mplhep. Any other experiment gets the style of CMS.
_MPLHEP_STYLES = {"cms": "CMS", "atlas": "ATLAS", "lhcb": "LHCb2", "alice": "ALICE"}
#: This is the z-order of a legend in matplotlib, so the header is drawn in front of the curves.
_HEADER_ZORDER = 5


@dataclass(frozen=True)
class Frame:
    """The arguments of ``plot.save`` that set the style, the header and the axis ranges."""

    experiment: str | None = None
    status: str | None = None
    lumi: float | None = None
    energy: float | None = None
    xlim: Sequence[float] | None = None
    ylim: Sequence[float] | None = None

    def __post_init__(self) -> None:
        for name, ends in (("xlim", self.xlim), ("ylim", self.ylim)):
            if ends is not None and not (
                len(ends) == 2 and -math.inf < ends[0] < ends[1] < math.inf
            ):
                raise InputError(f"--{name} must be two finite numbers, the lower one first")
        for name, value in (("lumi", self.lumi), ("energy", self.energy)):
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"--{name} must be a positive number, not {value!r}")
        if self._has_header:
            _mplhep()

    @property
    def _has_header(self) -> bool:
        return any((self.experiment, self.status, self.lumi, self.energy))

    @contextmanager
    def style(self) -> Iterator[None]:
        """Use the experiment's style within this context, if an experiment was given."""
        import matplotlib.style

        name = _MPLHEP_STYLES.get((self.experiment or "").casefold(), "CMS")
        log = logging.getLogger("matplotlib.mathtext")
        log.addFilter(_hide_root_sign_message)
        try:
            with matplotlib.style.context(
                getattr(_mplhep().style, name) if self.experiment else {}
            ):
                yield
        finally:
            log.removeFilter(_hide_root_sign_message)

    def set_ranges(self, ax: Axes) -> None:
        """Set the ranges that were given."""
        for name, ends in (("x", self.xlim), ("y", self.ylim)):
            if ends is not None and getattr(ax, f"get_{name}scale")() == "log" and ends[0] <= 0:
                raise InputError(f"the {name} axis is logarithmic, so --{name}lim must be positive")
            if ends is not None:
                is_inverted = getattr(ax, f"{name}axis_inverted")()
                ax.set(**{f"{name}lim": ends[::-1] if is_inverted else ends})

    def add_header(self, figure: Figure, above: bool) -> None:
        """Add the header, if one was asked for.

        It goes where the experiment usually has it in the first panel, or with ``above`` over all
        the panels.
        """
        if not self._has_header:
            return
        from matplotlib.text import Text

        mplhep, key = _mplhep(), (self.experiment or "").casefold()
        lumi, energy = (None if x is None else f"{x:g}" for x in (self.lumi, self.energy))
        text: dict[str, Any] = {"text": _escape_dollars(self.status), "lumi": lumi, "com": energy}
        if key == "alice" and (lumi or energy):
            text["rlabel"] = None  # ALICE's own header would leave out these numbers.
        if key not in _MPLHEP_STYLES:
            text |= {"exp": _escape_dollars(self.experiment), "loc": 0}
        ax = figure.axes[0]
        if above:
            text["loc"] = 0
            if len(ax.get_shared_y_axes().get_siblings(ax)) > 1:
                ax = figure.add_subplot(ax.get_gridspec()[:])  # type: ignore[index]
                ax.set_axis_off()
        # mplhep places its texts by the size that the axes have now.
        figure.draw_without_rendering()
        label = getattr(mplhep, key).label if key in _MPLHEP_STYLES else mplhep.label.exp_label
        before = set(ax.get_children())
        label(ax=ax, data=True, **text)
        for part in set(ax.get_children()) - before:
            if isinstance(part, Text):
                # The curves of a scan fill the frame, so they pass behind a header within it.
                backing = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1}
                is_within = ax.bbox.contains(*part.get_window_extent().get_points().mean(axis=0))
                part.set(zorder=_HEADER_ZORDER, bbox=backing if is_within else None)


def _hide_root_sign_message(record: logging.LogRecord) -> bool:
    """A logging filter that drops matplotlib's message about the large root sign.

    ATLAS's font has no such sign. Matplotlib says so each time, and draws its own.
    """
    return "radicalbig" not in record.getMessage()


def _escape_dollars(text: str | None) -> str:
    return (text or "").replace("$", r"\$")


def _mplhep() -> Any:
    try:
        import mplhep
    except ImportError:
        raise InputError(
            "an experiment's header needs mplhep: pip install 'pyhf-eft[plot]'"
        ) from None
    return mplhep
