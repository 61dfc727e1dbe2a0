"""The χ² distribution of linear coefficients, for which Wilks' theorem holds (paper §3.1, §4.1)."""

from __future__ import annotations

import math

import numpy as np
import scipy  # It imports scipy.stats, which is slow, only when that is used.
from scipy import special

from pyhf_eft.distributions.base import Distribution, check_range
from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Array


class ChiSquare(Distribution):
    """Linear coefficients, where Wilks' theorem holds.

    ``dof`` ≥ 0 is the number of independent directions. ``noncentrality`` ≥ 0 is the squared
    distance from the tested point to the one that generates the data.

    >>> round(float(ChiSquare().isf(0.05)), 4)
    3.8415
    """

    name = "chi2"

    def __init__(self, *, dof: int = 1, noncentrality: float = 0.0) -> None:
        if check_range("dof", dof, 0) % 1:
            raise InputError(f"dof must be a whole number, not {dof!r}")
        self.dof = int(dof)
        self.noncentrality = check_range("noncentrality", noncentrality, 0)

    def _sf(self, t: float) -> float:
        if not self.dof:
            return 0.0
        if self.noncentrality < 1e-14:
            return float(special.chdtrc(self.dof, t))
        if math.sqrt(self.noncentrality) - math.sqrt(t) > 9:
            # The result is 1 to double precision, and SciPy would overflow here.
            return 1.0
        return float(scipy.stats.ncx2.sf(t, self.dof, self.noncentrality))

    def _pdf(self, t: float) -> float:
        return float(scipy.stats.ncx2.pdf(t, self.dof, self.noncentrality)) if self.dof else 0.0

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        if not self.dof:
            return np.zeros(count)
        return rng.noncentral_chisquare(self.dof, self.noncentrality, count)
