"""Which fits to start again from elsewhere, and from where.

Products of large variations have minima that no single parameter leads to. The first new start is
at the auxiliary data, and the rest are scattered around them.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyhf_eft.fitting.minima import Minima
from pyhf_eft.polynomial import Array

#: A parameter is wild if it has a normsys with a logarithm beyond this, such as the 0.01 of a
#: sample without simulated events. All fits of its likelihood are restarted.
_WILD = 1.5
#: Restarts cost little where the Jacobian has no more than so many numbers. There a parameter is
#: wild already if it changes a yield or a term by this share.
_SMALL, _LARGE_SHARE = 64, 0.25
#: Another fit is restarted if so many of its trials were too high.
_SETBACKS = 3
#: So is one in which lopsided variations bend −ln L this many times as much as their constraint.
#: Toys are spared that, since they lie near the model.
_STRAINED = 2.0
#: The restarts of a fit of the data, and of a wild one. A toy gets one, and if it is wild as many
#: more as have Jacobians of so many numbers together.
_RESTARTS, _WILD_RESTARTS, _TOY_BUDGET = 4, 12, 6000
#: The global fit of a wild toy gets this share of those.
_FREE_SHARE = 0.25
#: The spread of a restart in all pulls, or in the wild ones alone.
_SCATTER, _WILD_SCATTER = 0.7, 1.2
#: Where the restarts of a global fit put the coefficients, in units of their size.
_MULTIPLES = np.array([-1.0, -3.0, 3.0, -0.3, 0.3, 1.0])
#: A factor below this hides its sample from the fit, so a restart puts it back.
_ASLEEP = 1e-3


class Restarts:
    """For one likelihood, given the scales of c and the places of what multiplies the terms."""

    def __init__(self, likelihood: Any, scale: Array, undoing: Array) -> None:
        self._likelihood, self._scale = likelihood, scale
        nuisances, normsys = likelihood.nuisances, likelihood.yields.tables.normsys
        places = np.arange(len(nuisances.start))
        #: Which nuisance parameters are pulls, with their auxiliary datum near 0.
        self.alphas = nuisances.constrained & (nuisances.lower < 0) & (nuisances.upper > 0)
        self._is_undoing = np.isin(len(scale) + places, undoing)
        columns = normsys.column.astype(np.int64) - len(likelihood.monomials)
        self._wild = np.isin(places, columns[np.abs(normsys.values[:, 6:8]).max(axis=1) > _WILD])
        self._numbers = len(likelihood.bins) * max(likelihood.layout.shared, 1)
        self._affordable = min(_TOY_BUDGET // self._numbers, _WILD_RESTARTS)
        if self._numbers <= _SMALL:
            for place in np.flatnonzero(self.alphas[: likelihood.layout.shared]):
                self._wild[place] |= self._is_large(places == place)

    def of_data(self, found: Minima, data: Array, among: Array) -> tuple[Array, Array]:
        """Rows and starts for some fits of the data."""
        strained = np.any(np.abs(found.even) > _STRAINED, axis=1)
        rows = np.intersect1d(self._rugged(found, strained), among)
        return self._starts(found.x, rows, data, _WILD_RESTARTS if self._wild.any() else _RESTARTS)

    def of_toys(self, found: Minima, data: Array, typical: Array) -> tuple[Array, Array]:
        """The same for the conditional fits of toys, which started at the ``typical`` θ."""
        rows = self._rugged(found)
        if not self._wild.any():
            return self._starts(found.x, rows, data, 1)
        # Right at the auxiliary data a wild model is far from the counts, and slow to fit.
        aux = data[rows][:, self._likelihood.constraints.slot]
        halfway = np.hstack(
            [found.x[rows, : len(self._scale)], np.where(self.alphas, (aux + typical) / 2, typical)]
        )
        others, starts = self._starts(found.x, rows, data, self._affordable)
        return np.concatenate([rows, others]), np.vstack([halfway, starts])

    def of_free_toys(self, found: Minima, data: Array) -> tuple[Array, Array]:
        """The same for their global fits, which start from restarted ones and need fewer."""
        if self._numbers <= _SMALL:
            return self.of_global(found.x, data)
        rows = np.arange(len(data) if self._wild.any() else 0)
        return self._starts(found.x, rows, data, math.ceil(_FREE_SHARE * self._affordable))

    def of_global(self, x: Array, data: Array) -> tuple[Array, Array]:
        """Rows of global fits x, and starts with other coefficients too, if any pull is wild."""
        rows = np.arange(len(x) if self._wild.any() else 0)
        rows, starts = self._starts(x, rows, data, _WILD_RESTARTS)
        c, multiples = (
            starts[:, : len(self._scale)],
            _MULTIPLES.repeat(len(rows) // len(_MULTIPLES)),
        )
        c[:] = multiples[:, None] * np.copysign(np.maximum(np.abs(c), self._scale), c)
        return rows, starts

    def _rugged(self, found: Minima, strained: Array | bool = False) -> Array:
        is_rugged = (found.setbacks >= _SETBACKS) | self._wild.any() | strained
        return np.flatnonzero(is_rugged & np.isfinite(found.deviance))

    def _is_large(self, pull: Array) -> bool:
        likelihood = self._likelihood
        sm, nominal = np.zeros(len(likelihood.monomials)), likelihood.nuisances.nominal
        varied = (likelihood.linearise(sm, nominal + alpha * pull) for alpha in (0.0, -1.0, 1.0))
        middle, *ends = (np.column_stack([one.rates, one.terms]) for one in varied)
        return bool(np.any(np.abs(ends - middle) > _LARGE_SHARE * np.abs(middle)))

    def _starts(self, x: Array, rows: Array, data: Array, count: int) -> tuple[Array, Array]:
        if not (count and len(rows) and self.alphas.any()):
            return rows[:0], x[:0].copy()
        c, theta = np.hsplit(x[rows], [len(self._scale)])
        aux = data[rows][:, self._likelihood.constraints.slot]
        stays = (theta > _ASLEEP) | self._is_undoing | self.alphas
        awake = np.where(stays, theta, self._likelihood.nuisances.nominal)
        starts = []
        for turn in range(count):
            only_wild = self._wild.any() and turn % 2 == 0
            moved, spread = (self._wild, _WILD_SCATTER) if only_wild else (self.alphas, _SCATTER)
            scatter = spread * np.random.default_rng(turn).standard_normal(theta.shape[1])
            starts.append(np.hstack([c, np.where(moved, aux + scatter * (turn > 0), awake)]))
        return np.tile(rows, count), np.vstack(starts)
