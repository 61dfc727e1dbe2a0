"""The whole figure for any results, as a file."""

from __future__ import annotations

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyhf_eft.atomic import write_bytes
from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.plot import bars, checks, diagnostics, directions, sets
from pyhf_eft.plot.style import require_matplotlib
from pyhf_eft.plot.variants import variants
from pyhf_eft.results.labels import Labels, read_labels
from pyhf_eft.results.saved import Results, gathered

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: In inches, for text of 10 points: one panel, and each row of bars with the room around them.
_WIDTH, _HEIGHT, _ROW, _AROUND = 6.0, 4.8, 0.28, 2.2
#: And a column of an eigenbasis, with room for a number.
_COLUMN = 0.34


def save(
    results: Results,
    output: str | os.PathLike[str],
    *,
    labels: Labels = None,
    wilks: bool | None = None,
) -> None:
    """Draw results in the way that suits them, without pyplot or a screen, and write the file.

    Args:
        results: A result, a file that ``--json`` wrote, or several. Intervals of one coefficient
            make a scan, and of several the bars. Regions are drawn over each other.
        output: The file, such as ``"scan.pdf"``, which is replaced in one step.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.
        wilks: Whether to draw what Wilks' theorem gives too; by default in all but the bars.

    Returns:
        None.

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
    found = gathered(results)
    kinds = list(dict.fromkeys(result._type for result in found))
    if len(kinds) > 1:
        raise InputError(f"results of {' and '.join(kinds)} cannot share a figure")
    if len(found) > 1 and kinds[0] not in ("interval", "region"):
        raise InputError(f"a figure shows one result of {kinds[0]}; plot them one by one")
    buffer, labels = io.BytesIO(), read_labels(labels, found)
    figure = _drawn(kinds[0], found, labels, {} if wilks is None else {"wilks": wilks})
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


def _drawn(kind: str, results: list[Any], labels: Labels, wilks: dict[str, Any]) -> Figure:
    first = results[0]
    if kind == "interval" and (rows := len({result.poi for result in results})) > 1:
        lanes = len(variants(results))
        figure = _figure(_WIDTH, _AROUND + _ROW * lanes * (rows + 1))
        bars.summary(results, figure.subplots(), labels=labels, **wilks)
    elif kind == "inspect":
        figure = _figure(_WIDTH, _AROUND + _ROW * len(first.coefficients))
        bars.inspect(first, figure.subplots(), labels=labels)
    elif kind == "eigenbasis":
        columns, rows = len(first.coefficients), len(first.directions)
        figure = _figure(2 * _AROUND + _COLUMN * columns, _AROUND + _ROW * rows)
        directions.eigenbasis(first, figure.subplots(), labels=labels)
    elif kind == "coverage":
        left, right = (figure := _figure(2 * _WIDTH, _HEIGHT)).subplots(1, 2)
        checks.toys(first, left, labels=labels, **wilks)
        checks.coverage(first, right, labels=labels, **wilks)
    elif kind == "fit":
        figure = _figure(1.3 * _WIDTH, 1.3 * _HEIGHT)
        top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
        diagnostics.fit(first, bottom, labels=labels, residuals=True)
        diagnostics.fit(first, top, labels=labels)
    elif kind == "impacts":
        rows = min(len(first.impacts), diagnostics.RANKED)
        figure = _figure(1.7 * _WIDTH, _AROUND + _ROW * rows)
        panels = figure.subplots(1, 3, sharey=True)
        for ax, show in zip(panels, ("pulls", "lower", "upper"), strict=True):
            diagnostics.impacts(first, ax, labels=labels, show=show)
    elif kind == "limit":
        sets.limit(first, (figure := _figure(_WIDTH, _HEIGHT)).subplots(), labels=labels)
    elif kind == "region":
        sets.region(results, (figure := _figure(_WIDTH, _WIDTH)).subplots(), labels=labels, **wilks)
    else:
        figure = _figure(_WIDTH, _HEIGHT)
        draws: Any = {"interval": sets.interval, "test": checks.test_point, "asimov": checks.asimov}
        subject = results if kind == "interval" else first
        draws[kind](subject, figure.subplots(), labels=labels, **wilks)
    return figure


def _figure(width: float, height: float) -> Figure:
    """It grows with the text of the active style."""
    from matplotlib import rcParams
    from matplotlib.figure import Figure

    scale = max(rcParams["font.size"] / 10, 1.0) ** 0.7
    return Figure(figsize=(scale * width, scale * height), layout="constrained")
