"""Solve for the nearest points of the surfaces that need no search.

The surfaces of the paper are among them. The linear, unbounded coefficients are projected out
first. If a single coefficient is left, its minima are roots of a polynomial. If each of several
coefficients moves the prediction along one direction, the fit is a least-squares problem with
bounds (Stark and Parker, Comput. Stat. 10 (1995) 129). Both ways find every local minimum, except
that the number of copies with other signs is limited, and that one point stands for a flat
direction.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pyhf_eft.polynomial import (
    Array,
    Polynomial,
    real_roots,
    squared_norm,
    stationary_points,
    value_range,
)
from pyhf_eft.subspace import RANK_TOLERANCE, column_span, unit_columns

#: The most equal minima that are listed for the signs of purely quadratic coefficients. These are
#: all of them for six coefficients, as with an enclosure, and otherwise all signs of the first six.
_MAX_SIGN_COPIES = 64


@dataclass(frozen=True)
class Solvable:
    """A surface whose free variables are ``linear`` and unbounded, or else ``curved``.

    Each free variable must act alone, apart from products with fixed ones, unless it is the only
    curved one.
    """

    curve: Polynomial
    linear: Array
    curved: Array

    @classmethod
    def of(cls, curve: Polynomial, lower: Array, upper: Array) -> Solvable | None:
        """Return the solver, or None if the surface between these bounds needs a search."""
        free = np.flatnonzero(lower < upper)
        powers = curve.powers[curve.table.any(axis=1)][:, free]
        if np.any(np.count_nonzero(powers, axis=1) > 1):
            return None
        straight = (
            (powers.max(axis=0, initial=0) <= 1) & np.isinf(lower[free]) & np.isinf(upper[free])
        )
        return cls(curve, free[straight], free[~straight])

    def minima(
        self, target: Array, at: Array, lower: Array, upper: Array, scale: Array
    ) -> Array | None:
        """Return the points at which the distance to the target has a local minimum.

        Along a flat direction they keep the values of ``at``. The result is None if the surface
        turns out to need a search.
        """
        left = target - self.curve(at[None])[0]
        templates = self.curve.slopes(at)[:, self.linear] * scale[self.linear]
        span = column_span(unit_columns(templates))
        series = []
        for i in self.curved:
            rows = self.curve.along(at, int(i))
            rows = rows * scale[i] ** np.arange(len(rows))[:, None]
            rows[0], across = 0.0, rows - rows @ span @ span.T
            seen = np.linalg.norm(across, axis=1) > RANK_TOLERANCE * np.linalg.norm(rows, axis=1)
            series.append(np.vstack([0 * left, (across * seen[:, None])[1:]]))
        ends = np.column_stack([lower - at, upper - at])[self.curved] / scale[self.curved, None]
        across = left - span @ (span.T @ left)
        if len(series) == 1:
            steps: Array | None = _along_curve(series[0], across, *ends[0])[:, None]
        else:
            steps = _along_lines(series, across, ends)
        if steps is None:
            return None
        points = np.tile(at, (len(steps), 1))
        points[:, self.curved] += steps * scale[self.curved]
        points = np.clip(points, lower, upper)
        if len(self.linear):
            rest = (target - self.curve(points)).T
            points[:, self.linear] += (
                np.linalg.lstsq(templates, rest, rcond=RANK_TOLERANCE)[0].T * scale[self.linear]
            )
        return points


def _along_curve(series: Array, target: Array, low: float, high: float) -> Array:
    """The local minima of the distance along one curve, between two ends."""
    if not series.any():
        return np.zeros(1)
    series = np.vstack([-target, series[1:]])
    slopes = series[1:] * np.arange(1, len(series))[:, None]
    bends = slopes[1:] * np.arange(1, len(slopes))[:, None]
    x = stationary_points(squared_norm(series))
    # Newton steps refine the roots, since the expanded square loses digits where the target is far.
    for _ in range(3):
        d, slope, bend = (
            np.vander(x, len(s), increasing=True) @ s for s in (series, slopes, bends)
        )
        curvature = np.sum(slope * slope + d * bend, axis=1)
        x = x - np.sum(d * slope, axis=1) / np.where(curvature > 0, curvature, np.inf)
    x = np.unique([value for value in (low, high, *np.clip(x, low, high)) if np.isfinite(value)])
    distance = np.sum((np.vander(x, len(series), increasing=True) @ series) ** 2, axis=1)
    padded = np.concatenate([[np.inf], distance, [np.inf]])
    return x[(distance <= padded[:-2]) & (distance <= padded[2:])]


def _along_lines(series: list[Array], target: Array, ends: Array) -> Array | None:
    """Return the minima if each curve keeps to one direction, by least squares within bounds."""
    if not series:
        return np.zeros((1, 0))
    spans = [column_span(unit_columns(rows.T)) for rows in series]
    if any(span.shape[1] != 1 for span in spans):
        return None
    positions = [rows @ span[:, 0] for rows, span in zip(series, spans, strict=True)]
    for position, (low, high) in zip(positions, ends, strict=True):
        # A curve that turns back and then ends can have a local minimum there, which is not lowest.
        turns = sum(low < x < high for x in stationary_points(position))
        if turns > int(np.isinf([low, high]).all()):
            return None
    ranges = np.array([value_range(p, *pair) for p, pair in zip(positions, ends, strict=True)])
    best = optimize.lsq_linear(np.hstack(spans), target, ranges.T, method="bvls", tol=1e-14).x
    choices = []
    for position, value, (low, high) in zip(positions, best, ends, strict=True):
        # At an end of the line the root is double, or a bound, and rounding may hide it.
        x = np.concatenate(
            [real_roots(np.append(-value, position[1:])), stationary_points(position)]
        )
        x = np.unique([one for one in (*np.clip(x, low, high), low, high) if np.isfinite(one)])
        miss = np.abs(np.polyval(position[::-1], x) - value)
        choices.append(x[miss <= miss.min() + 1e-9 * (1 + abs(value))][::-1])
    copies = itertools.islice(itertools.product(*choices[::-1]), _MAX_SIGN_COPIES)
    return np.array(list(copies))[:, ::-1]
