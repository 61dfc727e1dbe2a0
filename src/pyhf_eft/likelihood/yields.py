"""The fast path: HistFactory rates and their analytic derivatives from flat tables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhf_eft.likelihood.binned import Pullback
from pyhf_eft.likelihood.information import Layout, summation
from pyhf_eft.likelihood.interpolation import Factors, Shifts
from pyhf_eft.polynomial import Array


@dataclass(frozen=True)
class Tables:
    """A model as arrays over cells: (position of the sample in its channel, bin), flattened."""

    bins: int
    nominal: Array
    #: The EFT factor of each cell: a constant, then one row per monomial.
    polynomial: Array
    #: The block, one sample in one channel, of each cell.
    blocks: Array
    shifts: Shifts
    shift_parameters: Array
    factors: Factors
    factor_parameters: Array
    #: The parameters that multiply each cell as they are, in layers; see ``values``.
    layers: Array
    #: The value of each of pyhf's parameters when not free, then a 1 that pads the layers.
    values: Array
    free: Array
    clip_sample: float | None
    clip_bin: float | None
    #: What samples that have no cell add to every bin once clipped.
    clipped_rest: float


class _State(NamedTuple):
    """Per cell: the yield, and its derivative in the EFT factor, the shift and each layer."""

    rates: Array
    value: Array
    by_eft: Array
    by_shift: Array
    by_layer: Array


class FastYields:
    """Rates from tables. Internally the batch axis is last, which makes gathers contiguous."""

    analytic = True

    def __init__(self, tables: Tables, constrained: Array) -> None:
        self._tables = tables
        size, cells = len(tables.values), len(tables.nominal)
        self._bin_of = np.tile(np.arange(cells) % tables.bins, len(tables.layers))
        self._by_parameter = summation(tables.layers.ravel(), size)
        self._by_block = summation(tables.blocks, int(tables.blocks.max()) + 1)
        first, last = np.full(size, cells), np.full(size, -1)
        np.minimum.at(first, tables.layers.ravel(), self._bin_of)
        np.maximum.at(last, tables.layers.ravel(), self._bin_of)
        local = (first == last)[tables.free] & constrained
        self.layout = Layout.of(np.where(local, last[tables.free], -1), tables.bins)
        # The Jacobian column of each parameter; those without one go to a spare last column.
        self._column = np.full(size, len(self.layout.shared))
        self._column[tables.free[self.layout.shared]] = np.arange(len(self.layout.shared))

    def _parameters(self, theta: Array) -> Array:
        x = np.repeat(self._tables.values[:, None], len(theta), axis=1)
        x[self._tables.free] = theta.T
        return x

    def _state(self, m: Array, x: Array, shift: Array, factor: Array) -> _State:
        tables = self._tables
        eft = tables.polynomial[0, :, None] + tables.polynomial[1:].T @ m.T
        base = tables.nominal[:, None] + shift
        layers = x[tables.layers]
        # Products that leave one factor out, since any of them may be 0.
        by_layer = np.empty(layers.shape)
        scale = factor[tables.blocks]
        for index, layer in enumerate(layers):
            by_layer[index] = scale
            by_layer[:index] *= layer
            scale = scale * layer
        by_shift, by_eft = scale * eft, scale * base
        value = total = by_eft * eft
        by_layer *= base * eft
        moving = None
        if tables.clip_sample is not None:
            moving, total = value >= tables.clip_sample, np.maximum(value, tables.clip_sample)
        rates = total.reshape(-1, tables.bins, len(m)).sum(axis=0) + tables.clipped_rest
        if tables.clip_bin is not None:
            above = np.tile(rates >= tables.clip_bin, (len(value) // tables.bins, 1))
            moving = above if moving is None else moving & above
            rates = np.maximum(rates, tables.clip_bin)
        if moving is None:
            return _State(rates, value, by_eft, by_shift, by_layer)
        return _State(rates, value * moving, by_eft * moving, by_shift * moving, by_layer * moving)

    def evaluate(self, m: Array, theta: Array) -> tuple[Array, Pullback]:
        tables, x = self._tables, self._parameters(theta)
        shift, slopes = tables.shifts(x[tables.shift_parameters])
        factor, through_factors = tables.factors(x[tables.factor_parameters])
        state = self._state(m, x, shift, factor)

        def pull_back(by_rate: Array) -> tuple[Array, Array]:
            weight = np.tile(by_rate.T, (len(tables.nominal) // tables.bins, 1))
            gradient = self._by_parameter @ (state.by_layer * weight).reshape(-1, len(m))
            gradient[tables.shift_parameters] += tables.shifts.pull_back(
                slopes, state.by_shift * weight
            )
            gradient[tables.factor_parameters] += through_factors(
                self._by_block @ (state.value * weight)
            )
            return (tables.polynomial[1:] @ (state.by_eft * weight)).T, gradient[tables.free].T

        return state.rates.T, pull_back

    def jacobian(self, m: Array, theta: Array) -> tuple[Array, Array, Array, Array]:
        tables, x = self._tables, self._parameters(theta[None])
        shift, slopes = tables.shifts(x[tables.shift_parameters])
        factor, through_factors = tables.factors(x[tables.factor_parameters])
        state = self._state(m[None], x, shift, factor)
        grid = (len(tables.nominal) // tables.bins, tables.bins)

        def by_bin(table: Array, weight: Array) -> Array:
            return np.einsum("psb,sb->pb", table.reshape(-1, *grid), weight.reshape(grid))

        width = len(self.layout.shared) + 1
        entries = self._column[tables.layers.ravel()] * tables.bins + self._bin_of
        shared = np.zeros((width, tables.bins))
        np.add.at(shared.reshape(-1), entries, state.by_layer.ravel())
        parts = by_bin(tables.shifts.table, state.by_shift).reshape(2, -1, tables.bins)
        shared[self._column[tables.shift_parameters]] += (parts * slopes).sum(axis=0)
        logs = through_factors(None)[:, tables.blocks]
        shared[self._column[tables.factor_parameters]] += by_bin(logs, state.value)
        local = (self._by_parameter @ state.by_layer.ravel())[tables.free[self.layout.local]]
        terms = by_bin(tables.polynomial[1:], state.by_eft)
        return state.rates[:, 0], terms.T, shared[:-1].T, local
