"""The distribution of q in plain toys.

A p-value is (k + 1)/(n + 1), which under the hypothesis falls to α or below with a probability of
at most α (Phipson and Smyth, Stat. Appl. Genet. Mol. Biol. 9 (2010) 39). If no toy reaches q,
``estimate`` gives a Clopper–Pearson upper bound.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from pyhf_eft.distributions.base import Distribution, Estimate
from pyhf_eft.exceptions import FitError
from pyhf_eft.polynomial import Array

#: Values of q that are closer than this count as equal. It is ten times the tolerance of a toy's
#: fit. For counts without auxiliary data q is discrete, and ties have a real probability.
TIE_TOLERANCE = 1e-5
#: The fewest toys beyond a critical value that can locate it. With fewer, the p-value there is
#: uncertain by half of itself or more.
MIN_TOYS_IN_TAIL = 5


class Empirical(Distribution):
    """Values of q from toys; NaN marks a toy whose fit failed."""

    name = "toys"
    has_toys = True
    sampled = True

    def __init__(self, values: Array) -> None:
        self.values: Array = np.sort(values[~np.isnan(values)])
        self.fitted = len(values)
        self.failed = len(values) - len(self.values)
        if not len(self.values):
            raise FitError(f"the fits of all {self.failed} toys failed")

    def pvalue(self, q: float) -> float:
        """(k + 1)/(n + 1) for k of n toys at or above q: the data count as one more toy."""
        if q == math.inf and self.values[-1] < q:
            return 0.0
        return (self.reaching(q) + 1) / (len(self.values) + 1)

    def reaching(self, q: float) -> int:
        """The number of toys at or above q."""
        return len(self.values) - int(np.searchsorted(self.values, q - TIE_TOLERANCE))

    def bound(self, q: float) -> Estimate:
        """The upper bound on the p-value at 95% confidence (Clopper and Pearson)."""
        above, count = self.reaching(q), len(self.values)
        p = float(special.betaincinv(above + 1, count - above, 0.95)) if above < count else 1.0
        return Estimate(p, p, True)

    def estimate(self, q: float) -> Estimate:
        return super().estimate(q) if q == math.inf or self.reaching(q) else self.bound(q)

    def error(self, q: float) -> float:
        p = self.pvalue(q)
        return math.sqrt(p * (1 - p) / len(self.values))

    def _sf(self, t: float) -> float:
        return float(np.mean(self.values > t))

    def _isf(self, p: float) -> float:
        return float(self.values[max(math.ceil((1 - p) * len(self.values)) - 1, 0)])

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.choice(self.values, count)
