"""An overview of a model's coefficients, and of what may go wrong with them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyhf_eft.analyses.asimov import kind_of
from pyhf_eft.analyses.common.options import with_options
from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.progress import Progress
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit, evaluated
from pyhf_eft.fitting.gaussian_limit import regularised_information
from pyhf_eft.fitting.negative_yields import negative_ranges
from pyhf_eft.fitting.problem import Problem, coefficients_of, set_up
from pyhf_eft.hypothesis.assumptions import concerns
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
from pyhf_eft.results.kinds.inspection import CoefficientSummary, Inspection
from pyhf_eft.workspace.gaussian import GaussianModel
from pyhf_eft.workspace.pyhf_model.modifiers import sample_factors
from pyhf_eft.workspace.pyhf_model.validation import input_warnings
from pyhf_eft.workspace.storage.changes import changes_of

#: The time grows with the square of the number of coefficients, and is about 20 s for so many.
MAX_COEFFICIENTS = 1000
#: q at the ends of a 95% Wilks set.
_CRITICAL = 3.841
#: A negative yield within so many times the range is mentioned.
_NEAR = 6.0
#: The q that stands for a value outside the model.
_OUTSIDE = 100.0
#: The precision of a range, as a share of its linear estimate.
_PRECISION = 1e-3


@with_options
@single_threaded
def inspect(model: Any) -> Inspection:
    """Summarise each coefficient on SM Asimov data, with the warnings that apply to the model.

    Args:
        model: From ``workspace.model()``. The observations are never looked at.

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
    gaussian = isinstance(model, GaussianModel)
    notes = [] if gaussian else input_warnings(model.spec["channels"])
    names = coefficients_of(model)
    if len(names) > MAX_COEFFICIENTS:
        raise InputError(
            f"{len(names):,} coefficients are above the limit of {MAX_COEFFICIENTS:,} for inspect; "
            "choose some with --keep (build.keep)"
        )
    if gaussian:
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
    every = ordered(set().union(*distinct.values()))
    present = {key: set(coefficient_names(ms)) for key, ms in distinct.items() if key}
    summaries = []
    for name in Progress(True).each("inspect", names, "coefficients"):
        problem = set_up(None, model, name, blind=True, held={n: 0.0 for n in names if n != name})
        # On these data the fit is known without fitting.
        fit = Fit(problem.likelihood, np.zeros(1), problem.likelihood.nuisances.nominal, 0.0)
        notes += problem.notes
        bounds = float(problem.box.lower[0]), float(problem.box.upper[0])
        (low, below), (high, above) = (_reach(problem, fit, s) for s in (-1, 1))
        summaries.append(
            CoefficientSummary(
                name=name,
                terms=tuple(format_monomial(m) for m in every if name in m),
                samples=tuple(key for key in present if name in present[key]),
                bounds=bounds,
                kind=kind_of(fit, name),
                sensitivity=(max(low, bounds[0]), min(high, bounds[1])),
                dominant=(below, above),
            )
        )
        if not fit.information.root.any():
            notes.append(f"The data do not depend on {name} while the other coefficients are 0.")
        notes += [
            f"The yield in bin {where} is negative for {name} between {left:.4g} and {right:.4g}. "
            "Those values are outside the model."
            for left, right, where in negative_ranges(problem, fit)
            if right > _NEAR * low and left < _NEAR * high
        ]
        notes += map(str, concerns(problem, [fit], "asymptotic"))
    return Inspection(
        bins=model.config.nmaindata,
        parameters=model.config.npars,
        coefficients=tuple(summaries),
        method=Method.name,
        seed=Method.seed,
        profiled=(),
        blind=True,
        changes=changes_of(model),
        warnings=tuple(dict.fromkeys(notes)),
    )


def _reach(problem: Problem, fit: Fit, side: int) -> tuple[float, str]:
    """The outermost value on one side that is 1.96σ from the SM, and the term that leads there."""
    if not fit.information.root.any():
        return side * math.inf, "none"
    series = (
        fit.likelihood.basis.along(fit.c, 0) @ regularised_information(fit, problem.data).root.T
    )
    equation = squared_norm(series)
    equation[0] = -_CRITICAL
    value = float(real_roots(equation)[0 if side < 0 else -1])
    if len(fit.theta) or isinstance(fit.likelihood.basis, Ratios):
        value = _refitted(problem, fit, value)
    sizes = np.linalg.norm(series, axis=1) * min(abs(value), 1e10) ** np.arange(len(series))
    return value, {1: "linear", 2: "square"}.get(int(sizes.argmax()), "higher")


def _refitted(problem: Problem, fit: Fit, estimate: float) -> float:
    """The same from fits, since nuisance parameters have bounds, and multiply the terms too."""
    likelihood, data = fit.likelihood, problem.data

    def excess(value: float) -> float:
        c = np.array([value])
        if likelihood.counts:
            start = problem.fitter.normalised(np.append(c, fit.theta)[None], data)
            q = problem.fitter.minima(start, Box(c, c), data, retry=False).deviance[0]
        else:
            q = evaluated(likelihood, c[None], data)[0].deviance
        return math.sqrt(min(max(q, 0.0), _OUTSIDE)) - math.sqrt(_CRITICAL)

    far = math.copysign(likelihood.infinite[0], estimate)
    second = estimate * (1.1 if excess(estimate) < 0 else 0.9)
    found = root(excess, estimate, second, _PRECISION * abs(estimate), (min(far, 0), max(far, 0)))
    return math.copysign(math.inf, estimate) if found is None else found
