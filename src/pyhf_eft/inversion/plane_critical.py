"""Interpolate the critical value of √q over a window, from measurements along the outline.

A critical value costs far more than q, and varies slowly. So it is measured at a few points, and
interpolated by linear radial basis functions. Each measurement is also predicted from all the
others (S. Rippa, Adv. Comput. Math. 11 (1999) 193), and the outline gets more of them where that
prediction is poor.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pyhf_eft.inversion.plane_lines import Field
from pyhf_eft.inversion.plane_sweep import Sweep
from pyhf_eft.polynomial import Array

#: Points that are closer than this share of the window count as one measurement.
_SAME_POINT = 1e-9
#: The most times that the outline is traced again after new measurements.
_MAX_ROUNDS = 8


class Effort(NamedTuple):
    """How closely to measure along an outline. Lengths are shares of the window."""

    #: Every point of the outline gets a measurement within the first length. Where the prediction
    #: is poor, that shrinks down to the second.
    reach: float
    least_reach: float
    #: A prediction is poor if it misses by more than this many σ. The interpolation, which has the
    #: point itself too, is then off by about a quarter of that.
    tolerance: float
    #: The most measurements.
    budget: int


class Critical:
    """A critical value in fractions of a window: ``base``, plus the interpolated measurements."""

    def __init__(self, base: Field) -> None:
        self._base = base
        self._points, self._offsets = np.zeros((0, 2)), np.zeros(0)
        self._weights = self.misses = np.zeros(0)

    def __call__(self, points: Array) -> Array:
        if not len(self._points):
            return self._base(points)
        offsets = cdist(points, self._points) @ self._weights[:-1] + self._weights[-1]
        # The interpolation could leave the range of the measurements by a little, and turn
        # negative.
        return self._base(points) + np.clip(offsets, self._offsets.min(), self._offsets.max())

    @property
    def highest_offset(self) -> float:
        """The most by which a measurement exceeds the base, or 0."""
        return float(self._offsets.max(initial=0.0))

    def add(self, points: Array, values: Array) -> None:
        """Add measurements, which replace earlier ones at the same points. NaN is left out."""
        points, values = points[~np.isnan(values)], values[~np.isnan(values)]
        if not len(points):
            return
        offsets = np.append(self._offsets, values - self._base(points))
        points = np.vstack([self._points, points])
        is_last = ~np.triu(cdist(points, points) < _SAME_POINT, 1).any(axis=1)
        self._points, self._offsets = points[is_last], offsets[is_last]
        matrix = np.pad(cdist(self._points, self._points), (0, 1), constant_values=1.0)
        matrix[-1, -1] = 0.0
        inverse = np.linalg.inv(matrix)
        self._weights = inverse[:, :-1] @ self._offsets
        #: By how much the other measurements miss each one.
        self.misses = np.abs(self._weights / np.minimum(inverse.diagonal(), -1e-300))[:-1]

    def refine(
        self,
        sweep: Sweep,
        measure: Field,
        effort: Effort,
        rings: Sequence[Array] | None = None,
    ) -> list[Array]:
        """Measure along the outline until it rests on enough points, and return it.

        The first measurements are made along ``rings``, if those are given.
        """
        rings, tried = sweep.rings(self) if rings is None else rings, np.zeros((0, 2))
        for _ in range(_MAX_ROUNDS):
            points = self._wanted(_along(rings, effort.least_reach), effort, tried)
            if not len(points):
                break
            values = measure(points)
            self.add(points, values)
            rings, tried = sweep.rings(self), np.vstack([tried, points[np.isnan(values)]])
        return list(rings)

    def _wanted(self, candidates: Array, effort: Effort, tried: Array) -> Array:
        """The candidates to measure, each as far as can be from all that were measured before."""
        if not len(candidates):
            return candidates
        known = np.vstack([self._points, tried, [[np.inf, 0.0]]])
        reaches = np.full(len(known), effort.reach)
        if len(self._points) > 2:
            # The second neighbour is usually the one on the other side along the outline.
            spacing = np.sort(cdist(self._points, self._points), axis=1)[:, 2]
            closer = np.clip(0.4 * spacing, effort.least_reach, effort.reach)
            reaches[: len(closer)] = np.where(self.misses > effort.tolerance, closer, effort.reach)
        distances = cdist(candidates, known)
        gaps, allowed = distances.min(axis=1), reaches[distances.argmin(axis=1)]
        chosen: list[int] = []
        while len(self._points) + len(chosen) < effort.budget and np.any(gaps > allowed):
            chosen.append(candidates[np.argmax(gaps / allowed)])
            gaps = np.minimum(gaps, np.linalg.norm(candidates - chosen[-1], axis=1))
        return np.reshape(chosen, (-1, 2))


def _along(rings: Sequence[Array], step: float) -> Array:
    """Points along the rings about this far apart, except on the sides of the window."""
    found = [np.zeros((0, 2))]
    for ring in rings:
        lengths = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(ring, axis=0), axis=1)))
        places = np.linspace(0.0, lengths[-1], 4 + int(lengths[-1] / step), endpoint=False)
        found.append(np.column_stack([np.interp(places, lengths, axis) for axis in ring.T]))
    points = np.vstack(found)
    return points[np.all((points > 0) & (points < 1), axis=1)]
