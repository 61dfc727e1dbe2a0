"""A lower bound on the length of a vector of polynomials over a box. Each lane holds one box.

Around the centre of a box with the half-widths h, write c = centre + h x with |xᵢ| ≤ 1. Then
p(c) = Σ T_α x^α exactly, summed over the exponents α. For any unit vector u,

    |p(c)| ≥ u·p(c) ≥ u·T_0 − Σ |u·T_α|

everywhere in the box, and a term whose exponents are all even counts only if it is negative. If p
is linear, the bound is exact when u is along the shortest p in the box. So u is taken from a
least-squares fit of the linear terms within the box.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.kernels import kernel
from pyhf_eft.compiled.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    absolute,
    empty_lanes,
    lanes,
    spread,
    sqrt,
    where,
)
from pyhf_eft.polynomial import Array, Polynomial
from pyhf_eft.surfaces.descent.tables import closure

#: The sweeps of coordinate descent in the least-squares fit. Any number gives a valid bound. More
#: make it tighter, and so trade time in each box against the number of boxes.
_SWEEPS = 3
#: The bound is lowered by this share of the sum of all terms. That is about fifty rounding errors,
#: as a margin against dropping a box through rounding. It is not the strict bound that interval
#: arithmetic would give.
_ROUNDING_ALLOWANCE = 1e-14


class Bounds(NamedTuple):
    """The bounds for a batch of boxes, with one entry for each."""

    #: The least length of p in the box lies between these.
    lower: Array
    upper: Array
    #: The most that the non-linear terms of one variable change p in the box. A cross term is
    #: shared among its variables in proportion to their exponents.
    bend: Array
    #: The variable that loosens the lower bound the most. The box is to be halved along it.
    side: Array
    #: The point at which the upper bound holds.
    points: Array


class Expansion(NamedTuple):
    """p = Σ table[β] c^β, over monomials that include every divisor of each. Monomial 0 is 1."""

    parent: Array
    variable: Array
    table: Array
    lengths: Array
    #: Rows of α, β and β − α with the binomial factor, by which c^β adds to T_α.
    terms: Array
    #: The exponents of each monomial over its degree, and whether they are all even.
    shares: Array
    is_even: Array
    #: The monomial that is each variable itself.
    linear: Array

    @classmethod
    def of(cls, curve: Polynomial, constant: Array) -> Expansion:
        """Build the expansion of p = curve + constant."""
        powers = np.vstack([curve.powers, np.eye(curve.variables)]).astype(np.int64)
        own, outline = _outline(powers.tobytes(), curve.variables)
        table = np.zeros((len(outline.parent), len(constant)))
        table[0] = constant
        np.add.at(table, own[: len(curve.table)], curve.table)
        return outline._replace(table=table, lengths=np.linalg.norm(table, axis=1))

    def bounds(self, centres: Array, halves: Array) -> Bounds:
        """Return the bounds for boxes with these centres and half-widths, one row each."""
        (count, rows), size = self.table.shape, len(self.linear)
        found = np.empty((len(centres), 4 + size))
        room = (empty_lanes(n) for n in (2 * count, (count + 1) * rows, 4 * size, 4 + size))
        _bounds(self, np.hstack([centres, halves]), found, *room)
        return Bounds(found[:, 0], found[:, 1], found[:, 2], found[:, 3].astype(int), found[:, 4:])


@functools.lru_cache(maxsize=8)
def _outline(power_bytes: bytes, size: int) -> tuple[Array, Expansion]:
    """Return the index of each given monomial, and an expansion that lacks only its table."""
    own, parent, variable, _ = closure(np.frombuffer(power_bytes, dtype=np.int64).reshape(-1, size))
    powers = np.zeros((len(parent), size), dtype=np.int64)
    for i in range(1, len(parent)):
        powers[i] = powers[parent[i]] + (np.arange(size) == variable[i])
    number = {tuple(row): i for i, row in enumerate(powers.tolist())}
    terms = [
        (number[alpha], i, number[tuple(np.subtract(beta, alpha))], _binomial(beta, alpha))
        for beta, i in number.items()
        for alpha in itertools.product(*(range(power + 1) for power in beta))
    ]
    shares = powers / np.maximum(powers.sum(axis=1, keepdims=True), 1)
    is_even, nothing = np.all(powers % 2 == 0, axis=1), np.zeros(0)
    outline = parent, variable, nothing, nothing, np.array(terms), shares, is_even, own[-size:]
    return own, Expansion(*outline)


def _binomial(beta: tuple[int, ...], alpha: tuple[int, ...]) -> int:
    return math.prod(map(math.comb, beta, alpha))


@kernel
def _bounds(
    p: Expansion,
    boxes: Array,
    found: Array,
    monomials: Array,
    series: Array,
    by_variable: Array,
    results: Array,
) -> None:
    size, (count, rows) = len(p.linear), p.table.shape
    m, taylor, out = lanes(monomials), lanes(series), lanes(results)
    box, x, bend = (
        lanes(by_variable),
        lanes(by_variable[2 * size :]),
        lanes(by_variable[3 * size :]),
    )
    residual = count * rows
    for first in range(0, len(boxes), WIDTH):
        used = min(WIDTH, len(boxes) - first)
        for lane in range(used):
            for j in range(2 * size):
                by_variable[j, lane] = boxes[first + lane, j]
        # The monomials of the centre come first, and then those of the half-widths.
        m[0] = m[count] = 1.0
        for i in range(1, count):
            m[i] = m[p.parent[i]] * box[p.variable[i]]
            m[count + i] = m[count + p.parent[i]] * box[size + p.variable[i]]
        for i in range(residual):
            taylor[i] = 0.0
        magnitude = spread(0.0)
        for alpha, beta, rest, binomial in p.terms:
            factor = binomial * m[rest] * m[count + alpha]
            magnitude += absolute(factor) * p.lengths[beta]
            for row in range(rows):
                taylor[alpha * rows + row] += factor * p.table[beta, row]
        length = _fit_linear_terms(p.linear, taylor, rows, residual, x)

        # u is the residual of that fit, over its length.
        inverse = where(length > 0.0, 1.0 / length, 0.0)
        lower, upper = inverse * _dot(taylor, 0, residual, rows), length
        for j in range(size):
            bend[j] = 0.0
        for alpha in range(size + 1, count):
            along = inverse * _dot(taylor, alpha * rows, residual, rows)
            lower -= where(along > 0.0, 0.0 if p.is_even[alpha] else 1.0, -1.0) * along
            change = sqrt(_dot(taylor, alpha * rows, alpha * rows, rows))
            upper += change
            for j in range(size):
                bend[j] += p.shares[alpha, j] * change
        out[2], out[3], most = 0.0, 0.0, spread(-1.0)
        for j in range(size):
            along = inverse * _dot(taylor, p.linear[j] * rows, residual, rows)
            lower -= absolute(along)
            cost = bend[j] + absolute(along) + along * x[j]
            out[2] = where(bend[j] > out[2], bend[j], out[2])
            out[3], most = where(cost > most, j, out[3]), where(cost > most, cost, most)
            out[4 + j] = box[j] + x[j] * box[size + j]
        out[0], out[1] = (
            lower - _ROUNDING_ALLOWANCE * magnitude,
            upper + _ROUNDING_ALLOWANCE * magnitude,
        )
        for lane in range(used):
            for j in range(4 + size):
                found[first + lane, j] = results[j, lane]


@compiled
def _fit_linear_terms(
    linear: Array, taylor: LaneArray, rows: int, residual: int, x: LaneArray
) -> Lanes:
    """Minimise |T_0 + Σ xⱼ Tⱼ| over |xⱼ| ≤ 1, by coordinate descent, and return that length.

    The vector itself is left in ``taylor`` from the index ``residual`` on.
    """
    for row in range(rows):
        taylor[residual + row] = taylor[row]
    for j in range(len(linear)):
        x[j] = 0.0
    for _ in range(_SWEEPS):
        for j in range(len(linear)):
            slope = linear[j] * rows
            square = _dot(taylor, slope, slope, rows)
            new = x[j] - where(square > 0.0, _dot(taylor, slope, residual, rows) / square, 0.0)
            new = where(new > 1.0, 1.0, where(new < -1.0, -1.0, new))
            for row in range(rows):
                taylor[residual + row] += (new - x[j]) * taylor[slope + row]
            x[j] = new
    return sqrt(_dot(taylor, residual, residual, rows))


@compiled
def _dot(vectors: LaneArray, first: int, second: int, rows: int) -> Lanes:
    total = spread(0.0)
    for row in range(rows):
        total += vectors[first + row] * vectors[second + row]
    return total
