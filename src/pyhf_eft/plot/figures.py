"""Choose the plots and the size of the figure for any results, and write it to a file."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pyhf_eft.atomic import write_bytes
from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.plot import bars, checks, comparisons, diagnostics, directions, sets
from pyhf_eft.plot.frame import Frame
from pyhf_eft.plot.style import require_matplotlib
from pyhf_eft.results.kinds.interval import Interval
from pyhf_eft.results.labels import Labels, read_labels
from pyhf_eft.results.reach import Reach, couplings_of, only_sets
from pyhf_eft.results.saved import Results, gathered
from pyhf_eft.results.variants import variants

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# These sizes are in inches, for text of 10 points. ``_figure`` scales them for larger text.
#: The width of one panel, close to that of matplotlib's default figure.
_PANEL_WIDTH = 6.0
#: The height of one panel, which is that of matplotlib's default figure.
_PANEL_HEIGHT = 4.8
#: The height of one row of bars, which is twice that of its text.
_ROW_HEIGHT = 0.28
#: The room that is added around the rows, for the axis, its title and the legend.
_MARGIN = 2.2
#: The width that is added for the numbers beside the bars.
_NUMBERS_WIDTH = 1.5
#: The width of one column of an eigenbasis, which has room for a number.
_COLUMN_WIDTH = 0.34


class _Layout(NamedTuple):
    """The figure of one type of result."""

    #: The function that draws each panel, by the panel's number, in the order of drawing.
    panels: dict[int, Callable[..., Any]]
    size: Callable[[Any], tuple[float, float]] = lambda _: (_PANEL_WIDTH, _PANEL_HEIGHT)
    #: The arguments of ``Figure.subplots``.
    grid: dict[str, Any] | None = None
    has_wilks: bool = False
    #: Whether several results can be drawn over each other.
    overlays: bool = False


def _height(rows: int) -> float:
    return _MARGIN + _ROW_HEIGHT * rows


_LAYOUTS = {
    "interval": _Layout({0: sets.interval}, has_wilks=True, overlays=True),
    "region": _Layout(
        {0: sets.region}, lambda _: (_PANEL_WIDTH, _PANEL_WIDTH), has_wilks=True, overlays=True
    ),
    "limit": _Layout({0: sets.limit}),
    "test": _Layout({0: checks.test_point}, has_wilks=True),
    "asimov": _Layout({0: checks.asimov}, has_wilks=True),
    "coverage": _Layout(
        {0: checks.toys, 1: checks.coverage},
        lambda _: (2 * _PANEL_WIDTH, _PANEL_HEIGHT),
        {"ncols": 2},
        has_wilks=True,
    ),
    "inspect": _Layout({0: bars.inspect}, lambda r: (_PANEL_WIDTH, _height(len(r.coefficients)))),
    "eigenbasis": _Layout(
        {0: directions.eigenbasis},
        lambda r: (2 * _MARGIN + _COLUMN_WIDTH * len(r.coefficients), _height(len(r.directions))),
    ),
    "fit": _Layout(
        {1: partial(diagnostics.fit, residuals=True), 0: diagnostics.fit},
        lambda _: (1.3 * _PANEL_WIDTH, 1.3 * _PANEL_HEIGHT),
        {"nrows": 2, "sharex": True, "height_ratios": [2, 1]},
    ),
    "impacts": _Layout(
        dict(enumerate(partial(diagnostics.impacts, show=s) for s in ("pulls", "lower", "upper"))),
        lambda r: (1.7 * _PANEL_WIDTH, _height(min(len(r.impacts), diagnostics.MAX_RANKED_ROWS))),
        {"ncols": 3, "sharey": True},
    ),
}


def save(
    results: Results,
    output: str | os.PathLike[str],
    *,
    labels: Labels = None,
    wilks: bool | None = None,
    against: str | None = None,
    reach: Reach = False,
    dimension: int | None = None,
    experiment: str | None = None,
    status: str | None = None,
    lumi: float | None = None,
    energy: float | None = None,
    xlim: Sequence[float] | None = None,
    ylim: Sequence[float] | None = None,
) -> None:
    """Draw results in the way that suits them, without pyplot or a screen, and write the file.

    Args:
        results: A result, a file that ``--json`` wrote, or several. Intervals of one coefficient
            make a scan, and of several the bars. Regions are drawn over each other.
        output: The file, such as ``"scan.pdf"``, which is replaced in one step.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.
        wilks: Whether to draw what Wilks' theorem gives too; by default in all but the bars.
        against: The title of an axis, to draw sets against their names, read as numbers.
        reach: Whether to draw sets as lower limits on Λ, or the couplings for which to do so.
        dimension: For ``reach``, the dimension of the operators whose labels give none.
        experiment: Such as ``"ATLAS"`` or ``"CMS"``, for its style and header from mplhep.
        status: What follows that name, such as ``"Preliminary"``.
        lumi: The integrated luminosity for the header, in fb⁻¹.
        energy: The energy for the header, in TeV.
        xlim: The range of the horizontal axis.
        ylim: The range of the vertical axis.

    Example:
        >>> import pathlib, tempfile, pyhf_eft
        >>> spec = {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        >>> result = pyhf_eft.interval([3.0], pyhf_eft.load(spec).model())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pyhf_eft.plot.save(result, f"{folder}/scan.pdf")
        ...     pathlib.Path(folder, "scan.pdf").read_bytes()[:4]
        b'%PDF'
    """
    check_target(output)
    frame, couplings = Frame(experiment, status, lumi, energy, xlim, ylim), couplings_of(reach)
    if couplings and against is not None:
        raise InputError("--reach and --against make different figures; choose one")
    found = gathered(results)
    # With nothing to profile, the individual and the profiled set are the same. It is drawn once.
    # A single result is not serialised, since that can take new samples of its distribution.
    if len(found) > 1:
        found = list({result.to_json(): result for result in found}.values())
    kinds = list(dict.fromkeys(result._type for result in found))
    if len(kinds) > 1:
        raise InputError(f"results of {' and '.join(kinds)} cannot share a figure")
    if len(found) > 1 and not _LAYOUTS[kinds[0]].overlays:
        raise InputError(f"a figure shows one result of {kinds[0]}; plot them one by one")
    buffer, labels = io.BytesIO(), read_labels(labels, found)
    with frame.style():
        if against is not None:
            figure = _against_figure(only_sets(found, "--against"), against, labels)
        elif couplings:
            intervals = only_sets(found, "--reach")
            figure = _figure_for_rows(intervals)
            comparisons.reach(
                intervals,
                figure.subplots(),
                labels=labels,
                couplings=couplings,
                dimension=dimension,
            )
        else:
            figure = _default_figure(kinds[0], found, labels, wilks)
        for ax in figure.axes if against is not None else figure.axes[:1]:
            frame.set_ranges(ax)
        frame.add_header(figure, above=kinds[0] in ("impacts", "eigenbasis"))
        figure.savefig(buffer, format=Path(output).suffix[1:].lower(), dpi=150)
    write_bytes(output, buffer.getvalue())


def check_target(path: str | os.PathLike[str]) -> None:
    """Fail now, before any computing, if a plot could not be saved under this name."""
    require_matplotlib()
    from matplotlib.backend_bases import FigureCanvasBase

    formats, suffix = FigureCanvasBase.get_supported_filetypes(), Path(path).suffix[1:].lower()
    if suffix not in formats:
        raise InputError(f"{path}: {unknown('plot format', suffix, formats)}")
    if not Path(path).resolve().parent.is_dir():
        raise InputError(f"{path}: cannot write: the folder does not exist")


def _default_figure(kind: str, results: list[Any], labels: Labels, wilks: bool | None) -> Figure:
    """Draw results of the type ``kind``."""
    if kind == "interval" and len({result.poi for result in results}) > 1:
        figure = _figure_for_rows(results)
        bars.summary(results, figure.subplots(), labels=labels, wilks=bool(wilks))
        return figure
    layout = _LAYOUTS[kind]
    subject = results if layout.overlays else results[0]
    options = {"wilks": wilks} if layout.has_wilks and wilks is not None else {}
    figure = _figure(*layout.size(subject))
    axes = figure.subplots(squeeze=False, **(layout.grid or {})).flat
    for index, draw in layout.panels.items():
        draw(subject, axes[index], labels=labels, **options)
    return figure


def _figure_for_rows(results: Sequence[Interval]) -> Figure:
    """An empty figure with room for a row of bars for each coefficient, and for their numbers."""
    rows, variant_count = len({result.poi for result in results}), len(variants(results))
    return _figure(_PANEL_WIDTH + _NUMBERS_WIDTH, _height(variant_count * (rows + 1) + 2))


def _against_figure(results: Sequence[Interval], title: str, labels: Labels) -> Figure:
    """Draw the sets against their results' names, in one panel for each coefficient."""
    names = list(dict.fromkeys(result.poi for result in results))
    columns = math.ceil(math.sqrt(len(names)))
    rows = math.ceil(len(names) / columns)
    figure = _figure(columns * _PANEL_WIDTH, rows * _PANEL_HEIGHT)
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(len(names))]
    # Each legend would lay out all panels again, which takes minutes for dozens of them.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for name, ax in zip(names, panels, strict=True):
        own = [result for result in results if result.poi == name]
        comparisons.against(own, ax, title=title, labels=labels)
    figure.set_layout_engine("constrained")
    return figure


def _figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches, enlarged if the active style has large text."""
    from matplotlib import rcParams
    from matplotlib.figure import Figure

    scale = max(rcParams["font.size"] / 10, 1.0) ** 0.7
    return Figure(figsize=(scale * width, scale * height), layout="constrained")
