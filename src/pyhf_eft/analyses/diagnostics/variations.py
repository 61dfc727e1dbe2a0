"""Find a confidence set again for each choice of fixed nuisance parameters, one task for each.

A task first tries to follow the ends of the nominal set (see ``moved_sets``), and otherwise makes a
full scan. A task whose computation fails gives a warning, and does not stop the others.
"""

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
from pyhf_eft.hypothesis.method import Method, for_a_task, settings_of
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.confidence_sets import Sets, find_sets
from pyhf_eft.remarks import Remark, warning
from pyhf_eft.results.kinds.impacts import Variation
from pyhf_eft.results.kinds.interval import as_pieces
from pyhf_eft.workspace.names import listing

#: Fits count as one minimum if their coefficients round to the same multiple of this many scales.
#: Over that distance the prediction changes by only about 0.05σ.
_SAME_MINIMUM_DISTANCE = 0.05

#: The values at which some nuisance parameters are fixed, by their position in θ.
Fixed = dict[int, float]


@dataclass(frozen=True)
class _VariationWork:
    """Finds the set with some parameters fixed. It is sent whole to each worker."""

    model: Any
    problem: Problem
    method: Method
    level: float
    known: KnownSet | None
    minima: list[Fit]

    @single_threaded
    def __call__(self, fixed: Fixed) -> list[Any]:
        """One record in JSON's types, with the ends of the set or the error that prevented it."""
        problem, parameters = self.problem, self.problem.parameters
        values, is_fixed = parameters.values.copy(), parameters.fixed.copy()
        places = problem.likelihood.nuisances.indices[list(fixed)]
        values[places], is_fixed[places] = list(fixed.values()), True
        overrides = Overrides(init_pars=values, fixed_params=is_fixed)
        try:
            varied = set_up(
                problem.data, self.model, problem.tested, problem.profiled, overrides=overrides
            )
            ends, notes = self._followed_ends(varied), []
            if ends is None:
                hints = [fit.c for fit in self.minima]
                statistic = self._statistic(Profile(varied, self.method.seed, hints=hints))
                (sets,) = find_sets(statistic, [self.level]).result
                ends = [end.value for end in sets.ours]
                notes = [one.cause for one in sets.shortfalls() if one.is_warning]
        except ComputationError as error:
            return [{"error": str(error)}]
        return [{"ends": list(map(str, ends)), "warnings": notes}]

    def _followed_ends(self, varied: Problem) -> list[float] | None:
        """The ends, followed from those of the nominal set, or None if a full scan is needed."""
        if self.known is None:
            return None
        fits: list[Fit] = []
        if not varied.profiled:
            # A problem is pickled without its model, so a worker must put the model back.
            nominal = replace(self.problem, model=self.model)
            indices = varied.likelihood.nuisances.indices
            starts = [np.append(f.c, nominal.pars(f.c, f.theta)[indices]) for f in self.minima]
            search = Search(varied.fitter, np.array(starts), varied.box, varied.data, Budget())
            fits = sorted((one[0] for one in search.run().fits()), key=lambda fit: fit.deviance)
            if math.isinf(fits[0].deviance):
                return None
        hints = [fit.c for fit in self.minima]
        return self.known.followed(self._statistic(Profile(varied, self.method.seed, fits, hints)))

    def _statistic(self, profile: Profile) -> Statistic:
        return TwoSided(profile, self.method)


def variations(
    statistic: Statistic, nominal: Sets, tasks: Mapping[tuple[str, str], Fixed]
) -> tuple[dict[tuple[str, str], Variation], list[Remark]]:
    """The varied set of each task, and warnings about the sets that failed or are in doubt.

    A task's key is the name of a parameter or group, and the kind of variation, such as "up".
    """
    problem, method, runner = statistic.problem, statistic.method, statistic.runner
    task_method = for_a_task(method, name=statistic.calibration.name)
    known, minima = None, _distinct_minima(statistic.profile)
    # If some value has no asymptotic distribution, every task scans, since a scan can skip it.
    with suppress(AsymptoticsError):
        known = KnownSet.of(nominal)
    level, keys = 1 - nominal.size, list(tasks)
    work = _VariationWork(problem.model, problem, task_method, level, known, minima)
    places = [(key, list(fixed)) for key, fixed in tasks.items()]
    job = functools.partial(digest, "impacts", problem.roles, places, level, settings_of(method))
    labelled = {(number, 1): tasks[key] for number, key in enumerate(keys)}
    finished = runner.each(job, work, labelled)
    records = {}
    with closing(finished), runner.progress.stage("impacts", len(keys), "sets"):
        for (number, _), (record,) in finished:
            records[number] = record
            runner.progress.advance()
    ends, sets, messages = [end.value for end in nominal.ours], {}, []
    failed: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for number, key in enumerate(keys):
        record = records[number]
        if "error" in record:
            failed[key[0]] = record["error"]
        else:
            sets[key] = _variation(ends, [float(end) for end in record["ends"]])
            if record["warnings"]:
                doubtful.setdefault(key[0], record["warnings"][0])
    for state, causes in (("in doubt", doubtful), ("missing", failed)):
        if causes:
            first = next(iter(causes.values())).rstrip(".") + "."
            cause = f"Some sets are {state} with {listing(causes)} fixed. The first cause: {first}"
            messages.append(warning(f"sets {state}", cause, "Do not quote those impacts."))
    return sets, messages


def _distinct_minima(profile: Profile) -> list[Fit]:
    """One fit for each minimum, without its Jacobians, which are large to send to a worker."""
    by_place: dict[tuple[float, ...], Fit] = {}
    for fit in profile.found.fits:
        place = tuple(np.round(fit.c / (_SAME_MINIMUM_DISTANCE * profile.scale)))
        by_place.setdefault(place, replace(fit, linearisation=None))
    return list(by_place.values())


def _variation(nominal: Sequence[float], ends: Sequence[float]) -> Variation:
    """The varied set, with the shifts of its outermost ends from those of the nominal set."""

    def shift(side: int) -> float:
        if not (ends and nominal):
            return math.nan
        change = 0.0 if ends[side] == nominal[side] else ends[side] - nominal[side]
        return change if math.isfinite(change) else math.nan

    return Variation(as_pieces(ends), shift(0), shift(-1))
