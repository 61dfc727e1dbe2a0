"""Distributions of q that combine several from weighted toys."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from pyhf_eft.distributions.base import Distribution, Estimate
from pyhf_eft.distributions.empirical import TIE_TOLERANCE
from pyhf_eft.distributions.weighted import Weighted
from pyhf_eft.polynomial import Array

_Part = TypeVar("_Part", bound=Distribution)

#: A p-value is not the largest if its first estimate lies this many errors below another's. If that
#: is wrong, the two differ by little.
_MIN_ERRORS_BELOW = 2.0


class _Combined(Distribution, Generic[_Part]):
    name = "toys"
    has_toys = True
    sampled = True

    def __init__(self, parts: Sequence[_Part]) -> None:
        self.parts = parts

    def pvalue(self, q: float) -> float:
        return self.estimate(q).value

    def error(self, q: float) -> float:
        return self.estimate(q).error


class Largest(_Combined[Distribution]):
    """Each p-value is the largest among the parts, for a truth that is known only roughly."""

    def estimate(self, q: float) -> Estimate:
        return max(part.estimate(q) for part in rivals(self.parts, q))

    def is_doubtful(self, q: float) -> bool:
        """Whether the weights behind the p-value cannot be trusted."""
        return max(rivals(self.parts, q), key=lambda part: part.estimate(q)).is_doubtful(q)

    def around(self, q: float) -> Largest:
        return Largest([part.around(q) for part in rivals(self.parts, q)])

    def rough_sf(self, q: Sequence[float]) -> Array:
        """``sf`` at any values, from the toys that the observed p-value has needed."""
        return np.max([getattr(part, "rough_sf", part.sf)(q) for part in self.parts], axis=0)

    def _sf(self, t: float) -> float:
        return max(float(part.sf(t)) for part in self.parts)

    def _isf(self, p: float) -> float:
        return max(float(part.isf(p)) for part in self.parts)

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        # Each quantile of the envelope is the largest of the parts' quantiles.
        draws = [np.sort(part.rvs(count, rng)) for part in self.parts]
        return rng.permutation(np.max(draws, axis=0))


def rivals(parts: Sequence[_Part], q: float) -> list[_Part]:
    """The parts whose p-value may be the largest. The others need no more toys."""
    weighted = [part for part in parts if isinstance(part, Weighted)]
    if len(weighted) < 2 or q <= TIE_TOLERANCE:
        return list(parts)
    found = [part.first_estimate(q) for part in weighted]
    top = max(found)
    return [
        part
        for part, one in zip(parts, found, strict=True)
        if top.is_bound
        or top.value - one.value <= _MIN_ERRORS_BELOW * math.hypot(top.error, one.error)
    ]


class Blend(_Combined[Distribution]):
    """The weighted mean of estimates of one distribution, which passes from one to the next."""

    def __init__(self, parts: Sequence[Distribution], shares: Sequence[float]) -> None:
        super().__init__(parts)
        self._shares = np.array(shares)

    def estimate(self, q: float) -> Estimate:
        # The parts have common random numbers, so their errors are added as if fully correlated.
        values, errors, are_bounds = zip(*(part.estimate(q) for part in self.parts), strict=True)
        return Estimate(self._mean(values), self._mean(errors), any(are_bounds))

    def is_doubtful(self, q: float) -> bool:
        """Whether the weights behind the chief part of the p-value cannot be trusted."""
        return self.parts[int(self._shares.argmax())].is_doubtful(q)

    def _sf(self, t: float) -> float:
        return self._mean([part.sf(t) for part in self.parts])

    def _isf(self, p: float) -> float:
        return self._mean([part.isf(p) for part in self.parts])

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        draws = np.array([part.rvs(count, rng) for part in self.parts])
        return draws[rng.choice(len(draws), count, p=self._shares), np.arange(count)]

    def _mean(self, values: Sequence[float]) -> float:
        # Equal values stay exactly equal, as a p-value of 1 and the q of a tie must.
        return float(values[0] if len(set(values)) == 1 else self._shares @ values)
