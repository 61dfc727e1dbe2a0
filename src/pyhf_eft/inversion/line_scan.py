"""Choose the values of one coefficient at which to look, so that no piece of a set is missed.

Each piece of the profile below a given q holds a local minimum of the likelihood, so every minimum
is a place to look. From there the scan walks outward, and halves each cell in which q changes much
or could rise unseen.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from scipy import special

from pyhf_eft.execution.progress import Progress
from pyhf_eft.fitting.global_search import affordable_starts
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.polynomial import Array

_MAX_NODES = 600
#: The margin, in σ, by which the ceiling allows for a mean shift.
_MARGIN = 0.5
#: With profiled coefficients a scan first assumes this many degrees of freedom for each tested one.
_PROFILED_DOF = 4
#: Their nodes are costly, so their cells may be this many times as long.
_PROFILED_STEPS = 2.0
#: Without an enclosure, hidden gaps are looked for in this many cells for each affordable fit.
_CELLS_PER_FIT = 3
#: A walk outward starts with this many scales, and then aims for the second number of σ in a step.
_FIRST_STRIDE, _STRIDE = 0.7, 1.2
#: The narrowest cell that is halved, in scales. The edge of the model is located this closely.
_NARROWEST = 1e-5
#: A minimum needs a node if it lies this many σ below the line between the nodes beside it.
_UNSEEN = 0.02
#: What a node counts in the progress, in which a sampled p-value counts 1.
_NODE_COST = 0.02


def critical_root_q_bound(profile: Profile, size: float) -> float:
    """The *ceiling*: a √q above which a test of this size excludes, whatever the surface's shape.

    q cannot exceed a χ² with rank(G) degrees of freedom.
    """
    rank = max(len(profile.best.information.root), len(profile.problem.tested))
    return math.sqrt(special.chdtri(rank, size)) + _MARGIN


def first_max_root_q(profile: Profile, size: float) -> float:
    """How high to scan at first. Profiled coefficients take up most of the rank."""
    likely = math.sqrt(special.chdtri(_PROFILED_DOF * len(profile.problem.tested), size)) + _MARGIN
    return min(
        critical_root_q_bound(profile, size), likely if profile.problem.profiled else math.inf
    )


def path_length(profile: Profile, a: float, b: float) -> float:
    """How far the prediction travels between the fits at two values, in σ.

    √q cannot rise by more on the way. The profiled coefficients may follow in a straight line, or
    stay as they are at one end, so the shortest of those paths counts.
    """
    first, second = (profile.at(point_of(c)) for c in (a, b))
    paths = [(first.c, second.c)]
    if profile.problem.profiled:
        paths += [(first.c, np.append(b, first.c[1:])), (np.append(a, second.c[1:]), second.c)]
    points = np.concatenate([np.linspace(start, end, 5) for start, end in paths])
    steps = np.diff(first.likelihood.basis.monomials(points).reshape(len(paths), 5, -1), axis=1)
    roots = (fit.information.search_root for fit in (first, second))
    lengths = np.array([np.linalg.norm(steps @ root.T, axis=2).sum(axis=1) for root in roots])
    return float(np.where(np.isnan(lengths), np.inf, lengths).min())


class Scan:
    """Nodes about ``step`` σ apart, which cover every part of the profile below ``max_root_q``."""

    def __init__(
        self, profile: Profile, max_root_q: float, step: float, progress: Progress
    ) -> None:
        self._profile, self._max_root_q, self._progress = profile, max_root_q, progress
        problem = profile.problem
        profile.free.up_to(max_root_q**2)
        self._bounds = float(problem.box.lower[0]), float(problem.box.upper[0])
        self._scale = float(profile.scale[0])
        self._step = step * (_PROFILED_STEPS if problem.profiled else 1.0)
        # Beyond the best fit and the turn of the surface, whatever changes does so as 1/c.
        vertex = profile.gaussian_limit(profile.best).surface.vertex[0]
        features = np.abs([vertex, profile.best.c[0]])
        self._extent = (
            self._scale + features[~problem.likelihood.is_infinite(features[:, None])[:, 0]].sum()
        )
        self._lengths: dict[tuple[float, float, int], float] = {}
        self.nodes: list[float] = []
        #: For the low and the high side: "excluded", "bound" or "unbounded".
        self.sides = "excluded", "excluded"
        #: False if it stopped at the limit on the number of nodes.
        self.finished = True
        new = [0.0, float(profile.best.c[0])]
        while self._add(new) and self.finished:
            self.sides = self._extend(-1), self._extend(1)
            self.finished = self._subdivide() and len(self.nodes) <= _MAX_NODES
            profile.free.refit_freely([profile.at(point_of(c)) for c in self._dips()])
            new = self._unseen_minima()
        self._found = profile.found

    def misses_minima(self) -> bool:
        """Whether later searches have met a minimum that the nodes do not show."""
        return self._profile.found is not self._found and bool(self._unseen_minima())

    def encloses(self, accepted: tuple[bool, bool]) -> bool:
        """Whether the scan reaches far enough, given which of its two ends a test accepts."""
        return not any(
            ok and side == "excluded" for ok, side in zip(accepted, self.sides, strict=True)
        )

    def at_edge(self, c: float) -> bool:
        """Whether the model ends right beside this value."""
        return any(
            abs(point[0] - c) <= 2 * _NARROWEST * self._scale for point in self._profile.outside
        )

    def _unseen_minima(self) -> list[float]:
        """Where minima below the ceiling are lower than the nodes show. One for each cell."""
        profile, roots = self._profile, np.minimum(self._roots(), 2 * self._max_root_q)
        # The last node of an unbounded side stands for all that lies beyond it.
        low, high = (roots[i] if self.sides[i] == "unbounded" else math.inf for i in (0, -1))
        likelihood = profile.problem.likelihood
        by_cell: dict[int, float] = {}
        for fit in profile.found.fits:
            c, root = float(fit.c[0]), math.sqrt(max(fit.deviance - profile.best.deviance, 0.0))
            if np.any(
                np.abs(fit.c) > likelihood.search_limit
            ):  # No fit at a node could return there.
                c = float(np.clip(c, -likelihood.infinite[0], likelihood.infinite[0]))
            shown = np.interp(c, self.nodes, roots, left=low, right=high)
            if root < min(self._max_root_q, shown - _UNSEEN) and self._is_new(c, self.nodes):
                by_cell.setdefault(int(np.searchsorted(self.nodes, c)), c)
        return list(by_cell.values()) if self.finished else []

    def cover(self, other: Scan) -> None:
        """Take in the nodes of a scan of other data, where they are the closer ones."""
        spacing = np.gradient(other.nodes) if len(other.nodes) > 1 else [0.0]
        gaps = np.abs(np.subtract.outer(other.nodes, self.nodes)).min(axis=1)
        is_beyond = ~np.isclose(
            np.clip(other.nodes, self.nodes[0], self.nodes[-1]), other.nodes, 0, 0
        )
        self._add(np.array(other.nodes)[(gaps > np.divide(spacing, 2)) | is_beyond].tolist())
        low, high = (
            b if a == "excluded" else a for a, b in zip(self.sides, other.sides, strict=True)
        )
        self.sides, self.finished = (low, high), self.finished and other.finished

    def _root_q(self, c: float) -> float:
        return math.sqrt(self._profile.q(point_of(c)))

    def _roots(self) -> Array:
        return np.array([self._root_q(c) for c in self.nodes])

    def _is_new(self, c: float, nodes: list[float]) -> bool:
        return all(abs(c - node) > _NARROWEST / 4 * self._scale for node in nodes)

    def _add(self, values: list[float]) -> bool:
        """Fit at those of the values that are new, and say whether there were any."""
        new: list[float] = []
        if self._profile.problem.is_even:
            values = [sign * abs(value) + 0.0 for value in values for sign in (1, -1)]
        for value in np.clip(values, *self._bounds).tolist():
            if self._is_new(value, self.nodes + new) or value in {*self._bounds} - {
                *self.nodes,
                *new,
            }:
                new.append(value)
        self._progress.expect(_NODE_COST * len(new))
        self._profile.fit_all(map(point_of, new))
        self._progress.advance(_NODE_COST * len(new))
        self.nodes = sorted(self.nodes + new)
        return bool(new)

    def _dips(self) -> list[float]:
        """The nodes that are lower than their neighbours. A minimum lies near each."""
        roots = np.concatenate([[np.inf], self._roots(), [np.inf]])
        lower = np.minimum(roots[:-2], roots[2:]) > roots[1:-1]
        return np.array(self.nodes)[lower & (roots[1:-1] > 0)].tolist()

    def _extend(self, side: int) -> str:
        """Walk outward until q is above the ceiling, or the coefficient is as good as infinite."""
        end, bound = (0, self._bounds[0]) if side < 0 else (-1, self._bounds[1])
        likelihood, stride = self._profile.problem.likelihood, _FIRST_STRIDE * self._scale
        while (here := self.nodes[end]) != bound:
            if self._root_q(here) > self._max_root_q:
                return "excluded"
            # A distant island is not unbounded, so the set must reach from halfway there.
            is_far = side * here > likelihood.infinite[0]
            is_far = is_far and self._root_q(here / 2) <= self._max_root_q
            room = float(likelihood.search_limit[0]) - side * here
            if is_far or room < self._narrowest(here):
                if math.isinf(bound):
                    return "unbounded"
                self._add([bound])
                continue
            step = max(min(stride, room), self._narrowest(here))
            self._add([here + side * step])
            change = abs(self._root_q(self.nodes[end]) - self._root_q(here))
            stride = step * min(max(_STRIDE / (change + 1e-9), 0.7), 3.0)
        return "bound"

    def _narrowest(self, c: float) -> float:
        """The narrowest cell at a value, which far out is set by rounding."""
        return max(_NARROWEST * self._scale, 1e-12 * abs(c))

    def _subdivide(self) -> bool:
        """Halve the coarse cells, and say whether none is left."""
        while True:
            room, places = max(_MAX_NODES - len(self.nodes), 0), self._compact(np.array(self.nodes))
            narrow = 0.0
            if self._profile.problem.profiled and not self._profile.found.complete:
                cells = _CELLS_PER_FIT * affordable_starts(self._profile.problem.likelihood)
                narrow = np.ptp(places[self._roots() < self._max_root_q]) / cells
            middles = [
                self._middle(a, b)
                for (a, b), width in zip(pairwise(self.nodes), np.diff(places), strict=True)
                if self._is_coarse(a, b, may_hide=width > narrow)
            ]
            if not self._add(middles[:room]) or len(middles) > room:
                return len(middles) <= room

    def _compact(self, c: Array) -> Array:
        """The whole line, mapped to between −1 and 1."""
        return c / (np.abs(c) + self._extent)

    def _middle(self, a: float, b: float) -> float:
        """The middle of a cell, which far out is the geometric one."""
        return float(self._extent * np.sinh(np.arcsinh(np.array([a, b]) / self._extent).mean()))

    def _is_coarse(self, a: float, b: float, may_hide: bool) -> bool:
        """Whether q changes much in a cell, or could rise unseen in one that ``may_hide``."""
        low, high = sorted((self._root_q(a), self._root_q(b)))
        if low > self._max_root_q or b - a < self._narrowest(a):
            return False
        # Where q is well above any usual critical value, wider steps do.
        step = self._step * max(1.0, low - 2.0) * (2 if high > self._max_root_q else 1)
        if high - low > step or not may_hide:
            return high - low > step
        key = a, b, self._profile.revision
        if key not in self._lengths:
            self._lengths[key] = path_length(self._profile, a, b)
        return self._lengths[key] > step


def point_of(c: float) -> Array:
    """One coefficient's value as a tested point."""
    return np.array([c])
