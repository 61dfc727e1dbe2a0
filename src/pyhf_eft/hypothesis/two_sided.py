"""The paper's test statistic q (§2), and its distribution by each method."""

from __future__ import annotations

import numpy as np

from pyhf_eft.distributions.base import Distribution
from pyhf_eft.distributions.chi2 import ChiSquare
from pyhf_eft.hypothesis.assumptions import (
    require_asymptotics,
)
from pyhf_eft.hypothesis.asymptotic import geometry_at
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.polynomial import Array


class TwoSided(Statistic):
    """The paper's statistic: −2 ln L at the tested point less its global minimum."""

    def observed(self, point: Array) -> float:
        return self.profile.q(point)

    def _distribution(self, point: Array, truth: Array) -> Distribution:
        method = self.method
        if method.name == "toys":
            return self._toys(point, truth)
        if method.name == "wilks":
            if np.array_equal(point, truth):
                return ChiSquare(dof=len(point))
            return ChiSquare(dof=len(point), noncentrality=self.q_asimov(point, truth))
        fit = self.truth(truth)
        require_asymptotics(self.problem, fit)
        geometry = geometry_at(fit, self.problem.box, point, shifted=method.name == "corrected")
        if self.problem.likelihood.counts and not np.array_equal(point, truth):
            # A systematic on the terms does nothing at the SM but does help the fit at the tested
            # point, which is therefore nearer than the information at the SM says.
            geometry = geometry.with_asimov_q(self.q_asimov(point, truth))
        return geometry.distribution(method.seed, method.precision)
