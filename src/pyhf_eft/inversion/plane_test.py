"""Wilks's test and ours at points in the plane of two coefficients, in batches and with a cache."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from pyhf_eft.distributions.sampled import Sampled, Sampling
from pyhf_eft.exceptions import AsymptoticsError
from pyhf_eft.execution.digest import digest
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.hypothesis.statistic import Statistic, significance
from pyhf_eft.inversion.line_scan import critical_root_q_bound
from pyhf_eft.polynomial import Array

#: This q stands for a point outside the model. It is finite so that contours can be drawn, and at
#: 100σ it is beyond every level.
Q_OUTSIDE_MODEL = 1e4
#: Below this √q, the ratio of the significance to √q is not used for the points around. Both go to
#: 0 at the best fit, where their ratio is mostly noise.
_MIN_ROOT_Q_FOR_RATIO = 0.1
#: With profiled coefficients, no p-value is sampled where √q exceeds Wilks's highest critical value
#: by this factor. At 95% that is about the critical value for eight degrees of freedom.
_MAX_PROFILED_ROOT_Q_FACTOR = 1.6
#: The sampled p-values in one task. Within a task each search starts from the one before, and
#: smaller tasks spread better over the workers. It is part of the keys of checkpoints.
_PVALUES_PER_TASK = 8
#: The points that are fitted together. A batch is faster, but its points cannot start from each
#: other.
_FITS_PER_BATCH = 64


class PlaneTest:
    """Gives √q, for Wilks's test, and the significance of our p-value, at any points."""

    def __init__(self, statistic: Statistic, sizes: Sequence[float]) -> None:
        self.statistic = statistic
        #: For each level, the critical √q of Wilks's test and the critical significance of ours.
        self.thresholds = np.array(
            [[math.sqrt(special.chdtri(2, s)), significance(s)] for s in sizes]
        )
        #: The factor on the significance at any points, once toys have measured one.
        self.correction: Callable[[Array], Array] | None = None
        self.is_sampled = False
        #: The warnings for points that have no asymptotic distribution.
        self.gaps: list[str] = []
        self.max_root_q = critical_root_q_bound(statistic.profile, min(sizes))
        # Beyond ``max_root_q``, the p-value is taken from χ² with this many degrees of freedom.
        self._dof = max(len(statistic.profile.best.information.root), 1)
        # The profiled coefficients make up most of the rank, which then gives no useful bound.
        if statistic.problem.profiled:
            self.max_root_q, self._dof = (
                min(self.max_root_q, _MAX_PROFILED_ROOT_Q_FACTOR * self.thresholds[:, 0].max()),
                2,
            )
        self._known: dict[tuple[float, ...], float] = {}

    def __call__(self, points: Array, ratios: Array | None = None) -> Array:
        """Return for each point √q, the significance, and their ratio before any correction.

        Where ``ratios`` is not NaN, the significance is taken as that ratio times √q.
        """
        points, profile = self.clipped(points), self.statistic.profile
        for first in range(0, len(points), _FITS_PER_BATCH):
            profile.fit_all(points[first : first + _FITS_PER_BATCH])
        q = np.array([profile.q(point) for point in points])
        root = np.sqrt(np.where(np.isinf(q), Q_OUTSIDE_MODEL, np.minimum(q, Q_OUTSIDE_MODEL - 1)))
        ratios = np.full(len(q), np.nan) if ratios is None else ratios.copy()
        found = np.array([significance(p) for p in special.chdtrc(self._dof, root**2)])
        wanted = np.isnan(ratios) & (root <= self.max_root_q)
        found[wanted] = self._significances(points[wanted], q[wanted])
        found = np.where(np.isnan(ratios), found, ratios * root)
        ratios = np.where(
            wanted & (root > _MIN_ROOT_Q_FOR_RATIO),
            found / np.maximum(root, _MIN_ROOT_Q_FOR_RATIO),
            ratios,
        )
        if self.correction:
            found = found * np.where(np.isinf(q), 1.0, self.correction(points))
        return np.column_stack([root, found, ratios])

    def clipped(self, points: Array) -> Array:
        """The nearest points within the bounds."""
        box = self.statistic.problem.box
        return np.clip(points, box.lower[:2], box.upper[:2])

    def accepts(self, points: Array) -> Array:
        """Which of the points either test accepts at some level."""
        return np.any(self(points)[:, None, :2] < self.thresholds, axis=(1, 2))

    def _significances(self, points: Array, q: Array) -> list[float]:
        statistic = self.statistic
        keys = [(*point, value) for point, value in zip(points.tolist(), q.tolist(), strict=True)]
        sampled: dict[tuple[float, ...], tuple[Sampled, float]] = {}
        for key, point in zip(keys, points, strict=True):
            if key in self._known:
                continue
            try:
                distribution = statistic.distribution(point)
            except AsymptoticsError as error:
                self.gaps.append(f"Some points are judged by Wilks: {error}")
                self._known[key] = significance(special.chdtrc(2, key[2]))
                continue
            if isinstance(distribution, Sampled):
                sampled[key] = distribution, key[2]
            else:
                self._known[key] = significance(distribution.pvalue(key[2]))
        if sampled:
            self.is_sampled = True
            self._known.update(zip(sampled, map(significance, self._sample(sampled)), strict=True))
        return [self._known[key] for key in keys]

    def _sample(self, sampled: dict[tuple[float, ...], tuple[Sampled, float]]) -> Array:
        statistic, pairs = self.statistic, list(sampled.values())
        method, parts = (
            statistic.method,
            [pairs[i : i + _PVALUES_PER_TASK] for i in range(0, len(pairs), _PVALUES_PER_TASK)],
        )
        # Fitted values differ in their last digits between machines, and must not decide the key.
        places = [f"{value:.4g}" for key in sampled for value in key]
        job = partial(
            digest, "region", statistic.problem.roles, statistic.name, method.precision, places
        )
        work = partial(_pvalues, method.seed, float(method.precision))
        tasks = {(number, len(part)): part for number, part in enumerate(parts)}
        return statistic.runner.table(job, work, tasks, weight=len(pairs))[:, 0]


@single_threaded
def _pvalues(seed: int, precision: float, pairs: list[tuple[Sampled, float]]) -> Array:
    """Sample the p-values of one task. Its points are neighbours, so each starts from the last."""
    sampling = Sampling(seed, precision)
    return np.array([[distribution.using(sampling).pvalue(q)] for distribution, q in pairs])
