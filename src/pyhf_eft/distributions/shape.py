"""Recognise the shape of a surface, and choose the exact distribution of q if there is one.

The surface is first simplified in ways that change the distribution negligibly or not at all. Terms
that the data do not see are dropped, and so are bounds that no data reach. Profiled coefficients
that span a whole line are projected out. What is left is compared with the cases of the paper: a
line, a wedge and a parabola. Any other surface is sampled.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyhf_eft.distributions.base import Distribution
from pyhf_eft.distributions.chi2 import ChiSquare
from pyhf_eft.distributions.half_line import Line
from pyhf_eft.distributions.parabola import Parabola
from pyhf_eft.distributions.sampled import Sampled, Sampling
from pyhf_eft.distributions.wedge import Wedge
from pyhf_eft.polynomial import Array, Polynomial, squared_norm, value_range
from pyhf_eft.ratios import Basis, Ratios
from pyhf_eft.subspace import RANK_TOLERANCE, column_span, unit_columns
from pyhf_eft.surfaces.lowest import lowest
from pyhf_eft.surfaces.solutions import rough_solutions
from pyhf_eft.surfaces.surface import Surface

#: A bound is ignored if it is this many σ from the data's mean. The data must fluctuate by about
#: half of that before a fit lies beyond the bound, which in one dimension has a probability of
#: 10⁻⁹.
_MIN_IGNORED_BOUND_DISTANCE = 12.0
#: This is added to both values of q whose ratio scales the surface. Below it they are noise from
#: the fits, and the ratio then tends to 1.
_MIN_RESOLVED_Q = 1e-5


class _Segment(NamedTuple):
    """A coefficient that moves the prediction along one direction, this far each way."""

    direction: Array
    below: float
    above: float

    @property
    def unbounded(self) -> bool:
        return self.below == self.above == math.inf


@dataclass(frozen=True)
class Geometry:
    """The surface k(c) = ``root`` · monomials(c), a test on it, and where the data come from."""

    powers: Array
    root: Array
    lower: Array
    upper: Array
    #: Which coefficients are tested; the others are profiled.
    tested: Array
    #: The tested point, and the one that generates the data. They share the profiled values.
    point: Array
    truth: Array
    #: How far the data's mean lies off the surface.
    offset: Array
    #: Whether ``root`` has only independent rows, as recognising a shape needs.
    reduced: bool = True
    #: The functions that take the place of the monomials, if any do.
    ratios: Ratios | None = None

    def distribution(self, sampling: Sampling | None = None) -> Distribution:
        """The distribution of q."""
        if self.ratios is not None:
            return self._of_ratios(sampling)
        shape = self._without_unseen_terms()
        if self.reduced:
            shape = shape._without_far_bounds()._without_linear_nuisances()
        if not shape.tested.any():
            # No tested coefficient has any effect left. q is then 0, unless a nuisance parameter
            # that absorbs the effect meets its bound, and χ² stands in for that case.
            return ChiSquare(dof=int(self.tested.sum()))
        exact = shape._exact() if shape.tested.all() and self.reduced else None
        return exact or Sampled(shape._surface(), shape.tested, shape._centre(), sampling)

    def statistic(self, noise: Array) -> tuple[Array, Array]:
        """Return a rough q, and the best fit, for data that lie these rows away from the truth."""
        if not len(self.root):
            return np.zeros(len(noise)), np.tile(self.point, (len(noise), 1))
        found = rough_solutions(self._surface(), self.tested, self._centre() + noise)
        return found.q, found.free

    def with_asimov_q(self, q: float) -> Geometry:
        """Return the surface scaled so that noise-free data at the truth give this q."""
        surface, truth = self._surface(), self._centre() - self.offset
        own = truth @ truth
        if not self.tested.all():
            own = lowest(surface.slice(self.tested), truth).distances[0]
        return replace(
            self, root=self.root * math.sqrt((q + _MIN_RESOLVED_Q) / (own + _MIN_RESOLVED_Q))
        )

    @property
    def _curve(self) -> Basis:
        return (
            self.ratios.mixed(self.root.T) if self.ratios else Polynomial(self.powers, self.root.T)
        )

    def _surface(self) -> Surface:
        return Surface(self._curve, self.point, self.lower, self.upper)

    def _centre(self) -> Array:
        if np.array_equal(self.truth, self.point):
            return self.offset
        truth, point = self._curve(np.array([self.truth, self.point]))
        return truth - point + self.offset

    def _exact(self) -> Distribution | None:
        """Return the distribution if the surface is one of the paper's cases, or else None."""
        segments = [self._segment(i) for i in range(len(self.point))]
        straight = [segment for segment in segments if segment]
        centre, rank = self._centre(), len(self.root)
        if len(straight) == len(segments):
            if rank == 1:
                ends = sum(np.array(s[1:])[:: 1 if s.direction[0] > 0 else -1] for s in straight)
                below, above = np.asarray(ends).tolist()
                return Line(below, above, float(centre[0]))
            if rank == len(
                column_span(np.array([s.direction * s.unbounded for s in straight]).T).T
            ):
                return ChiSquare(dof=rank, noncentrality=float(centre @ centre))
            if len(straight) == 2 and all(math.inf in s[1:] for s in straight):
                return _wedge(*straight, centre=centre)
        elif rank == 1:
            return self._line()
        elif self.powers.tolist() == [[1], [2]] and np.isinf([self.lower, self.upper]).all():
            linear, square = self.root.T
            L, N = np.linalg.norm(self.root, axis=0).tolist()
            angle, across = _angle(square / N, linear / L)
            offset = (float(across @ self.offset), float(square @ self.offset / N))
            return Parabola(L, N, angle, float(self.point[0]), float(self.truth[0]), offset)
        return None

    def _line(self) -> Line:
        """The distribution for a surface in one dimension, from how far it reaches each way."""
        surface, centre = self._surface(), float(self._centre()[0])
        # Each end is found as the nearest point to a target far out on that side. If the surface
        # reaches the target, that side counts as endless.
        far = 4 * _MIN_IGNORED_BOUND_DISTANCE + abs(centre)
        gaps = [math.sqrt(lowest(surface, np.array([side * far])).distances[0]) for side in (-1, 1)]
        below, above = (max(far - gap, 0.0) if gap > 1e-3 else math.inf for gap in gaps)
        return Line(below, above, centre)

    def _of_ratios(self, sampling: Sampling | None) -> Distribution:
        """Return the distribution for ratios, whose only exact case is the line.

        They often span far fewer dimensions than there are functions, so the space is first reduced
        to the span of the predictions at random points.
        """
        surface, rng = self._surface(), np.random.default_rng(0)
        d = surface(surface.seeds(rng, 3 * len(self.root) + 32))
        d = d[np.isfinite(d).all(axis=1)]
        span = column_span(unit_columns(d[np.linalg.norm(d, axis=1) > RANK_TOLERANCE].T))
        shape = replace(self, root=span.T @ self.root, offset=span.T @ self.offset)
        if not len(shape.root):
            return ChiSquare(dof=int(self.tested.sum()))
        if len(shape.root) == 1 and self.tested.all():
            return shape._line()
        return Sampled(shape._surface(), shape.tested, shape._centre(), sampling)

    def _segment(self, i: int) -> _Segment | None:
        own = self.powers[:, i] > 0
        if np.any(self.powers[own].sum(axis=1) != self.powers[own, i]):
            return None
        span = column_span(unit_columns(self.root[:, own]))
        if span.shape[1] != 1:
            return None
        series = self._curve.along(self.point, i) @ span[:, 0]
        least, most = value_range(
            series, self.lower[i] - self.point[i], self.upper[i] - self.point[i]
        )
        return _Segment(span[:, 0], max(-least, 0.0), max(most, 0.0))

    def _without_unseen_terms(self) -> Geometry:
        """Drop monomials that the data do not see, and coefficients left without any."""
        live = self.root.any(axis=0)
        used = self.powers[live].any(axis=0)
        names = ("lower", "upper", "tested", "point", "truth")
        kept = {name: getattr(self, name)[used] for name in names}
        return replace(self, powers=self.powers[live][:, used], root=self.root[:, live], **kept)

    def _project(self, out: Array) -> Geometry:
        """Return the surface with the directions ``out`` projected out."""
        unit = unit_columns(self.root)
        left = unit - out @ (out.T @ unit)
        live = np.linalg.norm(left, axis=0) > RANK_TOLERANCE

        frame = np.linalg.qr(out, mode="complete")[0][:, out.shape[1] :]
        return replace(self, root=frame.T @ self.root * live, offset=frame.T @ self.offset)

    def _without_linear_nuisances(self) -> Geometry:
        """Project out each profiled coefficient that moves the prediction along a whole line."""
        unbounded = ~self.tested & np.isinf(self.lower) & np.isinf(self.upper)
        linear = unbounded & ~self.powers[self.powers.sum(axis=1) > 1].any(axis=0)
        # Purely linear coefficients are often many, and are all projected out in one step.
        if linear.any():
            out = column_span(unit_columns(self.root[:, self.powers[:, linear].any(axis=1)]))
            return self._project(out)._without_unseen_terms()._without_linear_nuisances()
        for i in np.flatnonzero(~self.tested):
            segment = self._segment(int(i))
            if segment and segment.unbounded:
                rest = self._project(segment.direction[:, None])._without_unseen_terms()
                return rest._without_linear_nuisances()
        return self

    def _without_far_bounds(self) -> Geometry:
        lower, upper = self.lower.copy(), self.upper.copy()
        far = (_MIN_IGNORED_BOUND_DISTANCE + np.linalg.norm(self.offset)) ** 2
        for i in np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)):
            # The part of the coefficient's effect that no other monomial can cancel is a lower
            # bound on the distance to its bound.
            others = self.powers.sum(axis=1) != self.powers[:, i]
            alone = self._project(column_span(unit_columns(self.root[:, others])))
            series = alone._curve.along(self.truth, int(i))
            distance = squared_norm(series)
            if (
                math.isfinite(lower[i])
                and value_range(distance, -math.inf, lower[i] - self.truth[i])[0] > far
            ):
                lower[i] = -math.inf
            if (
                math.isfinite(upper[i])
                and value_range(distance, upper[i] - self.truth[i], math.inf)[0] > far
            ):
                upper[i] = math.inf
        return replace(self, lower=lower, upper=upper)


def _angle(first: Array, second: Array) -> tuple[tuple[float, float], Array]:
    """(cos, sin) between unit vectors, and the unit normal of the first toward the second."""
    cos = float(first @ second)
    across = second - cos * first
    sin = float(np.linalg.norm(across))
    return (cos, sin), across / sin


def _wedge(*segments: _Segment, centre: Array) -> Wedge:
    (first, kappa1), (second, kappa2) = (
        (s.direction, s.below) if s.above == math.inf else (-s.direction, s.above) for s in segments
    )
    angle, across = _angle(first, second)
    return Wedge(angle, kappa1, kappa2, (float(first @ centre), float(across @ centre)))
