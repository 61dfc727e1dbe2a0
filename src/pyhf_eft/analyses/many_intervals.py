"""Compute the sets of several coefficients as separate tasks that share their global minima.

A *row* is one tested coefficient with the coefficients that are profiled for it. Rows that free the
same coefficients have the same global minimum, so their minima are compared once all have finished.
A row that missed the lowest is computed again, starting from it. In the end such rows agree on the
minimum, or else their results have a warning and are not ``complete``.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhf_eft.analyses.common.prepare import Prepared
from pyhf_eft.analyses.one_interval import Request, intervals_of, is_linear, linear_intervals
from pyhf_eft.execution.digest import digest
from pyhf_eft.execution.progress import Progress
from pyhf_eft.execution.runner import Runner
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.problem import Problem, tested_names
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.method import for_a_task, runner_for, settings_of
from pyhf_eft.remarks import warning
from pyhf_eft.results.kinds.interval import Interval
from pyhf_eft.results.saved import load_result

#: The coefficient to test, or None for the model's own, and those to profile.
Row = tuple[str | None, Sequence[str]]
#: The coefficients' values at known minima, which serve as starts for a search.
_Hints = list[dict[str, float]]

#: A row is repeated if another row has found a −2 ln L that is lower by more than this. It is above
#: the precision of a converged fit, and too small to move an end visibly.
_MINIMUM_TOLERANCE = 1e-3
#: A repeated row may find a still lower minimum, which makes other rows repeat in turn. This limit
#: bounds the time for that.
_MAX_ATTEMPTS = 4
_MISSED_MINIMUM = warning(
    "weak minimum",
    "The fits of another coefficient found a lower global minimum than this set rests on, also "
    f"after {_MAX_ATTEMPTS} attempts, so it is too wide.",
    "Compare with the result of another seed.",
)
#: A row passes on at most this many of its lowest minima. More would make a missed minimum less
#: likely, but each is one more start in the other rows' searches.
_MAX_SHARED_MINIMA = 8


@dataclass(frozen=True)
class _RowWork:
    """Computes the sets of one row. It is sent whole to each worker."""

    prepared: Prepared
    request: Request

    @single_threaded
    def problem(self, row: Row) -> Problem:
        return self.prepared.problem(*row)

    def __call__(self, task: tuple[Row, _Hints]) -> list[Any]:
        row, hints = task
        return self.solve(self.problem(row), hints, Runner())

    @single_threaded
    def solve(self, problem: Problem, hints: _Hints, runner: Runner) -> list[Any]:
        """One record: the results, and the global minima that they rest on."""
        method = self.request.method
        if is_linear(problem, method):
            return [{"results": linear_intervals(problem, self.request), "minima": []}]
        names = problem.likelihood.coefficients
        starts = [np.array([hint[n] for n in names]) for hint in hints if set(hint) == set(names)]
        profile = Profile(problem, method.seed, hints=starts)
        results = intervals_of(profile, self.request, runner)
        return [
            {
                "results": results,
                "minima": _lowest_minima(profile),
                "deviance": profile.best.deviance,
            }
        ]


def rows_for(names: Iterable[str | None], profile: Sequence[str], individual: bool) -> list[Row]:
    """A row for each coefficient, and with ``individual`` one without profiling before it."""
    profiles = [(), profile] if individual and len(profile) else [profile]
    return [(name, others) for name in names for others in profiles]


def each_interval(
    prepared: Prepared, rows: Sequence[Row], request: Request
) -> Generator[tuple[int, list[Interval]], None, None]:
    """Yield the index and the results of each row as it finishes.

    A row that is repeated from a lower minimum is yielded again, and the later results hold.
    """
    method = request.method
    method.check_reach(1 - max(request.levels))
    request = replace(request, rows=len(rows))
    work = _RowWork(prepared, replace(request, method=for_a_task(method)))
    # A row that runs in this process may talk to the user, which one on a worker must not.
    here = replace(work, request=request)
    first = work.problem(rows[0])
    # Check all names now, so that a typo in the last one does not waste hours of work.
    for poi, _ in rows[1:]:
        tested_names(prepared.model, poi)
    runner, inner_runner = runner_for(method, first), runner_for(method, first)

    def solve_locally(task: tuple[Row, _Hints]) -> list[Any]:
        row, known = task
        return here.solve(first if row is rows[0] else work.problem(row), known, inner_runner)

    hints = _shared_minima(first, rows, request)
    settings = {**vars(request), "method": settings_of(method), "is": (first.blind, first.changes)}
    records: dict[int, Mapping[str, Any]] = {}
    found: dict[int, list[Interval]] = {}

    waiting = list(range(len(rows)))
    for attempt in range(_MAX_ATTEMPTS):
        tasks = {(number, 1): (rows[number], hints) for number in waiting}
        job = functools.partial(digest, "intervals", first.roles, rows, settings, attempt)
        finished = runner.each(job, work, tasks, solve_locally)
        with closing(finished), _row_progress(runner, len(tasks)) as finish_row:
            for (number, _), (record,) in finished:
                records[number] = record
                found[number] = [_as_result(one, first.name) for one in record["results"]]
                finish_row()
                yield number, found[number]
        waiting, hints = _rows_to_repeat(records)
        if not waiting:
            return
    for number in waiting:
        sets = found[number]
        yield (
            number,
            [replace(one, complete=False, remarks=(_MISSED_MINIMUM, *one.remarks)) for one in sets],
        )


def _as_result(one: Any, name: str | None) -> Interval:
    """A result of a task. A checkpoint holds it as JSON, and perhaps under another name."""
    result: Interval = one if isinstance(one, Interval) else load_result(one)
    return replace(result, name=name)


def _lowest_minima(profile: Profile) -> _Hints:
    names = profile.problem.likelihood.coefficients
    return [
        dict(zip(names, fit.c.tolist(), strict=True))
        for fit in profile.found.fits[:_MAX_SHARED_MINIMA]
    ]


@single_threaded
def _shared_minima(first: Problem, rows: Sequence[Row], request: Request) -> _Hints:
    """The minima of the first row as starts for all rows, if it profiles several coefficients."""
    if len(rows) == 1 or len(first.profiled) < 2 or is_linear(first, request.method):
        return []
    return _lowest_minima(Profile(first, request.method.seed))


def _rows_to_repeat(records: Mapping[int, Mapping[str, Any]]) -> tuple[list[int], _Hints]:
    """The rows that missed a lower minimum that another row found, and the starts to give them."""
    searched = {number: record for number, record in sorted(records.items()) if record["minima"]}
    rows, hints = [], []
    for number, record in searched.items():
        alike = [
            one
            for one in searched.values()
            if one["minima"][0].keys() == record["minima"][0].keys()
        ]
        lowest = min(alike, key=lambda one: one["deviance"])
        if lowest["deviance"] < record["deviance"] - _MINIMUM_TOLERANCE:
            rows.append(number)
            hints += [hint for hint in lowest["minima"] if hint not in hints]
    return rows, hints


@contextmanager
def _row_progress(runner: Runner, total: int) -> Iterator[Callable[[], None]]:
    """Show "coefficient i of n" for several rows. Yields the function to call after each row."""
    progress, done = runner.progress if total > 1 else Progress(False), itertools.count(2)

    def finish_row() -> None:
        progress.describe(f"coefficient {min(next(done), total)} of {total}")
        progress.advance()

    with progress.stage(f"coefficient 1 of {total}", total, "sets"):
        yield finish_row
