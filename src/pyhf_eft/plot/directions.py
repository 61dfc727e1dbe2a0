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

#: Smaller components get a colour but no number, and larger ones than _DARK a white number.
_WRITTEN, _DARK = 0.095, 0.6
#: In points: the largest and the least legible font, and the share of a cell that its size takes.
_LARGEST, _LEGIBLE, _SHARE = 10.0, 4.0, 0.27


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
    written, ax = Names(labels), axes(ax)
    matrix = np.array(
        [[one.components[name] for name in result.coefficients] for one in result.directions]
    )
    # Coefficients go by the direction in which they weigh most, which makes a diagonal. Those that
    # weigh little in all come last.
    largest, rows = np.abs(matrix).max(axis=0), np.abs(matrix).argmax(axis=0)
    order = np.lexsort((-largest, rows, largest < _WRITTEN))
    matrix, names = matrix[:, order], [written.plain(result.coefficients[index]) for index in order]
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    points = 72 / ax.figure.dpi
    width, height = points * ax.bbox.width / len(names), points * ax.bbox.height / len(matrix)
    texts = [
        f"{one.name} (±{number(one.error, digits=2)})" if one.eigenvalue else f"{one.name} (flat)"
        for one in result.directions
    ]
    ax.set_xticks(range(len(names)), names, rotation=90, size=min(_LARGEST, width))
    ax.set_yticks(range(len(texts)), texts, size=min(_LARGEST, height), **VERBATIM)
    ax.tick_params(which="both", length=0)
    ax.set_ylabel("direction (expected error)")
    size = min(_LARGEST, _SHARE * width, height)
    if size >= _LEGIBLE:
        for row, column in np.argwhere(np.abs(matrix) >= _WRITTEN):
            value = matrix[row, column]
            colour = "white" if abs(value) > _DARK else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", size=size, color=colour)
    ax.figure.colorbar(image, ax=ax, label="component", fraction=0.04, pad=0.02)
    return ax
