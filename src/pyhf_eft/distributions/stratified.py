"""The distribution of q in toys, of which only those that matter are fitted.

Generating a toy, and its statistic s in the Gaussian limit, costs far less than a fit. So many
toys are generated and sorted by s into strata. A few of each stratum are fitted, and then more
where q falls on both sides of the threshold that is asked about (Neyman's allocation). Each
stratum counts by its size, so a poor prediction costs time, but biases nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyhf_eft.distributions.base import Distribution
from pyhf_eft.distributions.empirical import TIE
from pyhf_eft.exceptions import FitError
from pyhf_eft.polynomial import Array

#: How many toys are generated for each one of the plain run whose error is the aim, and at
#: least.
GENERATED, LEAST_GENERATED = 6, 3000
#: The share of the toys below the upper edge of each stratum. Thresholds lie mostly in the tail.
_EDGES = np.array(
    [0.15, 0.3, 0.45, 0.58, 0.69, 0.78, 0.85, 0.9, 0.93, 0.955, 0.975, 0.988, 0.996, 1]
)
#: The fewest toys of a stratum that are fitted, and that share of a plain run's.
_LEAST_FITTED, _LEAST_SHARE = 8, 0.06
#: A stratum's probability is steadied by that of a smooth model, which counts as so many toys: in
#: the error, and where it decides what to fit, so that a stratum's own luck hardly does.
_PRIOR_IN_ERROR, _PRIOR_IN_CHOICE = 4.0, 60.0
#: The rounds of fitting for one threshold, and the excess over the wanted variance that will do.
_ROUNDS, _ENOUGH = 3, 1.1
#: A p-value above this decides nothing, and needs no smaller error than this one has.
_LARGE = 0.5


class Stratified(Distribution):
    """``predicted`` holds s of each toy, and ``fit`` gives q, or NaN, of the toys that it is told.

    A p-value is as precise as that of ``plain`` toys that are all fitted. That aim may be
    lowered for some p-values.
    """

    name = "toys"
    sampled = True

    def __init__(self, predicted: Array, fit: Callable[[Array], Array], plain: float) -> None:
        self._root, self._fit, self.plain = np.sqrt(np.maximum(predicted, 0.0)), fit, plain
        order = np.argsort(predicted, kind="stable")
        ends = np.unique(np.ceil(_EDGES * len(order)).astype(int))
        # Within a stratum, toys are taken in the order of their generation, which is random.
        self._strata = [np.sort(part) for part in np.split(order, ends[:-1])]
        self._sizes = np.diff(ends, prepend=0)
        self._shares = self._sizes / len(order)
        self._tried = np.zeros(len(ends), dtype=int)
        self._q = np.full(len(order), np.nan)
        self._fit_up_to(np.maximum(_LEAST_SHARE * plain * self._shares, _LEAST_FITTED))

    @property
    def fitted(self) -> int:
        """The number of toys whose fit was tried."""
        return int(self._tried.sum())

    @property
    def failed(self) -> int:
        """The number of those whose fit failed."""
        return self.fitted - int(np.sum(~np.isnan(self._q)))

    def pvalue(self, q: float) -> float:
        """The data count as one more toy."""
        if q == math.inf and np.nanmax(self._q) < q:
            return 0.0
        count = len(self._q)
        return 1.0 if q <= TIE else (self._sf(q - TIE) * count + 1) / (count + 1)

    def error(self, q: float) -> float:
        if self.pvalue(q) in (0.0, 1.0):
            return 0.0
        return math.sqrt(self._variance(self._chances(q - TIE, _PRIOR_IN_ERROR)))

    def _sf(self, t: float) -> float:
        self._refine(t, _LARGE)
        values, weights = self._weighted()
        return min(float(weights[values > t].sum()), 1.0)

    def _isf(self, p: float) -> float:
        self._refine(self._quantile(p), 1.0)
        return self._quantile(p)

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        values, weights = self._weighted()
        return rng.choice(values, count, p=weights)

    def __getstate__(self) -> dict[str, object]:
        """A copy keeps the toys that were fitted, but fits no more."""
        return {**vars(self), "_fit": None}

    def _values(self) -> list[Array]:
        return [q[~np.isnan(q)] for q in (self._q[stratum] for stratum in self._strata)]

    def _weighted(self) -> tuple[Array, Array]:
        values = self._values()
        counts = np.array([len(one) for one in values])
        weights = np.repeat(self._shares / np.maximum(counts, 1), counts)
        return np.concatenate(values), weights / weights.sum()

    def _quantile(self, p: float) -> float:
        values, weights = self._weighted()
        order = np.argsort(values)
        place = int(np.searchsorted(np.cumsum(weights[order]), 1 - p - 1e-12))
        return float(values[order[min(place, len(order) - 1)]])

    def _chances(self, t: float, prior: float) -> Array:
        """The probability of q > t in each stratum.

        The model is that √q follows √s, with the scatter that is seen in all strata together.
        """
        done = np.flatnonzero(np.isfinite(self._q))
        x, y = self._root[done], np.sqrt(self._q[done])
        slope = max(np.cov(x, y)[0, 1] / (x.var() + 1e-12), 0.0) if len(x) > 1 else 0.0
        scatter = np.sort(y - slope * x)
        chances = []
        for stratum, values in zip(self._strata, self._values(), strict=True):
            needed = math.sqrt(max(t, 0.0)) - slope * self._root[stratum[:64]]
            above = len(scatter) - np.searchsorted(scatter, needed).mean()
            model = (above + 0.25) / (len(scatter) + 0.5)
            chances.append((np.sum(values > t) + prior * model) / (len(values) + prior))
        return np.array(chances)

    def _variance(self, chances: Array) -> float:
        """That of a run that fits all toys, and what not fitting some of them adds."""
        p, counts = self._shares @ chances, np.maximum([len(one) for one in self._values()], 1)
        skipped = self._shares**2 * chances * (1 - chances) * (1 / counts - 1 / self._sizes)
        return float(p * (1 - p) / len(self._q) + skipped.sum())

    def _refine(self, t: float, large: float) -> None:
        for _ in range(_ROUNDS if self._fit is not None else 0):
            chances = self._chances(t, _PRIOR_IN_CHOICE)
            p = float(self._shares @ chances)
            aimed = min(p, large)
            goal = max(aimed * (1 - aimed), 1 / self.plain) / self.plain
            if self._variance(chances) <= _ENOUGH * goal:
                return
            spread = self._shares * np.sqrt(chances * (1 - chances))
            allowed = goal - p * (1 - p) / len(self._q) + np.sum(spread**2 / self._sizes)
            # No round more than triples a stratum, since the model improves with each.
            self._fit_up_to(
                np.minimum(
                    spread * spread.sum() / allowed,
                    3 * self._tried + 0.1 * self.plain * self._shares,
                )
            )

    def _fit_up_to(self, counts: Array) -> None:
        wanted = np.clip(np.ceil(counts).astype(int), self._tried, self._sizes)
        new = zip(self._strata, self._tried, wanted, strict=True)
        toys = np.sort(np.concatenate([stratum[first:last] for stratum, first, last in new]))
        if len(toys):
            self._q[toys], self._tried = self._fit(toys), wanted
        if self.failed == self.fitted:
            raise FitError(f"the fits of all {self.failed} toys failed")
