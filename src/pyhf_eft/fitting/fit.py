"""The record of one fit, with the quantities that are derived from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhf_eft.likelihood.base import Likelihood
from pyhf_eft.likelihood.information import Linearisation
from pyhf_eft.polynomial import Array


@dataclass
class Fit:
    """A local minimum. An infinite deviance means that the fit found no valid rates."""

    likelihood: Likelihood
    c: Array
    theta: Array
    deviance: float
    #: The cache of ``information``. It can be set to None to free its memory.
    linearisation: Linearisation | None = None
    #: The cache of ``hypothesis.mean_shift``.
    shifts: Array | None = None
    #: The cache of ``hypothesis.nominal_pulls.second_truth``, which is empty if there is none.
    second_truth: list[Fit] | None = None
    #: The cache of ``starts.has_large_variations``.
    has_large_variations: bool | None = None

    @property
    def x(self) -> Array:
        """The coefficients and the nuisance parameters as one point."""
        return np.concatenate([self.c, self.theta])

    @property
    def m(self) -> Array:
        """The values of the monomials."""
        return self.likelihood.basis.monomials(self.c[None])[0]

    @property
    def information(self) -> Linearisation:
        """The Fisher information here, which is that of the Asimov data built here."""
        self.linearisation = self.linearisation or self.likelihood.linearise(self.m, self.theta)
        return self.linearisation


def evaluated(likelihood: Likelihood, points: Array, data: Array) -> list[Fit]:
    """Return the fits at these points for a likelihood that has no nuisance parameters."""
    nothing = np.zeros((len(points), 0))
    deviances = likelihood.deviance(likelihood.basis.monomials(points), nothing, data[None])[0]
    return [Fit(likelihood, *row) for row in zip(points, nothing, deviances.tolist(), strict=True)]
