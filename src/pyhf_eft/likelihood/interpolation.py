"""pyhf's interpolation codes as matrix products, with derivatives. The batch axis is last."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyhf_eft.polynomial import Array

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


class Shifts:
    """The sum of all histosys: odd(α)·(hi − lo)/2 + even(α)·(hi + lo)/2, measured from nominal.

    ``up`` and ``down`` have the shape (parameters, cells).
    """

    def __init__(self, up: Array, down: Array, code: str) -> None:
        self.table: Array = np.stack([up - down, up + down]) / 2
        self._flat = self.table.reshape(-1, up.shape[1])
        self._code = code

    def __call__(self, alpha: Array) -> tuple[Array, Array]:
        """The shift of each cell, and the slopes of the odd and even parts."""
        values, slopes = np.empty((2, 2, *alpha.shape))
        values[0], slopes[0] = alpha, 1.0
        if self._code == "code0":
            values[1], slopes[1] = np.abs(alpha), np.where(alpha < 0, -1.0, 1.0)
        else:
            inner = np.clip(alpha, -1.0, 1.0)
            square = inner * inner
            if self._code == "code4p":
                values[1] = square * (1.875 + square * (0.375 * square - 1.25)) + np.abs(
                    alpha - inner
                )
                slopes[1] = inner * (3.75 + square * (2.25 * square - 5.0))
            else:  # code2 as pyhf evaluates it, with its jumps at ±1
                values[0] -= alpha > 1
                values[1] = np.where(alpha == inner, square, 2 * np.abs(values[0]))
                slopes[1] = 2 * inner
        return self._flat.T @ values.reshape(-1, alpha.shape[1]), slopes

    def pull_back(self, slopes: Array, by_cell: Array) -> Array:
        """∂f/∂α from ∂f/∂shift."""
        return ((self._flat @ by_cell).reshape(slopes.shape) * slopes).sum(axis=0)


class Factors:
    """The product of all normsys on each block, which is one sample in one channel.

    ``hi`` and ``lo`` have the shape (parameters, blocks). Each factor is a polynomial in α
    clipped to ±1, times an exponential in the rest of α. Code 1 has no polynomial part.
    """

    def __init__(self, hi: Array, lo: Array, code: str) -> None:
        up, down = np.log(hi), np.log(lo)
        self._logs = np.stack([up, -down])
        self._edge = 1.0 if code == "code4" else 0.0
        ends = [hi, lo, hi * up, -lo * down, hi * up**2, lo * down**2, np.ones(hi.shape)]
        self._series = np.stack(ends, axis=-1) @ np.linalg.inv(_CONDITIONS).T
        self._series[..., 0] = 1.0
        self._series[(hi == 1) & (lo == 1), 1:] = 0.0
        slopes = self._series[..., 1:] * _ORDERS[1:]
        self._slopes = np.ascontiguousarray(slopes.transpose(0, 2, 1))

    def __call__(self, alpha: Array) -> tuple[Array, Callable[[Array | None], Array]]:
        """The product on each block, and a function that turns ∂f/∂ln(product) into ∂f/∂α.

        For one point and given None, that function returns ∂ln(product)/∂α of every block.
        """
        inner = np.clip(alpha, -self._edge, self._edge)
        powers = np.empty((7, *alpha.shape))
        powers[0] = 1.0
        for order in range(1, 7):
            np.multiply(powers[order - 1], inner, out=powers[order])
        factors = self._series @ powers.transpose(1, 0, 2)
        sides = np.stack([alpha >= self._edge, alpha < -self._edge])
        logs = self._logs.reshape(-1, self._logs.shape[2])
        exponent = logs.T @ (sides * (alpha - inner)).reshape(-1, alpha.shape[1])

        def pull_back(weights: Array | None) -> Array:
            inside = ~(sides[0] | sides[1])
            if weights is None:
                slope = np.einsum("pok,op->pk", self._slopes, powers[:6, :, 0]) / factors[..., 0]
                return inside * slope + (sides * self._logs).sum(axis=0)
            slope = np.einsum("pob,opb->pb", self._slopes @ (weights / factors), powers[:6])
            return inside * slope + (sides * (logs @ weights).reshape(sides.shape)).sum(axis=0)

        return factors.prod(axis=0) * np.exp(exponent), pull_back
