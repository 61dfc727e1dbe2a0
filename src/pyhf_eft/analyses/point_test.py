"""The ``test`` analysis: the test of one point, jointly in any number of coefficients.

The statistic is the profile likelihood ratio q (arXiv:2207.01350, §2), and the p-value is the upper
tail of its distribution under the chosen method. A sampled p-value that misses the requested
precision is sampled once more, and its remaining error is reported.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from scipy import special

from pyhf_eft.analyses.common.options import Options
from pyhf_eft.analyses.common.prepare import prepare
from pyhf_eft.analyses.common.reporting import announced, provenance_of, provisional
from pyhf_eft.exceptions import AsymptoticsError, ComputationError, FitError, InputError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.flat_directions import determined
from pyhf_eft.fitting.problem import Names, Problem
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.assumptions import Concern
from pyhf_eft.hypothesis.auto import choose_at, far_tail
from pyhf_eft.hypothesis.calibrations import GUARDED_TOYS
from pyhf_eft.hypothesis.cls import cls_of
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.toys.forecast import Preview
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, note
from pyhf_eft.results.base import SMTest
from pyhf_eft.results.kinds.point_test import PointTest

#: A p-value is sampled again only if its error exceeds the goal by more than this factor. The
#: allowance is there because the error is itself an estimate.
_MAX_ERROR_RATIO = 1.1
#: About how many toys a p-value and CLb fit together, in units of ``Method.toys``. It serves the
#: forecast of the time.
TOYS_PER_TEST = 1.0


@single_threaded
def test_point(
    data: Any,
    model: Any,
    at: Mapping[str, float],
    *,
    profile: Names = (),
    method: str | Method = "auto",
    **options: Any,
) -> PointTest:
    """Test one point, jointly in its coefficients (paper §3 to §5, and any other terms).

    Args:
        data: The observations and the auxiliary data, from ``workspace.data(model)``.
        model: From ``workspace.model()``.
        at: The tested value of each coefficient, such as ``{"cW": 0.1, "cHW": 0.0}``.
        profile: Coefficients to profile, or ``"all"``. The others stay at 0.
        method: Where the distribution of q comes from: a :class:`Method`, or its name.
        **options: The :class:`Options` of every analysis.

    Returns:
        A :class:`PointTest` with q, its p-value, CLb and CLs.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> result = pyhf_eft.test_point(workspace.data(model), model, {"c": 0.0})
        >>> round(result.q, 3), round(result.pvalue, 4), round(result.wilks_pvalue, 4)
        (4.0, 0.0228, 0.0455)
    """
    method = Method.of(method)
    problem = prepare(model, data, Options(**options), list(at), profile, method.seed)
    return announced(_test(problem, problem.point(list(at.values())), method))


def _test(problem: Problem, point: Array, method: Method) -> PointTest:
    preview = Preview(TOYS_PER_TEST, lambda quick: provisional(_test(problem, point, quick)))
    fits = Profile(problem, method.seed)
    statistic: Statistic = TwoSided(fits, method)
    with statistic.runner.progress.stage(f"test of {problem.describe(point)}", 2):
        chosen = choose_at(statistic, point, preview)
        statistic = _with_enough_samples(chosen.statistic, point)
        q, estimate, remarks = fits.q(point), statistic.with_search_error(point), []
        if math.isinf(q):
            remarks.append(problem.outside(point))
        if estimate.is_bound:
            remarks.append(statistic.ran_out("the p-value", point))
        clb = cls = None
        try:
            clb, cls = _clb_and_cls(statistic, point)
        except FitError:
            raise
        except (ComputationError, InputError) as error:
            remarks.append(note("no CLs", f"There is no CLs: {error}"))
    best, flat = determined(fits.best, problem.box)
    remarks += flat + statistic.remarks([point], [] if cls is None else [point])
    return PointTest(
        point=dict(zip(problem.tested, point.tolist(), strict=True)),
        q=q,
        pvalue=estimate.value,
        pvalue_error=estimate.error,
        pvalue_is_bound=estimate.is_bound,
        wilks_pvalue=float(special.chdtrc(len(point), q)),
        clb=clb,
        cls=cls,
        best_fit=dict(zip(problem.likelihood.coefficients, best.tolist(), strict=True)),
        distribution=statistic.distribution(point).name if math.isfinite(q) else "none",
        complete=fits.found.complete and fits.evidence(point).complete,
        q_distribution=statistic.distribution(point),
        **provenance_of(chosen, [point], remarks),
    )


# pytest would collect a function of this name from any test module that imports it.
test_point.__test__ = False  # type: ignore[attr-defined]


def sm_test(statistic: Statistic) -> tuple[SMTest, list[Remark]]:
    """The test of the SM and its remarks, which give the reason if there is no p-value."""
    problem = statistic.problem
    if not problem.allows(problem.sm):
        cause = f"The bounds of {', '.join(problem.tested)} exclude the SM, so it is not tested."
        return SMTest(math.inf, None, 0.0, None), [note("no SM", cause)]
    q = statistic.observed(problem.sm)
    wilks = float(special.chdtrc(len(problem.tested), q))
    try:
        statistic = statistic.using(GUARDED_TOYS) if far_tail(statistic) else statistic
        estimate = statistic.with_search_error(problem.sm)
    except AsymptoticsError as error:
        return SMTest(q, None, 0.0, wilks), [
            Concern(f"There is no SM p-value: {error.cause}").warning
        ]
    remarks = [statistic.ran_out("the p-value of the SM", problem.sm)] if estimate.is_bound else []
    test = SMTest(q, estimate.value, estimate.error, wilks, estimate.is_bound)
    return test, remarks + statistic.failures()


def _clb_and_cls(statistic: Statistic, point: Array) -> tuple[float, float]:
    """CLb and CLs at the point. It raises an error if the toys give only a bound on CLb."""
    sm, clb = statistic.distribution(point, statistic.problem.sm), statistic.clb(point)
    own = statistic.distribution(point)
    if clb.is_bound and own is not sm:
        raise ComputationError(f"the toys ran out, and show only that CLb < {clb.value:.2g}.")
    return clb.value, cls_of(statistic.observed(point), own, sm).value


def _with_enough_samples(statistic: Statistic, point: Array) -> Statistic:
    """The statistic, with more samples if its p-value at the point misses the precision."""
    precision, (p, error, _) = statistic.method.precision, statistic.pvalue(point)
    # The precision is stated for p = 0.05. Above that, the goal grows like a binomial error.
    goal = precision * math.sqrt(max(p * (1 - p) / (0.05 * 0.95), 1.0))
    if statistic.calibration.has_toys or error <= _MAX_ERROR_RATIO * goal:
        return statistic
    # Aim 20% below the goal, but at most halve the error, which takes four times the samples.
    return statistic.using(precision=precision * max(0.8 * goal / error, 0.5))
