"""The nearest point of a surface to each of thousands of data points.

A pilot run from random seeds maps the branches of the surface into a cloud of points. Every data
point then takes the best start in each of a few separate parts of the cloud, and Newton steps
polish those. Surfaces of many coefficients have many local maxima, so a subsample is audited from
fresh starts, and the search goes on while the audit finds something better.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyhf_eft.polynomial import Array
from pyhf_eft.surfaces.surface import Surface

#: A descent ends when it expects to gain less than this.
_TOLERANCE = 1e-5
#: The rounds that the audit may ask for.
_MAX_ROUNDS = 4
#: Radii that exceed √(t + dimensions) by this carry no probability that matters.
_FAR_RADIUS = 8.0
#: A variable that differs by so many scales between two branches tells on which a point lies.
_DECISIVE = 5.0
#: A move is tried on so many rows, and on the rest if it gains this much on average.
_PILOTS, _WORTH = 256, 0.01


class Nearest:
    """q(z) = max of 2 z·d − |d|², for each row z of the data."""

    #: The relative shortfall in score at which the search may stop: 0.1% of q.
    tolerated = 1e-3
    #: See ``Surface.descend``.
    ratio = (-1.0, 0.0)

    def __init__(self, data: Array) -> None:
        self.data = np.ascontiguousarray(data)

    def form(self, d: Array) -> tuple[Array, Array]:
        """The score of each point d as slope · data + intercept."""
        return 2 * d, -np.einsum("bn,bn->b", d, d)

    def least_start(self, best: Array) -> Array:
        """The score of a start from which polishing will not reach ``best``."""
        return 0.5 * best - 2


class Radial(Nearest):
    """1/r(u) = max of 2 u·d/(t + |d|²), where r is the radius at which q = t along u."""

    tolerated = Nearest.tolerated / 2

    def __init__(self, directions: Array, t: float) -> None:
        super().__init__(directions)
        self.ratio = t, 1 / (math.sqrt(t + directions.shape[1]) + _FAR_RADIUS)

    def form(self, d: Array) -> tuple[Array, Array]:
        return 2 * d / (self.ratio[0] + np.einsum("bn,bn->b", d, d))[:, None], np.zeros(len(d))

    def least_start(self, best: Array) -> Array:
        return 0.5 * best - 0.1 * self.ratio[1]


def maximise(
    surface: Surface,
    goal: Nearest,
    hints: Sequence[Array] = (),
    effort: float = 1.0,
    branches: Array | None = None,
) -> Maxima:
    """Search for the best point for each row of the goal. Each of ``hints`` has a start for each.

    The shortfall that is tolerated falls as 1/``effort``. See ``lowest.branches`` for the rest.
    """
    count, size = len(goal.data), int(surface.free.sum())
    best = Maxima(surface, goal)
    if not size:
        return best
    rng = np.random.default_rng(0)
    pilots = min(64 * size * size, 1024)
    seeds = surface.seeds(rng, pilots)
    candidates = np.concatenate([best.try_starts(np.arange(pilots) // 4 * 7 % count, seeds), seeds])
    for starts in hints:
        best.try_starts(np.arange(count), starts)
    best.polish_from(candidates)
    if branches is not None:
        best.try_branches(branches)
    if size == 1:
        return best
    # An audit can miss rare rivals, so some rounds are run whatever it says.
    owed = max(round(2 * math.log2(effort)), 0) + (2 < size <= 4 and effort >= 1)
    for done in range(owed + _MAX_ROUNDS + 1):
        rows = rng.permutation(count)[: min(32 * size, 128)]
        before = best.scores[rows]
        found = best.try_starts(np.repeat(rows, 4), surface.seeds(rng, 4 * len(rows)))
        best.shortfall = float(np.mean(best.scores[rows] - before) / (best.scores.mean() + 1e-12))
        if done == owed + _MAX_ROUNDS or (
            done >= owed and best.shortfall < goal.tolerated / effort
        ):
            break
        # Every answer is a candidate for every other data point.
        answers = best.points[rng.permutation(count)[:512]]
        best.polish_from(np.concatenate([found, answers]))
        best.try_starts(np.arange(count), surface.seeds(rng, count))
    return best


class Maxima:
    """The best ``points`` so far and their ``scores``; the anchor, with score 0, to begin with.

    ``shortfall`` is the relative gain in score that fresh starts brought when last tried.
    """

    def __init__(self, surface: Surface, goal: Nearest, tolerance: float = _TOLERANCE) -> None:
        self.surface, self.goal, self._tolerance = surface, goal, tolerance
        self.points = np.tile(surface.anchor, (len(goal.data), 1))
        self.scores = np.zeros(len(goal.data))
        self.shortfall = 0.0
        # The last few starts to converge would cost as much as all others, for almost no gain.
        self._steps = 8 + 7 * int(surface.free.sum())

    def try_starts(self, rows: Array, starts: Array) -> Array:
        """Polish the starts for their rows, keep improvements, and return where they ended."""
        points, scores = self._descend(rows, starts, self._steps)
        np.maximum.at(self.scores, rows, scores)
        won = scores == self.scores[rows]
        self.points[rows[won]] = points[won]
        return points

    def try_to_improve(self, rows: Array, starts: Array) -> None:
        """The same for one start in each of some rows, and dropping those that will not win."""
        points, scores = self._descend(rows, starts, self._steps, self.scores[rows])
        won = scores >= self.scores[rows]
        self.points[rows[won]], self.scores[rows[won]] = points[won], scores[won]

    def try_best_of(self, candidates: Array) -> None:
        """Start from each row's best point of the cloud, apart from one that is its own already."""
        winners, _ = self._winners(candidates, np.zeros(len(candidates), dtype=int), self.scores)
        self.try_to_improve(np.arange(len(winners)), candidates[winners[:, 0]])

    def try_branches(self, branches: Array) -> None:
        """Make the move from the first of the ``branches`` to each other one, or undo it.

        Noise shifts the variables much alike on all branches, and the moves of different groups
        of variables combine. Flipping signs at random seldom finds them among many variables.
        """
        surface, (pilots, rest) = self.surface, np.split(np.arange(len(self.points)), [_PILOTS])
        for branch in branches[1:]:
            first, other = np.clip([branches[0], branch], surface.lower, surface.upper)
            move = other - first
            weights = np.tanh(move / (_DECISIVE * surface.scale)) / surface.scale
            is_made = (self.points - first) @ weights > move @ weights / 2
            starts, before = (
                self.points + np.where(is_made[:, None], -move, move),
                self.scores.sum(),
            )
            self.try_to_improve(pilots, starts[pilots])
            if self.scores.sum() - before > _WORTH * len(pilots):
                self.try_to_improve(rest, starts[rest])

    def polish_from(self, candidates: Array) -> None:
        """Start from each row's best cloud point, then from the best that lie across a valley."""
        groups = _groups(candidates / self.surface.scale, min(6 * int(self.surface.free.sum()), 16))
        winners, scores = self._winners(candidates, groups, np.full(len(self.scores), np.inf))
        everyone = np.arange(len(winners))
        found = self.try_starts(everyone, candidates[winners[everyone, scores.argmax(axis=1)]])
        scores[everyone, scores.argmax(axis=1)] = -np.inf
        for _ in range(1 if self.surface.free.sum() <= 2 else 2):
            # A point whose way to a known maximum does not dip is on that maximum's slope.
            rows, columns = np.nonzero(scores > self.goal.least_start(self.scores)[:, None])
            halfway = self._descend(
                rows, (candidates[winners[rows, columns]] + found[rows]) / 2, 0
            )[1]
            same = halfway >= scores[rows, columns] - _TOLERANCE
            scores[rows[same], columns[same]] = -np.inf
            rows = np.flatnonzero(scores.max(axis=1) > self.goal.least_start(self.scores))
            columns = scores[rows].argmax(axis=1)
            scores[rows, columns] = -np.inf
            found[rows] = self.try_starts(rows, candidates[winners[rows, columns]])

    def _descend(
        self, rows: Array, starts: Array, steps: int, rivals: Array | float = -np.inf
    ) -> tuple[Array, Array]:
        return self.surface.descend(
            starts, self.goal.data, rows, self._tolerance, steps, self.goal.ratio, rivals
        )

    def _winners(self, candidates: Array, groups: Array, known: Array) -> tuple[Array, Array]:
        """For each row and each group of the cloud, the best point's index and its score."""
        # Only surfaces that need a search wait for compiled code.
        from pyhf_eft.surfaces.descent.candidates import best_of

        d = self.surface(candidates)
        inside = np.isfinite(d.sum(axis=1))
        slope, intercept = self.goal.form(np.where(inside[:, None], d, 0.0))
        found = best_of(self.goal.data, slope, np.where(inside, intercept, -np.inf), groups, known)
        return found[..., 1].astype(int), found[..., 0]


def _groups(points: Array, number: int) -> Array:
    """Label points by their nearest of ``number`` centres, each as far as can be from the rest."""
    # Outliers must not take all centres.
    columns = np.arcsinh((points - np.median(points, axis=0)).T, order="C")
    labels = np.zeros(len(points), dtype=int)
    nearest = np.square(columns).sum(axis=0)
    for label in range(1, number):
        distance = np.square(columns - columns[:, nearest.argmax(), None]).sum(axis=0)
        labels[distance < nearest] = label
        nearest = np.minimum(nearest, distance)
    return labels
