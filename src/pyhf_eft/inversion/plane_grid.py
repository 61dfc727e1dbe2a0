"""Evaluate the tests over a window in the plane, on a grid that is refined near the contours.

It is a quadtree refinement. A cell is halved if a contour crosses it or comes near, if q is steep
there, or if it holds a minimum. Other values are interpolated bilinearly. A part of the region that
is thinner than the finest cell can be lost, and ``resolved`` says whether that is likely.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pyhf_eft.fitting.box import Box
from pyhf_eft.inversion.plane_test import Q_OUTSIDE_MODEL, PlaneTest
from pyhf_eft.polynomial import Array

#: The number of cells along each side of the first grid. A 95% ellipse that fills the window then
#: has about three cells for each standard deviation.
CELLS = 16
#: The fewest times that the cells are halved, which gives a contour that looks smooth.
_MIN_HALVINGS = 2
#: The most times that they are halved. Each halving doubles the fits along the contours, and the
#: finest grid has 512 cells along a side.
_MAX_HALVINGS = 5
#: A cell resolves the contour if √q changes by less than this across it. Across a 95% region √q
#: falls by about 2.5 and rises again, so at least three such cells span it.
_MAX_RESOLVED_CHANGE = 1.5
#: The refinement ends when this share of the cells on the contours resolves them. The rest may lie
#: at cusps, which no refinement resolves.
_MIN_RESOLVED_SHARE = 0.75
#: A cell is also refined if its values come within this share of their range to a threshold, since
#: it may hide a thin arm or a small hole. The share falls with each halving.
_NEAR_MISS_SHARE = 0.4
#: In a cell, the ratio of a sampled significance to √q is interpolated if it varies by less than
#: this times 2ⁿ at the nth halving. A larger value saves sampled p-values, but makes the contour
#: less precise.
_MAX_INTERPOLATED_SPREAD = 0.03


@dataclass(frozen=True)
class Window:
    """A rectangle, from ``low`` to ``high`` along two ``axes`` (columns) of the plane."""

    axes: Array
    low: Array
    high: Array

    def points(self, fractions: Array) -> Array:
        """The points at these fractions (last axis) of the two sides."""
        return (self.low * (1 - fractions) + self.high * fractions) @ self.axes.T

    def on_bounds(self, box: Box) -> Array:
        """For the low and the high side (rows) of each axis: whether it is a bound."""
        return np.array([self.low == box.lower[:2], self.high == box.upper[:2]])

    @property
    def corners(self) -> Array:
        """The four corners of the window."""
        return self.points(np.array([[0, 0], [0, 1], [1, 0], [1, 1]]))

    def is_within(self, box: Box) -> bool:
        """Whether the whole window lies within the bounds."""
        return bool(np.all((box.lower[:2] <= self.corners) & (self.corners <= box.upper[:2])))

    def clipped(self, box: Box) -> Window:
        """The part within the bounds. A turned window that a bound cuts is first made upright."""
        if self.is_within(box):
            return self
        low, high = self.corners.min(axis=0), self.corners.max(axis=0)
        return Window(np.eye(2), np.maximum(low, box.lower[:2]), np.minimum(high, box.upper[:2]))

    def contains(self, points: Array) -> Array:
        """Which of the points lie in it."""
        return np.all(np.abs(self.fractions(points) - 0.5) <= 0.5, axis=-1)

    def overlaps(self, other: Window) -> bool:
        """Whether two windows overlap.

        They do unless one lies wholly beyond a side of the other.
        """
        for first, second in ((self, other), (other, self)):
            fractions = first.fractions(second.corners)
            if np.any((fractions.min(axis=0) > 1) | (fractions.max(axis=0) < 0)):
                return False
        return True

    def fractions(self, points: Array) -> Array:
        """The inverse of ``points``."""
        return (points @ np.linalg.inv(self.axes).T - self.low) / (self.high - self.low)


class Grid:
    """The test on a grid over a window. Cells that hold a ``seed`` point are always refined."""

    def __init__(self, test: PlaneTest, window: Window, seeds: Array) -> None:
        self._test, self.window = test, window
        self._seeds = window.fractions(seeds)
        fractions = _fractions(CELLS)
        #: The three values that the test returns, at each node, with the shape (nodes, nodes, 3).
        self.values: Array = test(window.points(fractions).reshape(-1, 2)).reshape(CELLS + 1, -1, 3)
        self._known = np.ones((CELLS + 1, CELLS + 1), dtype=bool)
        for depth in range(1, _MAX_HALVINGS + 1):
            self._halve(depth)
            if depth >= _MIN_HALVINGS and self.resolved:
                break

    @property
    def points(self) -> Array:
        """The coordinates of the nodes."""
        return self.window.points(_fractions(len(self.values) - 1))

    @property
    def resolved(self) -> bool:
        """Whether the cells on the contours are small compared with a standard deviation."""
        low, high = _corner_range(self.values[..., :2])
        crossed = self._crossed(low, high)
        # Cells at the edge of the model are left out, since q jumps there however small they are.
        # If no cell is left, the window must be excluded by far (√q > 10 everywhere), or hold a
        # point well inside the region (√q < 1).
        steps = (high - low)[..., 0][crossed & (high[..., 0] ** 2 < Q_OUTSIDE_MODEL)]
        return (
            bool(np.quantile(steps, _MIN_RESOLVED_SHARE) < _MAX_RESOLVED_CHANGE)
            if len(steps)
            else bool(np.all(low[..., 0] > 10) or np.any(low[..., 0] < 1))
        )

    def heights(self, column: int, threshold: float) -> Array:
        """√q (column 0) or the significance (1), to draw the contour at a threshold from.

        The edge of the model lies somewhere within a cell. The contour is put at the cell's far
        side, since a sliver outside the model does less harm than a valid one left out.
        """
        outside = self.values[..., 0] ** 2 >= Q_OUTSIDE_MODEL
        return np.where(outside, threshold + 1e-6, self.values[..., column])

    @property
    def open(self) -> bool:
        """Whether a test accepts a point on a side of the window that is not a bound."""
        accepted = np.any(self.values[..., :2] < self._test.thresholds.max(axis=0), axis=2)
        sides = np.array([[accepted[i].any(), accepted[:, i].any()] for i in (0, -1)])
        return bool(np.any(sides & ~self.window.on_bounds(self._test.statistic.problem.box)))

    def _crossed(self, low: Array, high: Array) -> Array:
        levels = self._test.thresholds[:, None, None]
        return np.any((low < levels) & (high >= levels), axis=(0, 3))

    def _halve(self, depth: int) -> None:
        low, high = _corner_range(self.values[..., :2])
        # A cell that only comes near a threshold may still hide a thin arm or a small hole.
        reach = _NEAR_MISS_SHARE / depth * (high - low)
        chosen = self._crossed(low - reach, high + reach)
        # Where q is steep, a thin part of the region can pass between the corners.
        steep = ndimage.maximum_filter(
            np.where(high[..., 0] ** 2 < Q_OUTSIDE_MODEL, (high - low)[..., 0], 0.0), 3
        )
        top = self._test.thresholds[:, 0].max()
        chosen |= (steep > top) & (low[..., 0] < top + 0.5 * steep)
        cells = len(chosen)
        for i, j in np.floor(self._seeds * cells).astype(int):
            if 0 <= i < cells and 0 <= j < cells:
                chosen[i, j] = True
        values, known = _interpolated(self.values), np.zeros((2 * cells + 1,) * 2, dtype=bool)
        known[::2, ::2] = self._known
        # Sampled p-values are costly and vary slowly, so on fine grids their ratio to q is reused.
        spread = _MAX_INTERPOLATED_SPREAD * 2**depth
        ratios: dict[tuple[int, int], float] = {}
        for i, j in np.argwhere(chosen).tolist():
            smooth = self._test.is_sampled and np.ptp(self.values[i : i + 2, j : j + 2, 2]) < spread
            for node in ((2 * i + a, 2 * j + b) for a in range(3) for b in range(3)):
                if not known[node]:
                    ratios[node], known[node] = values[node][2] if smooth else math.nan, True
        if ratios:
            nodes = tuple(np.transpose(list(ratios)))
            points = self.window.points(_fractions(2 * cells))[nodes]
            values[nodes] = self._test(points, np.array(list(ratios.values())))
        self.values, self._known = values, known


def _fractions(cells: int) -> Array:
    side = np.linspace(0.0, 1.0, cells + 1)
    return np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1)


def _corner_range(values: Array) -> tuple[Array, Array]:
    corners = np.array([values[:-1, :-1], values[1:, :-1], values[:-1, 1:], values[1:, 1:]])
    return corners.min(axis=0), corners.max(axis=0)


def _interpolated(values: Array) -> Array:
    """The grid with its cells halved, filled in bilinearly."""
    finer = np.empty((2 * len(values) - 1, 2 * len(values) - 1, values.shape[2]))
    finer[::2, ::2] = values
    finer[1::2, ::2] = (values[1:] + values[:-1]) / 2
    finer[:, 1::2] = (finer[:, 2::2] + finer[:, :-2:2]) / 2
    return finer
