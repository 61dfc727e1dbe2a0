"""Toys along the outline of a region, as a correction to the significance of a cheap test."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyhf_eft.distributions.base import normal_pdf
from pyhf_eft.hypothesis.statistic import ROUGH_SHARE, Statistic, significance
from pyhf_eft.inversion.plane_test import PlaneTest
from pyhf_eft.polynomial import Array
from pyhf_eft.results.caveats import Caveat

#: The points of each level's outline at which toys are run, roughly and in full.
_ROUGH_POINTS, _POINTS = 10, 20
#: The correction at a point is the mean of those measured, weighted by this power of the distance.
_POWER = -4
#: Neighbouring corrections that differ by more than this, in σ, and than so many errors, are too
#: far apart to interpolate between.
_JUMP, _ERRORS = 0.35, 4.0
#: Smaller significances give no useful ratio.
_LEAST = 0.2


class ToyCorrection:
    """The significance by toys over that by ``test``, at any points."""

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
        count = _POINTS if full else _ROUGH_POINTS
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
            np.log(np.maximum(found, _LEAST) / np.maximum(cheap, _LEAST)),
        )
        self._errors = errors / (2 * normal_pdf(found))

    def __call__(self, points: Array) -> Array:
        if not len(self._points):
            return np.ones(len(points))
        weights = (self._distances(points) + 1e-9) ** _POWER
        return np.exp(weights @ self._logs / weights.sum(axis=1))

    def warnings(self) -> list[str]:
        """Say so if the toys vary too quickly along the outline."""
        if len(self._points) < 2:
            return []
        nearest = np.argsort(self._distances(self._points), axis=1)[:, 1]
        jumps = self._level * np.abs(self._logs - self._logs[nearest])
        jumps = jumps[jumps > _ERRORS * np.hypot(self._errors, self._errors[nearest])]
        if not np.any(jumps > _JUMP):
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
