"""The pool of weighted toys, from which all tested points of one data set take their distributions.

At a site the toys are fitted as each p-value needs them. A point nearby takes the toys that the
same p-value has needed at the site, and carries them over by ``moving``. Which toys those are does
not depend on the point, so its p-value and CLs are smooth functions of it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyhf_eft.distributions.base import Distribution
from pyhf_eft.distributions.combined import Largest, rivals
from pyhf_eft.distributions.weighted import Aim, Fixed, Plan, Sample, Weighted
from pyhf_eft.execution.runner import Runner
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.nominal_pulls import second_truth, with_nominal_pulls
from pyhf_eft.hypothesis.toys.job import Side
from pyhf_eft.hypothesis.toys.moving import MovingToys
from pyhf_eft.hypothesis.toys.run import Toys
from pyhf_eft.hypothesis.toys.sites import Cells, Place, distance
from pyhf_eft.hypothesis.toys.tilting import TiltedToys
from pyhf_eft.polynomial import Array


class Request(NamedTuple):
    """Which distribution of q is wanted."""

    #: The true coefficients, or None if the data are generated at the tested point.
    truth: Array | None
    #: Whether the distribution at the tested point must also hold at a second truth.
    guarded: bool
    aim: Aim


class _Site:
    """A tested point with its conditional fit, and its toys for each truth and second truth."""

    def __init__(self, point: Array, fit: Fit) -> None:
        self.point, self.fit = point, fit
        self.toys: dict[tuple[tuple[float, ...], bool], tuple[Fit, MovingToys]] = {}


class Pool:
    """The sites of a profile with their toys. ``side`` makes q one-sided at a point, or is None."""

    def __init__(
        self, profile: Profile, method: Method, runner: Runner, side: Callable[[Array], Side | None]
    ) -> None:
        self._profile, self._method, self._runner, self._side = profile, method, runner, side
        self._sites: dict[tuple[float, ...], _Site] = {}
        self.cells = Cells(profile)

    @property
    def toys(self) -> list[TiltedToys]:
        """All toys so far."""
        return [one.toys for site in self._sites.values() for _, one in site.toys.values()]

    def nearest(self, point: Array, reach: float) -> Array | None:
        """The nearest site within this distance whose toys can serve a point, or None."""
        fit, found = self._profile.at(point), {}
        for key, site in self._sites.items() if reach else ():
            if (
                site.toys
                and self._profile.at(site.point) is site.fit
                and self._is_like(site, point)
            ):
                found[key] = distance(site.fit, fit)
        key = min(found, key=found.__getitem__, default=())
        return np.array(key) if key and found[key] <= reach else None

    def at_site(self, point: Array, request: Request, observed: float) -> Distribution:
        """The distribution at a site, whose ``observed`` q is given. It fits toys as needed."""
        parts = self._weighted(self._site(point), request, observed)
        return parts[0] if len(parts) == 1 else Largest(parts)

    def beside_site(
        self, place: Place, point: Array, request: Request, thresholds: Sequence[float]
    ) -> Distribution:
        """The distribution at a point, from the toys that these q need at a site."""
        site = self._site(place.site)
        weighted, parts = self._weighted(site, request, thresholds[0]), []
        for number, one in enumerate(weighted):
            if plans := [one.plan(q) for q in thresholds if one in rivals(weighted, q)]:
                plan = functools.reduce(Plan.joined, plans)
                make = functools.partial(self._moved, place, point, request, bool(number), plan)
                parts.append(Fixed(make, request.aim))
        return parts[0] if len(parts) == 1 else Largest(parts)

    def _is_like(self, site: _Site, point: Array) -> bool:
        """Whether a one-sided statistic looks the same way at the site and at the point."""
        first, second = self._side(site.point), self._side(point)
        return not (first and second) or np.array_equal(first.direction, second.direction)

    def _site(self, point: Array) -> _Site:
        """The site at a point. It is made anew if a lower fit has replaced the one it rests on."""
        key, fit = tuple(point.tolist()), self._profile.at(point)
        if key not in self._sites or self._sites[key].fit is not fit:
            self._sites[key] = _Site(point, fit)
        return self._sites[key]

    def _weighted(self, site: _Site, request: Request, observed: float) -> list[Weighted]:
        is_guarded = request.guarded and request.truth is None and site.fit.likelihood.counts
        has_second = is_guarded and second_truth(self._profile.problem, site.fit) is not None
        return [
            Weighted(self._tilted(site, request, is_second).toys, request.aim, observed)
            for is_second in (False, True)[: 1 + has_second]
        ]

    def _tilted(self, site: _Site, request: Request, is_second: bool) -> MovingToys:
        problem, truth = (
            self._profile.problem,
            site.point if request.truth is None else request.truth,
        )
        key, fit = (tuple(truth.tolist()), is_second), self._profile.at(truth)
        if key not in site.toys or site.toys[key][0] is not fit:
            entropy = self._method.seed, int(not np.array_equal(site.point, truth))
            source = (second_truth(problem, fit) if is_second else None) or fit
            toys = Toys(problem, self._runner, site.point, source, entropy, self._side(site.point))
            site.toys[key] = fit, MovingToys(toys.tilted(self._method.toys), site.fit)
        return site.toys[key][1]

    def _moved(
        self, place: Place, point: Array, request: Request, is_second: bool, plan: Plan
    ) -> Sample:
        profile = self._profile
        truth = profile.at(point if request.truth is None else request.truth)
        truth = with_nominal_pulls(profile.problem, truth) if is_second else truth
        toys = self._tilted(self._site(place.site), request, is_second)
        return toys.sample(plan, profile.at(point), truth, list(map(profile.at, place.ends)))
