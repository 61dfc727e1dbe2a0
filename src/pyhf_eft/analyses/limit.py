"""The ``limit`` analysis: CLs limits on one coefficient, for both of its signs.

CLs is CLs+b / CLb (A. L. Read, J. Phys. G 28 (2002) 2693). It is never below the p-value, so the
limits are conservative, and do not exclude values that the data have no sensitivity to.
``inversion.cls_limits`` finds the outermost values at which CLs crosses 1 − CL.
"""

from __future__ import annotations

from typing import Any

from pyhf_eft.analyses.common.options import Options
from pyhf_eft.analyses.common.prepare import prepare
from pyhf_eft.analyses.common.reporting import announced, provenance_of, provisional
from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.problem import Names, Problem
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.method import Method, confidence_levels
from pyhf_eft.hypothesis.one_sided import statistic_for
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.toys.forecast import Preview
from pyhf_eft.inversion.cls_limits import find_limits
from pyhf_eft.remarks import on_asimov_data
from pyhf_eft.results.kinds.limit import Limit

#: About how many toys the limits fit, without and with the band, in units of ``Method.toys``. It
#: serves the forecast of the time.
TOYS_PER_LIMIT = (2.0, 4.0)


@single_threaded
def limit(
    data: Any,
    model: Any,
    *,
    poi: str | None = None,
    cl: float = 0.95,
    test_stat: str = "t",
    profile: Names = (),
    method: str | Method = "auto",
    expected: bool = True,
    **options: Any,
) -> Limit:
    """CLs limits for both signs of a coefficient, with the expected band.

    CLs is P(q ≥ q_obs) for data generated at the tested value, over the same at the SM. A limit is
    the outermost value at which it exceeds 1 − ``cl``.

    Args:
        data: The observations and the auxiliary data, from ``workspace.data(model)``.
        model: From ``workspace.model()``.
        poi: The coefficient; by default the model's.
        cl: The confidence level.
        test_stat: The paper's two-sided ``"t"`` (§2), or pyhf's ``"qtilde"`` or ``"q"`` where the
            model moves along one line.
        profile: Coefficients to profile, or ``"all"``. The others stay at 0.
        method: Where the distribution of q comes from: a :class:`Method`, or its name.
        expected: Whether to compute the band and the limits on SM Asimov data too.
        **options: The :class:`Options` of every analysis.

    Returns:
        A :class:`Limit`. Read its ``warnings`` before you quote it.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> result = pyhf_eft.limit(workspace.data(model), model)
        >>> round(result.observed.upper, 2), round(result.expected[2].upper, 2)
        (1.41, 1.06)
    """
    (level,) = confidence_levels([cl])
    method = Method.of(method)
    method.check_reach(1 - level)
    problem = prepare(model, data, Options(**options), poi and [poi], profile, method.seed)
    return announced(_limit(problem, method, level, test_stat, expected))


def _limit(problem: Problem, method: Method, level: float, test_stat: str, expected: bool) -> Limit:
    preview = Preview(
        TOYS_PER_LIMIT[expected],
        lambda quick: provisional(_limit(problem, quick, level, test_stat, False)),
    )
    statistic = limit_statistic(test_stat, Profile(problem, method.seed), method)
    chosen = find_limits(statistic, 1 - level, expected, preview=preview)
    found = chosen.result
    asimov, remarks = found.ranges[0] if problem.blind else None, list(found.remarks)
    complete = found.complete
    if expected and not problem.blind:
        statistic = limit_statistic(test_stat, Profile(problem.blinded(), method.seed), method)
        on_asimov = find_limits(
            statistic.using(chosen.statistic.calibration).for_expected_limit(),
            1 - level,
            expected=False,
        )
        asimov, complete = on_asimov.result.ranges[0], complete and on_asimov.result.complete
        remarks += on_asimov_data(on_asimov.result.shortfalls)
    return Limit(
        poi=problem.tested[0],
        cl=level,
        test_stat=test_stat,
        observed=found.ranges[0],
        expected=tuple(found.ranges[1:]),
        asimov=asimov,
        distribution=found.distribution,
        scan=found.scan,
        complete=complete,
        **provenance_of(chosen, found.points, remarks),
    )


def limit_statistic(
    name: str, profile: Profile, method: Method, clipped: bool = False
) -> Statistic:
    """The test statistic of this name. ``q0`` is refused, since it cannot set a limit."""
    if name == "q0":
        raise InputError("'q0' tests the SM alone and gives no limit; use 't' or 'qtilde'")
    return statistic_for(name, profile, method, clipped)
