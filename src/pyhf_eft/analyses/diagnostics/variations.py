"""A confidence set found again with nuisance parameters fixed, one task for each setting."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhf_eft.analyses.diagnostics.moved_sets import KnownSet
from pyhf_eft.exceptions import AsymptoticsError, ComputationError
from pyhf_eft.execution.digest import digest
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.problem import Overrides, Problem, set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.fitting.search import Budget, Search
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.confidence_sets import Sets, find_sets
from pyhf_eft.results.kinds.impacts import Variation
from pyhf_eft.results.kinds.interval import as_pieces
from pyhf_eft.results.stored import store
from pyhf_eft.workspace.names import listing

#: Fits whose coefficients agree to this many scales are one minimum.
_SAME_PLACE = 0.05

#: The values at which some nuisance parameters are fixed, by their position in θ.
Fixed = dict[int, float]


@dataclass(frozen=True)
class _Work:
    """Finds the set with some parameters fixed. It is sent whole to each worker."""

    model: Any
    problem: Problem
    method: Method
    #: What ``auto`` chose for the set itself.
    method_used: str
    level: float
    known: KnownSet | None
    minima: list[Fit]

    @single_threaded
    def __call__(self, fixed: Fixed) -> list[Any]:
        """A record in JSON's types: the ends, or why there are none."""
        problem, parameters = self.problem, self.problem.parameters
        values, is_fixed = parameters.values.copy(), parameters.fixed.copy()
        places = problem.likelihood.nuisances.indices[list(fixed)]
        values[places], is_fixed[places] = list(fixed.values()), True
        overrides = Overrides(init_pars=values, fixed_params=is_fixed)
        try:
            varied = set_up(
                problem.data, self.model, problem.tested, problem.profiled, overrides=overrides
            )
            ends, notes = self._followed(varied), []
            if ends is None:
                hints = [fit.c for fit in self.minima]
                statistic = self._statistic(Profile(varied, self.method.seed, hints=hints))
                (sets,) = find_sets(statistic, [self.level]).result
                ends, notes = [end.value for end in sets.ours], sets.shortfalls()
        except ComputationError as error:
            return [{"error": str(error)}]
        return [{"ends": store(ends), "warnings": notes}]

    def _followed(self, varied: Problem) -> list[float] | None:
        """The ends after a slight change, in which the known minima only move."""
        if self.known is None:
            return None
        fits: list[Fit] = []
        if not varied.profiled:
            # A problem reaches a worker without its model.
            whole = replace(self.problem, model=self.model)
            places = varied.likelihood.nuisances.indices
            starts = [np.append(f.c, whole.pars(f.c, f.theta)[places]) for f in self.minima]
            search = Search(varied.fitter, np.array(starts), varied.box, varied.data, Budget())
            fits = sorted((one[0] for one in search.run().fits()), key=lambda fit: fit.deviance)
            if math.isinf(fits[0].deviance):
                return None
        hints = [fit.c for fit in self.minima]
        return self.known.followed(self._statistic(Profile(varied, self.method.seed, fits, hints)))

    def _statistic(self, profile: Profile) -> Statistic:
        return TwoSided(profile, self.method).using(self.method_used)


def variations(
    statistic: Statistic, nominal: Sets, tasks: Mapping[tuple[str, str], Fixed]
) -> tuple[dict[tuple[str, str], Variation], list[str]]:
    """The set of each task, and what went wrong."""
    problem, method, runner = statistic.problem, statistic.method, statistic.runner
    # Toys keep the economy of auto. Otherwise every set takes the method of the first.
    name = method.name if statistic.name == "toys" else statistic.name
    quiet = replace(method._for_a_task(), name=name)
    known, minima = None, _distinct(statistic.profile)
    with suppress(AsymptoticsError):  # a scan steps over a value without a distribution
        known = KnownSet.of(nominal)
    level, keys = 1 - nominal.size, list(tasks)
    work = _Work(problem.model, problem, quiet, statistic.name, level, known, minima)
    places = [(key, list(fixed)) for key, fixed in tasks.items()]
    job = functools.partial(digest, "impacts", problem.roles, places, level, method._settings)
    earlier = method._earlier_settings and (places, level, *method._earlier_settings)
    earlier_job = functools.partial(digest, "impacts", problem.roles, earlier)
    labelled = {(number, 1): tasks[key] for number, key in enumerate(keys)}
    finished = runner.each(job, work, labelled, earlier_job=earlier_job)
    records = {}
    with closing(finished), runner.progress.stage("impacts", len(keys), "sets"):
        for (number, _), (record,) in finished:
            records[number] = record
            runner.progress.advance()
    ends, sets, messages = [end.value for end in nominal.ours], {}, []
    failed: dict[str, str] = {}
    doubted: dict[str, str] = {}
    for number, key in enumerate(keys):
        record = records[number]
        if "error" in record:
            failed[key[0]] = record["error"]
        else:
            sets[key] = _variation(ends, [float(end) for end in record["ends"]])
            if record["warnings"]:
                doubted.setdefault(key[0], record["warnings"][0])
    if doubted:
        first = next(iter(doubted.values()))
        messages.append(f"Some sets are in doubt with {listing(doubted)} fixed. The first: {first}")
    if failed:
        cause = next(iter(failed.values()))
        messages.append(f"Some sets are missing for {listing(failed)}. The first cause: {cause}")
    return sets, messages


def _distinct(profile: Profile) -> list[Fit]:
    """One fit for each minimum, without the Jacobians that would burden a worker."""
    by_place: dict[tuple[float, ...], Fit] = {}
    for fit in profile.found.fits:
        place = tuple(np.round(fit.c / (_SAME_PLACE * profile.scale)))
        by_place.setdefault(place, replace(fit, linearisation=None))
    return list(by_place.values())


def _variation(nominal: Sequence[float], ends: Sequence[float]) -> Variation:
    def shift(side: int) -> float:
        if not (ends and nominal):
            return math.nan
        change = 0.0 if ends[side] == nominal[side] else ends[side] - nominal[side]
        return change if math.isfinite(change) else math.nan

    return Variation(as_pieces(ends), shift(0), shift(-1))
