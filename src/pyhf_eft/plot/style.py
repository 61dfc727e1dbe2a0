"""What the plots share: colours, axes, labels, and saving."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.workspace.files import write_bytes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From the palette of Okabe and Ito, which is safe for colour-blind readers. Line styles differ too.
BLUE, ORANGE, GREEN, SKY, YELLOW = "#0072B2", "#D55E00", "#009E73", "#56B4E9", "#F0E442"
METHODS: dict[str, dict[str, Any]] = {
    "wilks": {"color": ORANGE, "linestyle": "--", "label": "Wilks"},
    "asymptotic": {"color": BLUE, "linestyle": "-", "label": "asymptotic"},
    "corrected": {"color": GREEN, "linestyle": "-.", "label": "corrected"},
}
#: Names come from users' files, so they are never read as TeX.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}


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


def legend(ax: Axes, columns: int = 2, title: str | None = None) -> None:
    """A legend above the axes, where it never hides the data."""
    box = ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=columns,
        frameon=False,
        fontsize="small",
        title=title,
        title_fontsize="small",
    )
    box.get_title().set(**VERBATIM)


def check_target(path: str) -> None:
    """Fail now, before any computing, if a plot could not be saved under this name."""
    require_matplotlib()
    from matplotlib.backend_bases import FigureCanvasBase

    formats, suffix = FigureCanvasBase.get_supported_filetypes(), Path(path).suffix[1:].lower()
    if suffix not in formats:
        raise InputError(f"{path}: {unknown('plot format', suffix, formats)}")
    if not Path(path).resolve().parent.is_dir():
        raise InputError(f"{path}: cannot write: the folder does not exist")


def save(
    panels: Sequence[Callable[[Axes], object]], path: str, height: float = 4.4, width: float = 6.0
) -> None:
    """Draw panels side by side, without pyplot or a screen, and write the file atomically."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width * len(panels), height), layout="constrained")
    for index, draw in enumerate(panels, 1):
        draw(figure.add_subplot(1, len(panels), index))
    buffer = io.BytesIO()
    figure.savefig(buffer, format=Path(path).suffix[1:].lower(), dpi=150)
    write_bytes(path, buffer.getvalue())
