"""``hypotest`` and ``upper_limit`` with pyhf's arguments and shapes, without registration."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyhf

from pyhf_eft.calculator.core import EFTCalculator
from pyhf_eft.exceptions import InputError
from pyhf_eft.hypothesis.method import confidence_levels

#: The arguments of ``hypotest`` that shape what it returns, and that the calculator does not take.
_RETURN_FLAGS = ("return_expected_set", "return_tail_probs", "return_expected", "return_calculator")


def hypotest(
    poi_test: float,
    data: Any,
    pdf: Any,
    init_pars: Any = None,
    par_bounds: Any = None,
    fixed_params: Any = None,
    calctype: str = "eft",
    return_tail_probs: bool = False,
    return_expected: bool = False,
    return_expected_set: bool = False,
    return_calculator: bool = False,
    **options: Any,
) -> Any:
    """``pyhf.infer.hypotest`` with the distributions of an EFT fit.

    Args:
        poi_test: The tested value of the model's parameter of interest.
        data: The observations and the auxiliary data.
        pdf: The model.
        init_pars: Start values, and the values of fixed parameters.
        par_bounds: The bounds of the parameters.
        fixed_params: Which parameters are fixed.
        calctype: Always ``"eft"``.
        return_tail_probs: Whether to add [CLs+b, CLb].
        return_expected: Whether to add the median expected CLs.
        return_expected_set: Whether to add the expected CLs from −2σ to +2σ.
        return_calculator: Whether to add the :class:`EFTCalculator`.
        **options: The other arguments of that calculator, such as ``test_stat`` and ``method``.

    Returns:
        CLs, or the p-value of the SM for ``test_stat="q0"``. With any flag, a tuple of that and
        what the flags ask for.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> round(float(pyhf_eft.hypotest(1.5, workspace.data(model), model)), 4)
        0.0127
    """
    _check_calctype(calctype)
    calculator = EFTCalculator(data, pdf, init_pars, par_bounds, fixed_params, **options)
    teststat = calculator.teststatistic(poi_test)
    distributions = calculator.distributions(poi_test)
    observed = calculator.pvalues(teststat, *distributions)
    discovery = calculator.test_stat == "q0"
    returned_index = 0 if discovery else 2
    results = [observed[returned_index]]
    if return_tail_probs:
        results.append(list(observed[discovery:2]))
    if return_expected or return_expected_set:
        band = calculator.expected_pvalues(*distributions)[returned_index]
        if return_expected:
            results.append(band[2])
        if return_expected_set:
            results.append(band)
    if return_calculator:
        results.append(calculator)
    return tuple(results) if len(results) > 1 else results[0]


def upper_limit(
    data: Any,
    model: Any,
    scan: Any = None,
    level: float = 0.05,
    return_results: bool = False,
    *,
    expected: bool = True,
    calctype: str = "eft",
    **options: Any,
) -> tuple[Any, ...]:
    """pyhf's ``upper_limit``: the outermost value at which CLs falls to ``level``.

    Args:
        data: The observations and the auxiliary data.
        model: The model.
        scan: The values that ``return_results`` reports. The limit is found by root search either
            way. It is the positive one, unless these or the bounds hold no positive value.
        level: 1 − CL.
        return_results: Whether to add the tested values, and what ``hypotest`` gives at each.
        expected: Whether to compute the band.
        calctype: Always ``"eft"``.
        **options: The arguments of :func:`hypotest`. Its ``return_*`` flags shape those results.

    Returns:
        The observed limit, and the expected ones from −2σ to +2σ, or None without ``expected``.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> observed, band = pyhf_eft.upper_limit(workspace.data(model), model)
        >>> round(float(observed), 2), round(float(band[2]), 2)
        (1.41, 1.06)
    """
    _check_calctype(calctype)
    side = -1 if scan is not None and np.max(np.asarray(scan)) <= 0 else 1
    return one_limit(data, model, side, scan, level, return_results, expected=expected, **options)


def one_limit(
    data: Any,
    model: Any,
    side: int,
    scan: Any,
    level: float,
    return_results: bool,
    expected: bool = True,
    **options: Any,
) -> tuple[Any, ...]:
    """``upper_limit`` for the positive or the negative side."""
    (size,) = confidence_levels([level], "level")
    flags = {name: options.pop(name) for name in _RETURN_FLAGS if name in options}
    found = EFTCalculator(data, model, **options)._limits(size, expected, side)
    tensor = pyhf.get_backend()[0].astensor
    # The limit on the side that was not asked for is 0, so the sum is the limit on this side.
    observed, *band = (tensor(one.lower + one.upper) for one in found.ranges)
    if not return_results:
        return observed, band or None
    if scan is not None or flags:
        values = list(found.scan.values) if scan is None else scan
        flags = {"return_expected_set": True, **flags}
        results = [hypotest(c, data, model, **flags, **options) for c in values]
        return observed, band or None, (values, results)
    rows = zip(found.scan.observed, *found.scan.expected, strict=True)
    results = [(tensor(first), [tensor(value) for value in rest]) for first, *rest in rows]
    return observed, band or None, (list(found.scan.values), results)


def _check_calctype(calctype: str) -> None:
    if calctype != "eft":
        raise InputError(f"calctype is {calctype!r}; call pyhf itself for its own calculators")
