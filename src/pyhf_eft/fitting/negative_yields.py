"""Find the values of a coefficient at which a yield is negative, and which the model excludes.

With all other parameters fixed, each yield is a polynomial in the coefficient. Its real roots give
the ranges exactly. They serve for a note only, since a fit could move the other parameters.
Gaussian measurements, and models with ratios or clipped yields, give no ranges.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.polynomial import real_roots
from pyhf_eft.ratios import Ratios
from pyhf_eft.subspace import unit_columns


def negative_ranges(problem: Problem, fit: Fit) -> list[tuple[float, float, str]]:
    """Return the ranges of the first coefficient in which a yield is negative.

    All other parameters keep their values in the fit. Each range comes with the name of a bin that
    is negative in it.
    """
    likelihood, information = problem.likelihood, fit.information
    if not likelihood.counts or likelihood.is_clipped or isinstance(likelihood.basis, Ratios):
        return []
    series = likelihood.basis.along(fit.c, 0) @ information.terms.T
    series[0] = information.rates
    low, high = problem.box.lower[0], problem.box.upper[0]
    roots = (
        np.unique(np.concatenate([real_roots(column) for column in unit_columns(series).T]))
        + fit.c[0]
    )
    edges = [low, *roots[(roots > low) & (roots < high)], high]
    ranges: list[tuple[float, float, str]] = []
    reach = 1 + 2 * np.abs([*roots, fit.c[0]]).max()
    for left, right in pairwise(edges):
        powers = ((max(left, -reach) + min(right, reach)) / 2 - fit.c[0]) ** np.arange(len(series))
        # The rates are taken in the middle of the range, with a margin for rounding.
        rates = powers @ series + 1e-9 * (np.abs(powers) @ np.abs(series))
        if rates.min() >= 0:
            continue
        if ranges and ranges[-1][1] == left:
            ranges[-1] = (ranges[-1][0], float(right), ranges[-1][2])
        else:
            ranges.append((float(left), float(right), likelihood.bins[rates.argmin()]))
    return ranges
