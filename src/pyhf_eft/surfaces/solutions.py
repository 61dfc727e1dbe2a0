"""q for many data points beside a surface: the best fit of each, less its best conditional fit.

With profiled coefficients both fits have many local maxima, and mostly the same ones. So whatever
one search finds is offered to the other. A maximum that both miss then hardly changes their
difference, and q converges far sooner than either score.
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

#: The search resolves q to about this.
RESOLUTION = 1e-5
#: Ratios level off, and a descent toward infinity would creep on. It ends at steps that gain this.
_CREEPING = 5e-4
#: The search ends after a round that changes q by less than this on average, over the effort. The
#: density of q near p = 0.05 is about 0.02, so that is a twentieth of the usual error.
_SETTLED = 0.005
#: The rounds at the usual effort: at least, and at most.
_LEAST_ROUNDS, _MOST_ROUNDS = 2, 5
#: The answers for other data points that each one picks its next start from: for each
#: variable, and at most.
_CLOUD, _LARGEST_CLOUD = 48, 384
#: One data point in so many gets a random start in each round, which feeds the cloud.
_RANDOM_EVERY = 4


class Solutions(NamedTuple):
    """One row for each data point."""

    q: Array
    #: q as it was halfway through the search, or less what the search is thought to have missed.
    shallow: Array
    #: The best point, and the best one with the tested variables at the anchor.
    free: Array
    held: Array

    def table(self) -> Array:
        """As one array."""
        return np.column_stack(self)

    @classmethod
    def of(cls, table: Array) -> Solutions:
        """From one array."""
        return cls(table[:, 0], table[:, 1], *np.hsplit(table[:, 2:], 2))


class Earlier(NamedTuple):
    """What a search at a tested point nearby has found."""

    #: Good points for any data, and the solutions for the first of these very data points.
    candidates: Array
    own: Solutions | None


@dataclass(frozen=True)
class Solver:
    """Solves for chunks of data points. It is sent whole to each worker."""

    surface: Surface
    tested: Array
    effort: float = 1.0
    #: Where else the best fit may lie; see ``lowest.branches``.
    branches: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @single_threaded
    def __call__(self, task: tuple[Array, Earlier | None]) -> Array:
        z, earlier = task
        return self.solve(z, earlier).table()

    def solve(self, z: Array, earlier: Earlier | None = None) -> Solutions:
        """For data points z, measured from the tested point."""
        goal = Nearest(z)
        if not self.tested.all():
            return self._paired(goal, earlier)
        free = maximise(self.surface, goal, effort=self.effort)
        missed = free.shortfall * free.scores.mean()
        return Solutions(free.scores, free.scores - missed, free.points, 0 * free.points)

    def _paired(self, goal: Nearest, earlier: Earlier | None) -> Solutions:
        tolerance = _CREEPING if isinstance(self.surface.curve, Ratios) else RESOLUTION
        free = Maxima(self.surface, goal, tolerance)
        held = Maxima(self.surface.slice(self.tested), goal, tolerance)
        everyone, rng = np.arange(len(goal.data)), np.random.default_rng(0)
        held.try_starts(everyone, held.surface.displaced(held.points))
        most = max(round(_MOST_ROUNDS * math.sqrt(self.effort)), _LEAST_ROUNDS)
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
            before, some = one.scores.copy(), everyone[number % _RANDOM_EVERY :: _RANDOM_EVERY]
            seeds = one.surface.seeds(rng, len(some))
            found = [
                one.try_starts(some, seeds),
                one.points,
                *([earlier.candidates] if earlier else []),
            ]
            each = min(_CLOUD * len(self.tested), _LARGEST_CLOUD) // len(found)
            candidates = np.vstack([part[rng.permutation(len(part))[:each]] for part in found])
            one.try_best_of(np.clip(candidates, one.surface.lower, one.surface.upper))
            one.try_to_improve(everyone, one.surface.hops(rng, one.points))
            _pass_on(one, before, other)
            history.append(free.scores - held.scores)
            change = np.mean(np.abs(history[-1] - history[-2]))
            if number + 1 >= _LEAST_ROUNDS and change < _SETTLED / self.effort:
                break
        q, shallow = (
            np.where(q > RESOLUTION, q, 0.0)
            for q in (history[-1], history[(len(history) - 1) // 2])
        )
        return Solutions(q, shallow, free.points, held.points)


def _pass_on(one: Maxima, before: Array, other: Maxima) -> None:
    """Offer the other search what one has gained since it had these scores."""
    changed = np.flatnonzero(one.scores > before + 10 * RESOLUTION)
    other.try_to_improve(changed, one.points[changed])


def rough_solutions(surface: Surface, tested: Array, z: Array) -> Solutions:
    """With the least effort."""
    return Solver(surface, tested, effort=0.1).solve(z)
