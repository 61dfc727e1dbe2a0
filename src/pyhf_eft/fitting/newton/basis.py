"""The chain rule from the basis functions to the coefficients, in compiled code.

The rates are linear in some functions of the coefficients: monomials, or else products and ratios
of polynomials. The likelihood gives derivatives in those functions, and the minimiser needs them in
the coefficients. First derivatives are exact. For ratios, the second derivatives leave out the
curvature of the ratio itself, which can slow a fit but does not move its minimum.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyhf_eft.compiled.algebra import add_multiple, add_rows, dot, fill, set_multiple
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.polynomial import Array
from pyhf_eft.ratios import WALL_STIFFNESS, Basis, Ratios


class Functions(NamedTuple):
    """The basis functions as arrays, with the working memory to evaluate them."""

    #: For each monomial, the indices of the coefficients to multiply. An index equal to the number
    #: of coefficients stands for a factor of 1.
    factors: Array
    #: As in ``Ratios``, with one row of ``table`` for each polynomial. Empty for monomials.
    table: Array
    rows: Array
    signs: Array
    offset: Array
    walls: Array
    #: The current values of the coefficients followed by a 1, of the monomials, and of the
    #: polynomials.
    padded: Array
    monomials: Array
    polynomials: Array
    #: The derivative of each monomial in each of its factors, and then the derivatives of the
    #: quantity at hand in each monomial and in each function.
    partials: Array
    by_monomial: Array
    by_function: Array
    #: The derivatives of one wall in the coefficients, and in the 1 that follows them.
    by_coefficient: Array

    @classmethod
    def of(cls, basis: Basis) -> Functions:
        """Build the arrays. They hold working memory, so each thread needs its own."""
        if isinstance(basis, Ratios):
            factors, table = basis.inner.factors, basis.inner.table.T.copy()
            ratios = basis.rows, basis.signs, basis.offset, basis.walls
        else:
            factors, table, none = basis.factors, np.zeros((0, 0)), np.zeros((0, 0), dtype=np.int64)
            ratios = none, none, np.zeros(0), np.zeros(0, dtype=np.int64)
        return cls(
            factors,
            table,
            *ratios,
            padded=np.ones(basis.variables + 1),
            monomials=np.zeros(len(factors)),
            polynomials=np.zeros(len(table)),
            partials=np.zeros(factors.shape),
            by_monomial=np.zeros(len(factors)),
            by_function=np.zeros(len(basis.powers)),
            by_coefficient=np.zeros(basis.variables + 1),
        )


@compiled
def _monomial(basis: Functions, i: int, without: int, nor: int) -> float:
    """Return monomial i, leaving out its factors at the positions ``without`` and ``nor``."""
    product = 1.0
    for position in range(basis.factors.shape[1]):
        if position != without and position != nor:
            product *= basis.padded[basis.factors[i, position]]
    return product


@compiled
def _function(basis: Functions, j: int, derivative: int) -> float:
    """Return function j, or its derivative in the polynomial at the position ``derivative``."""
    product = 1.0
    for position in range(basis.rows.shape[1]):
        value, sign = basis.polynomials[basis.rows[j, position]], basis.signs[j, position]
        if sign < 0:
            value = 1 / value if value > 0 else math.nan
            product *= -value * value if position == derivative else value
        elif position == derivative:
            product *= sign
        elif sign > 0:
            product *= value
    return product


@compiled
def evaluate(basis: Functions, c: Array, values: Array) -> None:
    """Write the functions at c into ``values``. Later derivatives are taken at this c."""
    set_multiple(basis.padded, 1.0, c)
    for i in range(len(basis.monomials)):
        basis.monomials[i] = _monomial(basis, i, -1, -1)
    for row in range(len(basis.table)):
        basis.polynomials[row] = dot(basis.table[row], basis.monomials)
    for j in range(len(values)):
        values[j] = (
            _function(basis, j, -1) - basis.offset[j] if len(basis.rows) else basis.monomials[j]
        )


@compiled
def _to_monomials(basis: Functions, by_function: Array) -> None:
    """Turn derivatives in the functions into those in the monomials, ``basis.by_monomial``."""
    if not len(basis.rows):
        set_multiple(basis.by_monomial, 1.0, by_function)
        return
    fill(basis.by_monomial, 0.0)
    for j in range(len(by_function)):
        for position in range(basis.rows.shape[1] if by_function[j] else 0):
            weight = by_function[j] * _function(basis, j, position)
            add_multiple(basis.by_monomial, weight, basis.table[basis.rows[j, position]])


@compiled
def in_coefficients(basis: Functions, by_function: Array, jacobian: Array) -> None:
    """Turn ∂rates/∂(functions, θ) into ``jacobian``, which is ∂rates/∂(c, θ)."""
    factors, size, count = basis.factors, len(basis.padded) - 1, len(basis.by_function)
    for i in range(len(factors)):
        for position in range(factors.shape[1]):
            basis.partials[i, position] = _monomial(basis, i, position, -1)
    for b in range(len(jacobian)):
        row, by_monomial = jacobian[b], by_function[b]
        if len(basis.rows):
            _to_monomials(basis, by_function[b, :count])
            by_monomial = basis.by_monomial
        for j in range(size):
            row[j] = 0.0
        for i in range(len(factors)):
            for position in range(factors.shape[1]):
                if factors[i, position] < size:
                    row[factors[i, position]] += by_monomial[i] * basis.partials[i, position]
        set_multiple(row[size:], 1.0, by_function[b, count:])


@compiled
def curvature(basis: Functions, by_function: Array, force: Array, block: Array) -> None:
    """Write Σ ∂(−ln L)/∂rate × ∂²rate/∂c² into ``block``, from the curvature of the monomials."""
    factors, size = basis.factors, len(basis.padded) - 1
    fill(basis.by_function, 0.0)
    add_rows(basis.by_function, 1.0, force, by_function)
    _to_monomials(basis, basis.by_function)
    for j in range(size):
        fill(block[j], 0.0)
    for i in range(len(factors)):
        for first in range(factors.shape[1]):
            for second in range(factors.shape[1]):
                j, k = factors[i, first], factors[i, second]
                if first != second and j < size and k < size:
                    block[j, k] += basis.by_monomial[i] * _monomial(basis, i, first, second)


@compiled
def wall_penalty(basis: Functions) -> float:
    """The penalty in −ln L for the negative factors at the point that was evaluated last."""
    penalty = 0.0
    for row in basis.walls:
        penalty += (WALL_STIFFNESS * min(basis.polynomials[row], 0.0)) ** 2 / 2
    return penalty


@compiled
def add_wall_derivatives(basis: Functions, gradient: Array, block: Array) -> None:
    """Add the penalty's slopes and its Gauss–Newton curvature. ``in_coefficients`` comes first."""
    factors, slopes = basis.factors, basis.by_coefficient
    for row in basis.walls:
        if not basis.polynomials[row] < 0:
            continue
        fill(slopes, 0.0)
        for i in range(len(factors)):
            for position in range(factors.shape[1]):
                slopes[factors[i, position]] += basis.table[row, i] * basis.partials[i, position]
        for j in range(len(block)):
            stiff = WALL_STIFFNESS**2 * slopes[j]
            gradient[j] += stiff * basis.polynomials[row]
            for k in range(len(block)):
                block[j, k] += stiff * slopes[k]
