"""The ``interval`` analysis: the confidence set {c : p(c) > 1 − CL} of a coefficient.

The set is a Neyman construction ordered by the profile likelihood ratio (arXiv:2207.01350), and
covers as well as the chosen distribution of q holds. This module checks the arguments.
``many_intervals`` runs a task for each coefficient, and ``one_interval`` computes its sets.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, overload

import numpy as np

from pyhf_eft.analyses.common.options import with_options
from pyhf_eft.analyses.common.reporting import announce
from pyhf_eft.analyses.many_intervals import each_interval, rows_for
from pyhf_eft.analyses.one_interval import Request
from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.hypothesis.method import Method, confidence_levels
from pyhf_eft.results.kinds.interval import Interval, Intervals


@overload
def interval(
    data: Any,
    model: Any,
    *,
    poi: str | None = ...,
    cl: float = ...,
    profile: str | Sequence[str] = ...,
    method: str | Method = ...,
    expected: bool = ...,
    blind: bool = ...,
    individual: Literal[False] = ...,
    **options: Any,
) -> Interval: ...
@overload
def interval(
    data: Any,
    model: Any,
    *,
    poi: str | Sequence[str] | None = ...,
    cl: float | Sequence[float] = ...,
    profile: str | Sequence[str] = ...,
    method: str | Method = ...,
    expected: bool = ...,
    blind: bool = ...,
    individual: bool = ...,
    **options: Any,
) -> Intervals: ...
@with_options
@single_threaded
def interval(
    data: Any,
    model: Any,
    *,
    poi: str | Sequence[str] | None = None,
    cl: float | Sequence[float] = 0.95,
    profile: str | Sequence[str] = (),
    method: str | Method = "auto",
    expected: bool = True,
    blind: bool = False,
    individual: bool = False,
) -> Interval | Intervals:
    """The confidence set of a coefficient, with every piece of it.

    A value c is in the set if P(q ≥ q_obs) > 1 − ``cl`` for data generated at c, where q is the
    profile likelihood ratio. Its distribution is that of the paper's §3 and §5.

    Args:
        data: The observations and the auxiliary data, from ``workspace.data(model)``.
        model: From ``workspace.model()``.
        poi: The coefficient; by default the model's. With several, each is tested in turn, and
            they share their global minima and the workers of ``method``.
        cl: The confidence level, or several, which share one scan.
        profile: Coefficients to profile, or ``"all"``. The others stay at 0.
        method: Where the distribution of q comes from: ``"auto"``, ``"asymptotic"``,
            ``"corrected"``, ``"toys"`` or ``"wilks"``. A :class:`Method` explains them and adds
            settings.
        expected: Whether to compute the sets on SM Asimov data too, which doubles the time.
        blind: Whether those data replace the observations; ``data`` may then be None.
        individual: Whether to give each set without profiling too, before the profiled one.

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
    names = [poi] if poi is None or isinstance(poi, str) else [str(name) for name in poi]
    if not names:
        raise InputError("no coefficient was named")
    request = Request(confidence_levels(cl), Method.of(method), expected, blind)
    profiled = profile if isinstance(profile, str) else [str(name) for name in profile]
    done = dict(each_interval(data, model, rows_for(names, profiled, individual), request))
    results = Intervals(result for number in sorted(done) for result in done[number])
    announce(note for result in results for note in result.warnings)
    is_one = not (np.ndim(cl) or individual) and (poi is None or isinstance(poi, str))
    return results[0] if is_one else results
