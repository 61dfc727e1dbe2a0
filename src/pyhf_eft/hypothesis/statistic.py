"""The base of the test statistics: p-values, CLb and CLs from the distributions of q.

Data are generated at the conditional fit to the observed data, so nuisance parameters and profiled
coefficients take their fitted values as the true ones. This is the profile construction (K.
Cranmer, physics/0511028). Its coverage is exact only if the distribution of q does not depend on
them, and ``auto`` adds a second truth where it does; see ``nominal_pulls``. Distributions are
cached, and rebuilt when a lower fit replaces the one they rest on.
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
from pyhf_eft.distributions.largest import Largest
from pyhf_eft.distributions.sampled import ROUGH_PRECISION, Sampling
from pyhf_eft.distributions.weighted import Weighted, aimed_variance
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
from pyhf_eft.hypothesis.cls import cls_of, level_of_line
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.nominal_pulls import second_truth
from pyhf_eft.hypothesis.signal_systematics import cls_concerns
from pyhf_eft.hypothesis.toys.job import BATCH, Side
from pyhf_eft.hypothesis.toys.messages import failure_warning, ran_out_warning, weights_warning
from pyhf_eft.hypothesis.toys.run import Toys
from pyhf_eft.hypothesis.toys.tilting import TiltedToys
from pyhf_eft.polynomial import Array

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
        self._tilted: dict[_Key, tuple[Fit, list[TiltedToys]]] = {}
        #: The probabilities given so far whose weights cannot be trusted. Copies that share the
        #: cache share these too.
        self._doubtful: list[Estimate] = []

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
        return self.estimate(self.distribution(point), q)

    def clb(self, point: Array) -> Estimate:
        """P(q ≥ observed) for data generated at the SM."""
        return self.estimate(self.distribution(point, self.problem.sm), self.observed(point))

    def cls(self, point: Array, nsigma: int | None = None) -> Estimate:
        """CLs for a limit, observed or expected at one line of the band.

        It is a bound if so few plain toys reach q that they could not locate the limit.
        """
        own, sm = self.distribution(point), self.distribution(point, self.problem.sm)
        level = None if nsigma is None else level_of_line(own, sm, nsigma)
        q = self.observed(point) if level is None else sm.expected_value(level)
        found = cls_of(q, own, sm, MIN_TOYS_IN_TAIL)
        value = found.value
        if found.is_bound or not own.sampled or not 0 < value < 1:
            return found
        (p, p_error, _), (clb, clb_error, _) = self.estimate(own, q), self.estimate(sm, q)
        if level is None:
            from_sm = clb_error / clb
        # On a line of the band CLb is fixed, so its error moves √q, and with that CLs+b.
        else:
            from_sm = clb_error / normal_pdf(level) * 2 * normal_pdf(significance(p)) / p
        return Estimate(value, value * math.hypot(p_error / p, from_sm))

    def estimate(self, distribution: Distribution, q: float) -> Estimate:
        """P(q ≥ this value) for a result to rest on. ``failures`` tells if it is doubtful."""
        found = distribution.estimate(q)
        if isinstance(distribution, Weighted | Largest) and distribution.is_doubtful(q):
            self._doubtful.append(found)
        return found

    def with_search_error(self, point: Array) -> Estimate:
        """The p-value, with an error that includes what the searches may have missed."""
        found, margin = self.pvalue(point), self.profile.q_error(point)
        if not margin or found.is_bound:
            return found
        q, distribution = self.observed(point), self.distribution(point)
        change = distribution.pvalue(max(q - margin, 0.0)) - distribution.pvalue(q + margin)
        return found._replace(error=math.hypot(found.error, change / 2))

    @property
    def is_weighted(self) -> bool:
        """Whether weighted toys are in use, as they are for ``auto`` and for expected limits.

        Plain toys would run out at the lower lines of a band.
        """
        return self.name == "toys" and (self.method.name == "auto" or self._is_expected)

    def aimed_error(self, p: float) -> float:
        """The error that the toys aim for in a p-value of this size."""
        if self.is_weighted:
            return math.sqrt(aimed_variance(p, self._share * self.method._plain_toys))
        return math.sqrt(p * (1 - p) / (self._share * self.method.toys))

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
        other.name, other._cache, other._doubtful = name, {}, []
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
        """Return a copy that spends only a share of the toys. It shares the cache."""
        other = copy.copy(self)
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
        messages = list(self.problem.notes)
        if self.method.name == "toys":
            messages += construction_warnings(self.problem, map(self.profile.at, points))
        # ``auto`` has acted on its concerns, and gives them as the reason for its choice.
        elif self.method.name != "auto":
            messages += concern_warnings(self.concerns(points, with_cls))
        messages += run_off_warnings(self.profile, points)
        messages += profiling_warnings(self.problem, self.name)
        return messages + best_fit_warnings(self.profile) + self.failures()

    def failures(self) -> list[str]:
        """The warnings for toys whose fits failed, and for weights that cannot be trusted."""
        used = [one for _, one in self._cache.values()]
        toys: list[Empirical | TiltedToys] = [one for one in used if isinstance(one, Empirical)]
        toys += [one for _, each in self._tilted.values() for one in each]
        failed = sum(one.failed for one in toys)
        messages = [failure_warning(failed, sum(one.fitted for one in toys))] if failed else []
        return messages + list(map(weights_warning, self._doubtful))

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
        fit = self.truth(truth)

        def toys_at(one: Fit) -> Toys:
            return Toys(self.problem, self.runner, point, one, entropy, side)

        if self.is_weighted:
            key, plain = (*point.tolist(), *truth.tolist()), method._plain_toys
            if key not in self._tilted or self._tilted[key][0] is not fit:
                is_guarded = method.name == "auto" and fit.likelihood.counts and not elsewhere
                second = second_truth(self.problem, fit) if is_guarded else None
                truths = filter(None, (fit, second))
                self._tilted[key] = fit, [toys_at(one).tilted(plain) for one in truths]
            aim, observed = self._share_at(point, truth) * plain, self.observed(point)
            parts = [Weighted(stages, aim, observed) for stages in self._tilted[key][1]]
            return parts[0] if len(parts) == 1 else Largest(parts)
        count = min(BATCH * math.ceil(self._share * method.toys / BATCH), method.toys)
        return Empirical(toys_at(fit).fit_all(count, count / method.toys)[:, 0])


def significance(p: float) -> float:
    """Return the √q at which χ²₁ has this p-value. On this scale, scans are nearly straight."""
    return -float(special.ndtri(max(p, 1e-300) / 2))
