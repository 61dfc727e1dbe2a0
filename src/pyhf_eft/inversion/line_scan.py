"""Choose the values of one coefficient to test, so that no piece of a confidence set is missed.

It is an adaptive grid, whose points are called nodes. Every piece of the profile below a given q
holds a local minimum of the likelihood, so each known minimum gets a node. From there the scan
walks outward until q is too high for any test to accept. It then halves each cell in which √q
changes much, or in which the prediction moves far enough for √q to rise and fall unseen.

No piece is missed if the list of minima is complete and the scan is ``finished``.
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

#: The most nodes of a scan. An ordinary set needs a few dozen, so a scan that needs this many
#: follows a plateau or noise. It then stops, and the result warns.
_MAX_NODES = 600
#: If a test still accepts an end of a scan, the next scan goes this much higher in √q. That more
#: than doubles q, so one repetition is usually enough.
SCAN_GROWTH = 1.5
#: The bound on the critical √q is raised by this many σ, since non-linear nuisance parameters can
#: shift the data's mean off the prediction. A larger shift always gives a warning; see
#: ``hypothesis/assumptions.py``.
_MEAN_SHIFT_MARGIN = 0.5
#: With profiled coefficients, the first scan assumes this many degrees of freedom for each tested
#: one. The strict bound would need a far wider scan, which is made only if an end is accepted.
_PROFILED_DOF = 4
#: With profiled coefficients each node costs a search, so the nodes are spaced this much wider.
_PROFILED_SPACING_FACTOR = 2.0
#: Without a complete list of minima, hidden gaps are looked for on a grid of this many cells for
#: each of ``affordable_starts``. Along a flat valley the halving would otherwise never end.
_CELLS_PER_AFFORDABLE_START = 3
#: The first step of a walk outward, in scales. It changes √q by less than 1 near the best fit.
_FIRST_STRIDE = 0.7
#: Later steps aim to change √q by this. A few of them leave the set, and halving fills the gaps.
_STRIDE_IN_ROOT_Q = 1.2
#: The least and the greatest ratio of one step to the one before. Steps shrink only slowly, since
#: halving mends one that was too long, and grow fast to cross a plateau.
_STRIDE_FACTORS = 0.7, 3.0
#: The narrowest cell that is halved, in scales. q jumps at the edge of the model, so this is the
#: precision to which that edge is located.
_MIN_CELL_WIDTH = 1e-5
#: A minimum gets a node if its √q is this much below the line between the nodes beside it. That is
#: about the Monte Carlo error of a sampled critical value.
_MIN_UNSEEN_DEPTH = 0.02
#: The weight of a node in the progress bar. A sampled p-value has the weight 1, and takes very
#: roughly fifty times as long.
_NODE_PROGRESS_WEIGHT = 0.02


def critical_root_q_bound(profile: Profile, size: float) -> float:
    """Return a √q above which a test of this size excludes, whatever the shape of the surface.

    q cannot exceed a χ² variable whose degrees of freedom are the rank of the information matrix.
    """
    rank = max(len(profile.best.information.root), len(profile.problem.tested))
    return math.sqrt(special.chdtri(rank, size)) + _MEAN_SHIFT_MARGIN


def first_max_root_q(profile: Profile, size: float) -> float:
    """Return the √q up to which to scan at first.

    With profiled coefficients the strict bound is far too high, since they make up most of the
    rank.
    """
    likely = (
        math.sqrt(special.chdtri(_PROFILED_DOF * len(profile.problem.tested), size))
        + _MEAN_SHIFT_MARGIN
    )
    return min(
        critical_root_q_bound(profile, size), likely if profile.problem.profiled else math.inf
    )


def path_length(profile: Profile, a: float, b: float) -> float:
    """Estimate how far the prediction travels between the fits at two values, in σ.

    In the Gaussian limit, √q cannot rise above its value at the higher end by more than that. The
    profiled coefficients may follow in a straight line, or keep their values at either end. Each of
    those paths is measured with the errors at both ends, and the shortest length counts.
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
        self._step = step * (_PROFILED_SPACING_FACTOR if problem.profiled else 1.0)
        # If q levels off at large c, it nears its plateau as 1/c. ``_extent`` is the size from
        # which that can hold: beyond the best fit and the vertex of the surface.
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
            abs(point[0] - c) <= 2 * _MIN_CELL_WIDTH * self._scale
            for point in self._profile.outside
        )

    def search_error(self, c: float) -> float:
        """How far the error of q from the searches moves a crossing at this value."""
        margin = self._profile.q_error(point_of(c))
        if not margin:
            return 0.0
        i = int(np.clip(np.searchsorted(self.nodes, c), 1, len(self.nodes) - 1))
        low, high = self.nodes[i - 1 : i + 1]
        rise = abs(self._profile.q(point_of(high)) - self._profile.q(point_of(low)))
        return (high - low) * margin / max(rise, margin)

    def _unseen_minima(self) -> list[float]:
        """The values of c at minima that are lower than the nodes show, one for each cell."""
        profile, roots = self._profile, np.minimum(self._root_qs(), 2 * self._max_root_q)
        # The last node of an unbounded side stands for all that lies beyond it.
        low, high = (roots[i] if self.sides[i] == "unbounded" else math.inf for i in (0, -1))
        likelihood = profile.problem.likelihood
        by_cell: dict[int, float] = {}
        for fit in profile.found.fits:
            c, root = float(fit.c[0]), math.sqrt(max(fit.deviance - profile.best.deviance, 0.0))
            # No fit at a node can go beyond the search limit. A minimum out there gets its node
            # where the coefficient starts to count as infinite.
            if np.any(np.abs(fit.c) > likelihood.search_limit):
                c = float(np.clip(c, -likelihood.infinite[0], likelihood.infinite[0]))
            shown = np.interp(c, self.nodes, roots, left=low, right=high)
            if root < min(self._max_root_q, shown - _MIN_UNSEEN_DEPTH) and self._is_new(
                c, self.nodes
            ):
                by_cell.setdefault(int(np.searchsorted(self.nodes, c)), c)
        return list(by_cell.values()) if self.finished else []

    def cover(self, other: Scan) -> None:
        """Add the nodes of a scan of other data, wherever they are denser or reach farther."""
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

    def _root_qs(self) -> Array:
        return np.array([self._root_q(c) for c in self.nodes])

    def _is_new(self, c: float, nodes: list[float]) -> bool:
        return all(abs(c - node) > _MIN_CELL_WIDTH / 4 * self._scale for node in nodes)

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
        self._progress.expect(_NODE_PROGRESS_WEIGHT * len(new))
        self._profile.fit_all(map(point_of, new))
        self._progress.advance(_NODE_PROGRESS_WEIGHT * len(new))
        self.nodes = sorted(self.nodes + new)
        return bool(new)

    def _dips(self) -> list[float]:
        """Return the nodes that are lower than both neighbours. A minimum lies near each."""
        roots = np.concatenate([[np.inf], self._root_qs(), [np.inf]])
        lower = np.minimum(roots[:-2], roots[2:]) > roots[1:-1]
        return np.array(self.nodes)[lower & (roots[1:-1] > 0)].tolist()

    def _extend(self, side: int) -> str:
        """Walk outward on one side, and return why the walk ended, as a value for ``sides``."""
        end, bound = (0, self._bounds[0]) if side < 0 else (-1, self._bounds[1])
        likelihood, stride = self._profile.problem.likelihood, _FIRST_STRIDE * self._scale
        while (here := self.nodes[end]) != bound:
            if self._root_q(here) > self._max_root_q:
                return "excluded"
            # A distant piece is not an unbounded side, so the value halfway there must be low too.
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
            stride = step * float(np.clip(_STRIDE_IN_ROOT_Q / (change + 1e-9), *_STRIDE_FACTORS))
        return "bound"

    def _narrowest(self, c: float) -> float:
        """Return the narrowest cell at a value. At very large values, rounding sets it."""
        return max(_MIN_CELL_WIDTH * self._scale, 1e-12 * abs(c))

    def _subdivide(self) -> bool:
        """Halve the coarse cells, and say whether none is left."""
        while True:
            room, places = max(_MAX_NODES - len(self.nodes), 0), self._compact(np.array(self.nodes))
            narrow = 0.0
            if self._profile.problem.profiled and not self._profile.found.complete:
                cells = _CELLS_PER_AFFORDABLE_START * affordable_starts(
                    self._profile.problem.likelihood
                )
                narrow = np.ptp(places[self._root_qs() < self._max_root_q]) / cells
            middles = [
                self._middle(a, b)
                for (a, b), width in zip(pairwise(self.nodes), np.diff(places), strict=True)
                if self._is_coarse(a, b, may_hide=width > narrow)
            ]
            if not self._add(middles[:room]) or len(middles) > room:
                return len(middles) <= room

    def _compact(self, c: Array) -> Array:
        """Map the whole line to between −1 and 1, so that widths can be compared far out too."""
        return c / (np.abs(c) + self._extent)

    def _middle(self, a: float, b: float) -> float:
        """Return the middle of a cell, which at large values is the geometric mean of its ends."""
        return float(self._extent * np.sinh(np.arcsinh(np.array([a, b]) / self._extent).mean()))

    def _is_coarse(self, a: float, b: float, may_hide: bool) -> bool:
        """Whether q changes much in a cell, or could rise unseen in one that ``may_hide``."""
        low, high = sorted((self._root_q(a), self._root_q(b)))
        if low > self._max_root_q or b - a < self._narrowest(a):
            return False
        # A cell that reaches above the range of the scan may be twice as long.
        step = self._step * (2 if high > self._max_root_q else 1)
        if high - low > step or not may_hide:
            return high - low > step
        key = a, b, self._profile.revision
        if key not in self._lengths:
            self._lengths[key] = path_length(self._profile, a, b)
        return self._lengths[key] > step


def point_of(c: float) -> Array:
    """One coefficient's value as a tested point."""
    return np.array([c])
