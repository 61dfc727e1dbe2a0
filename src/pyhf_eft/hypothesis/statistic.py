"""The base of the test statistics: p-values, CLb and CLs from the distributions of q.

Data are generated at the conditional fit to the observed data, so nuisance parameters and profiled
coefficients take their fitted values as the true ones. This is the profile construction (K.
Cranmer, physics/0511028). Its coverage is exact only if the distribution of q does not depend on
them. Distributions are cached, and rebuilt when a lower fit replaces the one they rest on.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import special

from pyhf_eft.distributions.base import Distribution, Estimate, normal_pdf
from pyhf_eft.distributions.chi2 import ChiSquare
from pyhf_eft.distributions.empirical import MIN_TOYS_IN_TAIL, Empirical
from pyhf_eft.distributions.sampled import ROUGH_PRECISION, Sampling
from pyhf_eft.distributions.weighted import Weighted
from pyhf_eft.exceptions import ComputationError, InputError
from pyhf_eft.execution.runner import Runner
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.assumptions import (
    Concern,
    best_fit_warnings,
    concern_warnings,
    concerns,
    construction_warnings,
    profiling_warnings,
    run_off_warnings,
)
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.signal_systematics import cls_concerns
from pyhf_eft.hypothesis.toys.job import BATCH, Side
from pyhf_eft.hypothesis.toys.messages import failure_warning, ran_out_warning, weights_warning
from pyhf_eft.hypothesis.toys.run import Toys
from pyhf_eft.hypothesis.toys.tilting import TiltedToys
from pyhf_eft.polynomial import Array

#: The expected band in pyhf's order, as standard deviations of q under the SM.
BAND = (2, 1, 0, -1, -2)
#: The share of the toys that a rough p-value takes, which makes its error about three times as
#: large. A sampled distribution takes this share of its samples, but no more than
#: ``ROUGH_PRECISION`` needs.
ROUGH_SHARE = 1 / 8
#: The share of the toys that ``auto`` spends on an expected limit. A band has five lines, whose
#: precision matters less than that of the observed limit.
EXPECTED_SHARE = 0.3
#: This stands for an infinite q_A, with which the distributions could not compute.
_MAX_ASIMOV_Q = 1e12
#: Data whose deviance is below this, which is rounding, are their own Asimov data.
_MAX_ASIMOV_DEVIANCE = 1e-12

_Key = tuple[float, ...]


class Statistic(ABC):
    """A test statistic of one data set, with a method for its distributions.

    ``name`` is the method in use. For ``auto``, it is the method that is being tried.
    """

    def __init__(self, profile: Profile, method: Method, runner: Runner | None = None) -> None:
        self.profile, self.problem, self.method = profile, profile.problem, method
        self.name = "asymptotic" if method.name == "auto" else method.name
        self.runner = runner or method._runner(self.problem)
        #: The largest share of the toys that ``auto`` spends on the distribution under the SM.
        self.sm_share = 1.0
        self._sampling = Sampling(method.seed, method.precision, self.runner, self.problem.roles)
        self._share, self._is_expected = 1.0, False
        # Each distribution is stored with its fit, so that it is rebuilt if a lower fit replaces
        # that.
        self._cache: dict[_Key, tuple[Fit, Distribution]] = {}
        # These do not depend on the method, so all copies share them.
        self._asimovs: dict[_Key, tuple[Fit, Profile]] = {}
        self._tilted: dict[_Key, tuple[Fit, TiltedToys]] = {}

    @abstractmethod
    def observed(self, point: Array) -> float:
        """The statistic of the data."""

    @abstractmethod
    def _distribution(self, point: Array, truth: Array) -> Distribution: ...

    def distribution(self, point: Array, truth: Array | None = None) -> Distribution:
        """The distribution of the statistic that tests ``point``, for data generated at ``truth``.

        By default the data are generated at the tested point.
        """
        truth = point if truth is None else truth
        if np.isinf(self.profile.at(point).deviance):
            # Outside the model, these distributions make every p-value 0, observed or expected.
            return ChiSquare(dof=int(not np.array_equal(point, truth)))
        key = (*point.tolist(), *truth.tolist(), self._share_at(point, truth) * self.is_weighted)
        fit = self.truth(truth)
        if key not in self._cache or self._cache[key][0] is not fit:
            self._cache[key] = fit, self._distribution(point, truth)
        return self._cache[key][1]

    def pvalue(self, point: Array) -> Estimate:
        """P(q ≥ observed) at the tested point, which is pyhf's CLs+b."""
        q = self.observed(point)
        return self.distribution(point).estimate(q)

    def clb(self, point: Array) -> Estimate:
        """P(q ≥ observed) for data generated at the SM."""
        return self.distribution(point, self.problem.sm).estimate(self.observed(point))

    def cls(self, point: Array, nsigma: int | None = None) -> Estimate:
        """CLs for a limit, observed or expected at one line of the band.

        It is a bound if so few plain toys reach q that they could not locate the limit.
        """
        own, sm = self.distribution(point), self.distribution(point, self.problem.sm)
        q = self.observed(point) if nsigma is None else sm.expected_value(nsigma)
        found = cls_of(q, own, sm, MIN_TOYS_IN_TAIL)
        value = found.value
        if found.is_bound or not own.sampled or not 0 < value < 1:
            return found
        p = own.pvalue(q)
        if nsigma is None:
            from_sm = sm.error(q) / sm.pvalue(q)
        # On a line of the band CLb is fixed, so its error moves √q, and with that CLs+b.
        else:
            from_sm = sm.error(q) / normal_pdf(nsigma) * 2 * normal_pdf(significance(p)) / p
        return Estimate(value, value * math.hypot(own.error(q) / p, from_sm))

    @property
    def is_weighted(self) -> bool:
        """Whether the weighted toys of ``auto`` are in use."""
        return self.name == "toys" and self.method.name == "auto"

    @property
    def sampled(self) -> bool:
        """Whether any distribution used so far is sampled."""
        return any(distribution.sampled for _, distribution in self._cache.values())

    @property
    def names(self) -> set[str]:
        """The names of the distributions used so far."""
        return {distribution.name for _, distribution in self._cache.values()}

    def using(self, name: str) -> Statistic:
        """Return a copy that shares the fits, and uses another method."""
        other = copy.copy(self)
        other.name, other._cache = name, {}
        return other

    def with_precision(self, precision: float) -> Statistic:
        """Return a copy that aims for another error in a sampled distribution."""
        other = self.using(self.name)
        other._sampling = replace(self._sampling, precision=precision)
        return other

    def rough(self) -> Statistic:
        """Return a copy that uses a small share of the samples or toys."""
        precision = self._sampling.precision / math.sqrt(ROUGH_SHARE)
        other = self.with_precision(max(ROUGH_PRECISION, precision))
        other._share = ROUGH_SHARE
        return other

    def for_expected_limit(self, share: float = EXPECTED_SHARE) -> Statistic:
        """Return a copy on which ``auto`` spends only a share of the toys. It shares the cache."""
        other = copy.copy(self)
        if self.method.name == "auto":
            other._share, other._is_expected = share, True
        return other

    @property
    def uses_few_toys(self) -> bool:
        """Whether a full p-value fits so few toys that a rough one would save nothing."""
        return self._is_expected and self.name == "toys"

    @property
    def asimov(self) -> Profile:
        """The profile of the Asimov data at the SM fit."""
        return self._asimov_at(self.problem.sm)

    def q_asimov(self, point: Array, truth: Array) -> float:
        """q_A: the two-sided q of ``point`` on the Asimov data of ``truth``."""
        return min(self._asimov_at(truth).q(point), _MAX_ASIMOV_Q)

    def concerns(self, points: Iterable[Array], with_cls: Iterable[Array] = ()) -> list[Concern]:
        """The reasons why this method may fail for p-values at some points, or CLs at others."""
        found = concerns(self.problem, [self.profile.at(point) for point in points], self.name)
        if self.name == "toys" or not self.problem.likelihood.counts:
            return found
        tested = [self.asimov.at(point) for point in with_cls]
        return found + (
            cls_concerns(self.problem, self.truth(self.problem.sm), tested) if tested else []
        )

    def warnings(self, points: Iterable[Array], with_cls: Iterable[Array] = ()) -> list[str]:
        """Return the warnings for a result that rests on these tested points."""
        points = list(points)
        messages = [*self.problem.notes, *concern_warnings(self.concerns(points, with_cls))]
        if self.name == "toys":
            messages += construction_warnings(map(self.profile.at, points))
        messages += run_off_warnings(self.profile, points)
        messages += profiling_warnings(self.problem, self.name)
        return messages + best_fit_warnings(self.profile) + self.failures()

    def failures(self) -> list[str]:
        """The warnings for toys whose fits failed, and for weights that cannot be trusted."""
        used = [one for _, one in self._cache.values()]
        toys: list[Empirical | TiltedToys] = [one for one in used if isinstance(one, Empirical)]
        toys += [one for _, one in self._tilted.values()]
        failed = sum(one.failed for one in toys)
        messages = [failure_warning(failed, sum(one.fitted for one in toys))] if failed else []
        weighted = (one for one in used if isinstance(one, Weighted))
        return messages + [weights_warning(p) for one in weighted for p in one.doubtful]

    def ran_out(self, what: str) -> str:
        """The warning for a probability that is only a bound."""
        if self.is_weighted:
            return ran_out_warning(what, "Use --method corrected for an estimate.")
        return ran_out_warning(what, "Use --method auto (method='auto'), which reaches far tails.")

    def truth(self, truth: Array) -> Fit:
        """Return the conditional fit at which data are generated for these true coefficients."""
        if not self.problem.allows(truth):
            raise InputError(f"CLs needs {self.problem.describe(truth)}, which the bounds exclude")
        fit = self.profile.at(truth)
        if np.isinf(fit.deviance):
            raise ComputationError(
                f"{self.problem.outside(truth)} So CLs is undefined; use a confidence set instead"
            )
        return fit

    def _asimov_at(self, truth: Array) -> Profile:
        key, fit = tuple(truth.tolist()), self.truth(truth)
        if key not in self._asimovs or self._asimovs[key][0] is not fit:
            problem = replace(self.problem, data=fit.likelihood.expected(fit.m, fit.theta))
            best = [replace(fit, deviance=0.0)]
            is_blind = fit.deviance < _MAX_ASIMOV_DEVIANCE
            asimov = self.profile if is_blind else Profile(problem, self.method.seed, best)
            self._asimovs[key] = fit, asimov
        return self._asimovs[key][1]

    def _share_at(self, point: Array, truth: Array) -> float:
        return self._share if np.array_equal(point, truth) else min(self._share, self.sm_share)

    def _toys(self, point: Array, truth: Array, side: Side | None = None) -> Distribution:
        method, elsewhere = self.method, not np.array_equal(point, truth)
        entropy = method.seed, int(elsewhere)
        toys = Toys(self.problem, self.runner, point, self.truth(truth), entropy, side)
        if method.name == "auto":
            key, fit = (*point.tolist(), *truth.tolist()), self.truth(truth)
            if key not in self._tilted or self._tilted[key][0] is not fit:
                self._tilted[key] = fit, toys.tilted(method._plain_toys)
            plain = self._share_at(point, truth) * method._plain_toys
            return Weighted(self._tilted[key][1], plain, self.observed(point))
        count = min(BATCH * math.ceil(self._share * method.toys / BATCH), method.toys)
        return Empirical(toys.fit_all(count, count / method.toys)[:, 0])


def cls_of(q: float, own: Distribution, sm: Distribution, fewest: int = 1) -> Estimate:
    """Return min(1, CLs+b / CLb), without its error.

    It is an upper bound if fewer than ``fewest`` plain toys reach q. Where CLs+b underflows to 0,
    CLs is taken as 0, even if CLb underflows too.
    """
    if own is sm:
        return Estimate(1.0)
    is_short = isinstance(own, Empirical) and q < math.inf and own.reaching(q) < fewest
    if own.name == "toys" and (is_short or own.estimate(q).is_bound or sm.estimate(q).is_bound):
        above = own.bound(q) if isinstance(own, Empirical) else own.estimate(q)
        bound = 1.0 if sm.estimate(q).is_bound else min(above.value / sm.pvalue(q), 1.0)
        return Estimate(bound, bound, True)
    top, bottom = own.log_pvalue(q), sm.log_pvalue(q)
    return Estimate(0.0 if top == -math.inf else math.exp(min(top - bottom, 0.0)))


def significance(p: float) -> float:
    """Return the √q at which χ²₁ has this p-value. On this scale, scans are nearly straight."""
    return -float(special.ndtri(max(p, 1e-300) / 2))
