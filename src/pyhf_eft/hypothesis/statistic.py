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
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyhf_eft.distributions.base import Distribution, Estimate, normal_pdf
from pyhf_eft.distributions.chi2 import ChiSquare
from pyhf_eft.distributions.combined import Blend
from pyhf_eft.distributions.empirical import MIN_TOYS_IN_TAIL, TIE_TOLERANCE, Empirical
from pyhf_eft.distributions.sampled import ROUGH_PRECISION, Sampling
from pyhf_eft.distributions.weighted import Aim
from pyhf_eft.exceptions import ComputationError, InputError
from pyhf_eft.execution.runner import Runner
from pyhf_eft.fitting.doubts import best_fit_remarks, run_offs
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.assumptions import Concern
from pyhf_eft.hypothesis.calibrations import Calibration
from pyhf_eft.hypothesis.cls import cls_of, level_of_line
from pyhf_eft.hypothesis.method import Method, runner_for
from pyhf_eft.hypothesis.signal_systematics import cls_concerns
from pyhf_eft.hypothesis.toys.job import BATCH, Side
from pyhf_eft.hypothesis.toys.pool import Pool, Request
from pyhf_eft.hypothesis.toys.remarks import failed_toys, uneven_weights
from pyhf_eft.hypothesis.toys.run import Toys
from pyhf_eft.hypothesis.toys.sites import Place
from pyhf_eft.hypothesis.toys.tilting import TiltedToys
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, note

#: The share of the toys that a rough p-value takes, which makes its error about three times as
#: large. A sampled distribution takes this share of its samples, but no more than
#: ``ROUGH_PRECISION`` needs.
ROUGH_SHARE = 1 / 8
#: The share of the toys that ``auto`` spends on an expected limit. A band has five lines, whose
#: precision matters less than that of the observed limit.
EXPECTED_SHARE = 0.3
#: In a search, toys serve points up to this many σ from their site. The weights can then raise the
#: variance by about half. The lines of a band, whose precision matters less, go farther.
_REACH, _EXPECTED_REACH = 0.6, 0.9
#: A site at the best fit has q = 0, which needs no toys, but the points around it have about this.
_MIN_PLANNED_Q = 0.25
#: This stands for an infinite q_A, with which the distributions could not compute.
_MAX_ASIMOV_Q = 1e12
#: Data whose deviance is below this, which is rounding, are their own Asimov data.
_MAX_ASIMOV_DEVIANCE = 1e-12

_Key = tuple[Any, ...]


class Effort(NamedTuple):
    """How much work a statistic spends on a distribution."""

    #: The error to aim for in a sampled p-value.
    precision: float
    #: The share of the method's toys, and the most of them for weighted toys under the SM.
    share: float = 1.0
    sm_share: float = 1.0
    #: Whether the p-values only guide a search, and whether they are for an expected limit.
    is_rough: bool = False
    is_expected: bool = False
    #: How many σ from their site weighted toys are used. With None, the sites are those of fixed
    #: cells; see ``toys.sites``.
    reach: float | None = 0.0
    #: The line of the band whose precision counts, or None for the observed p-value.
    line: int | None = None
    #: Weighted toys give a CLs below this only the absolute precision that this one has.
    least_cls: float = 0.0


class Statistic(ABC):
    """A test statistic of one data set, with a calibration that gives its distributions."""

    def __init__(self, profile: Profile, method: Method, runner: Runner | None = None) -> None:
        self.profile, self.problem, self.method = profile, profile.problem, method
        self.calibration, self.effort = method.calibration, Effort(method.precision)
        self.runner = runner or runner_for(method, self.problem)
        self._sampling = Sampling(method.seed, method.precision, self.runner, self.problem.roles)
        # All copies share what follows. Each entry is stored with its fit, so that it is rebuilt if
        # a lower fit replaces that.
        self._cache: dict[_Key, tuple[Fit, Distribution]] = {}
        self._asimovs: dict[_Key, tuple[Fit, Profile]] = {}
        self.pool = Pool(profile, method, self.runner, self._side)
        #: The probabilities given so far whose weights cannot be trusted.
        self._doubtful: list[Estimate] = []

    @abstractmethod
    def observed(self, point: Array) -> float:
        """The statistic of the data."""

    @abstractmethod
    def by_wilks(self, point: Array, truth: Array) -> Distribution:
        """The distribution if the yields were linear in the coefficients."""

    @abstractmethod
    def in_gaussian_limit(self, point: Array, truth: Array, shifted: bool) -> Distribution:
        """The asymptotic distribution, to which ``shifted`` adds the mean shift."""

    def by_plain_toys(self, point: Array, truth: Array) -> Distribution:
        """The distribution in toys that are generated at the conditional fit at ``truth``."""
        toys = self.method.toys
        count = min(BATCH * math.ceil(self.effort.share * toys / BATCH), toys)
        run = self._toys(point, truth, self.truth(truth))
        return Empirical(run.fit_all(count, count / toys)[:, 0])

    def by_weighted_toys(self, point: Array, truth: Array, guarded: bool) -> Distribution:
        """The same by importance sampling. If ``guarded``, it also holds at a second truth."""
        is_own, toys = np.array_equal(point, truth), self.method.toys * self._share_at(point, truth)
        # An even model has the same distributions at −c.
        point = np.abs(point) if self.problem.is_even and len(point) == 1 else point
        places, parts = self._places(point), []
        for place in places:
            site = place.site
            aim = Aim(toys, self._floor(site) if is_own else 0.0)
            request = Request(None if is_own else truth, guarded, aim)
            if np.array_equal(site, point) and not place.ends:
                parts.append(self.pool.at_site(site, request, self.observed(site)))
            else:
                thresholds = self._thresholds(site)
                thresholds += self._at_far_end(place, max(thresholds)) if is_own else []
                parts.append(self.pool.beside_site(place, point, request, thresholds))
        return parts[0] if len(parts) == 1 else Blend(parts, [one.share for one in places])

    def _floor(self, site: Array) -> float:
        """The CLs+b at a site that gives the least CLs whose relative precision matters."""
        least, nsigma = self.effort.least_cls, self.effort.line
        if not (least and site.any()):
            return 0.0
        if nsigma is not None:
            return least * float(special.ndtr(-nsigma))
        return least * self.using(reach=0.0, is_rough=True).clb(site).value

    def _places(self, point: Array) -> list[Place]:
        """The sites whose toys serve a point. The SM has its own."""
        if not point.any():
            return [Place(point)]
        if self.effort.reach is None:
            places = self.pool.cells.sites(float(point[0]))
            for place in places:
                self.profile.search_thoroughly(place.site)
            return places
        site = self.pool.nearest(point, self.effort.reach)
        if site is None and self.effort.reach:
            self.profile.search_thoroughly(point)
        return [Place(point if site is None else site)]

    def _thresholds(self, site: Array) -> list[float]:
        """The values of q at a site that stand for those which this statistic will ask about."""
        if (nsigma := self.effort.line) is None:
            return [max(self.observed(site), _MIN_PLANNED_Q)]
        there = self.using(reach=0.0)
        own, sm = there.distribution(site), there.distribution(site, self.problem.sm)
        levels = {nsigma, level_of_line(own, sm, nsigma)}
        return [max(sm.expected_value(level), _MIN_PLANNED_Q) for level in sorted(levels)]

    def _at_far_end(self, place: Place, q: float) -> list[float]:
        """What a q at a site grows to within its cell, since the toys must reach that far too."""
        ends = [end for end in place.ends if math.isfinite(self.profile.at(end).deviance)]
        if self.effort.line is None:
            highest = max(map(self.observed, ends), default=0.0)
        else:
            here, *there = (
                math.sqrt(self.q_asimov(c, self.problem.sm)) for c in (place.site, *ends)
            )
            highest = (math.sqrt(q) + max([here, *there]) - here) ** 2
        return [highest] if highest > q else []

    def distribution(self, point: Array, truth: Array | None = None) -> Distribution:
        """The distribution of the statistic that tests ``point``, for data generated at ``truth``.

        By default the data are generated at the tested point.
        """
        truth, calibration = point if truth is None else truth, self.calibration
        if np.isinf(self.profile.at(point).deviance):
            # Outside the model, these distributions make every p-value 0, observed or expected.
            return ChiSquare(dof=int(not np.array_equal(point, truth)))
        effort = self.effort
        work = self._share_at(point, truth) if calibration.has_toys else effort.precision
        sharing = (effort.reach, effort.line, effort.least_cls) if calibration.has_weights else ()
        key = type(calibration), work, sharing, *point.tolist(), *truth.tolist()
        fit = self.truth(truth)
        if key not in self._cache or self._cache[key][0] is not fit:
            self._cache[key] = fit, calibration.distribution(self, point, truth)
        return self._cache[key][1]

    def pvalue(self, point: Array) -> Estimate:
        """P(q ≥ observed) at the tested point, which is pyhf's CLs+b."""
        q, own = self.observed(point), self.distribution(point)
        if self._needs_own_site(own, q):
            return self.using(reach=0.0).pvalue(point)
        return self.estimate(own, q)

    def clb(self, point: Array) -> Estimate:
        """P(q ≥ observed) for data generated at the SM."""
        return self.estimate(self.distribution(point, self.problem.sm), self.observed(point))

    def cls(self, point: Array, nsigma: int | None = None) -> Estimate:
        """CLs for a limit, observed or expected at one line of the band.

        It is a bound if so few plain toys reach q that they could not locate the limit.
        """
        own, sm, q, level = self.on_line(point, nsigma)
        if self._needs_own_site(own, q) or self._needs_own_site(sm, q):
            return self.using(reach=0.0).cls(point, nsigma)
        found = cls_of(q, own, sm, MIN_TOYS_IN_TAIL)
        value = found.value
        if found.is_bound or not own.sampled or not 0 < value < 1:
            return found
        (p, p_error, _), (clb, clb_error, _) = self.estimate(own, q), self.estimate(sm, q)
        if level is None or self._is_inside_a_step(sm.around(q), q, level):
            from_sm = clb_error / clb
        # On a line of the band CLb is fixed, so its error moves √q, and with that CLs+b.
        else:
            from_sm = clb_error / normal_pdf(level) * 2 * normal_pdf(significance(p)) / p
        return Estimate(value, value * math.hypot(p_error / p, from_sm))

    def _is_inside_a_step(self, sm: Distribution, q: float, level: float) -> bool:
        """Whether the quantile q is an outcome so likely that the toys' error cannot change it."""
        tail = float(special.ndtr(-level))
        margin = self.aimed_error(tail)
        return sm.has_toys and sm.sf(q + TIE_TOLERANCE) + margin < tail < sm.pvalue(q) - margin

    def on_line(
        self, point: Array, nsigma: int | None
    ) -> tuple[Distribution, Distribution, float, float | None]:
        """The distributions at a point and under the SM, and the q of a line with its level."""
        planned = self.using(line=nsigma)
        own, sm = planned.distribution(point), planned.distribution(point, self.problem.sm)
        level = None if nsigma is None else level_of_line(own, sm, nsigma)
        return own, sm, self.observed(point) if level is None else sm.expected_value(level), level

    def _needs_own_site(self, distribution: Distribution, q: float) -> bool:
        """Whether a search should fit toys at a point, since those from nearby fall short there."""
        if not (self.calibration.has_weights and self.effort.reach) or self.effort.is_rough:
            return False
        return distribution.estimate(q).is_bound or distribution.is_doubtful(q)

    def estimate(self, distribution: Distribution, q: float) -> Estimate:
        """P(q ≥ this value) for a result to rest on. ``failures`` tells if it is doubtful."""
        found = distribution.estimate(q)
        if not self.effort.is_rough and distribution.is_doubtful(q):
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

    def aimed_error(self, p: float) -> float:
        """The error that the toys aim for in a p-value of this size."""
        return self.calibration.aimed_error(p, self.effort.share * self.method.toys)

    @property
    def used(self) -> list[Distribution]:
        """The distributions that this calibration has given so far."""
        return [one for key, (_, one) in self._cache.items() if key[0] is type(self.calibration)]

    @property
    def sampled(self) -> bool:
        """Whether any distribution used so far is sampled."""
        return any(distribution.sampled for distribution in self.used)

    @property
    def names(self) -> str:
        """The names of the distributions used so far."""
        return ", ".join(sorted({distribution.name for distribution in self.used}))

    def using(self, calibration: Calibration | None = None, **effort: Any) -> Statistic:
        """Return a copy that shares the fits, with another calibration or :class:`Effort`."""
        other = copy.copy(self)
        other.calibration = calibration or self.calibration
        other.effort = self.effort._replace(**effort)
        if other.effort.precision != self.effort.precision:
            other._sampling = replace(self._sampling, precision=other.effort.precision)
        return other

    def afresh(self) -> Statistic:
        """Return a copy without the doubts so far, and without what other points cannot use."""
        other = self.using()
        other._doubtful, other._cache = [], self._cache if self.calibration.has_weights else {}
        return other

    def rough(self) -> Statistic:
        """Return a copy that uses a small share of the samples or toys."""
        precision = max(ROUGH_PRECISION, self.effort.precision / math.sqrt(ROUGH_SHARE))
        return self.using(precision=precision, share=ROUGH_SHARE, is_rough=True)

    def for_inversion(self) -> Statistic:
        """Return a copy for a search over many points, which share their toys."""
        return self.using(self.calibration.for_inversion, reach=self.effort.reach or _REACH)

    def for_expected_limit(self, share: float = EXPECTED_SHARE) -> Statistic:
        """Return a copy that spends only a share of the toys, and uses them farther away."""
        calibration = self.calibration.for_inversion
        return self.using(calibration, share=share, is_expected=True, reach=_EXPECTED_REACH)

    @property
    def asimov(self) -> Profile:
        """The profile of the Asimov data at the SM fit."""
        return self._asimov_at(self.problem.sm)

    def q_asimov(self, point: Array, truth: Array) -> float:
        """q_A: the two-sided q of ``point`` on the Asimov data of ``truth``."""
        return min(self._asimov_at(truth).q(point), _MAX_ASIMOV_Q)

    def concerns(self, points: Iterable[Array], with_cls: Iterable[Array] = ()) -> list[Concern]:
        """Why the calibration may fail for p-values at some points, or for CLs at others."""
        problem, calibration = self.problem, self.calibration
        fits = [fit for fit in map(self.profile.at, points) if math.isfinite(fit.deviance)]
        if not problem.likelihood.counts:
            return []
        found = calibration.concerns(problem, fits) if fits else []
        tested = [] if calibration.has_toys else [self.asimov.at(point) for point in with_cls]
        return found + (cls_concerns(problem, self.truth(problem.sm), tested) if tested else [])

    def remarks(self, points: Iterable[Array], with_cls: Iterable[Array] = ()) -> list[Remark]:
        """The remarks on a result that rests on these tested points."""
        points, problem = list(points), self.problem
        # ``auto`` has acted on its concerns, and gives them as the reason for its choice.
        concerns = [] if self.method.is_auto else self.concerns(points, with_cls)
        remarks = [concern.warning for concern in concerns] + run_offs(self.profile, points)
        powers, others = problem.likelihood.basis.powers, ~problem.mask
        is_curved = powers[powers.sum(axis=1) > 1][:, others].any()
        is_bounded = np.isfinite([problem.box.lower[others], problem.box.upper[others]]).any()
        if self.calibration.follows_model and (is_curved or is_bounded):
            cause = "The distribution of q takes the profiled coefficients' fitted values as true."
            remarks.append(note("profiling", cause))
        return remarks + best_fit_remarks(self.profile) + self.failures()

    def failures(self) -> list[Remark]:
        """The warnings for toys whose fits failed, and for weights that cannot be trusted."""
        used, names = [one for _, one in self._cache.values()], ", ".join(self.problem.tested)
        toys: list[Empirical | TiltedToys] = [one for one in used if isinstance(one, Empirical)]
        toys += self.pool.toys
        failed = sum(one.failed for one in toys)
        found = [failed_toys(failed, sum(one.fitted for one in toys), names)] if failed else []
        return found + [uneven_weights(estimate, names) for estimate in self._doubtful]

    def ran_out(self, what: str, point: Array) -> Remark:
        """The warning for a probability at a point that is only a bound."""
        place = self.problem.describe(point)
        return self.calibration.ran_out(f"The toys ran out at {place}, so {what} is only a bound.")

    def truth(self, truth: Array) -> Fit:
        """Return the conditional fit at which data are generated for these true coefficients."""
        if not self.problem.allows(truth):
            raise InputError(f"CLs needs {self.problem.describe(truth)}, which the bounds exclude")
        fit = self.profile.at(truth)
        if np.isinf(fit.deviance):
            raise ComputationError(
                f"{self.problem.outside(truth).cause} So CLs is undefined; use a confidence set"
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
        share = self.effort.share
        return share if np.array_equal(point, truth) else min(share, self.effort.sm_share)

    def _side(self, point: Array) -> Side | None:
        """What turns the q of a toy into a one-sided statistic."""
        return None

    def _toys(self, point: Array, truth: Array, fit: Fit) -> Toys:
        entropy = self.method.seed, int(not np.array_equal(point, truth))
        return Toys(self.problem, self.runner, point, fit, entropy, self._side(point))


def share_of_line(nsigma: int) -> float:
    """The share of the toys for a line of the band.

    The ±2σ lines get half as many as the others, since the error of the SM's quantile limits their
    precision anyway.
    """
    return EXPECTED_SHARE / max(abs(nsigma), 1)


def significance(p: float) -> float:
    """Return the √q at which χ²₁ has this p-value. On this scale, scans are nearly straight."""
    return -float(special.ndtri(max(p, 1e-300) / 2))
