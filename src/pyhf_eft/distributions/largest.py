"""The upper envelope of several distributions of q, for a truth that is known only roughly."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhf_eft.distributions.base import Distribution, Estimate
from pyhf_eft.distributions.weighted import Weighted
from pyhf_eft.polynomial import Array


class Largest(Distribution):
    """Each p-value is the largest among some distributions of weighted toys."""

    name = "toys"
    has_toys = True
    sampled = True

    def __init__(self, parts: Sequence[Weighted]) -> None:
        self.parts = parts

    def estimate(self, q: float) -> Estimate:
        return max(part.estimate(q) for part in self.parts)

    def pvalue(self, q: float) -> float:
        return self.estimate(q).value

    def error(self, q: float) -> float:
        return self.estimate(q).error

    def is_doubtful(self, q: float) -> bool:
        """Whether the weights behind the p-value cannot be trusted."""
        return max(self.parts, key=lambda part: part.estimate(q)).is_doubtful(q)

    def around(self, q: float) -> Largest:
        return Largest([part.around(q) for part in self.parts])

    def rough_sf(self, q: Sequence[float]) -> Array:
        """``sf`` at rising values, from the toys that the observed p-value has needed."""
        return np.max([part.rough_sf(q) for part in self.parts], axis=0)

    def _sf(self, t: float) -> float:
        return max(float(part.sf(t)) for part in self.parts)

    def _isf(self, p: float) -> float:
        return max(float(part.isf(p)) for part in self.parts)

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        # Each quantile of the envelope is the largest of the parts' quantiles.
        draws = [np.sort(part.rvs(count, rng)) for part in self.parts]
        return rng.permutation(np.max(draws, axis=0))
