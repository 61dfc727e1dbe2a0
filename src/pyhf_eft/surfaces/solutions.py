"""Compute q for many data points beside a surface, from a free and a conditional fit of each.

With nothing profiled, q is the score of the free fit that ``nearest`` finds. With profiled
coefficients both fits can have many local optima, and often corresponding ones. They are therefore
searched in alternating rounds of basin hopping, and whatever one finds is tried in the other. An
optimum that both miss often changes their difference little, so q can settle sooner than either
fit. There is no guarantee. The change of q in the second half of the search estimates what is
missed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.polynomial import Array
from pyhf_eft.ratios import Ratios
from pyhf_eft.surfaces.nearest import Maxima, Nearest, maximise
from pyhf_eft.surfaces.surface import Surface

#: The tolerance of the descents, and so the precision of q. It equals that of the toys' q.
RESOLUTION = 1e-5
#: The looser tolerance for ratios. They level off, and a descent toward infinity would otherwise go
#: on for many steps that gain almost nothing.
_RATIO_TOLERANCE = 5e-4
#: The search ends after a round that changes q by less than this on average, divided by the effort.
#: For χ²₁ the density at p = 0.05 is 0.03, so such a change moves p by less than a tenth of its
#: default error.
_MAX_SETTLED_CHANGE = 0.005
#: The fewest rounds, so that the free and the conditional fit each get one. A search in which every
#: data point starts from an earlier solution may get only one round.
_MIN_ROUNDS = 2
#: The most rounds at the default precision. An estimate of what they miss goes into the error.
_MAX_ROUNDS = 5
#: In each round, every data point starts from the best of some answers for other data points. This
#: is their number for each variable, since the number of optima grows with the variables.
_CANDIDATES_PER_VARIABLE = 48
#: The most such answers. More give better starts, but every data point is compared with each of
#: them.
_MAX_CANDIDATES = 384
#: In each round, one data point in four gets a random start. What those find becomes a candidate
#: for all the others, so not every one needs its own.
_ROWS_PER_RANDOM_START = 4


class Solutions(NamedTuple):
    """One row for each data point."""

    q: Array
    #: q as it was halfway through the search. With nothing profiled, it is q less the mean
    #: shortfall that ``nearest`` estimates. Its difference from q measures the error of the search.
    half_depth_q: Array
    #: The point of the free fit, and that of the conditional fit.
    free: Array
    held: Array

    def table(self) -> Array:
        """Return all fields as the columns of one array, which a checkpoint can store."""
        return np.column_stack(self)

    @classmethod
    def of(cls, table: Array) -> Solutions:
        """Rebuild the solutions from the array that ``table`` gives."""
        return cls(table[:, 0], table[:, 1], *np.hsplit(table[:, 2:], 2))


class Earlier(NamedTuple):
    """The outcome of the search at a tested point nearby, from which a new search can start."""

    #: ``candidates`` are good points for any data. ``own`` has the solutions for the same noise as
    #: the first data points of the new search.
    candidates: Array
    own: Solutions | None


@dataclass(frozen=True)
class Solver:
    """Computes q for chunks of data points. It is pickled and sent to each worker."""

    surface: Surface
    tested: Array
    effort: float = 1.0
    #: The other minima at which the best fit may lie; see ``lowest.branches``.
    branches: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @single_threaded
    def __call__(self, task: tuple[Array, Earlier | None]) -> Array:
        z, earlier = task
        return self.solve(z, earlier).table()

    def solve(self, z: Array, earlier: Earlier | None = None) -> Solutions:
        """Return the solutions for the data points z, which are measured from the tested point."""
        goal = Nearest(z)
        if not self.tested.all():
            return self._paired(goal, earlier)
        free = maximise(self.surface, goal, effort=self.effort)
        missed = free.shortfall * free.scores.mean()
        return Solutions(free.scores, free.scores - missed, free.points, 0 * free.points)

    def _paired(self, goal: Nearest, earlier: Earlier | None) -> Solutions:
        """Search for the free and the conditional fit together."""
        tolerance = _RATIO_TOLERANCE if isinstance(self.surface.curve, Ratios) else RESOLUTION
        free = Maxima(self.surface, goal, tolerance)
        held = Maxima(self.surface.slice(self.tested), goal, tolerance)
        everyone, rng = np.arange(len(goal.data)), np.random.default_rng(0)
        held.try_starts(everyone, held.surface.displaced(held.points))
        most = max(round(_MAX_ROUNDS * math.sqrt(self.effort)), _MIN_ROUNDS)
        if earlier and earlier.own:
            held.try_starts(everyone[: len(earlier.own.q)], earlier.own.held)
            free.try_starts(everyone[: len(earlier.own.q)], earlier.own.free)
            most = max(most // 2, 1) if len(earlier.own.q) == len(everyone) else most
        free.try_starts(everyone, self.surface.displaced(held.points))
        free.try_branches(self.branches)
        held.try_to_improve(everyone, free.points)
        before = held.scores.copy()
        held.try_branches(self.branches)
        _pass_on(held, before, free)
        history = [free.scores - held.scores]
        for number in range(most):
            one, other = (held, free) if number % 2 else (free, held)
            before, some = (
                one.scores.copy(),
                everyone[number % _ROWS_PER_RANDOM_START :: _ROWS_PER_RANDOM_START],
            )
            seeds = one.surface.seeds(rng, len(some))
            found = [
                one.try_starts(some, seeds),
                one.points,
                *([earlier.candidates] if earlier else []),
            ]
            each = min(_CANDIDATES_PER_VARIABLE * len(self.tested), _MAX_CANDIDATES) // len(found)
            candidates = np.vstack([part[rng.permutation(len(part))[:each]] for part in found])
            one.try_best_of(np.clip(candidates, one.surface.lower, one.surface.upper))
            one.try_to_improve(everyone, one.surface.hops(rng, one.points))
            _pass_on(one, before, other)
            history.append(free.scores - held.scores)
            change = np.mean(np.abs(history[-1] - history[-2]))
            if number + 1 >= _MIN_ROUNDS and change < _MAX_SETTLED_CHANGE / self.effort:
                break
        q, half_depth_q = (
            np.where(q > RESOLUTION, q, 0.0)
            for q in (history[-1], history[(len(history) - 1) // 2])
        )
        return Solutions(q, half_depth_q, free.points, held.points)


def _pass_on(one: Maxima, before: Array, other: Maxima) -> None:
    """Try in the other search the points that one has improved since the scores ``before``."""
    changed = np.flatnonzero(one.scores > before + 10 * RESOLUTION)
    other.try_to_improve(changed, one.points[changed])


def rough_solutions(surface: Surface, tested: Array, z: Array) -> Solutions:
    """Return the solutions after the shortest search, which is enough to rank data points."""
    return Solver(surface, tested, effort=0.1).solve(z)
