"""Tell the user at once if the toys of ``auto`` will be slow, and give a result to go on with.

The time is estimated from a few toys that are then thrown away, and the provisional result comes
from fits of its own. So the final result does not depend on the clock.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

from pyhf_eft.distributions.sampled import ROUGH_PRECISION
from pyhf_eft.exceptions import AsymptoticsError, ComputationError
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.method import Method, for_a_task
from pyhf_eft.hypothesis.toys.job import ToyJob
from pyhf_eft.likelihood.base import Likelihood
from pyhf_eft.results.tables import terminal_width, wrapped

#: Toys that will take more seconds than this are announced.
MAX_SILENT_SECONDS = 30.0
#: The numbers of toys that are timed. The first is what one evaluation handles together. The second
#: spreads the cost of the Python calls, and is tried only if the first was quick.
_TIMED_TOYS = (8, 64)
#: A trial is quick if it takes less than this many seconds.
_MAX_QUICK_SECONDS = 0.25
#: The time of one toy of each likelihood, so that a loop of tests measures it only once.
_seconds_per_toy: WeakKeyDictionary[Likelihood, float] = WeakKeyDictionary()


class Preview(NamedTuple):
    """What an analysis says about itself before it starts toys."""

    #: About how many toys it will fit, in units of ``Method.toys``. No result depends on it.
    toys: float
    #: Computes the provisional result by a method without toys.
    result: Callable[[Method], object]


def forecast_toys(profile: Profile, method: Method, reason: str, preview: Preview) -> None:
    """If the toys will be slow, say so on standard error, and print the provisional result."""
    if not method.progress:
        return
    seconds = preview.toys * method.toys * _time_of_a_toy(profile)
    if seconds <= MAX_SILENT_SECONDS:
        return
    _say(
        f"This needs toys, which will take roughly {_duration(seconds)} on one core. {reason} "
        "The method asymptotic gives a quick look without them."
    )
    quick = for_a_task(method, precision=max(method.precision, ROUGH_PRECISION))
    try:
        try:
            result = preview.result(replace(quick, name="asymptotic"))
        except AsymptoticsError:
            result = preview.result(replace(quick, name="wilks"))
    except ComputationError as error:
        _say(f"There is no provisional result: {error}")
    else:
        print(f"Provisional, not to be quoted:\n{result}", file=sys.stderr, flush=True)


def _time_of_a_toy(profile: Profile) -> float:
    """The seconds that the fits of one toy take, measured at the best fit."""
    problem, best = profile.problem, profile.best
    if problem.likelihood not in _seconds_per_toy:
        job = ToyJob(
            problem.likelihood, problem.box, best.c[problem.mask], best.c, best.theta, (0,)
        )
        data = job.data(0)
        # The first toy also pays for the starts that all toys share, and for loading compiled code.
        job.rows(data[-1:])
        for count in _TIMED_TOYS:
            start = time.perf_counter()
            job.rows(data[:count])
            if (seconds := time.perf_counter() - start) > _MAX_QUICK_SECONDS:
                break
        _seconds_per_toy[problem.likelihood] = seconds / count
    return _seconds_per_toy[problem.likelihood]


def _duration(seconds: float) -> str:
    """A time in words, to one significant digit."""
    units = ("hours", 3600), ("minutes", 60), ("seconds", 1)
    name, unit = next(pair for pair in units if seconds >= 2 * pair[1] or pair[1] == 1)
    return f"{float(f'{seconds / unit:.1g}'):g} {name}"


def _say(text: str) -> None:
    print(wrapped(text, terminal_width(sys.stderr)), file=sys.stderr, flush=True)
