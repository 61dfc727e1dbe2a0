"""Test statistics with their distributions under the tested point and under the SM."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_eft.distributions.base import Distribution
from pyhf_eft.distributions.chi2 import ChiSquare
from pyhf_eft.distributions.empirical import Empirical
from pyhf_eft.exceptions import ComputationError, InputError
from pyhf_eft.fitting.local_fit import Fit
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.assumptions import (
    assumption_warnings,
    profiling_warnings,
)
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.toys.batch import Side
from pyhf_eft.hypothesis.toys.run import run_toys
from pyhf_eft.polynomial import Array

#: The expected band in pyhf's order, as standard deviations of q under the SM.
BAND = (2, 1, 0, -1, -2)
#: Stands for an infinite q_A, which the distributions could not compute with.
_LARGEST_Q = 1e12


class Estimate(NamedTuple):
    """A probability and its Monte Carlo error."""

    value: float
    error: float = 0.0


class Statistic(ABC):
    """A test statistic of one data set, with a method for its distributions."""

    def __init__(self, profile: Profile, method: Method) -> None:
        self.profile, self.problem, self.method = profile, profile.problem, method
        self._cache: dict[tuple[float, ...], Distribution] = {}
        # These do not depend on the method, so the copies of ``with_method`` share them.
        self._asimovs: dict[tuple[float, ...], Profile] = {}

    @abstractmethod
    def observed(self, point: Array) -> float:
        """The statistic of the data."""

    @abstractmethod
    def _distribution(self, point: Array, truth: Array) -> Distribution: ...

    def distribution(self, point: Array, truth: Array | None = None) -> Distribution:
        """The statistic that tests ``point``, for data generated at ``truth`` or else at it."""
        truth = point if truth is None else truth
        key = (*point.tolist(), *truth.tolist())
        if key not in self._cache:
            if np.isinf(self.profile.at(point).deviance):
                # Outside the model: these make every p-value 0, observed or expected.
                return ChiSquare(dof=int(not np.array_equal(point, truth)))
            self._cache[key] = self._distribution(point, truth)
        return self._cache[key]

    def pvalue(self, point: Array) -> Estimate:
        """P(q ≥ observed) at the tested point, which is pyhf's CLs+b."""
        q = self.observed(point)
        distribution = self.distribution(point)
        return Estimate(distribution.pvalue(q), distribution.error(q))

    def clb(self, point: Array) -> Estimate:
        """P(q ≥ observed) for data generated at the SM, without its error."""
        return Estimate(self.distribution(point, self.problem.sm).pvalue(self.observed(point)))

    def cls(self, point: Array, nsigma: int | None = None) -> Estimate:
        """CLs, observed or expected at one line of the band."""
        own, sm = self.distribution(point), self.distribution(point, self.problem.sm)
        q = self.observed(point) if nsigma is None else sm.expected_value(nsigma)
        value = cls_ratio(q, own, sm)
        if not own.sampled or not 0 < value < 1:
            return Estimate(value)
        return Estimate(value, value * math.hypot(*(d.error(q) / d.pvalue(q) for d in (own, sm))))

    @property
    def sampled(self) -> bool:
        """Whether any distribution used so far is sampled."""
        return any(distribution.sampled for distribution in self._cache.values())

    @property
    def names(self) -> set[str]:
        """The names of the distributions used so far."""
        return {distribution.name for distribution in self._cache.values()}

    def with_method(self, method: Method) -> Statistic:
        """The same statistic and fits with another method."""
        other = copy.copy(self)
        other.method, other._cache = method, {}
        return other

    @property
    def asimov(self) -> Profile:
        """The profile of the Asimov data at the SM fit."""
        return self._asimov_at(self.problem.sm)

    def q_asimov(self, point: Array, truth: Array) -> float:
        """q_A: the two-sided q of ``point`` on the Asimov data of ``truth``."""
        return min(self._asimov_at(truth).q(point), _LARGEST_Q)

    def warnings(self, points: Iterable[Array]) -> list[str]:
        """What to say about a result that rests on these tested points."""
        fits = [self.profile.at(point) for point in points]
        messages = [*self.problem.notes, *assumption_warnings(self.problem, fits, self.method.name)]
        messages += profiling_warnings(self.problem, self.method.name)
        if self.profile.best.at_edge:
            messages.append("The best fit lies where a yield is 0, at the edge of the model.")
        return messages + self.failures()

    def failures(self) -> list[str]:
        """The warning for toys whose fits failed, if any did."""
        toys = [one for one in self._cache.values() if isinstance(one, Empirical)]
        failed = sum(one.failed for one in toys)
        return [failure_message(failed, len(toys) * self.method.toys)] if failed else []

    def _asimov_at(self, truth: Array) -> Profile:
        key = tuple(truth.tolist())
        if key not in self._asimovs:
            fit = self.truth(truth)
            data = self.problem.likelihood.expected(fit.m, fit.theta)
            self._asimovs[key] = Profile(replace(self.problem, data=data))
        return self._asimovs[key]

    def truth(self, truth: Array) -> Fit:
        """The fit at which data are generated."""
        if not self.problem.allows(truth):
            raise InputError(f"CLs needs {self.problem.describe(truth)}, which the bounds exclude")
        fit = self.profile.at(truth)
        if np.isinf(fit.deviance):
            raise ComputationError(
                f"{self.problem.outside(truth)} So CLs is undefined; use a confidence set instead"
            )
        return fit

    def _toys(self, point: Array, truth: Array, side: Side | None = None) -> Distribution:
        stream = int(not np.array_equal(point, truth))
        rows = run_toys(self.problem, self.method, point, self.truth(truth), stream, side)
        return Empirical(rows[:, 0])


def cls_ratio(q: float, own: Distribution, sm: Distribution) -> float:
    """min(1, CLs+b / CLb). Where both vanish the tested point is the more distant, so it is 0."""
    if own is sm:
        return 1.0
    top, bottom = own.log_pvalue(q), sm.log_pvalue(q)
    return 0.0 if top == -math.inf else math.exp(min(top - bottom, 0.0))


def significance(p: float) -> float:
    """The √q at which χ²₁ has this p-value: a scale on which scans are nearly straight."""
    return -float(special.ndtri(max(p, 1e-300) / 2))


def failure_message(failed: int, total: int) -> str:
    """The warning for toys whose fits failed."""
    return (
        f"The fits of {failed} of {total} toys failed, also when retried. They are left out, "
        f"which can move a probability by up to {failed / total:.2g}."
    )
