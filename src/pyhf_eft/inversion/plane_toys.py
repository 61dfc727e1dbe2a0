"""Correct the significance of a cheap test by toys along the outline of a region.

The toys are run at points that are spread along the outline by farthest-point sampling. The ratio
of their significance to the cheap one is interpolated by inverse-distance weighting (D. Shepard,
1968). The result warns if neighbouring points differ too much for that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyhf_eft.distributions.base import normal_pdf
from pyhf_eft.hypothesis.statistic import ROUGH_SHARE, Statistic, significance
from pyhf_eft.inversion.plane_test import PlaneTest
from pyhf_eft.polynomial import Array
from pyhf_eft.results.caveats import Caveat

#: The points on each level's outline for a rough round, which only has to move it near its place.
_ROUGH_POINTS = 10
#: The points on each level's outline for the full round. Each costs a whole p-value by toys.
_FULL_POINTS = 20
#: Each measurement is weighted by this power of its distance. It is steep enough for the two
#: nearest points of an outline to outweigh all the others.
_WEIGHT_POWER = -4
#: The result warns if the corrections at neighbouring points differ by more than this many σ. The
#: outline between them could then be off by several percentage points in coverage.
_MAX_NEIGHBOUR_DIFFERENCE = 0.35
#: The difference must also exceed this many of its errors, so that noise alone seldom gives a
#: warning.
_MIN_DIFFERENCE_IN_ERRORS = 4.0
#: Smaller significances are raised to this, since their ratio would be mostly noise.
_MIN_SIGNIFICANCE = 0.2


class ToyCorrection:
    """Gives the significance by toys, divided by that of the cheap ``test``, at any points."""

    def __init__(self, statistic: Statistic, test: PlaneTest, sizes: Sequence[float]) -> None:
        self._statistics = {False: statistic.rough(), True: statistic}
        self._test, self._level = test, significance(min(sizes))
        self._points, self._logs, self._errors = np.zeros((0, 2)), np.zeros(0), np.zeros(0)
        self._widths = np.ones(2)

    def measure(self, outlines: Sequence[Array], full: bool) -> None:
        """Replace the measurements by new ones, spread evenly over the points of each outline."""
        every = np.concatenate(outlines)
        if not len(every):
            return
        statistic, self._widths = self._statistics[full], np.ptp(every, axis=0) + 1e-300
        count = _FULL_POINTS if full else _ROUGH_POINTS
        points = np.concatenate(
            [self._spread(outline, count) for outline in outlines if len(outline)]
        )
        points = points[[math.isfinite(statistic.observed(point)) for point in points]]
        if not len(points):
            return
        statistic.runner.progress.expect(len(points) * (1.0 if full else ROUGH_SHARE + 2))
        self._test.correction = None
        cheap = self._test(points)[:, 1]
        p, errors = np.array([statistic.pvalue(point)[:2] for point in points]).T
        found = np.array([significance(value) for value in p])
        self._points, self._logs = (
            points,
            np.log(np.maximum(found, _MIN_SIGNIFICANCE) / np.maximum(cheap, _MIN_SIGNIFICANCE)),
        )
        self._errors = errors / (2 * normal_pdf(found))

    def __call__(self, points: Array) -> Array:
        if not len(self._points):
            return np.ones(len(points))
        weights = (self._distances(points) + 1e-9) ** _WEIGHT_POWER
        return np.exp(weights @ self._logs / weights.sum(axis=1))

    def warnings(self) -> list[str]:
        """Return a warning if the toys vary too quickly along the outline to be interpolated."""
        if len(self._points) < 2:
            return []
        nearest = np.argsort(self._distances(self._points), axis=1)[:, 1]
        jumps = self._level * np.abs(self._logs - self._logs[nearest])
        jumps = jumps[
            jumps > _MIN_DIFFERENCE_IN_ERRORS * np.hypot(self._errors, self._errors[nearest])
        ]
        if not np.any(jumps > _MAX_NEIGHBOUR_DIFFERENCE):
            return []
        text = (
            f"Between neighbouring points of the outline toys differ by {jumps.max():.1f}σ, "
            "so it is rough there. Check single points with 'test'."
        )
        return [Caveat(text, "rough outline")]

    def _distances(self, points: Array) -> Array:
        return np.linalg.norm((points[:, None] - self._points) / self._widths, axis=2)

    def _spread(self, outline: Array, count: int) -> Array:
        """Points of an outline, each as far as can be from the ones before."""
        chosen: list[int] = []
        gaps = np.full(len(outline), np.inf)
        while len(chosen) < count and gaps.max() > 0:
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(
                gaps, np.linalg.norm((outline - outline[chosen[-1]]) / self._widths, axis=1)
            )
        return outline[chosen]
