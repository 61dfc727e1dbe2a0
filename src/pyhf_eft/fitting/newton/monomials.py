"""The chain rule from the monomials, in which the rates are linear, to the coefficients."""

from __future__ import annotations

from pyhf_eft.compiled.algebra import fill, set_multiple
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.polynomial import Array


@compiled
def _product(factors: Array, padded: Array, without: int, nor: int) -> float:
    """A monomial, without the factors at up to two positions."""
    product = 1.0
    for position in range(len(factors)):
        if position != without and position != nor:
            product *= padded[factors[position]]
    return product


@compiled
def monomials(factors: Array, padded: Array, m: Array) -> None:
    """Their values. ``padded`` holds the coefficients and a 1, which ``factors`` index."""
    none = factors.shape[1]
    for i in range(len(m)):
        m[i] = _product(factors[i], padded, none, none)


@compiled
def in_coefficients(
    factors: Array, padded: Array, partials: Array, by_monomial: Array, jacobian: Array
) -> None:
    """From ∂rates/∂(m, θ) to ∂rates/∂(c, θ)."""
    (count, degree), size = factors.shape, len(padded) - 1
    for i in range(count):
        for position in range(degree):
            partials[i, position] = _product(factors[i], padded, position, degree)
    for b in range(len(jacobian)):
        row, source = jacobian[b], by_monomial[b]
        fill(row[:size], 0.0)
        for i in range(count):
            for position in range(degree):
                if factors[i, position] < size:
                    row[factors[i, position]] += source[i] * partials[i, position]
        set_multiple(row[size:], 1.0, source[count:])


@compiled
def curvature(
    factors: Array, padded: Array, by_monomial: Array, force: Array, block: Array
) -> None:
    """Σ force × ∂²rate/∂c², over the bins."""
    (count, degree), size = factors.shape, len(padded) - 1
    for j in range(size):
        fill(block[j], 0.0)
    for i in range(count):
        weight = 0.0
        for b in range(len(force)):
            weight += force[b] * by_monomial[b, i]
        for first in range(degree):
            for second in range(degree):
                j, k = factors[i, first], factors[i, second]
                if first != second and j < size and k < size:
                    block[j, k] += weight * _product(factors[i], padded, first, second)
