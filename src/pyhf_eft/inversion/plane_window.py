"""A window: a rectangle in the plane of two coefficients, which may be turned."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhf_eft.fitting.box import Box
from pyhf_eft.polynomial import Array

#: The number of cells along each side of a window at which its search starts. A 95% ellipse that
#: fills the window then has about three cells for each standard deviation.
CELLS = 16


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
        """The four corners of the window, in counter-clockwise order."""
        return self.points(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]))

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
