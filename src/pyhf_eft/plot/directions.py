"""The plot of what each direction of an eigenbasis is made of."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyhf_eft.plot.style import VERBATIM, Names, axes
from pyhf_eft.results.kinds.eigenbasis import Eigenbasis
from pyhf_eft.results.labels import Labels
from pyhf_eft.results.tables import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A smaller component gets a colour but no number. This is the least value that rounds to 0.10.
_MIN_WRITTEN_COMPONENT = 0.095
#: A larger component has a dark cell, so its number is written in white.
_MIN_DARK_COMPONENT = 0.6
#: The largest font in points, which is matplotlib's default size.
_MAX_FONT_SIZE = 10.0
#: The numbers are left out if they would need a smaller font than this, which is barely legible.
_MIN_FONT_SIZE = 4.0
#: The font size as a share of a cell's width, so that a number such as -0.80 fits in the cell.
_FONT_PER_CELL_WIDTH = 0.27


def eigenbasis(result: Eigenbasis, ax: Axes | None = None, *, labels: Labels = None) -> Axes:
    """The components of each direction as a row of coloured cells, with its expected error.

    Args:
        result: An :class:`Eigenbasis`.
        ax: The axes to draw on; by default those of a new figure.
        labels: LaTeX labels by name, or a file of them. Other names stay text.

    Returns:
        The axes.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [1.2], "sm": [1.0], "errors": [0.5], "terms": {"a": 3, "b": 4}}
        >>> result = pyhf_eft.eigenbasis(pyhf_eft.load(spec).model(), 1)
        >>> pyhf_eft.plot.eigenbasis(result).get_yticklabels()[0].get_text()
        'EV1 (±0.1)'
    """
    label_texts, ax = Names(labels), axes(ax)
    matrix = np.array(
        [[one.components[name] for name in result.coefficients] for one in result.directions]
    )
    # Sort the coefficients by the direction that has their largest component, which makes a
    # diagonal. Coefficients that are small in every direction come last.
    largest, rows = np.abs(matrix).max(axis=0), np.abs(matrix).argmax(axis=0)
    order = np.lexsort((-largest, rows, largest < _MIN_WRITTEN_COMPONENT))
    matrix, names = (
        matrix[:, order],
        [label_texts.plain(result.coefficients[index]) for index in order],
    )
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    points_per_pixel = 72 / ax.figure.dpi
    width, height = (
        points_per_pixel * ax.bbox.width / len(names),
        points_per_pixel * ax.bbox.height / len(matrix),
    )
    texts = [
        f"{one.name} (±{number(one.error, digits=2)})" if one.eigenvalue else f"{one.name} (flat)"
        for one in result.directions
    ]
    ax.set_xticks(range(len(names)), names, rotation=90, size=min(_MAX_FONT_SIZE, width))
    ax.set_yticks(range(len(texts)), texts, size=min(_MAX_FONT_SIZE, height), **VERBATIM)
    ax.tick_params(which="both", length=0)
    ax.set_ylabel("direction (expected error)")
    size = min(_MAX_FONT_SIZE, _FONT_PER_CELL_WIDTH * width, height)
    if size >= _MIN_FONT_SIZE:
        for row, column in np.argwhere(np.abs(matrix) >= _MIN_WRITTEN_COMPONENT):
            value = matrix[row, column]
            colour = "white" if abs(value) > _MIN_DARK_COMPONENT else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", size=size, color=colour)
    ax.figure.colorbar(image, ax=ax, label="component", fraction=0.04, pad=0.02)
    return ax
