"""The ways to get the distribution of a test statistic, with a class for each.

``auto`` is no such way, but chooses among them; see ``auto``.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

from pyhf_eft.distributions.base import Distribution
from pyhf_eft.distributions.weighted import aimed_variance
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.hypothesis import assumptions
from pyhf_eft.hypothesis.assumptions import Concern
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, warning


class Tested(Protocol):
    """A statistic that tests ``point``, with its distributions for data generated at ``truth``."""

    def by_wilks(self, point: Array, truth: Array) -> Distribution: ...

    def in_gaussian_limit(self, point: Array, truth: Array, shifted: bool) -> Distribution: ...

    def by_plain_toys(self, point: Array, truth: Array) -> Distribution: ...

    def by_weighted_toys(self, point: Array, truth: Array, guarded: bool) -> Distribution: ...


class Calibration(ABC):
    """Where the distribution of a statistic comes from."""

    #: What results call it, as their ``method_used``.
    name: str
    has_toys = has_weights = False
    #: Whether the distribution depends on the model, and so on the true profiled coefficients.
    follows_model = True

    @abstractmethod
    def distribution(self, statistic: Tested, point: Array, truth: Array) -> Distribution:
        """The distribution for a test of ``point``, on data generated at ``truth``."""

    @abstractmethod
    def concerns(self, problem: Problem, fits: Sequence[Fit]) -> list[Concern]:
        """The reasons not to trust a result on counts that rests on these valid fits."""

    @property
    def without_toys(self) -> Calibration:
        """The nearest calibration that needs no toys."""
        return self

    @property
    def for_inversion(self) -> Calibration:
        """The calibration for a set, a limit or a region."""
        return self

    def aimed_error(self, p: float, toys: float) -> float:
        """The error of a p-value of this size, from the work that this many toys stand for."""
        return math.sqrt(p * (1 - p) / toys)

    def ran_out(self, cause: str) -> Remark:
        """The warning for a probability that too few toys reach."""
        return warning("toys ran out", cause, "Use the method auto, which reaches far tails.")


class Wilks(Calibration):
    """χ², with a degree of freedom for each tested coefficient."""

    name, follows_model = "wilks", False

    def distribution(self, statistic: Tested, point: Array, truth: Array) -> Distribution:
        return statistic.by_wilks(point, truth)

    def concerns(self, problem: Problem, fits: Sequence[Fit]) -> list[Concern]:
        return assumptions.far_from_gaussian(problem, fits, assumptions.MAX_ASYMPTOTIC_SHIFT)


class Asymptotic(Calibration):
    """The paper's distributions (§3 to §5), extended to any terms."""

    name, _is_shifted, _max_shift = "asymptotic", False, assumptions.MAX_ASYMPTOTIC_SHIFT

    def distribution(self, statistic: Tested, point: Array, truth: Array) -> Distribution:
        return statistic.in_gaussian_limit(point, truth, self._is_shifted)

    def concerns(self, problem: Problem, fits: Sequence[Fit]) -> list[Concern]:
        empty = assumptions.empty_bins(problem, fits)
        return empty + assumptions.far_from_gaussian(problem, fits, self._max_shift)


class Corrected(Asymptotic):
    """The asymptotic distributions, with the mean shift of non-linear nuisance parameters."""

    name, _is_shifted, _max_shift = "corrected", True, assumptions.MAX_CORRECTED_SHIFT


class PlainToys(Calibration):
    """Toys of the full likelihood, generated at the conditional fit."""

    name, has_toys = "toys", True

    def distribution(self, statistic: Tested, point: Array, truth: Array) -> Distribution:
        return statistic.by_plain_toys(point, truth)

    def concerns(self, problem: Problem, fits: Sequence[Fit]) -> list[Concern]:
        return assumptions.true_pulls(problem, fits)

    @property
    def without_toys(self) -> Calibration:
        return ASYMPTOTIC

    @property
    def for_inversion(self) -> Calibration:
        # Only weighted toys can be shared between points, and reach the lower lines of a band.
        return self if self.has_weights else WeightedToys()


class WeightedToys(PlainToys):
    """Importance sampling of the same toys, which needs fewer fits and reaches far tails."""

    has_weights, _is_guarded = True, False

    def distribution(self, statistic: Tested, point: Array, truth: Array) -> Distribution:
        return statistic.by_weighted_toys(point, truth, self._is_guarded)

    def aimed_error(self, p: float, toys: float) -> float:
        return math.sqrt(aimed_variance(p, toys))

    def ran_out(self, cause: str) -> Remark:
        return warning("toys ran out", cause, "The method corrected gives an estimate.")


class GuardedToys(WeightedToys):
    """The toys of ``auto``, which also hold at a second truth; see ``nominal_pulls``."""

    _is_guarded = True

    def concerns(self, problem: Problem, fits: Sequence[Fit]) -> list[Concern]:
        return []


WILKS, ASYMPTOTIC, CORRECTED = Wilks(), Asymptotic(), Corrected()
PLAIN_TOYS, GUARDED_TOYS = PlainToys(), GuardedToys()
