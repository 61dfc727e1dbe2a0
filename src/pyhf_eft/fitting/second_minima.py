"""Second minima in nuisance parameters.

Up and down variations that point the same way can give a minimum on each side of 0, or a
saddle at 0. A local fit, pyhf's included, finds only the one that it starts near.
"""

from __future__ import annotations

import numpy as np

from pyhf_eft.likelihood.base import Likelihood
from pyhf_eft.likelihood.information import Linearisation
from pyhf_eft.polynomial import Array

#: A smaller even part, in σ, cannot outweigh the constraint unless the data are 4σ off.
_WEAK = 0.06
_CHUNK = 128


def strongly_asymmetric(
    likelihood: Likelihood, m: Array, theta: Array, information: Linearisation
) -> Array:
    """The parameters that can have a second minimum for typical data near this point."""
    which = np.flatnonzero(likelihood.nuisances.asymmetric)
    if not len(which):
        return which
    up, down, centre = (
        likelihood.rates(
            np.tile(m, (len(which), 1)), _moved(np.tile(theta, (len(which), 1)), which, value)
        )
        for value in (1.0, -1.0, 0.0)
    )
    left = information.absorb(((up + down) / 2 - centre).T)[1]
    return which[np.linalg.norm(left, axis=0) > _WEAK]


def mirror_starts(
    likelihood: Likelihood, m: Array, theta: Array, data: Array, deviance: Array, which: Array
) -> tuple[Array, Array]:
    """Rows, and their θ with one of ``which`` moved across 0, where that is worth a fit."""
    nuisances = likelihood.nuisances
    rows, columns = (a.ravel() for a in np.meshgrid(np.flatnonzero(np.isfinite(deviance)), which))
    here = theta[rows, columns]
    there = -np.copysign(np.maximum(np.abs(here), 0.5), here)
    there = np.clip(there, nuisances.lower[columns], nuisances.upper[columns])
    starts = _moved(theta[rows], columns, there)
    rise = -deviance[rows]
    for first in range(0, len(rows), _CHUNK):
        part = slice(first, first + _CHUNK)
        rise[part] += likelihood.deviance(m[rows[part]], starts[part], data[rows[part]])[0]
    # The constraint alone would cost (there − here)², so much less means that it is not convex.
    # Any kink may be a ridge, however.
    worth = (rise < (there - here) ** 2 / 2) | (nuisances.kinked[columns] & (np.abs(here) > 1e-3))
    return rows[worth], starts[worth]


def _moved(theta: Array, columns: Array, values: Array | float) -> Array:
    theta[np.arange(len(theta)), columns] = values
    return theta
