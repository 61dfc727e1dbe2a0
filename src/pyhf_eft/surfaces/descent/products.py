"""The values and derivatives of a surface of ratios, in compiled code.

``tables`` evaluates the polynomials. This module forms their products and ratios, and mixes those
into the rows of the surface. Each wall adds one more row, whose datum is 0: the negative part of
its polynomial, times ``WALL_STIFFNESS``.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import LaneArray, Lanes, empty_lanes, lanes, spread, where
from pyhf_eft.polynomial import Array
from pyhf_eft.ratios import WALL_STIFFNESS, Basis, Ratios
from pyhf_eft.surfaces.descent.tables import (
    PANEL,
    Panels,
    Tables,
    multiply,
    panels_of,
    tables_of,
)

#: This entry of ``signs`` stands for the negative part of a polynomial, which is that of a wall.
_NEGATIVE_PART = 2


class Products(NamedTuple):
    """The arrays of a ``Ratios``, with working memory. They are empty for a polynomial surface."""

    rows: Array
    signs: Array
    offset: Array
    #: The matrix from the functions to the rows of the surface, and its transpose.
    mixing: Panels
    unmixing: Panels
    #: The working memory: the polynomials, their slopes in each variable, a number for each
    #: polynomial, a number for each function, and each function's derivative in each of its
    #: polynomials.
    values: Array
    slopes: Array
    by_polynomial: Array
    by_function: Array
    partials: Array

    def with_own_room(self) -> Products:
        """Return a copy with its own working memory, since threads may share a surface."""
        rooms = self._fields[self._fields.index("values") :] if len(self.rows) else ()
        own: dict[str, Any] = {name: empty_lanes(len(getattr(self, name))) for name in rooms}
        return self._replace(**own)


def compiled_tables_of(curve: Basis) -> tuple[Tables, Products]:
    """Return the tables of the polynomials, and those of their products.

    For ratios, the rows and blocks in the first describe the final surface.
    """
    if not isinstance(curve, Ratios):
        none, nothing = np.zeros((0, 0), dtype=np.int64), panels_of(np.zeros((0, 1)))
        return tables_of(curve), Products(
            none, none, np.zeros(0), nothing, nothing, *empty_lanes(5, 0)
        )
    tables, size = tables_of(curve.inner, one_block=True), curve.variables
    walls, (_, seen) = len(curve.walls), curve.table.shape
    rows, signs = (np.pad(array, ((0, walls), (0, 0))) for array in (curve.rows, curve.signs))
    rows[len(curve.rows) :, 0], signs[len(curve.rows) :, 0] = curve.walls, _NEGATIVE_PART
    table = linalg.block_diag(curve.table, WALL_STIFFNESS * np.eye(walls)) if walls else curve.table
    polynomials, (functions, components) = int(tables.blocks[-1, 0]), table.shape
    height = PANEL * math.ceil(components / PANEL)
    blocks = np.array([(0, 0, 0), (height, size, height * size)])
    sizes = polynomials, polynomials * size, polynomials, functions + PANEL, rows.size
    mixing, offset = (panels_of(table.T), panels_of(table)), np.pad(curve.offset, (0, walls))
    products = Products(rows, signs, offset, *mixing, *map(empty_lanes, sizes))
    return tables._replace(row=np.arange(seen), blocks=blocks), products


@compiled
def _part(products: Products, j: int, position: int) -> Lanes:
    value, sign = lanes(products.values)[products.rows[j, position]], products.signs[j, position]
    if sign < 0:
        return where(value > 0.0, 1.0 / value, math.nan)
    if sign == _NEGATIVE_PART:
        return where(value < 0.0, value, 0.0)
    return value if sign > 0 else spread(1.0)


@compiled
def values(products: Products, d: LaneArray) -> None:
    """Write the rows of the surface into d, given the polynomials in ``products.values``."""
    functions = lanes(products.by_function)
    for j in range(len(products.rows)):
        product = spread(1.0)
        for position in range(products.rows.shape[1]):
            product *= _part(products, j, position)
        functions[j] = product - products.offset[j]
    multiply(products.mixing, functions, d)


@compiled
def derivatives(products: Products, residual: LaneArray, slopes: Array, size: int) -> None:
    """Compute the slopes of the surface's rows, and pull the residual back to the polynomials.

    The latter is left in ``products.by_polynomial``.
    """
    (count, width), partials = products.rows.shape, lanes(products.partials)
    by_function, by_polynomial = lanes(products.by_function), lanes(products.by_polynomial)
    multiply(products.unmixing, residual, by_function)
    for row in range(len(products.by_polynomial)):
        by_polynomial[row] = 0.0
    for j in range(count):
        for position in range(width):
            own, partial = _part(products, j, position), spread(products.signs[j, position])
            if products.signs[j, position] < 0:
                partial *= own * own
            elif products.signs[j, position] == _NEGATIVE_PART:
                partial = where(own < 0.0, 1.0, 0.0)
            for other in range(width):
                if other != position:
                    partial *= _part(products, j, other)
            partials[j * width + position] = partial
            by_polynomial[products.rows[j, position]] += by_function[j] * partial
    for variable in range(size):
        inner = lanes(products.slopes[variable * len(products.values) :])
        for j in range(count):
            total = spread(0.0)
            for position in range(width):
                total += partials[j * width + position] * inner[products.rows[j, position]]
            by_function[j] = total
        multiply(products.mixing, by_function, lanes(slopes[variable * (len(slopes) // size) :]))
