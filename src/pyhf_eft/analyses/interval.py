"""The ``interval`` analysis: the confidence set {c : p(c) > 1 − CL} of a coefficient.

The set is a Neyman construction ordered by the profile likelihood ratio (arXiv:2207.01350), and
covers as well as the chosen distribution of q holds. This module checks the arguments.
``many_intervals`` runs a task for each coefficient, and ``one_interval`` computes its sets.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Literal, overload

from pyhf_eft.analyses.common.options import Options
from pyhf_eft.analyses.common.prepare import Prepared
from pyhf_eft.analyses.common.reporting import announced
from pyhf_eft.analyses.many_intervals import each_interval, rows_for
from pyhf_eft.analyses.one_interval import Request
from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.problem import Names, listed
from pyhf_eft.hypothesis.method import Method, confidence_levels
from pyhf_eft.results.kinds.interval import Interval, Intervals


@overload
def interval(
    data: Any,
    model: Any,
    *,
    poi: str | None = ...,
    cl: float = ...,
    profile: Names = ...,
    method: str | Method = ...,
    expected: bool = ...,
    individual: Literal[False] = ...,
    **options: Any,
) -> Interval: ...
@overload
def interval(
    data: Any,
    model: Any,
    *,
    poi: Names | None = ...,
    cl: float | Sequence[float] = ...,
    profile: Names = ...,
    method: str | Method = ...,
    expected: bool = ...,
    individual: bool = ...,
    **options: Any,
) -> Intervals: ...
@single_threaded
def interval(
    data: Any,
    model: Any,
    *,
    poi: Names | None = None,
    cl: float | Sequence[float] = 0.95,
    profile: Names = (),
    method: str | Method = "auto",
    expected: bool = True,
    individual: bool = False,
    callback: Callable[[Intervals], object] | None = None,
    **options: Any,
) -> Interval | Intervals:
    """The confidence set of a coefficient, with every piece of it.

    A value c is in the set if P(q ≥ q_obs) > 1 − ``cl`` for data generated at c, where q is the
    profile likelihood ratio. Its distribution is that of the paper's §3 and §5.

    Args:
        data: The observations and the auxiliary data, from ``workspace.data(model)``.
        model: From ``workspace.model()``.
        poi: The coefficient; by default the model's. With several, or ``"all"``, each is
            tested in turn, and they share their global minima and the workers of ``method``.
        cl: The confidence level, or several, which share one scan.
        profile: Coefficients to profile, or ``"all"``. The others stay at 0.
        method: Where the distribution of q comes from: a :class:`Method`, or its name.
        expected: Whether to compute the sets on SM Asimov data too, which doubles the time.
        individual: Whether to give each set without profiling too, before the profiled one.
        callback: A function that is given the finished sets whenever there is a new one.
        **options: The :class:`Options` of every analysis.

    Returns:
        An :class:`Interval`. If ``poi`` or ``cl`` is a sequence, or with ``individual``, the tuple
        :class:`Intervals`, by coefficient and then by level. Read the ``warnings`` before you quote
        a set.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> result = pyhf_eft.interval(workspace.data(model), model)
        >>> [(round(low, 2), round(high, 2)) for low, high in result.intervals]
        [(-1.41, -0.42), (0.42, 1.41)]
    """
    request = Request(confidence_levels(cl), Method.of(method), expected)
    prepared = Prepared(model, data, Options(**options), request.method.seed)
    if (names := prepared.free(poi)) == []:
        raise InputError("no coefficient was named")
    rows = rows_for(dict.fromkeys(names) if names else [None], listed(profile), individual)
    done, results = {}, Intervals()
    for number, finished in each_interval(prepared, rows, request):
        done[number] = finished
        results = Intervals(result for row in sorted(done) for result in done[row])
        if callback:
            callback(results)
    is_one = poi is None or (isinstance(poi, str) and names == [poi])
    return announced(results[0] if is_one and isinstance(cl, Real) and not individual else results)
