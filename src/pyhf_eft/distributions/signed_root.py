"""The distribution of pyhf's one-sided statistics, on pyhf's own scale."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyhf_eft.distributions.base import Distribution, normal_pdf
from pyhf_eft.polynomial import Array


class SignedRoot(Distribution):
    """A unit Gaussian around ``mean``. Expected values do not go below ``cutoff``.

    On this scale (Cowan, Cranmer, Gross and Vitells, arXiv:1007.1727) the SM has mean 0 and the
    tested point −√q_A, where q_A is the statistic of the SM Asimov data.
    """

    name = "normal"

    def __init__(self, mean: float, cutoff: float = -math.inf) -> None:
        self._mean, self._cutoff = mean, cutoff

    def sf(self, q: ArrayLike) -> Any:
        return special.ndtr(self._mean - np.asarray(q))

    def pdf(self, q: ArrayLike) -> Any:
        return normal_pdf(np.asarray(q) - self._mean)

    def isf(self, p: ArrayLike) -> Any:
        return self._mean - special.ndtri(p)

    def pvalue(self, q: float) -> float:
        return self._sf(q)

    def log_pvalue(self, q: float) -> float:
        return float(special.log_ndtr(self._mean - q))

    def expected_value(self, nsigma: float) -> float:
        return max(self._mean + nsigma, self._cutoff)

    def _sf(self, t: float) -> float:
        return float(self.sf(t))

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        return self._mean + rng.standard_normal(count)
