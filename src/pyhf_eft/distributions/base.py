"""The interface of every distribution of q, with quantiles by Brent's method on the tail."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Array

#: A q below this counts as 0. It is a hundred times the tolerance of a fit, so that the error of
#: two fits to that tolerance does not turn q = 0, which may have a finite probability, into a
#: positive value.
Q_RESOLUTION = 1e-8
ROOT_2PI = math.sqrt(2 * math.pi)


def normal_pdf(x: Any) -> Any:
    """The standard normal density φ."""
    return np.exp(-0.5 * x * x) / ROOT_2PI


def check_range(name: str, value: float, low: float, high: float = math.inf) -> float:
    """Return the value as a float, or raise an error unless it is finite and in [low, high]."""
    if np.ndim(value) or not (math.isfinite(value) and low <= value <= high):
        raise InputError(f"{name} must be one finite number in [{low:g}, {high:g}], not {value!r}")
    return float(value)


class Estimate(NamedTuple):
    """A probability and its Monte Carlo error."""

    value: float
    error: float = 0.0
    #: Whether the toys ran out, so that the value is only an upper bound.
    is_bound: bool = False


class Distribution(ABC):
    """A distribution on q ≥ 0, possibly with an atom at 0, with SciPy's method names.

    It is the base of the classes here, and the type of a test's ``q_distribution``.

    >>> from pyhf_eft.distributions import Quadratic
    >>> distribution = Quadratic(kappa=0.0)
    >>> float(distribution.sf(0.0)), distribution.pvalue(0.0)
    (0.5, 1.0)
    """

    #: What results call this distribution.
    name: str
    #: Whether p-values carry a Monte Carlo error.
    sampled = False
    #: Whether it comes from toys, which can run out in a tail.
    has_toys = False
    #: The relative precision in √q to which quantiles are solved. It is below that of the tails.
    _precision = 1e-8

    def is_doubtful(self, q: float) -> bool:
        """Whether a few toys with large weights make up the probability beyond q."""
        return False

    @abstractmethod
    def _sf(self, t: float) -> float:
        """P(q > t) for a finite t ≥ 0."""

    def _pdf(self, t: float) -> float:
        """The density at a finite t > 0.

        The default averages over a window, which suits samples.
        """
        width = min(t / 2, 0.15 * math.sqrt(t))
        return max(self._sf(t - width) - self._sf(t + width), 0.0) / (2 * width)

    @abstractmethod
    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        """Independent values of q."""

    def sf(self, q: ArrayLike) -> Any:
        """The probability of a value above ``q``, computed directly for far tails."""
        return _each(lambda t: 1.0 if t < 0 else 0.0 if t == math.inf else self._sf(t), q)

    def cdf(self, q: ArrayLike) -> Any:
        """The probability of ``q`` or less, an atom at 0 included."""
        return 1.0 - self.sf(q)

    def pdf(self, q: ArrayLike) -> Any:
        """The density for q > 0, and 0 elsewhere. An atom at 0 has the mass ``cdf(0)``."""
        return _each(lambda t: self._pdf(t) if 0 < t < math.inf else 0.0, q)

    def isf(self, p: ArrayLike) -> Any:
        """The least q with ``sf(q) <= p``: the critical value of a test of size ``p``."""
        return _each(lambda size: self._isf(size) if 0 <= size <= 1 else math.nan, p)

    def ppf(self, p: ArrayLike) -> Any:
        """The least q with ``cdf(q) >= p``."""
        return self.isf(1.0 - np.asarray(p, dtype=float))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Random values of q. ``random_state`` is a seed or a NumPy generator."""
        shape = () if size is None else size
        values = self._draw(np.random.default_rng(random_state), int(np.prod(shape)))
        return values.reshape(shape)[()]

    def pvalue(self, q: float) -> float:
        """P(q ≥ observed), which is 1 at q = 0 whether or not there is an atom."""
        return 1.0 if q < Q_RESOLUTION else float(self.sf(q))

    def log_pvalue(self, q: float) -> float:
        """The logarithm of ``pvalue(q)``, or −∞."""
        if q not in self._log_pvalues:
            p = self.pvalue(q)
            self._log_pvalues[q] = math.log(p) if p > 0 else -math.inf
        return self._log_pvalues[q]

    def expected_value(self, nsigma: float) -> float:
        """The q that is exceeded as often as a Gaussian exceeds ``nsigma``."""
        if nsigma not in self._expected_values:
            self._expected_values[nsigma] = float(self.isf(special.ndtr(-nsigma)))
        return self._expected_values[nsigma]

    def error(self, q: float) -> float:
        """The standard error of ``pvalue(q)``; 0 unless the distribution is sampled."""
        return 0.0

    def estimate(self, q: float) -> Estimate:
        """The p-value with its error, or an upper bound on it if no toys reach q."""
        return Estimate(self.pvalue(q), self.error(q))

    def around(self, q: float) -> Distribution:
        """A version that is as precise at this q, and may be rough elsewhere to save work."""
        return self

    def _isf(self, p: float) -> float:
        if p == 0:
            return math.inf
        if p == 1:
            return 0.0

        seen, goal = self._roots, -float(special.ndtri(p / 2))

        def excess(root: float) -> float:
            # The significance is nearly linear in √q, so the root is found in a few steps.
            if root not in seen:
                seen[root] = -float(special.ndtri(max(self._sf(root * root), 1e-320) / 2))
            return goal - seen[root]

        if excess(0.0) <= 0:
            return 0.0
        while excess(max(seen)) > 0:
            excess(max(2 * max(seen), 1.0 + goal))
        high = min(root for root in seen if excess(root) <= 0)
        low = max(root for root in seen if root < high)
        return float(optimize.brentq(excess, low, high, xtol=1e-13, rtol=self._precision)) ** 2

    @cached_property
    def _expected_values(self) -> dict[float, float]:
        """The quantiles so far, which neighbouring lines of a band share."""
        return {}

    @cached_property
    def _log_pvalues(self) -> dict[float, float]:
        """The logarithms so far, which those lines share too."""
        return {}

    @cached_property
    def _roots(self) -> dict[float, float]:
        """The significance at each √q that was tried for a quantile, to bracket later quantiles."""
        return {}


def _each(function: Callable[[float], float], values: ArrayLike) -> Any:
    array = np.asarray(values, dtype=float)
    results = [math.nan if math.isnan(x) else function(x) for x in array.ravel().tolist()]
    return np.array(results).reshape(array.shape)[()]
