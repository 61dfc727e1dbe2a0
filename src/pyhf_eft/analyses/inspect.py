"""The ``inspect`` analysis: an overview of a model's coefficients, and of what may go wrong.

Each coefficient is examined alone on SM Asimov data. Its range is where q reaches the 95% value of
Wilks' theorem. The Gaussian limit makes that a polynomial equation, whose outermost roots are
refined by conditional fits if the model has nuisance parameters or ratios. Those fits are local, so
the range is only a rough guide.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyhf_eft.analyses.asimov import kind_of
from pyhf_eft.analyses.common.options import Options
from pyhf_eft.analyses.common.prepare import Prepared
from pyhf_eft.analyses.common.reporting import provenance
from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.progress import Progress
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit, evaluated
from pyhf_eft.fitting.gaussian_limit import regularised_information
from pyhf_eft.fitting.negative_yields import negative_ranges
from pyhf_eft.fitting.problem import Problem, coefficients_of
from pyhf_eft.hypothesis.calibrations import ASYMPTOTIC
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.inversion.line_root import root
from pyhf_eft.polynomial import (
    coefficient_names,
    format_monomial,
    ordered,
    real_roots,
    squared_norm,
)
from pyhf_eft.ratios import Ratios
from pyhf_eft.remarks import note
from pyhf_eft.results.kinds.inspection import CoefficientSummary, Inspection
from pyhf_eft.results.tables import natural
from pyhf_eft.workspace.gaussian import GaussianModel
from pyhf_eft.workspace.pyhf_model.modifiers import sample_factors

#: The time grows with the square of the number of coefficients, and is about 20 s at this limit.
MAX_COEFFICIENTS = 1000
#: The value of q at the ends of a 95% Wilks set, which is 1.96².
_CRITICAL_Q = 3.841
#: A negative yield gets a note if it occurs within this multiple of the expected range. A larger
#: multiple would tell of values that a fit is unlikely to reach.
_NEGATIVE_YIELD_RANGE = 6.0
#: q is infinite outside the model, so it is capped for the root finder, far above the critical q.
_MAX_Q = 100.0
#: The tolerance of an end of the range, as a share of its first estimate. It is finer than the
#: digits that the table prints.
_RANGE_TOLERANCE = 1e-3


@single_threaded
def inspect(model: Any, **options: Any) -> Inspection:
    """Summarise each coefficient on SM Asimov data, with what may go wrong.

    Args:
        model: From ``workspace.model()``. The observations are never looked at.
        **options: The :class:`Options` of every analysis.

    Returns:
        An :class:`Inspection` with each coefficient's case, terms and rough expected range.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> (summary,) = pyhf_eft.inspect(model).coefficients
        >>> summary.kind, round(summary.sensitivity[1], 2)
        ('quadratic', 0.99)
    """
    options["blind"] = True
    prepared = Prepared(model, None, Options(**options))
    model, remarks = prepared.model, []
    names = sorted(coefficients_of(model), key=natural)
    if len(names) > MAX_COEFFICIENTS:
        raise InputError(
            f"{len(names):,} coefficients are above the limit of {MAX_COEFFICIENTS:,} for inspect; "
            "choose some with --keep (build.keep)"
        )
    if isinstance(model, GaussianModel):
        monomials = {
            "": [
                m
                for terms in (*model.prediction.factors, *model.prediction.divisors)
                for m in terms
            ]
        }
    else:
        monomials = {
            f"{channel['name']}/{sample['name']}": [
                m for f in sample_factors(sample, names) for m in f
            ]
            for channel in model.spec["channels"]
            for sample in channel["samples"]
        }
    distinct = {key: set(ms) for key, ms in monomials.items()}
    all_monomials = ordered(set().union(*distinct.values()))
    coefficients_by_sample = {
        key: set(coefficient_names(ms)) for key, ms in distinct.items() if key
    }
    summaries = []
    if not (free := [name for name in names if name not in prepared.fixed]):
        raise InputError("the model has no coefficient that is free to inspect")
    for name in Progress(True).each("inspect", free, "coefficients"):
        held = {other: prepared.coefficients[other].value for other in free if other != name}
        problem = prepared.problem([name], held=held)
        # On SM Asimov data the best fit is the SM, with nominal nuisance parameters.
        fit = Fit(problem.likelihood, np.zeros(1), problem.likelihood.nuisances.nominal, 0.0)
        bounds = float(problem.box.lower[0]), float(problem.box.upper[0])
        (low, dominant_low), (high, dominant_high) = (_range_end(problem, fit, s) for s in (-1, 1))
        summaries.append(
            CoefficientSummary(
                name=name,
                terms=tuple(format_monomial(m) for m in all_monomials if name in m),
                samples=tuple(
                    key for key in coefficients_by_sample if name in coefficients_by_sample[key]
                ),
                bounds=bounds,
                kind=kind_of(fit, name),
                sensitivity=(max(low, bounds[0]), min(high, bounds[1])),
                dominant=(dominant_low, dominant_high),
            )
        )
        causes = [
            f"The yield in bin {where} is negative for {name} between {left:.4g} and {right:.4g}, "
            "which is outside the model."
            for left, right, where in negative_ranges(problem, fit)
            if right > _NEGATIVE_YIELD_RANGE * low and left < _NEGATIVE_YIELD_RANGE * high
        ]
        if not fit.information.root.any():
            causes.append(f"The data do not depend on {name} while the other coefficients are 0.")
        for concern in ASYMPTOTIC.concerns(problem, [fit]) if problem.likelihood.counts else []:
            remedy = "toys" if concern.needs_toys else "the corrected distribution"
            causes.append(f"{concern.cause} The default method therefore takes {remedy}.")
        remarks += [note(cause, cause) for cause in causes]
    return Inspection(
        bins=model.config.nmaindata,
        parameters=model.config.npars,
        coefficients=tuple(summaries),
        **provenance(problem, Method("asymptotic"), remarks),
    )


def _range_end(problem: Problem, fit: Fit, side: int) -> tuple[float, str]:
    """The outermost value on one side that is 1.96σ from the SM, and the dominant term there."""
    if not fit.information.root.any():
        return side * math.inf, "none"
    series = (
        fit.likelihood.basis.along(fit.c, 0) @ regularised_information(fit, problem.data).root.T
    )
    equation = squared_norm(series)
    equation[0] = -_CRITICAL_Q
    value = float(real_roots(equation)[0 if side < 0 else -1])
    if len(fit.theta) or isinstance(fit.likelihood.basis, Ratios):
        value = _refined_end(problem, fit, value)
    sizes = np.linalg.norm(series, axis=1) * min(abs(value), 1e10) ** np.arange(len(series))
    return value, {1: "linear", 2: "square"}.get(int(sizes.argmax()), "higher")


def _refined_end(problem: Problem, fit: Fit, estimate: float) -> float:
    """The value near ``estimate`` at which conditional fits give the critical q, or else ±∞.

    The estimate is from the Gaussian limit, which ignores that nuisance parameters have bounds and
    that they multiply the EFT terms too.
    """
    likelihood, data = fit.likelihood, problem.data

    def excess(value: float) -> float:
        c = np.array([value])
        if likelihood.counts:
            start = problem.fitter.normalised(np.append(c, fit.theta)[None], data)
            q = problem.fitter.minima(start, Box(c, c), data, retry=False).deviance[0]
        else:
            q = evaluated(likelihood, c[None], data)[0].deviance
        return math.sqrt(min(max(q, 0.0), _MAX_Q)) - math.sqrt(_CRITICAL_Q)

    far = math.copysign(likelihood.infinite[0], estimate)
    second = estimate * (1.1 if excess(estimate) < 0 else 0.9)
    found = root(
        excess, estimate, second, _RANGE_TOLERANCE * abs(estimate), (min(far, 0), max(far, 0))
    )
    return math.copysign(math.inf, estimate) if found is None else found
