"""``hypotest`` and ``upper_limit`` with pyhf's arguments and shapes, without registration."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyhf

from pyhf_eft.analyses.reporting import announce
from pyhf_eft.calculator.core import EFTCalculator
from pyhf_eft.exceptions import InputError
from pyhf_eft.hypothesis.method import confidence_levels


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
    """``pyhf.infer.hypotest`` with an :class:`EFTCalculator`, which takes the other options.

    It returns CLs, or the p-value of the SM for ``test_stat="q0"``, then what the flags ask for.
    """
    _check(calctype)
    calculator = EFTCalculator(data, pdf, init_pars, par_bounds, fixed_params, **options)
    teststat = calculator.teststatistic(poi_test)
    distributions = calculator.distributions(poi_test)
    observed = calculator.pvalues(teststat, *distributions)
    discovery = calculator.test_stat == "q0"
    main = 0 if discovery else 2
    results = [observed[main]]
    if return_tail_probs:
        results.append(list(observed[discovery:2]))
    if return_expected or return_expected_set:
        band = calculator.expected_pvalues(*distributions)[main]
        results += [band[2]] * return_expected + [band] * return_expected_set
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

    It returns the observed limit and the five expected ones (None with ``expected=False``).
    The limit is the positive one, unless the bounds or ``scan`` hold no positive value. It is
    found by root search either way; ``scan`` sets the points that ``return_results`` reports.
    """
    _check(calctype)
    (size,) = confidence_levels([level], "level")
    side = -1 if scan is not None and np.max(np.asarray(scan)) <= 0 else 1
    found = EFTCalculator(data, model, **options)._limits(size, expected, side)
    announce(found.warnings, stacklevel=3)
    tensor = pyhf.get_backend()[0].astensor
    # The side that was not asked for is 0.
    observed, *band = (tensor(one.lower + one.upper) for one in found.ranges)
    if not return_results:
        return observed, band or None
    if scan is not None:
        results = [hypotest(c, data, model, return_expected_set=True, **options) for c in scan]
        return observed, band or None, (scan, results)
    rows = zip(found.scan.observed, *found.scan.expected, strict=True)
    results = [(tensor(first), [tensor(value) for value in rest]) for first, *rest in rows]
    return observed, band or None, (list(found.scan.values), results)


def _check(calctype: str) -> None:
    if calctype != "eft":
        raise InputError(f"calctype is {calctype!r}; call pyhf itself for its own calculators")
