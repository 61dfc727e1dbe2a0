"""The outcome of a batch of local fits, as the minimiser returns it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.polynomial import Array


class Minima(NamedTuple):
    """One row for each fit. An infinite deviance means that the fit found no valid rates."""

    #: The point (c, θ) that each fit reached, −2 ln L there, and whether the fit converged.
    x: Array
    deviance: Array
    converged: Array
    #: For each shared nuisance parameter, the change of −ln L per unit of the even part of its
    #: variation, (up + down)/2 − nominal. ``starts.py`` predicts second minima from it.
    even: Array
    #: The number of steps that each fit rejected. Many mean that the likelihood is far from
    #: quadratic.
    rejected_steps: Array

    def rows(self, which: Array) -> Minima:
        """Return the chosen fits."""
        return Minima(*(array[which] for array in self))

    def put(self, which: Array, other: Minima) -> None:
        """Replace the chosen fits by others."""
        for own, new in zip(self, other, strict=True):
            own[which] = new

    def improve(self, which: Array, other: Minima, by: float = 0.0) -> Array:
        """Replace fits by lower ones, and return the rows that changed.

        Fit i of ``other`` competes for row ``which[i]``, and must be lower by more than ``by``.
        """
        order = np.argsort(other.deviance, kind="stable")
        rows, first = np.unique(which[order], return_index=True)
        lower = other.deviance[order[first]] < self.deviance[rows] - by
        self.put(rows[lower], other.rows(order[first][lower]))
        return rows[lower]
