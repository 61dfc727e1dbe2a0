"""pyhf's one-sided statistics q and q̃, for models that move along one line.

The asymptotic formulas are those of Cowan, Cranmer, Gross and Vitells, arXiv:1007.1727, sections
3.6 and 3.7. Any other model is refused, since it has no single direction of "more signal".
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from pyhf_eft.distributions.base import Distribution
from pyhf_eft.distributions.signed_root import SignedRoot
from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.assumptions import require_asymptotics
from pyhf_eft.hypothesis.mean_shift import mean_shift
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.toys.job import Side
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, warning

STATISTICS = ("t", "qtilde", "q", "q0")


def statistic_for(name: str, profile: Profile, method: Method, clipped: bool = False) -> Statistic:
    """The statistic with pyhf's name; ``q0`` is the two-sided one, to be taken at the SM."""
    if name not in STATISTICS:
        raise InputError(unknown("test statistic", name, STATISTICS))
    if name in ("t", "q0"):
        return TwoSided(profile, method)
    return OneSided(profile, method, name == "qtilde", clipped)


class OneSided(Statistic):
    """pyhf's formulas in μ, the position along the line: c² for a purely quadratic coefficient.

    A point is disfavoured only by data on the SM's side of it. Asymptotically the statistic is
    on pyhf's scale, with the width from the Asimov data; with toys it is q itself.
    """

    def __init__(self, profile: Profile, method: Method, tilde: bool, clipped: bool) -> None:
        super().__init__(profile, method)
        self._tilde, self._clipped = tilde, clipped
        problem, root = self.problem, self.truth(self.problem.sm).information.root
        others = [*problem.tested[1:], *problem.profiled]
        if others or len(root) > 1:
            why = (
                f"{', '.join(others)} can move it too"
                if others
                else "its terms have different shapes, so it moves along a curve"
            )
            raise InputError(
                f"the one-sided statistic {'qtilde' if tilde else 'q'!r} needs a prediction that "
                f"moves along one line, and here {why}; use the two-sided statistic 't'"
            )
        self._line: Array = root.sum(axis=0)

    def _position(self, c: Array) -> float:
        return float(self.problem.likelihood.basis(c[None])[0] @ self._line)

    def _sign(self, point: Array) -> float:
        return math.copysign(1.0, self._position(point))

    def _q(self, point: Array) -> float:
        q, side = self.profile.q(point), self._sign(point)
        best = side * self._position(self.profile.best.c)
        if best > side * self._position(point) and np.isfinite(q):
            return 0.0
        return max(q - self.profile.q(self.problem.sm), 0.0) if self._tilde and best < 0 else q

    def _separation(self, point: Array) -> float:
        """√q_A: the distance of the point from the SM in standard deviations."""
        return math.sqrt(self.q_asimov(point, self.problem.sm))

    def observed(self, point: Array) -> float:
        q = self._q(point)
        if self.calibration.has_toys:
            return q
        separation = self._separation(point)
        if self._tilde and q > separation**2 > 0:
            return (q - separation**2) / (2 * separation)
        return math.sqrt(q) - separation

    def by_wilks(self, point: Array, truth: Array) -> Distribution:
        return self._signed_root(point, truth, 0.0)

    def in_gaussian_limit(self, point: Array, truth: Array, shifted: bool) -> Distribution:
        fit = self.truth(truth)
        require_asymptotics(self.problem, fit)
        # Each fit has its own sign for the axis of the line.
        shift = np.sign(fit.information.root @ self._line) @ mean_shift(fit) if shifted else 0.0
        return self._signed_root(point, truth, self._sign(point) * float(shift))

    def _signed_root(self, point: Array, truth: Array, shift: float) -> Distribution:
        separation = self._separation(point)
        mean = -separation if np.array_equal(point, truth) else 0.0
        return SignedRoot(mean - shift, -separation if self._clipped else -math.inf)

    def _side(self, point: Array) -> Side:
        return Side(self._sign(point) * self._line, self._tilde)

    def remarks(self, points: Iterable[Array], with_cls: Iterable[Array] = ()) -> list[Remark]:
        remarks = super().remarks(points, with_cls)
        if not (self._tilde or self.calibration.has_toys) and self._at_end:
            cause = (
                f"The best fit of {self.problem.tested[0]} is at an end of its range, which the "
                "formulas for 'q' ignore, as in pyhf."
            )
            remarks.append(warning("statistic", cause, "Use the statistic 'qtilde' or 't'."))
        return remarks

    @cached_property
    def _at_end(self) -> bool:
        """Whether the data pull the best fit further along the line than it can go."""
        best, data = self.profile.best, self.problem.data
        by_m = self.problem.likelihood.deviance(best.m[None], best.theta[None], data[None])[1][0]
        # The slope of −2 ln L along the line is twice the distance to the data, so this asks for
        # data more than 0.005σ beyond the end.
        return bool(np.any(np.abs(by_m) > 0.01 * np.abs(self._line)))
