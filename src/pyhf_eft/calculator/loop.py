"""What the calculators of one data set share: the fits, the choice of method and the toys.

pyhf builds a new calculator for every tested value. So a loop of tests, or a root finder, gets one
continuous function only if these outlive the calculator.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.digest import digest
from pyhf_eft.fitting.problem import Overrides, set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.auto import Chosen, choose
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.one_sided import statistic_for
from pyhf_eft.hypothesis.statistic import EXPECTED_SHARE, Statistic
from pyhf_eft.hypothesis.toys.forecast import Preview
from pyhf_eft.inversion.line_scan import Scan, point_of
from pyhf_eft.polynomial import Array

#: Each loop keeps a model with its fits and toys in memory. A few let a script alternate between
#: models or data sets without fitting again.
_MAX_LOOPS = 4
#: ``auto`` checks its assumptions where √q is in this range, which holds the ends at 68% and 95%.
_CHECKED_ROOT_Q = (0.6, 2.5)
#: Below this CLs, which is that of a 99% limit, toys aim only for the absolute error that it has.
_LEAST_PRECISE_CLS = 0.01
#: The spacing in √q of the values that are checked.
_NODE_SPACING = 0.8


class Loop:
    """The tests of one data set."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self._statistics: dict[tuple[Any, ...], Statistic] = {}
        self._chosen: dict[Statistic, Chosen[None]] = {}

    def statistic(self, name: str, method: Method, clipped: bool) -> Statistic:
        """The statistic with these settings, whose toys serve fixed cells of the coefficient."""
        key = name, method, clipped
        if key not in self._statistics:
            statistic = statistic_for(name, self.profile, method, clipped)
            self._statistics[key] = statistic.using(
                reach=None, least_cls=_LEAST_PRECISE_CLS, sm_share=EXPECTED_SHARE
            )
        return self._statistics[key]

    def chosen(self, statistic: Statistic, point: Array, preview: Preview) -> Chosen[Any]:
        """The method for a tested value, which is the same for all of them.

        The exception is a value without an asymptotic distribution, which gets toys.
        """
        problem = statistic.problem
        for one in [point, problem.sm] if problem.allows(problem.sm) else [point]:
            self.profile.search_thoroughly(one)
        if statistic not in self._chosen:
            self._chosen[statistic] = self._for_all_values(statistic, preview)
        common = replace(
            self._chosen[statistic], statistic=self._chosen[statistic].statistic.afresh()
        )
        here = choose(common.statistic, lambda one: one.distribution(point), lambda *_: [])
        return common if here.statistic is common.statistic else here

    def _for_all_values(self, statistic: Statistic, preview: Preview) -> Chosen[None]:
        problem, profile = statistic.problem, self.profile
        has_sm = problem.allows(problem.sm) and np.isfinite(profile.at(problem.sm).deviance)
        points: list[Array] = []

        def check(one: Statistic, _: None) -> list[Any]:
            if problem.likelihood.counts and not (points or one.calibration.has_toys):
                low, high = _CHECKED_ROOT_Q
                nodes = map(point_of, Scan(profile, high, _NODE_SPACING, one.runner.progress).nodes)
                points.extend(c for c in nodes if low**2 < profile.q(c) < high**2)
            return one.concerns(points, (points[:1] + points[-1:]) * bool(has_sm))

        return choose(statistic, lambda _: None, check, [problem.sm] * bool(has_sm), 0.5, preview)


#: An entry holds its model, which keeps the model's id from being reused.
_loops: OrderedDict[tuple[int, str], Loop] = OrderedDict()


def loop_for(
    data: Any, model: Any, overrides: Overrides, profile: str | Sequence[str], seed: int
) -> Loop:
    """The loop of these inputs."""
    config = model.config
    key = id(model), digest(data, vars(overrides), config.poi_name, profile, seed)
    if key not in _loops:
        problem = set_up(data, model, None, profile, overrides=overrides)
        if config.poi_name and problem.parameters.fixed[config.poi_index]:
            raise InputError(f"the parameter of interest {config.poi_name!r} is fixed; free it")
        _loops[key] = Loop(Profile(problem, seed))
        if len(_loops) > _MAX_LOOPS:
            _loops.popitem(last=False)
    _loops.move_to_end(key)
    return _loops[key]
