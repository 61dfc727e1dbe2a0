"""pyhf's interpolation codes for histosys and normsys, with their first two derivatives.

They reproduce pyhf 0.7 to rounding, including the jumps of its code 2.
"""

from __future__ import annotations

import numpy as np

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import Lanes, absolute, spread, where
from pyhf_eft.polynomial import Array

HISTOSYS_CODES = ("code4p", "code0", "code2")
CODE4P, CODE0, CODE2 = range(3)

_ORDERS = np.arange(7.0)
# Value, slope and curvature of 1, α, …, α⁶ at α = +1 and −1, then the value at 0.
_CONDITIONS = np.array(
    [
        factor * sign ** (_ORDERS - derivative)
        for derivative, factor in enumerate((np.ones(7), _ORDERS, _ORDERS * (_ORDERS - 1)))
        for sign in (1.0, -1.0)
    ]
    + [_ORDERS == 0]
)


@compiled
def clipped(alpha: Lanes, edge: float) -> Lanes:
    """α, or the nearer of ±edge if it lies beyond."""
    return where(alpha > edge, edge, where(alpha < -edge, -edge, alpha))


@compiled
def histosys_parts(alpha: Lanes, code: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """odd(α), even(α), even′ and even″. The slope of odd is 1.

    A histosys adds odd(α)·(hi − lo)/2 + even(α)·((hi + lo)/2 − nominal) to its sample.
    """
    if code == CODE0:
        return alpha, absolute(alpha), where(alpha < 0.0, -1.0, 1.0), spread(0.0)
    inner = clipped(alpha, 1.0)
    square = inner * inner
    if code == CODE4P:
        even = square * (1.875 + square * (0.375 * square - 1.25)) + absolute(alpha - inner)
        slope = inner * (3.75 + square * (2.25 * square - 5.0))
        return alpha, even, slope, 3.75 + square * (11.25 * square - 15.0)
    # Code 2 as pyhf 0.7 evaluates it, with its jumps at ±1.
    odd, outside = alpha - where(alpha > 1.0, 1.0, 0.0), absolute(alpha) > 1.0
    return odd, where(outside, 2.0 * absolute(odd), square), 2.0 * inner, where(outside, 0.0, 2.0)


def normsys_table(hi: Array, lo: Array) -> Array:
    """For each normsys: the factors of α to α⁶ in code 4, ln hi, −ln lo, and its even part."""
    up, down = np.log(hi), np.log(lo)
    ends = [hi, lo, hi * up, -lo * down, hi * up**2, lo * down**2, np.ones(hi.shape)]
    series = np.stack(ends, axis=-1) @ np.linalg.inv(_CONDITIONS).T
    return np.column_stack([series[:, 1:], up, -down, (hi + lo) / 2 - 1])


@compiled
def normsys_parts(alpha: Lanes, edge: float, row: Array) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The factor F as a polynomial and an exponent, then F′/F and F″/F.

    The polynomial holds up to α = ±``edge``, which is 1 for code 4 and 0 for code 1. ``row`` is
    one of :func:`normsys_table`.
    """
    inner = clipped(alpha, edge)
    value, slope, half_bend = spread(row[5]), spread(0.0), spread(0.0)
    for order in range(5, -1, -1):
        half_bend = half_bend * inner + slope
        slope = slope * inner + value
        value = value * inner + (row[order - 1] if order else 1.0)
    log = where(alpha < 0.0, row[7], row[6])
    inside, inverse = absolute(alpha) < edge, 1.0 / value
    return (
        value,
        log * (alpha - inner),
        where(inside, slope * inverse, log),
        where(inside, 2.0 * half_bend * inverse, log * log),
    )
