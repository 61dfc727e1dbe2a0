"""The paper's test statistic q (§2), and its distribution by each method."""

from __future__ import annotations

import numpy as np

from pyhf_eft.distributions.base import Distribution
from pyhf_eft.distributions.chi2 import ChiSquare
from pyhf_eft.hypothesis.assumptions import require_asymptotics
from pyhf_eft.hypothesis.asymptotic import geometry_at
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.polynomial import Array


class TwoSided(Statistic):
    """The paper's statistic: −2 ln L at the tested point less its global minimum."""

    def observed(self, point: Array) -> float:
        return self.profile.q(point)

    def by_wilks(self, point: Array, truth: Array) -> Distribution:
        q_asimov = 0.0 if np.array_equal(point, truth) else self.q_asimov(point, truth)
        return ChiSquare(dof=len(point), noncentrality=q_asimov)

    def in_gaussian_limit(self, point: Array, truth: Array, shifted: bool) -> Distribution:
        fit = self.truth(truth)
        require_asymptotics(self.problem, fit)
        geometry = geometry_at(fit, self.problem.box, point, shifted)
        if self.problem.likelihood.counts and not np.array_equal(point, truth):
            # A systematic on the terms does nothing at the SM but does help the fit at the tested
            # point, which is therefore nearer than the information at the SM says.
            geometry = geometry.with_asimov_q(self.q_asimov(point, truth))
        return geometry.distribution(self._sampling)
