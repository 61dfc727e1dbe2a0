"""Choose the values of one coefficient at which to look, so that no piece of a set is missed."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from scipy import special

from pyhf_eft.execution.progress import Progress
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.polynomial import Array

#: A side counts as unbounded when q stays low out to the horizon of the fits, or out to this many
#: times the coefficient's scale. The second number holds where profiled ones are already infinite.
_UNBOUNDED, _UNBOUNDED_WITH_OTHERS = 1e5, 100.0
_MAX_NODES = 600
#: The margin, in σ, by which the ceiling allows for a mean shift.
_MARGIN = 0.5
#: With profiled coefficients a scan first assumes so many degrees of freedom for each tested one.
_PROFILED_DOF = 4
#: A walk outward starts with this many scales, and then aims for the second number of σ in a step.
_FIRST_STRIDE, _STRIDE = 0.7, 1.2
#: In scales: nodes that count as one, how closely the edge of the model is located, and the
#: narrowest cell that is split.
_SAME, _AT_EDGE, _NARROWEST = 1e-9, 1e-5, 1e-4
#: The Gaussian limit may be off by this much in q at a turning point far from its fit.
_LIMIT_ERROR = 100.0
#: With profiled coefficients: no cell is wider than the set times the step over the first number,
#: and turning points count as one within the second number of scales.
_EVEN_CELLS = 4.0
_CROWDED = 0.5
#: Their nodes are costly, so there √q may change by so many steps in a cell.
_PROFILED_RISE = 2.0
#: What a node counts in the progress, in which a sampled p-value counts 1.
_NODE_COST = 0.02


def ceiling_for(profile: Profile, size: float) -> float:
    """The *ceiling*: a √q above which a test of this size excludes, whatever the surface's shape.

    q cannot exceed a χ² with rank(G) degrees of freedom.
    """
    rank = max(len(profile.best.information.root), len(profile.problem.tested))
    return math.sqrt(special.chdtri(rank, size)) + _MARGIN


def first_ceiling(profile: Profile, size: float) -> float:
    """How high to scan at first. Profiled coefficients take up most of the rank."""
    likely = math.sqrt(special.chdtri(_PROFILED_DOF * len(profile.problem.tested), size)) + _MARGIN
    return min(ceiling_for(profile, size), likely if profile.problem.profiled else math.inf)


class Scan:
    """Nodes that cover every part of the profile below √q = ``ceiling``, about ``step`` σ apart."""

    def __init__(self, profile: Profile, ceiling: float, step: float, progress: Progress) -> None:
        self._profile, self._ceiling, self._progress = profile, ceiling, progress
        problem = profile.problem
        self._bounds = float(problem.box.lower[0]), float(problem.box.upper[0])
        self._scale = float(profile.scale[0])
        self._step = step
        self.nodes: list[float] = []
        # The minima of many profiled coefficients crowd together in the tested one.
        self._add(self._turning_points(), _CROWDED if problem.profiled else _SAME)
        #: For the low and the high side: "excluded", "bound" or "unbounded".
        self.sides = self._extend(-1), self._extend(1)
        #: False if it stopped at the limit on the number of nodes.
        self.complete = self._subdivide()

    def encloses(self, accepted: tuple[bool, bool]) -> bool:
        """Whether the scan reaches far enough, given which of its two ends a test accepts."""
        return not any(
            ok and side == "excluded" for ok, side in zip(accepted, self.sides, strict=True)
        )

    def at_edge(self, c: float) -> bool:
        """Whether the model ends right beside this value."""
        return any(
            abs(point[0] - c) <= 2 * _AT_EDGE * self._scale for point in self._profile.outside
        )

    def cover(self, other: Scan) -> None:
        """Take in the nodes of a scan of other data."""
        for c in other.nodes:
            gap = min(abs(c - node) for node in self.nodes)
            if gap > 0.3 * self._step * self._scale or not self.nodes[0] < c < self.nodes[-1]:
                self._add([c])
        low, high = (
            b if a == "excluded" else a for a, b in zip(self.sides, other.sides, strict=True)
        )
        self.sides, self.complete = (low, high), self.complete and other.complete

    def _fit(self, c: float) -> Fit:
        return self._profile.at(point_of(c))

    def _root_q(self, c: float) -> float:
        return math.sqrt(self._profile.q(point_of(c)))

    def _add(self, values: list[float], apart: float = _SAME) -> None:
        new: list[float] = []
        for value in np.clip(values, *self._bounds).tolist():
            if all(abs(value - node) > apart * self._scale for node in self.nodes + new):
                new.append(value)
        self._progress.expect(_NODE_COST * len(new))
        self._profile.fit_all(map(point_of, new))
        self._progress.advance(_NODE_COST * len(new))
        self.nodes = sorted(self.nodes + new)

    def _turning_points(self) -> list[float]:
        """The SM, and where q or the surface turns: narrow islands and holes sit there."""
        profile, problem = self._profile, self._profile.problem
        best = profile.best
        top = best.deviance + 4 * self._ceiling**2
        known = [fit.c[0] for fit in (*profile.found.fits, *profile.far_out) if fit.deviance < top]
        found = [0.0, best.c[0], *known]
        for fit in (best, self._fit(float(np.clip(0.0, *self._bounds)))):
            if np.isinf(fit.deviance):
                continue
            limit = profile.gaussian_limit(fit)
            surface, target = limit.surface, limit.target(problem.data)
            places = np.vstack(
                [surface.turning_points(target), np.where(problem.mask, surface.vertex, fit.c)]
            )
            rise = np.sum((surface(places) - target) ** 2, axis=1) - target @ target
            found += places[fit.deviance + rise < top + _LIMIT_ERROR, 0].tolist()
        return np.clip(found, -problem.horizon[0], problem.horizon[0]).tolist()

    def _extend(self, side: int) -> str:
        """Walk outward until q is above the ceiling and rising."""
        end, bound = (0, self._bounds[0]) if side < 0 else (-1, self._bounds[1])
        start, stride = self.nodes[end], _FIRST_STRIDE * self._scale
        values, horizon = [self._root_q(start)], float(self._profile.problem.horizon[0])
        while self.nodes[end] != bound:
            here = self.nodes[end]
            reach = (
                _UNBOUNDED_WITH_OTHERS if self._profile.runs_off(self._fit(here)) else _UNBOUNDED
            )
            is_far = side * here >= horizon * (1 - 1e-9) or abs(here - start) > reach * self._scale
            if is_far and values[-1] > self._ceiling:
                return "excluded"
            if is_far and math.isinf(bound):
                return "unbounded"
            step = 100 * stride if is_far else min(stride, horizon - side * here)
            self._add([here + side * max(step, 10 * _SAME * self._scale)])
            values.append(self._root_q(self.nodes[end]))
            if values[-1] > self._ceiling and values[-1] >= values[-2] and self.nodes[end] != bound:
                return "excluded"
            change = abs(values[-1] - values[-2])
            stride = step * min(max(_STRIDE / (change + 1e-9), 0.7), 3.0)
        return "bound"

    def _subdivide(self) -> bool:
        """Halve the coarse cells, and say whether none is left."""
        while True:
            count, room = len(self.nodes), max(_MAX_NODES - len(self.nodes), 0)
            inside = [c for c in self.nodes if self._root_q(c) < self._ceiling]
            span = max(float(np.ptp(inside or [0.0])), self._scale)
            middles = [(a + b) / 2 for a, b in pairwise(self.nodes) if self._coarse(a, b, span)]
            self._add(middles[:room])
            if len(middles) > room or len(self.nodes) == count:
                return len(middles) <= room

    def _coarse(self, a: float, b: float, span: float) -> bool:
        """Whether something could hide between two nodes, in a set that is ``span`` wide."""
        low, high = sorted((self._root_q(a), self._root_q(b)))
        if math.isinf(high):  # the edge of the model lies between them
            return low < self._ceiling and b - a > _AT_EDGE * self._scale
        # Profiled coefficients follow, so only an even spacing can be asked for.
        profiled = self._profile.problem.profiled
        length = _EVEN_CELLS * (b - a) / span if profiled else self._length(a, b)
        if min(low, (low + high) / 2 - 0.75 * length) > self._ceiling:
            return False
        # Where q is well above any usual critical value, wider steps do.
        step = self._step * max(1.0, low - 2.0)
        if high > self._ceiling:
            step *= 2
        rise = (high - low) / (_PROFILED_RISE if profiled else 1.0)
        return max(rise, length) > step and b - a > _NARROWEST * self._scale

    def _length(self, a: float, b: float) -> float:
        """The distance in σ that the prediction travels from one node to the next."""
        first, second = self._fit(a), self._fit(b)
        m = first.likelihood.basis(np.linspace(first.c, second.c, 5))
        return min(
            float(np.linalg.norm(np.diff(m, axis=0) @ fit.information.root.T, axis=1).sum())
            for fit in (first, second)
        )


def point_of(c: float) -> Array:
    """One coefficient's value as a tested point."""
    return np.array([c])
