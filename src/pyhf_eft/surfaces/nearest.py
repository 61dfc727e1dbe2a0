"""Find the nearest point of a surface for each of thousands of data points.

It is a multi-start search in which the data points share their starts:

- Descents from random starts give a pool of candidate points on all parts of the surface.
- The candidates are clustered. Each data point descends from its best candidate, and from the best
  ones in other clusters that lie across a ridge.
- A subsample is searched again from fresh random starts. While this audit gains, all the answers so
  far become candidates, and the search is repeated.

Nothing guarantees the global optimum. The gain in the last audit estimates what is missed, and the
callers add it to their error.

The search maximises a *score*, which rises as the distance to the data falls. It is 0 at the
surface's anchor, which is the tested point. A *branch* is a minimum for noise-free data, such as a
mirror image of the true values, that noise can make the best fit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyhf_eft.polynomial import Array
from pyhf_eft.surfaces.surface import Surface

#: A descent ends when it expects to gain less than this in q, which no p-value can resolve.
_TOLERANCE = 1e-5
#: The most further rounds that the audit can ask for. Each costs as much as the first search, and
#: what is still missed after them goes into the error.
_MAX_AUDIT_ROUNDS = 4
#: Radii more than this beyond √(t + dimensions) have a probability below 10⁻¹⁴, and are ignored.
_NEGLIGIBLE_RADIUS = 8.0
#: A variable that differs by this many scales between two branches tells on which one a point lies.
#: Noise moves each variable by about one scale.
_TELLING_DIFFERENCE = 5.0
#: A move to another branch is first tried on up to this many data points, which gives its mean gain
#: well enough at an eighth of the cost of a full task.
_TRIAL_ROWS = 256
#: The move is tried on the other data points if it gained this much in q on average. A smaller gain
#: would move a p-value near 5% by about a seventh of its default error.
_MIN_MEAN_GAIN = 0.01
#: The random starts for the pool of candidates, over the square of the number of variables. The
#: number of minima grows faster than that of the variables.
_STARTS_PER_SQUARED_VARIABLE = 64
#: The most of those starts. With many variables, the later rounds fill the pool more cheaply.
_MAX_FIRST_STARTS = 1024
#: The most data points in an audit. With four starts each, it costs a fraction of a round.
_MAX_AUDITED_ROWS = 128
#: The most answers that become candidates in a round. Every data point is compared with each.
_MAX_SHARED_ANSWERS = 512
#: The data points in an audit for each variable, since more variables have more rare optima.
_AUDITED_ROWS_PER_VARIABLE = 32
#: The clusters of candidates for each variable. There are more of them than basins, so that few
#: clusters straddle two.
_CLUSTERS_PER_VARIABLE = 6
#: The most clusters. Each costs one more evaluation of the surface for every data point.
_MAX_CLUSTERS = 16
#: A descent gets eight steps, and this many more for each variable. Without a limit, the slowest
#: few starts would cost as much as all the others together.
_STEPS_PER_VARIABLE = 7


class Nearest:
    """The score 2 z·d − |d|² of a point d, whose maximum is q, for each row z of the data."""

    #: The search may stop when the audit gains less than this share of the mean score.
    tolerated = 1e-3
    #: The pair (t, least score) with which ``Surface.descend`` selects a score. A negative t means
    #: this one.
    score_kind = (-1.0, 0.0)

    def __init__(self, data: Array) -> None:
        self.data = np.ascontiguousarray(data)

    def form(self, d: Array) -> tuple[Array, Array]:
        """Return the slope and the intercept with which each point's score depends on the data."""
        return 2 * d, -np.einsum("bn,bn->b", d, d)

    def least_start(self, best: Array) -> Array:
        """Return the score below which a start is not expected to reach ``best`` by descending.

        The pool is dense enough for a candidate to have over half the score of its basin's optimum.
        The margin below that is for scores near 0.
        """
        return 0.5 * best - 2


class Radial(Nearest):
    """The score 2 u·d/(t + |d|²), for each direction u.

    Its maximum is 1/r, where r is the distance along u at which q reaches t.
    """

    tolerated = Nearest.tolerated / 2

    def __init__(self, directions: Array, t: float) -> None:
        super().__init__(directions)
        self.score_kind = t, 1 / (math.sqrt(t + directions.shape[1]) + _NEGLIGIBLE_RADIUS)

    def form(self, d: Array) -> tuple[Array, Array]:
        return 2 * d / (self.score_kind[0] + np.einsum("bn,bn->b", d, d))[:, None], np.zeros(len(d))

    def least_start(self, best: Array) -> Array:
        return 0.5 * best - 0.1 * self.score_kind[1]


def maximise(
    surface: Surface,
    goal: Nearest,
    hints: Sequence[Array] = (),
    effort: float = 1.0,
    branches: Array | None = None,
) -> Maxima:
    """Search for the point with the highest score, for each row of the goal's data.

    Each array in ``hints`` has a start for every row. The tolerated shortfall falls as
    1/``effort``. ``branches`` come from ``lowest.branches``.
    """
    count, size = len(goal.data), int(surface.free.sum())
    best = Maxima(surface, goal)
    if not size:
        return best
    rng = np.random.default_rng(0)
    seeds = surface.seeds(rng, min(_STARTS_PER_SQUARED_VARIABLE * size * size, _MAX_FIRST_STARTS))
    # Every seventh data point gets one start of each of the four kinds that ``seeds`` draws.
    owners = np.arange(len(seeds)) // 4 * 7 % count
    candidates = np.concatenate([best.try_starts(owners, seeds), seeds])
    for starts in hints:
        best.try_starts(np.arange(count), starts)
    best.polish_from(candidates)
    if branches is not None:
        best.try_branches(branches)
    if size == 1:
        return best
    # An audit can miss a rare better minimum, so a high effort runs some rounds whatever it shows.
    # Three or four variables get one too: they have such minima, and a round is still cheap.
    least_rounds = max(round(2 * math.log2(effort)), 0) + (2 < size <= 4 and effort >= 1)
    for done in range(least_rounds + _MAX_AUDIT_ROUNDS + 1):
        rows = rng.permutation(count)[: min(_AUDITED_ROWS_PER_VARIABLE * size, _MAX_AUDITED_ROWS)]
        before = best.scores[rows]
        found = best.try_starts(np.repeat(rows, 4), surface.seeds(rng, 4 * len(rows)))
        best.shortfall = float(np.mean(best.scores[rows] - before) / (best.scores.mean() + 1e-12))
        if done == least_rounds + _MAX_AUDIT_ROUNDS or (
            done >= least_rounds and best.shortfall < goal.tolerated / effort
        ):
            break
        # Every answer is a candidate for every other data point.
        answers = best.points[rng.permutation(count)[:_MAX_SHARED_ANSWERS]]
        best.polish_from(np.concatenate([found, answers]))
        best.try_starts(np.arange(count), surface.seeds(rng, count))
    return best


class Maxima:
    """The best ``points`` so far for all data points, and their ``scores``.

    They start at the anchor, whose score is 0. ``shortfall`` is the relative gain in score that
    fresh starts brought in the last audit.
    """

    def __init__(self, surface: Surface, goal: Nearest, tolerance: float = _TOLERANCE) -> None:
        self.surface, self.goal, self._tolerance = surface, goal, tolerance
        self.points = np.tile(surface.anchor, (len(goal.data), 1))
        self.scores = np.zeros(len(goal.data))
        self.shortfall = 0.0
        self._steps = 8 + _STEPS_PER_VARIABLE * int(surface.free.sum())

    def try_starts(self, rows: Array, starts: Array) -> Array:
        """Descend from each start for its row, keep what is better, and return where they end."""
        points, scores = self._descend(rows, starts, self._steps)
        np.maximum.at(self.scores, rows, scores)
        won = scores == self.scores[rows]
        self.points[rows[won]] = points[won]
        return points

    def try_to_improve(self, rows: Array, starts: Array) -> None:
        """Try one start for each of these rows, and give it up once it seems unable to win."""
        points, scores = self._descend(rows, starts, self._steps, self.scores[rows])
        won = scores >= self.scores[rows]
        self.points[rows[won]], self.scores[rows[won]] = points[won], scores[won]

    def try_best_of(self, candidates: Array) -> None:
        """Try each row's best candidate, other than the point that the row has already."""
        winners, _ = self._winners(candidates, np.zeros(len(candidates), dtype=int), self.scores)
        self.try_to_improve(np.arange(len(winners)), candidates[winners[:, 0]])

    def try_branches(self, branches: Array) -> None:
        """Try each row's point, shifted from the first branch to each other one, or back again.

        Noise shifts the variables in much the same way on all branches, and the shifts of different
        groups of variables can be combined. Among many variables, random flips of signs seldom find
        these minima.
        """
        surface, (trial_rows, rest) = (
            self.surface,
            np.split(np.arange(len(self.points)), [_TRIAL_ROWS]),
        )
        for branch in branches[1:]:
            first, other = np.clip([branches[0], branch], surface.lower, surface.upper)
            move = other - first
            weights = np.tanh(move / (_TELLING_DIFFERENCE * surface.scale)) / surface.scale
            # Points that are nearer to the other branch, in the telling variables, are moved back.
            is_on_other = (self.points - first) @ weights > move @ weights / 2
            starts, before = (
                self.points + np.where(is_on_other[:, None], -move, move),
                self.scores.sum(),
            )
            self.try_to_improve(trial_rows, starts[trial_rows])
            if self.scores.sum() - before > _MIN_MEAN_GAIN * len(trial_rows):
                self.try_to_improve(rest, starts[rest])

    def polish_from(self, candidates: Array) -> None:
        """Descend from each row's best candidate, and then from the best ones in other basins."""
        clusters = min(_CLUSTERS_PER_VARIABLE * int(self.surface.free.sum()), _MAX_CLUSTERS)
        groups = _groups(candidates / self.surface.scale, clusters)
        winners, scores = self._winners(candidates, groups, np.full(len(self.scores), np.inf))
        everyone = np.arange(len(winners))
        found = self.try_starts(everyone, candidates[winners[everyone, scores.argmax(axis=1)]])
        scores[everyone, scores.argmax(axis=1)] = -np.inf
        for _ in range(1 if self.surface.free.sum() <= 2 else 2):
            # If the score does not dip halfway to the known maximum, the candidate lies in that
            # same basin.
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
            starts, self.goal.data, rows, self._tolerance, steps, self.goal.score_kind, rivals
        )

    def _winners(self, candidates: Array, groups: Array, known: Array) -> tuple[Array, Array]:
        """Return the index and the score of the best candidate, for each row and each group."""
        # The import is here so that surfaces which need no search do not load compiled code.
        from pyhf_eft.surfaces.descent.candidates import best_of

        d = self.surface(candidates)
        inside = np.isfinite(d.sum(axis=1))
        slope, intercept = self.goal.form(np.where(inside[:, None], d, 0.0))
        found = best_of(self.goal.data, slope, np.where(inside, intercept, -np.inf), groups, known)
        return found[..., 1].astype(int), found[..., 0]


def _groups(points: Array, number: int) -> Array:
    """Label the points with their cluster, by farthest-point clustering (Gonzalez, 1985)."""
    # The arcsinh compresses the outliers, which would otherwise take all the centres.
    columns = np.arcsinh((points - np.median(points, axis=0)).T, order="C")
    labels = np.zeros(len(points), dtype=int)
    nearest = np.square(columns).sum(axis=0)
    for label in range(1, number):
        distance = np.square(columns - columns[:, nearest.argmax(), None]).sum(axis=0)
        labels[distance < nearest] = label
        nearest = np.minimum(nearest, distance)
    return labels
