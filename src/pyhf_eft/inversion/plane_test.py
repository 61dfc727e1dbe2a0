"""√q and its critical values at points in the plane of two coefficients, in batches."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from pyhf_eft.distributions.sampled import Sampled, Sampling
from pyhf_eft.exceptions import AsymptoticsError
from pyhf_eft.execution.digest import digest
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.hypothesis.calibrations import WILKS
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.inversion.line_scan import critical_root_q_bound
from pyhf_eft.polynomial import Array

#: This √q stands for a point outside the model. It is finite so that it can be computed with.
ROOT_Q_OUTSIDE_MODEL = 1e30
#: With profiled coefficients, no point is accepted where √q exceeds Wilks's highest critical value
#: by this factor. At 95% that is about the critical value for eight degrees of freedom.
_MAX_PROFILED_ROOT_Q_FACTOR = 1.6
#: The sampled critical values in one task. Within a task each search starts from the one before,
#: and smaller tasks spread better over the workers.
_VALUES_PER_TASK = 8
#: The points that are fitted together. A batch is faster, but its points cannot start from each
#: other.
_FITS_PER_BATCH = 64


class PlaneTest:
    """Gives √q and the critical √q of a statistic without toys, at any points."""

    def __init__(self, statistic: Statistic, sizes: Sequence[float]) -> None:
        self.statistic, self.sizes = statistic, sizes
        #: The critical √q of Wilks's test at each level.
        self.wilks: Array = np.sqrt(special.chdtri(2, sizes))
        #: The most by which toys have raised a critical value.
        self.raised = 0.0
        #: The errors at the points that have no asymptotic distribution, and are judged by Wilks.
        self.gaps: list[AsymptoticsError] = []
        self._bound = critical_root_q_bound(statistic.profile, min(sizes))
        # The profiled coefficients make up most of the rank, which then gives no useful bound.
        if statistic.problem.profiled:
            self._bound = min(self._bound, _MAX_PROFILED_ROOT_Q_FACTOR * self.wilks.max())
        self._known: dict[tuple[float, ...], float] = {}

    @property
    def max_root_q(self) -> float:
        """The √q above which every test excludes."""
        return self._bound + self.raised

    def roots(self, points: Array) -> Array:
        """√q at each point."""
        points, profile = self.clipped(points), self.statistic.profile
        for first in range(0, len(points), _FITS_PER_BATCH):
            profile.fit_all(points[first : first + _FITS_PER_BATCH])
        return np.minimum(np.sqrt([profile.q(point) for point in points]), ROOT_Q_OUTSIDE_MODEL)

    def criticals(self, points: Array, size: float) -> Array:
        """The critical √q of a test of this size at each point, or NaN outside the model."""
        statistic, points = self.statistic, self.clipped(points)
        keys, sampled = [(*point, size) for point in points.tolist()], {}
        for key, point, root in zip(keys, points, self.roots(points), strict=True):
            if key in self._known:
                continue
            try:
                distribution = statistic.distribution(point)
            except AsymptoticsError as error:
                self.gaps.append(error)
                distribution = statistic.using(WILKS).distribution(point)
            if root >= ROOT_Q_OUTSIDE_MODEL:
                self._known[key] = math.nan
            elif isinstance(distribution, Sampled):
                sampled[key] = distribution
            else:
                self._known[key] = float(distribution.isf(size))
        if sampled:
            self._known.update(zip(sampled, self._sample(sampled, size), strict=True))
        return np.sqrt([self._known[key] for key in keys])

    def clipped(self, points: Array) -> Array:
        """The nearest points within the bounds."""
        box = self.statistic.problem.box
        return np.clip(points, box.lower[:2], box.upper[:2])

    def accepts(self, points: Array, most: int | None = None) -> Array:
        """Which of the points either test accepts at some level.

        Of those that Wilks's test excludes, only the ``most`` with the lowest q are tested by ours.
        """
        roots = self.roots(points)
        is_accepted = roots < self.wilks.max() + self.raised
        doubtful = np.flatnonzero(~is_accepted & (roots < self.max_root_q))
        doubtful = doubtful[np.argsort(roots[doubtful])[:most]]
        criticals = self.criticals(points[doubtful], min(self.sizes))
        is_accepted[doubtful] = roots[doubtful] < criticals + self.raised
        return is_accepted

    def _sample(self, sampled: dict[tuple[float, ...], Sampled], size: float) -> Array:
        statistic, each = self.statistic, list(sampled.values())
        method = statistic.method
        parts = [each[i : i + _VALUES_PER_TASK] for i in range(0, len(each), _VALUES_PER_TASK)]
        # Fitted values differ in their last digits between machines, and must not decide the key.
        places = [f"{value:.4g}" for key in sampled for value in key]
        job = partial(
            digest,
            "region",
            statistic.problem.roles,
            statistic.calibration.name,
            method.precision,
            places,
        )
        work = partial(_critical_values, method.seed, float(method.precision), size)
        tasks = {(number, len(part)): part for number, part in enumerate(parts)}
        return statistic.runner.table(job, work, tasks, weight=len(each))[:, 0]


@single_threaded
def _critical_values(seed: int, precision: float, size: float, each: list[Sampled]) -> Array:
    """Sample the critical values of one task. Each search starts from those before."""
    sampling = Sampling(seed, precision)
    return np.array([[distribution.using(sampling).isf(size)] for distribution in each])
