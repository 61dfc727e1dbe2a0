"""Choose the values of one coefficient at which to look, so that no piece of a set is missed."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from scipy import special

from pyhf_eft.fitting.local_fit import Fit
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.polynomial import Array, squared_norm, stationary_points

#: A side counts as unbounded when q stays low out to this many times the coefficient's scale.
_UNBOUNDED = 1e5
_MAX_NODES = 600


def ceiling_for(profile: Profile, size: float) -> float:
    """A √q beyond which a test of this size excludes, whatever the shape of the surface.

    q cannot exceed a χ² with rank(G) degrees of freedom; the margin allows for a mean shift.
    """
    rank = max(len(profile.best.information.root), len(profile.problem.tested))
    return math.sqrt(special.chdtri(rank, size)) + 0.5


class Scan:
    """Nodes that cover every part of the profile below √q = ``ceiling``, about ``step`` σ apart."""

    def __init__(self, profile: Profile, ceiling: float, step: float) -> None:
        self._profile, self._ceiling = profile, ceiling
        problem = profile.problem
        self._bounds = float(problem.box.lower[0]), float(problem.box.upper[0])
        self._scale = float(profile.scale[0])
        self._step = step
        self.nodes: list[float] = []
        self._add(self._turning_points())
        #: For the low and the high side: "excluded", "bound" or "unbounded".
        self.sides = self._extend(-1), self._extend(1)
        self._subdivide()

    def encloses(self, accepted: tuple[bool, bool]) -> bool:
        """Whether the scan reaches far enough, given which of its two ends a test accepts."""
        return not any(
            ok and side == "excluded" for ok, side in zip(accepted, self.sides, strict=True)
        )

    def at_edge(self, c: float) -> bool:
        """Whether the model ends right beside this value."""
        return any(abs(point[0] - c) <= 2e-5 * self._scale for point in self._profile.outside)

    def cover(self, other: Scan) -> None:
        """Take in the nodes of a scan of other data."""
        for c in other.nodes:
            gap = min(abs(c - node) for node in self.nodes)
            if gap > 0.3 * self._step * self._scale or not self.nodes[0] < c < self.nodes[-1]:
                self._add([c])
        low, high = (
            b if a == "excluded" else a for a, b in zip(self.sides, other.sides, strict=True)
        )
        self.sides = low, high

    def _fit(self, c: float) -> Fit:
        return self._profile.at(point_of(c))

    def _root_q(self, c: float) -> float:
        return math.sqrt(self._profile.q(point_of(c)))

    def _add(self, values: list[float]) -> None:
        for value in np.clip(values, *self._bounds).tolist():
            if all(abs(value - node) > 1e-9 * self._scale for node in self.nodes):
                self._fit(value)
                self.nodes.append(value)
        self.nodes.sort()

    def _turning_points(self) -> list[float]:
        """The SM, and where q or the surface turns: narrow islands and holes sit there."""
        profile, problem = self._profile, self._profile.problem
        best = profile.best
        top = best.deviance + 4 * self._ceiling**2
        found = [0.0, best.c[0], *(fit.c[0] for fit in profile.minima if fit.deviance < top)]
        found += [fit.c[0] for fit in profile.far_probes(best) if fit.deviance < top]
        for fit in (best, self._fit(float(np.clip(0.0, *self._bounds)))):
            if np.isinf(fit.deviance):
                continue
            gaussian = profile.gaussian_limit(fit)
            surface, target = gaussian.surface, gaussian.target(problem.data)
            series = (
                surface.curve.along(fit.c, 0)
                * surface.scale[0]
                ** np.arange(surface.curve.powers[:, 0].max(initial=0) + 1)[:, None]
            )
            series[0] = -target
            places = fit.c + np.outer(
                stationary_points(squared_norm(series)), surface.scale * problem.mask
            )
            places = np.vstack([places, np.where(problem.mask, surface.vertex, fit.c)])
            if problem.profiled:
                places = np.vstack([places, surface.minima(target)[0][:8]])
            rise = np.sum((surface(places) - target) ** 2, axis=1) - target @ target
            found += places[fit.deviance + rise < top + 100, 0].tolist()
        return found

    def _extend(self, side: int) -> str:
        """Walk outward until q is above the ceiling and rising."""
        end, bound = (0, self._bounds[0]) if side < 0 else (-1, self._bounds[1])
        start, stride = self.nodes[end], 0.7 * self._scale
        values = [self._root_q(start)]
        while self.nodes[end] != bound:
            if abs(self.nodes[end] - start) > _UNBOUNDED * self._scale:
                if values[-1] > self._ceiling:
                    return "excluded"
                if math.isinf(bound):
                    return "unbounded"
                stride *= 100
            self._add([self.nodes[end] + side * max(stride, 1e-8 * self._scale)])
            values.append(self._root_q(self.nodes[end]))
            if values[-1] > self._ceiling and values[-1] >= values[-2] and self.nodes[end] != bound:
                return "excluded"
            change = abs(values[-1] - values[-2])
            stride *= min(max(1.2 / (change + 1e-9), 0.7), 3.0)
        return "bound"

    def _subdivide(self) -> None:
        while len(self.nodes) < _MAX_NODES:
            count = len(self.nodes)
            self._add([(a + b) / 2 for a, b in pairwise(self.nodes) if self._coarse(a, b)])
            if len(self.nodes) == count:
                return

    def _coarse(self, a: float, b: float) -> bool:
        """Whether something could hide between two nodes."""
        low, high = sorted((self._root_q(a), self._root_q(b)))
        if math.isinf(high):  # the edge of the model lies between them
            return low < self._ceiling and b - a > 1e-5 * self._scale
        length = self._length(a, b)
        if min(low, (low + high) / 2 - 0.75 * length) > self._ceiling:
            return False
        # Where q is well above any usual critical value, wider steps do.
        step = self._step * max(1.0, low - 2.0)
        if high > self._ceiling:
            step *= 2
        return max(high - low, length) > step and b - a > 1e-4 * self._scale

    def _length(self, a: float, b: float) -> float:
        """The distance in σ that the prediction travels from one node to the next."""
        first, second = self._fit(a), self._fit(b)
        problem = self._profile.problem
        if problem.profiled:
            # Profiled coefficients follow, so only an even spacing can be asked for.
            inside = [c for c in self.nodes if self._root_q(c) < self._ceiling]
            span = max(inside[-1] - inside[0], self._scale)
            return 4 * (b - a) / span
        m = problem.likelihood.basis(np.linspace(first.c, second.c, 5))
        return min(
            float(np.linalg.norm(np.diff(m, axis=0) @ fit.information.root.T, axis=1).sum())
            for fit in (first, second)
        )


def point_of(c: float) -> Array:
    """One coefficient's value as a tested point."""
    return np.array([c])
