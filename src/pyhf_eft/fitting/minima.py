"""What a minimiser returns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.polynomial import Array


class Minima(NamedTuple):
    """One row for each fit. An infinite deviance means that no parameters give valid rates."""

    #: The point (c, θ) reached, −2 ln L there, and whether it is shown to be a minimum.
    x: Array
    deviance: Array
    converged: Array
    #: For each shared nuisance parameter, the change of −ln L per unit of the even part of its
    #: variation. It tells where a second minimum may be.
    even: Array
    #: How many of its trials were too high, which is a sign of a likelihood far from quadratic.
    rejected_steps: Array

    def rows(self, which: Array) -> Minima:
        """Some of the fits."""
        return Minima(*(array[which] for array in self))

    def put(self, which: Array, other: Minima) -> None:
        """Replace some of the fits."""
        for own, new in zip(self, other, strict=True):
            own[which] = new

    def improve(self, which: Array, other: Minima, by: float = 0.0) -> Array:
        """Take the lowest of the other fits for each row, where it is lower; return those rows."""
        order = np.argsort(other.deviance, kind="stable")
        rows, first = np.unique(which[order], return_index=True)
        lower = other.deviance[order[first]] < self.deviance[rows] - by
        self.put(rows[lower], other.rows(order[first][lower]))
        return rows[lower]
