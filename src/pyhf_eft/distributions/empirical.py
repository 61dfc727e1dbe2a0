"""The distribution of q in toys."""

from __future__ import annotations

import math

import numpy as np

from pyhf_eft.distributions.base import Distribution
from pyhf_eft.exceptions import FitError
from pyhf_eft.polynomial import Array

#: Toy fits resolve q to this, so closer values are ties. Without nuisance parameters q is
#: discrete, and ties carry real probability.
TIE = 1e-5


class Empirical(Distribution):
    """Values of q from toys; NaN marks a toy whose fit failed."""

    name = "toys"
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
        above = len(self.values) - int(np.searchsorted(self.values, q - TIE))
        return (above + 1) / (len(self.values) + 1)

    def error(self, q: float) -> float:
        p = self.pvalue(q)
        return math.sqrt(p * (1 - p) / len(self.values))

    def _sf(self, t: float) -> float:
        return float(np.mean(self.values > t))

    def _isf(self, p: float) -> float:
        return float(self.values[max(math.ceil((1 - p) * len(self.values)) - 1, 0)])

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.choice(self.values, count)
