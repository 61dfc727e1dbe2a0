"""The distribution of q for a model that moves along a line, which may end (paper §3.2, §5.1).

The best fit is the projection of the data onto the line, clipped to its ends. So the tail of q is a
sum of two normal tails, in closed form.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from pyhf_eft.distributions.base import Distribution, check_range, normal_pdf
from pyhf_eft.polynomial import Array


class Line(Distribution):
    """A line that ends ``below`` and ``above`` the tested point, with data around ``centre``."""

    def __init__(
        self, below: float = math.inf, above: float = math.inf, centre: float = 0.0
    ) -> None:
        self._below, self._above, self._centre = below, above, centre
        ends = math.isfinite(below) + math.isfinite(above)
        self.name = ("chi2", "half-line", "segment")[ends]

    def _crossings(self, t: float) -> list[tuple[float, float]]:
        """For each side, return the distance z from the centre at which q = t, and dz/dq there."""
        root, found = math.sqrt(t), []
        for end, centre in ((self._below, -self._centre), (self._above, self._centre)):
            if root < end:
                found.append((root - centre, 0.5 / root if root else math.inf))
            elif end > 0:
                found.append(((t + end * end) / (2 * end) - centre, 0.5 / end))
        return found

    def _sf(self, t: float) -> float:
        return min(1.0, float(sum(special.ndtr(-z) for z, _ in self._crossings(t))))

    def _pdf(self, t: float) -> float:
        return float(sum(normal_pdf(z) * slope for z, slope in self._crossings(t) if abs(z) < 40))

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        z = self._centre + rng.standard_normal(count)
        d = np.clip(z, -self._below, self._above)
        return np.abs(d * (2 * z - d))


class Quadratic(Line):
    """A model that moves along a half-line, such as a purely quadratic one (paper §3.2).

    ``kappa`` ≥ 0 is the distance from the tested point to the end: N̄c² if purely quadratic.
    Up to q = κ² the distribution is χ². Above it, with Q the normal tail,
    P(q > t) = Q(√t) + Q((t + κ²)/2κ). At κ = 0 half of the mass sits at q = 0.

    >>> round(float(Quadratic(kappa=0.0).isf(0.05)), 4)
    2.7055
    """

    def __init__(self, *, kappa: float) -> None:
        self.kappa = math.inf if kappa == math.inf else check_range("kappa", kappa, 0)
        super().__init__(below=self.kappa)

    def under_sm(self) -> Distribution:
        """The same statistic for data generated at the end of the line."""
        return Line(below=self.kappa, centre=-check_range("kappa", self.kappa, 0))
